"""A dense constraint matrix."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.matrices import stacked
from fnipm_jax.cones.orthant import DiagonalFrame
from fnipm_jax.cones.semidefinite import SemidefiniteFrame
from fnipm_jax.kkt.operators.base import InFrame, Operator
from fnipm_jax.kkt.operators.triangles import Triangles
from fnipm_jax.problems.sparse import Pattern
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import einsum, matmul

PANEL = 32
"""A large normal matrix is formed in up to four panels of a multiple of this many rows."""


def _transposed_panels(stack: Array) -> tuple[Array, ...]:
    """Aᵀ from the first column of each panel on."""
    m = stack.shape[1]
    height = PANEL * max(m // (4 * PANEL), 1)
    return tuple(stack[:, first:].mT for first in [0, *range(height, m - PANEL + 1, height)][:4])


def _gram(left: Array, panels: tuple[Array, ...]) -> Array:
    """left @ Aᵀ for a symmetric result, (m, m, L), without the blocks below the diagonal."""
    m = left.shape[1]
    starts = [m - panel.shape[-1] for panel in panels]
    products = (
        jnp.pad(
            matmul(left[:, first:end], panel[0] if len(panel) == 1 else panel), ((0, 0), (0, 0), (first, 0))
        )
        for first, end, panel in zip(starts, [*starts[1:], m], panels, strict=True)
    )
    return jnp.moveaxis(jnp.concatenate(list(products), 1), 0, -1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense(Operator):
    """One contiguous matrix a lane, so that products run as the platform's batched matrix routines."""

    stack: Array
    """(L, m, N): the lanes come first here, and the N variables are flattened."""
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    """The shape of the variables."""
    panels: tuple[Array, ...] = ()
    """Copies of Aᵀ, made once before the loop: the CPU's matrix product is slower on a transposed operand."""

    @staticmethod
    def of(matrix: Array) -> "Dense":
        """From (m, *shape, L)."""
        m, *shape, count = matrix.shape
        return Dense(jnp.moveaxis(matrix.reshape(m, math.prod(shape), count), -1, 0), tuple(shape))

    @property
    def shared(self) -> bool:
        return len(self.stack) == 1

    @property
    def rows(self) -> int:
        return self.stack.shape[1]

    def of_lanes(self, chosen: Array) -> "Dense":
        """The matrices of some lanes."""
        return self if self.shared else jax.tree.map(lambda stack: stack[chosen], self)

    def pattern_of_entries(self) -> Pattern:
        return Pattern.full(self.stack.shape[1:])

    def entries(self) -> Array:
        return self.stack.reshape(len(self.stack), math.prod(self.stack.shape[1:])).T

    def as_array(self) -> Array:
        return jnp.moveaxis(self.stack, 0, -1)

    def transposed(self) -> Operator:
        return Dense(self.stack.mT, (self.rows,))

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
        return self.normal_matrix(frame)[1]

    def normal_matrix(self, frame: Frame) -> tuple[InFrame, Array]:
        if isinstance(frame, DiagonalFrame):
            weighted = self.stack * frame.diagonal.T[:, None]
            return self.in_frame(frame), _gram(weighted, self.panels or _transposed_panels(self.stack))
        if isinstance(frame, SemidefiniteFrame):
            return self._in_semidefinite_frame(frame)
        rows = self.stack.reshape(*self.stack.shape[:2], *self.shape)
        scaled = Dense.of(jax.vmap(frame.covector)(jnp.moveaxis(rows, 0, -1)))
        return InFrame(scaled.apply, scaled.adjoint), _gram(scaled.stack, _transposed_panels(scaled.stack))

    def _in_semidefinite_frame(self, frame: SemidefiniteFrame) -> tuple[InFrame, Array]:
        """With each Aᵢ replaced by the upper triangle of Gᵀ Aᵢ G. Keeping i last saves a copy."""
        (count, m, size), (blocks, order, _) = self.stack.shape, self.shape
        left, triangles = stacked(frame.basis).mT, Triangles(blocks, order, self.stack.dtype)
        columns = self.panels[0] if self.panels else self.stack.mT
        half = matmul(left, columns.reshape(count, blocks, order, order * m))
        half = half.reshape(len(left), blocks, order, order, m)
        if order <= m:  # repeating G is then cheaper than transposing
            full = matmul(jnp.broadcast_to(left[:, :, None], (*half.shape[:-1], order)), half)
        else:
            full = matmul(left, half.swapaxes(2, 3).reshape(len(left), blocks, order, order * m))
        packed = triangles.of_columns(full.reshape(len(left), size, m))
        transpose = Dense(packed, (m,))
        framed = InFrame(
            lambda v: transpose.adjoint(triangles.pack(v)), lambda y: triangles.unpack(transpose.apply(y))
        )
        return framed, _gram(packed.mT, _transposed_panels(packed.mT))

    def rescale(self, rows: Array, columns: Array) -> Operator:
        stack = self.stack * rows.T[:, :, None] * self._flat(columns).T[:, None]
        return Dense(stack, self.shape, _transposed_panels(stack) if len(self.shape) == 1 else (stack.mT,))
