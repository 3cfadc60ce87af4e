"""A sparse matrix whose pattern is static and whose values may be traced or batched."""

import dataclasses
import hashlib
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from fnipm_jax.problems.precision import namespace
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.modes import default_modes


class Pattern:
    """The positions of a matrix's non-zeros. Equal patterns compare equal, so they share a compilation."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.rows = np.ascontiguousarray(rows, np.int32)
        self.columns = np.ascontiguousarray(columns, np.int32)
        self.shape = (int(shape[0]), int(shape[1]))
        self._key = (self.shape, hashlib.sha256(self.rows.tobytes() + self.columns.tobytes()).digest())

    @staticmethod
    def full(shape: tuple[int, ...]) -> "Pattern":
        """Every position, row by row."""
        m, n = shape
        rows, columns = np.indices((m, n)).reshape(2, m * n)
        return Pattern(rows, columns, (m, n))

    @staticmethod
    def of(mask: np.ndarray) -> "Pattern":
        """The positions that are true in (m, n), row by row."""
        (rows, columns), (m, n) = np.nonzero(mask), mask.shape
        return Pattern(rows, columns, (m, n))

    def transposed(self) -> "Pattern":
        """The same entries in the transposed matrix."""
        return Pattern(self.columns, self.rows, self.shape[::-1])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Pattern({self.shape[0]}x{self.shape[1]}, {self.rows.size} non-zeros)"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SparseMatrix:
    """`values` (..., nnz) at the distinct positions of `pattern`. Leading axes are batch axes."""

    values: Any
    pattern: Pattern = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        """(..., m, n)."""
        return (*self.values.shape[:-1], *self.pattern.shape)

    def dense(self) -> Any:
        """The array (..., m, n), of NumPy if the values are."""
        positions = (..., self.pattern.rows, self.pattern.columns)
        if not isinstance(self.values, np.ndarray):
            return jnp.zeros(self.shape, self.values.dtype).at[positions].set(self.values)
        matrix = np.zeros(self.shape, self.values.dtype)
        matrix[positions] = self.values
        return matrix

    def to_scipy(self) -> scipy.sparse.csr_array:
        """A copy as a SciPy array (m, n)."""
        positions = (self.pattern.rows, self.pattern.columns)
        return scipy.sparse.csr_array((np.asarray(self.values), positions), shape=self.pattern.shape)


def is_sparse(matrix: Any) -> bool:
    """Whether this is one of the sparse types that `as_sparse` takes."""
    return isinstance(matrix, SparseMatrix) or _is_jax_sparse(matrix) or scipy.sparse.issparse(matrix)


def _is_jax_sparse(matrix: Any) -> bool:
    # The module is experimental, so it is not imported here. Whoever has such a matrix has imported it.
    module = sys.modules.get("jax.experimental.sparse")
    return isinstance(matrix, tuple(getattr(module, name, ()) for name in ("BCOO", "BCSR")))


def as_sparse(name: str, matrix: Any) -> SparseMatrix:
    """A SciPy or JAX sparse matrix as a `SparseMatrix`, with repeated entries summed."""
    if isinstance(matrix, SparseMatrix):
        return matrix
    if len(matrix.shape) != 2:
        raise ValueError(f"{name} must have two axes if it is sparse, but its shape is {matrix.shape}")
    if _is_jax_sparse(matrix):
        return _from_jax(name, matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix)
    entries = scipy.sparse.coo_array(matrix, copy=True)
    entries.sum_duplicates()
    return SparseMatrix(entries.data, Pattern(entries.row, entries.col, entries.shape))


@default_modes()
def _from_jax(name: str, matrix: Any) -> SparseMatrix:
    if isinstance(matrix.indices, jax.core.Tracer) or matrix.n_sparse != 2:
        raise ValueError(
            f"{name} needs a fixed pattern with two sparse axes: "
            "build the problem outside the transform, or trace the values alone"
        )
    m, n = matrix.shape
    rows, columns = np.asarray(matrix.indices, np.int64).T
    stored = np.flatnonzero((rows < m) & (columns < n))  # BCOO pads with out-of-range indices
    positions, slot = np.unique(rows[stored] * n + columns[stored], return_inverse=True)
    values = jax.ops.segment_sum(matrix.data[stored], slot, positions.size)
    return SparseMatrix(values, Pattern(positions // n, positions % n, (m, n)))


def with_all_entries(matrix: Any) -> SparseMatrix:
    """A matrix (..., m, n) as a sparse one. Of a dense one every entry is stored."""
    if isinstance(matrix, SparseMatrix):
        return matrix
    *batch, m, n = matrix.shape
    return SparseMatrix(matrix.reshape(*batch, m * n), Pattern.full((m, n)))


def side_by_side(*patterns: Pattern) -> Pattern:
    """[A₁ A₂ ...], with the entries in that order."""
    starts = np.cumsum([0, *(pattern.shape[1] for pattern in patterns)])
    rows = np.concatenate([pattern.rows for pattern in patterns])
    columns = np.concatenate(
        [pattern.columns + start for pattern, start in zip(patterns, starts, strict=False)]
    )
    return Pattern(rows, columns, (patterns[0].shape[0], starts[-1]))


def dense_tile(matrix: Any) -> Any:
    """A tile's matrix as an array (m, n, L). A gather builds it, which unlike a scatter compiles in line."""
    if not isinstance(matrix, SparseMatrix):
        return matrix
    pattern = matrix.pattern
    entries = np.full(pattern.shape, len(pattern.rows), np.uint32)
    entries[pattern.rows, pattern.columns] = np.arange(len(pattern.rows))
    values = jnp.pad(matrix.values, ((0, 1), (0, 0)))
    return values.at[jax.lax.optimization_barrier(jnp.asarray(entries))].get(mode="promise_in_bounds")


def stack_rows(top: Any, bottom: Any) -> Any:
    """One tile's matrices (rows, n, L), one above the other; sparse if either is."""
    for empty, other in ((top, bottom), (bottom, top)):
        if not (empty.pattern.shape if isinstance(empty, SparseMatrix) else empty.shape)[0]:
            return other
    count, xp = lanes.width((top, bottom)), namespace(jax.tree.leaves(top)[0])

    def joined(*parts: Any) -> Any:
        return xp.concatenate([xp.broadcast_to(part, (*part.shape[:-1], count)) for part in parts])

    if not (isinstance(top, SparseMatrix) or isinstance(bottom, SparseMatrix)):
        return joined(top, bottom)
    top, bottom = _stored(top), _stored(bottom)
    (rows, n), more = top.pattern.shape, bottom.pattern.shape[0]
    pattern = Pattern(
        np.concatenate([top.pattern.rows, bottom.pattern.rows + rows]),
        np.concatenate([top.pattern.columns, bottom.pattern.columns]),
        (rows + more, n),
    )
    return SparseMatrix(joined(top.values, bottom.values), pattern)


def _stored(matrix: Any) -> SparseMatrix:
    if isinstance(matrix, SparseMatrix):
        return matrix
    m, n, count = matrix.shape
    return SparseMatrix(matrix.reshape(m * n, count), Pattern.full((m, n)))
