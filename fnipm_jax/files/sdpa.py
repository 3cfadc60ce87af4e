"""The parser of SDPA's sparse format.

The header gives m, the number of blocks, their sizes and c. Each begins on a new line, and may be followed by a
label. A negative size is a diagonal block. Each later line is `matrix block row column value`, with F₀ as
matrix 0. Commas, braces and parentheses count as spaces, and `"`, `*` and `=` start a comment. After a line
`*INTEGER` or `*RANK1`, a line such as `*3` marks a variable or a block.
"""

import math
import re
from array import array
from collections.abc import Callable, Iterator
from itertools import accumulate, islice
from typing import TypeVar

import numpy as np
from scipy.sparse import coo_array

from fnipm_jax.files.errors import LineError, quoted
from fnipm_jax.files.limits import Limits
from fnipm_jax.files.numerals import coefficient, integer, is_number
from fnipm_jax.files.records import FirstLines, SemidefiniteRecord
from fnipm_jax.files.source import Source

T = TypeVar("T")

_COMMENT = re.compile(r'["*=\u201c\u201d]')
_WORD = re.compile(r"[^\s,{}()]+")
_DECIMAL_COMMA = re.compile(r"(?<![^\s{(])[+-]?\d++,\d++(?![.\d]|,\d)")
_EXTENSIONS = {"*INTEGER": "variable", "*RANK1": "block"}
"""Sections that are written as comments, so that plain readers pass over them, and what their entries name."""
_EXTENSION_ENTRY = re.compile(r"\s*\*\s*([0-9]{1,18})\s*(?:[*=].*)?")


def parse_sdpa(source: Source, limits: Limits) -> SemidefiniteRecord:
    """Parse an SDPA sparse file. The header is checked against the limits before any entry is read."""
    parser = _SDPAParser(source, limits)
    try:
        return parser.parse()
    except LineError as cause:
        raise source.error(parser.line, cause) from None


class _SDPAParser:
    """One pass over a file."""

    def __init__(self, source: Source, limits: Limits) -> None:
        self.source = source
        self.limits = limits
        self.line = 0
        self.marked: dict[str, FirstLines] = {kind: {} for kind in _EXTENSIONS.values()}
        self.lines = self._data_lines()

    def parse(self) -> SemidefiniteRecord:
        m = self._count("the number of constraint matrices", "rows")
        blocks = self._count("the number of blocks", "columns")
        sizes = self._list(blocks, "block sizes", _block_size)
        starts = [0, *accumulate(size * size if size > 0 else -size for size in sizes)]
        self.limits.check_blocks(starts[-1])
        c = self._list(m, "objective coefficients", lambda word: coefficient(word, math.inf))

        matrices, given, mirrored, lines, values = self._entries(m, sizes, starts)
        if m not in matrices:
            raise LineError(
                f"the file ends with no entry for matrix {m}: it is truncated "
                "(if that matrix is zero, give it one entry of value 0)"
            )
        keep = self._without_repeats(matrices, given, mirrored, lines, values) & (values != 0)
        twin = keep & (given != mirrored)
        rows = np.concatenate([matrices[keep], matrices[twin]])
        columns = np.concatenate([given[keep], mirrored[twin]])
        values = np.concatenate([values[keep], values[twin]])

        constant = rows == 0
        F0 = np.zeros(starts[-1])
        F0[columns[constant]] = values[constant]
        F = coo_array((values[~constant], (rows[~constant] - 1, columns[~constant])), shape=(m, starts[-1]))
        integers, rank_one_blocks = self._marked("variable", m), self._marked("block", blocks)
        return SemidefiniteRecord(F.tocsr(), F0, np.array(c), tuple(sizes), integers, rank_one_blocks)

    def _marked(self, kind: str, count: int) -> FirstLines:
        for index, line in self.marked[kind].items():
            if not 0 <= index < count:
                raise self.source.error(line, f"{kind} {index + 1} does not exist: they run from 1 to {count}")
        return self.marked[kind]

    def _data_lines(self) -> Iterator[str]:
        """The lines that hold data, without their comments."""
        kind = None
        for line, text in self.source.lines():
            self.line = line
            kind = _EXTENSIONS.get(text.lstrip().upper(), kind)
            if kind and (entry := _EXTENSION_ENTRY.fullmatch(text)):
                self.marked[kind].setdefault(int(entry[1]) - 1, line)
            if comment := _COMMENT.search(text):
                text = text[: comment.start()]
            if _WORD.search(text):
                yield text

    def _count(self, what: str, limit: str) -> int:
        (count,) = self._list(1, f"value ({what})", lambda word: integer(word, what))
        if count < 1:
            raise LineError(f"{what} must be at least 1, not {count}")
        self.limits.check(limit, count)
        return count

    def _list(self, count: int, what: str, convert: Callable[[str], T]) -> list[T]:
        """A list of the header. It may span lines, and a label may follow it."""
        values: list[T] = []
        for text in self.lines:
            words = (match[0] for match in _WORD.finditer(text))
            values.extend(map(convert, islice(words, count - len(values))))
            if len(values) == count:
                if is_number(next(words, "")):
                    cause = f"expected {count} {what}, but the list does not end with this line"
                    raise LineError(cause + _comma_hint(text))
                return values
        raise LineError(f"the file ends after {len(values)} of {count} {what}: it is truncated")

    def _entries(self, m: int, sizes: list[int], starts: list[int]) -> list[np.ndarray]:
        """For each entry: its matrix, its position, its mirror image's position, its line and its value."""
        indices, values = array("q"), array("d")
        for text in self.lines:
            words = [match[0] for match in islice(_WORD.finditer(text), 6)]
            if len(words) != 5:
                cause = f"expected matrix, block, row, column and value, found {quoted(text.strip())}"
                raise LineError(cause + _comma_hint(text) * (len(words) > 5))
            matrix, block, i, j = (integer(word, "an index") for word in words[:4])
            if not 0 <= matrix <= m:
                raise LineError(f"matrix {quoted(words[0])} does not exist: they run from 0 to {m}")
            if not 1 <= block <= len(sizes):
                raise LineError(f"block {quoted(words[1])} does not exist: they run from 1 to {len(sizes)}")
            size, start = sizes[block - 1], starts[block - 1]
            if not (1 <= i <= abs(size) and 1 <= j <= abs(size)):
                raise LineError(f"entry ({i}, {j}) is outside block {block}, of order {abs(size)}")
            if size < 0 and i != j:
                raise LineError(f"entry ({i}, {j}) is off the diagonal, but block {block} is diagonal")
            stride = max(size, 0)
            given, mirrored = start + (i - 1) * stride + j - 1, start + (j - 1) * stride + i - 1
            self.limits.check("nonzeros", len(values) + 1)
            indices.extend((matrix, given, mirrored, self.line))
            values.append(coefficient(words[4], math.inf))
        return [*np.asarray(indices).reshape(-1, 4).T, np.asarray(values)]

    def _without_repeats(
        self,
        matrices: np.ndarray,
        given: np.ndarray,
        mirrored: np.ndarray,
        lines: np.ndarray,
        values: np.ndarray,
    ) -> np.ndarray:
        """A mask that keeps one of two equal mirror images.

        Any other repeat is an error, because programs disagree on whether it adds or replaces.
        """
        upper = np.minimum(given, mirrored)
        order = np.lexsort((given, upper, matrices))
        first, second = order[:-1], order[1:]
        same = (matrices[first] == matrices[second]) & (upper[first] == upper[second])
        first, second = first[same], second[same]
        for clash, cause in (
            (given[first] == given[second], "this entry repeats the one on line {}"),
            (values[first] != values[second], "not symmetric: this entry's mirror image on line {} differs"),
        ):
            if clash.any():
                earlier, later = sorted((int(lines[first[clash][0]]), int(lines[second[clash][0]])))
                raise self.source.error(later, cause.format(earlier))
        keep = np.ones(len(values), dtype=bool)
        keep[second] = False
        return keep


def _comma_hint(text: str) -> str:
    """A hint on the likely cause of a line with too many numbers."""
    match = _DECIMAL_COMMA.search(text)
    return f"; a comma separates numbers, so write {quoted(match[0])} with a decimal point" if match else ""


def _block_size(word: str) -> int:
    size = integer(word, "a block size")
    if size == 0:
        raise LineError("a block size must not be 0")
    return size
