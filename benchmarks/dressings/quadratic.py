"""Plants the same answers in a QP with bounds on its rows and variables, and a P = RᵀR of any rank."""

import numpy as np

from benchmarks.dressings import general
from benchmarks.dressings.case import Case, Rng, amounts, coefficients, signs

CONDITION = 300
"""The largest condition number of the KKT matrix of the active constraints at an optimum."""


def plant(rng: Rng, kind: str, m: int, n: int) -> Case:
    """A problem of this kind. No P changes an LP's Farkas ray, and one with Rd = 0 keeps its ray d."""
    rank = rng.integers(n + 1)
    if kind == "optimal":
        return _optimal(rng, m, n, rank)
    case, R = general.plant(rng, kind, m, n), _root(rng, rank, n)
    R[:, -1] -= case.ray[-1] * (R @ case.ray)
    return case.replace(P=R.T @ R)


def _root(rng: Rng, rank: int, n: int) -> np.ndarray:
    return np.rint(2 * rng.normal(size=(rank, n))) / 2


def _optimal(rng: Rng, m: int, n: int, rank: int) -> Case:
    """Enough constraints are active for P to be definite on the rest, each with a non-zero multiplier."""
    while True:
        A, R, count = coefficients(rng, m, n), _root(rng, rank, n), rng.integers(n - rank, n + 1)
        active, normals = rng.permutation(m + n) < count, np.vstack([A, np.eye(n)])
        system = np.block([[R.T @ R, normals[active].T], [normals[active], np.zeros((count, count))]])
        spectrum = np.linalg.svd(system, compute_uv=False)
        if active[:m].any() and spectrum[0] <= CONDITION * spectrum[-1]:
            break
    v, w = general.point(rng, A), active * signs(rng, m + n) * amounts(rng, m + n)
    jacobian = np.linalg.solve(system, np.vstack([np.zeros((n, m)), np.eye(m + n, m)[active]]))[:n]
    case = general.case_of("optimal", A, w @ normals - R.T @ R @ v[m:], v, *general.sides(rng, v, w, m))
    return case.replace(P=R.T @ R, jacobian=jacobian)
