"""The host's part of the sparse KKT solver: which columns to eliminate at once, and the factor of the rest.

The scaling of a second-order cone is a diagonal plus two terms of rank one, D = d + uuᵀ - vvᵀ. So each cone
adds the two *extra columns* Au and Av, with the weights 1 and -1, and D is diagonal for the wider matrix.
The D of an exponential or power cone is a full block of order 3. Each entry above its diagonal is the weight of
an empty extra column, and multiplies the products of two of the cone's columns.
"""

import copy
import functools
from typing import NamedTuple

import numpy as np

from fnipm_jax.kkt.linalg import supernodes
from fnipm_jax.kkt.linalg.indexing import pair_count, pairs_within
from fnipm_jax.kkt.linalg.symbolic import Symbolic, ordering_of
from fnipm_jax.problems.sparse import Pattern

MOST_PAIRS = 2e7
"""The most products that may form A₁ D₁ A₁ᵀ."""
PREFERENCE = 1.5
"""Keeping columns costs accuracy, so it must save this factor of the work."""


class ConeGroup(NamedTuple):
    """`cones` curved cones of one dimension, whose variables begin at the column `first`."""

    first: int
    cones: int
    dimension: int
    full: bool = False
    """Whether D comes as full blocks of order 3, and not with terms of rank one."""


class Extra(NamedTuple):
    """How a group's entries add up to those of an extra column of each of its cones."""

    entries: np.ndarray
    """The entries of A in the group's columns."""
    targets: np.ndarray
    """The entry of the extra columns to which each one adds."""
    size: int


class Analysis:
    """The quasi-definite matrix that is left when the columns A₁ are eliminated and the columns A₂ are kept:

        [ A₁ D₁ A₁ᵀ + δ     A₂   ]
        [ A₂ᵀ             -D₂⁻¹  ]

    With none kept it is the normal matrix, whose Cholesky factor is stable in any order. A dense column would
    fill that, and so would the columns of a tall problem.
    """

    tail: supernodes.Supernodes | None = None
    """The supernodes, unless the whole factor is a tape."""

    def __init__(self, matrix: "_Widened", kept: np.ndarray, coupling: Pattern) -> None:
        self.matrix, self.kept = matrix, np.flatnonzero(kept)
        rows, columns, m = matrix.rows, matrix.columns, matrix.height
        self.direct = np.flatnonzero(kept[columns])
        """The entries of A₂."""
        self.nodes = m + np.cumsum(kept) - 1
        """The row of the reduced matrix for each kept column."""
        eliminated = np.flatnonzero(~kept[columns])
        eliminated = eliminated[np.argsort(columns[eliminated], kind="stable")]
        self.left, self.right = (eliminated[side] for side in pairs_within(matrix.counts * ~kept))
        self.left, self.right, self.weights = np.hstack(
            [[self.left, self.right, columns[self.left]], matrix.crossed]
        )
        """The pairs of entries of A₁ that share a column or a full block, and the column of their weight."""
        self.coupled = np.flatnonzero(coupling.rows > coupling.columns)
        """The entries of P below its diagonal."""
        of_p = self.nodes[coupling.rows[self.coupled]], self.nodes[coupling.columns[self.coupled]]
        self.rows = np.concatenate([rows[self.left], rows[self.direct], of_p[0]])
        self.columns = np.concatenate([rows[self.right], self.nodes[columns[self.direct]], of_p[1]])
        """Where those pairs, and then the entries of A₂ and of P, stand in the reduced matrix."""
        self.signs = np.concatenate([np.ones(m, int), -matrix.signs[self.kept]])
        self.ordering = ordering_of(self.rows, self.columns, len(self.signs))

    @functools.cached_property
    def supernodal(self) -> "Analysis":
        """This analysis with supernodes, if any pay."""
        partition, analysis = supernodes.cheapest(self.ordering), copy.copy(self)
        analysis.tail = partition
        return analysis if partition.panel_counts.size else self

    @functools.cached_property
    def shallow(self) -> "Analysis":
        """This analysis with few levels, for a device that takes a whole level in one step."""
        analysis = copy.copy(self)
        analysis.ordering = ordering_of(self.rows, self.columns, len(self.signs), shallow=True)
        return analysis

    @property
    def symbolic(self) -> Symbolic:
        """The pattern that the tape is recorded from."""
        return self.ordering.symbolic if self.tail is None else self.tail.pattern[0]

    @property
    def taped_counts(self) -> np.ndarray:
        """The number of entries below each pivot that is on the tape."""
        return self.ordering.counts if self.tail is None else self.tail.head_counts

    def work(self, solves: int) -> float:
        """The multiply-adds to form and factor the matrix, supernodes aside, and to solve a number of times."""
        entries, taped = self.ordering.counts.sum() + 2 * len(self.signs), self.taped_counts
        return float(len(self.rows) + pair_count(taped) + (4 + 2 * solves) * entries)


class _Widened:
    """The pattern of A followed by the extra columns: for a group all Au, then all Av; or three a cone."""

    def __init__(self, pattern: Pattern, groups: tuple[ConeGroup, ...]) -> None:
        self.height, self.variables = pattern.shape
        self.groups, self.extras = groups, []
        rows, columns = [pattern.rows.astype(int)], [pattern.columns.astype(int)]
        signs, self.curved = [np.ones(self.variables, int)], np.zeros(self.variables, bool)
        self.crossed = np.zeros((3, 0), int)
        """The pairs of entries in two columns of one full block, and the extra column of their weight."""
        for first, count, dimension, full in groups:
            self.curved[first : first + count * dimension] = True
            entries = np.flatnonzero((columns[0] >= first) & (columns[0] < first + count * dimension))
            if full:
                entries = entries[np.argsort(columns[0][entries], kind="stable")]
                cone, axis = np.divmod(columns[0][entries] - first, 3)
                left, right = pairs_within(np.bincount(cone, minlength=count))
                weight = sum(map(len, signs)) + 3 * cone[left] + axis[left] + axis[right] - 1
                pairs = np.array([entries[left], entries[right], weight])[:, axis[left] != axis[right]]
                # Both triangles of D add to a diagonal entry.
                self.crossed = np.hstack(
                    [self.crossed, pairs, pairs[:, rows[0][pairs[0]] == rows[0][pairs[1]]]]
                )
                signs.append(np.ones(3 * count, int))
                continue
            keys = (columns[0][entries] - first) // dimension * self.height + rows[0][entries]
            keys, targets = np.unique(keys, return_inverse=True)
            self.extras.append(Extra(entries, targets, len(keys)))
            for sign in (1, -1):
                rows.append(keys % max(self.height, 1))
                columns.append(sum(map(len, signs)) + keys // max(self.height, 1))
                signs.append(np.full(count, sign))
        self.rows, self.columns, self.signs = map(np.concatenate, (rows, columns, signs))
        self.counts = np.bincount(self.columns, minlength=len(self.signs))


@functools.lru_cache(maxsize=8)
def analyze(
    pattern: Pattern, groups: tuple[ConeGroup, ...], coupling: Pattern | None = None
) -> Analysis | None:
    """The cheapest of a few splits of the columns by their counts; None if a cone's columns are too dense."""
    matrix = _Widened(pattern, groups)
    counts, coupling = matrix.counts, coupling or Pattern.full((0, 0))
    coupled = np.isin(np.arange(len(counts)), coupling.rows)
    # A cone's own columns stay in A₁: the matrix is quasi-definite only if d - vvᵀ is eliminated as a whole.
    optional = np.pad(~matrix.curved, (0, len(counts) - matrix.variables), constant_values=True)
    thresholds = [np.inf, 3 * np.sqrt(matrix.height), max(8, 3 * np.median(counts) if counts.size else 0)]
    if (counts > 1).sum() < matrix.height or pair_count(counts[counts <= min(thresholds)]) > MOST_PAIRS:
        thresholds.append(1)
    # Those that keep most come first: they are cheap to analyse, and bound the work of the others.
    splits = {
        kept.sum(): kept for kept in (coupled | optional & (counts > threshold) for threshold in thresholds)
    }
    best, limit = None, MOST_PAIRS
    for _, kept in sorted(splits.items(), key=lambda split: -split[0]):
        if pair_count(counts[~kept]) > limit:
            continue
        analysis = Analysis(matrix, kept, coupling)
        if best is None or analysis.work(5) < PREFERENCE * best.work(5):
            best, limit = analysis, min(limit, PREFERENCE * analysis.work(5))
    return best
