"""A small dense matrix of one problem, worked on by matrix-vector products alone.

XLA compiles those in line, so a whole solve can be one call whose data stay in the first-level cache.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.orthant import DiagonalFrame
from fnipm_jax.kkt.linalg.rows import over_rows, place, row_of, stages
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.runtime.lanes import matmul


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
    def rows(self) -> int:
        return len(self.matrix)

    def as_array(self) -> Array:
        return self.matrix[..., None]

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
