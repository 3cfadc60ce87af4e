"""Tiny dense matrices, stored with the lanes innermost so that vector instructions run across problems."""

import dataclasses

import jax
from jax import Array

from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.orthant import DiagonalFrame
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.runtime import lanes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Interleaved(Operator):
    """A matrix (m, n, L) on a polyhedral cone. A library call for each lane would cost more than its work."""

    matrix: Array

    @property
    def shared(self) -> bool:
        return self.matrix.shape[-1] == 1

    @property
    def rows(self) -> int:
        return len(self.matrix)

    def as_array(self) -> Array:
        return self.matrix

    def apply(self, v: Array) -> Array:
        return lanes.contract(self.matrix, v, 1)

    def adjoint(self, y: Array) -> Array:
        return lanes.contract(self.matrix, y[:, None], 0)

    def gram(self, frame: Frame) -> Array:
        assert isinstance(frame, DiagonalFrame)
        return lanes.contract((self.matrix * frame.diagonal)[:, None], self.matrix[None], 2)

    def rescale(self, rows: Array, columns: Array) -> Operator:
        return Interleaved(self.matrix * rows[:, None] * columns)
