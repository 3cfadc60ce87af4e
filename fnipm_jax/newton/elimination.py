"""Factors of small normal matrices, computed for all lanes at once.

LAPACK takes one call for each matrix and each triangular solve, and on a small matrix the call is most of the
cost. Here elimination runs across the lanes and yields the inverse of the triangular factor, so a solve is two
products. Inverting the factor, unlike inverting M, loses only the square root of the condition number.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax import lanes


class InverseFactor(NamedTuple):
    """M⁻¹ = Xᵀ diag(weights) X, with X unit lower triangular."""

    inverse: Array
    """X, (m, m, L)."""
    weights: Array
    """(m, L)."""

    def solve(self, rhs: Array) -> Array:
        """M⁻¹ rhs, (m, L)."""
        half = self.weights * lanes.contract(self.inverse, rhs, 1)
        return lanes.contract(self.inverse, half[:, None], 0)


def eliminate(matrix: Array, least: Array) -> InverseFactor:
    """Factor (m, m, L) in place, raising each pivot to `least` (m, L) where rounding has left it below."""
    m = len(matrix)
    index = jnp.arange(m, dtype=jnp.int32)[:, None]

    def pivot(table: Array, k: Array | int) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(table, k, keepdims=False)
        size = jnp.maximum(*(lax.dynamic_index_in_dim(part, k) for part in (row, least)))
        return jnp.where(index > k, row / size, 0), jnp.where(index == k, 1, row)

    # The multipliers travel in the carry, which keeps the update one simple loop for the compiler.
    def step(k: Array, carry: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
        table, (multipliers, row) = carry
        table = jnp.where((index == k) & (index[:, None] > k), 0, table) - multipliers[:, None] * row
        return table, pivot(table, k + 1)

    table, _ = lax.fori_loop(jnp.int32(0), jnp.int32(m - 1), step, (matrix, pivot(matrix, 0)))
    inverse = jnp.where(index < index[:, None], table, index == index[:, None])
    return InverseFactor(inverse, 1 / jnp.maximum(lanes.diagonal(table), least))
