"""Whether symmetric matrices are positive definite, by a factorization whose pivots are left as they fall."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.kkt.linalg import symbolic
from fnipm_jax.kkt.linalg.bordered import inverse_rows
from fnipm_jax.kkt.linalg.elimination import BLOCK, inverse_factor
from fnipm_jax.kkt.linalg.indexing import take
from fnipm_jax.kkt.linalg.lapack import cholesky
from fnipm_jax.kkt.linalg.tape import ONE, Step, Tables, Tape, cpu_step
from fnipm_jax.problems.sparse import Pattern
from fnipm_jax.runtime import lanes

IN_LINE = 80
"""Up to this order one matrix is factored without a library, so that it can be part of a single call."""


def dense_is_definite(matrix: Array) -> Array:
    """For (n, n, L)."""
    n, _, count = matrix.shape
    if count == 1 and n <= IN_LINE:
        factor = inverse_rows(matrix[..., 0], lambda pivot, _: pivot, [(0, n)])[..., None]
    else:
        factor = inverse_factor(matrix) if n <= BLOCK else jnp.moveaxis(cholesky(matrix.T), 0, -1)
    return lanes.finite(lanes.diagonal(factor))


@functools.lru_cache(maxsize=4)
def _recorded(pattern: Pattern, step: Step) -> tuple[Tables, np.ndarray, np.ndarray]:
    """The tape, what fills each slot from (0, 1, diagonal, values), and the slots of the diagonal."""
    n = pattern.shape[0]
    tape = Tape(symbolic.ordering_of(pattern.rows, pattern.columns, n).symbolic, np.ones(n, int), step)
    sources, diagonal = np.zeros(tape.size, int), tape.slot_of(np.arange(n), np.arange(n))
    sources[ONE], sources[diagonal] = 1, 2 + np.arange(n)
    sources[tape.slot_of(pattern.rows, pattern.columns)] = 2 + n + np.arange(len(pattern.rows))
    return dataclasses.replace(tape.tables, safe=False), sources, diagonal


def sparse_is_definite(diagonal: Array, values: Array, pattern: Pattern) -> Array:
    """For the diagonal (n, L), and the other entries (nnz, L) on a symmetric pattern."""

    def by_tape(step: Step, diagonal: Array, values: Array) -> Array:
        tape, sources, pivots = _recorded(pattern, step)
        entries = lanes.concatenate(jnp.arange(2, dtype=values.dtype)[:, None], diagonal, values)
        return lanes.finite(take(tape.factor(take(entries, sources), jnp.zeros_like(diagonal)), pivots))

    on_cpu, elsewhere = (functools.partial(by_tape, step) for step in (cpu_step(), Step(32, counted=True)))
    return lax.platform_dependent(diagonal, values, cpu=on_cpu, default=elsewhere)
