"""Solvers of batches of dense LPs."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import fnipm_jax as fn
from benchmarks.planted import TOL, Planted
from benchmarks.race import OURS, Entry, Run
from benchmarks.solvers import drivers


def _ours(lps: Planted, device: Any) -> Iterator[Entry]:
    yield drivers.compiled("solve_batch", lambda *lp: fn.solve_batch(fn.LP(*lp), tol=TOL).x, device=device)


def _piqp(lps: Planted, device: Any) -> Iterator[Entry]:
    import piqp

    m, n = lps.A.shape[1:]

    def primal(A: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[Any, ...]:
        return np.zeros((n, n), order="F"), c, np.asfortranarray(A), b, None, None, None, np.zeros(n)

    def dual(A: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[Any, ...]:
        return np.zeros((m, m), order="F"), -b, None, None, A.T, None, c

    def entry(form: str, convert: Callable[..., tuple[Any, ...]], field: str) -> Entry:
        solver = piqp.DenseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = TOL
        solver.setup(*convert(lps.A[0], lps.b[0], lps.c[0]))

        def solve(arguments: tuple[Any, ...]) -> np.ndarray:
            solver.update(*arguments)
            solver.solve()
            return getattr(solver.result, field).copy()

        return drivers.one_by_one(f"dense, reused, {form} form", convert, solve)

    yield entry("primal", primal, "x")
    yield entry("dual", dual, "z_u")


def _vmapped(option: str, solve: Callable[..., Any], lps: Planted, device: Any) -> Entry:
    chunk = drivers.cache_chunk(lps) if device.platform == "cpu" else None
    return drivers.compiled(f"jit, vmap{option}", jax.vmap(solve), device=device, chunk=chunk)


def _linrax(lps: Planted, device: Any) -> Iterator[Entry]:
    import linrax

    def solve(A: Any, b: Any, c: Any) -> Any:
        return linrax.linprog(c, A_eq=A, b_eq=b, primal_tol=TOL, dual_tol=TOL)[0].x

    yield _vmapped("", solve, lps, device)


def _qpax(lps: Planted, device: Any) -> Iterator[Entry]:
    import qpax

    def primal(*lp: Any) -> Any:
        return qpax.solve_qp(*drivers.qpax_arguments(*lp), solver_tol=TOL)[0]

    def dual(A: Any, b: Any, c: Any) -> Any:
        m = len(b)
        return qpax.solve_qp(np.zeros((m, m)), -b, np.zeros((0, m)), np.zeros(0), A.T, c, solver_tol=TOL)[2]

    yield _vmapped(", primal form", primal, lps, device)
    yield _vmapped(", dual form", dual, lps, device)


def _moreau(lps: Planted, device: Any) -> Iterator[Entry]:
    import moreau

    m, n = lps.A.shape[1:]

    def primal(factorization: str, part: Planted) -> Run:
        _, run = drivers.moreau_batch(part.A, part.b, part.c, drivers.moreau_orthant(m, n), factorization)
        return lambda: run().x

    def dual(factorization: str, part: Planted) -> Run:
        _, run = drivers.moreau_batch(
            part.A.mT, part.c, -part.b, moreau.Cones(num_nonneg_cones=n), factorization
        )
        return lambda: run().z

    for factorization in [*drivers.MOREAU_FACTORIZATIONS, *(["cudss"] if device.platform == "gpu" else [])]:
        chunk = drivers.cache_chunk(lps) if factorization != "cudss" else None
        for form, load in (("primal", primal), ("dual", dual)):
            yield Entry(f"batch, {factorization}, {form} form", functools.partial(load, factorization), chunk)


def _highs(lps: Planted, device: Any) -> Iterator[Entry]:
    def convert(A: np.ndarray, b: np.ndarray, c: np.ndarray) -> Any:
        return drivers.highs_model(A, c, (b, b), (np.zeros_like(c), np.full_like(c, np.inf)))

    def solve(highs: Any, model: Any) -> list[float]:
        highs.passModel(model)
        highs.run()
        return highs.getSolution().col_value

    for method in ("simplex", "ipm"):
        highs = drivers.highs_solver(solver=method, presolve="off", run_crossover="off")
        yield drivers.one_by_one(f"{method}, reused, no presolve", convert, functools.partial(solve, highs))


SOLVERS = {OURS: _ours, "piqp": _piqp, "linrax": _linrax, "moreau": _moreau, "highs": _highs, "qpax": _qpax}
"""By name: a function of the batch and the JAX device that yields the solver's entries."""
