"""One dense matrix for all lanes, with which every step is a product of two matrices."""

import dataclasses

import jax
import numpy as np
from jax import Array

from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.orthant import DiagonalFrame
from fnipm_jax.kkt.linalg.indexing import take
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.runtime.lanes import matmul


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Shared(Operator):
    """A matrix (m, n). Since (A D Aᵀ)ᵢⱼ = (Aᵢ∘Aⱼ)·d, one product forms the normal matrices of all lanes."""

    matrix: Array
    transpose: Array
    """A copy: the CPU's matrix product is slower on a transposed operand."""
    pairs: Array
    """Aᵢ∘Aⱼ for i ≥ j, (m(m+1)/2, n)."""

    @staticmethod
    def of(matrix: Array) -> "Shared":
        """The layouts of a matrix."""
        left, right = np.tril_indices(len(matrix))
        return Shared(matrix, matrix.T, take(matrix, left) * take(matrix, right))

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
        return matmul(self.transpose, y)

    def gram(self, frame: Frame) -> Array:
        assert isinstance(frame, DiagonalFrame)
        low, high = np.sort(np.indices((self.rows, self.rows)), 0)
        return take(matmul(self.pairs, frame.diagonal), high * (high + 1) // 2 + low)

    def rescale(self, rows: Array, columns: Array) -> Operator:
        return Shared.of(self.matrix * rows * columns[:, 0])
