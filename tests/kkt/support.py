"""Batches with structure, and what HiGHS says of them."""

import numpy as np
import pytest
import scipy.optimize

import fnipm_jax as fn
from fnipm_jax.problems.sparse import Pattern, SparseMatrix
from tests.support import as_numpy, relative_error

SOLVERS = ["by_rows", "by_variables", "sparse"]
COUNT = 24


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def stored(A):
    """Dense matrices (..., m, n) as one pattern with their values."""
    mask = (A != 0).any(tuple(range(A.ndim - 2)))
    return SparseMatrix(A[..., mask], Pattern(*np.nonzero(mask), mask.shape))


def matrices(rng, m, n, shared, density=0.25):
    """(COUNT, m, n) of one pattern, with a dense first column. The last row is the sum of the first two."""
    mask = (rng.random((m, n)) < density) | (np.arange(m)[:, None] % n == np.arange(n) % m)
    mask[:, 0] = True
    A = np.broadcast_to(rng.normal(size=(1 if shared else COUNT, m, n)), (COUNT, m, n)) * mask
    A[:, -1] = A[:, 0] + A[:, 1]
    return A


def times(A, x):
    return (A @ x[..., None])[..., 0]


def general_lps(m, n, shared=False):
    """Dense `GeneralLP`s with every kind of row and bound. Members 0 and 1 are infeasible, 2 and 3 unbounded.

    Rows 0, 1 and their sum are equations. The others are ≤, ≥, a range and idle in turn. The variables are
    free, non-negative, boxed, bounded above and fixed in turn.
    """
    rng = np.random.default_rng([m, n])
    A, x = matrices(rng, m, n, shared), rng.uniform(0.2, 1, (COUNT, n))
    activity, row, column = times(A, x), np.arange(m) % 4, np.arange(n) % 5
    row_lower = np.where(np.isin(row, [1, 2]), activity - rng.uniform(0.1, 1, (COUNT, m)), -np.inf)
    row_upper = np.where(np.isin(row, [0, 2]), activity + rng.uniform(0.1, 1, (COUNT, m)), np.inf)
    equal = [0, 1, m - 1]
    row_lower[:, equal] = row_upper[:, equal] = activity[:, equal]
    lower = np.choose(column, [-np.inf, 0, -x, -np.inf, x])
    upper = np.choose(column, [np.inf, np.inf, x + 1, x + 1, x])

    def multipliers(lower, upper):
        return rng.uniform(0, 1, lower.shape) * np.isfinite(lower) - rng.random(upper.shape) * np.isfinite(
            upper
        )

    c = times(A.mT, multipliers(row_lower, row_upper)) + multipliers(lower, upper)
    row_lower[:2, -1] = row_upper[:2, -1] = activity[:2, -1] + [1, -0.01]
    # Without its inequalities and bounds, a member has a ray in the null space of its equations.
    loose = np.isin(np.arange(COUNT), [2, 3])[:, None]
    row_lower, lower = (
        np.where(loose & (row_lower < row_upper), -np.inf, row_lower),
        np.where(loose, -np.inf, lower),
    )
    row_upper, upper = (
        np.where(loose & (row_lower < row_upper), np.inf, row_upper),
        np.where(loose, np.inf, upper),
    )
    return fn.GeneralLP(A[0] if shared else A, c, row_lower, row_upper, lower, upper)


def standard_lps(m, n, shared=False):
    """Dense `LP`s with a dependent row. Members 0 and 1 are infeasible, 2 and 3 unbounded."""
    rng = np.random.default_rng([m, n])
    A = matrices(rng, m, n, shared)
    A[:, :, -1] = -A[:, :, 1] - A[:, :, 2]
    x, s = rng.uniform(0.1, 1, (2, COUNT, n))
    b, c = times(A, x), times(A.mT, rng.normal(size=(COUNT, m))) + s
    b[:2, -1] += [1, -0.01]
    c[2:4, -1] = -c[2:4, 1] - c[2:4, 2] - [1, 0.01]
    return fn.LP(A[0] if shared else A, b, c)


def one_of(problems, index):
    batches = problems.batch_shapes()
    return problems.replace(**{name: getattr(problems, name)[index] for name in batches if batches[name]})


def by_highs(lp):
    """The status and the value of one dense LP."""
    if isinstance(lp, fn.LP):
        rows, bounds = (lp.b, lp.b), (0, np.inf)
    else:
        rows, bounds = (lp.row_lower, lp.row_upper), (lp.lower, lp.upper)
    result = scipy.optimize.milp(lp.c, bounds=bounds, constraints=(lp.A, *rows), options={"presolve": False})
    return result.status, {0: result.fun, 2: np.inf, 3: -np.inf}[result.status]


def assert_verified(problems, solutions, status, objective):
    solutions = as_numpy(solutions)
    np.testing.assert_array_equal(solutions.status, status)
    optimal = solutions.status == fn.Status.OPTIMAL
    found, objective = (np.where(optimal, values, 0) for values in (solutions.objective, objective))
    assert relative_error(found, objective).max() < 1e-6
    report = fn.verify(problems, solutions)
    assert report, report
