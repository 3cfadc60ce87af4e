"""The parametric self-dual simplex method (Dantzig), which starts from any basis.

Basic values and reduced costs are moved by μ times a slope, so that the basis is optimal at μ = 1. As μ falls,
one of them reaches its bound, and a dual or a primal pivot keeps the basis optimal beyond. The slopes are random,
so there are no ties, and no cycles.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax import thresholds, xla
from fnipm_jax.simplex.dictionary import Dictionary, greatest, ratio_test
from fnipm_jax.simplex.tableau import Pivot, Tableau, entry, is_at, pivot_while
from fnipm_jax.status import RUNNING, Status

DEPTH = 0.1
"""How far inside their bounds values and costs are at μ = 1, as a share of the worst violation at μ = 0."""


class Tolerances(NamedTuple):
    """By how much a basic value may be beyond its bound, and a reduced cost have the wrong sign."""

    primal: Array
    dual: Array


class Descent(NamedTuple):
    """The state of the method."""

    dictionary: Dictionary
    breaks: tuple[tuple[Array, Array], tuple[Array, Array]]
    """The next μ at which a basic value reaches its bound, and its place; the same for a reduced cost."""
    blocked: Array
    """Whether the last ratio test found no pivot, which proves the problem or its dual infeasible."""
    pivots: Array

    @property
    def dual(self) -> Array:
        """Whether the next pivot is a dual one."""
        return self.breaks[0][0] >= self.breaks[1][0]

    @property
    def mu(self) -> Array:
        """The μ of the next pivot; 0 at an optimum."""
        return jnp.minimum(jnp.maximum(self.breaks[0][0], self.breaks[1][0]), 1)

    @property
    def status(self) -> Array:
        """RUNNING if the budget of pivots is spent."""
        ray = jnp.where(self.dual, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
        return jnp.where(self.blocked, ray, jnp.where(self.mu > 0, RUNNING, Status.OPTIMAL)).astype(jnp.int32)


def _violations(dictionary: Dictionary) -> tuple[Array, Array]:
    (_, value, lower, upper, *_), (_, at, least, most, cost, _), _ = dictionary
    return jnp.maximum(lower - value, value - upper), jnp.where(
        jnp.where(cost < 0, at < most, at > least), jnp.abs(cost), 0
    )


def _breaks(dictionary: Dictionary, tolerances: Tolerances) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    primal, dual = (
        greatest(jnp.where(violation > tolerance, violation / jnp.abs(own.slope), 0))
        for violation, tolerance, own in zip(_violations(dictionary), tolerances, dictionary, strict=False)
    )
    return primal, dual


def _perturbed(dictionary: Dictionary) -> Dictionary:
    """The dictionary with the slopes that make it optimal at μ = 1."""
    basic, nonbasic, places = dictionary
    random, dtype = np.random.default_rng(0), basic.value.dtype
    room, margin = (
        random.uniform(0.5, 1, len(own)).astype(dtype)
        * (DEPTH * xla.reduce_columns(jnp.maximum(own, 0), sums=0)[0] + thresholds.TIE_BREAK(dtype))
        for own in _violations(dictionary)
    )
    room = jnp.minimum(room, (basic.upper - basic.lower) / 2)
    value = jnp.clip(basic.value, basic.lower + room, basic.upper - room)
    rises, falls = nonbasic.value < nonbasic.upper, nonbasic.value > nonbasic.lower
    cost = jnp.clip(nonbasic.cost, jnp.where(rises, margin, -jnp.inf), jnp.where(falls, -margin, jnp.inf))
    cost = jnp.where(rises & falls, 0, cost)
    return Dictionary(
        basic._replace(slope=value - basic.value), nonbasic._replace(slope=cost - nonbasic.cost), places
    )


def descend(
    tableau: Tableau, dictionary: Dictionary, tolerances: Tolerances, budget: Array, own: bool
) -> tuple[Tableau, Descent]:
    """Pivot until the basis is optimal, a ray shows that none is, or the budget is spent."""
    least = thresholds.LEAST_PIVOT(dictionary.basic.value.dtype)

    def step(tableau: Tableau, state: Descent) -> tuple[Pivot, Descent]:
        (basic, nonbasic, _), ((_, r), (_, q)), mu = state.dictionary, state.breaks, state.mu

        def dual_pivot() -> tuple[Pivot, Array, Array]:
            leaving, row = basic.at(r), tableau.line(0, r)
            below = leaving.value < leaving.lower
            rising = jnp.where(below, row, -row) > 0
            free = jnp.where(rising, nonbasic.value < nonbasic.upper, nonbasic.value > nonbasic.lower)
            cost = nonbasic.cost + mu * nonbasic.slope
            rate, q = ratio_test(
                jnp.where(free, jnp.abs(row), 0), jnp.where(rising, cost, -cost), tolerances.dual, least
            )
            end = jnp.where(rate > 0, jnp.where(below, leaving.lower, leaving.upper), entry(nonbasic.value, q))
            return Pivot(r, q, row, tableau.line(1, q), rate > 0), end, ~(rate > 0)

        def primal_pivot() -> tuple[Pivot, Array, Array]:
            entering, column = nonbasic.at(q), tableau.line(1, q)
            rates, value = jnp.where(entering.cost < 0, column, -column), basic.value + mu * basic.slope
            room = jnp.where(rates > 0, basic.upper - value, value - basic.lower)
            rate, r = ratio_test(jnp.abs(rates), room, tolerances.primal, least)
            flip, leaving = rate * (entering.upper - entering.lower) < 1, basic.at(r)
            swap = ~flip & (rate > 0)
            end = jnp.where(flip, jnp.where(entering.cost < 0, entering.upper, entering.lower), entering.value)
            end = jnp.where(
                swap, jnp.where(entry(column, r) * entering.cost < 0, leaving.upper, leaving.lower), end
            )
            return Pivot(r, q, tableau.line(0, r), column, swap), end, ~(swap | flip)

        pivot, end, blocked = lax.cond(state.dual, dual_pivot, primal_pivot)
        new = state.dictionary.primal_move(pivot, end).exchanged(pivot)
        return pivot, Descent(new, _breaks(new, tolerances), blocked, state.pivots + 1)

    def going(state: Descent) -> Array:
        return ~state.blocked & (state.mu > 0) & (state.pivots < budget)

    dictionary = _perturbed(dictionary)
    first = Descent(dictionary, _breaks(dictionary, tolerances), jnp.zeros((), bool), jnp.int32(0))
    return pivot_while(going, step, tableau, first, own)


def point_of(tableau: Tableau, end: Descent) -> tuple[Array, Array]:
    """z and w, (n + m,) each. After a dual pivot that is blocked, w is the Farkas ray of that row."""
    (basic, nonbasic, _), order, r = end.dictionary, end.dictionary.order, end.breaks[0][1]

    def ray() -> tuple[Array, Array]:
        row, sign = tableau.line(0, r), jnp.sign(entry(basic.lower - basic.value, r))
        row = jnp.where(jnp.abs(row) > thresholds.LEAST_PIVOT(row.dtype), row, 0)
        return sign * is_at(r, len(basic.value)), -sign * row

    costs = lax.cond(end.blocked & end.dual, ray, lambda: (jnp.zeros_like(basic.value), nonbasic.cost))
    return order.joined(basic.value, nonbasic.value), order.joined(*costs)
