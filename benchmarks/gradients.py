"""Value and gradient of a loss w·x over a batch of LPs: beside the solve alone, and beside the peers'."""

from typing import Any

import jax
import numpy as np

from benchmarks import machine, options, report
from benchmarks.checks import central_point, correct_points
from benchmarks.planted import Planted, planted_lps
from benchmarks.race import OURS, Race, Timing, fastest
from benchmarks.solvers import drivers
from benchmarks.solvers.differentiable import DERIVATIVES, SMOOTHING, SOLVERS, our_solve, value_and_gradient


def _on_the_path(lps: Planted, x: Any) -> np.ndarray:
    centre = central_point(lps, SMOOTHING)[0]
    return correct_points(lps._replace(x=centre, objective=np.vecdot(lps.c, centre)), np.asarray(x))


def _temporary_bytes(lps: Planted, smoothing: float, max_iter: int) -> int:
    program = jax.jit(value_and_gradient(our_solve(smoothing, max_iter))).lower(lps.A, lps.b, lps.c).compile()
    return program.memory_analysis().temp_size_in_bytes


def _print_costs(timings: list[Timing]) -> None:
    ours = {(timing.size, timing.option): timing for timing in timings if timing.solver == OURS}
    rows = []
    for (size, name), both in ours.items():
        if name not in DERIVATIVES:
            continue
        alone = ours[size, f"{name}, solve alone"]
        peers = [t for t in timings if t.size == size and t.solver != OURS and t.failure is None]
        row = [size, name, report.time_cell(alone), report.time_cell(both)]
        row.append(report.cell(both.microseconds / alone.microseconds, ".2f", "x"))
        for peer in (
            fastest(t for t in peers if t.accurate),
            min(peers, key=lambda t: t.microseconds, default=None),
        ):
            row.append(f"{peer.microseconds / both.microseconds:.2f}x ({peer.solver})" if peer else "–")
        rows.append(row)
    header = ["Size", "Derivative", "Solve, µs", "Value and gradient, µs", "Cost"]
    report.print_table([*header, "Lead over the fastest accurate peer", "Over the fastest of any"], rows)


def main() -> None:
    """Run the benchmark."""
    parser = options.race_parser("gradients", __doc__, SOLVERS, [(16, 32), (32, 64)])
    parser.add_argument(
        "--max-iter",
        nargs="*",
        type=options.positive(int),
        default=[20, 2000],
        help="the limits at which to compare memory, for the first size (default: 20 2000)",
    )
    arguments = parser.parse_args()
    machine.confine()
    timings, memory = [], []
    for size in arguments.sizes:
        lps = planted_lps(*size, arguments.count, arguments.seed)
        race = Race(size, lps, arguments.budget)
        if OURS in arguments.solvers:
            report.progress(f"{race.size}: the solve alone")
            exact = drivers.compiled("exact, solve alone", our_solve(0.0))
            smoothed = drivers.compiled("smoothed, solve alone", our_solve(SMOOTHING), check=_on_the_path)
            race.enter(OURS, [exact, smoothed])
        for name in arguments.solvers:
            report.progress(f"{race.size}: {name}")
            race.enter(name, SOLVERS[name](lps))
        race.run(arguments.rounds)
        timings += race.timings
        if OURS in arguments.solvers and not memory:
            report.progress(f"{race.size}: memory")
            memory = [
                {"size": race.size, "count": len(lps.b), "derivative": name, "max_iter": limit}
                | {"temporary_bytes": _temporary_bytes(lps, mu, limit)}
                for name, mu in DERIVATIVES.items()
                for limit in arguments.max_iter
            ]

    _print_costs(timings)
    header = ["Size", "Problems", "Derivative", "max_iter", "Temporary memory, bytes"]
    report.print_table(header, [row.values() for row in memory])
    report.print_timings(timings)
    report.conclude(arguments.json, machine.describe(arguments.solvers), timings=timings, memory=memory)


if __name__ == "__main__":
    main()
