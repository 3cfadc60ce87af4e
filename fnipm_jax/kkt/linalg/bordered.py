"""The inverse Cholesky factor of one small matrix, grown a row at a time by matrix-vector products."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.kkt.linalg.elimination import safe_pivot, solve_with
from fnipm_jax.kkt.linalg.factor import Factor, no_attempts, padding
from fnipm_jax.kkt.linalg.rows import over_rows, place, row_of, stages
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import matmul


def inverse_rows(
    square: Array, pivot_of: Callable[[Array, Array], Array], runs: list[tuple[int, int]]
) -> Array:
    """L⁻¹ of (m, m), with each pivot taken from its computed value and its diagonal entry."""

    def border(k: Array, rows: Array) -> Array:
        column = row_of(square, k)[: len(rows)]
        below, diagonal = matmul(rows, column), row_of(column, k)
        corner = 1 / jnp.sqrt(pivot_of(diagonal - matmul(below, below), diagonal)).reshape(1)
        return place(place(rows, -corner * matmul(below, rows), k), corner, k, k)

    rows = jnp.zeros((0, 0), square.dtype)
    for first, end in runs:
        rows = over_rows(first, end, border, jnp.pad(rows, (0, end - first)))
    return rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bordered(Factor):
    """Reads the lower triangle. Its pivots are safe, so one attempt always suffices."""

    rows: Array
    """L⁻¹, (m, m)."""
    shift: Array
    attempts: Array

    @classmethod
    def blank(cls, matrix: Array) -> "Bordered":
        return cls(jnp.zeros(matrix.shape[:2], matrix.dtype), *no_attempts(matrix))

    @classmethod
    def of(cls, matrix: Array, shift: Array, floor: Array, retry: Array | bool = True) -> "Bordered":
        rows = inverse_rows(
            matrix.reshape(matrix.shape[:2]),
            lambda pivot, diagonal: safe_pivot(pivot, padding(diagonal, shift, floor)),
            stages(len(matrix)),
        )
        return Bordered(rows, shift, jnp.ones(1, jnp.int32))

    def solver(self) -> Callable[[Array], Array]:
        return self._solve

    def _solve(self, rhs: Array) -> Array:
        if rhs.shape[1] > 1:  # the lanes share this factor, as the tangents of one problem do
            return solve_with(self.inverse(), rhs)
        return matmul(matmul(self.rows, rhs[:, 0]), self.rows)[:, None]

    def inverse(self) -> Array:
        return self.rows[..., None]

    def congruence(self, multiply: Callable[[Array], Array]) -> Array:
        return lax.map(lambda row: matmul(self.rows, multiply(row[:, None])), self.rows)

    def times(self, second: Factor, wanted: Array) -> "Bordered":
        rows = lax.map(lambda row: matmul(row[:, 0], self.rows), second.inverse())
        sound = wanted & lanes.finite(rows[..., None])
        return Bordered(jnp.where(sound, rows, self.rows), self.shift, self.attempts + wanted * second.attempts)
