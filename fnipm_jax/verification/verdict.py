"""`verify`: checks its arguments, and gives each member the test that its status calls for."""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np

from fnipm_jax.files.conic_model import ConicModel
from fnipm_jax.problems.base import Problem
from fnipm_jax.problems.conic import SDP, ConeProgram
from fnipm_jax.problems.linear import LP, GeneralLP
from fnipm_jax.problems.precision import default_tol
from fnipm_jax.problems.quadratic import QP
from fnipm_jax.problems.solution import Solution
from fnipm_jax.problems.sparse import SparseMatrix
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime.modes import default_modes
from fnipm_jax.verification.basis import check_basis
from fnipm_jax.verification.certificates import check_farkas, check_ray
from fnipm_jax.verification.faults import fault_of
from fnipm_jax.verification.findings import Finding, failure
from fnipm_jax.verification.form import CheckedProblem, ClaimedAnswer, form_of
from fnipm_jax.verification.points import Figures, check_point
from fnipm_jax.verification.report import Report, from_arrays
from fnipm_jax.verification.soft import check_violation, with_violation_columns

_FIELDS = ("x", "y", "s", "objective", "certificate.x", "certificate.y")


@default_modes()
def verify(problem: Problem, solution: Solution, tol: Any = None) -> Report:
    """Check a solution against its problem, in float64 NumPy. No residual of the solver's is believed.

    A point, whatever its status, must lie in its bounds and cones and have the stated objective. With
    r_b = b - Ax, r_c = c - Aᵀy - s, and g = min(tol, 16 eps) for the solution's precision, it must also have

        |r_b| ≤ tol (1 + |b|) + g |A||x|                       in each row,
        |r_c| ≤ tol (1 + |c|) + g (|A|ᵀ|y| + |s|)              in each column,
        x·s + |y·r_b| + |x·r_c| ≤ tol (1 + |c·x|) + g |c|·|x|.

    On curved cones in float64, the last left side is the larger of a hundredth of itself and |c·x - b·y|.
    In a second-order or PSD block |c| is the block's norm. An offset counts in c·x if that makes it smaller.
    A certificate must be exact for a matrix within 1e-8 of A, entry by entry (1e-5 in float32), and gain more
    than rounding explains. In a `GeneralLP` or `QP`, a bound or row side of 1e20 or more is infinite.

    With a quadratic term, r_c = Px + c - Aᵀy - s, |c| is |c| + |Px| in the second line and c·x is ½xᵀPx + c·x
    in the third, and their factors of g gain |P||x| and |x|ᵀ|P||x|. An improving ray also has Px = 0, as it
    has Ax = 0. P must be symmetric; that it is semidefinite is assumed.

    The `basis` of an optimum must have each nonbasic variable exactly at its bound, and no multiplier but at
    the bound that it names. An LP's must have m basic variables, and be regular.

    Soft rows are checked as hard ones, with a column for each `violation` whose cost is the row's penalty. The
    violation must also be the row's distance from its bounds.

    Args:
        problem: an `LP`, `GeneralLP`, `QP`, `SDP` or `ConeProgram`, or what `read` returns; one, or a batch.
        solution: its `Solution`. It cannot be traced.
        tol: by default that of `solve`. It may have the batch axis.

    Returns:
        A report that is true if and only if the check passes, with `ok`, the relative errors `primal`, `dual`
        and `gap`, and `worst`, a sentence on the worst row or column. For a batch, the errors and `passed` have
        an entry for each member, and `report[i]` is one member's report.
    """
    if not isinstance(problem, LP | GeneralLP | QP | SDP | ConeProgram):
        raise TypeError(
            f"problem must be an LP, GeneralLP, QP, SDP or ConeProgram, not {type(problem).__name__}"
        )
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, as solve returns, not {type(solution).__name__}")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((problem, solution, tol))):
        raise TypeError("verify computes in NumPy and cannot be traced: call it outside jit, vmap and grad")
    if isinstance(problem, ConicModel):
        report = verify(*problem.standard(solution), tol)
        return dataclasses.replace(report, details=np.frompyfunc(problem.renumbered, 1, 1)(report.details))
    status, arrays = _arrays(problem, solution)
    batch, batches, codes = status.shape, problem.batch_shapes(), _codes(solution)
    violation = _violation(problem, solution)
    dtype = np.dtype(np.float32 if arrays[0].dtype == np.float32 else np.float64)
    tols = _tolerances(default_tol(dtype, problem.polyhedral) if tol is None else tol, batch)
    given = {name: getattr(problem, name) for name in problem.axes}
    data = {name: _on_host(name, array) for name, array in given.items() if array is not None}

    passed, numbers, details = np.empty(batch, bool), np.empty((*batch, 4)), np.empty(batch, object)
    with np.errstate(all="ignore"):  # an overflow fails its condition
        for index in np.ndindex(batch):
            own = {name: _member(array, index if batches[name] else ()) for name, array in data.items()}
            form = form_of(problem.replace(**own))
            x, y, s, objective, *rays = (np.asarray(array[index], np.float64).ravel() for array in arrays)
            answer = ClaimedAnswer(Status(int(status[index])), x, y, s, objective, *rays)
            of_member = (None if extra is None else extra[index] for extra in (violation, codes))
            figures, findings = _check(form, answer, *of_member, tol=float(tols[index]), dtype=dtype)
            worst = max(findings, key=lambda finding: (not finding.ok, finding.excess))
            passed[index], numbers[index], details[index] = worst.ok, (*figures, worst.excess), worst.text
    return from_arrays(passed, status, tols, *np.moveaxis(numbers, -1, 0), details)


def _check(
    form: CheckedProblem,
    given: ClaimedAnswer,
    violation: Any = None,
    codes: Any = None,
    *,
    tol: float,
    dtype: np.dtype,
) -> tuple[Figures, list[Finding]]:
    if given.status == Status.INVALID_INPUT:
        fault = (
            fault_of(form.problem)
            or "these arrays show no fault, so it lies in an option or in their precision"
        )
        return Figures(), [failure(f"the solver refused the data as invalid: {fault}")]
    if violation is not None and not (form.problem.penalties >= 0).all():
        return Figures(), [failure(f"a penalty is negative or NaN: {fault_of(form.problem)}")]
    if not form.is_valid():
        return Figures(), [
            failure(f"the problem's data hold a NaN or a misplaced infinity: {fault_of(form.problem)}")
        ]
    if not form.is_symmetric():
        return Figures(), [failure("P is not symmetric: give it in full, with both triangles")]
    for name, array in zip(_FIELDS, given[1:], strict=True):
        if (np.isnan(array) if name == "objective" else ~np.isfinite(array)).any():
            return Figures(), [failure(f"solution.{name} holds {'a NaN' if np.isnan(array).any() else 'inf'}")]
    answer = form.oriented(given)
    if (crossed := form.crossed()).size:
        proved = answer.status == Status.PRIMAL_INFEASIBLE
        text = f"the bounds of {form.place(int(crossed[0]))} admit no value"
        return Figures(), [Finding(True, 0.0, text) if proved else failure(text)]
    of_violation: list[Finding] = []
    if violation is not None:
        of_violation += check_violation(form, answer.x, violation, tol, dtype)
        form, answer, codes = with_violation_columns(form, answer, violation, codes)
    if answer.status == Status.PRIMAL_INFEASIBLE:
        return Figures(), list(check_farkas(form, answer.farkas, dtype))
    if answer.status == Status.DUAL_INFEASIBLE:
        return Figures(), list(check_ray(form, answer.ray, dtype))
    figures, findings = check_point(form, answer, tol, dtype)
    findings = of_violation or findings
    if codes is not None and answer.status == Status.OPTIMAL and all(finding.ok for finding in findings):
        findings += check_basis(form, answer, codes, tol, dtype)
    return figures, findings


def _real(name: str, data: Any) -> np.ndarray:
    array = np.asarray(data)
    if not np.can_cast(array.dtype, np.float64, "same_kind"):
        raise TypeError(f"{name} must hold real numbers, but its type is {array.dtype}")
    return array


def _on_host(name: str, data: Any) -> Any:
    if isinstance(data, SparseMatrix):
        return SparseMatrix(_real(name, data.values), data.pattern)
    return _real(name, data)


def _member(data: Any, index: tuple[int, ...]) -> Any:
    if isinstance(data, SparseMatrix):
        return SparseMatrix(_member(data.values, index), data.pattern)
    return np.asarray(data[index], np.float64)


def _arrays(problem: Problem, solution: Solution) -> tuple[np.ndarray, list[np.ndarray]]:
    """The status, and the arrays of `_FIELDS`. Raises unless their shapes are those of the problem."""
    status = _real("solution.status", solution.status)
    if not (known := np.isin(status, list(Status))).all():
        raise ValueError(f"solution.status holds {status[~known][0]}, which is not a Status")
    for name, batch in problem.batch_shapes().items():
        if batch not in ((), status.shape):
            raise ValueError(f"{name} has the leading axes {batch}, but the solution has {status.shape}")
    x, y, s = problem.solution_shapes()
    arrays = [_real(f"solution.{name}", operator.attrgetter(name)(solution)) for name in _FIELDS]
    for name, array, shape in zip(_FIELDS, arrays, (x, y, s, (), x, y), strict=True):
        if array.shape != (wanted := (*status.shape, *shape)):
            raise ValueError(f"solution.{name} must have shape {wanted} for this problem, not {array.shape}")
    return status.astype(int), arrays


def _codes(solution: Solution) -> np.ndarray | None:
    """Those of the basis, rows first."""
    if solution.basis is None:
        return None
    for name, codes, like in zip(("columns", "rows"), solution.basis, (solution.x, solution.y), strict=True):
        if np.shape(codes) != np.shape(like):
            raise ValueError(f"solution.basis.{name} must have shape {np.shape(like)}, not {np.shape(codes)}")
    return np.concatenate([_real("solution.basis", codes) for codes in solution.basis[::-1]], -1)


def _violation(problem: Problem, solution: Solution) -> np.ndarray | None:
    if problem.penalties is None:
        return None
    if solution.violation is None or np.shape(solution.violation) != np.shape(solution.y):
        raise ValueError(
            f"the problem has a row_penalty, so solution.violation must have shape {np.shape(solution.y)}"
        )
    return _real("solution.violation", solution.violation).astype(np.float64)


def _tolerances(tol: Any, batch: tuple[int, ...]) -> np.ndarray:
    tols = _real("tol", tol).astype(np.float64)
    if tols.shape not in ((), batch):
        raise ValueError(f"tol must be a number, or have the solution's axes {batch}, not {tols.shape}")
    if not ((tols > 0) & (tols < np.inf)).all():
        raise ValueError(f"tol must be positive and finite, not {tol!r}")
    return np.broadcast_to(tols, batch)
