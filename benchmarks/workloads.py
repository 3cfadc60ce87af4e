"""Batches of LPs as people pose them: `solve_batch` beside PIQP and warm-started HiGHS."""

import argparse
import statistics
import sys
from collections.abc import Sequence
from typing import Any

from benchmarks import machine, options, report
from benchmarks.models import CORE, GROWTH, WORKLOADS
from benchmarks.race import OURS
from benchmarks.report import cell, ratio
from benchmarks.solvers.general import SOLVERS
from benchmarks.trial import Request, Trial, measure_apart
from fnipm_jax.plots._figure import require_matplotlib, save_panels
from fnipm_jax.plots.benchmark import Bar, plot_benchmark

LEADS = {"PIQP": ("piqp",), "the faster peer": ("piqp", "highs")}
_COSTS = ["Compile, s", "Working MB", "Peak MB"]


def _figure(trial: Trial, solver: str, name: str) -> float | None:
    return getattr(trial.best(solver), name, None)


def _megabytes(count: int | None) -> str:
    return cell(ratio(count, 1e6))


def _costs(trial: Trial) -> list[str]:
    compiling = cell(_figure(trial, OURS, "compile_seconds"), ".1f")
    return [compiling, _megabytes(trial.working_bytes), _megabytes(trial.peak_bytes)]


def print_comparison(trials: Sequence[Trial]) -> None:
    """Print a row for each workload, with each solver's best way."""
    header = ["Workload", "Size", "Members", *(f"{solver}, µs" for solver in SOLVERS)]
    header += [f"Right: {', '.join(SOLVERS)}", f"Factorizations: {OURS}, piqp"]
    header += [*(f"Lead over {title}" for title in LEADS), "Value and gradient, in solves", *_COSTS]
    rows = [
        [
            trial.name,
            trial.shape,
            cell(trial.count, ","),
            *(report.time_cell(trial.best(solver)) for solver in SOLVERS),
            ", ".join(cell(_figure(trial, solver, "correct"), ".1%") for solver in SOLVERS),
            ", ".join(cell(_figure(trial, solver, "factorizations"), ".1f") for solver in (OURS, "piqp")),
            *(cell(trial.lead(*peers), ".2f", "x") for peers in LEADS.values()),
            cell(trial.gradient_solves, ".2f", "" if trial.gradient_finite else " (not finite)"),
            *_costs(trial),
        ]
        for trial in trials
    ]
    report.print_table(header, rows)


def mean_lead(trials: Sequence[Trial], peers: Sequence[str]) -> dict[str, Any]:
    """The geometric mean of the leads, and the workloads that have none."""
    leads = {trial.name: trial.lead(*peers) for trial in trials}
    found = [lead for lead in leads.values() if lead]
    return {
        "mean": statistics.geometric_mean(found) if found else None,
        "workloads": len(found),
        "without": [name for name, lead in leads.items() if not lead],
    }


def _mean_leads(trials: Sequence[Trial]) -> dict[str, dict[str, Any]]:
    groups = {f"The first {len(CORE)}": [trial for trial in trials if trial.name in CORE], "All": trials}
    return {
        group: {title: mean_lead(members, peers) for title, peers in LEADS.items()}
        for group, members in groups.items()
    }


def _print_means(means: dict[str, dict[str, Any]]) -> None:
    def text(mean: float | None, workloads: int, without: list[str]) -> str:
        remark = f" (no figure for {', '.join(without)})" if without else ""
        return "–" if mean is None else f"{mean:.2f}x on {workloads}{remark}"

    rows = [[group, *(text(**lead) for lead in leads.values())] for group, leads in means.items()]
    report.print_table(["Geometric mean", *(f"Lead over {title}" for title in LEADS)], rows)


def _print_growth(trials: Sequence[Trial]) -> None:
    header = ["Workload", "Size", "Members", "µs a problem", "Factorizations", *_COSTS, "MB before the call"]
    rows = [
        [
            trial.name,
            trial.shape,
            cell(trial.count, ","),
            report.time_cell(trial.best(OURS)),
            cell(_figure(trial, OURS, "factorizations"), ".1f"),
            *_costs(trial),
            _megabytes(trial.idle_bytes),
        ]
        for trial in trials
    ]
    report.print_table(header, rows)
    small, large = ((_figure(t, OURS, "microseconds"), t.working_bytes, t.peak_bytes) for t in trials)
    time, working, peak = (cell(ratio(*pair), ".1f", "x") for pair in zip(large, small, strict=True))
    print(f"From {' to '.join(GROWTH)}: time {time}, working memory {working}, peak memory {peak}.\n")


def _draw(bars: Sequence[Bar], ax: Any) -> None:
    plot_benchmark(bars, ax=ax)
    ax.set_xlabel("")
    ax.tick_params("x", labelrotation=40, labelsize=8)
    for label in ax.get_xticklabels():
        label.set(horizontalalignment="right", rotation_mode="anchor")


def _arguments() -> argparse.Namespace:
    parser = options.base_parser("workloads", __doc__, SOLVERS)
    parser.add_argument("names", nargs="*", default=[], help=f"default: {' '.join(WORKLOADS)}")
    parser.add_argument("--no-gradient", action="store_true", help="do not time the value and gradient")
    parser.add_argument(
        "--memory", action="store_true", help=f"instead, our memory and time on {' and '.join(GROWTH)}"
    )
    parser.add_argument("--rounds", type=options.positive(int), default=5, help="default: %(default)s")
    parser.add_argument(
        "--budget",
        type=options.positive(float),
        default=0.2,
        help="seconds for each solver in each round, which is at least one batch (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    parser.add_argument("--plot", type=options.output_file, metavar="FILE", help="also draw the times")
    arguments = parser.parse_intermixed_args()
    if unknown := [name for name in arguments.names if name not in WORKLOADS]:
        parser.error(f"there is no workload {', '.join(unknown)}; choose from {', '.join(WORKLOADS)}")
    if arguments.memory and (arguments.names or OURS not in arguments.solvers):
        parser.error(f"--memory runs {OURS} on its own two workloads")
    if arguments.seed < 0:
        parser.error("--seed must not be negative")
    if arguments.plot:
        try:
            require_matplotlib()
        except ImportError as error:
            parser.error(str(error))
    return arguments


def main() -> None:
    """Run the benchmark. The exit status is 1 if a workload's process fails."""
    arguments = _arguments()
    names = GROWTH if arguments.memory else dict.fromkeys(arguments.names or WORKLOADS)
    solvers = [OURS] if arguments.memory else arguments.solvers
    gradient = not (arguments.memory or arguments.no_gradient)
    trials = [
        measure_apart(Request(name, solvers, gradient, arguments.rounds, arguments.budget, arguments.seed))
        for name in names
    ]

    figures: dict[str, Any] = {"workloads": trials}
    if arguments.memory:
        _print_growth(trials)
    else:
        figures["mean_leads"] = _mean_leads(trials)
        print_comparison(trials)
        _print_means(figures["mean_leads"])
        report.print_timings([timing for trial in trials for timing in trial.timings])
    for trial in trials:
        if reason := trial.skipped or trial.failure:
            print(f"{trial.name} {'was skipped' if trial.skipped else 'failed'}: {reason}.\n")
    report.conclude(arguments.json, machine.describe(solvers), **figures)

    best = filter(None, (trial.best(solver) for trial in trials for solver in SOLVERS))
    if arguments.plot and (bars := [Bar(t.size, t.solver, t.microseconds, t.accurate) for t in best]):
        save_panels(arguments.plot, [lambda ax: _draw(bars, ax)])
    if any(trial.failure for trial in trials):
        sys.exit(1)


if __name__ == "__main__":
    main()
