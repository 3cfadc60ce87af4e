"""Which format a file is in."""

import re
from pathlib import PurePath
from typing import Literal

from fnipm_jax.files.errors import quoted
from fnipm_jax.files.lp_tokens import OBJECTIVE
from fnipm_jax.files.mps_lines import SECTIONS, free_fields
from fnipm_jax.files.source import Source

Format = Literal["mps", "sdpa", "lp", "cbf"]

_SUFFIXES: dict[str, Format] = {
    ".mps": "mps",
    ".qps": "mps",
    ".dat-s": "sdpa",
    ".sdpa": "sdpa",
    ".lp": "lp",
    ".cbf": "cbf",
}
_COMPRESSED = re.compile(r"\.(gz|bz2|xz)$")


def detect_format(source: Source) -> Format:
    """The format that the suffix names, or else the one that the first statement belongs to."""
    suffix = PurePath(_COMPRESSED.sub("", source.path.lower())).suffix
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    for number, line in source.lines():
        word = free_fields(line)[0]
        if word[0] in '*"\\#':
            continue
        if word.upper() in SECTIONS:
            return "mps"
        if word.upper() == "VER":
            return "cbf"
        if OBJECTIVE.match(line):
            return "lp"
        if word[0].isdigit():
            return "sdpa"
        raise source.error(number, f"not an MPS, SDPA, CBF or CPLEX LP file: it begins {quoted(line.strip())}")
    raise source.error(None, "the file holds nothing but comments")
