"""Products and factors of stacks of matrices (count, p, p, L).

Small matrices in a wide tile are worked on across the lanes. Otherwise each goes to the platform's library.
"""

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax import lanes

SMALL = 12
"""The largest order at which a library call costs more than its work."""


def interleaved(*matrices: Array) -> bool:
    """Whether to work across the lanes."""
    return matrices[0].shape[1] <= SMALL and lanes.width(matrices) >= lanes.WIDE


def stacked(a: Array) -> Array:
    """The lanes first, (L, count, p, p), as the library takes them."""
    return jnp.moveaxis(a, -1, 0)


def unstacked(stack: Array) -> Array:
    """The inverse of `stacked`."""
    return jnp.moveaxis(stack, 0, -1)


def transposed(a: Array) -> Array:
    """aᵀ."""
    return a.swapaxes(1, 2)


def symmetric(a: Array) -> Array:
    """The symmetric part."""
    return (a + transposed(a)) / 2


def times(a: Array, b: Array) -> Array:
    """a b."""
    if interleaved(a, b):
        return lanes.contract(a[:, :, :, None], b[:, None], 2)
    return unstacked(lanes.matmul(stacked(a), stacked(b)))


def congruence(left: Array, a: Array) -> Array:
    """left a leftᵀ, for a symmetric a."""
    return symmetric(times(times(left, a), transposed(left)))


def cholesky(a: Array) -> Array:
    """The lower factor; NaN unless a is positive definite."""
    return unstacked(lax.linalg.cholesky(stacked(a), symmetrize_input=False))


def divided(factor: Array, a: Array, transpose: bool = False) -> Array:
    """L⁻¹ a, or L⁻ᵀ a."""
    return unstacked(
        lax.linalg.triangular_solve(
            stacked(factor), stacked(a), left_side=True, lower=True, transpose_a=transpose
        )
    )


def eigh(a: Array) -> tuple[Array, Array]:
    """Eigenvalues (count, p, L) and vectors. A matrix that is not finite gets NaN and never reaches LAPACK."""
    stack = stacked(a)
    sound = jnp.isfinite(stack).all((-2, -1))[..., None]
    values, vectors = jnp.linalg.eigh(jnp.where(sound[..., None], stack, 0), symmetrize_input=False)
    return unstacked(jnp.where(sound, values, jnp.nan)), unstacked(vectors)
