"""Goldfarb and Idnani's dual method for one QP:  min ½xᵀPx + c·x  with z = (x, Ax) between two bounds.

The multipliers w satisfy Px + c = [I; A]ᵀw throughout. One is positive at a lower bound and negative at an
upper one. The method starts at the unconstrained minimum, and raises the multiplier of the most violated
constraint until that is met. An active constraint whose multiplier reaches zero on the way is dropped.

An ℓ1 penalty is a limit on the size of a multiplier. A soft row whose multiplier reaches it stays violated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.pivots.dictionary import greatest
from fnipm_jax.pivots.tableau import entry, is_at
from fnipm_jax.pivots.working_set import WorkingSet
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.lanes import matmul
from fnipm_jax.runtime.xla import once, reduce_columns

SHARE = 0.01
"""The share of the tolerance by which a constraint may stay violated."""
ROUNDING = 4
"""Nor is a violation pursued that is below this many eps of the constraint's terms."""


class QPFactors(NamedTuple):
    """What depends on the matrices alone, so that problems with the same P and A share it."""

    P: Array
    working: WorkingSet
    """It holds the rows that are known to be hard equalities, or no constraint."""
    lengths: Array
    """For each constraint, the norm of its normal under the diagonal of P⁻¹."""
    norms: Array
    """Its Euclidean norm. An empty row has 1 for both."""
    usable: Array
    """Whether P is symmetric and well within the definite matrices."""


class Constraints(NamedTuple):
    """The bounds on z, and the penalty of each, which is infinite for a hard one."""

    lower: Array
    upper: Array
    penalty: Array

    def miss(self, z: Array, w: Array) -> Array:
        """How far each value must move to suit its multiplier."""
        least = jnp.where(w >= self.penalty, -jnp.inf, jnp.where(w < 0, self.upper, self.lower))
        most = jnp.where(w <= -self.penalty, jnp.inf, jnp.where(w > 0, self.lower, self.upper))
        return jnp.minimum(jnp.maximum(z, least), most) - z

    def multiplier_range(self, at_upper: Array) -> tuple[Array, Array]:
        """The least and the greatest multiplier of an active constraint. An equality's has either sign."""
        equality = self.lower == self.upper
        return jnp.where(equality | at_upper, -self.penalty, 0), jnp.where(
            equality | ~at_upper, self.penalty, 0
        )


class Pivoted(NamedTuple):
    """The state of the method."""

    working: WorkingSet
    z: Array
    w: Array
    at_upper: Array
    """Which bound each active constraint is at."""
    pivots: Array
    blocked: Array
    """Whether a multiplier can rise without limit, so that no point is feasible. Then w is a Farkas ray."""


class DualMethod(NamedTuple):
    """The data of one problem. `branches` says whether work is skipped that a pivot does not need."""

    factors: QPFactors
    A: Array
    c: Array
    constraints: Constraints
    tol: Array
    budget: Array
    branches: bool

    def solve(self, working: WorkingSet, w: Array, at_upper: Array) -> Pivoted:
        """The last state, from a working set and the multipliers of the constraints outside it.

        Each round solves for the working set again, which removes the rounding errors of the updates. It then
        drops a constraint whose multiplier has the wrong sign, or else pivots. The last round does neither.
        """

        def one_round(carry: tuple[Pivoted, Array, Array]) -> tuple[Pivoted, Array, Array]:
            last, is_first, _ = carry
            state = self._pivoted(self._corrected(last))
            going = (is_first | (state.pivots > last.pivots)) & ~state.blocked & (state.pivots <= self.budget)
            return state, jnp.array(False), going

        first = Pivoted(working, jnp.zeros_like(w), w, at_upper, jnp.int32(0), jnp.array(False))
        return lax.while_loop(lambda carry: carry[2], one_round, (first, jnp.array(True), self.budget >= 0))[0]

    def _values(self, x: Array) -> Array:
        return once(jnp.concatenate([x, matmul(self.A, x)]))

    def _corrected(self, state: Pivoted) -> Pivoted:
        """The state after a Newton step to the minimum on its working set."""
        P, n, (lower, upper, _) = self.factors.P, len(self.c), self.constraints
        x, w = state.z[:n], state.w
        gradient = once(matmul(P, x) + self.c - w[:n] - matmul(w[n:], self.A))
        moves = once(jnp.where(state.at_upper, upper, lower) - self._values(x))
        dx, dw = state.working.newton_step(P, gradient, moves)
        return state._replace(z=self._values(once(x + dx)), w=w + dw)

    def _allowed_misses(self, state: Pivoted) -> Array:
        """The violations that are not pursued. They shrink with the data, so that tiny problems are solved."""
        n, norms = len(self.c), self.factors.norms
        sizes = jnp.where(jnp.arange(len(norms)) < n, state.z, self.constraints.miss(state.z, state.w) / norms)
        # A solution at the origin has no size of its own, so that of the unconstrained minimum counts too.
        unconstrained = jnp.pad(self.c, (0, len(self.A))) * self.factors.lengths**2
        size, likely_size = reduce_columns(sizes, unconstrained, sums=0)
        unit = jnp.minimum(norms * jnp.maximum(size, likely_size), 1)
        return once(
            SHARE * self.tol * (unit + jnp.abs(state.z)) + ROUNDING * jnp.finfo(unit.dtype).eps * norms * size
        )

    def _pivoted(self, state: Pivoted) -> Pivoted:
        """The state when no constraint is violated, or after one with a wrong multiplier has been dropped."""
        constraints, lengths, allowed = self.constraints, self.factors.lengths, self._allowed_misses(state)

        def most_violated(state: Pivoted) -> tuple[Array, Array]:
            miss = jnp.abs(constraints.miss(state.z, state.w))
            return greatest(jnp.where((state.working.slots < 0) & (miss > allowed), miss / lengths, 0))

        def pivot(carry: tuple[Pivoted, Array, Array]) -> tuple[Pivoted, Array, Array]:
            state, _, k = carry
            state, dropped = self._pivot(state, k, releasing)
            # After a drop the same constraint goes on, which makes the objective rise and rules out a cycle.
            urgency, following = most_violated(state)
            going = (dropped | (urgency > 0)) & ~(releasing | state.blocked) & (state.pivots <= self.budget)
            return state, going, jnp.where(dropped, k, following)

        least, most = constraints.multiplier_range(state.at_upper)
        excess = jnp.where(state.working.slots >= 0, jnp.maximum(least - state.w, state.w - most), 0)
        (wrong, leaving), (urgency, entering) = greatest(jnp.maximum(excess, 0) * lengths), most_violated(state)
        releasing = once(wrong > 0)
        start = state, releasing | (urgency > 0), jnp.where(releasing, leaving, entering)
        with jax.named_scope("pivots"):
            return lax.while_loop(lambda carry: carry[1], pivot, start)[0]

    def _pivot(self, state: Pivoted, k: Array, releasing: Array) -> tuple[Pivoted, Array]:
        """Move the multiplier of the constraint k as far as it can go; and say whether that dropped another.

        When `releasing`, k is active and is dropped without a step.
        """
        constraints, lengths, working = self.constraints, self.factors.lengths, state.working
        own = Constraints(*(entry(array, k) for array in constraints))
        z_k, w_k, length = (entry(array, k) for array in (state.z, state.w, lengths))
        miss = once(own.miss(z_k, w_k))
        sign, direction = jnp.where(miss < 0, -1, 1).astype(miss.dtype), working.direction(self.A, k, length)

        # The ratio test finds the active multiplier that reaches the end of its range first.
        rates = working.by_constraint(-sign * direction.rates)
        significant = jnp.abs(rates) * lengths > thresholds.DEPENDENT(rates.dtype) * length
        least, most = constraints.multiplier_range(state.at_upper)
        room = jnp.maximum(jnp.where(rates > 0, most - state.w, state.w - least), 0)
        # An infinite urgency would lose its place in `greatest`.
        urgencies = jnp.minimum(jnp.abs(rates) / room, jnp.finfo(room.dtype).max / 2)
        urgency, blocker = greatest(jnp.where(significant, urgencies, 0))

        # The multiplier of k stops at zero if it comes from the other side, and otherwise at its penalty.
        returning = (sign * w_k < 0) & (own.lower < own.upper)
        end = jnp.where(returning, 0, sign * own.penalty)
        to_bound = jnp.where(direction.curvature > 0, jnp.abs(miss) / direction.curvature, jnp.inf)
        to_end, to_blocker = jnp.abs(end - w_k), 1 / urgency
        step = jnp.minimum(to_bound, jnp.minimum(to_end, to_blocker))
        blocked = ~releasing & ~(step < jnp.inf)
        moving = ~(releasing | blocked)
        joins, drops = moving & (to_bound == step), releasing | (moving & (step < to_bound) & (step < to_end))
        step, leaving = jnp.where(moving, step, 0), jnp.where(releasing, k, blocker)
        w_k = jnp.where(moving & (step == to_end), end, w_k + sign * step)
        step, w_k, leaving, joins, drops, blocked = once((step, w_k, leaving, joins, drops, blocked))

        at_k, at_leaving = is_at(k, len(rates)), drops & is_at(leaving, len(rates))
        w = jnp.where(at_k, w_k, state.w + step * rates)
        w = jnp.where(at_leaving, jnp.where(jnp.where(releasing, w > most, rates > 0), most, least), w)
        w = jnp.where(blocked, jnp.where(at_k, sign, jnp.where(significant, rates, 0)), w)
        z = state.z + jnp.where(direction.curvature > 0, sign * step, 0) * self._values(direction.dx)
        at_upper = jnp.where(at_k & joins, (sign < 0) != returning, state.at_upper)

        update = working.joining(k, direction)
        if self.branches:
            update = lanes.if_any(drops, lambda _: working.leaving(self.factors.P, leaving), update)
        else:
            update = lanes.select(drops, working.leaving(self.factors.P, leaving), update)
        return Pivoted(working.updated(update, joins | drops), z, w, at_upper, state.pivots + 1, blocked), drops
