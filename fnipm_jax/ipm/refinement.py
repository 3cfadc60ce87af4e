"""Iterative refinement: a loop around one solve, whose first pass is the plain solve."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


class Workspace(NamedTuple):
    """The arrays of the loop. Nothing in them outlasts a solve, but to pass them on saves clearing them."""

    unknowns: Tree
    solution: Array
    """The unknowns so far, as one vector."""
    correction: Array
    effect: Array
    """That of the last correction."""


class Equations(NamedTuple):
    """A linear system."""

    solve: Callable[[Tree], Tree]
    """The approximate inverse."""
    apply: Callable[[Tree], Tree]
    inexact: Callable[[Tree], Tree]
    """A right-hand side with None in place of the equations that `solve` cannot miss."""


class _Refining(NamedTuple):
    rounds: Array
    going: Array
    idle: Array
    reciprocal: Array
    """1 over the squared norm of the last effect."""
    rhs: Tree
    work: Workspace


def workspace(unknowns: Tree, allowed: Array) -> Workspace:
    """For unknowns of these shapes."""
    return lanes.zeros_like(Workspace(unknowns, lanes.flatten(unknowns), lanes.flatten(unknowns), allowed))


def refine(equations: Equations, rhs: Tree, allowed: Array, limit: Array, work: Workspace) -> Workspace:
    """The workspace, whose `unknowns` meet `rhs` to within `allowed` or have had `limit` (L,) corrections.

    The first answer is taken whole. Each later one is made orthogonal in effect to the one before and then
    scaled to leave the least error, as in the method of conjugate residuals. That recovers the few directions
    that rounding or the shift has removed from the factor, on which plain refinement would creep or diverge.
    Errors are measured in units of `allowed`, one vector over the inexact equations, so that the rounding of a
    large equation does not hide the error of a small one.
    """

    def correct(carry: _Refining) -> _Refining:
        work, first, sides = carry.work, carry.rounds == 1, equations.inexact(carry.rhs)
        error = lanes.flatten(sides) / allowed
        effect = lanes.flatten(equations.inexact(equations.apply(work.unknowns))) / allowed
        overlap = jnp.where(first, 0, carry.reciprocal * lanes.dot(effect, work.effect))
        effect -= overlap * work.effect
        correction = lanes.flatten(work.unknowns) - overlap * work.correction

        squared, gain, before = lanes.reductions([effect * effect, effect * error, error * error])
        length = jnp.where(first, 1, gain / squared)
        taken = carry.going & jnp.isfinite(length)
        solution = jnp.where(first, 0, work.solution) + jnp.where(taken, length * correction, 0)
        error -= jnp.where(taken, length * effect, 0)

        after, worst = lanes.reductions([error * error], [error])
        idle = jnp.where(first | (after < 0.81 * before), 0, carry.idle + 1)
        return _Refining(
            carry.rounds,
            taken & (worst > 1) & (idle < 2) & (carry.rounds <= limit),
            idle,
            jnp.where(first, 0, 1 / squared),
            lanes.overlay(lanes.zeros_like(rhs), lanes.unflatten(error * allowed, sides)),
            Workspace(lanes.unflatten(solution, work.unknowns), solution, finite(correction), finite(effect)),
        )

    def finite(vector: Array) -> Array:
        return jnp.where(jnp.isfinite(vector), vector, 0)

    def one_pass(carry: _Refining) -> _Refining:
        work = carry.work._replace(unknowns=equations.solve(carry.rhs))
        carry = lanes.if_any(limit > 0, correct, carry._replace(rounds=carry.rounds + 1, work=work))
        return carry._replace(going=carry.going & (limit > 0))

    zero = jnp.zeros_like(limit, jnp.int32)
    start = _Refining(jnp.int32(0), zero == 0, zero, zero.astype(allowed.dtype), rhs, work)
    return lax.while_loop(lambda carry: carry.going.any(), one_pass, start).work
