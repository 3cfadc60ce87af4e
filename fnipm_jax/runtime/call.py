"""A checked call, outside or inside a transform. Both run the same attempts on the same tiles."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fnipm_jax.derivatives.implicit import differentiable
from fnipm_jax.ipm.prepare import Outcome
from fnipm_jax.problems.base import Problem
from fnipm_jax.runtime import memory, shards
from fnipm_jax.runtime.padding import Shape, solve_padded
from fnipm_jax.runtime.planner import choose, iteration_seconds
from fnipm_jax.runtime.signature import Arguments, Options, Signature, signature_of
from fnipm_jax.runtime.watched import solve_watched

SURE_TO_FIT = 2000
"""Up to this many rows and variables, memory is not estimated."""
LONG_ITERATION = 0.05
"""From this many seconds an iteration, a solve shows its progress and can be interrupted."""


def solve_traced(
    signature: Signature, arguments: Arguments, batched: tuple[bool, ...], count: int | None
) -> Any:
    """The result of one problem, or of a batch in which the leaves marked `batched` have its axis.

    It is not itself under `jit`, so that outside a user's `jit` the solver's program serves every batch size.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))

    def one(leaves: list[Any]) -> Any:
        given = jax.tree.unflatten(structure, leaves)
        return _report(given[0], differentiable(signature.outcomes, lambda: signature.inverse)(*given))

    axes = [0 if has_axis else None for has_axis in batched]
    return one(leaves) if count is None else jax.vmap(one, (axes,))(leaves)


@jax.jit
def _report(problem: Problem, outcome: Outcome) -> Any:
    return problem.report(outcome)


def solve_plainly(
    signature: Signature,
    arguments: Arguments,
    batched: tuple[bool, ...],
    count: int | None,
    time_limit: float | None,
) -> Any:
    """The same for a call whose arrays are all known."""
    leaves = jax.tree.leaves(arguments)
    _require_room(signature)
    if count is None and (time_limit is not None or (_is_long(signature) and shards.on_one_cpu(leaves))):
        return solve_watched(signature, arguments, time_limit)
    return signature.reports.eagerly(leaves, batched, count)


def solve_small(options: Options, arguments: Arguments, shape: Shape) -> Any:
    """The same for one small LP or QP, which is padded to a shape whose program other problems share."""
    (problem, start), settings = jax.tree.map(np.asarray, arguments[::2]), arguments[1]

    def solve(padded: Problem, start: Any) -> Outcome:
        leaves = jax.tree.leaves((padded, settings, start))
        batched = (False,) * len(leaves)
        return (
            signature_of(options, (padded, settings, start), batched)
            .outcomes[False]
            .eagerly(leaves, batched, None)
        )

    return solve_padded(problem, start, shape, settings.tol.dtype, solve)


@functools.lru_cache(maxsize=256)
def _require_room(signature: Signature) -> None:
    structure = signature.request.structure
    if structure.rows + structure.variables > SURE_TO_FIT:
        memory.require_room(signature.member, signature.request.linear_solver, shards.default_device())


@functools.lru_cache(maxsize=256)
def _is_long(signature: Signature) -> bool:
    """Whether one problem takes so long that the host should watch it. Pivots cannot be watched."""
    request = signature.request
    seconds = iteration_seconds(request.structure, choose(request, 1, "cpu", True))
    return not signature.attempts[0].pivots and seconds > LONG_ITERATION
