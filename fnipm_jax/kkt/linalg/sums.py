"""Sparse products by gathers alone, since XLA vectorises no scatter."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.kkt.linalg.indexing import rows_of, stable_order, take
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.calls import call

DEPTHS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20)
"""The numbers of terms that one pass may add up. A longer sum is neither unrolled nor vectorised."""
PASS_TERMS = 64
"""What one more pass costs, in terms."""


class Coefficients(NamedTuple):
    """The coefficients of some `Sums`, each (depth, count, L), with zeros for padding."""

    head: Array
    tail: Array


def _table(entries: np.ndarray, row: np.ndarray, column: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    table = np.full(shape, -1)
    table[row, column] = entries
    return table


def _weighted_rows(table: Array, factors: Array, x: Array) -> list[Array]:
    return [lanes.summed(factors[k] * rows_of(x, table[k]) for k in range(len(table)))]


def _cheapest_depths(lengths: np.ndarray) -> tuple[int, int]:
    """The depth of the head and the length of a chunk with which sums of these lengths cost least."""
    size, (distinct, counts) = len(lengths), np.unique(lengths, return_counts=True)
    heads, tails = np.array((0, *DEPTHS))[:, None], np.array(DEPTHS)
    chunks = -(-np.maximum(distinct - heads, 0)[:, None] // tails[:, None])
    total, joined = chunks @ counts, chunks.max(-1, initial=0) > 1
    tail = total * (tails + 1) + joined * (2 * total + PASS_TERMS)
    costs = heads * size + (total > 0) * (tail + size + PASS_TERMS)
    head, chunk = np.unravel_index(costs.argmin(), costs.shape)
    return int(heads[head, 0]), DEPTHS[chunk]


class Sums:
    """out[i] = Σ coefficient[e] · x[sources[e]] over the entries e with targets[e] = i.

    The first few terms of every sum form a padded table, the *head* (the ELLPACK format). The remaining terms
    of the longer sums are added up in chunks of one length, the *tail*, and the chunks by further `Sums`.

    With `in_calls` a pass is compiled as a call of its own. XLA's CPU back end would otherwise fuse it
    with the gathers before and after it, and compute its terms again for each use, in scalar code.
    """

    def __init__(self, targets: np.ndarray, sources: np.ndarray, size: int, in_calls: bool = False) -> None:
        lengths = np.bincount(targets, minlength=size)
        order = stable_order(targets)
        target = targets[order]
        place = np.arange(len(order)) - (np.cumsum(lengths) - lengths)[target]
        depth, chunk = _cheapest_depths(lengths)
        first = place < depth
        self._size, self._sources, self._in_calls = size, sources, in_calls
        self._head = _table(order[first], place[first], target[first], (depth, size))
        self._tail, self._join = np.zeros((0, 0), int), None
        long = np.flatnonzero(lengths > depth)
        if not long.size:
            return
        excess = lengths[long] - depth
        chunks = -(-excess // chunk)
        # The short sums read one last, empty total.
        self._total = np.full(size, long.size)
        self._total[long] = np.arange(long.size)
        place = place[~first] - depth
        column = (np.cumsum(chunks) - chunks)[self._total[target[~first]]] + place // chunk
        self._tail = _table(order[~first], place % chunk, column, (chunk, int(chunks.sum()) + 1))
        if chunks.max() > 1:
            self._join = Sums(
                np.repeat(np.arange(long.size), chunks), np.arange(chunks.sum()), long.size + 1, in_calls
            )

    def arrange(self, values: Array | None, dtype: np.dtype | None = None) -> Coefficients:
        """The coefficients (entries, L) in the order of the tables. None stands for ones of type `dtype`."""

        def padded(table: np.ndarray) -> Array:
            used = (table >= 0)[..., None]
            if values is None:
                return jnp.asarray(used, dtype)
            return jnp.where(used, take(values, np.maximum(table, 0)), 0)

        return Coefficients(padded(self._head), padded(self._tail))

    def __call__(self, coefficients: Coefficients, x: Array) -> Array:
        """The sums (size, L) for x (sources, L)."""

        def add_up(table: np.ndarray, factors: Array) -> Array:
            arguments = [jnp.asarray(self._sources[np.maximum(table, 0)], jnp.uint32), factors, x]
            return call(_weighted_rows, arguments, self._in_calls)[0]

        parts = [add_up(self._head, coefficients.head)] if self._head.size else []
        if self._tail.size:
            totals = add_up(self._tail, coefficients.tail)
            if self._join is not None:
                totals = self._join(self._join.arrange(None, x.dtype), totals)
            parts.append(take(totals, self._total))
        return lanes.summed(parts) if parts else jnp.zeros((self._size, x.shape[-1]), x.dtype)
