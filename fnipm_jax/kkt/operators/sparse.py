"""A sparse constraint matrix, and its dense normal matrix."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.matrices import SMALL, stacked, symmetric, times, transposed
from fnipm_jax.cones.nonsymmetric import NonsymmetricFrame
from fnipm_jax.cones.orthant import DiagonalFrame
from fnipm_jax.cones.second_order import SecondOrderFrame, reflect
from fnipm_jax.cones.semidefinite import SemidefiniteFrame
from fnipm_jax.kkt.linalg.indexing import constant, ranges, scatter, take
from fnipm_jax.kkt.operators.base import InFrame, Operator
from fnipm_jax.kkt.operators.sparse_schur import Places, schur_matrix
from fnipm_jax.problems.sparse import Pattern
from fnipm_jax.runtime.lanes import contract, einsum
from fnipm_jax.runtime.xla import once

DENSE_COLUMN = 0.1
"""A column with more than this share of the rows goes through a matrix product, not pair by pair."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse(Operator):
    """`values` (nnz, L) on a pattern whose columns are the flattened variables."""

    values: Array
    pattern: Pattern = dataclasses.field(metadata={"static": True})
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    """The shape of the variables."""

    @property
    def shared(self) -> bool:
        return self.values.shape[-1] == 1

    @property
    def rows(self) -> int:
        return self.pattern.shape[0]

    def pattern_of_entries(self) -> Pattern:
        return self.pattern

    def entries(self) -> Array:
        return self.values

    def as_array(self) -> Array:
        return self._panel(self.values, self.pattern.rows, self.pattern.columns, self.pattern.shape[1])

    def transposed(self) -> Operator:
        return Sparse(self.values, self.pattern.transposed(), (self.rows,))

    def _by_entry(self, v: Array) -> Array:
        return take(v.reshape(self.pattern.shape[1], v.shape[-1]), self.pattern.columns)

    def apply(self, v: Array) -> Array:
        return scatter(self.values * self._by_entry(v), self.pattern.rows, self.pattern.shape[0])

    def adjoint(self, y: Array) -> Array:
        flat = scatter(self.values * take(y, self.pattern.rows), self.pattern.columns, self.pattern.shape[1])
        return flat.reshape(*self.shape, flat.shape[-1])

    def rescale(self, rows: Array, columns: Array) -> "Sparse":
        values = self.values * take(rows, self.pattern.rows) * self._by_entry(columns)
        return Sparse(values, self.pattern, self.shape)

    def in_frame(self, frame: Frame) -> InFrame:
        """A block that is read at few places (i, j) needs only the rows i and j of G, and one product."""
        if not isinstance(frame, SemidefiniteFrame) or (order := self.shape[1]) <= SMALL:
            return super().in_frame(frame)
        read = Places.of(self.pattern, self.shape)
        if not 0 < read.rows.shape[1] <= 1.5 * order:
            return super().in_frame(frame)
        compact = Sparse(read.values(self.values), read.pattern, read.rows.shape)

        def rows(index: np.ndarray) -> Array:
            """Found for each use. To hold them would take two more matrices."""
            return take(frame.basis.reshape(-1, *frame.basis.shape[2:]), index)

        left_transposed = once(transposed(rows(read.rows)))
        return InFrame(
            lambda v: compact.apply(contract(times(rows(read.rows), v), rows(read.columns), 2)),
            lambda y: symmetric(times(left_transposed, compact.adjoint(y)[:, :, None] * rows(read.columns))),
        )

    def gram(self, frame: Frame) -> Array:
        if isinstance(frame, DiagonalFrame):
            return self._weighted_gram(frame.diagonal)
        if isinstance(frame, SecondOrderFrame):
            cones = self.pattern.columns // self.shape[1]
            axes = self.values * self._by_entry(frame.size * frame.axis)
            panel = self._panel(axes, self.pattern.rows, cones, self.shape[0])
            diagonal = -(frame.size**2) * reflect(jnp.ones_like(frame.axis))
            return 2 * einsum("ikl,jkl->ijl", panel, panel) + self._weighted_gram(diagonal)
        if isinstance(frame, NonsymmetricFrame):
            (diagonal, *vectors), cones = frame.low_rank(), self.pattern.columns // 3
            entries = (self.values * self._by_entry(vector) for vector in vectors)
            panel = jnp.hstack(
                [self._panel(values, self.pattern.rows, cones, self.shape[0]) for values in entries]
            )
            return einsum("ikl,jkl->ijl", panel, panel) + self._weighted_gram(diagonal)
        assert isinstance(frame, SemidefiniteFrame)
        return schur_matrix(self.values, self.pattern, stacked(times(frame.basis, transposed(frame.basis))))

    def _panel(self, values: Array, rows: np.ndarray, columns: np.ndarray, width: int) -> Array:
        """The dense (m, width, L) matrix with these entries."""
        zeros = jnp.zeros((self.pattern.shape[0], width, values.shape[-1]), values.dtype)
        return zeros.at[constant(rows), constant(columns)].add(values, mode="promise_in_bounds")

    def _weighted_gram(self, weights: Array) -> Array:
        rows, columns = self.pattern.rows, self.pattern.columns
        m, n = self.pattern.shape
        weighted = self.values * self._by_entry(weights)
        counts = np.bincount(columns, minlength=n)
        dense = counts > max(DENSE_COLUMN * m, 8)

        order = np.argsort(columns, kind="stable")
        light = order[~dense[columns[order]]]
        partners = counts[columns[light]]
        left = np.repeat(light, partners)
        right = order[ranges((np.cumsum(counts) - counts)[columns[light]], partners)]
        gram = self._panel(take(weighted, left) * take(self.values, right), rows[left], rows[right], m)
        if not dense.any():
            return gram

        heavy = np.flatnonzero(dense[columns])
        place = (rows[heavy], (np.cumsum(dense) - 1)[columns[heavy]], int(dense.sum()))
        panels = (self._panel(take(values, heavy), *place) for values in (weighted, self.values))
        return gram + einsum("ikl,jkl->ijl", *panels)
