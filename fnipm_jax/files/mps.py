"""The MPS parser, for the free and the fixed layout.

A range R makes an L row, or an E row with R < 0, the interval [b - |R|, b], and any other [b, b + |R|]. Columns
start at [0, ∞). LO, LI and MI set the lower bound alone, UP, UI and PL the upper one, and FX, FR and BV both.
A blank name of a set continues the set above. An empty section that is not supported is passed over, as is
REFROW. OBJSENSE may be spelt OBJSENS or OBJSEN, and have its value on the same line or the next.
"""

import math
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
from fnipm_jax.files.numerals import bound, coefficient, is_number, number
from fnipm_jax.files.records import LinearRecord, Note, relaxation_note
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


def parse_mps(source: Source, limits: Limits, sets: Mapping[str, str]) -> LinearRecord:
    """Parse an MPS file. `sets` maps RHS, RANGES or BOUNDS to the set to use instead of the first.

    The free layout covers every file without spaces in its names or sequence numbers, so it is tried first.
    If both layouts fail, the one that got further has the real cause.
    """
    failures = []
    for fixed in (False, True):
        parser = _Parser(source, limits, sets, fixed)
        try:
            return parser.parse()
        except FileFormatError as error:
            failures.append((parser.line, error.with_traceback(None)))
            if parser.section == "ENDATA":
                break
    raise max(failures, key=lambda failure: failure[0])[1]


class _Sets:
    """The named sets of an RHS, RANGES or BOUNDS section, of which one is used."""

    def __init__(self, chosen: str | None) -> None:
        self.chosen = chosen
        self.first_lines: dict[str, int] = {}
        self.current = ""

    def accepts(self, name: str | None, line: int) -> bool:
        """Whether a line is in the set used. Without a name it continues the set of the line above."""
        self.current = name or self.current
        self.first_lines.setdefault(self.current, line)
        if self.chosen is None:
            self.chosen = self.current
        return self.current == self.chosen


class _Parser:
    """One pass over a file, in one layout."""

    def __init__(self, source: Source, limits: Limits, sets: Mapping[str, str], fixed: bool) -> None:
        self.source = source
        self.limits = limits
        self.requested_sets = sets
        self.fixed = fixed
        self.line = 0
        self.text = ""
        self.column_above: str | None = None
        self.section, self.section_line = "", 0
        self.notes: list[Note] = []

        self.name = ""
        self.maximize: bool | None = None
        self.sense_comment_line: int | None = None
        self.objective_name: str | None = None
        self.rows: dict[str, int] = {}
        self.row_kinds: list[str] = []
        self.columns: dict[str, int] = {}
        self.entry_rows, self.entry_columns, self.entry_values = array("q"), array("q"), array("d")
        self.quadratic_sections: list[QuadraticSection] = []
        self.coefficient_count = 0
        self.sets = {section: _Sets(sets.get(section)) for section in ("RHS", "RANGES", "BOUNDS")}
        # By row or column: the value and the line that gave it.
        self.rhs: dict[int, tuple[float, int]] = {}
        self.ranges: dict[int, tuple[float, int]] = {}
        self.upper: dict[int, tuple[float, int]] = {}
        self.lower: dict[int, float] = {}
        self.late_columns: dict[str, int] = {}
        """Those without an entry in COLUMNS, and their first lines."""
        self.inside_markers = False
        self.integer_lines: dict[int, int] = {}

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
                if text.upper().startswith("*SENSE:MAX"):
                    self.sense_comment_line = self.line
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
        """Some programs leave out of COLUMNS a column that has no cost and is in no row."""
        if name not in self.columns:
            # A line that lacks a field, or is split in the wrong layout, has a number in place of the name.
            if not self.columns or is_number(name.split()[-1]):
                raise LineError(f"unknown column {quoted(name)}: it has no entry in COLUMNS")
            self.columns[name], self.late_columns[name] = len(self.columns), self.line
            self.limits.check("columns", len(self.columns))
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

    def _read_row_values(self, fields: list[str], values: dict[int, tuple[float, int]]) -> None:
        named = len(fields) % 2
        if not 2 <= len(fields) <= 5 or (not named and fields[0] not in self.rows and fields[1] in self.rows):
            raise _wrong_fields("a set name and one or two pairs of row and value", fields)
        used = self.sets[self.section].accepts(fields[0] if named else None, self.line)
        for i in range(named, len(fields), 2):
            row, value = self._row(fields[i]), bound(fields[i + 1])
            if used:
                earlier, line = values.setdefault(row, (value, self.line))
                if earlier != value:
                    raise LineError(f"row {quoted(fields[i])} has another {self.section} on line {line}")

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
        if not self.sets["BOUNDS"].accepts(rest[0] if rest else None, self.line):
            return
        if lower == math.inf or upper == -math.inf:
            raise LineError(f"no value of column {quoted(name)} can meet this infinite {kind} bound")
        if lower is not None:
            self.lower[column] = lower
        if upper is not None:
            self.upper[column] = upper, self.line
        if kind in ("BV", "LI", "UI"):
            self.integer_lines.setdefault(column, self.line)

    def _is_column_and_value(self, first: str, second: str) -> bool:
        """Or else a set and a column. Where columns are named by numbers, only the blank field tells."""
        if lacks_name(self.text) and self.text[14:22].strip() == first and is_number(second):
            return True
        return first in self.columns and second not in self.columns

    def _record(self) -> LinearRecord:
        if not self.columns:
            raise self.source.error(self.line, "the model has no columns")
        self._review_sets()
        if self.integer_lines:
            line, message = relaxation_note(min(self.integer_lines.values()), len(self.integer_lines))
            if binary := self._binary_columns():
                message += f"; those with no entry in BOUNDS ({len(binary)} of them) lie in [0, 1]"
            self.notes.append((line, message))
        if self.late_columns:
            (name, line), more = next(iter(self.late_columns.items())), len(self.late_columns) - 1
            message = f"column {quoted(name)}{f' (and {more} more)' if more else ''} has no entry in COLUMNS"
            self.notes.append((line, f"{message}: it is a new variable, unless the name is misspelt"))
        if self.sense_comment_line and self.maximize is None:
            message = "only this comment says to maximise, so the model is minimised; add OBJSENSE MAX"
            self.notes.append((self.sense_comment_line, message))

        indices = np.asarray(self.entry_rows), np.asarray(self.entry_columns)
        shape = len(self.rows), len(self.columns)
        matrix = coo_array((np.asarray(self.entry_values), indices), shape=shape).tocsr()
        if repeats := len(self.entry_values) - matrix.nnz:
            self.notes.append((None, f"entries that repeat a row and column are summed ({repeats} of them)"))
        matrix.eliminate_zeros()

        c, offset = np.zeros(shape[1]), 0.0
        if (objective := self._objective_row()) is not None:
            c = matrix[[objective]].toarray()[0]
            constant, line = self.rhs.get(objective, (0.0, None))
            if math.isinf(constant):
                raise self.source.error(line, "the objective's constant is infinite")
            offset -= constant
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
            maximize=bool(self.maximize),
            row_names=tuple(constraints),
            column_names=tuple(self.columns),
            name=self.name,
            notes=tuple(self.notes),
        )

    def _review_sets(self) -> None:
        for section, sets in self.sets.items():
            names = list(sets.first_lines)
            listed = ", ".join(map(quoted, names[:5])) + (", ..." if len(names) > 5 else "")
            if (requested := self.requested_sets.get(section)) is not None:
                if requested not in names:
                    cause = f"no {section} set is named {quoted(requested)}; the file has {listed or 'none'}"
                    raise self.source.error(None, cause)
            elif len(names) > 1:
                message = (
                    f"only the first of the {section} sets {listed} is used; "
                    f"choose one with read(..., {section.lower()}=NAME)"
                )
                self.notes.append((sets.first_lines[names[1]], message))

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
        rhs, line = self.rhs.get(row, (0.0, None))
        width, _ = self.ranges.get(row, (0.0 if kind == "E" else math.inf, None))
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
        lower[list(self.lower)] = list(self.lower.values())
        ambiguous = []
        for column, (value, line) in self.upper.items():
            upper[column] = value
            if value < 0 and column not in self.lower:
                lower[column] = -np.inf
                ambiguous.append(line)
        if ambiguous:
            others = f" (and {len(ambiguous) - 1} more)" if len(ambiguous) > 1 else ""
            message = (
                f"negative upper bound with no lower bound{others}: the lower bound is taken as minus "
                "infinity, where some solvers keep 0; add an MI or LO bound to say which is meant"
            )
            self.notes.append((min(ambiguous), message))
        return lower, upper


def _wrong_fields(expected: str, fields: list[str]) -> LineError:
    return LineError(f"expected {expected}, found {quoted(' '.join(fields))}")
