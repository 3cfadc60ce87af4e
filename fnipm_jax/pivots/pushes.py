"""From a complementary pair (z, w) to a basis that it agrees with, by Megiddo's pushes.

Each nonbasic variable between its bounds is pushed to one, or into the basis. Then the cost of each basic one
is pushed to zero, or out of the basis. That is at most one pivot a variable, and an optimal pair stays optimal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fnipm_jax.pivots.dictionary import Bounds, Dictionary, Move, Rules, greatest, nearest_bound, step
from fnipm_jax.pivots.tableau import Pivot, Tableau, entry, is_at, pivot_while
from fnipm_jax.runtime import thresholds
from fnipm_jax.runtime.xla import once

COLD_MARGIN = 0.1
"""Costs that are no guess at the optimum may be overdrawn by this much, for the sake of a large pivot."""


class Hint(NamedTuple):
    """Where to look for a basis: a point z, its costs w, and the variables that belong at their bound there."""

    z: Array
    w: Array
    held: Array
    optimal: Array
    """Whether z and w are an optimal pair. Otherwise just the variables that are not `held` are to be basic."""


class _Pushes(NamedTuple):
    dictionary: Dictionary
    waiting: Array
    urgency: Array
    variable: Array


def push(
    tableau: Tableau, dictionary: Dictionary, bounds: Bounds, hint: Hint, own: bool
) -> tuple[Tableau, Dictionary]:
    """Push the values, the farthest first; and on a tableau of our `own` then the costs.

    A variable that is held leaves the basis at the first chance, and so does a fixed one unless its row depends
    on others. That also builds the tableau of a given basis.
    """
    n, dtype, fixed = tableau.matrix.shape[1], dictionary.z.dtype, bounds[0] == bounds[1]
    lower, upper = once(
        [
            jnp.where(hint.held, hint.z, jnp.where(hint.optimal, bound, far))
            for bound, far in zip(bounds, (-jnp.inf, jnp.inf), strict=True)
        ]
    )
    margin = thresholds.LEAST_PIVOT(dtype)
    margins = margin, jnp.where(hint.optimal, margin, COLD_MARGIN).astype(dtype)
    rules = Rules(bounds, (lower, upper), margins, thresholds.LEAST_PUSH_PIVOT(dtype))

    def state(dictionary: Dictionary, waiting: Array) -> _Pushes:
        order, z, w, _ = dictionary
        distance = jnp.minimum(jnp.minimum(z - lower, upper - z), 1 / margin)
        of_costs = jnp.where(own & (hint.held | fixed), jnp.minimum(jnp.abs(w) + fixed, 2), 0)
        urgency = jnp.where(order.places >= n, of_costs, jnp.where(distance > 0, 4 + distance, 0))
        return _Pushes(dictionary, waiting, *greatest(jnp.where(waiting, urgency, 0)))

    def pivot(tableau: Tableau, last: _Pushes) -> tuple[Pivot, _Pushes]:
        order, z, w, _ = last.dictionary
        place, z, w, least, most = (entry(each, last.variable) for each in (order.places, z, w, lower, upper))
        dual, either, free = place >= n, entry(fixed, last.variable), (least == -jnp.inf) & (most == jnp.inf)
        end = once(jnp.where(dual, entry(hint.z, last.variable), nearest_bound(z, least, most)))
        direction = jnp.where(dual & either, 0, jnp.where(jnp.where(dual, w < 0, end > z), 1, -1)).astype(dtype)
        # A free variable that nothing near stops goes to 0.
        reach = jnp.where(dual, jnp.where(either, jnp.inf, jnp.abs(w)), jnp.abs(end - z) + free)
        found, new = step(tableau, last.dictionary, Move(last.variable, *once((direction, reach)), end), rules)
        return found, state(new, last.waiting & ~is_at(last.variable, len(last.waiting)))

    first = state(dictionary, jnp.ones_like(hint.held))
    tableau, end = pivot_while(lambda state: state.urgency > 0, pivot, tableau, first, own)
    return tableau, end.dictionary
