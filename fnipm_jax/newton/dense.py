"""A dense constraint matrix."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax import lanes
from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.matrices import stacked
from fnipm_jax.cones.orthant import DiagonalFrame
from fnipm_jax.cones.semidefinite import SemidefiniteFrame
from fnipm_jax.lanes import einsum, matmul
from fnipm_jax.newton.interleaved import Interleaved
from fnipm_jax.newton.operators import InFrame, Operator
from fnipm_jax.newton.rowwise import Rowwise

PANEL = 32
"""A large normal matrix is formed in up to four panels of a multiple of this many rows."""


def _transposed_panels(stack: Array) -> tuple[Array, ...]:
    """Aᵀ from the first column of each panel on."""
    m = stack.shape[1]
    height = PANEL * max(m // (4 * PANEL), 1)
    return tuple(stack[:, first:].mT for first in [0, *range(height, m - PANEL + 1, height)][:4])


def _upper_product(left: Array, panels: tuple[Array, ...]) -> Array:
    """left @ Aᵀ for a symmetric result, without the blocks below the diagonal."""
    m = left.shape[1]
    starts = [m - panel.shape[-1] for panel in panels]
    products = (
        jnp.pad(
            matmul(left[:, first:end], panel[0] if len(panel) == 1 else panel), ((0, 0), (0, 0), (first, 0))
        )
        for first, end, panel in zip(starts, [*starts[1:], m], panels, strict=True)
    )
    return jnp.concatenate(list(products), 1)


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

    def inlined(self, width: int) -> Operator:
        return Rowwise(self.stack[0]) if width == 1 else Interleaved(jnp.moveaxis(self.stack, 0, -1))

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
        gram = _upper_product(weighted, scaled.panels or _transposed_panels(scaled.stack))
        return InFrame(scaled.apply, scaled.adjoint, jnp.moveaxis(gram, 0, -1))

    def _rows_in(self, frame: Frame) -> Array:
        """Each row as a covector of a curved cone's frame, (L, m, N)."""
        count, m, size = self.stack.shape
        rows = self.stack.reshape(count, m, *self.shape)
        if isinstance(frame, SemidefiniteFrame):
            basis = stacked(frame.basis)
            blocks, order, _ = self.shape
            # Gᵀ A G = (A G)ᵀ G, so all rows go through two tall products.
            half = matmul(rows.swapaxes(1, 2).reshape(count, blocks, m * order, order), basis)
            each = (len(basis), blocks, m, order, order)
            rows = matmul(half.reshape(each).mT.reshape(half.shape), basis).reshape(each).swapaxes(1, 2)
        else:
            rows = jnp.moveaxis(jax.vmap(frame.covector)(jnp.moveaxis(rows, 0, -1)), -1, 0)
        return rows.reshape(len(rows), m, size)

    def rescale(self, rows: Array, columns: Array) -> Operator:
        stack = self.stack * rows.T[:, :, None] * self._flat(columns).T[:, None]
        return Dense(stack, self.shape, _transposed_panels(stack) if len(self.shape) == 1 else ())
