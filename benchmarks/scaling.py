"""Small problems with a known answer, dressed in numbers from 1e5 to 1e15 that cannot change it."""

from typing import Any

import numpy as np

import fnipm_jax as fn
from benchmarks import machine, options, report
from benchmarks.dressings import FAMILIES, Batch, Verdicts, dressed, jacobians, judge, peers
from benchmarks.dressings.batch import KINDS
from benchmarks.race import OURS


def _by_active_set(batch: Batch, retry: bool) -> Verdicts | None:
    if batch.family != "QP":
        return None
    return judge(batch, fn.solve_batch(batch.problem, fn.ActiveSet(), retry=retry))


SOLVERS = {
    OURS: lambda batch: judge(batch, fn.solve_batch(batch.problem), jacobians(batch)),
    "active-set": lambda batch: _by_active_set(batch, retry=True),
    "active-set-alone": lambda batch: _by_active_set(batch, retry=False),
    "highs": lambda batch: judge(batch, peers.highs(batch)) if batch.family.endswith("LP") else None,
    "clarabel": lambda batch: judge(batch, peers.clarabel(batch)),
}
"""By name: the function from a batch to its verdicts, or to None if the solver does not take the family."""
_HEADINGS = {
    "right": "Right",
    "no_answer": "No answer",
    "false_status": "False status",
    "wrong_value": "Wrong value",
    "wrong_jacobian": "Wrong Jacobian",
    "wrong_x": "Wrong x",
    "unverified": "Fails verify",
}
_PEER_VERDICTS = ("right", "no_answer", "false_status", "wrong_value")
_ALL = "all"


def _verdicts(batch: Batch, solvers: list[str]) -> dict[str, Verdicts]:
    found = {}
    for name in solvers:
        report.progress(f"{batch.family}: {name}")
        try:
            if (verdicts := SOLVERS[name](batch)) is not None:
                found[name] = verdicts
        except ImportError:
            report.progress(f"{name} is not installed")
    return found


def _tallies(batch: Batch, verdicts: dict[str, Verdicts]) -> list[dict[str, Any]]:
    groups = {name: batch.dressing == name for name in dict.fromkeys(batch.dressing.tolist())}
    return [
        {"family": batch.family, "dressing": dressing, "count": int(among.sum())}
        | {"solvers": {name: found.counts(among) for name, found in verdicts.items()}}
        for dressing, among in (groups | {_ALL: np.ones(len(batch), bool)}).items()
    ]


def _print_tallies(tallies: list[dict[str, Any]], solvers: list[str]) -> None:
    ours = _HEADINGS if OURS in solvers else {}
    others = [name for name in solvers if name != OURS]
    rows = []
    for tally in tallies:
        counts = tally["solvers"]
        row = [tally["family"], tally["dressing"], report.cell(tally["count"], ",")]
        row += [report.cell(counts[OURS][verdict], ",") for verdict in ours]
        for name in others:
            row.append(
                " / ".join(f"{counts[name][key]:,}" for key in _PEER_VERDICTS) if name in counts else "–"
            )
        rows.append(row)
    report.print_table(["Family", "Dressing", "Problems", *ours.values(), *others], rows)
    if others:
        print("A peer's figures are right / no answer / false status / wrong value.\n")


def main() -> None:
    """Run the benchmark."""
    parser = options.base_parser("scaling", __doc__, SOLVERS)
    add = parser.add_argument
    add("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES), help="default: all")
    add("--count", type=options.positive(int), default=1200, help="problems a family (default: %(default)s)")
    add("--barely", action="store_true", help="plant contradictions of 1e-5 to 1e-3, and nothing else")
    add("--seed", type=int, default=0, help="default: %(default)s")
    arguments = parser.parse_args()
    if arguments.seed < 0:
        parser.error("--seed must not be negative")
    machine.confine()
    tallies = []
    for family in arguments.families:
        batch = dressed(
            family, arguments.count, arguments.seed, kinds=["barely infeasible"] if arguments.barely else KINDS
        )
        tallies += _tallies(batch, _verdicts(batch, arguments.solvers))
    _print_tallies(tallies, arguments.solvers)
    report.conclude(arguments.json, machine.describe(arguments.solvers), seed=arguments.seed, tallies=tallies)


if __name__ == "__main__":
    main()
