"""`Simplex` and crossover beside PIQP, warm HiGHS and linrax; and the rounds of Benders decomposition."""

import functools
import json
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import fnipm_jax as fn
from benchmarks import machine, options, report
from benchmarks.models import Workload
from benchmarks.pivot_models import CASES, Facilities, benders
from benchmarks.planted import TOL
from benchmarks.race import Run
from benchmarks.report import cell, ratio
from benchmarks.solvers import drivers, general
from benchmarks.solvers.general import Answers, Way
from benchmarks.trial import Request, Trial, measure, measure_apart

OURS: dict[str, dict[str, Any]] = {"simplex": {"method": fn.Simplex()}, "crossover": {"crossover": True}}
PEERS = ("piqp", "highs", "linrax")
LINRAX_CHUNK = 128


def _linrax(workload: Workload) -> Iterator[Way]:
    """For the dense LPs in standard form."""

    def load() -> Run:
        import linrax

        def solve(data: tuple[Any, ...]) -> Any:
            return linrax.linprog(data[2], A_eq=data[0], b_eq=data[1], primal_tol=TOL, dual_tol=TOL)[0].x

        program = jax.jit(functools.partial(jax.lax.map, solve, batch_size=LINRAX_CHUNK))
        data = jax.device_put((workload.A, workload.row_upper, workload.c))
        return lambda: jax.block_until_ready(program(data))

    if isinstance(workload.A, np.ndarray) and workload.equalities().all():
        yield Way("vmap", load, lambda x: Answers(np.zeros(len(x), int), np.asarray(x)))


SOLVERS = {name: functools.partial(general.our_ways, **own) for name, own in OURS.items()}
SOLVERS |= {"piqp": general.piqp_ways, "highs": general.SOLVERS["highs"], "linrax": _linrax}


def _print_times(trials: list[Trial]) -> None:
    def figure(trial: Trial, solver: str, name: str) -> float | None:
        return getattr(trial.best(solver), name, None)

    def over(trial: Trial, *others: str) -> str:
        ours, other = trial.best("simplex"), trial.best(*others)
        fair = ours and ours.accurate and other and other.accurate
        return cell(ratio(other.microseconds, ours.microseconds) if fair else None, ".2f", "x")

    header = ["Workload", "Members", *(f"{name}, µs" for name in SOLVERS)]
    header += ["Lead over the fastest peer", "Over crossover", "Factorizations", "Compile, s"]
    rows = [
        [
            trial.name,
            trial.failure or trial.skipped or cell(trial.count, ","),
            *(report.time_cell(trial.best(name)) for name in SOLVERS),
            over(trial, *PEERS),
            over(trial, "crossover"),
            cell(figure(trial, "simplex", "factorizations"), ".1f"),
            ", ".join(cell(figure(trial, name, "compile_seconds"), ".1f") for name in OURS),
        ]
        for trial in trials
    ]
    report.print_table(header, rows)


def highs_duals(workload: Workload) -> tuple[np.ndarray, np.ndarray]:
    """The objectives and the rows' duals from one HiGHS model, which keeps its basis."""
    highs, first, found = drivers.highs_solver(), workload.member(0), []
    highs.passModel(drivers.highs_model(first.A, first.c, first[2:4], first[4:6]))
    for member in map(workload.member, range(workload.count)):
        rows = np.arange(workload.shape[0], dtype=np.int32)
        highs.changeRowsBounds(len(rows), rows, member.row_lower, member.row_upper)
        highs.run()
        found.append((highs.getObjectiveValue(), highs.getSolution().row_dual))
    values, duals = zip(*found, strict=True)
    return np.array(values), np.array(duals)


def our_duals(workload: Workload, **settings: Any) -> tuple[np.ndarray, np.ndarray]:
    """The same from `solve_batch`."""
    solution = fn.solve_batch(workload.problem(), **settings)
    return np.asarray(solution.objective), np.asarray(solution.y)


def _benders_rounds(seed: int) -> dict[str, int]:
    problem = Facilities.drawn(np.random.default_rng(seed))
    solvers = {name: functools.partial(our_duals, **own) for name, own in OURS.items()} | {"highs": highs_duals}
    rounds, costs = zip(*(benders(problem, solve) for solve in solvers.values()), strict=True)
    if not np.allclose(costs, costs[-1], 1e-4):
        raise ArithmeticError(f"the decompositions end at different costs, {costs}")
    return dict(zip(solvers, rounds, strict=True))


def main() -> None:
    """Run the benchmark. The exit status is 1 if a workload's process fails."""
    parser = options.base_parser("pivots", __doc__, SOLVERS)
    parser.add_argument("names", nargs="*", default=[], help=f"default: {' '.join(CASES)}")
    parser.add_argument("--rounds", type=options.positive(int), default=3, help="default: %(default)s")
    parser.add_argument(
        "--benders", type=int, default=3, metavar="N", help="problems to decompose (default: 3)"
    )
    arguments = parser.parse_intermixed_args()
    if unknown := [name for name in arguments.names if name not in CASES]:
        parser.error(f"there is no workload {', '.join(unknown)}; choose from {', '.join(CASES)}")
    machine.confine()
    requests = [
        Request(name, arguments.solvers, False, arguments.rounds, 0.2, 0) for name in arguments.names or CASES
    ]
    trials = [measure_apart(request, "pivots", ["--trial"]) for request in requests]
    _print_times(trials)
    if rounds := [_benders_rounds(seed) for seed in range(arguments.benders)]:
        report.print_table(
            ["Rounds of Benders, seed", *rounds[0]], [[seed, *own.values()] for seed, own in enumerate(rounds)]
        )
    report.conclude(
        arguments.json, machine.describe(set(PEERS) & set(arguments.solvers)), workloads=trials, benders=rounds
    )
    sys.exit(any(trial.failure for trial in trials))


if __name__ == "__main__":
    if sys.argv[1:2] != ["--trial"]:
        main()
    machine.confine()
    request = Request(*json.loads(sys.argv[2]))
    print(
        json.dumps(
            measure(CASES[request.name](np.random.default_rng(request.seed)), request, SOLVERS), default=vars
        )
    )
