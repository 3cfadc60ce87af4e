"""Which columns of a large sparse factor stay on a tape, and which are grouped into supernodes.

A supernode is a connected part of the elimination tree. Its columns are given the rows of its top one, so that
they form a dense *panel*. All panels have one width, and their rows come in *chunks* of one length. So a
program has one shape of matrix product, whatever the pattern.

Costs are nanoseconds an iteration on one core, for a factorization and SOLVES solves.
"""

import functools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fnipm_jax.kkt.linalg.etree import Forest
from fnipm_jax.kkt.linalg.symbolic import Ordering, Symbolic

SOLVES = 8
TAPE_NS = 8.0
"""A multiply-add of a tape, with its share of the time to record it."""


class Shape(NamedTuple):
    """The width of a panel, and the rows in a chunk."""

    width: int
    chunk: int

    def cost(self, counts: np.ndarray) -> np.ndarray:
        """That of a panel with this many rows below its pivots."""
        k, r, chunks = self.width, self.chunk, -(-counts // self.chunk)
        pivots, scaling = 1e4 + 0.3 * k**3, 3e3 + 0.1 * r * k**2
        update = 3e3 + r**2 * (1.5 + 0.06 * k)
        return pivots + chunks * scaling + chunks * (chunks + 1) / 2 * update + SOLVES * k * (k + chunks * r)


SHAPES = (Shape(16, 32), Shape(32, 64), Shape(64, 128), Shape(128, 256))


def tape_cost(counts: np.ndarray) -> np.ndarray:
    """That of a column with this many entries, on a tape."""
    return TAPE_NS * counts * (counts + 1) / 2 + 3 * SOLVES * counts


class Supernodes:
    """A partition of the columns. Those on the tape, the *head*, are whole subtrees."""

    def __init__(self, ordering: Ordering, shape: Shape) -> None:
        self.shape, self._ordering = shape, ordering
        as_panel, on_tape = shape.cost(ordering.counts), tape_cost(ordering.counts)
        self._tops = _tops(ordering.forest, as_panel, on_tape, shape.width)
        is_top, in_head = self._tops == np.arange(len(self._tops)), self._tops < 0
        self.head_counts, self.panel_counts = ordering.counts[in_head], ordering.counts[is_top]
        self.cost = float(on_tape[in_head].sum() + as_panel[is_top].sum())

    @property
    def numbers(self) -> int:
        """The entries of all panels."""
        width, chunk = self.shape
        return int((width + -(-self.panel_counts // chunk) * chunk).sum()) * width

    @property
    def targets(self) -> int:
        """About how many entries the tables of the updates have."""
        return int((self.panel_counts**2).sum()) // self.shape.width

    @functools.cached_property
    def pattern(self) -> tuple[Symbolic, np.ndarray, np.ndarray]:
        """In an order with the head first: the tape's pattern, each later column's panel, the panels' rows."""
        ordering, head, size = self._ordering, len(self.head_counts), len(self._tops)
        old = np.argsort(self._tops, kind="stable")
        new = np.append(np.argsort(old), size)
        tops, panels = np.unique(self._tops[old[head:]], return_inverse=True)
        # In the tree of the partition a panel is one node.
        nodes = np.concatenate([np.arange(head), head + panels, [head + len(tops)]])
        forest = Forest(nodes[new[ordering.forest.parents[np.concatenate([old[:head], tops])]]])
        rows, columns = new[ordering.rows], new[ordering.columns]
        filled = forest.entries(forest.paths(rows, nodes[columns], nodes))[0]
        head_rows, panel_rows = np.split(filled, [self.head_counts.sum()])
        columns, rows = np.divmod(np.sort((columns * size + rows)[columns >= head]), size)
        counts = np.concatenate([self.head_counts, np.bincount(columns - head, minlength=size - head)])
        rows, heights = np.concatenate([head_rows, rows]), ordering.forest.heights[old]
        return Symbolic(ordering.order[old], counts, rows, heights, size - head), panels, panel_rows


def cheapest(ordering: Ordering) -> Supernodes:
    """The partition of least cost among the shapes."""
    return min((Supernodes(ordering, shape) for shape in SHAPES), key=lambda partition: partition.cost)


class _Group(NamedTuple):
    """A supernode that may still grow."""

    cost: float
    """Of the cheaper way to close it."""
    top: int
    columns: int
    on_tape: float
    """Its cost there; infinite if a panel lies beneath it."""


def _tops(forest: Forest, as_panel: np.ndarray, on_tape: np.ndarray, width: int) -> np.ndarray:
    """The top column of each column's supernode, or -1 in the head.

    From the leaves up, a column takes in the groups of its children that fit and are worth their room.
    """
    size = len(as_panel)
    candidates = np.flatnonzero(forest.subtree_sums(on_tape * width > as_panel)).tolist()
    parents, panel_costs, tape_costs = forest.parents.tolist(), as_panel.tolist(), on_tape.tolist()
    children: dict[int, list[_Group]] = defaultdict(list)
    tops, joined = [-1] * size, set()
    for column in candidates:
        columns, taped, panel = 1, tape_costs[column], panel_costs[column]
        for child in sorted(children.pop(column, ()), reverse=True):
            if columns + child.columns <= width and 2 * child.cost * width >= child.columns * panel:
                columns, taped = columns + child.columns, taped + child.on_tape
                joined.add(child.top)
            elif child.cost < child.on_tape:
                taped = np.inf
        children[parents[column]].append(_Group(min(taped, panel), column, columns, taped))
        tops[column] = column if panel < taped else -1
    for column in reversed(candidates):
        if column in joined:
            tops[column] = tops[parents[column]]
    return np.array(tops, int)
