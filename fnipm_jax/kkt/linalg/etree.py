"""The elimination tree of a sparse symmetric matrix, and the pattern of its factor that follows from it.

Row i of L holds the nodes on the paths from the matrix's entries (i, j) up to i. So the pattern, and its
counts, are sums over paths, which need no loop over the entries.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from fnipm_jax.kkt.linalg.indexing import ranges


def parents_of(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """Each pivot's parent, for distinct entries below the diagonal. That of a root is `size`.

    Row i joins the subtrees that it touches. The lightest spanning tree, with the rows for weights, makes the
    same joins with fewer than `size` entries.
    """
    positions = rows.astype(np.int32), columns.astype(np.int32)  # the only type that SciPy 1.15 takes here
    spanning = sp.coo_array(minimum_spanning_tree(sp.csr_array((rows * 1.0, positions), (size, size))))
    edges = np.sort(spanning.coords, 0)
    parents, top = [size] * size, list(range(size))
    for node, row in edges[:, np.argsort(edges[1], kind="stable")].T.tolist():
        while (above := top[node]) != node:
            top[node], node = row, above
        parents[node] = top[node] = row
    return np.array(parents, int)


class Paths(NamedTuple):
    """Disjoint parts of the rows of L. Each leads from a node up to, but without, its ancestor at a depth."""

    rows: np.ndarray
    nodes: np.ndarray
    end_depths: np.ndarray


class Forest:
    """Trees in which each parent follows its children. A last node, at the depth 0, joins their roots."""

    def __init__(self, parents: np.ndarray) -> None:
        self.parents, size, links = parents, len(parents), parents.tolist()
        sizes, heights = [1] * (size + 1), [0] * (size + 1)
        for node, parent in enumerate(links):
            sizes[parent] += sizes[node]
            if heights[parent] <= heights[node]:
                heights[parent] = heights[node] + 1
        depths, places, free = [0] * (size + 1), [size] * (size + 1), [size - 1] * (size + 1)
        for node in reversed(range(size)):
            parent = links[node]
            depths[node], places[node], free[node] = depths[parent] + 1, free[parent], free[parent] - 1
            free[parent] -= sizes[node]
        self.heights, self.places = np.array(heights[:size], int), np.array(places)
        """A node's place is its rank in a postorder, in which its subtree is the run that ends with it."""
        self._sizes, self._depths, self._postorder = np.array(sizes), np.array(depths), np.argsort(self.places)
        self._by_depth = np.argsort(self._depths * (size + 1) + self.places)
        self._keys = (self._depths * (size + 1) + self.places)[self._by_depth]

    def _ancestors(self, places: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """The ancestor at a depth is the first node of that depth from a place on."""
        return self._by_depth[np.searchsorted(self._keys, depths * len(self.places) + places)]

    def _least_depths(self, firsts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The least depth in each run of places, from the minima over runs of 1, 2, 4, ... places."""
        minima, least = self._depths[self._postorder], np.empty(len(firsts), int)
        powers = np.frexp(ends - firsts)[1] - 1
        for power in range(powers.max(initial=-1) + 1):
            chosen, span = np.flatnonzero(powers == power), 1 << power
            least[chosen] = np.minimum(minima[firsts[chosen]], minima[ends[chosen] - span])
            minima = np.minimum(minima[:-span], minima[span:])
        return least

    def paths(self, rows: np.ndarray, nodes: np.ndarray, node_of_row: np.ndarray) -> Paths:
        """The pattern of L, for a matrix with entries in these rows and in the columns of these nodes."""
        keys = np.sort(rows.astype(np.int64) * len(self.places) + self.places[nodes])
        rows, places = np.divmod(keys[np.diff(keys, prepend=-1) > 0], len(self.places))
        # A path ends where it meets the next of its row, one above the shallowest node between the two.
        end_depths, meeting = self._depths[node_of_row[rows]], np.flatnonzero(np.diff(rows) == 0)
        end_depths[meeting] = self._least_depths(places[meeting], places[meeting + 1]) - 1
        return Paths(rows, self._postorder[places], end_depths)

    def counts(self, paths: Paths) -> np.ndarray:
        """The number of rows of each node: the paths that begin in its subtree, less those that end there."""
        ends, size = self._ancestors(self.places[paths.nodes], paths.end_depths), len(self.places)
        return self.subtree_sums(
            (np.bincount(paths.nodes, minlength=size) - np.bincount(ends, minlength=size))[:-1]
        )

    def subtree_sums(self, values: np.ndarray) -> np.ndarray:
        """For each node the sum of some whole numbers over its subtree."""
        ends = self.places[:-1] + 1
        sums = np.append(0, np.cumsum(values[self._postorder[:-1]]))
        return sums[ends] - sums[ends - self._sizes[:-1]]

    def entries(self, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the nodes of all entries, by node and then by row."""
        lengths, span = self._depths[paths.nodes] - paths.end_depths, paths.rows.max(initial=0) + 1
        nodes = self._ancestors(
            np.repeat(self.places[paths.nodes], lengths), ranges(paths.end_depths + 1, lengths)
        )
        nodes, rows = np.divmod(np.sort(nodes * span + np.repeat(paths.rows, lengths)), span)
        return rows, nodes
