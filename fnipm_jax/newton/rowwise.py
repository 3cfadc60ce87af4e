"""A small dense matrix of one problem, worked on by matrix-vector products alone.

XLA compiles those in line, so a whole solve can be one kernel whose data stay in the first-level cache.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.orthant import DiagonalFrame
from fnipm_jax.lanes import matmul
from fnipm_jax.newton.operators import Operator

STAGES = 4
"""Each stage is compiled apart, so there are at most this many."""
ROWS_AT_ONCE = 8
"""The rows that XLA's matrix-vector product takes together."""


def stages(m: int) -> list[tuple[int, int]]:
    """The rows as runs (first, end). A row of a triangle is worked on up to the end of its run."""
    height = ROWS_AT_ONCE * -(-m // (STAGES * ROWS_AT_ONCE))
    return [(first, min(first + height, m)) for first in range(0, m, height)]


def over_rows(first: int, end: int, update: Callable[[Array, Array], Array], matrix: Array) -> Array:
    """The matrix after `update(k, matrix)` for each row k of a run."""
    return lax.fori_loop(jnp.int32(first), jnp.int32(end), update, matrix)


def row_of(array: Array, k: Array) -> Array:
    """array[k]."""
    return lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)


def place(matrix: Array, entries: Array, row: Array, column: Array | int = 0) -> Array:
    """The matrix with some entries written into a row, from a column on."""
    corner = (row, jnp.int32(column))
    return lax.dynamic_update_slice(matrix, entries[None], corner, allow_negative_indices=False)


def _heads(matrix: Array) -> tuple[Array, ...]:
    return tuple(matrix[:end] for _, end in stages(len(matrix))[:-1])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rowwise(Operator):
    """A matrix (m, n) on a polyhedral cone, in a tile of one lane."""

    matrix: Array
    heads: tuple[Array, ...] = ()
    """The rows up to the end of each stage but the last, copied once before the loop."""

    @property
    def shared(self) -> bool:
        return True

    @property
    def inline(self) -> bool:
        return True

    def apply(self, v: Array) -> Array:
        return matmul(self.matrix, v)

    def adjoint(self, y: Array) -> Array:
        return matmul(y[:, 0], self.matrix)[:, None]

    def gram(self, frame: Frame) -> Array:
        assert isinstance(frame, DiagonalFrame)
        A, weights, m = self.matrix, frame.diagonal[:, 0], len(self.matrix)
        gram = jnp.zeros((m, m), A.dtype)
        for run, head in zip(stages(m), (*(self.heads or _heads(A)), A), strict=True):

            def fill(k: Array, gram: Array, head: Array = head) -> Array:
                return place(gram, matmul(head, row_of(A, k) * weights), k)

            gram = over_rows(*run, fill, gram)
        return gram.reshape(m, m, 1)

    def rescale(self, rows: Array, columns: Array) -> Operator:
        matrix = self.matrix * rows * columns[:, 0]
        return Rowwise(matrix, _heads(matrix))
