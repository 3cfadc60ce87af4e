"""The pivots of one member: on a tableau of its own, or on from the one that a batch shares."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.pivots.dictionary import Bounds, Dictionary, Order, nearest_bound
from fnipm_jax.pivots.pushes import Hint, push
from fnipm_jax.pivots.self_dual import Tolerances, conclusion, descend
from fnipm_jax.pivots.tableau import Tableau, tableau_of
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import matmul
from fnipm_jax.runtime.xla import once

SETBACKS = 6
"""How often a member may lose its way, by a false ray or by a refinement that calls for more pivots."""


class Member(NamedTuple):
    """min c·x with z = (x, Ax) between two bounds, (n + m,) each."""

    c: Array
    bounds: Bounds
    tolerances: Tolerances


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


class _Round(NamedTuple):
    tableau: Tableau
    dictionary: Dictionary
    status: Array
    pivots: Array
    rebuild: Array
    setbacks: Array
    going: Array


def _refined(tableau: Tableau, dictionary: Dictionary, A: Array, member: Member, anew: Array) -> Dictionary:
    """The basic values and the reduced costs after a step of iterative refinement, or `anew` from zero.

    From zero, whole data with a unimodular A give whole values.
    """
    (order, z, w, _), n = dictionary, len(member.c)
    x, y = once((jnp.where(anew, 0, z[:n]), jnp.where(anew, 0, w[n:])))
    exact, costs = once((jnp.append(x, matmul(A, x)), jnp.append(member.c - matmul(y, A), y)))
    bound, basic = nearest_bound(z, *member.bounds), order.places >= n
    moves, prices = order.by_place(bound - exact)[:n], order.by_place(costs)[n:]
    changes = order.by_variable(once(jnp.append(tableau.times(0, prices), tableau.times(1, moves))))
    return Dictionary(order, jnp.where(basic, exact + changes, bound), jnp.where(basic, 0, costs + changes))


def on_own_tableau(
    A: Array, member: Member, hint: Hint, budget: Array, room: int
) -> tuple[Vertex, Tableau, Order]:
    """Build a tableau and pivot. A negative budget skips the member.

    Each round begins with a refinement, and the last one needs no pivot. The tableau is rebuilt from A after
    every few times m pivots, before its errors grow.
    """
    (m, n), stint = A.shape, 2 * len(A) + 100

    def one_round(last: _Round) -> _Round:
        def built(own: tuple[Tableau, Dictionary]) -> tuple[Tableau, Dictionary]:
            (order, z, w, _), first = own[1], last.pivots < 0
            held = jnp.where(first, hint.held, order.places < n)
            wanted = Hint(z, jnp.where(first, w, 0), held, first & hint.optimal)
            return push(
                own[0].restarted(A), Dictionary(Order.first(n + m), *wanted[:2]), member.bounds, wanted, True
            )

        tableau, dictionary = lanes.if_any(last.rebuild, built, last[:2])
        tolerances = lanes.scale(jnp.left_shift(1, 2 * last.setbacks).astype(A.dtype), member.tolerances)
        dictionary, spent = _refined(tableau, dictionary, A, member, last.rebuild), jnp.maximum(last.pivots, 0)
        tableau, end = descend(
            tableau, dictionary, member.bounds, tolerances, jnp.minimum(budget - spent, stint), True
        )
        (status, w), spent = conclusion(tableau, end, member.bounds[0]), spent + end.pivots
        # A ray that contradicts an optimal pair is rounding error.
        lost, optimal = end.blocked | (~last.rebuild & (end.pivots > 0)), status == Status.OPTIMAL
        going = jnp.where(optimal, last.rebuild | lost, jnp.where(end.blocked, hint.optimal, spent < budget))
        rebuild, setbacks = ~optimal | (lost & (last.setbacks > 0)), last.setbacks + lost
        dictionary = end.dictionary._replace(w=w, slope=None)
        return _Round(tableau, dictionary, status, spent, rebuild, setbacks, going & (setbacks <= SETBACKS))

    tableau, dictionary = tableau_of(jnp.zeros_like(A), room), Dictionary(Order.first(n + m), hint.z, hint.w)
    first = _Round(
        tableau, dictionary, jnp.int32(RUNNING), jnp.int32(-1), jnp.ones((), bool), jnp.int32(0), budget >= 0
    )
    tableau, (order, z, w, _), status, pivots, *_ = lax.while_loop(lambda own: own.going, one_round, first)
    return Vertex(z, w, order.places >= n, status, pivots), tableau, order


def on_shared_tableau(
    tableau: Tableau, dictionary: Dictionary, member: Member, hint: Hint | None, budget: Array
) -> tuple[Vertex, Tableau]:
    """Pivot from a basis whose tableau is only read: to that of the hint if there is one, and then on."""
    if hint is not None:
        tableau, dictionary = push(tableau, dictionary, member.bounds, hint, False)
    tableau, end = descend(tableau, dictionary, member.bounds, member.tolerances, budget, False)
    (status, w), (order, z, *_) = conclusion(tableau, end, member.bounds[0]), end.dictionary
    return Vertex(z, w, order.places >= len(member.c), status, end.pivots), tableau
