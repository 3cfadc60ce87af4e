"""Sparse products by gathers alone, since XLA vectorises no scatter."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax import lanes
from fnipm_jax.linalg.indexing import rows_of, take
from fnipm_jax.xla import call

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


def _cheapest_tail(excess: np.ndarray) -> tuple[float, int]:
    """The cost, in terms, of adding up runs of these lengths in chunks, and the best length of a chunk."""

    def cost(depth: int) -> float:
        chunks = -(-excess // depth)
        return chunks.sum() * (depth + 1) + (chunks.max() > 1) * (2 * chunks.sum() + PASS_TERMS)

    return min((cost(depth), depth) for depth in DEPTHS)


class Sums:
    """out[i] = Σ coefficient[e] · x[sources[e]] over the entries e with targets[e] = i.

    The first few terms of every sum form a padded table, the *head* (the ELLPACK format). The remaining terms
    of the longer sums are added up in chunks of one length, the *tail*, and the chunks by further `Sums`.

    With `in_calls` a pass is compiled as a call of its own. XLA's CPU back end would otherwise fuse it
    with the gathers before and after it, and compute its terms again for each use, in scalar code.
    """

    def __init__(self, targets: np.ndarray, sources: np.ndarray, size: int, in_calls: bool = False) -> None:
        lengths = np.bincount(targets, minlength=size)
        order = np.argsort(targets, kind="stable")
        target = targets[order]
        place = np.arange(len(order)) - (np.cumsum(lengths) - lengths)[target]

        def cost(depth: int) -> float:
            excess = lengths[lengths > depth] - depth
            return depth * size + (_cheapest_tail(excess)[0] + size + PASS_TERMS if excess.size else 0)

        depth = min((0, *DEPTHS), key=cost)
        first = place < depth
        self._size, self._sources, self._in_calls = size, sources, in_calls
        self._head = _table(order[first], place[first], target[first], (depth, size))
        self._tail, self._join = np.zeros((0, 0), int), None
        long = np.flatnonzero(lengths > depth)
        if not long.size:
            return
        excess = lengths[long] - depth
        chunk = _cheapest_tail(excess)[1]
        chunks = -(-excess // chunk)
        # The short sums read one last, empty total.
        self._total = np.full(size, long.size)
        self._total[long] = np.arange(long.size)
        place = place[~first] - depth
        column = (np.cumsum(chunks) - chunks)[self._total[target[~first]]] + place // chunk
        self._tail = _table(order[~first], place % chunk, column, (chunk, chunks.sum() + 1))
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
