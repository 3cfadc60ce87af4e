"""The inverse Cholesky factor of small matrices, computed for all lanes at once.

LAPACK takes one call for each matrix, and on a small matrix the call is most of the cost.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import matmul

BLOCK = 8
"""A matrix of up to this order is eliminated entry by entry, a larger one by halves."""
LOST_PIVOT = 1e4
"""A pivot that is all rounding error is replaced by this multiple of that error."""

_part = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)


def safe_pivot(pivot: Array, extra: Array) -> Array:
    """pivot + extra. Where rounding has cancelled that, a value large enough not to spoil later rows."""
    # In float32 such a row still holds information, which refinement recovers.
    boost = LOST_PIVOT if pivot.dtype == jnp.float64 else 1
    return jnp.where(pivot > -extra / 2, pivot + extra, boost * (jnp.abs(pivot) + extra))


def _eliminate(matrix: Array, extra: Array | None) -> Array:
    """`inverse_factor` of a small matrix. Elimination leaves the inverse where it has made zeros."""
    m = len(matrix)
    index = jnp.arange(m, dtype=jnp.int32)[:, None]

    def pivot(table: Array, k: Array | int) -> tuple[Array, Array]:
        row = _part(table, k, 1)[0]
        size = _part(row, k, 1) if extra is None else safe_pivot(_part(row, k, 1), _part(extra, k, 1))
        return jnp.where(index > k, row / size, 0), jnp.where(index == k, 1, row)

    # The multipliers travel in the carry, which keeps the update one simple loop for the compiler.
    def step(k: Array, carry: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
        table, (multipliers, row) = carry
        table = jnp.where((index == k) & (index[:, None] > k), 0, table) - multipliers[:, None] * row
        return table, pivot(table, k + 1)

    table, _ = lax.fori_loop(jnp.int32(0), jnp.int32(m - 1), step, (matrix, pivot(matrix, 0)))
    unit = jnp.where(index < index[:, None], table, index == index[:, None])
    pivots = lanes.diagonal(table) if extra is None else safe_pivot(lanes.diagonal(table), extra)
    return unit * (1 / jnp.sqrt(pivots))[:, None]


def product(left: Array, right: Array) -> Array:
    """The matrix product of (i, k, L) and (k, j, L)."""
    if max(left.shape[:2]) <= BLOCK:
        return lanes.contract(left[:, :, None], right, 1)
    return jnp.moveaxis(matmul(jnp.moveaxis(left, -1, 0), jnp.moveaxis(right, -1, 0)), 0, -1)


def solve_with(inverse: Array, rhs: Array) -> Array:
    """M⁻¹ times (m, L), from the `inverse_factor` of M."""
    return lanes.contract(inverse, lanes.contract(inverse, rhs, 1)[:, None], 0)


def inverse_factor(matrix: Array, extra: Array | None = None) -> Array:
    """L⁻¹ for (m, m, L), by halves.

    Without `extra` it is not finite unless the matrix is positive definite. With it, each pivot is made safe
    with that entry of `extra` (m, L).
    """
    if len(matrix) <= BLOCK:
        return _eliminate(matrix, extra)
    half = len(matrix) // 2
    first = inverse_factor(matrix[:half, :half], None if extra is None else extra[:half])
    below = product(matrix[half:, :half], first.swapaxes(0, 1))
    # The library's product is so slow on a transposed operand that a second product is cheaper.
    beside = below.swapaxes(0, 1) if len(below) <= BLOCK else product(first, matrix[:half, half:])
    second = inverse_factor(
        matrix[half:, half:] - product(below, beside), None if extra is None else extra[half:]
    )
    corner = -product(second, product(below, first))
    blocks = [[first, jnp.zeros_like(corner.swapaxes(0, 1))], [corner, second]]
    if len(matrix) > 2 * BLOCK:
        return jnp.moveaxis(jnp.block([[jnp.moveaxis(block, -1, 0) for block in row] for row in blocks]), 0, -1)
    return jnp.concatenate([jnp.concatenate(row, 1) for row in blocks])
