"""The words of a CPLEX LP file: numbers, names, operators and section keywords."""

import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from fnipm_jax.files.errors import LineError, quoted
from fnipm_jax.files.source import Source

OBJECTIVE = re.compile(r"\s*(min|max)(imi[sz]e|imum)?(?![^\s\\:])", re.IGNORECASE)
"""How the first statement of an LP file begins."""
INFINITIES = ("inf", "infinity")
NO_GROUPS = "parentheses do not group terms: multiply them out"

# An index in brackets or parentheses belongs to its name, with any minus in it.
_PLAIN = r"[^\s+\-*/^<>=:\[\]]"
_INDEX = r"\[(?:[^\s\[\]]|\[[^\s\[\]]*+\])*+\]|\([^\s()+*^<>=:]*+\)"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:[eE][+-]?[0-9]++)?(?:,[0-9]++)?)
    |(?P<name>(?:{_PLAIN}|/(?=[^\W\d]))(?:{_INDEX}|{_PLAIN}|/)*+)
    |(?P<comparison>[<>]=?|=[<>=]?)
    |(?P<arrow>->)
    |(?P<sign>[+-])
    |(?P<mark>\S)""",
    re.VERBOSE,
)
_SECTIONS = {
    "constraints": "subject to|such that|st|s.t.|st.",
    "bounds": "bounds|bound",
    "lazy constraints and user cuts": "lazy constraints|user cuts",
    "general constraints": "general constraints|general constraint|gen cons|gencons|g.c.",
    "piecewise-linear objectives": "pwlobj|pwl",
    "general": "general|generals|gen|integer|integers|int",
    "binary": "binary|binaries|bin",
    "semi-continuous variables": "semi - continuous|semi|semis",
    "SOS sections (special ordered sets)": "sos",
    "end": "end",
}
_KEYWORDS = {tuple(words.split()): name for name, own in _SECTIONS.items() for words in own.split("|")}
_FIRST_WORDS = {words[0] for words in _KEYWORDS}
_LOOKAHEAD, _CHUNK = 12, 4096


class Token(NamedTuple):
    """`kind` is a group of `_TOKEN`, or "" past the end of the file."""

    kind: str
    text: str
    line: int


class Tokens:
    """A file's tokens without its comments. Only a chunk of them is held at a time."""

    def __init__(self, source: Source) -> None:
        self._rest, self._held, self._index = self._scanned(source), [Token("", "", 0)], 1
        self.last = self._held[0]
        """The token that was taken last."""
        self._refill()

    @staticmethod
    def _scanned(source: Source) -> Iterator[Token]:
        line = 0
        for line, text in source.lines():
            for match in _TOKEN.finditer(text.partition("\\")[0]):
                yield Token(match.lastgroup or "", match[0], line)
        yield from itertools.repeat(Token("", "", line))

    def _refill(self) -> None:
        self._held, self._index = [*self._held[self._index :], *itertools.islice(self._rest, _CHUNK)], 0
        self.next = self._held[0]

    def peek(self, ahead: int) -> Token:
        """The token this many places after `next`."""
        return self._held[self._index + ahead]

    def take(self) -> Token:
        """The next token, which is then passed."""
        self._index += 1
        self.last, self.next = self.next, self._held[self._index]
        if self._index + _LOOKAHEAD > len(self._held):
            self._refill()
        return self.last

    def accept(self, text: str) -> bool:
        """Whether the next token is this one, which is then passed."""
        return self.next.text == text and bool(self.take())

    def on_new_line(self) -> bool:
        """Whether the next token begins a line."""
        return self.next.line != self.last.line

    def keyword(self) -> tuple[str, int] | None:
        """The section that the next words name, and how many they are."""
        if self.next.text.lower() in _FIRST_WORDS:
            words = tuple(own.text.lower() for own in map(self.peek, range(3)) if own.line == self.next.line)
            for count in range(len(words), 0, -1):
                if words[:count] in _KEYWORDS:
                    return _KEYWORDS[words[:count]], count
        return None


def rows_heading_line(source: Source) -> int:
    """The line of the heading of the constraints, or 0 if no line begins with one beyond doubt.

    A variable may be called `st`, so the word alone does not tell. But the objective has no comparison and
    only one label, and the heading is the last such word that stands alone before either.
    """
    tokens, found = Tokens(source), 0
    while tokens.next.kind not in ("", "comparison") and not (found and tokens.next.text == ":"):
        section, count = tokens.keyword() or ("", 0)
        if section == "constraints" and tokens.on_new_line() and tokens.last.kind != "sign":
            after = tokens.peek(count)
            if count > 1:
                return tokens.next.line
            if after.line != tokens.next.line and not (found and after.kind == "comparison"):
                found = tokens.next.line
        tokens.take()
    return found


def stem(name: str) -> str:
    """A name without what may have been meant as punctuation or arithmetic, as in `(x)`, `x;` and `x/2`."""
    bare = re.sub(r"/[0-9.]+$", "", name.strip(",;"))
    return bare.lstrip("({").rstrip(")}") if bare[:1] in "({" or bare.count("(") < bare.count(")") else bare


def check_name(name: str) -> None:
    """Refuse a variable's name that was meant as something else. It would stand for a new variable."""
    if not name.strip("(){}"):
        raise LineError(f"{quoted(name)} is not a name, and {NO_GROUPS}")
    if name[0] == "." or not name.strip(",;"):
        raise LineError(f"{quoted(name)} is not a name: no punctuation separates terms or ends a statement")
    if name.lower() in (*INFINITIES, "nan"):
        raise LineError(f"{quoted(name)} is not a name, and a coefficient must be finite")
    for character in "" if name.isascii() else re.split(r"[\[(]", name)[0]:
        if not character.isascii() and (
            unicodedata.category(character) in ("Sm", "Pd", "Cf") or character in "·²"
        ):
            raise LineError(f"{quoted(name)} holds the symbol U+{ord(character):04X}: write operators in ASCII")
