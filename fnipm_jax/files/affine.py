"""An affine map that the host has found, for use on the host and inside a compiled program."""

import hashlib
from typing import Any

import numpy as np
from jax import Array
from scipy.sparse import csr_array

from fnipm_jax.kkt.linalg.indexing import scatter, take


class AffineMap:
    """v ↦ Mv + constant, with a sparse M. Equal maps compare equal, so they share a compilation."""

    def __init__(self, matrix: Any, constant: Any = 0.0) -> None:
        self.matrix = csr_array(matrix)
        self.constant = np.zeros(self.matrix.shape[0]) + constant
        parts = self.matrix.indptr, self.matrix.indices, self.matrix.data, self.constant
        self._key = (self.matrix.shape, hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest())

    def after(self, inner: "AffineMap") -> "AffineMap":
        """v ↦ self(inner(v))."""
        return AffineMap(self.matrix @ inner.matrix, self(inner.constant))

    def __call__(self, vectors: Any) -> np.ndarray:
        """The images (..., rows) of known vectors (..., columns), in float64."""
        vectors = np.asarray(vectors, np.float64)
        flat = vectors.reshape(int(np.prod(vectors.shape[:-1])), vectors.shape[-1])
        return (flat @ self.matrix.T + self.constant).reshape(*vectors.shape[:-1], len(self.constant))

    def on_lanes(self, vectors: Array, weight: Any = 1) -> Array:
        """M vectors + weight · constant, for JAX arrays (columns, L). A ray has the weight 0."""
        entries = self.matrix.tocoo()
        terms = entries.data.astype(vectors.dtype)[:, None] * take(vectors, entries.col)
        constant = self.constant.astype(vectors.dtype)[:, None]
        return scatter(terms, entries.row, len(constant)) + weight * constant

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AffineMap) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)
