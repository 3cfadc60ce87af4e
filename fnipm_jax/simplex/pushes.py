"""From a complementary pair (z, w) to a basis that it agrees with, by Megiddo's pushes.

Each nonbasic variable between its bounds is pushed to one, or into the basis; and the cost of each basic variable
to zero, or out of the basis. So there is at most one pivot a variable, and an optimal pair stays optimal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fnipm_jax import thresholds
from fnipm_jax.simplex.dictionary import Dictionary, greatest, nearest_bound, ratio_test
from fnipm_jax.simplex.tableau import Pivot, Tableau, entry, is_at, pivot_while


class _Pushes(NamedTuple):
    dictionary: Dictionary
    urgency: Array
    """Positive at the places that are still to be pushed."""
    first: tuple[Array, Array]
    """The greatest urgency and its place."""

    @staticmethod
    def of(dictionary: Dictionary, urgency: Array) -> "_Pushes":
        return _Pushes(dictionary, urgency, greatest(urgency))

    def going(self) -> Array:
        return self.first[0] > 0

    def following(self, dictionary: Dictionary) -> "_Pushes":
        return _Pushes.of(dictionary, jnp.where(is_at(self.first[1], len(self.urgency)), 0, self.urgency))


def push_values(tableau: Tableau, dictionary: Dictionary, own: bool) -> tuple[Tableau, Dictionary]:
    """Push the nonbasic variables whose bounds differ, the farthest first.

    A variable that is to stay at a bound has been given equal bounds, and so leaves the basis at the first
    chance. One without bounds enters it if it can. That builds the tableau of a given basis too.
    """
    dtype = dictionary.basic.value.dtype
    least, margin = thresholds.LEAST_PUSH_PIVOT(dtype), thresholds.LEAST_PIVOT(dtype)

    def step(tableau: Tableau, state: _Pushes) -> tuple[Pivot, _Pushes]:
        (basic, nonbasic, _), q = state.dictionary, state.first[1]
        (_, value, lower, upper, *_), column = nonbasic.at(q), tableau.line(1, q)
        bound = nearest_bound(value, lower, upper)
        rising = jnp.where(bound > value, column, -column) > 0
        room = jnp.where(rising, basic.upper - basic.value, basic.value - basic.lower)
        rate, r = ratio_test(jnp.abs(column), jnp.where(basic.lower < basic.upper, room, 0), margin, least)
        swap = rate * (jnp.abs(bound - value) + ((lower == -jnp.inf) & (upper == jnp.inf))) >= 1
        end = jnp.where(swap, entry(jnp.where(rising, basic.upper, basic.lower), r), bound)
        pivot = Pivot(r, q, tableau.line(0, r), column, swap)
        return pivot, state.following(state.dictionary.primal_move(pivot, end).exchanged(pivot))

    _, value, lower, upper, *_ = dictionary.nonbasic
    distance = jnp.clip(jnp.minimum(value - lower, upper - value), 0, 1 / margin)
    tableau, end = pivot_while(_Pushes.going, step, tableau, _Pushes.of(dictionary, distance), own)
    return tableau, end.dictionary


def push_costs(tableau: Tableau, dictionary: Dictionary, margin: Array) -> tuple[Tableau, Dictionary]:
    """Push the costs of the basic variables. A fixed one leaves the basis unless its row depends on others."""
    least = thresholds.LEAST_PUSH_PIVOT(margin.dtype)

    def step(tableau: Tableau, state: _Pushes) -> tuple[Pivot, _Pushes]:
        (basic, nonbasic, _), r = state.dictionary, state.first[1]
        leaving, row = basic.at(r), tableau.line(0, r)
        fixed, falling = leaving.lower == leaving.upper, jnp.where(leaving.cost < 0, row, -row) > 0
        rises, falls = nonbasic.value < nonbasic.upper, nonbasic.value > nonbasic.lower
        limited = jnp.where(fixed, rises | falls, jnp.where(falling, rises, falls))
        rate, q = ratio_test(jnp.where(limited, jnp.abs(row), 0), jnp.abs(nonbasic.cost), margin, least)
        pivot = Pivot(
            r, q, row, tableau.line(1, q), jnp.where(fixed, rate > 0, rate * jnp.abs(leaving.cost) >= 1)
        )
        new = state.dictionary.exchanged(pivot)
        cost = new.nonbasic.cost + jnp.where(pivot.swap, 0, leaving.cost) * row
        return pivot, state.following(new.with_costs(cost, new.basic.cost))

    basic = dictionary.basic
    urgency = jnp.abs(basic.cost) + (basic.lower == basic.upper)
    tableau, end = pivot_while(_Pushes.going, step, tableau, _Pushes.of(dictionary, urgency), True)
    return tableau, end.dictionary
