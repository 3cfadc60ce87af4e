"""The options that `solve` and `batch` pass to the solver."""

import argparse
import math
from collections.abc import Callable
from typing import Any

from fnipm_jax import classical
from fnipm_jax.cli.failures import UsageError
from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.full_newton import FullNewton
from fnipm_jax.ipm.method import Method
from fnipm_jax.pivots.active_set import ActiveSet
from fnipm_jax.pivots.simplex import Simplex
from fnipm_jax.problems.base import Problem
from fnipm_jax.problems.precision import default_tol
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime.plan import LINEAR_SOLVERS
from fnipm_jax.runtime.vertices import wants_vertex

METHODS: dict[str, type[Method]] = {
    "adaptive": Adaptive,
    "full-newton": FullNewton,
    "simplex": Simplex,
    "active-set": ActiveSet,
    **classical.METHODS,
}
_FOR_QPS = " or ".join(name for name, method in METHODS.items() if method.takes_quadratic)
DEFINITE = (Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
"""The statuses that answer the question, and so give exit code 0."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--method`, `--crossover`, `--tol`, `--max-iter` and `--linear-solver`."""
    add = parser.add_argument_group("solver").add_argument
    names = f"{', '.join(METHODS)} (default: adaptive; a QP needs {_FOR_QPS})"
    add("--method", choices=METHODS, default="adaptive", metavar="NAME", help=names)
    add("--crossover", action="store_true", help="go on to a vertex and its basis, or a QP's exact active set")
    add("--tol", type=positive, help="the accuracy (default: 1e-8; 1e-7 for an SDP; 1e-4 in float32)")
    add("--max-iter", type=whole_number(0, 2**30), metavar="N", help="the limit on factorizations")
    newton = "how the Newton system is solved (default: auto, the least estimated cost)"
    add("--linear-solver", choices=LINEAR_SOLVERS, default="auto", help=newton)


def chosen(args: argparse.Namespace, problem: Problem, dtype: Any, path: str | None) -> dict[str, Any]:
    """The keyword arguments of a solve of `problem`, from the file `path` if any, in the precision `dtype`."""
    method = METHODS[args.method]()
    if method.polyhedral_only and not problem.polyhedral:
        solved = "LPs and QPs" if method.takes_quadratic else "linear programs"
        raise UsageError(f"--method {args.method} solves {solved} only; use adaptive or full-newton")
    if problem.quadratic is not None and not method.takes_quadratic:
        raise UsageError(f"{path}: --method {args.method} cannot take a quadratic objective; use {_FOR_QPS}")
    if args.linear_solver == "sparse" and problem.has_matrices:
        raise UsageError("--linear-solver sparse cannot solve a problem with a PSD block; use auto or by_rows")
    try:
        wants_vertex(problem, method, args.crossover)
    except ValueError as error:
        raise UsageError(str(error) if path is None else f"{path}: {error}") from None
    return {
        "method": method,
        "crossover": args.crossover,
        "tol": args.tol or default_tol(dtype, problem.polyhedral),
        "max_iter": args.max_iter,
        "linear_solver": args.linear_solver,
    }


def whole_number(least: int, most: int) -> Callable[[str], int]:
    """An argparse type for an integer in a range. It also takes 1e6 and 1_000_000."""

    def parse(text: str) -> int:
        number = int(text) if text.isdecimal() else _float(text)
        if not least <= number <= most or number % 1:
            raise argparse.ArgumentTypeError(f"must be a whole number from {least} to {most}, not {text!r}")
        return int(number)

    return parse


def positive(text: str) -> float:
    """An argparse type for a positive number."""
    if not 0 < _float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")
    return float(text)


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
