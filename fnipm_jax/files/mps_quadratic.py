"""The quadratic sections of an MPS file, which list the P of ½xᵀPx.

A line is `column column value`, with an optional second pair. The QSECTION of another N row is dropped with
that row. The section may also follow ENDATA, between a second NAME and a second ENDATA.
"""

from array import array
from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array

from fnipm_jax.files.errors import quoted
from fnipm_jax.files.records import Note
from fnipm_jax.files.source import Source


class QuadraticSection:
    """The entries of one section. QMATRIX lists all of P; QUADOBJ and QSECTION list each pair (i, j) once.

    Attributes:
        keyword, line: the section's header.
        row: the N row that the header names, or None for the objective, whichever row that is.
    """

    def __init__(self, keyword: str, line: int, row: int | None) -> None:
        self.keyword, self.line, self.row = keyword, line, row
        self._first, self._second, self._lines, self._values = array("q"), array("q"), array("q"), array("d")

    def add(self, first: int, second: int, value: float, line: int) -> None:
        """Record an entry, given the indices of its two columns."""
        self._first.append(first)
        self._second.append(second)
        self._values.append(value)
        self._lines.append(line)

    def matrix(self, source: Source, names: Sequence[str], notes: list[Note]) -> csr_array:
        """The full symmetric P over the columns `names`. Entries in one place add up, as in COLUMNS."""
        (i, j, values), n = map(np.asarray, (self._first, self._second, self._values)), len(names)
        P, off, full = coo_array((values, (i, j)), shape=(n, n)).tocsr(), i != j, self.keyword == "QMATRIX"
        unequal = np.flatnonzero(P[j, i] != P[i, j]) if len(i) else i
        if full and unequal.size:
            raise source.error(self._lines[unequal[0]], self._asymmetry(int(unequal[0]), P, names))
        if not full and not unequal.size and (pairs := np.flatnonzero(off & (values != 0))).size:
            # Some programs would add the two triangles, and others keep one.
            k = pairs[0]
            mirror = np.flatnonzero((i == j[k]) & (j == i[k]))
            if mirror.size:
                cause = f"the entry {self._pair(int(mirror[0]), names)} repeats that on line {self._lines[k]}"
                cause += f": {self.keyword} lists one triangle; for both, name the section QMATRIX"
                raise source.error(self._lines[mirror[0]], cause)

        places = i * n + j if full else np.minimum(i, j) * n + np.maximum(i, j)
        repeats = np.setdiff1d(np.arange(len(i)), np.unique(places, return_index=True)[1])
        if repeats.size:
            message = f"entries that repeat a pair of columns are summed ({repeats.size} of them)"
            notes.append((self._lines[repeats[0]], message))
        if not full:
            P += coo_array((values[off], (j[off], i[off])), shape=(n, n))
            P = (P + P.T) / 2  # the two sums may round differently
        P.eliminate_zeros()
        return P

    def _pair(self, k: int, names: Sequence[str]) -> str:
        return f"({quoted(names[self._first[k]])}, {quoted(names[self._second[k]])})"

    def _asymmetry(self, k: int, P: csr_array, names: Sequence[str]) -> str:
        i, j = self._first[k], self._second[k]
        cause = f"QMATRIX is not symmetric: the entry {self._pair(k, names)}"
        mirrors = np.flatnonzero((np.asarray(self._first) == j) & (np.asarray(self._second) == i))
        if not mirrors.size:
            return f"{cause} has no mirror image; for one triangle, name the section QUADOBJ"
        line = self._lines[mirrors[0]]
        return f"{cause} is {float(P[i, j])!r}, but its mirror image on line {line} is {float(P[j, i])!r}"
