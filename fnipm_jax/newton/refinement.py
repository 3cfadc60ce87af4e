"""Iterative refinement of a Newton direction."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax import lanes
from fnipm_jax.lanes import Tree
from fnipm_jax.newton.model import Point


class _Carry(NamedTuple):
    rounds: Array
    direction: Point
    error: Tree
    last: tuple[Point, Tree]
    """The last correction and its effect, scaled so that the effect has norm 1."""
    idle: Array
    going: Array


def refine(
    solve: Callable[[Tree, Array], Point],
    effect: Callable[[Point], Tree],
    zero: Point,
    wanted: Tree,
    target: Array,
    limit: int,
) -> Point:
    """The direction whose `effect` cancels `wanted`, to within `target` or after `limit` corrections.

    `solve(error, first)` is the approximate solver. Its first answer is taken whole. Each later one is made
    orthogonal in effect to the one before and then scaled to leave the least error, as in the method of
    conjugate residuals. That recovers the few directions that rounding or the shift has removed from the
    factor, on which plain refinement would creep or diverge.
    """

    def correct(carry: _Carry) -> _Carry:
        first = carry.rounds == 0
        step = solve(carry.error, first)
        pair = (step, effect(step))
        pair = lanes.move(pair, -lanes.dot(pair[1], carry.last[1]), carry.last)
        unit = lanes.scale(1 / lanes.norm(pair[1]), pair)
        length = -lanes.dot(carry.error, unit[1])
        current = (carry.direction, carry.error)
        direction, error = lanes.select(
            first,
            lanes.add(current, pair),
            lanes.select(carry.going & jnp.isfinite(length), lanes.move(current, length, unit), current),
        )
        size = lanes.norm(error)
        idle = jnp.where(first | (size < 0.9 * lanes.norm(carry.error)), 0, carry.idle + 1)
        going = carry.going & (size > target) & (idle < 2) & (carry.rounds < limit)
        return _Carry(carry.rounds + 1, direction, error, lanes.keep(~first, unit), idle, going)

    never = jnp.zeros_like(target, jnp.int32)
    start = _Carry(jnp.int32(0), zero, wanted, (zero, lanes.zeros_like(wanted)), never, never == 0)
    return lax.while_loop(lambda carry: carry.going.any(), correct, start).direction
