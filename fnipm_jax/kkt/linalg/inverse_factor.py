"""The factor of a small normal matrix in a wide tile.

It is held as its inverse, so that a solve is two products and no call to LAPACK. Inverting the factor, unlike
inverting M, loses only the square root of the condition number.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.kkt.linalg.elimination import BLOCK, inverse_factor, product, solve_with
from fnipm_jax.kkt.linalg.factor import Factor, no_attempts, padding
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import einsum


def _stored(rows: Array) -> Array:
    return rows if len(rows) <= BLOCK else jnp.moveaxis(rows, -1, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InverseFactor(Factor):
    """Its pivots are safe, so one attempt always suffices."""

    stored: Array
    """L⁻¹ as a solve reads it: (m, m, L) if it is one block, else (L, m, m)."""
    shift: Array
    attempts: Array

    @classmethod
    def blank(cls, matrix: Array) -> "InverseFactor":
        return cls(jnp.zeros_like(_stored(matrix)), *no_attempts(matrix))

    @classmethod
    def of(cls, matrix: Array, shift: Array, floor: Array, retry: Array | bool = True) -> "InverseFactor":
        count = matrix.shape[-1]
        rows = inverse_factor(matrix, padding(lanes.diagonal(matrix), shift, floor))
        return InverseFactor(_stored(rows), jnp.broadcast_to(shift, count), jnp.ones(count, jnp.int32))

    def solver(self) -> Callable[[Array], Array]:
        return self._solve

    def _solve(self, rhs: Array) -> Array:
        stack = self.stored
        if len(rhs) <= BLOCK or len(stack) == 1:  # The tangents of one problem share its factor.
            return solve_with(self.inverse(), rhs)
        return einsum("lij,li->lj", stack, einsum("lij,lj->li", stack, lanes.widen(rhs, len(stack)).T)).T

    def inverse(self) -> Array:
        return self.stored if self.stored.shape[1] <= BLOCK else jnp.moveaxis(self.stored, 0, -1)

    def times(self, second: Factor, wanted: Array) -> "InverseFactor":
        rows = product(second.inverse(), self.inverse())
        rows = jnp.where(wanted & lanes.finite(rows), rows, self.inverse())
        return InverseFactor(_stored(rows), self.shift, self.attempts + wanted * second.attempts)
