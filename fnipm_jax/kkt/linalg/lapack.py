"""The platform's dense factorizations, on stacks of matrices (..., p, p).

Before version 0.11.2, jaxlib spreads a large stack over the CPU's thread pool and blocks until it is done. When
every thread of the pool does that at once, none is left to do the work, and the process hangs for good. So
there a stack goes in pieces that jaxlib finds too small to spread.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.runtime import xla

PIECE_WORK = 100_000
"""The most operations in one call, unless it has a single matrix."""


def _in_pieces(routine: Callable[..., Any], work: int, *stacks: Array) -> Any:
    batch = stacks[0].shape[:-2]
    count, piece = math.prod(batch), max(PIECE_WORK // max(work, 1), 1)
    if count <= piece or not xla.LAPACK_CAN_HANG:
        return routine(*stacks)

    def on_cpu(*stacks: Array) -> Any:
        flat = [stack.reshape(count, *stack.shape[-2:]) for stack in stacks]
        results = lax.map(lambda matrices: routine(*matrices), flat, batch_size=1 << piece.bit_length() - 1)
        return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)

    return lax.platform_dependent(*stacks, cpu=on_cpu, default=routine)


def cholesky(stack: Array) -> Array:
    """The lower factor, from the lower triangle; NaN unless the matrix is positive definite."""
    routine = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
    return _in_pieces(routine, stack.shape[-1] ** 3 // 3, stack)


def solve_lower(lower: Array, other: Array, transpose: bool = False, left: bool = True) -> Array:
    """L⁻¹ or L⁻ᵀ times `other`, from the left or the right."""
    routine = functools.partial(lax.linalg.triangular_solve, left_side=left, lower=True, transpose_a=transpose)
    return _in_pieces(routine, lower.shape[-1] * math.prod(other.shape[-2:]), lower, other)


def eigh(stack: Array) -> tuple[Array, Array]:
    """Eigenvalues and vectors. A matrix that is not finite gets NaN, and never reaches the iterative solver."""
    sound = jnp.isfinite(stack).all((-2, -1))[..., None]
    routine = functools.partial(jnp.linalg.eigh, symmetrize_input=False)
    values, vectors = _in_pieces(routine, 10 * stack.shape[-1] ** 3, jnp.where(sound[..., None], stack, 0))
    return jnp.where(sound, values, jnp.nan), vectors
