"""HiGHS and Clarabel on dressed problems, one at a time and with their default settings."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

import fnipm_jax as fn
from benchmarks.dressings.batch import Batch
from benchmarks.dressings.case import Case
from benchmarks.dressings.verdicts import Answers
from benchmarks.solvers import drivers
from fnipm_jax.problems.blocks import Triples

_STATUSES = {
    "kOptimal": fn.Status.OPTIMAL,
    "kInfeasible": fn.Status.PRIMAL_INFEASIBLE,
    "kUnbounded": fn.Status.DUAL_INFEASIBLE,
    "Solved": fn.Status.OPTIMAL,
    "PrimalInfeasible": fn.Status.PRIMAL_INFEASIBLE,
    "DualInfeasible": fn.Status.DUAL_INFEASIBLE,
}
"""The peers' definite statuses. Any other, such as Clarabel's AlmostSolved, is no answer."""


def highs(batch: Batch) -> Answers:
    """HiGHS's answers to a batch of LPs."""
    return _answers(batch, _highs)


def clarabel(batch: Batch) -> Answers:
    """Clarabel's answers."""
    return _answers(batch, _clarabel)


def _answers(batch: Batch, solve: Callable[[Case], tuple[str, Any]]) -> Answers:
    rows = []
    for case in batch.cases:
        name, x = solve(case)
        status = _STATUSES.get(name, fn.Status.INACCURATE)
        x = np.asarray(x) if status == fn.Status.OPTIMAL else np.zeros_like(case.c)
        rows.append((status, case.objective(x) + case.offset, x))
    return Answers(*map(np.array, zip(*rows, strict=True)))


def _highs(case: Case) -> tuple[str, Any]:
    solver = drivers.highs_solver()
    model = drivers.highs_model(case.A, case.c, (case.row_lower, case.row_upper), (case.lower, case.upper))
    model.offset_ = case.offset
    if solver.passModel(model).name == "kError":  # it refuses coefficients from 1e15
        return "refused", None
    solver.run()
    return solver.getModelStatus().name, solver.getSolution().col_value


def _clarabel(case: Case) -> tuple[str, Any]:
    """Clarabel's form is Gu + s = h with s in cones, where x = Uu and u holds the PSD blocks' triangles."""
    import clarabel

    U, curved = _packing(case)
    normals = np.vstack([case.A @ U, U])
    lower, upper = np.concatenate([case.row_lower, case.lower]), np.concatenate([case.row_upper, case.upper])
    equal = lower == upper
    below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    G = np.vstack([normals[equal], normals[below], -normals[above], *(-rows for _, rows in curved)])
    h = np.concatenate([upper[equal], upper[below], -lower[above], *(np.zeros(len(r)) for _, r in curved)])
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(below.sum() + above.sum()))]
    for block, _ in curved:
        if isinstance(block, Triples):
            power = isinstance(block, fn.Power)
            cones.append(clarabel.PowerConeT(*block.alpha) if power else clarabel.ExponentialConeT())
        else:
            cone = clarabel.PSDTriangleConeT if isinstance(block, fn.PSD) else clarabel.SecondOrderConeT
            cones.append(cone(block.size))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    quadratic = scipy.sparse.csc_matrix((U.shape[1], U.shape[1]) if case.P is None else np.triu(case.P))
    try:
        found = clarabel.DefaultSolver(quadratic, case.c @ U, scipy.sparse.csc_matrix(G), h, cones, settings)
        solution = found.solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # how Rust reports a failed eigenvalue decomposition
            raise
        return "panic", None
    return str(solution.status), U @ solution.x


def _packing(case: Case) -> tuple[np.ndarray, list[tuple[Any, np.ndarray]]]:
    """U, and for each curved block the rows that take u to the cone's vector, with √2 off a PSD diagonal."""
    identity, start = np.eye(len(case.c)), 0
    columns: list[np.ndarray] = []
    spans = []
    for block in case.cones or (fn.Free(len(case.c)),):
        own = identity[start : (start := start + block.entries)]
        if isinstance(block, fn.PSD):
            i, j = np.tril_indices(block.size)
            own = np.maximum(own[i * block.size + j], own[j * block.size + i])
        if isinstance(block, fn.PSD | fn.SecondOrder | Triples):
            spans.append((block, slice(len(columns), len(columns) + len(own))))
        columns.extend(own)
    U = np.array(columns).T
    lengths = np.diag(np.linalg.norm(U, axis=0))
    return U, [(block, lengths[span]) for block, span in spans]
