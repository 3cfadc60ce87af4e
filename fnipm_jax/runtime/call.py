"""A checked call, plain or under a transform. Both run the same function of tiles."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from fnipm_jax.derivatives.implicit import differentiable
from fnipm_jax.ipm.run import Outcome
from fnipm_jax.problems.base import Problem
from fnipm_jax.runtime import memory, shards
from fnipm_jax.runtime.planner import choose, iteration_seconds
from fnipm_jax.runtime.signature import Arguments, Outline
from fnipm_jax.runtime.watched import solve_watched

SURE_TO_FIT = 2000
"""Up to this many rows and variables, memory is not estimated."""
LONG_ITERATION = 0.05
"""From this many seconds an iteration, a solve shows its progress and can be interrupted."""


def solve_traced(outline: Outline, arguments: Arguments, batched: tuple[bool, ...], count: int | None) -> Any:
    """The result of one problem, or of a batch in which the leaves marked `batched` have its axis.

    It is not itself under `jit`, so that outside a user's `jit` the solver's program serves every batch size.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))

    def one(leaves: list[Any]) -> Any:
        given = jax.tree.unflatten(structure, leaves)
        return _report(given[0], differentiable(outline.outcomes)(*given))

    return one(leaves) if count is None else jax.vmap(one, ([0 if own else None for own in batched],))(leaves)


@jax.jit
def _report(problem: Problem, outcome: Outcome) -> Any:
    return problem.report(outcome)


def solve_plainly(
    outline: Outline,
    arguments: Arguments,
    batched: tuple[bool, ...],
    count: int | None,
    time_limit: float | None,
) -> Any:
    """The same for a call whose arrays are all known."""
    leaves = jax.tree.leaves(arguments)
    _require_room(outline)
    if count is None and (time_limit is not None or _is_long(outline)):
        if shards.on_one_cpu(leaves):
            return solve_watched(outline, arguments, time_limit)
        if time_limit is not None:
            raise ValueError("time_limit needs a solve on the default device, which must be a CPU")
    return outline.reports.eagerly(leaves, batched, count)


@functools.lru_cache(maxsize=256)
def _require_room(outline: Outline) -> None:
    structure = outline.request.structure
    if structure.rows + structure.variables > SURE_TO_FIT:
        memory.require_room(outline.member, outline.request.linear_solver, shards.default_device())


@functools.lru_cache(maxsize=256)
def _is_long(outline: Outline) -> bool:
    """Whether one problem takes so long that it is worth watching."""
    return outline.request.vertex != "simplex" and (
        iteration_seconds(outline.request.structure, choose(outline.request, 1, "cpu", True)) > LONG_ITERATION
    )
