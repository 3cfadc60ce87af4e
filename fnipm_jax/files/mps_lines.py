"""The syntax of an MPS line: section headers, and the fields of the free and the fixed layout.

Names may hold spaces if the fields keep to the fixed columns, or are separated by tabs or by two spaces or
more. A `*` in column 1 starts a comment, and so does a `$` from the third field on. In the fixed layout a
blank column name continues the column above, and sequence numbers in columns 73 to 80 are ignored.
"""

import re

from fnipm_jax.files.errors import LineError, quoted

QUADRATIC_SECTIONS = frozenset({"QUADOBJ", "QMATRIX", "QSECTION"})
DATA_SECTIONS = QUADRATIC_SECTIONS | {"ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS"}
_SPELLINGS = {"OBJSENS": "OBJSENSE", "OBJSEN": "OBJSENSE"}
SECTIONS = DATA_SECTIONS | {"NAME", "OBJSENSE", *_SPELLINGS, "OBJNAME", "REFROW", "ENDATA"}
UNSUPPORTED = {
    "QCMATRIX": "a quadratic constraint",
    "CSECTION": "a conic constraint",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "a piecewise-linear objective",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
}
"""Sections that must be empty."""
_KEYWORDS = SECTIONS | UNSUPPORTED.keys()

# Columns 2-3, 5-12, 15-22, 25-36, 40-47 and 50-61.
_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12})")
_WIDE_GAP = re.compile(r"\s\s+|\t")
_MOST_FIELDS = 8


def free_fields(line: str) -> list[str]:
    """The words of a line. If there are more than any line may have, the last one holds the rest."""
    return line.split(None, _MOST_FIELDS)


def lacks_name(line: str) -> bool:
    """Whether the fixed layout's first name, of a column or a set, is left blank."""
    return line[3:14].isspace()


def without_sequence_number(line: str) -> str:
    """A line of the fixed layout without columns 73 to 80, in which punched cards were numbered."""
    return line[:61].rstrip() if 72 < len(line) <= 80 and line[61:72].isspace() else line


def fixed_fields(line: str, section: str) -> list[str]:
    """The fields that are not blank, where names may hold spaces.

    A line that has slipped out of the fixed columns is split at tabs and at runs of spaces.
    """
    if "\t" not in line and (match := _FIXED.fullmatch(line.ljust(61))):
        return [field.strip() for field in match.groups() if not field.isspace()]
    *kind, rest = line.split(None, 1) if section in ("ROWS", "BOUNDS") else [line.lstrip()]
    return kind + _WIDE_GAP.split(rest, _MOST_FIELDS)


def header(line: str, words: list[str], section: str) -> str | None:
    """The section that a line opens, or None for data. An unknown section is an error.

    Data is often not indented and columns may be called RHS, so the number of words decides too.
    """
    keyword = words[0].upper()
    flush = not line[0].isspace()
    if keyword not in _KEYWORDS:
        if flush and len(words) == 1 and section in DATA_SECTIONS:
            raise LineError(f"unknown section {quoted(words[0])}")
        return None
    if len(words) > 1 and section in DATA_SECTIONS:
        takes_word = keyword in QUADRATIC_SECTIONS or keyword not in DATA_SECTIONS
        takes_argument = keyword in UNSUPPORTED or keyword == "QSECTION" or (takes_word and len(words) == 2)
        if not (flush and takes_argument):
            return None
    return _SPELLINGS.get(keyword, keyword)
