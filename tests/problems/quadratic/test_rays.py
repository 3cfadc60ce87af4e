"""Infeasible and unbounded QPs, whose iterates approach their rays only as √μ."""

import numpy as np
import pytest

import fnipm_jax as fn
from tests.support import as_numpy

COUNT, N, INEQUALITIES, ROWS = 96, 10, 14, 17


def batch(status):
    """Members with P of rank 2, 6 and 10. An unbounded one has a ray d with zeros that only P enforces."""
    rng = np.random.default_rng(status)
    root = rng.normal(size=(COUNT, N, N)) * (np.arange(N) < np.resize([2, 6, 10], COUNT)[:, None, None])
    A, c = rng.normal(size=(COUNT, ROWS, N)), rng.normal(size=(COUNT, N))
    lower, loose = np.where(np.arange(N) % 2, 0, -np.inf), np.arange(ROWS) < INEQUALITIES
    if status == fn.Status.DUAL_INFEASIBLE:
        d = rng.normal(size=(COUNT, N))
        d = np.where(lower == 0, abs(d) * (rng.random(d.shape) < 0.6), d)
        d /= np.linalg.norm(d, axis=1, keepdims=True)
        root -= d[..., None] * np.vecmat(d, root)[:, None]
        A -= (np.matvec(A, d) + loose * rng.random((COUNT, ROWS)).round())[..., None] * d[:, None]
        c -= (np.vecdot(c, d) + 0.5)[:, None] * d
    upper = np.matvec(A, rng.random((COUNT, N))) + loose * rng.random((COUNT, ROWS))
    if status == fn.Status.PRIMAL_INFEASIBLE:
        weights = rng.random((COUNT, 4))
        A[:, 4], upper[:, 4] = -np.vecmat(weights, A[:, :4]), -np.vecdot(weights, upper[:, :4]) - 0.1
    return fn.QP(root @ root.mT, A, c, np.where(loose, -np.inf, upper), upper, lower, None)


@pytest.mark.parametrize("status", [fn.Status.PRIMAL_INFEASIBLE, fn.Status.DUAL_INFEASIBLE])
def test_no_status_is_false_and_nearly_all_rays_are_found(status):
    qps = batch(status)
    solutions = as_numpy(fn.solve_batch(qps))
    found = solutions.status == status
    assert found.mean() > 0.97 and fn.verify(qps, solutions).passed[found].all()
    assert set(solutions.status[~found]) <= {fn.Status.MAX_ITER, fn.Status.NUMERICAL_ERROR}


def test_a_point_far_out_on_a_ray_is_not_optimal():
    qp = fn.QP(np.ones((2, 2)), None, [-1.0, 1.0], None, None, None, None)
    far = fn.Solution(
        **vars(as_numpy(fn.solve(qp))) | {"x": np.array([1e16, -1e16]), "status": 0, "objective": -2e16}
    )
    assert fn.solve(qp).status == fn.Status.DUAL_INFEASIBLE
    assert "gap" in fn.verify(qp, far).worst
