"""The interface of a KKT solver. In the coordinates of a frame it solves

    (H + P) dv - Aᵀdy = f,        A dv = g.

There are three stages: a pattern is analysed on the host, where the plan is chosen; a solver is built once for
a tile's A, before the loop; and `factor` runs once an iteration, for any number of solves. Solves are exact but
for the regularization. Refinement, and the τ of the homogeneous model, stand above this interface.
"""

import abc
import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.orthant import DiagonalFrame
from fnipm_jax.cones.product import ProductFrame
from fnipm_jax.kkt.operators.base import InFrame
from fnipm_jax.kkt.operators.quadratic import Quadratic
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


class Regularization(NamedTuple):
    """What makes a singular system solvable."""

    shift: Array
    """Each pivot grows by this share of its diagonal entry, (L,)."""
    floor: Array
    """The δ of  A dv + δ dy = g  for a row that is eliminated after its variables, (L,)."""
    leading_floor: Array
    """The least δ for a row that is eliminated before them, whose pivot is δ alone, (m, L) or (L,)."""


class Factorization(NamedTuple):
    """The system at one point."""

    A: InFrame
    solve: Callable[[Tree, Array], tuple[Tree, Array]]
    """From (f, g) to (dv, dy)."""
    attempts: Array
    """The number of factorizations that it took, (L,)."""
    shift: Array
    """The shift that served, or the one to try next where it `failed`."""
    failed: Array


class KKT(abc.ABC):
    """A solver for the systems of one tile."""

    P: Quadratic | None = None

    def weighted(self, factor: Array) -> Self:
        """This solver for factor · P."""
        solver = copy.copy(self)
        solver.P = self.P and self.P.weighted(factor)
        return solver

    def dual_side(self, system: Factorization, frame: Frame, dv: Tree, dy: Array) -> Tree:
        """(H + P) dv - Aᵀdy, with no regularization."""
        side = lanes.subtract(frame.hessian(dv), system.A.adjoint(dy))
        return side if self.P is None else lanes.add(side, frame.covector(self.P.apply(frame.primal(dv))))

    @abc.abstractmethod
    def factor(
        self, frame: Frame, regularization: Regularization, retry: bool = True, second: Array | None = None
    ) -> Factorization:
        """Factor the system of a frame.

        With `retry` a failure is repeated at once with a larger shift. In the lanes marked `second`, a dense
        solver corrects its factor by a second one; see `Factor.corrected`.
        """


def with_diagonal(factor: Callable[..., Factorization]) -> Callable[..., Factorization]:
    """Gives a solver's `factor` the frame whose H includes the diagonal of P, which then costs nothing."""

    def raised(frame: Frame, diagonal: Tree) -> Frame:
        if isinstance(frame, ProductFrame):
            return ProductFrame(tuple(map(raised, frame.parts, diagonal)))
        if isinstance(frame := copy.copy(frame), DiagonalFrame):
            frame.diagonal = frame.diagonal / (1 + frame.diagonal * diagonal)
        return frame

    @functools.wraps(factor)
    def wrapped(self: KKT, frame: Frame, *arguments: Any, **options: Any) -> Factorization:
        if self.P is None:
            return factor(self, frame, *arguments, **options)
        # A diagonal entry that rounding has made negative counts as 0.
        diagonal = lanes.scale(self.P.weight, self.P.map(lambda entries: jnp.maximum(entries, 0)).diagonal)
        return factor(self, raised(frame, diagonal), *arguments, **options)

    return wrapped


def stiffness(weights: Array) -> Array:
    """1/D, where the D = 0 of a fixed variable gives a number that is huge but safe to compute with."""
    return jnp.where(weights == 0, jnp.finfo(weights.dtype).max ** 0.5, 1 / weights)
