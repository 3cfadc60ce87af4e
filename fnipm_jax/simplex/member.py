"""The pivots of one member: on a tableau of its own, or on from the one that a batch shares."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax import lanes, thresholds
from fnipm_jax.lanes import matmul
from fnipm_jax.simplex.dictionary import Dictionary, Order, nearest_bound
from fnipm_jax.simplex.pushes import push_costs, push_values
from fnipm_jax.simplex.self_dual import Tolerances, descend, point_of
from fnipm_jax.simplex.tableau import Tableau, tableau_of
from fnipm_jax.status import RUNNING, Status

SETBACKS = 6
"""How often a crossover may lose its way, by a ray or by a refinement that calls for more pivots."""
COLD_MARGIN = 0.1
"""Costs that are no guess at the optimum may be overdrawn by this much, for the sake of a large pivot."""


class Member(NamedTuple):
    """min c·x with z = (x, Ax) between two bounds, (n + m,) each."""

    c: Array
    lower: Array
    upper: Array
    tolerances: Tolerances


class Hint(NamedTuple):
    """Where to look for a basis: a point z, its costs w, and the variables that belong at a bound."""

    z: Array
    w: Array
    held: Array
    optimal: Array
    """Whether z and w are an optimal pair. Otherwise just the variables that are not `held` are to be basic."""


class Vertex(NamedTuple):
    """Where the pivots have ended."""

    z: Array
    w: Array
    is_basic: Array
    status: Array
    pivots: Array

    @staticmethod
    def at(hint: Hint) -> "Vertex":
        """Before the first pivot."""
        zero = jnp.zeros_like(hint.optimal, jnp.int32)
        return Vertex(hint.z, hint.w, ~hint.held, zero + RUNNING, zero)


def _to_push(member: Member, hint: Hint) -> tuple[Array, tuple[Array, Array]]:
    """The values and the bounds for `push_values`."""
    bound = nearest_bound(hint.z, member.lower, member.upper)
    lower, upper = (
        jnp.where(hint.held, bound, jnp.where(hint.optimal, own, far))
        for own, far in ((member.lower, -jnp.inf), (member.upper, jnp.inf))
    )
    return jnp.where(hint.held, bound, hint.z), (lower, upper)


def _built(tableau: Tableau, A: Array, member: Member, hint: Hint) -> tuple[Tableau, Order, Array]:
    """The tableau of a basis near the hint, with its order and its nonbasic values."""
    order, (z, bounds) = Order.first(*A.shape), _to_push(member, hint)
    first = Dictionary.of(order, order.split(z), bounds).with_costs(member.c)
    tableau, pushed = push_values(tableau.restarted(A), first, True)
    order = pushed.order
    second = _at_bounds(Dictionary.of(order, (pushed.basic.value, pushed.nonbasic.value), member[1:3]))
    margin = jnp.where(hint.optimal, thresholds.LEAST_PIVOT(A.dtype), COLD_MARGIN).astype(A.dtype)
    tableau, pushed = push_costs(tableau, second.with_costs(*reversed(order.split(hint.w))), margin)
    return tableau, pushed.order, _at_bounds(pushed).nonbasic.value


def _at_bounds(dictionary: Dictionary) -> Dictionary:
    nonbasic = dictionary.nonbasic
    return dictionary._replace(nonbasic=nonbasic._replace(value=nearest_bound(*nonbasic[1:4])))


class _Round(NamedTuple):
    tableau: Tableau
    order: Order
    nonbasic: Array
    vertex: Vertex
    hint: Hint
    rebuild: Array
    setbacks: Array
    going: Array


def on_own_tableau(
    A: Array, member: Member, hint: Hint, budget: Array, room: int
) -> tuple[Vertex, Tableau, Order]:
    """Build a tableau and pivot. A negative budget skips the member.

    Each round computes the values and the costs anew from A, as a step of iterative refinement. The last round is
    one that needs no pivot. The tableau is built again after every few times m pivots, before its errors grow.
    """
    (m, n), stint = A.shape, 2 * len(A) + 100

    def one_round(last: _Round) -> _Round:
        tableau, order, nonbasic = lanes.if_any(
            last.rebuild, lambda own: _built(own[0], A, member, last.hint), last[:3]
        )
        # From zero, whole data give whole values.
        x, y = (jnp.where(last.rebuild, 0, own) for own in (last.vertex.z[:n], last.vertex.w[n:]))
        z, w = order.split(jnp.append(x, matmul(A, x))), order.split(jnp.append(member.c - matmul(y, A), y))
        dictionary = Dictionary.of(order, (z[0] + tableau.times(1, nonbasic - z[1]), nonbasic), member[1:3])
        tolerances = lanes.scale(jnp.left_shift(1, 2 * last.setbacks).astype(A.dtype), member.tolerances)
        left = budget - last.vertex.pivots
        tableau, end = descend(
            tableau,
            dictionary.with_costs(w[1] + tableau.times(0, w[0])),
            tolerances,
            jnp.minimum(left, stint),
            True,
        )
        order, status = end.dictionary.order, end.status
        vertex = Vertex(*point_of(tableau, end), order.is_basic, status, last.vertex.pivots + end.pivots)
        # A ray that contradicts an optimal pair is rounding error.
        lost = end.blocked | (~last.rebuild & (end.pivots > 0))
        going = jnp.where(
            status == Status.OPTIMAL, last.rebuild | lost, jnp.where(lost, hint.optimal, end.pivots < left)
        )
        again = Hint(vertex.z, jnp.zeros_like(vertex.w), ~vertex.is_basic, jnp.zeros((), bool))
        rebuild, setbacks = (status != Status.OPTIMAL) | (lost & (last.setbacks > 0)), last.setbacks + lost
        nonbasic = end.dictionary.nonbasic.value
        return _Round(
            tableau, order, nonbasic, vertex, again, rebuild, setbacks, going & (setbacks <= SETBACKS)
        )

    tableau, yes = tableau_of(jnp.zeros_like(A), room), jnp.ones((), bool)
    first = _Round(tableau, Order.first(m, n), member.c, Vertex.at(hint), hint, yes, jnp.int32(0), budget >= 0)
    end = lax.while_loop(lambda own: own.going, one_round, first)
    return end.vertex, end.tableau, end.order


def on_shared_tableau(
    tableau: Tableau, dictionary: Dictionary, member: Member, hint: Hint | None, budget: Array
) -> tuple[Vertex, Tableau]:
    """Pivot from a basis whose tableau is only read: to that of the hint if there is one, and then on."""
    if hint is not None:
        values = dictionary.basic.value, dictionary.nonbasic.value
        first = Dictionary.of(dictionary.order, values, _to_push(member, hint)[1])
        tableau, pushed = push_values(tableau, first.with_costs(dictionary.nonbasic.cost), False)
        dictionary = Dictionary.of(pushed.order, (pushed.basic.value, pushed.nonbasic.value), member[1:3])
        dictionary = dictionary.with_costs(pushed.nonbasic.cost)
    tableau, end = descend(tableau, dictionary, member.tolerances, budget, False)
    return Vertex(*point_of(tableau, end), end.dictionary.order.is_basic, end.status, end.pivots), tableau
