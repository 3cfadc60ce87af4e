"""Calls a function of tiles on one problem, in such a way that `jax.vmap` turns it into a loop over tiles.

Plain batching would run every member in one loop, which leaves the cache and waits for the slowest member. So
the call is a primitive of its own. Its batching rule only collects axes. Under `jit` the tiles are cut when it
is lowered, and the platform is known. Outside `jit` one compiled program takes batches of every size.
"""

import functools
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from fnipm_jax.problems.precision import cast
from fnipm_jax.runtime import calls, chunks, devices, lanes, programs, shards, xla
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.modes import default_modes, x64_enabled
from fnipm_jax.runtime.plan import Attempt, Plan, Request
from fnipm_jax.runtime.planner import ANY_BATCH, choose, open_batch_group

log = logging.getLogger("fnipm_jax")

CALL_MEMBERS = 512
"""The most problems in one call, which writes all their results whether they are used or not."""

ANSWERED = -1
"""The last result of an attempt for a member that needs no other."""

Batch = tuple[int, ...]
Mapped = tuple[bool, ...]
"""Which leaves differ between members."""


class Tiled:
    """`function(plan, problem, *others)`, on arrays with lanes, as a function of one member.

    `arguments` and `results` have the shapes for one member. The function must close over no traced value, and
    has no derivative. Compiled programs are kept for each instance.

    Where the plan `leads`, `lead` is called likewise on the first member alone, and each tile gets what it
    returns as the keyword `lead`.

    If the request `is_retry`, a call has one more argument: the results of the attempt before. Only the members
    whose last result is not ANSWERED are solved, and the function gets that result as its last argument.
    """

    def __init__(
        self,
        function: Callable[..., Tree],
        request: Request,
        arguments: tuple,
        results: Tree,
        lead: Callable[..., Tree] | None = None,
    ) -> None:
        self.function, self.request, self.lead = function, request, lead
        self.arguments: Any = jax.tree.structure(arguments)
        self.matrix = tuple(list(arguments[0].axes).index(name) for name in arguments[0].matrices)
        """The leaves that make up A and P."""
        shapes = jax.tree.leaves(results)
        self._structure: Any = jax.tree.structure(results)
        self.results = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in shapes]
        self.x64 = x64_enabled()
        """The mode in which it was made. A user's scope for that has ended when a call is lowered."""

    def __call__(self, *arguments: Tree) -> Tree:
        """The results of one member, under any transform."""
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(arguments)]
        return self._structure.unflatten(
            _tiled.bind(*leaves, call=self, batch=(), mapped=(False,) * len(leaves))
        )

    def eagerly(self, leaves: list[Any], mapped: Mapped, count: int | None) -> Tree:
        """The results for known leaves, of which the `mapped` ones have a batch axis."""
        if count is not None:
            leaves = [leaf if differs else leaf[None] for leaf, differs in zip(leaves, mapped, strict=True)]
        return self._structure.unflatten(_run_eagerly(self, leaves, () if count is None else (count,), mapped))

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """A retry's operands as the arguments of its function, and the earlier results."""
        return [*operands[: -len(self.results)], operands[-1]], list(operands[-len(self.results) :])

    def plan(self, count: int, platform: str, mapped: Mapped) -> Plan:
        """The plan for this many members."""
        plan = choose(self.request, count, platform, not any(mapped[index] for index in self.matrix))
        log.debug("%d members: %s", count, plan)
        return plan

    def leads(self, plan: Plan) -> bool:
        """Whether `lead` is called before the tiles of this plan."""
        return self.lead is not None and plan.leads

    def __repr__(self) -> str:
        return "tiles"


def _shapes(*leaves: Any, call: Tiled, batch: Batch, mapped: Mapped) -> list[Any]:
    return [shards.result_type(leaves, batch, result) for result in call.results]


def _add_axis(
    leaves: list[Array], axes: list[int | None], *, call: Tiled, batch: Batch, mapped: Mapped
) -> tuple:
    pairs = list(zip(leaves, axes, strict=True))
    size = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
    leaves = [leaf[None] if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in pairs]
    mapped = tuple(differs or axis is not None for differs, axis in zip(mapped, axes, strict=True))
    return _tiled.bind(*leaves, call=call, batch=(size, *batch), mapped=mapped), [0] * len(call.results)


def _run(platform: str, *leaves: Array, call: Tiled, batch: Batch, mapped: Mapped) -> list[Array]:
    return shards.over_devices(functools.partial(_on_device, platform, call, mapped), leaves, batch)


def _lower(platform: str, context: Any, *operands: Any, call: Tiled, **parameters: Any) -> Any:
    # Inside a user's shard_map the loops need not track which values differ between devices.
    context = context.replace(avals_in=[shards.varying(aval, frozenset()) for aval in context.avals_in])
    with default_modes(call.x64):
        return mlir.lower_fun(functools.partial(_run, platform, call=call, **parameters))(context, *operands)


def _on_device(
    platform: str, call: Tiled, mapped: Mapped, leaves: Sequence[Array], batch: Batch
) -> list[Array]:
    """Every leaf has the batch axes first, with length 1 where it is shared."""
    count = math.prod(batch)
    if jax.export.is_symbolic_dim(count):
        return _in_groups(platform, call, mapped, leaves, batch)
    if not count:
        return [jnp.zeros((*batch, *result.shape), result.dtype) for result in call.results]
    plan = call.plan(count, platform, mapped)
    if call.request.is_retry:
        return _retried(call, plan, leaves, batch)
    span = min(-(-count // (-(-count // CALL_MEMBERS) * plan.width)) * plan.width, count)
    lead = _lead(call, platform, mapped, _first_member(leaves, batch)) if call.leads(plan) else None
    solve = _run_of_tiles(call, plan, lead, leaves, batch, span)
    results = _collect(
        call, lambda first: solve(jnp.asarray(first, int), jnp.asarray(span, int), lead, *leaves), span, count
    )
    return [result.reshape(*batch, *result.shape[1:]) for result in results]


def _retried(call: Tiled, plan: Plan, operands: Sequence[Array], batch: Batch) -> list[Array]:
    """The earlier results, with those of the members that are left solved again in tiles of their own."""
    (leaves, earlier), count, width = call.split(operands), math.prod(batch), plan.width
    earlier = [leaf.reshape(count, *result.shape) for leaf, result in zip(earlier, call.results, strict=True)]

    def solved(tile: list[Array]) -> list[Array]:
        return _run_of_tiles(call, plan, None, tile, (width,), width)(
            jnp.zeros((), int), jnp.array(width), None, *tile
        )

    def lone(_: list[Array]) -> list[Array]:
        return solved([leaf.reshape(1, *leaf.shape[len(batch) :]) for leaf in leaves])

    def gathered(results: list[Array]) -> list[Array]:
        # The queue has an entry for every member, so it is sorted as one array of short integers.
        indices = jnp.where(results[-1] != ANSWERED, jnp.arange(count, dtype=jnp.int32), jnp.int32(count))
        queue = jnp.sort(indices, stable=False)
        waiting = jnp.searchsorted(queue, jnp.int32(count))

        def one_tile(index: Array, results: list[Array]) -> list[Array]:
            # The last waiting member also fills the spare lanes of the last tile.
            members = queue[jnp.minimum(index * width + jnp.arange(width), waiting - 1)]
            tile = [chunks.members(leaf, jnp.unravel_index(members, batch)) for leaf in leaves]
            return [result.at[members].set(new) for result, new in zip(results, solved(tile), strict=True)]

        return lax.fori_loop(0, -(-waiting // width), one_tile, results)

    results = lanes.if_any(earlier[-1] != ANSWERED, lone if count == 1 else gathered, earlier)
    return [result.reshape(*batch, *result.shape[1:]) for result in results]


def _in_groups(
    platform: str, call: Tiled, mapped: Mapped, leaves: Sequence[Array], batch: Batch
) -> list[Array]:
    """The same for an export that leaves the batch size open. The last member fills the last group."""
    count, size = jnp.asarray(math.prod(batch)), open_batch_group(platform)

    def fill(index: Array, results: list[Array]) -> list[Array]:
        members = jnp.unravel_index(jnp.minimum(index * size + jnp.arange(size), count - 1), batch)
        parts = _on_device(platform, call, mapped, [chunks.members(leaf, members) for leaf in leaves], (size,))
        return [result.at[members].set(part) for result, part in zip(results, parts, strict=True)]

    blank = [jnp.zeros((*batch, *result.shape), result.dtype) for result in call.results]
    return lax.fori_loop(0, -(-count // size), fill, blank)


def _first_member(leaves: Sequence[Any], batch: Batch) -> list[Any]:
    return [leaf[(0,) * len(batch)] for leaf in leaves]


def _lead(call: Tiled, platform: str, mapped: Mapped, member: list[Array]) -> Tree:
    plan = call.plan(1, platform, mapped)

    def lead(*leaves: Array) -> Tree:
        assert call.lead is not None
        with xla.tracing_for(platform):
            return call.lead(plan, *call.arguments.unflatten(lanes.one_lane(leaves)))

    # XLA moves the factors of `ActiveSet` out of a user's loop, but it would not move a marked call.
    as_one = plan.in_calls and plan.attempt != Attempt.ACTIVE_SET
    return (calls.in_calls(lead, member) if as_one else lead)(*member)


def _run_of_tiles(
    call: Tiled, plan: Plan, lead: Tree, leaves: Sequence[Any], batch: Batch, span: int
) -> calls.Function:
    """From (first, filled, lead, *leaves) to `span` results from member `first` on, `filled` of them real."""

    def run(first: Array, filled: Array, lead: Tree, *given: Array) -> list[Array]:
        return _collect(
            call,
            lambda offset: _solve_tile(call, plan, lead, given, batch, first + offset),
            plan.width,
            span,
            filled,
        )

    index = jax.ShapeDtypeStruct((), jnp.result_type(int))
    return calls.in_calls(run, [index, index, lead, *leaves]) if plan.in_calls else run


def _collect(
    call: Tiled, solve: Callable[[Any], list[Array]], span: int, count: int, filled: Array | None = None
) -> list[Array]:
    """The results of `count` members, or of the first `filled`, found `span` at a time."""
    if span == count:
        return solve(0)
    end = count if filled is None else jnp.maximum(filled, span)

    def fill(index: Array, results: list[Array]) -> list[Array]:
        # The last part overlaps its neighbour, so that no input is padded.
        first = jnp.minimum(index * span, end - span)
        return [xla.write_rows(*pair, first) for pair in zip(results, solve(first), strict=True)]

    blank = [jnp.zeros((count, *result.shape), result.dtype) for result in call.results]
    return lax.fori_loop(0, (end + span - 1) // span, fill, blank)


def _solve_tile(
    call: Tiled, plan: Plan, lead: Tree, leaves: Sequence[Array], batch: Batch, first: Array
) -> list[Array]:
    width = plan.width

    def cut(leaf: Array) -> Array:
        lengths, member = leaf.shape[: len(batch)], leaf.shape[len(batch) :]
        if math.prod(lengths) == 1:
            return leaf.reshape(*member, 1)
        if lengths == batch:
            flat = leaf.reshape(math.prod(lengths), *member)
            return jnp.moveaxis(
                lax.dynamic_slice_in_dim(flat, first, width, allow_negative_indices=False), 0, -1
            )
        return jnp.moveaxis(chunks.members(leaf, jnp.unravel_index(first + jnp.arange(width), batch)), 0, -1)

    with xla.tracing_for(plan.platform):
        results = call.function(
            plan, *call.arguments.unflatten(map(cut, leaves)), **({"lead": lead} if call.leads(plan) else {})
        )
    return [jnp.moveaxis(leaf, -1, 0) for leaf in lanes.widen(jax.tree.leaves(results), width)]


def _run_eagerly(call: Tiled, leaves: Sequence[Any], batch: Batch, mapped: Mapped) -> list[Array]:
    if call.request.is_retry and _all_answered(leaves[-1]):
        return call.split(leaves)[1]
    programs.watch.make_room()
    count, jit_is_off = math.prod(batch), jax.config.jax_disable_jit  # type: ignore[attr-defined]
    spreads = jax.local_device_count() > 1 and shards.may_spread(leaves)
    if batch and count and shards.on_one_cpu(leaves) and not (spreads or jit_is_off):
        solve = _retried_in_chunks if call.request.is_retry else _in_chunks
        return jax.device_put(solve(call, [np.asarray(leaf) for leaf in leaves], batch, mapped), may_alias=True)

    leaves = cast(leaves, None)  # The other programs may still be reading the data when the call returns.
    if jit_is_off:
        platform = shards.device_of(leaves).platform
        return _run(platform, *map(jnp.asarray, leaves), call=call, batch=batch, mapped=mapped)
    if not (batch and count and shards.on_one_device(leaves)):
        return _whole_program(call, batch, mapped)(*leaves)
    size = devices.rounded_size(count)
    whole = _whole_program(call, (size,), mapped)
    return devices.padded_call(
        lambda piece: whole(*(shards.spread(piece, mapped, size) if spreads else piece)), size, leaves, batch
    )


def _all_answered(spent: Array) -> bool:
    """This waits for the attempt. NumPy compiles nothing, but cannot read an array of several processes."""
    return bool(((np.asarray(spent) if spent.is_fully_addressable else spent) == ANSWERED).all())


def _in_chunks(call: Tiled, arrays: list[np.ndarray], batch: Batch, mapped: Mapped) -> list[np.ndarray]:
    """The results of a batch on one CPU, from the program that takes batches of any size."""
    pairs = zip(arrays, mapped, strict=True)
    numbers = sum(math.prod(array.shape[len(batch) :]) for array, differs in pairs if differs)
    program, find_lead = _chunk_program(call, mapped, numbers)
    lead = find_lead and find_lead(_first_member(arrays, batch))
    return chunks.in_chunks(
        program._replace(solve=functools.partial(program.solve, lead)), arrays, mapped, batch
    )


def _retried_in_chunks(
    call: Tiled, operands: list[np.ndarray], batch: Batch, mapped: Mapped
) -> list[np.ndarray]:
    """The same for a retry, whose members the host gathers."""
    (arrays, earlier), mapped = call.split(operands), tuple(call.split(mapped)[0])
    left = np.nonzero(earlier[-1] != ANSWERED)
    solved = _in_chunks(call, [chunks.members(array, left) for array in arrays], left[0].shape, mapped)
    results = [np.array(result) for result in earlier]
    for result, new in zip(results, solved, strict=True):
        result[left] = new
    return results


@programs.watch.cached
def _whole_program(call: Tiled, batch: Batch, mapped: Mapped) -> calls.Function:
    return jax.jit(functools.partial(_tiled.bind, call=call, batch=batch, mapped=mapped))


@programs.watch.cached
def _chunk_program(call: Tiled, mapped: Mapped, numbers: int) -> tuple[chunks.ChunkProgram, Any]:
    """For batches of any size, whose members each have this many numbers: the program, and that of its lead."""
    plan = call.plan(ANY_BATCH, "cpu", mapped)
    capacity = chunks.capacity_for(
        (numbers + sum(result.size for result in call.results)) * call.request.itemsize, plan.width
    )

    def solve(lead: Tree, filled: Array, leaves: list[Array]) -> list[Array]:
        return _run_of_tiles(call, plan, lead, leaves, (capacity,), capacity)(
            jnp.zeros((), int), jnp.asarray(filled, int), lead, *leaves
        )

    find_lead = jax.jit(functools.partial(_lead, call, "cpu", mapped)) if call.leads(plan) else None
    return chunks.ChunkProgram(jax.jit(solve), capacity, plan.width), find_lead


def _evaluate(*leaves: Array, call: Tiled, batch: Batch, mapped: Mapped) -> list[Array]:
    with default_modes(call.x64):
        return _run_eagerly(call, leaves, batch, mapped)


_tiled = Primitive("fnipm_tiles")
_tiled.multiple_results = True
_tiled.def_abstract_eval(_shapes)
_tiled.def_impl(_evaluate)
xla.define_batching(_tiled, _add_axis)
mlir.register_lowering(_tiled, functools.partial(_lower, "gpu"))
mlir.register_lowering(_tiled, functools.partial(_lower, "cpu"), platform="cpu")
