"""Derivatives through bounds and curved cones."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.test_util import check_grads

import fnipm_jax as fn
from tests.support import member, planted_sdps

RNG = np.random.default_rng(3)
A_UB, A_EQ, INSIDE = RNG.normal(size=(4, 6)), RNG.normal(size=(2, 6)), RNG.uniform(0.2, 0.8, 6)
BOUNDS = np.array([[0, 1], [0, np.inf], [-np.inf, np.inf], [-np.inf, 1], [-1, 1], [0, 1.0]])
LINEAR = (
    np.array([1, 3, 0.3, -2, -1.5, -1]),
    A_UB,
    np.r_[A_UB[:3] @ INSIDE + 0.3, np.inf],
    A_EQ,
    A_EQ @ INSIDE,
    BOUNDS,
)


@jax.jit
def general(mu, *data):
    result = fn.linprog(*data, smoothing=mu, tol=1e-11, retry=False)
    marginals = [result[name].marginals for name in ("ineqlin", "eqlin", "lower", "upper")]
    return result.x, result.fun, result.slack[:3], marginals


@pytest.mark.parametrize("mu", [0.0, 0.05])
def test_linprog_with_free_variables_and_infinite_bounds(mu):
    assert np.isfinite(general(mu, *LINEAR)[1])
    check_grads(lambda *data: general(mu, *data), LINEAR, 1, ["rev"], eps=1e-5)


@pytest.mark.slow
def test_marginals_are_the_gradient_also_of_a_fixed_variable():
    bounds = BOUNDS.copy()
    bounds[0] = 0.5
    (x, _, _, marginals), pullback = jax.vjp(general, 0.0, *LINEAR[:-1], bounds)
    _, c, _, b_ub, _, b_eq, sides = pullback((0 * x, 1.0, np.zeros(3), [0 * part for part in marginals]))
    np.testing.assert_allclose(
        np.r_[c, b_ub, b_eq, sides.T.ravel()], np.concatenate([x, *marginals]), atol=1e-9
    )
    assert x[0] == 0.5 and abs(sides[0].sum()) > 0.01


@pytest.mark.slow
def test_sparse_values_have_a_gradient():
    A = np.array([[1.0, 2, 0], [0, 1, 3]])
    lp = fn.LP(scipy.sparse.csr_array(A), np.array([2.0, 2]), np.array([1.0, 1, 1]))
    sparse, dense = (
        jax.grad(lambda lp: fn.solve(lp, tol=1e-11).x[1])(given) for given in (lp, lp.replace(A=A))
    )
    np.testing.assert_allclose(sparse.A.to_scipy().toarray(), dense.A * (A != 0), atol=1e-9)
    assert np.abs(dense.A).max() > 0.1


@jax.jit
def semidefinite(mu, A, b, C):
    solution = fn.solve(fn.SDP((A + A.mT) / 2, b, (C + C.T) / 2), smoothing=mu, tol=1e-10, retry=False)
    return solution.x, solution.y, solution.s, solution.objective


@pytest.mark.parametrize("mu", [0.0, 0.05])
def test_sdp(mu):
    sdp = member(planted_sdps(1, 4, 4)[0], 0)
    check_grads(
        lambda *data: semidefinite(mu, *data),
        (sdp.A, sdp.b, sdp.C),
        1,
        ["rev"],
        eps=1e-4,
        atol=1e-3,
        rtol=1e-3,
    )


@pytest.mark.parametrize("mu", [0.0, 0.05])
def test_repeated_eigenvalues(mu):
    A = np.stack([np.diag(row) for row in np.eye(4)])
    values, pullback = jax.vjp(semidefinite, mu, A, np.ones(4), -np.ones((4, 4)))
    assert np.ptp(np.linalg.eigvalsh(values[0])[:3]) < 1e-6
    weights = np.outer([1.0, 0, 0, 0], [0, 1.0, 0, 0])
    gradient = pullback((0 * values[0], 0 * values[1], weights, 0.0))
    assert all(np.isfinite(leaf).all() for leaf in gradient)
    np.testing.assert_allclose(
        gradient[3], (weights + weights.T) / 2, atol=1e-6
    )  # S and C differ on the diagonal
