"""QPs with a planted optimum, and their optimality conditions and derivatives in NumPy."""

import jax
import numpy as np

import fnipm_jax as fn
from fnipm_jax.problems.sparse import Pattern, SparseMatrix

INF = np.inf
SOLVERS = ["by_rows", "by_variables", "sparse"]
BOUNDS = ("row_lower", "row_upper", "lower", "upper")
# For each kind of row or variable: the distance to the lower bound, to the upper one, and the multiplier.
KINDS = {
    "=": (0, 0, 1),
    "l": (0, INF, 1),
    "u": (INF, 0, -1),
    "L": (0, 1, 1),
    "U": (1, 0, -1),
    ">": (1, INF, 0),
    "<": (INF, 1, 0),
    "b": (1, 2, 0),
    "f": (INF, INF, 0),
}
ROWS, COLUMNS = "=uL<", "lUbf>f"


def times(matrix, vector):
    return (matrix @ vector[..., None])[..., 0]


def gram(rng, n, rank, dtype=float):
    root = rng.normal(size=(n, rank)).astype(dtype)
    return root @ root.T


def banded(rng, n):
    root = np.diag(rng.uniform(1, 2, n)) + np.diag(rng.uniform(0.3, 1, n - 1), 1)
    return root @ root.T


def conditioned(rng, n, condition):
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return basis * np.geomspace(1, condition, n) @ basis.T


def hessians(rng, n, count):
    """Definite, singular, diagonal, zero, banded and ill-conditioned matrices in turn."""
    makers = [
        lambda: gram(rng, n, 2 * n),
        lambda: gram(rng, n, n // 2),
        lambda: np.diag(rng.uniform(1, 2, n) * (np.arange(n) % 3 != 1)),
        lambda: np.zeros((n, n)),
        lambda: banded(rng, n),
        lambda: conditioned(rng, n, 1e6) / 1e3,
    ]
    return np.array([makers[i % len(makers)]() for i in range(count)])


def planted(rng, P, count=None, rows=ROWS, columns=COLUMNS, A=None):
    """A QP, or a batch, and its optimum (x, y, s, objective). P and A may be shared."""
    batch = () if count is None else (count,)
    A = rng.normal(size=(*batch, len(rows), len(columns))) if A is None else A
    x = rng.normal(size=(*batch, len(columns)))

    def around(values, kinds):
        below, above, sign = np.array([KINDS[kind] for kind in kinds], float).reshape(-1, 3).T
        return values - below, values + above, sign * rng.uniform(0.5, 2, values.shape)

    (*row_bounds, y), (*bounds, s) = around(times(A, x), rows), around(x, columns)
    c = times(A.mT, y) + s - times(P, x)
    return fn.QP(P, A, c, *row_bounds, *bounds), (x, y, s, (x * (times(P, x) / 2 + c)).sum(-1))


def stored(matrix):
    """A matrix or a batch as a sparse one, on the union of the members' patterns."""
    mask = (matrix != 0).any(tuple(range(matrix.ndim - 2)))
    return SparseMatrix(matrix[..., mask], Pattern.of(mask))


def dense(matrix):
    return np.asarray(matrix.dense() if isinstance(matrix, SparseMatrix) else matrix, float)


def in_axes(qp):
    axes = [0 if batch else None for batch in qp.batch_shapes().values()]
    return jax.tree.unflatten(jax.tree.structure(qp), axes)


def kkt_error(qp, solution):
    """The worst relative violation of the optimality conditions, by member."""
    sign = -1 if qp.maximize else 1
    P, A, c = sign * dense(qp.P), dense(qp.A), sign * dense(qp.c)
    x, y, s = dense(solution.x), sign * dense(solution.y), sign * dense(solution.s)
    Px, Aty = times(P, x), times(A.mT, y)
    value = (x * (Px / 2 + c)).sum(-1)
    errors = [abs(Px + c - Aty - s).max(-1) / (1 + (abs(c) + abs(Px) + abs(Aty)).max(-1))]
    errors.append(abs(sign * (dense(solution.objective) - qp.offset) - value) / (1 + abs(value)))
    for at, dual, low, high in ((times(A, x), y, qp.row_lower, qp.row_upper), (x, s, qp.lower, qp.upper)):
        distance = np.where(dual > 0, at - low, high - at)
        bounded = np.isfinite(distance)
        errors.append((np.maximum(low - at, at - high) / (1 + abs(at))).max(-1, initial=0))
        errors.append(abs((np.where(bounded, distance, 0) * dual).sum(-1)) / (1 + abs(value)))
        errors.append(abs(dual * ~bounded).max(-1, initial=0) / (1 + abs(c).max(-1)))
    return np.max(errors, axis=0)


def assert_solved(qp, solution, objective, tol=1e-7):
    np.testing.assert_array_equal(solution.status, fn.Status.OPTIMAL)
    np.testing.assert_array_less(kkt_error(qp, solution), tol)
    np.testing.assert_allclose(solution.objective, objective, rtol=tol, atol=tol)


def direction(rng, qp):
    """A change of every array that keeps P symmetric, equalities equal and infinite bounds infinite."""
    change = {name: rng.normal(size=np.shape(getattr(qp, name))) for name in qp.axes}
    change["P"] = (change["P"] + change["P"].mT) / 2
    for low, high in (BOUNDS[:2], BOUNDS[2:]):
        change[high] = np.where(getattr(qp, low) == getattr(qp, high), change[low], change[high])
    for name in BOUNDS:
        change[name] *= np.isfinite(getattr(qp, name))
    return qp.replace(**change)


def implicit_derivative(qp, change, x, y, s):
    """(dx, dy, ds, dobjective) of one minimisation, with the constraints that have a multiplier held active."""
    m, n, dual = len(y), len(x), np.r_[y, s]
    active = dual != 0
    C, dC = np.r_[qp.A, np.eye(n)][active], np.r_[change.A, np.zeros((n, n))][active]
    sides = np.where(dual > 0, np.r_[change.row_lower, change.lower], np.r_[change.row_upper, change.upper])
    system = np.block([[qp.P, -C.T], [C, np.zeros((len(C), len(C)))]])
    step = np.linalg.solve(system, np.r_[dC.T @ dual[active] - change.c - change.P @ x, sides[active] - dC @ x])
    moved = np.zeros(m + n)
    moved[active] = step[n:]
    objective = (qp.P @ x + qp.c) @ step[:n] + x @ (change.P @ x / 2 + change.c) + change.offset
    return step[:n], moved[:m], moved[m:], objective


def central_derivative(qp, change, x, mu):
    """dx on the central path, from the stationarity of the barrier function; no row or variable is fixed."""
    C, dC = np.r_[qp.A, np.eye(len(x))], np.r_[change.A, np.zeros((len(x), len(x)))]
    hessian, rhs = qp.P.copy(), -change.c - change.P @ x
    for sides in (BOUNDS[::2], BOUNDS[1::2]):
        bound, moved = (np.concatenate([getattr(data, name) for name in sides]) for data in (qp, change))
        reciprocal = 1 / (C @ x - bound)
        hessian += mu * C.T * reciprocal**2 @ C
        rhs += mu * (dC.T @ reciprocal - C.T @ (reciprocal**2 * (dC @ x - moved)))
    return np.linalg.solve(hessian, rhs)


def stack(members):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)
