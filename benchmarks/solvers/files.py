"""Solvers of one problem from a file, each in a process of its own that prints its answer as JSON.

All but CSDP get the problem from `fn.read`, and all run with their default settings.
"""

import functools
import json
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import fnipm_jax as fn
from benchmarks import checks, machine, references
from benchmarks.compile_clock import compiling
from benchmarks.race import OURS
from benchmarks.solvers import drivers
from fnipm_jax.files import Limits, source
from fnipm_jax.kkt.sparse import layout_of
from fnipm_jax.problems.base import as_array
from fnipm_jax.runtime.memory import request_of
from fnipm_jax.runtime.planner import choose
from fnipm_jax.runtime.vertices import fits_tableau

Answer = dict[str, Any]


def solve_apart(
    solver: str, path: Path, core: int, seconds: float, memory_bytes: float, seed: int = 0
) -> Answer:
    """The answer of a new process, within the limits. It has at least a lower-case `status`."""
    with machine.launch("solvers.files", [solver, path, memory_bytes, seed], [core]) as process:
        try:
            output = process.communicate(timeout=seconds)[0]
        except subprocess.TimeoutExpired:
            return {"status": "time_limit"}
        finally:
            process.kill()
    return {"status": "crashed"} if process.returncode else json.loads(output.splitlines()[-1])


def shuffled(problem: Any, seed: int) -> Any:
    """The problem with its rows in a random order, and its columns too unless they belong to cones."""
    A, rng = checks.matrix_of(problem), np.random.default_rng(seed)
    rows, columns = map(rng.permutation, A.shape)
    A = (A.tocsr() if scipy.sparse.issparse(A) else A)[rows]
    stored = functools.partial(as_array, "the matrix", sparse=True)
    if isinstance(problem, fn.ConeProgram):
        return problem.replace(A=stored(A), b=problem.b[rows])
    fields = {name: getattr(problem, name)[rows] for name in ("row_lower", "row_upper")}
    fields |= {name: getattr(problem, name)[columns] for name in ("c", "lower", "upper")}
    if (P := checks.matrix_of(problem, "P")) is not None:
        fields["P"] = stored((P.tocsr() if scipy.sparse.issparse(P) else P)[columns][:, columns])
    return problem.replace(A=stored(A[:, columns]), **fields)


def _analyse(problem: Any) -> None:
    """The host's work on a sparse pattern. A solve would do some of it while it is traced, and keeps it."""
    plan = choose(request_of(problem.analyzed(keep_sparse=False), "auto", np.float64), 1, "cpu", True)
    if plan.analysis is not None:
        layout_of(plan.analysis, plan.step)


def _ours(problem: Any, crossover: bool = False, **options: Any) -> Answer:
    """An LP's basis counts as verified only if HiGHS makes no pivot from it."""
    if (pivots := crossover and problem.quadratic is None) and not fits_tableau(problem):
        return {"status": "too_large"}
    with compiling() as clock:
        began = time.perf_counter()
        _analyse(problem)
        analysis = time.perf_counter() - began - clock.seconds
        solution = jax.tree.map(np.asarray, fn.solve(problem, crossover=crossover, **options))
        seconds = time.perf_counter() - began - clock.seconds
    answer = {
        "seconds": seconds,
        "analysis_seconds": analysis,
        "compile_seconds": clock.seconds,
        "status": fn.Status(int(solution.status)).name.lower(),
        "objective": float(solution.objective),
        "iterations": int(solution.iterations),
    }
    if solution.status == fn.Status.OPTIMAL:
        answer["verified"] = fn.verify(problem, solution).ok
        answer["verified"] &= not pivots or drivers.highs_pivots(problem, solution.basis) == 0
    if solution.status == fn.Status.PRIMAL_INFEASIBLE:
        answer["ray"] = checks.proves_infeasible(problem, solution.certificate.y)
    if solution.status == fn.Status.DUAL_INFEASIBLE:
        answer["ray"] = checks.proves_unbounded(problem, solution.certificate.x)
    return answer


def _cost(lp: fn.GeneralLP | fn.QP) -> np.ndarray:
    return -lp.c if lp.maximize else lp.c


def _triangle(qp: fn.QP) -> scipy.sparse.csc_matrix:
    """The lower triangle of P, for a minimisation."""
    P = scipy.sparse.coo_array(checks.matrix_of(qp, "P"))
    return scipy.sparse.csc_matrix(scipy.sparse.tril(P)) * (-1 if qp.maximize else 1)


def _objective(lp: fn.GeneralLP | fn.QP, x: Any) -> float:
    return checks.cost_of(lp, np.asarray(x)) + float(lp.offset)


def _highs(lp: fn.GeneralLP | fn.QP) -> Answer:
    """The faster of simplex and interior point, among those that reach a conclusion. A QP has its default."""
    statuses = {"kOptimal": "optimal", "kInfeasible": "primal_infeasible", "kUnbounded": "dual_infeasible"}
    model = drivers.highs_model(
        checks.matrix_of(lp), _cost(lp), (lp.row_lower, lp.row_upper), (lp.lower, lp.upper)
    )
    answers, limit = [], math.inf
    for method in ("choose",) if isinstance(lp, fn.QP) else ("ipm", "simplex"):
        highs = drivers.highs_solver(solver=method, time_limit=limit)
        began = time.perf_counter()
        highs.passModel(model)
        if isinstance(lp, fn.QP):
            P, triangular = _triangle(lp), 1
            highs.passHessian(len(lp.c), P.nnz, triangular, P.indptr, P.indices, P.data)
        highs.run()
        seconds, status = time.perf_counter() - began, highs.getModelStatus().name
        answer = {"seconds": seconds, "status": statuses.get(status, status[1:].lower()), "method": method}
        if status == "kOptimal":
            answer["objective"] = _objective(lp, highs.getSolution().col_value)
        answers.append(answer)
        limit = seconds if status in statuses else limit
    return min(answers, key=lambda answer: (answer["status"] not in statuses.values(), answer["seconds"]))


def _clarabel(lp: fn.GeneralLP | fn.QP) -> Answer:
    import clarabel

    statuses = {
        "Solved": "optimal",
        "PrimalInfeasible": "primal_infeasible",
        "DualInfeasible": "dual_infeasible",
    }
    n = len(lp.c)
    rows = scipy.sparse.vstack([checks.matrix_of(lp), scipy.sparse.eye_array(n)], format="csr")
    lower, upper = checks.sides_of(lp)
    equal = lower == upper
    below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    A = scipy.sparse.csc_matrix(scipy.sparse.vstack([rows[equal], rows[below], -rows[above]]))
    b = np.concatenate([upper[equal], upper[below], -lower[above]])
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(below.sum() + above.sum()))]
    quadratic = _triangle(lp).T.tocsc() if isinstance(lp, fn.QP) else scipy.sparse.csc_matrix((n, n))
    settings = drivers.clarabel_settings()
    began = time.perf_counter()
    solution = clarabel.DefaultSolver(quadratic, _cost(lp), A, b, cones, settings).solve()
    return {
        "seconds": time.perf_counter() - began,
        "status": statuses.get(str(solution.status), str(solution.status).lower()),
        "objective": _objective(lp, solution.x),
        "iterations": solution.iterations,
    }


def _piqp(lp: fn.GeneralLP | fn.QP) -> Answer:
    import piqp

    rows, equal, n = scipy.sparse.csr_array(checks.matrix_of(lp)), lp.row_lower == lp.row_upper, len(lp.c)
    A, G = (scipy.sparse.csc_matrix(rows[own]) for own in (equal, ~equal))
    P = _triangle(lp).T.tocsc() if isinstance(lp, fn.QP) else scipy.sparse.csc_matrix((n, n))
    solver, began = piqp.SparseSolver(), time.perf_counter()
    sides = lp.row_lower[~equal], lp.row_upper[~equal], lp.lower, lp.upper
    solver.setup(P, _cost(lp), A, lp.row_upper[equal], G, *sides)
    status = solver.solve().name.removeprefix("PIQP_").lower()
    return {
        "seconds": time.perf_counter() - began,
        "status": "optimal" if status == "solved" else status,
        "objective": _objective(lp, solver.result.x),
        "iterations": solver.result.info.iter,
    }


def _csdp(path: str) -> Answer:
    """CSDP's command on an SDPA file. Its time includes the reading."""
    if not shutil.which("csdp"):
        return {"status": "not_installed"}
    statuses = {0: "optimal", 1: "dual_infeasible", 2: "primal_infeasible", 3: "inaccurate"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "problem").write_text(source.load(path, Limits()).text, "utf-8")
        began = time.perf_counter()
        done = subprocess.run(["csdp", "problem"], cwd=folder, capture_output=True, text=True, check=False)
    value = re.search(r"Primal objective value: (\S+)", done.stdout)
    return {
        "seconds": time.perf_counter() - began,
        "status": statuses.get(done.returncode, "failed"),
        "objective": float(value[1]) if value else math.nan,
        "iterations": done.stdout.count("Iter:") - 1,
    }


SOLVERS: dict[str, Callable[[Any], Answer]] = {
    OURS: _ours,
    "crossover": functools.partial(_ours, crossover=True),
    "active-set": functools.partial(_ours, method=fn.ActiveSet()),
    "clarabel": _clarabel,
    "piqp": _piqp,
    "highs": _highs,
    "csdp": _csdp,
}
"""By name: the function from a problem to its answer. CSDP takes an SDP's file, the other peers LPs and QPs."""


def _watch_memory(limit: float) -> None:
    while (peak := machine.peak_bytes() or 0) <= limit:
        time.sleep(0.2)
    print(json.dumps({"status": "memory_limit", "peak_bytes": peak}), flush=True)
    os._exit(0)


def _read(path: str, seed: int) -> Any:
    with warnings.catch_warnings(action="ignore"):
        problem = references.read(Path(path))
    return shuffled(problem, seed) if seed else problem


def _answer(solver: str, path: str, memory_bytes: str, seed: str) -> None:
    machine.confine()
    threading.Thread(target=_watch_memory, args=[float(memory_bytes)], daemon=True).start()
    try:
        answer = SOLVERS[solver](path if solver == "csdp" else _read(path, int(seed)))
    except ImportError:
        answer = {"status": "not_installed"}
    except fn.FileFormatError:
        answer = {"status": "refused"}
    if not math.isfinite(answer.get("objective", math.nan)):
        answer["objective"] = None
    print(json.dumps(answer | {"peak_bytes": machine.peak_bytes()}))


if __name__ == "__main__":
    _answer(*sys.argv[1:])
