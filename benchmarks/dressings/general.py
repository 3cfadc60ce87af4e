"""Plants an optimum, a Farkas ray or an improving ray in an LP with bounds on its rows and variables.

Rows and variables are treated alike, as the m + n entries of v = (Ax, x) with the multipliers w = (y, s).
"""

import numpy as np

from benchmarks.dressings.case import Case, Rng, amounts, coefficients, signs, slight, three_rows

CONDITION = 30
"""The largest condition number of the active constraints at an optimum."""


def plant(rng: Rng, kind: str, m: int, n: int) -> Case:
    """A problem of this kind with inequality, ranged and equality rows, and all kinds of variable."""
    kinds = {"optimal": _optimal, "infeasible": _infeasible, "unbounded": _unbounded}
    return (kinds | {"barely infeasible": _barely_infeasible})[kind](rng, m, n)


def sides(rng: Rng, v: np.ndarray, w: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Bounds around v, active on the side that the sign of w names. Only a variable may have none."""
    count, is_row = len(v), np.arange(len(v)) < m
    has_lower, has_upper = (rng.random(count) < 0.4) | (w > 0), (rng.random(count) < 0.4) | (w < 0)
    bare, below = is_row & ~has_lower & ~has_upper, rng.random(count) < 0.5
    equal = (w != 0) & (rng.random(count) < np.where(is_row, 0.35, 0.1))
    lower = np.where(has_lower | (bare & below), v - amounts(rng, count) * (w <= 0), -np.inf)
    upper = np.where(has_upper | (bare & ~below), v + amounts(rng, count) * (w >= 0), np.inf)
    return np.where(equal, v, lower), np.where(equal, v, upper)


def point(rng: Rng, A: np.ndarray) -> np.ndarray:
    """(Ax, x) for a random x."""
    x = rng.integers(-8, 9, A.shape[1]) / 4
    return np.concatenate([A @ x, x])


def _pattern(rng: Rng, count: int, share: float) -> np.ndarray:
    """Entries ±1/2 and ±1 in about this share of the places, and zero in the others."""
    return signs(rng, count) * rng.integers(1, 3, count) / 2 * (rng.random(count) < share)


def case_of(
    kind: str, A: np.ndarray, c: np.ndarray, v: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Case:
    """A case around v = (Ax, x), with nothing planted yet."""
    m, n = A.shape
    unknown = np.zeros(m), np.zeros(n), np.zeros((n, m))
    return Case(A, c, lower[:m], upper[:m], lower[m:], upper[m:], (), kind, v[m:], *unknown)


def _optimal(rng: Rng, m: int, n: int) -> Case:
    """A vertex with n independent active constraints, each with a non-zero multiplier."""
    while True:
        A, active = coefficients(rng, m, n), rng.permutation(m + n) < n
        normals = np.vstack([A, np.eye(n)])
        spectrum = np.linalg.svd(normals[active], compute_uv=False)
        if active[:m].any() and spectrum[0] <= CONDITION * spectrum[-1]:
            break
    v, w = point(rng, A), active * signs(rng, m + n) * amounts(rng, m + n)
    jacobian = np.linalg.solve(normals[active], np.eye(m + n, m)[active])
    return case_of("optimal", A, w @ normals, v, *sides(rng, v, w, m)).replace(jacobian=jacobian)


def _infeasible(rng: Rng, m: int, n: int) -> Case:
    """With Aᵀy + z = 0, bounds active at one point give the value 0. Moving the first row gives the margin."""
    A, w = coefficients(rng, m, n), _pattern(rng, m + n, 0.7)
    w[0] = signs(rng)
    A[0] -= w[0] * (w[:m] @ A + w[m:])
    v = point(rng, A)
    v[0] += w[0] * amounts(rng)
    return _dual_feasible(rng, "infeasible", A, v, *sides(rng, v, w, m)).replace(farkas=w[:m])


def _barely_infeasible(rng: Rng, m: int, n: int) -> Case:
    """The first row is a combination of two others, and asks slightly more than they allow."""
    A, w = coefficients(rng, m, n), np.append(three_rows(rng, m), np.zeros(n))
    A[0] -= w[0] * (w[:m] @ A)
    v = point(rng, A)
    v[0] += w[0] * slight(rng)
    lower, upper = sides(rng, v, w, m)
    free = (np.arange(m + n) >= m) & (rng.random(m + n) < 0.6)
    bounds = np.where(free, -np.inf, lower), np.where(free, np.inf, upper)
    return _dual_feasible(rng, "barely infeasible", A, v, *bounds).replace(farkas=w[:m])


def _dual_feasible(
    rng: Rng, kind: str, A: np.ndarray, v: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Case:
    allowed = np.isfinite(lower) * amounts(rng, len(v)) - np.isfinite(upper) * amounts(rng, len(v))
    return case_of(kind, A, allowed[: len(A)] @ A + allowed[len(A) :], v, lower, upper)


def _unbounded(rng: Rng, m: int, n: int) -> Case:
    """The last column and cost are set so that (Ad, d) is a chosen motion and -c·d is the margin."""
    A, c, motion = coefficients(rng, m, n), coefficients(rng, n), _pattern(rng, m + n, 0.6)
    motion[-1] = signs(rng)
    d = motion[m:]
    A[:, -1] += d[-1] * (motion[:m] - A @ d)
    c[-1] -= d[-1] * (c @ d + amounts(rng))
    v = point(rng, A)
    lower, upper = sides(rng, v, np.where(motion == 0, _pattern(rng, m + n, 0.6), 0), m)
    # A row that moves keeps the side that it moves away from.
    room = np.where((np.arange(m + n) < m) | (rng.random(m + n) < 0.7), amounts(rng, m + n), np.inf)
    lower = np.select([motion > 0, motion < 0], [v - room, -np.inf], lower)
    upper = np.select([motion < 0, motion > 0], [v + room, np.inf], upper)
    return case_of("unbounded", A, c, v, lower, upper).replace(ray=d)
