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


@pytest.mark.slow
@pytest.mark.parametrize("status", [fn.Status.PRIMAL_INFEASIBLE, fn.Status.DUAL_INFEASIBLE])
def test_no_status_is_false_and_nearly_all_rays_are_found(status):
    qps = batch(status)
    solutions = as_numpy(fn.solve_batch(qps))
    found = solutions.status == status
    assert found.mean() > 0.97 and fn.verify(qps, solutions).passed[found].all()
    assert set(solutions.status[~found]) <= {fn.Status.MAX_ITER, fn.Status.NUMERICAL_ERROR}


@pytest.mark.parametrize("distance", [1e15, 1e16])
def test_a_point_far_out_on_a_ray_is_not_optimal(distance):
    qp = fn.QP(np.ones((2, 2)), None, [-1.0, 1.0], None, None, None, None)
    far = {"x": np.array([distance, -distance]), "status": 0, "objective": -2 * distance}
    assert fn.solve(qp).status == fn.Status.DUAL_INFEASIBLE
    assert not fn.verify(qp, fn.Solution(**vars(as_numpy(fn.solve(qp))) | far))


def test_an_unbounded_qp_of_small_integers():
    P = [
        [15, 5, -2, -1, -5, 5, 10, -1],
        [5, 15, 0, -2, -3, -1, -3, -5],
        [-2, 0, 16, 2, 4, 1, 1, -6],
        [-1, -2, 2, 13, 8, 8, -6, 4],
        [-5, -3, 4, 8, 9, 0, -5, 2],
        [5, -1, 1, 8, 0, 18, -1, -3],
        [10, -3, 1, -6, -5, -1, 15, -2],
        [-1, -5, -6, 4, 2, -3, -2, 11],
    ]
    A = [
        [3, 0, -3, -3, 3, 1, 3, 0],
        [-2, 0, -1, -2, 1, 1, 3, 3],
        [-1, -1, 2, -3, -1, -1, 3, 3],
        [0, -1, -2, 1, 0, -3, 0, -3],
        [-1, 3, -3, 3, -2, -2, -1, 3],
        [3, 3, 1, -1, 0, 0, 2, 2],
    ]
    inf = np.inf
    rows = [-inf, -inf, -inf, -inf, -15, -inf], [inf, -2, -9, inf, inf, 8]
    box = [0, -inf, -inf, -2, -inf, -inf, -inf, -inf], [inf, 4, 3, inf, 4, 4, 0, -1]
    qp = fn.QP(P, A, [-1, 3, -3, 3, -2, 2, 3, -3], *rows, *box)
    solution = fn.solve(qp)
    assert solution.status == fn.Status.DUAL_INFEASIBLE and fn.verify(qp, solution)
    ray = np.asarray(solution.certificate.x)
    np.testing.assert_allclose(ray / ray[0], [1, -1, 0, 1, -1, -1, -1, -1], atol=1e-8)
