"""Batches of dense random SDPs in float64: the default method beside its peers. A size is m x order."""

from benchmarks import machine, options, report
from benchmarks.planted import planted_sdps
from benchmarks.race import Race
from benchmarks.solvers.semidefinite import SOLVERS


def main() -> None:
    """Run the benchmark."""
    arguments = options.race_parser("sdp", __doc__, SOLVERS, [(6, 5), (20, 10), (50, 20)]).parse_args()
    machine.confine()
    timings = []
    for size in arguments.sizes:
        race = Race(size, planted_sdps(*size, arguments.count, arguments.seed), arguments.budget)
        for name in arguments.solvers:
            report.progress(f"{race.size}: {name}")
            race.enter(name, SOLVERS[name](race.problems))
        race.run(arguments.rounds)
        timings += race.timings

    report.print_comparison(timings)
    report.print_timings(timings)
    report.conclude(arguments.json, machine.describe(arguments.solvers), timings=timings)


if __name__ == "__main__":
    main()
