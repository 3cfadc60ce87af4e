"""Sparse matrices whose entries are affine in a vector θ: their algebra on the host, and their evaluation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from fnipm_jax.kkt.linalg.indexing import scatter, take
from fnipm_jax.problems.sparse import Pattern, SparseMatrix
from fnipm_jax.problems.structure import INFINITY, SPARSE_SHARE

CONSTANT = -1
"""The term that multiplies 1."""


@dataclasses.dataclass(frozen=True)
class Affine:
    """The matrix that is the sum of values[k] θ[terms[k]] at (rows[k], columns[k]). A vector has one column."""

    rows: np.ndarray
    columns: np.ndarray
    terms: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]

    @staticmethod
    def of(matrix: Any) -> "Affine":
        """A constant matrix or vector."""
        entries = sp.coo_array(matrix[:, None] if matrix.ndim == 1 else matrix)
        return Affine(entries.row, entries.col, np.full(entries.nnz, CONSTANT), entries.data, entries.shape)

    @staticmethod
    def times_theta(matrix: Any) -> "Affine":
        """The vector Mθ."""
        entries = sp.coo_array(matrix)
        return Affine(entries.row, np.zeros(entries.nnz, int), entries.col, entries.data, (entries.shape[0], 1))

    @property
    def T(self) -> "Affine":
        return Affine(self.columns, self.rows, self.terms, self.values, self.shape[::-1])

    def __mul__(self, factor: float) -> "Affine":
        return dataclasses.replace(self, values=factor * self.values)

    def __add__(self, other: "Affine") -> "Affine":
        pairs = ((getattr(self, name), getattr(other, name)) for name in ("rows", "columns", "terms", "values"))
        rows, columns, terms, values = map(np.concatenate, pairs)
        return Affine(rows, columns, terms, values, self.shape).left(sp.eye_array(self.shape[0]))

    def left(self, matrix: Any) -> "Affine":
        """The product `matrix` @ self, with no repeated or zero term."""
        span = int(self.terms.max(initial=0)) + 2
        keys, slots = np.unique(self.columns.astype(np.int64) * span + self.terms + 1, return_inverse=True)
        factor = sp.csr_array(matrix, copy=True)
        factor.eliminate_zeros()  # a constant may be infinite
        product = (factor @ sp.csr_array((self.values, (self.rows, slots)), (self.shape[0], len(keys)))).tocoo()
        product.eliminate_zeros()
        columns, terms = np.divmod(keys[product.col], span)
        return Affine(product.row, columns, terms - 1, product.data, (factor.shape[0], self.shape[1]))

    def right(self, matrix: Any) -> "Affine":
        """The product self @ `matrix`."""
        return self.T.left(matrix.T).T

    def take(self, rows: np.ndarray) -> "Affine":
        """Some rows, by their indices."""
        return self.left(sp.eye_array(self.shape[0], format="csr")[rows])

    def known(self) -> sp.csr_array:
        """The matrix with NaN where θ decides the entry, which it does not beside an infinite constant."""
        pattern, slots = self._entries()
        values = self._constants(slots, len(pattern.rows))
        varying = np.isin(np.arange(len(values)), slots[self.terms != CONSTANT]) & (abs(values) < INFINITY)
        return SparseMatrix(np.where(varying, np.nan, values), pattern).to_scipy()

    def as_vector(self, sizes: Sequence[int]) -> "Evaluator":
        """The function from the parts of θ, of these sizes, to the vector."""
        return self._evaluator(self.rows, self.shape[0], sizes)

    def as_matrix(self, sizes: Sequence[int]) -> SparseMatrix:
        """The pattern, with the function from the parts of θ to its values."""
        pattern, slots = self._entries()
        return SparseMatrix(self._evaluator(slots, len(pattern.rows), sizes), pattern)

    def _entries(self) -> tuple[Pattern, np.ndarray]:
        """The distinct positions, and each term's place among them."""
        width = max(self.shape[1], 1)
        positions, slots = np.unique(self.rows.astype(np.int64) * width + self.columns, return_inverse=True)
        return Pattern(positions // width, positions % width, self.shape), slots

    def _constants(self, slots: np.ndarray, length: int) -> np.ndarray:
        own = self.terms == CONSTANT
        return np.bincount(slots[own], self.values[own], length).astype(float)

    def _evaluator(self, slots: np.ndarray, length: int, sizes: Sequence[int]) -> "Evaluator":
        blocks = {}
        for part, (end, size) in enumerate(zip(np.cumsum(sizes), sizes, strict=True)):
            if (own := (end - size <= self.terms) & (self.terms < end)).any():
                positions = slots[own], self.terms[own] - (end - size)
                blocks[part] = sp.csr_array((self.values[own], positions), (length, size))
        return Evaluator(self._constants(slots, length), blocks)


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluator:
    """The function constant + Σᵢ blocks[i] θᵢ.

    It reads only the parts θᵢ that have a block, so its value is traced or batched only if one of those is.
    """

    constant: np.ndarray
    blocks: dict[int, sp.csr_array]

    def __call__(self, parts: Sequence[Any], dtype: np.dtype) -> Any:
        """The vector (..., length), from parts (..., size)."""
        products = [_product(block, parts[part]) for part, block in self.blocks.items()]
        if self.constant.any() or not products:
            with np.errstate(over="ignore"):  # 1e300, written for "no bound", is infinite in float32
                products.append(self.constant.astype(dtype))
        return sum(products[1:], products[0])


def _product(matrix: sp.csr_array, vectors: Any) -> Any:
    """Mv for each of the vectors (..., size)."""
    if not isinstance(vectors, jax.Array):
        return (matrix @ vectors.T).T.astype(vectors.dtype)
    counts, weights, last = np.diff(matrix.indptr), matrix.data.astype(vectors.dtype), vectors.ndim - 1
    if counts.max() > 1 and matrix.nnz > SPARSE_SHARE * np.count_nonzero(counts) * matrix.shape[1]:
        products = jnp.matmul(
            vectors, matrix[counts > 0].toarray().T.astype(vectors.dtype), precision="highest"
        )
    else:
        products = take(vectors, matrix.indices, last) * weights
        if counts.max() > 1:
            rows = np.repeat(np.arange(len(counts)), counts)
            return scatter(jnp.atleast_2d(products).T, rows, len(counts)).T.reshape(*vectors.shape[:-1], -1)
    if counts.all():
        return products
    # An empty row reads a zero that is appended: 0 times an infinite entry would be NaN.
    places = np.where(counts > 0, np.cumsum(counts > 0) - 1, products.shape[-1])
    return take(jnp.pad(products, [(0, 0)] * last + [(0, 1)]), places, last)


def matrix_of(function: Callable[[np.ndarray], np.ndarray], size: int) -> sp.csr_array:
    """The matrix of a linear function of vectors (size,).

    Three calls find it if no row has two entries, as when the function only arranges and scales.
    """
    weights = function(np.ones(size))
    rows = np.flatnonzero(weights)
    columns = np.rint(function(np.arange(size, dtype=float))[rows] / weights[rows]).astype(int)
    matrix = sp.csr_array((weights[rows], (rows, columns.clip(0, max(size - 1, 0)))), (len(weights), size))
    probe = np.random.default_rng(0).uniform(1, 2, size)
    if np.allclose(matrix @ probe, function(probe), rtol=1e-12, atol=0):
        return matrix
    return sp.hstack([sp.csc_array(function(np.eye(1, size, j)[0])[:, None]) for j in range(size)], "csr")
