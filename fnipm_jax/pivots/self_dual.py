"""The parametric self-dual simplex method (Dantzig), which starts from any basis.

Basic values and reduced costs are moved by μ times a slope, so that the basis is optimal at μ = 1. As μ falls,
one of them reaches its bound, and a dual or a primal pivot keeps the basis optimal beyond. The slopes are
random, so there are no ties, and no cycles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.pivots.dictionary import Bounds, Dictionary, Move, Rules, greatest, step
from fnipm_jax.pivots.tableau import Pivot, Tableau, entry, is_at, pivot_while
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes, thresholds, xla
from fnipm_jax.runtime.xla import once

DEPTH = 0.1
"""How far inside their bounds values and costs are at μ = 1, as a share of the worst violation at μ = 0."""


class Tolerances(NamedTuple):
    """By how much a basic value may be beyond its bound, and a reduced cost have the wrong sign."""

    primal: Array
    dual: Array


class Descent(NamedTuple):
    """The state of the method."""

    dictionary: Dictionary
    mu: Array
    """Where the next variable reaches its bound; 0 at an optimum."""
    variable: Array
    blocked: Array
    """Whether the last move met no limit, which proves the problem or its dual infeasible."""
    pivots: Array


def _violations(dictionary: Dictionary, bounds: Bounds, basic: Array) -> Array:
    (_, z, w, _), (lower, upper) = dictionary, bounds
    wrong = jnp.where(jnp.where(w < 0, z < upper, z > lower), jnp.abs(w), 0)
    return jnp.where(basic, jnp.maximum(jnp.maximum(lower - z, z - upper), 0), wrong)


def _slopes(dictionary: Dictionary, bounds: Bounds, basic: Array) -> Array:
    """Those that make the dictionary optimal at μ = 1."""
    (_, z, w, _), (lower, upper), violations = dictionary, bounds, _violations(dictionary, bounds, basic)
    worst = xla.reduce_columns(jnp.where(basic, violations, 0), jnp.where(basic, 0, violations), sums=0)
    depth = DEPTH * jnp.where(basic, worst[0], worst[1]) + thresholds.TIE_BREAK(z.dtype)
    depth *= np.random.default_rng(0).uniform(0.5, 1, len(z)).astype(z.dtype)
    room, rises, falls = jnp.minimum(depth, (upper - lower) / 2), z < upper, z > lower
    cost = jnp.clip(w, jnp.where(rises, depth, -jnp.inf), jnp.where(falls, -depth, jnp.inf))
    return jnp.where(basic, jnp.clip(z, lower + room, upper - room) - z, jnp.where(rises & falls, 0, cost) - w)


def descend(
    tableau: Tableau, dictionary: Dictionary, bounds: Bounds, tolerances: Tolerances, budget: Array, own: bool
) -> tuple[Tableau, Descent]:
    """Pivot until the basis is optimal, a ray shows that none is, or the budget is spent."""
    n, rules = (
        tableau.matrix.shape[1],
        Rules(bounds, bounds, tolerances, thresholds.LEAST_PIVOT(dictionary.z.dtype)),
    )

    def next_break(dictionary: Dictionary) -> tuple[Array, Array]:
        violations = _violations(dictionary, bounds, basic := dictionary.order.places >= n)
        breaks = jnp.where(
            violations > jnp.where(basic, *tolerances), violations / jnp.abs(dictionary.slope), 0
        )
        return greatest(breaks)

    def pivot(tableau: Tableau, last: Descent) -> tuple[Pivot, Descent]:
        order, z, w, _ = last.dictionary
        place, z, w, lower, upper = (entry(own, last.variable) for own in (order.places, z, w, *bounds))
        dual = place >= n
        rising = once(jnp.where(dual, z < lower, w < 0))
        reach, end = once((jnp.where(dual, jnp.inf, upper - lower), jnp.where(rising == dual, lower, upper)))
        move = Move(
            last.variable, jnp.where(rising, 1, -1).astype(z.dtype), reach, end, jnp.minimum(last.mu, 1)
        )
        found, new = step(tableau, last.dictionary, move, rules)
        return found, Descent(new, *next_break(new), ~found.swap & (reach == jnp.inf), last.pivots + 1)

    def going(state: Descent) -> Array:
        return ~state.blocked & (state.mu > 0) & (state.pivots < budget)

    dictionary = dictionary._replace(slope=_slopes(dictionary, bounds, dictionary.order.places >= n))
    first = Descent(dictionary, *next_break(dictionary), jnp.zeros((), bool), jnp.int32(0))
    with jax.named_scope("pivots"):
        return pivot_while(going, pivot, tableau, first, own)


def conclusion(tableau: Tableau, end: Descent, lower: Array) -> tuple[Array, Array]:
    """The status, RUNNING if the budget is spent; and w, or the Farkas ray of a row that is blocked."""
    (order, z, w, _), (m, n) = end.dictionary, tableau.matrix.shape
    r = entry(order.places, end.variable) - n
    infeasible = end.blocked & (r >= 0)

    def ray(_: Array) -> Array:
        row = tableau.line(0, r, infeasible)
        row = jnp.where(jnp.abs(row) > thresholds.LEAST_PIVOT(row.dtype), row, 0)
        return jnp.sign(entry(lower - z, end.variable)) * order.by_variable(jnp.append(-row, is_at(r, m)))

    status = lanes.first_that_holds(
        (infeasible, Status.PRIMAL_INFEASIBLE),
        (end.blocked, Status.DUAL_INFEASIBLE),
        (end.mu > 0, RUNNING),
        otherwise=jnp.int32(Status.OPTIMAL),
    )
    return status, lanes.if_any(infeasible, ray, w)
