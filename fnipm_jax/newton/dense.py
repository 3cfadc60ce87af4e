"""A dense constraint matrix."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax import lanes
from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.orthant import DiagonalFrame
from fnipm_jax.cones.semidefinite import SemidefiniteFrame
from fnipm_jax.lanes import einsum, matmul
from fnipm_jax.newton.operators import InFrame, Operator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense(Operator):
    """One contiguous matrix a lane, so that products run as the platform's batched matrix routines."""

    stack: Array
    """(L, m, N): the lanes come first here, and the N variables are flattened."""
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    """The shape of the variables."""

    @staticmethod
    def of(matrix: Array) -> "Dense":
        """From (m, *shape, L)."""
        m, *shape, count = matrix.shape
        return Dense(jnp.moveaxis(matrix.reshape(m, math.prod(shape), count), -1, 0), tuple(shape))

    @property
    def shared(self) -> bool:
        return len(self.stack) == 1

    def _flat(self, v: Array) -> Array:
        return v.reshape(self.stack.shape[2], v.shape[-1])

    def apply(self, v: Array) -> Array:
        if self.shared:
            return matmul(self.stack[0], self._flat(v))
        return einsum("lmn,ln->lm", self.stack, lanes.widen(self._flat(v), len(self.stack)).T).T

    def adjoint(self, y: Array) -> Array:
        if self.shared:
            flat = einsum("mn,ml->nl", self.stack[0], y)
        else:
            flat = einsum("lmn,lm->ln", self.stack, lanes.widen(y, len(self.stack)).T).T
        return flat.reshape(*self.shape, flat.shape[-1])

    def gram(self, frame: Frame) -> Array:
        return self.in_frame(frame).gram

    def in_frame(self, frame: Frame) -> InFrame:
        if isinstance(frame, DiagonalFrame):
            scaled, weighted = self, self.stack * frame.diagonal.T[:, None]
        else:
            scaled = Dense(self._rows_in(frame), self.shape)
            weighted = scaled.stack
        right = scaled.stack[0] if scaled.shared else scaled.stack
        return InFrame(scaled.apply, scaled.adjoint, jnp.moveaxis(matmul(weighted, right.mT), 0, -1))

    def _rows_in(self, frame: Frame) -> Array:
        """Each row as a covector of a curved cone's frame, (L, m, N)."""
        count, m, size = self.stack.shape
        rows = self.stack.reshape(count, m, *self.shape)
        if isinstance(frame, SemidefiniteFrame):
            rows = jnp.broadcast_to(rows, (len(frame.basis), *rows.shape[1:]))
            half = einsum("lmkab,lkbd->lkmad", rows, frame.basis)
            rows = einsum("lkmad,lkac->lmkdc", half, frame.basis)
        else:
            rows = jnp.moveaxis(jax.vmap(frame.covector)(jnp.moveaxis(rows, 0, -1)), -1, 0)
        return rows.reshape(len(rows), m, size)

    def rescale(self, rows: Array, columns: Array) -> Operator:
        return Dense(self.stack * rows.T[:, :, None] * self._flat(columns).T[:, None], self.shape)
