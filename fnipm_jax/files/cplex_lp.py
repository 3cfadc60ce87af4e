"""The parser of the CPLEX LP format, with the names and ranges that other writers add to it.

A row is `name: terms >= number`, or a range `number <= terms <= number`, and the number ends its line. A
constant on the left moves to the right, repeated terms add up, and parentheses do not group terms. A name may
hold an index, as x[1,2] and x(1,2) do, and punctuation, and may be spelt like a keyword. `Bounds:` alone on its
line opens the section, and with a bound behind it is an error. A backslash starts a comment.
"""

import math
from array import array

import numpy as np
from scipy.sparse import coo_array, csr_array

from fnipm_jax.files.errors import LineError, quoted
from fnipm_jax.files.limits import Limits
from fnipm_jax.files.lp_tokens import (
    INFINITIES,
    NO_GROUPS,
    OBJECTIVE,
    Tokens,
    check_name,
    rows_heading_line,
    stem,
)
from fnipm_jax.files.numerals import bound, coefficient
from fnipm_jax.files.records import FirstLines, LinearRecord, Note
from fnipm_jax.files.source import Source

Sides = tuple[float | None, float | None]
"""The lower and the upper side that a comparison sets."""


def parse_cplex_lp(source: Source, limits: Limits) -> LinearRecord:
    """Parse a CPLEX LP file."""
    parser = _LPParser(source, limits)
    try:
        return parser.parse()
    except LineError as cause:
        raise source.error(parser.tokens.last.line, cause) from None


class _Entries:
    """The entries of a sparse matrix. Those in one place add up."""

    def __init__(self) -> None:
        self.rows, self.columns, self.values = array("q"), array("q"), array("d")

    def add(self, row: int, column: int, value: float) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)

    def matrix(self, *shape: int) -> csr_array:
        places = np.asarray(self.rows), np.asarray(self.columns)
        matrix = coo_array((np.asarray(self.values), places), shape=shape).tocsr()
        matrix.eliminate_zeros()
        return matrix


class _LPParser:
    """One pass over a file. An error belongs to the line of the token that was taken last."""

    def __init__(self, source: Source, limits: Limits) -> None:
        self.source, self.tokens, self.limits = source, Tokens(source), limits
        self.rows_heading_line = rows_heading_line(source)
        self.section = "objective"
        self.columns: dict[str, int] = {}
        self.punctuated: dict[str, int] = {}
        """The names that differ from their `stem`, and their first lines."""
        self.row_names: list[str] = []
        self.sides: list[tuple[float, float]] = []
        self.costs, self.entries, self.products = _Entries(), _Entries(), _Entries()
        self.lower: dict[int, float] = {}
        self.upper: dict[int, tuple[float, int]] = {}
        self.integer_lines: FirstLines = {}
        self.binary: set[int] = set()

    def parse(self) -> LinearRecord:
        tokens = self.tokens
        if not OBJECTIVE.match(sense := tokens.take().text):
            raise LineError(f"expected Minimize or Maximize, found {quoted(sense)}")
        tokens.accept(":")
        if not self._ends_objective():
            self._label()
        offset = self._sum(self.costs, 0)
        readers = {"constraints": self._constraint, "bounds": self._bound}
        readers |= dict.fromkeys(("general", "binary"), self._integer)
        while self.section != "end":
            if header := self._header():
                self._open(*header)
            elif self.section == "objective" or not tokens.next.kind:
                raise self._unexpected("+, - or a section such as Subject To")
            elif self.section in readers:
                readers[self.section]()
            else:
                raise LineError(f"{self.section} are not supported")
        if tokens.next.kind:
            raise LineError(f"{quoted(tokens.take().text)} follows End: a file holds one model")
        return self._record(sense.lower().startswith("max"), offset)

    def _unexpected(self, expected: str) -> LineError:
        token = self.tokens.take()
        if not token.kind:
            return LineError("the file does not finish with End: it may be truncated")
        if token.kind == "arrow":
            return LineError("indicator constraints are not supported")
        if token.text in ("^", "*"):
            return LineError("quadratic terms must be inside brackets, as in [ x ^ 2 + x * y ] / 2")
        if token.kind == "name" and token.text.lower() not in INFINITIES:
            check_name(token.text)
        return LineError(f"expected {expected}, found {quoted(token.text)}")

    def _header(self) -> tuple[str, int] | None:
        """The section that begins here, and the length of its header. A name may be spelt like a keyword."""
        tokens = self.tokens
        if not (keyword := tokens.keyword()):
            return None
        (section, count), word = keyword, tokens.next
        after, then = tokens.peek(count), tokens.peek(count + 1)
        alone = after.line != word.line or not after.kind
        opens_rows = section == "constraints" and self.section != "constraints"
        if after.text == ":" and not alone:
            is_header = then.line != word.line or count > 1 or (opens_rows and self.section == "objective")
            return (section, count + 1) if is_header else None
        if count > 1:
            return keyword
        if self.section in ("general", "binary") and word.text in self.columns:
            return keyword if section == "end" and not after.kind else None
        if section == "constraints" and not opens_rows:
            return None
        if opens_rows and word.line == self.rows_heading_line:
            return keyword
        if after.kind == "sign":
            # What follows is a row after the first heading, or a bound such as `-5 <= x` after the second.
            begins_bound = section == "bounds" and (alone or self._has_leading_side(count))
            return keyword if opens_rows or begins_bound else None
        if alone:
            return None if after.kind == "comparison" else keyword
        return None if after.kind in ("comparison", "mark") or after.text.lower() == "free" else keyword

    def _ends_objective(self) -> bool:
        """Whether a section begins where the objective could go on with a variable."""
        tokens = self.tokens
        if self.section != "objective" or tokens.next.line < self.rows_heading_line or not self._header():
            return False
        # On the line of a label or a number, a single word is a variable unless a statement follows it there.
        is_one_word, after = (tokens.keyword() or ("", 0))[1] == 1, tokens.peek(1)
        ends_term = bool(after.kind) and (after.line != tokens.next.line or after.kind == "sign")
        return tokens.on_new_line() or not (is_one_word and ends_term)

    def _open(self, section: str, count: int) -> None:
        for _ in range(count):
            self.tokens.take()
        if section == "constraints" and self.section in ("general", "binary"):
            raise LineError(f"the constraints must come before the {self.section} section")
        self.section = section

    def _label(self) -> str | None:
        tokens = self.tokens
        if tokens.next.kind not in ("name", "number") or tokens.peek(1).text != ":":
            return None
        name = tokens.take().text
        tokens.take()
        return name

    def _column(self) -> int:
        if self.tokens.next.kind != "name":
            raise self._unexpected("a variable")
        name = self.tokens.take().text
        if (column := self.columns.get(name)) is None:
            check_name(name)
            column = self.columns[name] = len(self.columns)
            self.limits.check("columns", len(self.columns))
            if stem(name) != name:
                self.punctuated[name] = self.tokens.last.line
        return column

    def _sign(self) -> float:
        sign = 1.0
        while self.tokens.next.kind == "sign":
            sign = -sign if self.tokens.take().text == "-" else sign
        return sign

    def _sum(self, entries: _Entries, row: int) -> float:
        """Read the terms of a row into the entries, and return the sum of its constants."""
        tokens, constant, opening = self.tokens, 0.0, None
        going = tokens.next.kind not in ("comparison", "") and not self._ends_objective()
        while going:
            value = self._sign()
            if tokens.accept("["):
                self._products(value)
            elif tokens.next.kind != "number":
                entries.add(row, self._column(), value)
            else:
                value *= coefficient(tokens.take().text)
                if tokens.accept("*") or (tokens.next.kind == "name" and not self._ends_statement()):
                    entries.add(row, self._column(), value)
                else:
                    constant += value
            self._count()
            # A name may hold a parenthesis, but one that another name closes was meant to group them.
            if surplus := tokens.last.text.count("(") - tokens.last.text.count(")"):
                if surplus < 0 and opening:
                    raise LineError(f"{quoted(opening)} is not a name, and {NO_GROUPS}")
                opening = tokens.last.text if surplus > 0 else None
            going = tokens.next.kind == "sign"
        return constant

    def _ends_statement(self) -> bool:
        """Whether a number is a constant, because the name after it begins something else."""
        last_word = self.tokens.next.text.lower() == "end" and not self.tokens.peek(1).kind
        is_label = self.tokens.peek(1).text == ":"
        return last_word or is_label or (self.tokens.on_new_line() and self._ends_objective())

    def _count(self) -> None:
        self.limits.check("nonzeros", len(self.entries.values) + len(self.products.values))

    def _products(self, sign: float) -> None:
        """The terms up to the closing bracket, as the Q of xᵀQx."""
        tokens, values, first = self.tokens, self.products.values, len(self.products.values)
        if self.section != "objective":
            raise LineError("quadratic constraints are not supported")
        while not tokens.accept("]"):
            if len(values) > first and tokens.next.kind != "sign":
                raise self._unexpected("+, - or ]")
            value = sign * self._sign()
            if tokens.next.kind == "number":
                value *= coefficient(tokens.take().text)
                tokens.accept("*")
            left = right = self._column()
            if tokens.accept("*"):
                right = self._column()
            elif tokens.accept("^"):
                self._two("the exponent")
            else:
                raise self._unexpected("^ 2, or * and a second variable")
            self.products.add(left, right, value)
            self._count()
        if tokens.accept("/"):
            self._two("the divisor")
            values[first:] = array("d", (value / 2 for value in values[first:]))

    def _two(self, what: str) -> None:
        if self.tokens.next.kind != "number" or coefficient(self.tokens.next.text) != 2:
            raise self._unexpected(f"2 as {what}")
        self.tokens.take()

    def _is_value(self, ahead: int) -> bool:
        token = self.tokens.peek(ahead)
        return token.kind == "number" or token.text.lower() in INFINITIES

    def _value(self) -> float:
        sign = self._sign()
        if not self._is_value(0):
            raise self._unexpected("a number (variables go on the left)")
        return sign * bound(self.tokens.take().text)

    def _comparison(self) -> int:
        """-1, 0 or 1 for ≤, = or ≥."""
        if self.tokens.next.kind != "comparison":
            raise self._unexpected(
                "+, -, <=, >= or =" if self.section == "constraints" else "<=, >=, = or free"
            )
        text = self.tokens.take().text
        return (">" in text) - ("<" in text)

    def _sides(self, direction: int, value: float) -> Sides:
        if math.isinf(value) and direction * value != -math.inf:
            raise LineError("no value can meet this infinite bound")
        return value if direction >= 0 else None, value if direction <= 0 else None

    def _past_signs(self, ahead: int) -> int:
        """The place after the signs that begin here. Some programs write two, as in `+-0.0`."""
        for _ in range(2):
            ahead += self.tokens.peek(ahead).kind == "sign"
        return ahead

    def _has_leading_side(self, ahead: int) -> bool:
        """Whether a number, a comparison and terms begin here. `0 >= -1` does not: it is an empty row."""
        peek, number = self.tokens.peek, self._past_signs(ahead)
        if not (self._is_value(number) and peek(number + 1).kind == "comparison"):
            return False
        last = self._past_signs(number + 2)
        return not (self._is_value(last) and peek(last + 1).line != peek(last).line)

    def _leading(self) -> Sides:
        """The side that a number sets from the left, if the statement begins with one."""
        if not self._has_leading_side(0):
            return None, None
        value = self._value()
        return self._sides(-self._comparison(), value)

    def _trailing(self, leading: Sides) -> Sides:
        """The lower and the upper side, once the comparison after the terms has been read."""
        lower, upper = self._sides(self._comparison(), self._value())
        if any(
            first is not None and second is not None
            for first, second in zip(leading, (lower, upper), strict=True)
        ):
            raise LineError("the two comparisons of a range must both be <=, or both be >=")
        return leading[0] if lower is None else lower, leading[1] if upper is None else upper

    def _constraint(self) -> None:
        tokens, row = self.tokens, len(self.sides)
        name, listed = self._label(), len(self.entries.values)
        self.limits.check("rows", row + 1)
        leading = self._leading()
        constant = self._sum(self.entries, row)
        lower, upper = self._trailing(leading)
        if not (tokens.on_new_line() or tokens.peek(1).text == ":" or self._header()):
            raise self._unexpected("the end of the line after the right-hand side, which is one number")
        if name and name.lower() == "bounds" and len(self.entries.values) == listed + 1:
            raise LineError(
                f"{quoted(name)} with a colon names a row: put it on a line of its own, or rename it"
            )
        self.row_names.append(name or f"HiGHS_R{row}")  # Other programs name such a row in the same way.
        self.sides.append(
            (-math.inf if lower is None else lower - constant, math.inf if upper is None else upper - constant)
        )

    def _bound(self) -> None:
        tokens, sides = self.tokens, self._leading()
        column = self._column()
        if sides == (None, None) and tokens.next.text.lower() == "free":
            tokens.take()
            sides = -math.inf, math.inf
        elif sides == (None, None) or tokens.next.kind == "comparison":
            sides = self._trailing(sides)
        if not (tokens.on_new_line() or tokens.next.kind == "name" and self._begins_bound()):
            raise self._unexpected("the end of the line after a bound")
        if sides[0] is not None:
            self.lower[column] = sides[0]
        if sides[1] is not None:
            self.upper[column] = sides[1], tokens.last.line

    def _begins_bound(self) -> bool:
        after = self.tokens.peek(1)
        return bool(self._header()) or after.kind == "comparison" or after.text.lower() == "free"

    def _integer(self) -> None:
        column = self._column()
        self.integer_lines.setdefault(column, self.tokens.last.line)
        if self.section == "binary":
            self.binary.add(column)

    def _record(self, maximize: bool, offset: float) -> LinearRecord:
        m, n, notes = len(self.sides), len(self.columns), list[Note]()
        if not n:
            raise LineError("the model has no columns")
        for name, line in self.punctuated.items():
            if stem(name) in self.columns:
                cause = (
                    f"{quoted(name)} would be another variable than {quoted(stem(name))}: the format has no "
                )
                raise self.source.error(line, cause + "punctuation, division or groups; rename it if it is one")
        lower, upper, binary = np.zeros(n), np.full(n, np.inf), list(self.binary)
        lower[list(self.lower)] = list(self.lower.values())
        upper[list(self.upper)] = [value for value, _ in self.upper.values()]
        lower[binary], upper[binary] = np.maximum(lower[binary], 0), np.minimum(upper[binary], 1)
        if lines := [line for own, (value, line) in self.upper.items() if value < 0 and own not in self.lower]:
            message = "negative upper bound with no lower bound: that stays 0, so the model is infeasible"
            notes.append((min(lines), f"{message}; write -inf <= in front if it has none"))
        sides, Q = np.reshape(self.sides, (m, 2)), self.products.matrix(n, n)
        return LinearRecord(
            P=Q + Q.T,
            A=self.entries.matrix(m, n),
            c=self.costs.matrix(1, n).toarray()[0],
            row_lower=sides[:, 0].copy(),
            row_upper=sides[:, 1].copy(),
            lower=lower,
            upper=upper,
            offset=offset,
            maximize=maximize,
            row_names=tuple(self.row_names),
            column_names=tuple(self.columns),
            name="",
            integers=self.integer_lines,
            notes=tuple(notes),
        )
