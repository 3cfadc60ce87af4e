"""Factor a normal matrix once, and solve with it many times."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax import lanes
from fnipm_jax.newton.operators import add_diagonal

GROWTH = 30.0
"""The factor by which the shift grows after a factorization has failed."""


class Cholesky(NamedTuple):
    """The factor of M + shift · diag(M) + floor · I."""

    lower: Array
    """(L, m, m)."""
    shift: Array
    """The relative shift with which the factorization went through, (L,)."""
    attempts: Array
    """How many factorizations that took, (L,)."""

    def solve(self, rhs: Array) -> Array:
        """M⁻¹ rhs, (m, L)."""
        shared = len(self.lower) == 1
        columns = rhs[None] if shared else lanes.widen(rhs, len(self.lower)).T[..., None]
        for transpose in (False, True):
            columns = lax.linalg.triangular_solve(
                self.lower, columns, left_side=True, lower=True, transpose_a=transpose
            )
        return columns[0] if shared else columns[..., 0].T

    def sharpened(self, multiply: Callable[[Array], Array], wanted: Array) -> "Cholesky":
        """A factor that is good for condition numbers up to eps^-1.5, in the lanes that want it.

        Forming M rounds away its eigenvalues below eps. `multiply`, which applies A D Aᵀ factor by factor, does
        not. So L⁻¹ M L⁻ᵀ, built with m such products, holds them, and its factor corrects L.
        """
        m = self.lower.shape[-1]
        unit = jnp.broadcast_to(jnp.eye(m, dtype=self.lower.dtype), self.lower.shape)
        inverse = lax.linalg.triangular_solve(self.lower, unit, left_side=True, lower=True)
        images = jnp.moveaxis(lax.map(multiply, jnp.moveaxis(inverse, 0, -1)), -1, 0)
        inner = lanes.matmul(inverse, images.mT)
        floor = jnp.full_like(self.shift, least_shift(inner.dtype) ** 0.75)
        second = factorize(jnp.moveaxis((inner + inner.mT) / 2, 0, -1), floor, floor)
        lower = lanes.matmul(self.lower, second.lower)
        sound = wanted & jnp.isfinite(lower[:, -1:, -1:]).all((1, 2))
        attempts = self.attempts + wanted * second.attempts
        return Cholesky(jnp.where(sound[:, None, None], lower, self.lower), self.shift, attempts)


def least_shift(dtype: jnp.dtype) -> float:
    """The shift to begin with: of the size of the rounding errors in M."""
    return float(jnp.finfo(dtype).eps)


def factorize(matrix: Array, shift: Array, floor: Array) -> Cholesky:
    """Factor (m, m, L), raising the shift in each lane whose matrix rounding has made indefinite."""
    m, _, count = matrix.shape
    diagonal = jnp.diagonal(matrix).T
    floor = jnp.where((diagonal == 0) & (floor == 0), 1, floor)  # an empty row needs a pivot
    hopeless = ~lanes.finite(diagonal)

    def attempt(carry: tuple[Cholesky, Array]) -> tuple[Cholesky, Array]:
        last, again = carry
        shift = jnp.where(again & (last.attempts > 0), GROWTH * last.shift, last.shift)
        shifted = jnp.moveaxis(add_diagonal(matrix, shift * diagonal + floor), -1, 0)
        lower = lax.linalg.cholesky(shifted, symmetrize_input=False)
        failed = ~jnp.isfinite(lower[:, -1:, -1:]).all((1, 2))
        return Cholesky(lower, shift, last.attempts + again), failed & ~hopeless & (shift < 1e-3)

    shift = jnp.broadcast_to(shift, count)
    start = Cholesky(jnp.zeros((count, m, m), matrix.dtype), shift, jnp.zeros(count, jnp.int32))
    return lax.while_loop(lambda carry: carry[1].any(), attempt, (start, jnp.ones(count, bool)))[0]
