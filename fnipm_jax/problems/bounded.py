"""What the LPs and QPs with bounds share: the model for the kinds of their rows and bounds."""

import abc
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.cones.box import Box
from fnipm_jax.cones.orthant import Orthant, OrthantWithFree
from fnipm_jax.ipm.model import Guess, Model
from fnipm_jax.kkt.linalg.indexing import take
from fnipm_jax.kkt.operators.base import Operator, WithSlacks
from fnipm_jax.problems.base import Problem
from fnipm_jax.problems.hessian import in_model
from fnipm_jax.problems.precision import namespace
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.problems.structure import INFINITY, RowSides, kinds_of
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


def with_infinities(bounds: Array) -> Array:
    """Bounds with an infinity in place of each number that stands for one."""
    where = namespace(bounds).where
    return where(bounds >= INFINITY, np.inf, where(bounds <= -INFINITY, -np.inf, bounds))


def _finite(bounds: Array) -> Array:
    return jnp.where(jnp.isfinite(bounds), bounds, 0)


class Bounded(Problem):
    """min ½xᵀPx + c·x subject to row_lower ≤ Ax ≤ row_upper and lower ≤ x ≤ upper.

    An equality has no slack. If the rest is one-sided the model is the standard form, A x ± r = b with r ≥ 0.
    Otherwise a slack is the row's activity, A x - r = 0, and has the row's bounds in a box.
    """

    lower: Any
    upper: Any

    @abc.abstractmethod
    def row_sides(self) -> RowSides:
        """What is known of the rows on the host."""

    @abc.abstractmethod
    def parts(self) -> tuple[Operator, Array, Array, Array]:
        """A tile's A, c, row_lower and row_upper."""

    def analyzed(self, keep_sparse: bool = False) -> Self:
        kinds = kinds_of(self.row_sides(), self.lower, self.upper)
        return super().analyzed(keep_sparse).replace(kinds=kinds)

    def model(self) -> Model:
        model = self._linear_model()
        return (
            model if self.quadratic is None else model._replace(P=in_model(self.minimised_quadratic(), model.c))
        )

    def _linear_model(self) -> Model:
        A, c, *row_sides = self.parts()
        row_lower, row_upper, lower, upper = map(with_infinities, (*row_sides, self.lower, self.upper))
        slack_rows, slopes, free, sides = self.kinds
        rows, count = np.array(slack_rows, int), len(slack_rows)
        slope = np.zeros((A.rows, 1), c.dtype)
        slope[rows, 0] = -1 if slopes is None else slopes
        if count:
            A, c = WithSlacks(A, jnp.asarray(slope[rows]), slack_rows), jnp.pad(c, ((0, count), (0, 0)))
        if slopes is None:
            box = Box.between(
                lanes.concatenate(lower, take(row_lower, rows)),
                lanes.concatenate(upper, take(row_upper, rows)),
                count,
                sides,
            )
            return Model(A, jnp.where(slope == 0, _finite(row_upper), 0), c, box)
        b = jnp.where(slope < 0, row_lower, row_upper) if (slope < 0).any() else row_upper
        if not free:
            return Model(A, _finite(b), c, Orthant())
        present = lanes.concatenate(lower == 0, take(jnp.isfinite(b), rows)).astype(c.dtype)
        return Model(A, _finite(b), c, OrthantWithFree(present, count))

    def screen(self, model: Model) -> Array:
        _, _, row_lower, row_upper = self.parts()
        pairs = [
            tuple(map(with_infinities, pair)) for pair in ((row_lower, row_upper), (self.lower, self.upper))
        ]
        crossed, unknown = lanes.anywhere(
            [(lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf) for lower, upper in pairs],
            [jnp.isnan(lower) | jnp.isnan(upper) for lower, upper in pairs],
        )
        invalid = unknown | ~self.is_valid(model)
        return lanes.first_that_holds(
            (invalid, Status.INVALID_INPUT), (crossed, Status.PRIMAL_INFEASIBLE), otherwise=jnp.int32(RUNNING)
        )

    def guess(self, model: Model, x: Array, y: Array, s: Array) -> Guess:
        A = model.A
        if not isinstance(A, WithSlacks):
            return Guess(x, y, s)
        slacks = A.by_slack(model.b - A.matrix.apply(x)) / A.slopes
        return Guess(jnp.concatenate([x, slacks]), y, jnp.concatenate([s, -A.slopes * A.by_slack(y)]))

    def bound_multipliers(self, s: Tree) -> tuple[Array, Array]:
        """The multipliers of one problem's lower and upper bounds on x, from the model's s."""
        n = len(self.lower)
        if self.kinds.slopes is not None:
            return s[:n], jnp.zeros_like(s[:n])
        lower, upper = self.kinds.sides.halves(s[..., None])
        return lower[:n, 0], upper[:n, 0]
