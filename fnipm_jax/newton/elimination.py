"""Factors of small normal matrices, computed for all lanes at once.

LAPACK takes one call for each matrix and each triangular solve, and on a small matrix the call is most of the
cost. Here elimination runs across the lanes and yields the inverse of the triangular factor, so a solve is two
products. Inverting the factor, unlike inverting M, loses only the square root of the condition number.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax import lanes
from fnipm_jax.lanes import einsum, matmul
from fnipm_jax.newton.factor import Factor, padding

BLOCK = 8
"""A matrix of up to this order is eliminated entry by entry, a larger one by halves."""

_part = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InverseFactor(Factor):
    """Raises each pivot that rounding has left too small, so that one attempt always suffices."""

    rows: Array
    """L⁻¹, (m, m, L)."""
    shift: Array
    attempts: Array

    @classmethod
    def of(cls, matrix: Array, shift: Array, floor: Array, retry: bool = True) -> "InverseFactor":
        count = matrix.shape[-1]
        rows = _invert(matrix, padding(lanes.diagonal(matrix), shift, floor))
        return InverseFactor(rows, jnp.broadcast_to(shift, count), jnp.ones(count, jnp.int32))

    def solver(self, many: bool = False) -> Callable[[Array], Array]:
        return self._solve

    def _solve(self, rhs: Array) -> Array:
        if len(rhs) <= BLOCK:
            return lanes.contract(self.rows, lanes.contract(self.rows, rhs, 1)[:, None], 0)
        stack = jnp.moveaxis(self.rows, -1, 0)
        return einsum("lij,li->lj", stack, einsum("lij,lj->li", stack, lanes.widen(rhs, len(stack)).T)).T

    def inverse(self) -> Array:
        return self.rows

    def times(self, second: "InverseFactor", wanted: Array) -> "InverseFactor":
        rows = _product(second.rows, self.rows)
        rows = jnp.where(wanted & lanes.finite(rows), rows, self.rows)
        return InverseFactor(rows, self.shift, self.attempts + wanted)


def _eliminate(matrix: Array, extra: Array) -> Array:
    """L⁻¹ for (m, m, L) plus diag(extra). Elimination leaves the inverse where it has made zeros."""
    m = len(matrix)
    index = jnp.arange(m, dtype=jnp.int32)[:, None]

    def pivot(table: Array, k: Array | int) -> tuple[Array, Array]:
        row = _part(table, k, 1)[0]
        size = jnp.abs(_part(row, k, 1)) + _part(extra, k, 1)
        return jnp.where(index > k, row / size, 0), jnp.where(index == k, 1, row)

    # The multipliers travel in the carry, which keeps the update one simple loop for the compiler.
    def step(k: Array, carry: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
        table, (multipliers, row) = carry
        table = jnp.where((index == k) & (index[:, None] > k), 0, table) - multipliers[:, None] * row
        return table, pivot(table, k + 1)

    table, _ = lax.fori_loop(jnp.int32(0), jnp.int32(m - 1), step, (matrix, pivot(matrix, 0)))
    unit = jnp.where(index < index[:, None], table, index == index[:, None])
    return unit * (1 / jnp.sqrt(jnp.abs(lanes.diagonal(table)) + extra))[:, None]


def _product(left: Array, right: Array) -> Array:
    if max(left.shape[:2]) <= BLOCK:
        return lanes.contract(left[:, :, None], right, 1)
    return jnp.moveaxis(matmul(jnp.moveaxis(left, -1, 0), jnp.moveaxis(right, -1, 0)), 0, -1)


def _invert(matrix: Array, extra: Array) -> Array:
    """L⁻¹ for (m, m, L) plus diag(extra), by halves."""
    if len(matrix) <= BLOCK:
        return _eliminate(matrix, extra)
    half = len(matrix) // 2
    first = _invert(matrix[:half, :half], extra[:half])
    below = _product(matrix[half:, :half], first.swapaxes(0, 1))
    # The library's product is so slow on a transposed operand that a second product is cheaper.
    beside = below.swapaxes(0, 1) if len(below) <= BLOCK else _product(first, matrix[:half, half:])
    second = _invert(matrix[half:, half:] - _product(below, beside), extra[half:])
    corner = -_product(second, _product(below, first))
    blocks = [[first, jnp.zeros_like(corner.swapaxes(0, 1))], [corner, second]]
    if len(matrix) > 2 * BLOCK:
        return jnp.moveaxis(jnp.block([[jnp.moveaxis(block, -1, 0) for block in row] for row in blocks]), 0, -1)
    return jnp.concatenate([jnp.concatenate(row, 1) for row in blocks])
