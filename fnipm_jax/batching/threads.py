"""Spreads a batch over the cores of one CPU device.

A tile's operations are too small for XLA to share among threads, so each core runs the compiled program on
chunks of its own. That is possible only outside a transform, and needs no setting.
"""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from fnipm_jax.lanes import Tree

LEAST_BYTES = 1 << 17
"""A core is used only if it gets this much data, counting a shared array once for each member."""
CHUNK_BYTES = 1 << 24
"""The most data in one chunk."""
ROUNDS, ROUND_BYTES = 2, 1 << 20
"""A core gets this many chunks if they have this much data, so that a faster core can take more of them."""
ALIGNMENT = 64
"""XLA shares an array with NumPy, without a copy, if its address is a multiple of this."""


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_size(leaves: Sequence[Any], batched: Sequence[bool], count: int) -> int:
    """The members in each of the equal chunks that keep the cores busy; `count` if one core is enough."""
    size = sum(leaf.nbytes * (1 if own else count) for leaf, own in zip(leaves, batched, strict=True))
    workers = min(cores(), count, size // LEAST_BYTES)
    if workers < 2 or jax.default_backend() != "cpu" or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return count
    rounds = max(-(-size // (workers * CHUNK_BYTES)), min(ROUNDS, size // (workers * ROUND_BYTES)))
    members = -(-count // (workers * rounds))
    return members if members < 8 * ALIGNMENT else -(-members // ALIGNMENT) * ALIGNMENT


def over_threads(
    program: Callable[[list[Any]], Callable[[list[Any]], Tree]],
    leaves: Sequence[Any],
    batched: Sequence[bool],
    count: int,
    size: int,
) -> Tree:
    """The results for all members, where `program(chunk)` compiles the function of one chunk."""
    arrays = [np.asarray(leaf) for leaf in leaves]
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def chunk(first: int) -> list[np.ndarray]:
        return [
            array[first : first + size] if own else array for array, own in zip(arrays, batched, strict=True)
        ]

    compiled: Any = program(chunk(0))
    results = jax.tree.map(lambda leaf: _aligned((count, *leaf.shape[1:]), leaf.dtype), compiled.out_info)

    def fill(wanted: int) -> None:
        # The last chunk overlaps its neighbour, so that all have one shape.
        first = min(wanted, count - size)
        with jax.enable_x64(x64):  # the setting belongs to the thread
            parts = jax.tree.leaves(compiled(chunk(first)))
        for result, part in zip(jax.tree.leaves(results), parts, strict=True):
            result[wanted : first + size] = np.asarray(part)[wanted - first :]

    # XLA's own threads do the work. With two of ours to each, the next chunk is always waiting.
    with ThreadPoolExecutor(2 * cores()) as pool:
        list(pool.map(fill, range(0, count, size)))
    return jax.device_put(results, may_alias=True)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)
