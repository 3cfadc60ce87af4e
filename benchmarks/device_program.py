"""Counts the launches, the waits and the bytes of one iteration of the program that a GPU gets.

Nothing is timed, and no GPU is needed. Waits are read from the program as it is lowered for CUDA. Launches and
bytes come from the same layout compiled for this CPU, which fuses by its own rules, so they are estimates.
"""

import argparse
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import fnipm_jax as fn
from benchmarks import hlo, models, options, report
from fnipm_jax import xla
from fnipm_jax.kkt import plan
from fnipm_jax.runtime import planner, programs, shards, tiles

LOOP = "iterations"


class Case(NamedTuple):
    """A function of one member's arrays, and their shapes."""

    solve: Callable[..., Any]
    shapes: tuple[tuple[int, ...], ...]

    def traced(self, count: int, gradient: bool = False, dtype: Any = np.float64) -> Any:
        """The program of a batch."""
        function = jax.grad(lambda *data: self.solve(*data).sum()) if gradient else self.solve
        shapes = (jax.ShapeDtypeStruct((count, *shape), dtype) for shape in self.shapes)
        return jax.jit(jax.vmap(function)).trace(*shapes)


def _sparse(side: int) -> Case:
    A = models.path(np.random.default_rng(0), side, 1).A
    return Case(
        lambda b, c: fn.solve(fn.LP(A.astype(b.dtype), b, c), linear_solver="sparse").x,
        ((A.shape[0],), (A.shape[1],)),
    )


def _battery(hours: int) -> Case:
    workload = models.battery(np.random.default_rng(0), hours, 1)
    return Case(lambda c: fn.solve(workload.problem(c=c)).x, ((workload.shape[1],),))


CASES = {
    "LP": Case(lambda A, b, c: fn.solve(fn.LP(A, b, c)).x, ((16, 32), (16,), (32,))),
    "linprog": Case(lambda A, b, c: fn.linprog(c, A_eq=A, b_eq=b).x, ((16, 32), (16,), (32,))),
    "bounded": Case(lambda A, b, c: fn.linprog(c, A, b, bounds=(0, 1)).x, ((16, 32), (16,), (32,))),
    "QP": Case(lambda *data: fn.solve_qp(*data).x, ((16, 16), (16,), (32, 16), (32,))),
    "path-5": _sparse(5),
    "path-20": _sparse(20),
    "battery": _battery(168),
    "SDP": Case(lambda A, b, C: fn.solve(fn.SDP(A, b, C)).x, ((6, 5, 5), (6,), (5, 5))),
}


def forget_programs() -> None:
    """Drop all that has been traced and compiled."""
    programs.watch.clear()
    jax.clear_caches()


@contextlib.contextmanager
def gpu_layout() -> Iterator[list[plan.Plan]]:
    """Within this, a solve gets a GPU's plans on any device. They are listed as they are chosen."""
    chosen: list[plan.Plan] = []

    def choose(request: plan.Request, count: int, platform: str, shared: bool) -> plan.Plan:
        chosen.append(planner.choose(request, count, "gpu", shared))
        return chosen[-1]

    forget_programs()
    try:
        with (
            mock.patch.object(tiles, "choose", choose),
            mock.patch.object(shards, "on_one_cpu", lambda _: False),
        ):
            yield chosen
    finally:
        forget_programs()


def waits(lowered: Any) -> int:
    """Those of a usual iteration."""
    return hlo.Program(lowered.as_text("hlo", debug_info=True)).iteration(LOOP, rare=False).waits


def _row(name: str, count: int) -> dict[str, Any]:
    report.progress(name)
    row = {"case": name, "waits": waits(CASES[name].traced(count).lower(lowering_platforms=("cuda",)))}
    with gpu_layout() as plans, mock.patch.object(xla, "LAPACK_CAN_HANG", False):
        compiled = CASES[name].traced(count).lower().compile({"xla_backend_optimization_level": 0})
    step = hlo.Program(compiled.as_text()).iteration(LOOP, rare=False)
    return row | {
        "launches": step.launches,
        "bytes": step.bytes // plans[0].width,
        "working_bytes": compiled.memory_analysis().temp_size_in_bytes // plans[0].width,
        "planned_bytes": plans[0].lane_bytes,
    }


def main() -> None:
    """Print the counts."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device_program", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; default: all")
    parser.add_argument("--count", type=options.positive(int), default=4096, help="default: %(default)s")
    parser.add_argument("--json", type=options.output_file, metavar="FILE", help="also write the figures here")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    rows = [_row(name, arguments.count) for name in arguments.cases or CASES]
    header = ["Case", "Waits", "Launches", "kB moved", "kB held", "kB planned"]
    table = [
        [*list(row.values())[:3], *(report.cell(size / 1e3) for size in list(row.values())[3:])] for row in rows
    ]
    report.print_table(header, table)
    report.conclude(
        arguments.json, f"jax {jax.__version__}; {arguments.count:,} members; kB for one.", counts=rows
    )


if __name__ == "__main__":
    main()
