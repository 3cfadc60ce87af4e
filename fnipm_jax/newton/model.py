"""The one form that the solver works on, and points of its homogeneous model.

    minimise c·v   subject to   A v = b,   G v - h ∈ K

A point (x, y, s, τ, κ) stands for the iterate (x, y, s)/τ. Methods that do not use the homogeneous model keep
τ = 1 and κ = 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fnipm_jax import lanes
from fnipm_jax.cones.base import Cone, Local
from fnipm_jax.cones.orthant import Orthant
from fnipm_jax.lanes import Tree
from fnipm_jax.newton.dense import Dense
from fnipm_jax.newton.operators import Operator


class Point(NamedTuple):
    """An iterate, or a direction."""

    x: Tree
    y: Array
    s: Tree
    tau: Array
    kappa: Array


class Guess(NamedTuple):
    """A start that the user gave: variables, multipliers and reduced costs Gᵀs."""

    v: Tree
    y: Array
    reduced: Tree


class Residuals(NamedTuple):
    """bτ - A v, and the cone's own residuals: the r_b and r_c of the thesis."""

    rows: Array
    local: Local

    def size(self) -> Array:
        """The largest entry of r_b and r_c. Bounds are left out: a far one has large rounding errors."""
        return lanes.largest((self.rows, self.local.dual))

    def primal_norm(self) -> Array:
        """‖r_b‖, with the residuals of bounds."""
        return lanes.norm((self.rows, self.local.bound))

    def dual_norm(self) -> Array:
        """‖r_c‖."""
        return lanes.norm(self.local.dual)


class Model(NamedTuple):
    """The data of a tile of problems. Only A may be shared between the lanes."""

    A: Operator
    b: Array
    c: Tree
    cone: Cone

    @property
    def lean(self) -> bool:
        """Whether this is a small dense LP in standard form, where speed counts for more than refinement."""
        dense = self.A.inline or isinstance(self.A, Dense)
        return type(self.cone) is Orthant and dense and len(self.b) <= 128

    def widened(self, count: int) -> "Model":
        """This model with all but A repeated over `count` lanes."""
        return Model(self.A, *lanes.widen((self.b, self.c, self.cone), count))

    def residuals(self, point: Point) -> Residuals:
        """The residuals at a point. They are linear in it."""
        reduced = lanes.subtract(lanes.scale(point.tau, self.c), self.A.adjoint(point.y))
        rows = self.b * point.tau - self.A.apply(self.cone.variables(point.x))
        return Residuals(rows, self.cone.residual(point.x, point.s, reduced, point.tau))

    def complementarity(self, point: Point) -> Array:
        """p·s, the thesis's duality gap xᵀs."""
        return lanes.dot(self.cone.slack(point.x), point.s)

    def proximity(self, point: Point, mu: Array) -> Array:
        """δ(x, s; μ); infinite outside the cone."""
        squared = self.cone.proximity(self.cone.slack(point.x), point.s, mu)
        return jnp.where(squared >= 0, jnp.sqrt(squared) / 2, jnp.inf)

    def start(self, zeta: Array | float) -> Point:
        """The thesis's start ζ(e, 0, e), with τ = 1 and κ = 0."""
        one = jnp.ones(self.b.shape[-1], self.b.dtype)
        x, s = self.cone.start(self.c, zeta * one)
        return Point(x, jnp.zeros_like(self.b), s, one, 0 * one)
