"""Judges answers in NumPy. No solver's own status or residual is believed, and NaN is always wrong."""

from typing import Any

import numpy as np

import fnipm_jax as fn
from benchmarks.models import Member, Workload
from benchmarks.planted import Planted
from fnipm_jax.problems.sparse import SparseMatrix

ACCURACY = 1e-6
GRADIENT_ACCURACY = 1e-3


def _largest(array: np.ndarray) -> np.ndarray:
    return abs(array).reshape(len(array), -1).max(1, initial=0)


def correct_points(problems: Planted, x: np.ndarray, accuracy: float = ACCURACY) -> np.ndarray:
    """Which points, (B, n) or (B, n, n), are feasible and have the planted objective, to relative accuracy."""
    count, m = problems.b.shape
    finite = np.isfinite(_largest(x))
    x = np.where(finite.reshape(-1, *[1] * (x.ndim - 1)), x, 0).astype(float)
    lowest = x.min(1) if x.ndim == 2 else np.linalg.eigvalsh((x + x.mT) / 2)[:, 0]
    flat = x.reshape(count, -1)
    residual = np.matvec(problems.A.reshape(count, m, -1), flat) - problems.b
    excess = np.vecdot(problems.c.reshape(count, -1), flat) - problems.objective
    return (
        finite
        & (abs(excess) <= accuracy * np.maximum(1, abs(problems.objective)))
        & (_largest(residual) <= accuracy * np.maximum(1, _largest(problems.b)))
        & (lowest >= -accuracy * np.maximum(1, _largest(problems.x)))
    )


def cost_of(problem: Any, x: np.ndarray) -> float:
    """c·x, and ½xᵀPx if the problem has a P."""
    P = matrix_of(problem, "P")
    return float(problem.c @ x + (0 if P is None else x @ (P @ x) / 2))


def is_optimal(lp: Member, x: np.ndarray, best: np.ndarray) -> bool:
    """Each constraint is judged relative to its own terms, Σ|aᵢⱼxⱼ| or |xⱼ|, and the objective to the best."""
    if not np.isfinite(x).all():
        return False
    lower, upper = sides_of(lp)
    values, terms = np.append(lp.A @ x, x), np.append(abs(lp.A) @ abs(x), abs(x))
    feasible = np.maximum(lower - values, values - upper) <= ACCURACY * np.maximum(1, terms)
    found, least = cost_of(lp, x), cost_of(lp, best)
    return bool(feasible.all() and abs(found - least) <= ACCURACY * max(1, abs(least)))


def correct_answers(workload: Workload, answers: Any, reference: Any) -> np.ndarray:
    """Which members have the reference's `status` and, if that is optimal, a feasible `x` of its objective."""
    correct = np.asarray(answers.status) == reference.status
    for index in np.flatnonzero(correct & (reference.status == fn.Status.OPTIMAL)):
        correct[index] = is_optimal(workload.member(index), np.asarray(answers.x[index]), reference.x[index])
    return correct


def central_point(lps: Planted, mu: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (x, y, s) with xs = μe, by damped Newton steps."""
    A, x, y, s = lps.A, lps.x + 1, lps.y, lps.s + 1
    for _ in range(200):
        primal, dual = lps.b - np.matvec(A, x), lps.c - np.vecmat(y, A) - s
        if max(abs(x * s / mu - 1).max(), abs(primal).max(), abs(dual).max()) < 1e-8:
            return x, y, s
        product = np.maximum(mu, 0.3 * (x * s).mean(1, keepdims=True)) - x * s
        dy = _solve_normal(A, x / s, primal + np.matvec(A, (x * dual - product) / s))
        ds = dual - np.vecmat(dy, A)
        dx = (product - x * ds) / s
        step = 0.9 / np.maximum(0.9, np.maximum(-dx / x, -ds / s).max(1, keepdims=True))
        x, y, s = x + step * dx, y + step * dy, s + step * ds
    raise ArithmeticError(f"the reference did not reach the central path at μ = {mu}")


def _solve_normal(A: np.ndarray, scaling: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    return np.linalg.solve((A * scaling[:, None]) @ A.mT, rhs[..., None])[..., 0]


def true_gradients(lps: Planted, weights: np.ndarray, mu: float) -> tuple[np.ndarray, ...]:
    """The gradients of weights·x in A, b and c: on the central path, or for μ = 0 at the vertex."""
    if mu:
        x, y, s = central_point(lps, mu)
        db = _solve_normal(lps.A, x / s, np.matvec(lps.A, x / s * weights))
        dc = x / s * (np.vecmat(db, lps.A) - weights)
    else:
        x, y, dc = lps.x, lps.y, np.zeros_like(lps.c)
        basis = np.argsort(-x)[:, : y.shape[1]]
        db = np.linalg.solve(np.take_along_axis(lps.A, basis[:, None], 2).mT, weights[basis][..., None])[..., 0]
    return -db[..., None] * x[:, None] - y[..., None] * dc[:, None], db, dc


def correct_gradients(
    lps: Planted, gradients: tuple[np.ndarray, ...], weights: np.ndarray, mu: float
) -> np.ndarray:
    """Which members' (dA, db, dc) are those of `true_gradients`, relative to their largest entry."""
    truth = true_gradients(lps, weights, mu)
    errors = [_largest(found - true) for found, true in zip(gradients, truth, strict=True)]
    return np.max(errors, 0) <= GRADIENT_ACCURACY * np.max([_largest(true) for true in truth], 0)


def matrix_of(problem: Any, name: str = "A") -> Any:
    """The A or P of a problem, for NumPy or SciPy; None if it has none."""
    matrix = getattr(problem, name, None)
    return matrix.to_scipy() if isinstance(matrix, SparseMatrix) else matrix


def _decisive(gain: float, violation: float) -> bool:
    """A ray proves its case if what it violates is negligible beside what it gains."""
    return bool(0 < gain < np.inf and violation <= ACCURACY * gain)


def sides_of(lp: fn.GeneralLP | fn.QP | Member) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds of (Ax, x), each (m + n,)."""
    return np.concatenate([lp.row_lower, lp.lower]), np.concatenate([lp.row_upper, lp.upper])


def proves_infeasible(problem: Any, y: np.ndarray) -> bool:
    """Whether y is a Farkas ray of a problem from `fn.read`. Bounds that cross need none."""
    A = matrix_of(problem)
    if not isinstance(problem, fn.GeneralLP | fn.QP):
        return _decisive(-problem.c @ y, np.max([abs(A @ y).max(), _outside_cones(problem, y)]))
    lower, upper = sides_of(problem)
    multipliers = np.concatenate([y, -(A.T @ y)])
    side = np.where(multipliers > 0, lower, upper)
    bounded = np.isfinite(side)
    gain, violation = multipliers[bounded] @ side[bounded], abs(multipliers[~bounded]).max(initial=0)
    return bool((lower > upper).any()) or _decisive(gain, violation)


def proves_unbounded(problem: Any, x: np.ndarray) -> bool:
    """Whether x is a ray of a problem from `fn.read` along which the objective improves."""
    A = matrix_of(problem)
    if not isinstance(problem, fn.GeneralLP | fn.QP):
        return _decisive(problem.b @ x, _outside_cones(problem, -(A.T @ x)))
    lower, upper = sides_of(problem)
    motion = np.concatenate([A @ x, x])
    blocked = np.isfinite(np.where(motion > 0, upper, lower))
    violations = np.append(motion[blocked], matrix_of(problem, "P") @ x if isinstance(problem, fn.QP) else 0)
    return _decisive((1 if problem.maximize else -1) * (problem.c @ x), abs(violations).max())


def _outside_cones(problem: fn.ConeProgram, vector: np.ndarray) -> float:
    if not np.isfinite(vector).all():
        return np.inf
    spectra = [block if block.ndim == 1 else np.linalg.eigvalsh(block) for block in problem.split(vector)]
    return -np.concatenate(spectra).min(initial=0)
