"""Runs a program of one fixed shape on a batch of any size, on all cores of a CPU device.

A tile's operations are too small for XLA to share among threads, so each core runs the program on chunks of
its own.
"""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fnipm_jax.kkt.linalg.indexing import aligned
from fnipm_jax.runtime.modes import default_modes, x64_enabled

LEAST_BYTES = 1 << 17
"""A core is used only if it gets this much data, counting a shared array once for each member."""
CHUNK_BYTES = 1 << 21
"""The data and results of a chunk: enough to hide the cost of a call, which writes all results."""
MOST_MEMBERS = 2048


class ChunkProgram(NamedTuple):
    """`solve(filled, chunk)` solves the first members of a chunk of `capacity`, in tiles of `width`."""

    solve: Callable[..., list[Array]]
    capacity: int
    width: int


def capacity_for(member_bytes: int, width: int) -> int:
    """The members in a chunk, which are whole tiles."""
    return max(min(CHUNK_BYTES // member_bytes, MOST_MEMBERS) // width, 1) * width


def members(leaf: Any, indices: Sequence[Any]) -> Any:
    """Some members of a leaf along one axis, which has length 1 if they all share it."""
    lengths, member = leaf.shape[: len(indices)], leaf.shape[len(indices) :]
    if math.prod(lengths) == 1:
        return leaf.reshape(1, *member)
    return leaf[tuple(0 if length == 1 else index for index, length in zip(indices, lengths, strict=True))]


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_chunks(
    program: ChunkProgram, leaves: Sequence[np.ndarray], mapped: Sequence[bool], batch: tuple[int, ...]
) -> list[np.ndarray]:
    """The results of all members. Every leaf has the batch axes, with length 1 where it is shared."""
    (_, capacity, width), count, pairs = program, math.prod(batch), list(zip(leaves, mapped, strict=True))
    data = sum(leaf.nbytes * (1 if differs else count) for leaf, differs in pairs)
    workers = max(min(cores(), -(-count // width), data // LEAST_BYTES), 1)
    # Whole tiles, in a number of chunks that the cores divide. A long batch is read where it lies.
    rounds = -(-count // (workers * capacity))
    size = capacity if rounds > 4 else min(-(-count // (workers * rounds * width)) * width, capacity)

    def solve(first: int) -> list[Array]:
        filled = min(size, count - first)

        def cut(leaf: np.ndarray) -> np.ndarray:
            if len(batch) == 1 and first + capacity <= count:
                return leaf[first : first + capacity]
            chunk = aligned((capacity, *leaf.shape[len(batch) :]), leaf.dtype)
            chunk[:filled] = members(leaf, np.unravel_index(first + np.arange(filled), batch))
            chunk[filled:width] = chunk[0]
            return chunk

        return program.solve(
            filled, [cut(leaf) if differs else members(leaf, batch) for leaf, differs in pairs]
        )

    def store(first: int, part: list[Array]) -> None:
        for result, solved in zip(arrays, part, strict=True):
            result[first : first + size] = np.asarray(solved)[: min(size, count - first)]

    # The first call compiles, and returns while it still runs.
    head = solve(0)
    arrays, firsts = [aligned((count, *leaf.shape[1:]), leaf.dtype) for leaf in head], range(size, count, size)
    results = [array.reshape(*batch, *array.shape[1:]) for array in arrays]
    if workers == 1:
        store(0, head)
        for first in firsts:
            store(first, solve(first))
        return results

    x64, device = x64_enabled(), jax.config.jax_default_device  # type: ignore[attr-defined]

    def fill(first: int) -> None:
        with default_modes(x64), jax.default_device(device):  # the settings belong to the thread
            store(first, solve(first))

    # XLA's own threads do the work. With two of ours to each, the next chunk is always waiting.
    with ThreadPoolExecutor(2 * workers) as pool:
        rest = pool.map(fill, firsts)
        store(0, head)
        list(rest)
    return results
