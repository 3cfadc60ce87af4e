"""Batches of dense random LPs in float64: the default method beside its peers."""

import jax

from benchmarks import machine, options, report
from benchmarks.planted import BATCH_ENTRIES, fitting, planted_lps
from benchmarks.race import Race, Timing, fastest
from benchmarks.solvers.linear import SOLVERS
from fnipm_jax.plots._figure import require_matplotlib, save_panels
from fnipm_jax.plots.benchmark import Bar, plot_benchmark

_ACCELERATOR_ENTRIES = 16 * BATCH_ENTRIES


def _bars(timings: list[Timing]) -> list[Bar]:
    pairs = dict.fromkeys((timing.size, timing.solver) for timing in timings)
    best = [fastest(t for t in timings if (t.size, t.solver) == pair) for pair in pairs]
    return [Bar(t.size, t.solver, t.microseconds, t.accurate) for t in best if t]


def main() -> None:
    """Run the benchmark."""
    parser = options.race_parser("lp", __doc__, SOLVERS, options.LP_SIZES)
    parser.add_argument("--device", default="cpu", help="where the JAX solvers run: cpu (default), gpu or tpu")
    parser.add_argument("--plot", type=options.output_file, metavar="FILE", help="also draw the times")
    arguments = parser.parse_args()
    machine.confine()
    try:
        device = jax.devices(arguments.device)[0]
        if arguments.plot:
            require_matplotlib()
    except ImportError as error:
        parser.error(str(error))
    except RuntimeError:
        parser.error(f"JAX has no {arguments.device} device here; its default is {jax.default_backend()}")

    timings = []
    for m, n in arguments.sizes:
        count = arguments.count or (None if device.platform == "cpu" else fitting(_ACCELERATOR_ENTRIES, m * n))
        race = Race((m, n), planted_lps(m, n, count, arguments.seed), arguments.budget)
        for name in arguments.solvers:
            report.progress(f"{race.size}: {name}")
            race.enter(name, SOLVERS[name](race.problems, device))
        race.run(arguments.rounds)
        timings += race.timings

    report.print_comparison(timings)
    report.print_timings(timings)
    where = f"{machine.describe(arguments.solvers)} JAX device: {device.device_kind}."
    report.conclude(arguments.json, where, timings=timings)
    if arguments.plot and (bars := _bars(timings)):
        save_panels(arguments.plot, [lambda ax: plot_benchmark(bars, ax=ax)])


if __name__ == "__main__":
    main()
