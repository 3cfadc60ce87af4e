"""Solve the model in each of some files."""

import argparse
import json
import sys
import time
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np

from fnipm_jax.api import _check, solve
from fnipm_jax.cli import model_file, runtime, solve_report, solver_options
from fnipm_jax.cli.destinations import check_destination, check_picture
from fnipm_jax.cli.failures import BAD_INPUT, INTERRUPTED, UsageError, cause_of, say
from fnipm_jax.cli.iteration_log import iteration_log
from fnipm_jax.conflicts import conflict
from fnipm_jax.files import FileFormatError
from fnipm_jax.files.conic_model import ConicModel
from fnipm_jax.plots._figure import save_panels
from fnipm_jax.plots.convergence import plot_convergence
from fnipm_jax.problems.base import Problem, entries
from fnipm_jax.problems.linear import GeneralLP
from fnipm_jax.problems.quadratic import QP
from fnipm_jax.problems.solution import Solution
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime import memory
from fnipm_jax.runtime.interrupts import interruptible
from fnipm_jax.runtime.plan import LinearSolver
from fnipm_jax.runtime.watched import Interrupted
from fnipm_jax.storage.results import SUFFIXES, relaxed, summarize, write_result
from fnipm_jax.verification import verify

SMALL_MODEL = 500
"""Up to this many rows and columns together, an infeasible model gets its conflict without being asked."""
_MESSAGES = {
    Status.MAX_ITER: "Stopped at the iteration limit or the time limit; raise --max-iter or --time-limit.",
    Status.PRIMAL_INFEASIBLE: "No point meets the constraints; --out saves the certificate.",
    Status.DUAL_INFEASIBLE: "The objective improves without limit along a ray, which --out saves.",
    Status.NUMERICAL_ERROR: "The iteration broke down far from a solution; rescale the model.",
    Status.INACCURATE: "Progress ended short of the tolerance; check the residuals, or raise --tol.",
    Status.ZETA_TOO_SMALL: "No optimal pair was found; --method adaptive can prove that there is none.",
}
"""Messages that name the command's flags, where `Status.message` names Python arguments."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `fnipm solve` to its parser."""
    add = parser.add_argument
    add("-v", "--verbose", action="store_true", help="print the iteration log on stderr")
    add("--out", metavar="FILE", help="save values, duals and reduced costs, or a certificate: .csv or .json")
    add("--plot", metavar="FILE", help="draw the convergence: .png, .pdf or .svg")
    conflicting = f"list what conflicts in an infeasible model (default: up to {SMALL_MODEL} rows and columns)"
    add("--conflict", action=argparse.BooleanOptionalAction, help=conflicting)
    limit = "stop with the best iterate after this many seconds of solving"
    add("--time-limit", type=solver_options.positive, metavar="S", help=limit)
    solver_options.add_arguments(parser)
    model_file.add_arguments(parser)
    runtime.add_arguments(parser, distributed=False)


def run(args: argparse.Namespace) -> int:
    """Solve and report. Return 0 if each file has an optimum or a proof that there is none."""
    if len(args.files) > 1:
        return _run_several(args)
    (path,) = args.files
    if args.out is not None:
        check_destination("--out", args.out, SUFFIXES, path)
    if args.plot is not None:
        check_picture(args.plot, path)
    with runtime.start(args) as place:
        report, code = _solve_file(path, args, place)
    print(json.dumps(report, allow_nan=False) if args.json else solve_report.summary(report))
    return code


def _run_several(args: argparse.Namespace) -> int:
    """A row for each file as it is solved, or an error line. Returns the worst exit code."""
    for flag, given in (("--out", args.out), ("--plot", args.plot), ("-v", args.verbose or None)):
        if given is not None:
            raise UsageError(f"{flag} takes one file, but {len(args.files)} were given")
    worst = 0
    with runtime.start(args) as place:
        if not args.json:
            print(solve_report.header(args.files), flush=True)
        for path in args.files:
            try:
                report, code = _solve_file(path, args, place)
            except Exception as error:
                if (cause := cause_of(error)) is None:
                    raise
                say("error", cause if cause.startswith(f"{path}:") else f"{path}: {cause}")
                code = BAD_INPUT
            else:
                report = {"file": path} | report
                line = (
                    json.dumps(report, allow_nan=False) if args.json else solve_report.row(report, args.files)
                )
                print(line, flush=True)
            if (worst := max(worst, code)) == INTERRUPTED:
                break
    return worst


def _solve_file(path: str, args: argparse.Namespace, place: runtime.Runtime) -> tuple[dict[str, Any], int]:
    """Solve one model and write what the flags ask for. Returns its report and its exit code."""
    if (trace := args.verbose or args.plot is not None) and args.method in ("simplex", "active-set"):
        raise UsageError(f"--method {args.method} has no iterates for -v or --plot; use --crossover")
    problem = model_file.read_model(path, args)
    is_linear = isinstance(problem, GeneralLP | QP)
    if args.conflict and not is_linear:
        raise UsageError(f"{path}: --conflict needs an LP or a QP, from an MPS or LP file")
    options = solver_options.chosen(args, problem, np.float64, path)
    _check_memory(problem, args.linear_solver, args.max_iter if trace else None, place.device)
    try:
        with interruptible():
            _check(problem, options["method"], options["tol"], args.max_iter, 0.0, trace)
    except ValueError as error:
        raise FileFormatError(path, None, str(error)) from None
    began = time.perf_counter()
    with interruptible(), warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", Interrupted)
        solution = jax.device_get(solve(problem, trace=trace, time_limit=args.time_limit, **options))
    seconds = time.perf_counter() - began
    for note in notes:
        say("warning", note.message)

    if args.out is not None:
        write_result(args.out, problem, solution)
    if args.plot is not None:
        save_panels(args.plot, [partial(plot_convergence, solution)])
    if args.verbose:
        print(*iteration_log(solution), sep="\n", file=sys.stderr)
    status = Status(int(solution.status))
    report = summarize(solution) | {"message": _MESSAGES.get(status, status.message)}
    report |= {"method": args.method, "linear_solver": args.linear_solver, "tol": options["tol"]}
    report |= dict(zip(("rows", "cols"), _size(problem), strict=True))
    report |= {"device": runtime.describe(place.device), "seconds": seconds}
    report |= relaxed(problem)
    if solution.basis is not None:
        report["basis"] = _basis(problem, solution) if status == Status.OPTIMAL else None
    is_small = sum(_size(problem)) <= SMALL_MODEL and (args.json or len(args.files) == 1)
    if status == Status.PRIMAL_INFEASIBLE and (
        args.conflict or (args.conflict is None and is_small and is_linear)
    ):
        report["conflict"] = _conflict(problem)
    unfinished = status not in (*solver_options.DEFINITE, Status.INVALID_INPUT)
    report["worst"] = _worst(problem, solution, options["tol"]) if unfinished else None
    if any(note.category is Interrupted for note in notes):
        return report | {"message": "Stopped by Ctrl-C with the best iterate so far."}, INTERRUPTED
    return report, 0 if status in solver_options.DEFINITE else 1


def _conflict(problem: Any) -> dict[str, Any] | None:
    """The conflict of a model that has been proved infeasible; None, with a warning, if none is found."""
    try:
        with interruptible():
            found = conflict(problem)
    except (ArithmeticError, ValueError) as error:
        say("warning", f"no conflict was found, because without its objective {error}")
        return None
    limits = [
        limit._asdict() | {"value": limit.value if np.isfinite(limit.value) else None} for limit in found.limits
    ]
    return {"irreducible": found.irreducible, "limits": limits, "text": str(found)}


def _basis(problem: Any, solution: Any) -> dict[str, dict[str, int]]:
    """The basis codes of the columns and the rows, each by its name in the file."""
    parts = zip(("columns", "rows"), (problem.column_names, problem.row_names), solution.basis, strict=True)
    return {kind: dict(zip(names, codes.tolist(), strict=True)) for kind, names, codes in parts}


def _size(problem: Problem) -> tuple[int, int]:
    if isinstance(problem, ConicModel):
        return problem.terms.row_values.matrix.shape
    return problem.sizes()["m"], problem.sizes()["n"]


def _worst(problem: Problem, solution: Solution, tol: float) -> str:
    if isinstance(problem, ConicModel):
        return problem.renumbered(verify(*problem.standard(solution), tol).worst)
    return verify(problem, solution, tol).worst


def _check_memory(problem: Problem, linear_solver: LinearSolver, trace_rows: int | None, device: Any) -> None:
    """Beyond the check in `solve`, this covers GPUs, the trace, and the blocks of a problem in dual form."""
    m, n = (problem.sizes()[axis] for axis in "mn")
    needs = memory.data_needs(n, entries(problem), 8)
    if trace_rows:
        needs[f"a trace of --max-iter {trace_rows} rows"] = 2 * 8 * trace_rows * (m + 2 * n + 10)
    memory.require(needs, memory.capacity(device))  # The analysis allocates as much, so check first.
    needs |= memory.factor_needs(
        problem.analyzed(linear_solver == "sparse"), linear_solver, np.float64, 1, device
    )
    memory.require(needs, memory.capacity(device))
