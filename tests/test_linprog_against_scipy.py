"""Small integer LPs, on which degeneracy, infeasibility and unboundedness are all common."""

import jax
import numpy as np
import pytest
import scipy.optimize

import fnipm_jax as fn
from tests.support import as_numpy, farkas_margin, relative_error

N, K, M = 6, 5, 3


def integer_lps(count, seed):
    """Problems of up to N variables, K inequalities and M equalities, padded with empty rows and columns."""
    rng = np.random.default_rng(seed)

    def used(limit, least=0):
        return np.arange(limit) < rng.integers(least, limit + 1, (count, 1))

    def integers(*shape):
        span = rng.choice([1, 2, 5], (count, *[1] * len(shape)))
        return rng.integers(-span, span + 1, (count, *shape)).astype(float)

    columns, ub, eq = used(N, 1), used(K), used(M)
    c = integers(N) * columns * (rng.random((count, 1)) < 0.95)
    A_ub, A_eq = (integers(rows.shape[1], N) * rows[..., None] * columns[:, None] for rows in (ub, eq))
    inside = np.abs(integers(N)) * (rng.random((count, N)) < 0.6)
    consistent = rng.random((count, 1)) < 0.6
    b_ub = np.where(
        consistent, np.einsum("bkn,bn->bk", A_ub, inside) + rng.integers(0, 2, (count, K)), integers(K)
    )
    b_eq = np.where(consistent, np.einsum("bmn,bn->bm", A_eq, inside), integers(M))
    kind = rng.choice(5, (count, N), p=[0.5, 0.15, 0.2, 0.1, 0.05])
    lower = np.choose(kind, [0, -np.inf, inside - np.abs(integers(N)), -np.inf, inside])
    upper = np.choose(kind, [np.inf, np.inf, inside + np.abs(integers(N)), inside, inside])
    return c, A_ub, b_ub * ub, A_eq, b_eq * eq, np.stack([lower, upper], -1)


def scipy_answer(c, *rest):
    """Status and objective. Feasibility is asked apart, as HiGHS may answer "infeasible or unbounded"."""
    result = scipy.optimize.linprog(c, *rest)
    if result.status == 0:
        return 0, result.fun
    return (3 if scipy.optimize.linprog(0 * c, *rest).status == 0 else 2), np.nan


def test_status_objective_and_rays_agree_with_scipy():
    problems = integer_lps(3000, seed=3000)
    result = as_numpy(jax.jit(jax.vmap(fn.linprog))(*problems))
    status, objective = np.array([scipy_answer(*problem) for problem in zip(*problems, strict=True)]).T

    assert min(np.mean(status == code) for code in (0, 2, 3)) > 0.1
    answered = np.isin(result.status, [0, 2, 3])
    assert np.mean(~answered) <= 0.001
    np.testing.assert_array_equal(result.status[answered], status[answered])
    assert relative_error(result.fun, objective)[result.status == 0].max() < 1e-6

    for i, (c, A_ub, b_ub, A_eq, b_eq, bounds) in enumerate(zip(*problems, strict=True)):
        if result.status[i] == 2:
            rows = np.r_[np.full(K, -np.inf), b_eq], np.r_[b_ub, b_eq]
            value, violation = farkas_margin(np.r_[A_ub, A_eq], result.certificate.y[i], *rows, *bounds.T)
            assert value > 0.99 and violation < 1e-7
        elif result.status[i] == 3:
            ray = result.certificate.x[i]
            outward = np.r_[
                A_ub @ ray, abs(A_eq @ ray), -ray[bounds[:, 0] > -np.inf], ray[bounds[:, 1] < np.inf]
            ]
            assert c @ ray == pytest.approx(-1) and outward.max() < 1e-7
