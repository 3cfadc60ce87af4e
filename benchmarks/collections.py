"""Public collections of test problems with default settings, judged against their reference.csv."""

import argparse
import itertools
import math
import queue
import statistics
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks import machine, options, references, report
from benchmarks.race import OURS
from benchmarks.references import Reference
from benchmarks.solvers.files import SOLVERS, Answer, solve_apart

SHIFT = 1.0
"""Seconds that are added to each time before the geometric mean is taken."""
_CONIC = {"sdplib": (OURS, "csdp"), "cblib": (OURS,)}
"""The solvers of each conic collection. The others have all but CSDP."""


class Result(NamedTuple):
    """A problem, and each solver's answer with its `error` and `verdict`."""

    problem: Reference
    answers: dict[str, Answer]


def _solve_all(problems: list[Reference], solvers: list[str], arguments: argparse.Namespace) -> list[Result]:
    idle: queue.SimpleQueue[int] = queue.SimpleQueue()
    for core in machine.cores()[-arguments.jobs :]:
        idle.put(core)

    def solve(problem: Reference) -> Result:
        core, answers = idle.get(), {}
        try:
            for name in solvers:
                answer = solve_apart(
                    name,
                    problem.path,
                    core,
                    arguments.time_limit,
                    1e9 * arguments.memory_limit,
                    arguments.shuffle,
                )
                error = references.relative_error(problem, answer.get("objective"))
                answers[name] = answer | {"error": error, "verdict": references.verdict(problem, answer)}
                report.progress(f"{problem.name}: {name}: {_outcome(answers[name])}")
        finally:
            idle.put(core)
        return Result(problem, answers)

    with ThreadPoolExecutor(arguments.jobs) as pool:
        return list(pool.map(solve, problems))


def _outcome(answer: Answer) -> str:
    remark = {"right": ", ray verified" if answer.get("ray") else "", "no answer": ""}
    return answer["status"] + remark.get(answer["verdict"], f" (**{answer['verdict']}**)")


def _print_results(results: list[Result], solvers: list[str], columns: str) -> None:
    header, rows = (
        ["Problem", "Rows", columns],
        [[problem.name, problem.rows, problem.columns] for problem, _ in results],
    )
    for name in solvers:
        ours = ["Status", "Error", "Factorizations", "Seconds", "Of which analysis", "Compile, s", "Peak MB"]
        header += ours if name == OURS else [f"{name}, s"]
        for row, (_, answers) in zip(rows, results, strict=True):
            answer = answers[name]
            seconds = report.cell(answer.get("seconds"))
            if name != OURS:
                row.append(seconds if answer["verdict"] == "right" else f"{seconds}, {_outcome(answer)}")
                continue
            row += [
                _outcome(answer),
                report.cell(answer["error"], ".0e"),
                answer.get("iterations", "–"),
                seconds,
            ]
            row.append(report.cell(answer.get("analysis_seconds")))
            row.append(report.cell(answer.get("compile_seconds"), ".1f"))
            row.append(report.cell(report.ratio(answer.get("peak_bytes"), 1e6), ",.0f"))
    report.print_table(header, rows)


def summary(results: list[Result], solver: str) -> str:
    """One solver's counts and extremes over some problems, in words."""
    answers = {problem.name: found[solver] for problem, found in results}
    parts = [f"{sum(answer['verdict'] == 'right' for answer in answers.values())} of {len(answers)} right"]
    for verdict in ("no answer", "bad ray", "unsettled", "wrong"):
        if names := [name for name, answer in answers.items() if answer["verdict"] == verdict]:
            parts.append(f"{verdict}: {', '.join(names)}")
    false = [
        name
        for name, answer in answers.items()
        if (answer["status"], answer["verdict"]) == ("optimal", "wrong")
    ]
    parts.append(f"false OPTIMAL: {', '.join(false) or 'none'}")
    finished = {name: answer for name, answer in answers.items() if "seconds" in answer}
    if solver == OURS and finished:
        parts.append(f"median {statistics.median(a['iterations'] for a in finished.values()):g} factorizations")
        if errors := [(a["error"], name) for name, a in finished.items() if a.get("error") is not None]:
            parts.append(f"largest error {max(errors)[0]:.0e} ({max(errors)[1]})")
        seconds, name = max((a["seconds"] + a["compile_seconds"], name) for name, a in finished.items())
        parts.append(f"longest that finished {seconds:.1f} s with compilation ({name})")
        if peaks := [(a["peak_bytes"], name) for name, a in answers.items() if a.get("peak_bytes")]:
            parts.append(f"most memory {max(peaks)[0] / 1e6:,.0f} MB ({max(peaks)[1]})")
    return "; ".join(parts)


def shifted_mean(seconds: list[float]) -> float:
    """The shifted geometric mean."""
    return statistics.geometric_mean(time + SHIFT for time in seconds) - SHIFT


def _print_means(results: list[Result], solvers: list[str]) -> None:
    """Each pair is compared on the problems that both get right, so that no failure counts as a time."""
    rows = []
    for ours, peer in itertools.product([OURS], solvers):
        if ours not in solvers or peer == OURS:
            continue
        both = [found for _, found in results if found[ours]["verdict"] == found[peer]["verdict"] == "right"]
        if both:
            means = [shifted_mean([found[name]["seconds"] for found in both]) for name in (ours, peer)]
            plain = statistics.geometric_mean(found[ours]["seconds"] / found[peer]["seconds"] for found in both)
            ratios = (f"{ratio:.2f}" for ratio in (means[0] / means[1], plain))
            rows.append([ours, peer, len(both), *map(report.cell, means), *ratios])
    if rows:
        print(f"Geometric means with a shift of {SHIFT:g} s, analysis included and compilation apart:\n")
        report.print_table(
            ["Ours", "Peer", "Problems", "Ours, s", "Peer, s", "Ratio", "Without the shift"], rows
        )


def _parser() -> argparse.ArgumentParser:
    parser = options.base_parser("collections", __doc__, SOLVERS)
    parser.set_defaults(solvers=[name for name in SOLVERS if name != "crossover"])
    whole, real = options.positive(int), options.positive(float)
    parser.add_argument("collection", choices=references.COLLECTIONS)
    parser.add_argument("names", nargs="*", default=[], help="default: all")
    parser.add_argument(
        "--data",
        type=Path,
        default=references.DEFAULT_FOLDER,
        help="holds a folder a collection (or FNIPM_DATA)",
    )
    parser.add_argument("--main", action="store_true", help="only the group that the first summary counts")
    parser.add_argument("--shuffle", type=whole, default=0, metavar="SEED", help="reorder rows and columns")
    parser.add_argument("--min-rows", type=whole, default=0)
    parser.add_argument("--max-rows", type=whole, default=math.inf)
    parser.add_argument("--max-columns", type=whole, default=math.inf, help="for SDPs, the order")
    parser.add_argument("--jobs", type=whole, default=1, help="problems at once, one a core (default: 1)")
    parser.add_argument("--time-limit", type=real, default=300, help="seconds for a process (default: 300)")
    parser.add_argument("--memory-limit", type=real, default=6, help="GB for a process, on Linux (default: 6)")
    return parser


def _chosen(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> list[Reference]:
    try:
        listed = references.load(arguments.data, arguments.collection)
    except OSError as error:
        parser.error(f"cannot read {error.filename}: name the data folder with --data or FNIPM_DATA")
    if unknown := set(arguments.names) - {problem.name for problem in listed}:
        parser.error(f"{arguments.collection} has no problem {', '.join(sorted(unknown))}")
    problems = [
        problem
        for problem in listed
        if (not arguments.names or problem.name in arguments.names)
        and arguments.min_rows <= problem.rows <= arguments.max_rows
        and problem.columns <= arguments.max_columns
        and (not arguments.main or references.main_group(arguments.collection, problem))
    ]
    if not problems:
        parser.error("no problem passes the filters")
    return problems


def main() -> None:
    """Run the benchmark."""
    parser = _parser()
    arguments = parser.parse_intermixed_args()
    collection, problems = arguments.collection, _chosen(parser, arguments)
    if arguments.jobs > len(machine.cores()):
        parser.error(f"--jobs is more than the {len(machine.cores())} cores")
    able = _CONIC.get(collection) or [name for name in SOLVERS if name != "csdp"]
    solvers = [name for name in arguments.solvers if name in able]
    if not solvers:
        parser.error(f"only {', '.join(able)} can be run on {collection}")
    results = _solve_all(problems, solvers, arguments)

    _print_results(results, solvers, "Order" if collection == "sdplib" else "Columns")
    for title, wanted in ((references.main_group_title(collection), True), ("The others", False)):
        if group := [
            result for result in results if references.main_group(collection, result.problem) == wanted
        ]:
            print(f"{title}:\n", *(f"- {name}: {summary(group, name)}." for name in solvers), "", sep="\n")
    _print_means(results, solvers)
    figures = [
        problem._asdict() | {"path": problem.path.name, "answers": answers} for problem, answers in results
    ]
    report.conclude(arguments.json, machine.describe(solvers), collection=collection, problems=figures)


if __name__ == "__main__":
    main()
