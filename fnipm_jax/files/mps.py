"""The MPS parser, for the free and the fixed layout.

A range R makes an L row, or an E row with R < 0, the interval [b - |R|, b], and any other [b, b + |R|]. Columns
start at [0, ∞). LO, LI and MI set the lower bound alone, UP, UI and PL the upper one, and FX, FR and BV both.
A blank name of a set continues the set above. An empty section that is not supported is passed over, as is
REFROW. OBJSENSE may be spelt OBJSENS or OBJSEN, and have its value on the same line or the next.
"""

import math
import re
from array import array
from collections.abc import Callable, Mapping

import numpy as np
from scipy.sparse import coo_array, csr_array

from fnipm_jax.files.errors import FileFormatError, LineError, quoted
from fnipm_jax.files.limits import Limits
from fnipm_jax.files.mps_lines import (
    DATA_SECTIONS,
    QUADRATIC_SECTIONS,
    UNSUPPORTED,
    fixed_fields,
    free_fields,
    header,
    lacks_name,
    without_sequence_number,
)
from fnipm_jax.files.mps_quadratic import QuadraticSection
from fnipm_jax.files.mps_sets import Entry, Sets
from fnipm_jax.files.numerals import bound, coefficient, is_number, number
from fnipm_jax.files.records import FirstLines, LinearRecord, Note
from fnipm_jax.files.source import Source

_SENSES = ("MIN", "MINIMIZE", "MINIMISE", "MAX", "MAXIMIZE", "MAXIMISE")
_BOUNDS_WITH_VALUE = ("LO", "UP", "FX", "LI", "UI")
_BOUNDS_WITHOUT_VALUE = {
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
}
_UNSUPPORTED_BOUNDS = {"SC": "semi-continuous", "SI": "semi-integer"}
_PULP_SENSE = re.compile(r"\s*\*\s*SENSE\s*:\s*(MAX|MIN)", re.IGNORECASE)
"""PuLP gives the sense only in this comment."""
_GLPK_HEADER = re.compile(r"\s*\*\s*Format:\s+(Fixed|Free)\s+MPS\s*$", re.IGNORECASE)
"""The last of the comments with which GLPK begins a file."""
_UNSET = Entry(0.0, 0, "")


def parse_mps(source: Source, limits: Limits, sets: Mapping[str, str]) -> LinearRecord:
    """Parse an MPS file. `sets` maps RHS, RANGES or BOUNDS to the only set to use.

    The free layout covers every file without spaces in its names or sequence numbers, so it is tried first.
    If both layouts fail, the one that got further has the real cause.
    """
    failures = []
    for fixed in (False, True):
        parser = _MPSParser(source, limits, sets, fixed)
        try:
            return parser.parse()
        except FileFormatError as error:
            failures.append((parser.line, error.with_traceback(None)))
            if parser.section == "ENDATA":
                break
    raise max(failures, key=lambda failure: failure[0])[1]


class _MPSParser:
    """One pass over a file, in one layout."""

    def __init__(self, source: Source, limits: Limits, sets: Mapping[str, str], fixed: bool) -> None:
        self.source = source
        self.limits = limits
        self.fixed = fixed
        self.line = 0
        self.text = ""
        self.column_above: str | None = None
        self.section, self.section_line = "", 0
        self.notes: list[Note] = []

        self.name = ""
        self.maximize: bool | None = None
        self.comment_says_maximize = False
        self.written_by_glpk = False
        self.objective_name: str | None = None
        self.rows: dict[str, int] = {}
        self.row_kinds: list[str] = []
        self.columns: dict[str, int] = {}
        self.entry_rows, self.entry_columns, self.entry_values = array("q"), array("q"), array("d")
        self.quadratic_sections: list[QuadraticSection] = []
        self.coefficient_count = 0
        self.sets = {section: Sets(section, sets.get(section)) for section in ("RHS", "RANGES", "BOUNDS")}
        # These are indexed by row or by column.
        self.rhs: dict[int, Entry] = {}
        self.ranges: dict[int, Entry] = {}
        self.upper: dict[int, Entry] = {}
        self.lower: dict[int, Entry] = {}
        self.unused_columns: dict[str, int] = {}
        """The columns that only BOUNDS has named so far, and their first lines."""
        self.inside_markers = False
        self.integer_lines: FirstLines = {}

    def parse(self) -> LinearRecord:
        try:
            self._read_lines()
        except LineError as cause:
            ends_here = self.section != "ENDATA" and all(n <= self.line for n, _ in self.source.lines())
            hint = "; the file ends here without ENDATA, so it may be truncated" if ends_here else ""
            raise self.source.error(self.line, f"{cause}{hint}") from None
        if self.section != "ENDATA":
            raise self.source.error(self.line, "the file ends without ENDATA: it is truncated")
        return self._record()

    def _read_lines(self) -> None:
        readers: dict[str, Callable[[list[str]], None]] = {
            "OBJSENSE": self._read_sense,
            "OBJNAME": self._read_objective_name,
            "REFROW": lambda fields: None,  # the weights of special ordered sets, which are refused
            "ROWS": self._read_row,
            "COLUMNS": self._read_column,
            "RHS": lambda fields: self._read_row_values(fields, self.rhs),
            "RANGES": lambda fields: self._read_row_values(fields, self.ranges),
            "BOUNDS": self._read_bound,
            **dict.fromkeys(QUADRATIC_SECTIONS, self._read_quadratic),
        }
        ended = False
        for line, text in self.source.lines():
            if self.fixed and not (text := without_sequence_number(text)):
                continue
            self.line, self.text = line, text
            fields = free_fields(text)
            if text[0] == "*" or (fields[0][0] == "*" and self.section in ("", "NAME", "OBJSENSE")):
                if not self.rows:
                    self._read_leading_comment(text)
            elif section := header(text, fields, self.section):
                # Some programs append the quadratic part, between a second NAME and a second ENDATA.
                if ended and section not in ("NAME", "ENDATA", *QUADRATIC_SECTIONS, *UNSUPPORTED):
                    raise LineError(f"a {section} section follows ENDATA: a file holds one model")
                ended = ended or section == "ENDATA"
                if not ended or section != "NAME":
                    self._open(section, text.strip()[len(fields[0]) :].strip())
            elif self.section in readers:
                if self.fixed and self.section in DATA_SECTIONS:
                    fields = fixed_fields(text, self.section)
                readers[self.section](self._without_comment(fields) if "$" in text else fields)
            elif self.section in UNSUPPORTED:
                cause = f"the {self.section} section ({UNSUPPORTED[self.section]}) is not supported"
                raise self.source.error(self.section_line, cause)
            elif not ended:
                raise LineError(f"expected a section such as NAME or ROWS, found {quoted(text.strip())}")

    def _read_leading_comment(self, text: str) -> None:
        if sense := _PULP_SENSE.match(text):
            self.comment_says_maximize = sense[1].upper() == "MAX"
        self.written_by_glpk |= bool(_GLPK_HEADER.match(text))

    def _open(self, section: str, argument: str) -> None:
        if self.section == "OBJSENSE" and self.maximize is None:
            raise LineError("OBJSENSE is not followed by MIN or MAX")
        self.section, self.section_line, self.column_above = section, self.line, None
        if section == "NAME":
            self.name = argument
        elif section == "OBJSENSE" and argument:
            self._read_sense([argument])
        elif section == "OBJNAME" and argument:
            self._read_objective_name([argument])
        elif section in QUADRATIC_SECTIONS:
            row = self._row(argument) if argument else None
            if row is not None and self.row_kinds[row] != "N":
                raise LineError(
                    f"the {section} section of row {quoted(argument)} (a quadratic constraint) is not supported"
                )
            self.quadratic_sections.append(QuadraticSection(section, self.line, row))

    def _without_comment(self, fields: list[str]) -> list[str]:
        for i, field in enumerate(fields[2:], 2):
            if field[0] == "$" and field not in self.rows and field not in self.columns:
                return fields[:i]
        return fields

    def _read_sense(self, fields: list[str]) -> None:
        sense = " ".join(fields)
        if sense.upper() not in _SENSES:
            raise LineError(f"OBJSENSE must be MIN or MAX, not {quoted(sense)}")
        self.maximize = sense.upper().startswith("MAX")

    def _read_objective_name(self, fields: list[str]) -> None:
        self.objective_name = " ".join(fields)

    def _read_row(self, fields: list[str]) -> None:
        if len(fields) != 2:
            raise _wrong_fields("a row type and a name", fields)
        kind, name = fields[0].upper(), fields[1]
        if kind not in ("N", "E", "L", "G"):
            raise LineError(f"unknown row type {quoted(fields[0])}: expected N, E, L or G")
        if name in self.rows:
            raise LineError(f"row {quoted(name)} is declared twice")
        self.limits.check("rows", len(self.rows))  # the objective is not counted
        self.rows[name] = len(self.rows)
        self.row_kinds.append(kind)

    def _row(self, name: str) -> int:
        if name not in self.rows:
            raise LineError(f"unknown row {quoted(name)}: it is not declared in ROWS")
        return self.rows[name]

    def _column(self, name: str) -> int:
        """Some programs leave out of COLUMNS a column that has only quadratic terms."""
        if name not in self.columns:
            # A line that lacks a field, or is split in the wrong layout, has a number in place of the name.
            if not self.columns or is_number(name.split()[-1]):
                raise LineError(f"unknown column {quoted(name)}: it has no entry in COLUMNS")
            self.columns[name], self.unused_columns[name] = len(self.columns), self.line
            self.limits.check("columns", len(self.columns))
        if self.section in QUADRATIC_SECTIONS:
            self.unused_columns.pop(name, None)
        return self.columns[name]

    def _count_coefficients(self, fields: list[str]) -> None:
        self.coefficient_count += len(fields) // 2
        self.limits.check("nonzeros", self.coefficient_count)

    def _with_column(self, fields: list[str], pairs: str) -> list[str]:
        """A column and its one or two pairs. A blank name continues the column of the line above."""
        if len(fields) in (2, 4) and self.column_above is not None and lacks_name(self.text):
            return [self.column_above, *fields]
        if len(fields) not in (3, 5):
            raise _wrong_fields(f"a column and one or two pairs of {pairs}", fields)
        self.column_above = fields[0]
        return fields

    def _read_column(self, fields: list[str]) -> None:
        if len(fields) > 1 and fields[-2] not in self.rows and fields[-2].strip("'\"").upper() == "MARKER":
            self._read_marker(fields[-1])
            return
        fields = self._with_column(fields, "row and value")
        column = self.columns.setdefault(fields[0], len(self.columns))
        if self.inside_markers:
            self.integer_lines.setdefault(column, self.line)
        for i in range(1, len(fields), 2):
            self.entry_rows.append(self._row(fields[i]))
            self.entry_columns.append(column)
            self.entry_values.append(coefficient(fields[i + 1]))
        self.limits.check("columns", len(self.columns))
        self._count_coefficients(fields)

    def _read_quadratic(self, fields: list[str]) -> None:
        fields = self._with_column(fields, "column and value")
        section, first = self.quadratic_sections[-1], self._column(fields[0])
        for i in range(1, len(fields), 2):
            section.add(first, self._column(fields[i]), coefficient(fields[i + 1]), self.line)
        self._count_coefficients(fields)

    def _read_marker(self, word: str) -> None:
        marker = word.strip("'\"").upper()
        if marker in ("SOSORG", "SOSEND"):
            raise LineError(f"the {marker} marker (special ordered sets) is not supported")
        if marker not in ("INTORG", "INTEND"):
            raise LineError(f"unknown marker {quoted(word)}: expected 'INTORG' or 'INTEND'")
        self.inside_markers = marker == "INTORG"

    def _read_row_values(self, fields: list[str], entries: dict[int, Entry]) -> None:
        named = len(fields) % 2
        if not 2 <= len(fields) <= 5 or (not named and fields[0] not in self.rows and fields[1] in self.rows):
            raise _wrong_fields("a set name and one or two pairs of row and value", fields)
        sets = self.sets[self.section]
        used = sets.accepts(fields[0] if named else None)
        for i in range(named, len(fields), 2):
            row, value = self._row(fields[i]), bound(fields[i + 1])
            if used:
                sets.store(entries, row, fields[i], value, self.line)

    def _read_bound(self, fields: list[str]) -> None:
        kind, rest = fields[0].upper(), fields[1:]
        lower: float | None
        upper: float | None
        if kind in _UNSUPPORTED_BOUNDS:
            raise LineError(f"the {kind} bound (a {_UNSUPPORTED_BOUNDS[kind]} variable) is not supported")
        if kind in _BOUNDS_WITH_VALUE:
            if len(rest) not in (2, 3) or (rest[-1] in self.columns and not is_number(rest[-1])):
                raise _wrong_fields("a bound type, a set name, a column and a value", fields)
            value = bound(rest.pop())
            lower = value if kind in ("LO", "LI", "FX") else None
            upper = value if kind in ("UP", "UI", "FX") else None
        elif kind in _BOUNDS_WITHOUT_VALUE:
            if len(rest) not in (1, 2, 3):
                raise _wrong_fields("a bound type, a set name and a column", fields)
            if len(rest) == 3 or (len(rest) == 2 and self._is_column_and_value(*rest)):
                number(rest.pop())  # some programs write a value here, which has no meaning
            lower, upper = _BOUNDS_WITHOUT_VALUE[kind]
        else:
            raise LineError(f"unknown bound type {quoted(fields[0])}")

        name = rest.pop()
        column = self._column(name)
        if not self.sets["BOUNDS"].accepts(rest[0] if rest else None):
            return
        if lower == math.inf or upper == -math.inf:
            raise LineError(f"no value of column {quoted(name)} can meet this infinite {kind} bound")
        for entries, side in ((self.lower, lower), (self.upper, upper)):
            if side is not None:
                self.sets["BOUNDS"].store(entries, column, name, side, self.line)
        if kind in ("BV", "LI", "UI"):
            self.integer_lines.setdefault(column, self.line)

    def _is_column_and_value(self, first: str, second: str) -> bool:
        """Whether two fields are a column and a value, as opposed to a set and a column.

        Where columns are named by numbers, only a blank field for the set tells them apart.
        """
        if lacks_name(self.text) and self.text[14:22].strip() == first and is_number(second):
            return True
        return first in self.columns and second not in self.columns

    def _record(self) -> LinearRecord:
        if not self.columns:
            raise self.source.error(self.line, "the model has no columns")
        for sets in self.sets.values():
            if complaint := sets.missing_choice():
                raise self.source.error(None, complaint)
        for name, line in self.unused_columns.items():
            cause = f"column {quoted(name)} has a bound, but no entry in COLUMNS"
            raise self.source.error(line, f"{cause}: correct the name, or else give it a cost of 0 there")

        indices = np.asarray(self.entry_rows), np.asarray(self.entry_columns)
        shape = len(self.rows), len(self.columns)
        matrix = coo_array((np.asarray(self.entry_values), indices), shape=shape).tocsr()
        if repeats := len(self.entry_values) - matrix.nnz:
            self.notes.append((None, f"entries that repeat a row and column are summed ({repeats} of them)"))
        matrix.eliminate_zeros()

        c, offset = np.zeros(shape[1]), 0.0
        if (objective := self._objective_row()) is not None:
            c = matrix[[objective]].toarray()[0]
            constant, line, _ = self.rhs.get(objective, _UNSET)
            if math.isinf(constant):
                raise self.source.error(line, "the objective's constant is infinite")
            # The constant has moved to the right-hand side, and so has changed its sign, except for GLPK.
            offset += constant if self.written_by_glpk else -constant
        constraints = {name: row for name, row in self.rows.items() if self.row_kinds[row] != "N"}
        sides = np.array([self._row_bounds(name, row) for name, row in constraints.items()]).reshape(-1, 2)
        lower, upper = self._column_bounds()
        return LinearRecord(
            P=self._quadratic_objective(objective),
            A=matrix[np.array(list(constraints.values()), dtype=int)],
            c=c,
            row_lower=sides[:, 0].copy(),
            row_upper=sides[:, 1].copy(),
            lower=lower,
            upper=upper,
            offset=offset,
            maximize=self.comment_says_maximize if self.maximize is None else self.maximize,
            row_names=tuple(constraints),
            column_names=tuple(self.columns),
            name=self.name,
            integers=self.integer_lines,
            notes=tuple(self.notes),
        )

    def _objective_row(self) -> int | None:
        if self.objective_name is None:
            return self.row_kinds.index("N") if "N" in self.row_kinds else None
        row = self.rows.get(self.objective_name)
        if row is None or self.row_kinds[row] != "N":
            raise self.source.error(None, f"OBJNAME {quoted(self.objective_name)} is not an N row")
        return row

    def _quadratic_objective(self, objective: int | None) -> csr_array:
        """The section of another N row is dropped with that row."""
        sections = [section for section in self.quadratic_sections if section.row in (None, objective)]
        if not sections:
            return csr_array((len(self.columns),) * 2)
        if len(sections) > 1:
            cause = f"the objective already has a {sections[0].keyword} section, on line {sections[0].line}"
            raise self.source.error(sections[1].line, cause)
        return sections[0].matrix(self.source, tuple(self.columns), self.notes)

    def _row_bounds(self, name: str, row: int) -> tuple[float, float]:
        kind = self.row_kinds[row]
        rhs, line, _ = self.rhs.get(row, _UNSET)
        width = self.ranges[row].value if row in self.ranges else 0.0 if kind == "E" else math.inf
        if kind == "L" or (kind == "E" and width < 0):
            lower, upper = -math.inf if math.isinf(width) else rhs - abs(width), rhs
        else:
            lower, upper = rhs, math.inf if math.isinf(width) else rhs + abs(width)
        if lower == math.inf or upper == -math.inf:
            raise self.source.error(line, f"row {quoted(name)} cannot meet this infinite right-hand side")
        return lower, upper

    def _binary_columns(self) -> list[int]:
        """A marked column is binary unless it has a bound of any kind, as in CPLEX and HiGHS."""
        return list(self.integer_lines.keys() - self.lower.keys() - self.upper.keys())

    def _column_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.zeros(len(self.columns)), np.full(len(self.columns), np.inf)
        upper[self._binary_columns()] = 1
        lower[list(self.lower)] = [entry.value for entry in self.lower.values()]
        for column, (value, line, _) in self.upper.items():
            upper[column] = value
            if value < 0 and column not in self.lower:
                cause = (
                    f"column {quoted(list(self.columns)[column])} has a negative upper bound and no lower "
                    "bound, which some programs take as minus infinity and others as 0; add an MI or LO bound"
                )
                raise self.source.error(line, cause)
        return lower, upper


def _wrong_fields(expected: str, fields: list[str]) -> LineError:
    return LineError(f"expected {expected}, found {quoted(' '.join(fields))}")
