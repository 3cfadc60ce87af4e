"""The report of `fnipm solve` as text: a few lines for one file, or a row for each of several."""

import sys
from collections.abc import Sequence
from typing import Any

_COLUMNS = {
    "status": ("<17", ""),
    "objective": (">17", ".10g"),
    "rows": (">7", ""),
    "cols": (">7", ""),
    "iterations": (">10", ""),
    "error": (">7", ".1e"),
    "seconds": (">7", ".2f"),
}
"""Each column's alignment and format. Widths are fixed, since a row is printed as soon as it is known."""
_ERRORS = {"primal": "primal_residual", "dual": "dual_residual", "gap": "gap"}
_PLACES = {1: "basic", 0: "at the lower bound", 2: "at the upper bound", 3: "free at zero"}
_DROPPED = {"integer_columns": "integrality constraints", "rank_one_blocks": "constraints of rank one"}
_LISTED = 8
"""The most names that are printed in one list."""


def summary(report: dict[str, Any]) -> str:
    """The report on one file."""
    lines = {"status": f"{report['status']}: {report['message']}"}
    if dropped := report.get("relaxed"):
        parts = (
            f"{len(names)} {_DROPPED[kind]} ({_listed(list(map(str, names)))})"
            for kind, names in dropped.items()
            if names
        )
        lines["relaxed"] = f"this solves the relaxation, without {' and '.join(parts)}"
    if report["objective"] is not None:
        lines["objective"] = f"{report['objective']:.10g}"
    lines["iterations"] = f"{report['iterations']} ({report['method']})"
    errors = {name: report[field] for name, field in _ERRORS.items()}
    if None not in errors.values():
        lines["errors"] = ", ".join(f"{name} {error:.1e}" for name, error in errors.items())
    for kind, codes in (report.get("basis") or {}).items():
        groups = {word: [name for name, own in codes.items() if own == code] for code, word in _PLACES.items()}
        lines[kind] = "; ".join(
            f"{len(names)} {word} ({_listed(names)})" for word, names in groups.items() if names
        )
    if report["worst"] is not None:
        lines["worst"] = _printable(report["worst"])
    lines["time"] = f"{report['seconds']:.2f} s on {report['device']}, compilation included"
    return "\n".join(f"{name:<12}{text}" for name, text in lines.items()) + _conflict(report)


def _conflict(report: dict[str, Any]) -> str:
    lines = report["conflict"]["text"].split("\n") if report.get("conflict") else []
    return "".join(f"\n{'' if index else 'conflict':<12}{_printable(line)}" for index, line in enumerate(lines))


def _listed(names: Sequence[str]) -> str:
    return _printable(", ".join([*names[:_LISTED], *["..."] * (len(names) > _LISTED)]))


def header(files: Sequence[str]) -> str:
    """The line above the rows of these files."""
    return _line("file", list(_COLUMNS), files)


def row(report: dict[str, Any], files: Sequence[str]) -> str:
    """The line for `report["file"]`, which is one of `files`."""
    errors = [report[field] for field in _ERRORS.values()]
    values = report | {"error": None if None in errors else max(errors)}
    cells = [
        "-" if values[name] is None else format(values[name], style) for name, (_, style) in _COLUMNS.items()
    ]
    return _line(report["file"], cells, files) + "  relaxed" * ("relaxed" in report) + _conflict(report)


def _line(label: str, cells: Sequence[str], files: Sequence[str]) -> str:
    width = max(len(_printable(name)) for name in ("file", *files))
    aligned = (format(cell, alignment) for cell, (alignment, _) in zip(cells, _COLUMNS.values(), strict=True))
    return "  ".join([_printable(label).ljust(width), *aligned])


def _printable(text: str) -> str:
    """The text with escapes for control characters, and for letters that stdout's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    text = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    return text.encode(encoding, "backslashreplace").decode(encoding)
