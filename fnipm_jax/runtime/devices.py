"""A plain call on an accelerator or on several devices, which reuses the program of an earlier batch size.

Their tiles are as wide as the batch, so there is no one chunk that suits all. A short batch is padded to an
earlier size, and a long one is cut into pieces of it, until that has wasted more than a compilation.
"""

import collections
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.runtime.chunks import members

PATIENCE = 200
"""A batch size gets a program of its own once it has wasted this many calls of another."""
MOST_PIECES = 16


class BatchSizes:
    """The sizes for which one signature has programs."""

    def __init__(self) -> None:
        self._compiled: set[int] = set()
        self._wasted: dict[int, float] = collections.defaultdict(float)

    def size_for(self, count: int, most_pieces: int = MOST_PIECES) -> int:
        """The size at which a batch is to be solved."""
        larger = [size for size in self._compiled if size >= count]
        size = min(larger) if larger else max(self._compiled, default=count)
        pieces = -(-count // size)
        self._wasted[count] += pieces - min(count / size, 1)
        if pieces > most_pieces or self._wasted[count] > PATIENCE:
            size = count
        self._compiled.add(size)
        return size


@functools.lru_cache(maxsize=256)
def batch_sizes(*signature: Hashable) -> BatchSizes:
    """Those of one signature."""
    return BatchSizes()


def in_pieces(
    solve: Callable[[list[Any]], list[Array]], size: int, leaves: Sequence[Any], batch: tuple[int, ...]
) -> list[Array]:
    """The results of a batch from calls with `size` members each. The last member fills the last piece."""
    if batch == (size,):
        return solve(list(leaves))

    def piece(first: int) -> list[Any]:
        indices = np.unravel_index(np.minimum(np.arange(first, first + size), math.prod(batch) - 1), batch)
        return [members(leaf, indices) for leaf in leaves]

    return _joined(batch, [solve(piece(first)) for first in range(0, math.prod(batch), size)])


@functools.partial(jax.jit, static_argnums=0)
def _joined(batch: tuple[int, ...], parts: list[list[Array]]) -> list[Array]:
    return jax.tree.map(
        lambda *pieces: jnp.concatenate(pieces)[: math.prod(batch)].reshape(*batch, *pieces[0].shape[1:]),
        *parts,
    )
