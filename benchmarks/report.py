"""Markdown on standard output, progress on standard error, and the JSON file."""

import json
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from benchmarks.race import OURS, Timing, fastest


def progress(text: str) -> None:
    """Say what is being done."""
    print(text, file=sys.stderr, flush=True)


def cell(value: float | None, style: str = "", unit: str = "") -> str:
    """A figure in the given format, by default to three digits or a whole number; a dash for None."""
    if value is None:
        return "–"
    return format(value, style or (",.0f" if value >= 99.95 else "#.3g")) + unit


def ratio(top: float | None, bottom: float | None) -> float | None:
    """The quotient, if both figures exist."""
    return top / bottom if top is not None and bottom else None


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table and a blank line."""
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(str(entry).replace('|', '/') for entry in row)} |")
    print()


def print_timings(timings: Sequence[Timing]) -> None:
    """Print one row for each way of running each solver."""
    header = ["Size", "Solver", "Run as", "Problems", "µs a problem", "Correct", "Compile, s"]
    rows = [
        [
            timing.size,
            timing.solver,
            timing.failure or timing.option,
            cell(timing.count, ","),
            cell(timing.microseconds),
            cell(timing.correct, ".2%", "" if timing.accurate else " (misses)"),
            cell(timing.compile_seconds, ".1f"),
        ]
        for timing in timings
    ]
    print_table(header, rows)


def print_comparison(timings: Sequence[Timing]) -> None:
    """Print each solver's best time by size, and our lead over the fastest peer that meets the accuracy."""
    solvers, rows = list(dict.fromkeys(timing.solver for timing in timings)), []
    for size in dict.fromkeys(timing.size for timing in timings):
        best = {name: fastest(t for t in timings if (t.size, t.solver) == (size, name)) for name in solvers}
        ours, peer = best.get(OURS), fastest(t for t in timings if t.size == size and t.solver != OURS)
        lead = "–"
        if ours and ours.accurate and peer and peer.accurate:
            lead = f"{cell(ratio(peer.microseconds, ours.microseconds), '.2f', 'x')} ({peer.solver})"
        rows.append([size, *map(time_cell, best.values()), lead])
    print_table(["µs a problem", *solvers, "Lead over the fastest accurate peer"], rows)


def time_cell(timing: Timing | None) -> str:
    """The microseconds, with the share of correct answers if that is not all."""
    if timing is None or timing.correct is None:
        return "not run"
    remark = f" ({'' if timing.accurate else 'misses: '}{timing.correct:.2%} correct)"
    return cell(timing.microseconds) + ("" if timing.correct == 1 else remark)


def conclude(path: Path | None, machine: str, **figures: Any) -> None:
    """Print the line on the machine, and write the JSON file if one was asked for."""
    print(machine)
    if path is not None:
        text = json.dumps({"machine": machine, **figures}, indent=1, default=vars)
        path.write_text(text + "\n", encoding="utf-8")
