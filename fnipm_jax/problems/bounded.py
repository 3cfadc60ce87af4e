"""What the LPs and QPs with bounds share: the model for the kinds of their rows and bounds."""

import abc
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.cones.box import Box
from fnipm_jax.cones.orthant import Orthant, OrthantWithFree
from fnipm_jax.ipm.model import Guess, Model
from fnipm_jax.ipm.prepare import Outcome
from fnipm_jax.kkt.linalg.indexing import take
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.kkt.operators.slacks import WithElastics, WithSlacks
from fnipm_jax.problems.base import Problem
from fnipm_jax.problems.hessian import in_model
from fnipm_jax.problems.precision import namespace
from fnipm_jax.problems.solution import AT_LOWER, AT_UPPER, BASIC, Basis
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.problems.structure import INFINITY, RowSides, SoftRows, kinds_of
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


def with_infinities(bounds: Array | np.ndarray) -> Array:
    """Bounds with an infinity in place of each number that stands for one."""
    where = namespace(bounds).where
    return where(bounds >= INFINITY, np.inf, where(bounds <= -INFINITY, -np.inf, bounds))


def _finite(bounds: Array) -> Array:
    return jnp.where(jnp.isfinite(bounds), bounds, 0)


def _elastics(model: Model) -> WithElastics | None:
    A = model.A.matrix if isinstance(model.A, WithSlacks) else model.A
    return A if isinstance(A, WithElastics) else None


class Bounded(Problem):
    """min ½xᵀPx + c·x subject to row_lower ≤ Ax ≤ row_upper and lower ≤ x ≤ upper.

    An equality has no slack. If the rest is one-sided the model is the standard form, A x ± r = b with r ≥ 0.
    Otherwise a slack is the row's activity, A x - r = 0, and has the row's bounds in a box.

    Each side of a soft row adds an *elastic* e ≥ 0 to the activity, whose cost is the row's penalty. The
    model's variables are x, the elastics and the slacks, in this order.
    """

    lower: Any
    upper: Any

    @abc.abstractmethod
    def row_sides(self) -> RowSides:
        """What is known of the rows on the host."""

    @abc.abstractmethod
    def parts(self) -> tuple[Operator, Array, Array, Array]:
        """A tile's A, c, row_lower and row_upper."""

    def soft_rows(self) -> SoftRows | None:
        """What is known of the penalties on the host."""
        return None if self.penalties is None else SoftRows.of(self.penalties)

    def row_penalties(self) -> Array:
        """A tile's penalty for each row."""
        return self.penalties

    def analyzed(self, keep_sparse: bool = False) -> Self:
        kinds = kinds_of(self.row_sides(), self.lower, self.upper, self.soft_rows())
        return super().analyzed(keep_sparse).replace(kinds=kinds)

    def model(self) -> Model:
        model = self._linear_model()
        return (
            model if self.quadratic is None else model._replace(P=in_model(self.minimised_quadratic(), model.c))
        )

    def _linear_model(self) -> Model:
        A, c, *row_sides = self.parts()
        row_lower, row_upper, lower, upper = map(with_infinities, (*row_sides, self.lower, self.upper))
        slack_rows, slopes, free, sides, elastic_rows, _ = self.kinds
        if elastic_rows:
            A = WithElastics(A, self._elastic_slopes(c.dtype), elastic_rows)
            prices = A.by_slack(self.row_penalties())
            hard = prices >= INFINITY
            c = lanes.concatenate(c, jnp.where(hard, 0, prices))
            lower = jnp.pad(lower, ((0, len(elastic_rows)), (0, 0)))
            upper = lanes.concatenate(upper, jnp.where(hard, 0, jnp.inf).astype(c.dtype))
        rows, count = np.array(slack_rows, int), len(slack_rows)
        slope = np.zeros((A.rows, 1), c.dtype)
        slope[rows, 0] = -1 if slopes is None else slopes
        if count:
            A, c = WithSlacks(A, jnp.asarray(slope[rows]), slack_rows), jnp.pad(c, ((0, count), (0, 0)))
        if slopes is None:
            box = Box.between(
                lanes.concatenate(lower, take(row_lower, rows)),
                lanes.concatenate(upper, take(row_upper, rows)),
                count + len(elastic_rows),
                sides,
            )
            return Model(A, jnp.where(slope == 0, _finite(row_upper), 0), c, box)
        b = jnp.where(slope < 0, row_lower, row_upper) if (slope < 0).any() else row_upper
        if not free:
            return Model(A, _finite(b), c, Orthant())
        present = lanes.concatenate(lower == 0, take(jnp.isfinite(b), rows)).astype(c.dtype)
        return Model(A, _finite(b), c, OrthantWithFree(present, count + len(elastic_rows)))

    def _elastic_slopes(self, dtype: Any) -> Array:
        is_shortfall = np.arange(len(self.kinds.elastic_rows)) < self.kinds.shortfalls
        return jnp.asarray(np.where(is_shortfall, 1, -1)[:, None], dtype)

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
        if self.penalties is not None:
            invalid |= lanes.anywhere(~(self.penalties >= 0))[0]
        return lanes.first_that_holds(
            (invalid, Status.INVALID_INPUT), (crossed, Status.PRIMAL_INFEASIBLE), otherwise=jnp.int32(RUNNING)
        )

    def guess(self, model: Model, x: Array, y: Array, s: Array) -> Guess:
        A = model.A
        if elastics := _elastics(model):
            _, _, lower, upper = self.parts()
            activity, slopes = elastics.matrix.apply(x), elastics.slopes
            missed = jnp.where(
                slopes > 0, elastics.by_slack(lower - activity), elastics.by_slack(activity - upper)
            )
            costs = model.c[len(x) : len(x) + len(slopes)]
            x = lanes.concatenate(x, jnp.maximum(missed, 0))
            s = lanes.concatenate(s, costs - slopes * elastics.by_slack(y))
        if not isinstance(A, WithSlacks):
            return Guess(x, y, s)
        slacks = A.by_slack(model.b - A.matrix.apply(x)) / A.slopes
        return Guess(jnp.concatenate([x, slacks]), y, jnp.concatenate([s, -A.slopes * A.by_slack(y)]))

    def model_basis(self, basis: Basis, y: Array) -> Basis:
        if not (elastics := _elastics(self.model())):
            return basis
        # A row that is basic and yet has a multiplier is violated, so its elastic is basic in its place.
        violated = (basis.rows == BASIC) & (y != 0)
        codes = jnp.where(elastics.by_slack(violated * y) * elastics.slopes > 0, BASIC, AT_LOWER)
        rows = jnp.where(violated, jnp.where(y > 0, AT_LOWER, AT_UPPER), basis.rows)
        return Basis(lanes.concatenate(basis.columns, codes.astype(rows.dtype)), rows)

    def without_elastics(self, outcome: Outcome) -> tuple[Outcome, Array | None]:
        """One problem's outcome with the basis and the objective of the user's own problem, and its violations.

        An interior-point answer leaves each elastic slightly above the violation, which is what is priced.
        """
        if self.penalties is None:
            return outcome, None
        tile, n = lanes.one_lane(self), len(self.lower)
        model, v = tile.model(), outcome.v[:, None]
        if not (elastics := _elastics(model)):
            return outcome, jnp.zeros_like(outcome.y)
        amounts, penalties = v[n : n + len(elastics.slopes)], tile.row_penalties()
        activity = model.b - model.slack_rows(v) - elastics.by_row(elastics.slopes * amounts)
        lower, upper = map(with_infinities, tile.parts()[2:])
        # The model takes an equality's right-hand side from its upper bound, and so must a derivative.
        lower = jnp.where(np.isin(np.arange(len(lower)), self.kinds.slack_rows)[:, None], lower, upper)
        distance, paid_for = (
            jnp.maximum(jnp.maximum(lower - activity, activity - upper), 0),
            elastics.by_row(amounts),
        )
        counted = (penalties < INFINITY) & jnp.isfinite(outcome.objective)
        overpaid = jnp.where(counted, paid_for - jnp.minimum(distance, paid_for), 0)
        violation = jnp.where(counted, jnp.minimum(distance, paid_for), 0)
        objective = outcome.objective - (jnp.where(counted, penalties, 0) * overpaid).sum()
        if (basis := outcome.basis) is not None:
            violated = elastics.by_row(1 * (basis.columns[n:, None] == BASIC))[:, 0] > 0
            basis = Basis(basis.columns[:n], jnp.where(violated, BASIC, basis.rows))
        return outcome._replace(objective=objective, basis=basis), violation[:, 0]

    def bound_multipliers(self, s: Tree) -> tuple[Array, Array]:
        """The multipliers of one problem's lower and upper bounds on x, from the model's s."""
        n = len(self.lower)
        if self.kinds.slopes is not None:
            return s[:n], jnp.zeros_like(s[:n])
        lower, upper = self.kinds.sides.halves(s[..., None])
        return lower[:n, 0], upper[:n, 0]
