"""The ordering and the pattern of a sparse LDLᵀ factor, found on the host."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from fnipm_jax.kkt.linalg.etree import Forest, parents_of
from fnipm_jax.kkt.linalg.indexing import pair_count

DISSECTED = 1000
"""From this order on, nested dissection is tried."""
LITTLE_FILL = 1e7
"""Up to this many multiply-adds minimum degree is tried too. Beyond, it is slow and seldom better."""


class Symbolic(NamedTuple):
    """The pattern of L. Its rows and columns are numbered in the order of elimination."""

    order: np.ndarray
    """The matrix's index of each pivot."""
    counts: np.ndarray
    """The number of entries below each pivot."""
    rows: np.ndarray
    """Their rows, ascending within each column."""
    heights: np.ndarray
    """The height of each pivot in the elimination tree. Pivots of one height are independent."""
    tail: int = 0
    """How many of the last pivots are left to supernodes. Their columns list no fill."""

    @property
    def columns(self) -> np.ndarray:
        """The column of each entry."""
        return np.repeat(np.arange(len(self.order)), self.counts)


def minimum_degree(graph: sp.csr_array) -> np.ndarray:
    """A fill-reducing order for a symmetric pattern.

    SciPy offers SuperLU's multiple minimum degree only as part of a factorization. So this runs an incomplete
    one that drops every entry, on a diagonally dominant matrix.
    """
    size = graph.shape[0]
    if not graph.nnz:
        return np.arange(size)
    dominant = (graph.astype(float) + sp.diags_array(np.full(size, 2.0 * size))).tocsc()
    options = {"SymmetricMode": True}
    factor = spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.argsort(factor.perm_c)


def nested_dissection(graph: sp.csr_array) -> np.ndarray:
    """METIS's order, for a symmetric pattern without its diagonal; minimum degree where METIS is absent."""
    try:
        import pymetis
    except ImportError:
        return minimum_degree(graph)
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))[0], int)


class Ordering:
    """An order of elimination and the size of its factor. It takes memory for the matrix's entries alone."""

    def __init__(self, graph: sp.csr_array, method: Callable[[sp.csr_array], np.ndarray]) -> None:
        self.order = method(graph)
        rows, columns = np.argsort(self.order)[np.stack(graph.tocoo().coords)]
        self.rows, self.columns = rows[rows > columns], columns[rows > columns]
        """The matrix's entries below the diagonal, in the new order."""
        self.forest = Forest(parents_of(self.rows, self.columns, len(self.order)))
        self._paths = self.forest.paths(self.rows, self.columns, np.arange(len(self.order)))
        self.counts = self.forest.counts(self._paths)
        """The number of entries below each pivot."""
        self.multiplications = pair_count(self.counts)
        """The multiply-adds of one factorization."""

    @functools.cached_property
    def symbolic(self) -> Symbolic:
        """The whole pattern."""
        return Symbolic(self.order, self.counts, self.forest.entries(self._paths)[0], self.forest.heights)


def ordering_of(rows: np.ndarray, columns: np.ndarray, size: int, shallow: bool = False) -> Ordering:
    """The better order for a symmetric matrix with these entries, of either triangle.

    That is the one with less work, or if it is to be `shallow`, the one with the lower elimination tree.
    """
    off = rows != columns
    half = sp.csr_array((np.ones(off.sum(), bool), (rows[off], columns[off])), shape=(size, size))
    graph = half + half.T
    if (size < DISSECTED and not shallow) or not graph.nnz:
        return Ordering(graph, minimum_degree)
    dissected = Ordering(graph, nested_dissection)
    if dissected.multiplications > LITTLE_FILL:
        return dissected
    both = Ordering(graph, minimum_degree), dissected
    return min(both, key=lambda order: order.forest.heights.max() if shallow else order.multiplications)
