"""Products and factors of stacks of matrices (count, p, p, L).

Small matrices in a wide tile are worked on across the lanes. Otherwise each goes to the platform's library.
"""

import jax.numpy as jnp
from jax import Array

from fnipm_jax.kkt.linalg import lapack
from fnipm_jax.runtime import lanes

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
    return unstacked(lapack.cholesky(stacked(a)))


def divided(factor: Array, a: Array, transpose: bool = False) -> Array:
    """L⁻¹ a, or L⁻ᵀ a."""
    return unstacked(lapack.solve_lower(stacked(factor), stacked(a), transpose))


def eigh(a: Array) -> tuple[Array, Array]:
    """Eigenvalues (count, p, L) and vectors."""
    values, vectors = lapack.eigh(stacked(a))
    return unstacked(values), unstacked(vectors)
