"""The ways of calling this solver on a batch of LPs, and its first call, second core and warm start."""

import argparse
import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import fnipm_jax as fn
from benchmarks import machine, options, report
from benchmarks.checks import correct_points
from benchmarks.fresh import fresh_process
from benchmarks.planted import TOL, Planted, planted_lps
from benchmarks.race import OURS, Entry, Race, Timing, seconds_per_pass
from benchmarks.solvers import drivers

_FLOAT32_ACCURACY = 1e-3
_PRODUCT_ORDER = 768
_CHANGE = 0.01


def _solve_batch(*lp: Any, **settings: Any) -> tuple[Any, Any]:
    solution = fn.solve_batch(fn.LP(*lp), **settings)
    return solution.x, solution.iterations


def _solve(*lp: Any) -> tuple[Any, Any]:
    solution = fn.solve(fn.LP(*lp))
    return solution.x, solution.iterations


def _linprog(A: Any, b: Any, c: Any) -> tuple[Any, Any]:
    result = fn.linprog(c, A_eq=A, b_eq=b)
    return result.x, result.nit


def _mehrotra(*lp: Any) -> tuple[Any, Any]:
    from fnipm_jax.classical import Mehrotra

    return _solve_batch(*lp, method=Mehrotra())


_CALLS = {
    "solve_batch": _solve_batch,
    "vmap": jax.vmap(_solve),
    "shared": _solve_batch,
    "linprog": jax.vmap(_linprog),
    "float32": _solve_batch,
    "mehrotra": _mehrotra,
}
_LABELS = {
    "solve_batch": "`solve_batch`",
    "vmap": "`jit(vmap(solve))`",
    "shared": "Shared A",
    "linprog": "`jit(vmap(linprog))`",
    "float32": "Float32, checked to 1e-3",
    "mehrotra": "Mehrotra",
}


def _entry(name: str, factorizations: dict[str, float]) -> Entry:
    """One of `_CALLS`. Checking its answers also notes their mean number of factorizations."""

    def problems(lps: Planted) -> Planted:
        return lps.with_first_matrix() if name == "shared" else lps

    def data(lps: Planted) -> tuple[np.ndarray, ...]:
        A, b, c = problems(lps)[:3]
        dtype = np.float32 if name == "float32" else np.float64
        return tuple(array.astype(dtype) for array in (A[0] if name == "shared" else A, b, c))

    def check(lps: Planted, answer: tuple[Any, Any]) -> np.ndarray:
        x, iterations = map(np.asarray, answer)
        factorizations[name] = float(iterations.mean())
        return correct_points(problems(lps), x, *([_FLOAT32_ACCURACY] if name == "float32" else []))

    return drivers.compiled(name, _CALLS[name], data=data, check=check)


def _warm_start(lps: Planted, seed: int) -> dict[str, float]:
    """Factorizations after each entry of b and c moves by a normal 1%, over the LPs that stay solvable."""
    rng = np.random.default_rng(seed)
    b, c = (vector * (1 + _CHANGE * rng.normal(size=vector.shape)) for vector in (lps.b, lps.c))
    earlier = fn.solve_batch(fn.LP(lps.A, lps.b, lps.c), tol=TOL)
    cold, warm = (
        jax.tree.map(np.asarray, fn.solve_batch(fn.LP(lps.A, b, c), tol=TOL, start=start))
        for start in (None, earlier)
    )
    solvable = cold.status == fn.Status.OPTIMAL
    if not solvable.any():
        return {}
    changed = Planted(*(field[solvable] for field in (lps.A, b, c, cold.x, cold.y, cold.s, cold.objective)))
    before, after = (float(solution.iterations[solvable].mean()) for solution in (cold, warm))
    return {
        "cold_factorizations": before,
        "warm_factorizations": after,
        "warm_saving": 1 - after / before,
        "warm_correct": float(correct_points(changed, warm.x[solvable]).mean()),
    }


def _product_timer(budget: float) -> Callable[[], float]:
    """Seconds for one floating-point operation of a large product by NumPy's BLAS."""
    matrix = np.random.default_rng(0).normal(size=(2, _PRODUCT_ORDER, _PRODUCT_ORDER))
    return lambda: seconds_per_pass([lambda: matrix[0] @ matrix[1]], budget) / (2 * _PRODUCT_ORDER**3)


def _measure(size: tuple[int, int], arguments: argparse.Namespace) -> tuple[list[Timing], dict[str, Any]]:
    lps = planted_lps(*size, arguments.count, arguments.seed)
    race, factorizations = Race(size, lps, arguments.budget), {}
    figures: dict[str, Any] = {"size": race.size, "factorizations": factorizations}
    for name in (name for name in _CALLS if name in arguments.solvers):
        report.progress(f"{race.size}: {name}")
        race.enter(OURS, [_entry(name, factorizations)])

    timers = {"operation": _product_timer(arguments.budget)}
    with contextlib.ExitStack() as stack:
        for count, name in enumerate(("one_core", "two_cores"), 1):
            if "fresh" in arguments.solvers and count <= (len(machine.cores()) if machine.CAN_PIN else 1):
                report.progress(f"{race.size}: a new process on {name.replace('_', ' ')}")
                cores = machine.cores()[-count:]
                fresh = stack.enter_context(fresh_process(size, len(lps.b), arguments.seed, cores))
                figures |= {f"{name}_first_call": fresh.first_call_seconds, f"{name}_correct": fresh.correct}
                timers[name] = functools.partial(fresh.seconds_per_call, arguments.budget)
        best = race.run(arguments.rounds, timers)

    figures["product_gflops"] = 1e-9 / best["operation"]
    figures["second_core"] = report.ratio(best.get("one_core"), best.get("two_cores"))
    times = {timing.option: timing.microseconds for timing in race.timings}
    figures["vmap_cost"] = report.ratio(times.get("vmap"), times.get("solve_batch"))
    if "solve_batch" in times:
        m, n = size
        operations = factorizations["solve_batch"] * (m * m * n + m**3 / 3)
        figures["product_share"] = operations * best["operation"] / (1e-6 * times["solve_batch"])
    if "warm" in arguments.solvers:
        report.progress(f"{race.size}: warm start")
        figures |= _warm_start(lps, arguments.seed)
    return race.timings, figures


_ROWS = (
    ("`jit(vmap(solve))` against `solve_batch`", "vmap_cost", ".2f", "x"),
    ("First call on one core, s", "one_core_first_call", ".1f", ""),
    ("First call on two cores, s", "two_cores_first_call", ".1f", ""),
    ("Two cores against one", "second_core", ".2f", "x"),
    ("Correct on two cores", "two_cores_correct", ".2%", ""),
    ("Matrix-product rate, GFLOP/s", "product_gflops", ".1f", ""),
    ("Share of it, at m²n + m³/3 a factorization", "product_share", ".1%", ""),
    ("Factorizations after a 1% change, cold", "cold_factorizations", ".1f", ""),
    ("The same, warm", "warm_factorizations", ".1f", ""),
    ("Saved by the warm start", "warm_saving", ".0%", ""),
    ("Warm answers that match the cold", "warm_correct", ".2%", ""),
)


def main() -> None:
    """Run the benchmark."""
    arguments = options.race_parser(
        "variants", __doc__, [*_CALLS, "fresh", "warm"], options.LP_SIZES
    ).parse_args()
    machine.confine()
    timings, figures = zip(*(_measure(size, arguments) for size in arguments.sizes), strict=True)

    rows = [
        [f"{_LABELS[row[0].option]}, µs", *map(report.time_cell, row)] for row in zip(*timings, strict=True)
    ]
    for name in ("solve_batch", "float32", "mehrotra"):
        means = [report.cell(column["factorizations"].get(name), ".1f") for column in figures]
        rows.append([f"Mean factorizations, {name}", *means])
    rows += [
        [label, *(report.cell(column.get(key), *style) for column in figures)] for label, key, *style in _ROWS
    ]
    report.print_table(
        ["", *(column["size"] for column in figures)], [row for row in rows if set(row[1:]) != {"–"}]
    )
    report.conclude(arguments.json, machine.describe(), timings=sum(timings, []), figures=figures)


if __name__ == "__main__":
    main()
