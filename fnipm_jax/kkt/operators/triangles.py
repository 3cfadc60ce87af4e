"""Symmetric matrices as their upper triangles, times √2 off the diagonal, which keeps inner products."""

from typing import Any

import numpy as np
from jax import Array

from fnipm_jax.kkt.linalg.indexing import take


class Triangles:
    """The packing of `blocks` matrices of one order."""

    def __init__(self, blocks: int, order: int, dtype: Any) -> None:
        entries = np.arange(blocks * order**2).reshape(blocks, order, order)
        row, column = np.triu_indices(order)
        self._upper, self._lower = entries[:, row, column].ravel(), entries[:, column, row].ravel()
        self._weights = np.where(self._upper == self._lower, 1, np.sqrt(2)).astype(dtype)
        self._places = np.searchsorted(self._upper, np.minimum(entries, entries.mT))

    def of_columns(self, columns: Array) -> Array:
        """(L, blocks · order², m), with each column of symmetric matrices packed."""
        return take(columns, self._upper, axis=1) * self._weights[:, None]

    def pack(self, matrices: Array) -> Array:
        """The symmetric part of (blocks, order, order, L), packed."""
        flat = matrices.reshape(-1, matrices.shape[-1])
        return (take(flat, self._upper) + take(flat, self._lower)) * (self._weights[:, None] / 2)

    def unpack(self, packed: Array) -> Array:
        """The inverse of `pack`."""
        return take(packed / self._weights[:, None], self._places)
