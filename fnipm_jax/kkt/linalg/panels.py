"""A supernodal factorization M = L S Lᵀ of one matrix, by dense products on panels of one shape.

The panels lie one above the other in an array (rows, width): a square of pivots, then the chunks below it. In
turn, each panel [M₁₁; M₂₁] is factored, and its update is scattered over the later ones:

    M₁₁ = L₁₁ S L₁₁ᵀ,        X = M₂₁ L₁₁⁻ᵀ = L₂₁ S,        M₂₂ ← M₂₂ - X S Xᵀ.

It is left holding [L₁₁⁻ᵀ; X]. Unknown c of panel p has the index p·width + c, and one more index takes padding.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.kkt.linalg.elimination import safe_pivot
from fnipm_jax.kkt.linalg.indexing import constant, ranges, rows_of, take
from fnipm_jax.kkt.linalg.lapack import solve_lower
from fnipm_jax.kkt.linalg.supernodes import Shape
from fnipm_jax.runtime.calls import call
from fnipm_jax.runtime.lanes import matmul

_at = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_part = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
_put = functools.partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)


class _Rows(NamedTuple):
    """The tables of the solves, on the host or in a program."""

    firsts: Any
    """The first row of each panel."""
    chunks: Any
    """The number of its chunks."""
    unknowns: Any
    """The unknown of each row."""
    signs: Any
    """S, (panels, width)."""


class Panels:
    """The layout of a factor, for columns in the panels `panels`, below which lie `counts` of the `rows`."""

    def __init__(
        self, shape: Shape, panels: np.ndarray, counts: np.ndarray, rows: np.ndarray, signs: np.ndarray
    ) -> None:
        (width, chunk), count, self._shape = shape, len(counts), shape
        self.unknowns = panels * width + np.arange(len(panels)) - np.searchsorted(panels, panels)
        """The index of each column."""
        self._size, chunks = count * width, -(-counts // chunk)
        lengths = width + chunks * chunk
        firsts, self._height = np.cumsum(lengths) - lengths, int(lengths.sum())
        below, unknowns = ranges(firsts + width, counts), np.full(self._height, self._size)
        unknowns[ranges(firsts, np.full(count, width))], unknowns[below] = (
            np.arange(self._size),
            self.unknowns[rows],
        )
        owners = np.repeat(np.arange(count), lengths)
        self._keys = owners * (self._size + 1) + unknowns
        self._columns = np.full(self._size, len(panels))
        self._columns[self.unknowns] = np.arange(len(panels))
        self._rows = _Rows(firsts, chunks, unknowns, np.append(signs, 1)[self._columns].reshape(count, width))

        # The rows of a panel that are columns of one later panel form a run. For each run, `targets` lists the
        # row of that panel for each row of this one, from the run's chunk on.
        sources, later = owners[below], unknowns[below] // width
        begins = np.diff(sources * count + later, prepend=-1) > 0
        sources, later, first = sources[begins], later[begins], below[begins]
        first -= (first - firsts[sources] - width) % chunk
        spans = (firsts + lengths)[sources] - first
        listed, later = unknowns[ranges(first, spans)], np.repeat(later, spans)
        outside = (listed < later * width) | (listed == self._size)
        targets = np.where(outside, self._height, self._row_of(later, listed))
        self._targets = np.append(targets, np.full(lengths.max(), self._height)).astype(np.int32)
        self._offsets = len(targets) - firsts[owners]
        self._offsets[below] = (np.cumsum(spans) - spans - first)[np.cumsum(begins) - 1]

    def _row_of(self, panels: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._keys, panels * (self._size + 1) + unknowns)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The flat positions of entries on or below the diagonal."""
        panels, within = np.divmod(self.unknowns[columns], self._shape.width)
        return self._row_of(panels, self.unknowns[rows]) * self._shape.width + within

    def _tables(self, dtype: np.dtype) -> _Rows:
        *indices, signs = self._rows
        return _Rows(*map(constant, indices), jnp.asarray(signs, dtype))  # type: ignore[call-arg]

    def _padded(self, values: Array, fill: float) -> Array:
        return take(jnp.pad(values, (0, 1), constant_values=fill), self._columns)

    def factor(self, values: Array, places: np.ndarray, extra: Array, one_call: bool) -> Array:
        """The factor of the matrix that sums `values` at `places`, plus `extra` on its pivots."""
        (width, chunk), tables = self._shape, self._tables(values.dtype)
        targets, offsets = constant(self._targets), constant(self._offsets)
        extra = self._padded(extra, 1).reshape(-1, width)

        def added(W: Array, places: Array, values: Array) -> Array:
            return W.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)

        def block(W: Array, first: Array, rows: int) -> Array:
            return _part(W, first * width, rows * width).reshape(rows, width)

        def eliminate(p: Array, W: Array) -> Array:
            first, chunks, signs = _at(tables.firsts, p), _at(tables.chunks, p), _at(tables.signs, p)
            lower = call(_factor_square, [block(W, first, width), signs, _at(extra, p)], one_call)[0].T

            def divided(rows: Array) -> Array:
                return solve_lower(lower, rows.T).T

            def scale_and_update(i: Array, W: Array) -> Array:
                top = first + width + i * chunk
                X = divided(block(W, top, chunk))
                left, rows = -signs * X, top + jnp.arange(chunk, dtype=top.dtype)

                def update(j: Array, W: Array) -> Array:
                    other = first + width + j * chunk
                    found = rows_of(targets[:, None], (rows[:, None] + _part(offsets, other, chunk)).ravel())
                    places = found.reshape(chunk, chunk) * width + _part(tables.unknowns, other, chunk) % width
                    return added(W, places, matmul(left, block(W, other, chunk).T))

                return lax.fori_loop(jnp.zeros_like(i), i + 1, update, _put(W, X.ravel(), top * width))

            W = _put(W, divided(jnp.eye(width, dtype=W.dtype)).ravel(), first * width)
            return lax.fori_loop(jnp.zeros_like(chunks), chunks, scale_and_update, W)

        W = added(jnp.zeros((self._height + 1) * width, values.dtype), constant(places), values)
        return lax.fori_loop(np.int32(0), np.int32(len(extra)), eliminate, W).reshape(-1, width)

    def solve(self, factor: Array, rhs: Array, one_call: bool) -> Array:
        """M⁻¹ times a vector."""
        x = jnp.pad(self._padded(rhs, 0), (0, 1))
        x = call(_substitution(self._shape.chunk), [x, factor, *self._tables(rhs.dtype)], one_call)[0]
        return take(x, self.unknowns)


def _factor_square(square: Array, signs: Array, extra: Array) -> list[Array]:
    """L₁₁ᵀ, from the lower triangle:  Lᵢⱼ = sⱼ (Mᵢⱼ - Σ sₖ Lᵢₖ Lⱼₖ) / Lⱼⱼ."""
    index = jnp.arange(len(square), dtype=jnp.int32)

    def column(j: Array, upper: Array) -> Array:
        rest = _at(signs, j) * (_at(square, j, axis=1) - matmul(signs * _at(upper, j, axis=1), upper))
        root = jnp.sqrt(safe_pivot(_at(rest, j), _at(extra, j)))
        return _put(upper, jnp.where(index > j, rest / root, jnp.where(index == j, root, 0))[None], j)

    return [lax.fori_loop(np.int32(0), np.int32(len(square)), column, jnp.zeros_like(square))]


@functools.cache
def _substitution(chunk: int) -> functools.partial[list[Array]]:
    return functools.partial(_substitute, chunk)


def _substitute(chunk: int, x: Array, W: Array, *arrays: Array) -> list[Array]:
    """y₁ = S L₁₁⁻¹ b₁ and b₂ ← b₂ - X y₁ for each panel;  then backwards  x₁ = L₁₁⁻ᵀ (y₁ - S Xᵀx₂)."""
    tables, zero = _Rows(*arrays), np.int32(0)
    count, width = tables.signs.shape

    def forward(p: Array, x: Array) -> Array:
        first = _at(tables.firsts, p)
        y = _at(tables.signs, p) * matmul(_part(x, p * width, width), _part(W, first, width))

        def subtract(i: Array, x: Array) -> Array:
            top = first + width + i * chunk
            change = matmul(_part(W, top, chunk), y)

            def entry(k: Array, x: Array) -> Array:  # a single call cannot hold a scatter
                unknown = _at(tables.unknowns, top + k)
                return _put(x, _part(x, unknown, 1) - _at(change, k), unknown)

            return lax.fori_loop(zero, np.int32(chunk), entry, x)

        return lax.fori_loop(zero, _at(tables.chunks, p), subtract, _put(x, y, p * width))

    def backward(done: Array, x: Array) -> Array:
        p = count - 1 - done
        first = _at(tables.firsts, p)

        def add(i: Array, total: Array) -> Array:
            top = first + width + i * chunk
            return total + matmul(
                rows_of(x[:, None], _part(tables.unknowns, top, chunk))[:, 0], _part(W, top, chunk)
            )

        total = lax.fori_loop(zero, _at(tables.chunks, p), add, jnp.zeros(width, x.dtype))
        rest = _part(x, p * width, width) - _at(tables.signs, p) * total
        return _put(x, matmul(_part(W, first, width), rest), p * width)

    return [lax.fori_loop(zero, np.int32(count), backward, lax.fori_loop(zero, np.int32(count), forward, x))]
