"""Factorizations against n on planted linear programs, beside what each method's analysis allows."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import NamedTuple

import jax
import numpy as np

from fnipm_jax.api import solve_batch
from fnipm_jax.classical import METHODS, FeasibleFullStep, KernelBarrier
from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.full_newton import FullNewton
from fnipm_jax.ipm.method import Method
from fnipm_jax.kernels import iteration_bound
from fnipm_jax.problems.linear import LP, GeneralLP
from fnipm_jax.problems.random import random_lp
from fnipm_jax.problems.status import Status

__all__ = ["Counts", "count_factorizations"]

_ORDERS = {
    "√n": (0.5, ("SmallUpdate",)),
    "n": (1.0, ("Adaptive", "LargeUpdate", "MizunoPredictorCorrector", "Potra")),
    "n²": (2.0, ("Wright", "Ye", "Zhang", "Mizuno")),
}


class Counts(NamedTuple):
    """One method's factorizations.

    Attributes:
        sizes: the values of n, (k,).
        factorizations: (k, problems); NaN where the status was not OPTIMAL.
        bound: (k,), or None if there is no bound for the method with these options.
        formula: the bound in words. One that starts with "O(" is an order, evaluated with the constant 1.
    """

    sizes: np.ndarray
    factorizations: np.ndarray
    bound: np.ndarray | None
    formula: str


def count_factorizations(
    methods: Mapping[str, Method] | None = None,
    sizes: Sequence[int] = (4, 8, 16, 32, 64),
    problems: int = 3,
    tol: float = 1e-8,
    seed: int = 0,
) -> dict[str, Counts]:
    """Solve `problems` planted LPs of each size n, with n/2 rows, by each method, in float64.

    By default the methods are `Adaptive`, `FullNewton` with ζ = 1, which is large enough for these LPs, and
    all of `METHODS`. Smaller LPs are padded with fixed variables, so that each method compiles once.
    """
    if not len(sizes) or any(not isinstance(n, Integral) or n < 2 for n in sizes):
        raise ValueError(f"sizes must be integers of at least 2, not {sizes!r}")
    if not isinstance(problems, Integral) or problems < 1:
        raise ValueError(f"problems must be a positive integer, not {problems!r}")
    if methods is None:
        methods = {"adaptive": Adaptive(), "full-newton": FullNewton(zeta=1.0)}
        methods |= {name: kind() for name, kind in METHODS.items()}
    counts = {}
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), (len(sizes), problems))
        lps = [[random_lp(key, n // 2, n)[0] for key in row] for n, row in zip(sizes, keys, strict=True)]
        batch = _padded([lp for row in lps for lp in row], max(sizes))
        for name, method in methods.items():
            solution = solve_batch(batch, method, tol)
            found = np.where(solution.status == Status.OPTIMAL, solution.iterations, np.nan)
            bounds, formulas = zip(*(_bound(method, row, tol) for row in lps), strict=True)
            bound = None if bounds[0] is None else np.array(bounds)
            counts[name] = Counts(np.array(sizes), found.reshape(len(sizes), problems), bound, formulas[0])
    return counts


def _padded(lps: Sequence[LP], width: int) -> GeneralLP:
    A, b = np.zeros((len(lps), width // 2, width)), np.zeros((len(lps), width // 2))
    c, upper = np.zeros((2, len(lps), width))
    for i, lp in enumerate(lps):
        m, n = lp.A.shape
        A[i, :m, :n], b[i, :m], c[i, :n], upper[i, :n] = lp.A, lp.b, lp.c, np.inf
    return GeneralLP(A, c, b, b, np.zeros(width), upper)


def _bound(method: Method, lps: Sequence[LP], tol: float) -> tuple[float | None, str]:
    """The largest bound over LPs of one size, and its formula. The embedding has n + 1 pairs."""
    n = len(lps[0].c)
    if isinstance(method, FeasibleFullStep | KernelBarrier | FullNewton) and method.theta is not None:
        return None, "no bound"
    if isinstance(method, FeasibleFullStep):
        return math.sqrt(2 * (n + 1)) * math.log((n + 1) / tol), "√(2n) log(n/ε)"
    if isinstance(method, KernelBarrier):
        return iteration_bound(method.kernel, n + 1, tol), "2(1 + 4κ√ν) log(2ν/ε)"
    if isinstance(method, FullNewton) and method.zeta is not None:
        zeta = method.zeta
        residuals = [r for lp in lps for r in (lp.b - zeta * np.sum(lp.A, 1), lp.c - zeta)]
        first = max(n * zeta**2, *map(np.linalg.norm, residuals))
        return 16 * math.sqrt(2) * n * math.log(first / tol), "16√2 n log(max{nζ², ‖r⁰‖}/ε)"
    for order, (power, names) in _ORDERS.items():
        if type(method).__name__ in names:
            return n**power * math.log(n / tol), f"O({order} log(n/ε))"
    return None, "no bound"
