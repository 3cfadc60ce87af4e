"""The one form that the solver works on, and points of its homogeneous model.

    minimise ½vᵀPv + c·v   subject to   A v = b,   G v - h ∈ K

A point (x, y, s, τ, κ) stands for the iterate (x, y, s)/τ. Methods that do not use the homogeneous model keep
τ = 1 and κ = 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.cones.base import Cone, Local, SymmetricCone
from fnipm_jax.cones.box import Box
from fnipm_jax.kkt.base import KKT
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.kkt.operators.dense import Dense
from fnipm_jax.kkt.operators.quadratic import Quadratic
from fnipm_jax.kkt.operators.slacks import WithSlacks
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.plan import Plan
from fnipm_jax.runtime.xla import once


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


class Images(NamedTuple):
    """The products of the matrices with one v and y."""

    rows: Array
    """A v, without the slacks."""
    columns: Tree
    """Aᵀy."""
    curvature: Tree
    """P v; None without P."""

    def dual_terms(self, sign: int) -> Tree:
        """P v ± Aᵀy."""
        columns = self.columns if sign > 0 else jax.tree.map(jnp.negative, self.columns)
        return columns if self.curvature is None else lanes.add(self.curvature, columns)


class LinearResiduals(NamedTuple):
    """bτ - A v, and the cone's own residuals: the r_b and r_c of the thesis."""

    rows: Array
    local: Local
    sizes: Any = None
    """The `Images` of |v| and |y| under |A| and |P|, where the method has asked for them."""

    @property
    def linear(self) -> tuple[Array, Tree]:
        """r_b and r_c. Bounds are left out: a step keeps their equations exactly."""
        return self.rows, self.local.dual

    def above(self, rounding: tuple[Array, Tree]) -> "LinearResiduals":
        """These residuals without the entries that are rounding errors.

        A step cannot remove those, and in a large block they would outweigh the gap of a small one.
        """
        rows, dual = jax.tree.map(
            lambda r, error: jnp.where(jnp.abs(r) > 2 * error, r, 0), self.linear, rounding
        )
        return LinearResiduals(rows, Local(dual, self.local.bound))

    def primal_norm(self) -> Array:
        """‖r_b‖, with the residuals of bounds."""
        return lanes.norm((self.rows, self.local.bound))

    def dual_norm(self) -> Array:
        """‖r_c‖."""
        return lanes.norm(self.local.dual)


class Model(NamedTuple):
    """The data of a tile of problems. A and the cone may be shared between the lanes."""

    A: Operator
    b: Array
    c: Tree
    cone: Cone
    planned_as: Plan | None = None
    kkt: KKT | None = None
    constant: Any = 0.0
    """What the user's objective adds to this one."""
    P: Quadratic | None = None
    absolute: tuple[Operator, Quadratic | None] | None = None
    """|A| and |P|, from `with_kkt` on."""
    smoothing: Any = None
    """The μ of the central point that is wanted in place of the optimum, or 0; None if no lane wants one."""

    @property
    def plan(self) -> Plan:
        """The plan, from `planned` on."""
        assert self.planned_as is not None
        return self.planned_as

    @property
    def solver(self) -> KKT:
        """The KKT solver, from `with_kkt` on."""
        assert self.kkt is not None
        return self.kkt

    @property
    def algebra(self) -> SymmetricCone:
        """The cone, for the methods that take only symmetric ones."""
        assert isinstance(self.cone, SymmetricCone)
        return self.cone

    def planned(self, plan: Plan) -> "Model":
        """A problem's model on the tile of a plan."""
        b, c = lanes.widen((self.b, self.c), plan.width)
        P = self.P and self.P.stored(plan.store_coupling)
        b, c, cone, P = once((b, c, self.cone, P))
        return self._replace(A=self.A.stored(plan.store), b=b, c=c, cone=cone, planned_as=plan, P=P)

    def with_kkt(self) -> "Model":
        """This model with a solver for its A, which must not change afterwards."""
        return self._replace(kkt=self.plan.kkt(self.A, self.P), absolute=self._absolute())

    def of_lanes(self, chosen: Array) -> "Model":
        """The model of some lanes, with its own KKT solver."""

        def gathered(part: Any) -> Any:
            return part.of_lanes(chosen) if isinstance(part, Dense) else lanes.gather(part, chosen)

        fields = {name: getattr(self, name) for name in ("A", "b", "c", "cone", "constant", "P", "smoothing")}
        return self._replace(
            **jax.tree.map(gathered, fields, is_leaf=lambda part: isinstance(part, Dense))
        ).with_kkt()

    def weighted(self, factor: Array) -> "Model":
        """This model with factor · P."""
        return self._replace(P=self.P and self.P.weighted(factor), kkt=self.solver.weighted(factor))

    def _absolute(self) -> tuple[Operator, Quadratic | None]:
        return self.A.map(jnp.abs), self.P and self.P.map(jnp.abs)

    def magnitudes(self) -> "Model":
        """This model with |A| and |P|."""
        A, P = self.absolute or self._absolute()
        return self._replace(A=A, P=P)

    def gradient(self, v: Tree, tau: Array | float = 1.0) -> Tree:
        """Pv + cτ."""
        linear = lanes.scale(tau, self.c)
        return linear if self.P is None else lanes.add(linear, self.P.apply(v))

    def rows_without_slacks(self, v: Tree) -> Array:
        """A v without the slacks."""
        A = self.A
        return A.matrix.apply(A.split(v)[0]) if isinstance(A, WithSlacks) else A.apply(v)

    def slack_rows(self, v: Tree) -> Array | float:
        """What the slacks add to that."""
        A = self.A
        return A.by_row(A.slopes * A.split(v)[1]) if isinstance(A, WithSlacks) else 0.0

    def images(self, v: Tree, y: Array) -> Images:
        """The products with the matrices."""
        return Images(self.rows_without_slacks(v), self.A.adjoint(y), self.P and self.P.apply(v))

    def residuals(self, point: Point, images: Images | None = None) -> LinearResiduals:
        """The residuals at a point, from its images if they are at hand. They are linear in it."""
        v = self.cone.variables(point.x)
        images = images or self.images(v, point.y)
        reduced = lanes.move(images.dual_terms(-1), point.tau, self.c)
        rows = self.b * point.tau - images.rows - self.slack_rows(v)
        return LinearResiduals(rows, self.cone.residual(point.x, point.s, reduced, point.tau))

    def rounding(self, point: Point, sizes: Images | None = None) -> tuple[Array, Tree]:
        """The size of the rounding errors in r_b and r_c: eps times the sum of their terms' magnitudes."""
        sizes = sizes or self.magnitudes().images(*lanes.absolute((self.cone.variables(point.x), point.y)))
        terms = lanes.move((sizes.rows, sizes.dual_terms(1)), point.tau, lanes.absolute((self.b, self.c)))
        return lanes.scale(float(jnp.finfo(point.tau.dtype).eps), terms)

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

    # The user sees no slacks. So a point is tested with the slacks, and their multipliers, that suit it best.

    def settled(self, v: Tree, rest: Array, project: Callable[[Tree], Tree]) -> tuple[Tree, Array]:
        """The projection of v, each slack as near as allowed to the `rest` of its row; and what is left."""
        A = self.A
        if isinstance(A, WithSlacks):
            v = lanes.concatenate(A.split(v)[0], A.by_slack(rest) / A.slopes)
        v = project(v)
        return v, rest - self.slack_rows(v)

    def admissible(self, point: Point, tau: Array) -> Point:
        """A point whose variables are within τ times their bounds, and whose multipliers have their signs."""
        return point._replace(x=self.cone.within_bounds(point.x, tau), y=self._signed(point))

    def _signed(self, point: Point) -> Array:
        """y with each inequality's multiplier taken from its slack's, so that its sign is exactly right."""
        A, cone = self.A, self.cone
        if not isinstance(A, WithSlacks):
            return point.y
        movable = A.split(cone.movable)[1] if isinstance(cone, Box) else jnp.ones_like(A.slopes)
        of_slacks = A.split(self.c * point.tau - cone.G_transpose(point.s))[1] / A.slopes
        return jnp.where(A.by_row(movable) > 0, A.by_row(of_slacks), point.y)

    def without_slacks(self, v: Tree) -> Tree:
        """v with its slacks at zero."""
        if not isinstance(self.A, WithSlacks):
            return v
        return jnp.where(np.arange(len(v))[:, None] < len(v) - len(self.A.slack_rows), v, 0)
