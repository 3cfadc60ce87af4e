"""What the parsers return: float64 NumPy and SciPy data in the file's own terms."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

Note = tuple[int | None, str]
"""A warning for the user: the line it is about, if any, and the message."""
FirstLines = dict[int, int]
"""For some variables or blocks, by their index, the first line that marks each."""


class LinearRecord(NamedTuple):
    """Optimise ½xᵀPx + c·x + offset under linear constraints: row_lower ≤ Ax ≤ row_upper, lower ≤ x ≤ upper.

    P is full and symmetric, and stores no zeros.
    """

    P: csr_array
    A: csr_array
    c: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    offset: float
    maximize: bool
    row_names: tuple[str, ...]
    column_names: tuple[str, ...]
    name: str
    integers: FirstLines
    notes: tuple[Note, ...]


class SemidefiniteRecord(NamedTuple):
    """Minimise c·x subject to Σ xᵢFᵢ − F₀ ⪰ 0.

    Row i of `F` is Fᵢ₊₁, block after block. A block of size p > 0 takes p² entries, the full symmetric
    matrix row by row; one of size −p is diagonal and takes p. `F0` is dense and has the same layout.
    """

    F: csr_array
    F0: np.ndarray
    c: np.ndarray
    block_sizes: tuple[int, ...]
    integers: FirstLines
    rank_one_blocks: FirstLines


class Domain(NamedTuple):
    """One of CBF's cones, by its name there, without the number that a power cone has in front.

    "PSD" is a symmetric matrix in full, row by row. Such variables and rows follow the scalar ones.
    """

    name: str
    size: int
    alpha: float = 0.0
    """The first weight of a power cone, as a share of both."""


class ConicRecord(NamedTuple):
    """Optimise c·x + offset subject to x in the cones `variables` and Ax + b in the cones `rows`."""

    A: csr_array
    b: np.ndarray
    c: np.ndarray
    variables: tuple[Domain, ...]
    rows: tuple[Domain, ...]
    offset: float
    maximize: bool
    integers: FirstLines
