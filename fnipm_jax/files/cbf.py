"""The parser of the Conic Benchmark Format.

A file gives each entry of a matrix once, in either triangle, and `#` starts a comment. The cones are:

    F, L+, L-, L=   free, non-negative, non-positive and zero entries
    Q               (p, w) with p ≥ ‖w‖
    QR              (p, q, w) with 2pq ≥ ‖w‖² and p, q ≥ 0
    EXP             (p, q, r) with p ≥ q·exp(r/q) and q > 0, and their limits: `Exponential` in reverse order
    @k:POW          (p, q, r) with p^α·q^(1-α) ≥ |r| and p, q ≥ 0; α is the first of two weights over their sum
    EXP*, @k:POW*   the duals of those two
"""

import re
from array import array
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import coo_array, csr_array

from fnipm_jax.files.errors import LineError, quoted
from fnipm_jax.files.limits import Limits
from fnipm_jax.files.numerals import coefficient, integer, is_number
from fnipm_jax.files.records import ConicRecord, Domain, FirstLines
from fnipm_jax.files.source import Source

_NEWEST_VERSION = 4
_LEAST_SIZES = {"F": 0, "L+": 0, "L-": 0, "L=": 0, "Q": 1, "QR": 2}
_POWER = re.compile(r"@(\d{1,18}):(POW\*?)", re.ASCII)
_COORDINATES = {
    "OBJACOORD": (None, "variable"),
    "OBJFCOORD": (None, "matrix variable"),
    "ACOORD": ("row", "variable"),
    "FCOORD": ("row", "matrix variable"),
    "HCOORD": ("matrix constraint", "variable"),
    "BCOORD": ("row", None),
    "DCOORD": ("matrix constraint", None),
}
"""What each section's entries name on the two axes of [A, b; c, 0]. A matrix is followed by a place in it."""
_DECLARED_IN = {"variable": "VAR", "row": "CON", "matrix variable": "PSDVAR", "matrix constraint": "PSDCON"}


def parse_cbf(source: Source, limits: Limits) -> ConicRecord:
    """Parse a CBF file. Each section's header is checked against the limits before its lines are read."""
    parser = _CBFParser(source, limits)
    try:
        return parser.parse()
    except LineError as cause:
        raise source.error(parser.line, cause) from None


class _CBFParser:
    """One pass over a file."""

    def __init__(self, source: Source, limits: Limits) -> None:
        self.source = source
        self.limits = limits
        self.line = 0
        self.lines = self._data_lines()
        self.section = ""
        self.section_lines: dict[str, int] = {}
        self.integers: FirstLines = {}

        self.maximize = False
        self.offset = 0.0
        self.weights: dict[str, list[list[float]]] = {"POW": [], "POW*": []}
        self.sizes = dict.fromkeys(_DECLARED_IN.values(), 0)
        self.orders: dict[str, list[int]] = {"PSDVAR": [], "PSDCON": []}
        self.domains: dict[str, list[Domain]] = {"VAR": [], "CON": []}
        # By section: the indices, with a row for each axis, and the values.
        self.entries: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def parse(self) -> ConicRecord:
        readers: dict[str, Callable[[], None]] = {
            "VER": self._read_version,
            "POWCONES": self._read_weights,
            "POW*CONES": self._read_weights,
            "OBJSENSE": self._read_sense,
            "VAR": lambda: self._read_domains("columns"),
            "CON": lambda: self._read_domains("rows"),
            **dict.fromkeys(self.orders, self._read_orders),
            "INT": self._read_integers,
            "OBJBCOORD": self._read_offset,
            **dict.fromkeys(_COORDINATES, self._read_coordinates),
        }
        for text in self.lines:
            section = text.upper()
            if not self.section and section != "VER":
                raise LineError(f"expected VER, found {quoted(text)}")
            if section == "CHANGE":
                raise LineError("the CHANGE section (a sequence of models) is not supported")
            if section not in readers:
                if is_number(text.split(None, 1)[0]) or self.section in self.domains and " " in text:
                    raise LineError(f"{self.section} has more lines than it announces: {quoted(text)}")
                raise LineError(f"expected a section keyword on a line of its own, found {quoted(text)}")
            if (first := self.section_lines.setdefault(section, self.line)) != self.line:
                raise LineError(f"the {section} section repeats the one on line {first}")
            self.section = section
            readers[section]()
        return self._record()

    def _data_lines(self) -> Iterator[str]:
        for line, text in self.source.lines():
            self.line = line
            if text := text.partition("#")[0].strip():
                yield text

    def _fields(self, *names: str) -> list[str]:
        """The next line of the section, which must have a word for each name."""
        if (text := next(self.lines, None)) is None:
            raise LineError(f"the file ends within {self.section}: it is truncated")
        words = text.split(None, len(names))
        if len(words) != len(names):
            listed = ", ".join([*names[:-2], " and ".join(names[-2:])])
            raise LineError(f"expected {listed} in {self.section}, found {quoted(text)}")
        return words

    def _counts(self, *names: str) -> list[int]:
        return [_count(word, name) for word, name in zip(self._fields(*names), names, strict=True)]

    def _index(self, word: str, axis: str) -> int:
        index, section = integer(word, "an index"), _DECLARED_IN[axis]
        if not 0 <= index < self.sizes[section]:
            if section not in self.section_lines:
                raise LineError(f"{self.section} names a {axis}, but no {section} section precedes it")
            count = self.sizes[section]
            raise LineError(f"{axis} {quoted(word)} does not exist: {section} declares {count}, counted from 0")
        return index

    def _read_version(self) -> None:
        (version,) = self._counts("the version")
        if not 1 <= version <= _NEWEST_VERSION:
            raise LineError(f"version {version} is not supported: versions 1 to {_NEWEST_VERSION} are")

    def _read_sense(self) -> None:
        (sense,) = self._fields("MIN or MAX")
        if sense.upper() not in ("MIN", "MAX"):
            raise LineError(f"OBJSENSE must be MIN or MAX, not {quoted(sense)}")
        self.maximize = sense.upper() == "MAX"

    def _read_offset(self) -> None:
        self.offset = coefficient(self._fields("the constant")[0])

    def _read_weights(self) -> None:
        count, total = self._counts("the number of cones", "the number of weights")
        header, table = self.line, self.weights[self.section.removesuffix("CONES")]
        for _ in range(count):
            (length,) = self._counts("the number of weights")
            table.append([_weight(*self._fields("a weight")) for _ in range(length)])
        if (found := sum(map(len, table))) != total:
            raise self.source.error(header, f"{self.section} announces {total} weights, but lists {found}")

    def _read_domains(self, limit: str) -> None:
        total, count = self._counts(f"the number of {limit}", "the number of cones")
        self.limits.check(limit, total)
        header = self.line
        domains = [self._domain(*self._fields("a cone", "its size")) for _ in range(count)]
        if (found := sum(domain.size for domain in domains)) != total:
            cause = f"{self.section} announces {total} {limit}, but its cones cover {found}"
            raise self.source.error(header, cause)
        self.sizes[self.section], self.domains[self.section] = total, domains

    def _read_orders(self) -> None:
        (count,) = self._counts("the number of matrices")
        self.limits.check("columns" if self.section == "PSDVAR" else "rows", count)
        total = sum(order**2 for orders in self.orders.values() for order in orders)
        for _ in range(count):
            (order,) = self._counts("the order of a matrix")
            if not order:
                raise LineError("the order of a matrix must be at least 1")
            self.limits.check("block_entries", total := total + order**2)
            self.orders[self.section].append(order)
        self.limits.check_blocks(total)
        self.sizes[self.section] = count

    def _domain(self, word: str, size_word: str) -> Domain:
        name, size = word.upper(), _count(size_word, "the size of a cone")
        if name in _LEAST_SIZES:
            if size < _LEAST_SIZES[name]:
                raise LineError(f"a {name} cone must have a size of at least {_LEAST_SIZES[name]}, not {size}")
            return Domain(name, size)
        if name in ("EXP", "EXP*"):
            if size != 3:
                raise LineError(f"an {name} cone must have size 3, not {size}")
            return Domain(name, size)
        if not (power := _POWER.fullmatch(name)):
            taken = ", ".join([*_LEAST_SIZES, "EXP", "EXP*", "@k:POW"])
            raise LineError(f"the cone {quoted(word)} is not supported: only {taken} and @k:POW* are")
        number, table = int(power[1]), self.weights[power[2]]
        if number >= len(table):
            raise LineError(f"{name} does not exist: {power[2]}CONES declares {len(table)}, counted from 0")
        if (size, len(table[number])) != (3, 2):
            raise LineError(
                f"the power cone {name}, of size {size} with {len(table[number])} weights, is not supported: "
                "only size 3 with 2 weights is"
            )
        alpha = table[number][0] / sum(table[number])
        if not 1e-16 < alpha < 1:
            raise LineError(f"one weight of {name} is lost in rounding beside the other")
        return Domain(power[2], size, alpha)

    def _read_integers(self) -> None:
        (count,) = self._counts("the number of integer variables")
        for _ in range(count):
            variable = self._index(self._fields("a variable")[0], "variable")
            self.integers.setdefault(variable, self.line)

    def _read_coordinates(self) -> None:
        axes = [axis for axis in _COORDINATES[self.section] if axis]
        matrix = next((k for k, axis in enumerate(axes) if axis.startswith("matrix")), None)
        (count,) = self._counts("the number of entries")
        self.limits.check("nonzeros", count + sum(len(values) for _, values in self.entries.values()))
        names = [f"a {name}" for name in (*axes, *(() if matrix is None else ("row", "column")), "value")]
        indices, lines, values = array("q"), array("q"), array("d")
        for _ in range(count):
            words = self._fields(*names)
            indices.extend(own := list(map(self._index, words, axes)))
            if matrix is not None:
                indices.extend(_place(words[-3:-1], self.orders[_DECLARED_IN[axes[matrix]]][own[matrix]]))
            values.append(coefficient(words[-1]))
            lines.append(self.line)
        positions = np.asarray(indices).reshape(-1, len(names) - 1).T
        self._refuse_repeats(positions, np.asarray(lines))
        self.entries[self.section] = positions, np.asarray(values)

    def _refuse_repeats(self, positions: np.ndarray, lines: np.ndarray) -> None:
        """Programs disagree on whether a repeated entry adds or replaces."""
        order = np.lexsort(positions)
        if (same := np.flatnonzero((np.diff(positions[:, order]) == 0).all(0))).size:
            earlier, later = lines[order[same[0] : same[0] + 2]].tolist()
            raise self.source.error(later, f"this entry repeats the one on line {earlier}")

    def _record(self) -> ConicRecord:
        declaring = "PSDVAR" if "PSDVAR" in self.section_lines else "VAR"
        for section in ("VER", "OBJSENSE", declaring):
            if section not in self.section_lines:
                raise LineError(f"the file ends with no {section} section: it may be truncated")
        variables, rows = (
            (*self.domains[section], *(Domain("PSD", order**2) for order in self.orders[f"PSD{section}"]))
            for section in ("VAR", "CON")
        )
        m, n = (sum(domain.size for domain in domains) for domains in (rows, variables))
        if not n:
            raise self.source.error(self.section_lines[declaring], "the model has no variables")
        whole = csr_array((m + 1, n + 1))
        for section in self.entries:
            whole += self._spread(section, m, n)
        b, c = whole[:m, [n]].toarray()[:, 0], whole[[m], :n].toarray()[0]
        return ConicRecord(whole[:m, :n], b, c, variables, rows, self.offset, self.maximize, self.integers)

    def _spread(self, section: str, m: int, n: int) -> coo_array:
        """A section's part of [A, b; c, 0]. An entry of a matrix stands for its mirror image too."""
        positions, values = self.entries[section]
        given, places = iter(positions), []
        for axis, last in zip(_COORDINATES[section], (m, n), strict=True):
            index = np.full(len(values), last) if axis is None else next(given)
            if axis and (declared := _DECLARED_IN[axis]) in self.orders:
                orders, (i, j) = np.array(self.orders[declared], int), positions[-2:]
                start = (self.sizes[declared.removeprefix("PSD")] + np.cumsum(orders**2) - orders**2)[index]
                places.append((start + i * orders[index] + j, start + j * orders[index] + i))
            else:
                places.append((index, index))
        (row, mirror_row), (column, mirror_column) = places
        twin = (row != mirror_row) | (column != mirror_column)
        indices = np.r_[row, mirror_row[twin]], np.r_[column, mirror_column[twin]]
        return coo_array((np.r_[values, values[twin]], indices), shape=(m + 1, n + 1))


def _place(words: list[str], order: int) -> list[int]:
    """The row and the column of an entry, in the lower triangle."""
    place = [integer(word, "an index") for word in words]
    if not 0 <= min(place) <= max(place) < order:
        raise LineError(
            f"entry {quoted(', '.join(words))} is outside a matrix of order {order}, counted from 0"
        )
    return sorted(place, reverse=True)


def _count(word: str, what: str) -> int:
    if (count := integer(word, what)) < 0:
        raise LineError(f"{what} must not be negative, but it is {quoted(word)}")
    return count


def _weight(word: str) -> float:
    if (weight := coefficient(word)) <= 0:
        raise LineError(f"the weight of a power cone must be positive, not {quoted(word)}")
    return weight
