"""Figure 3.2: the theory of Chapter 3 on traces."""

import functools

import numpy as np
import pytest
import scipy.linalg

import fnipm_jax as fn
from tests.support import as_numpy, member, planted_lps, planted_sdps, relative_error

M, N, COUNT, TOL = 4, 6, 4, 1e-7
THETA = 1 / (5 * N)
SDPS, OPTIMA = planted_sdps(COUNT, M, N)
ZETA = np.linalg.eigvalsh(OPTIMA.x + OPTIMA.s)[:, -1]


def solved(problems, zeta, tau=1 / 8):
    return as_numpy(fn.solve_batch(problems, fn.FullNewton(zeta, tau=tau), tol=TOL, trace=True))


@functools.cache
def reference_run(tau):
    return solved(SDPS, ZETA, tau)


@pytest.mark.slow
@pytest.mark.parametrize("tau", [1 / 8, 1e-2])
def test_the_theory_holds_on_traces(tau):
    solutions = reference_run(tau)
    assert (solutions.status == fn.Status.OPTIMAL).all()
    assert relative_error(solutions.objective, OPTIMA.objective).max() < 1e-6
    for i in range(COUNT):
        solution = member(solutions, i)
        trace = member(solution.trace, slice(solution.outer_iterations))
        nu = (1 - THETA) ** np.arange(1, solution.outer_iterations + 1)
        rb = np.linalg.norm(SDPS.b[i] - ZETA[i] * np.trace(SDPS.A[i], axis1=1, axis2=2))
        rc = np.linalg.norm(SDPS.C[i] - ZETA[i] * np.eye(N))

        assert trace.delta.max() <= 1 / np.sqrt(2) and trace.q_norm.max() <= 0.57097
        assert trace.centering_steps.max() <= 3
        np.testing.assert_allclose(trace.primal_residual, nu * rb, rtol=1e-8, atol=1e-12)
        np.testing.assert_allclose(trace.dual_residual, nu * rc, rtol=1e-8, atol=1e-12)
        assert solution.iterations <= 20 * N * np.log(max(N * ZETA[i] ** 2, rb, rc) / TOL)

        v = np.sqrt(np.linalg.eigvals(trace.x @ trace.s).real / trace.mu[:, None])
        np.testing.assert_allclose(trace.centered_delta, np.linalg.norm(v - 1 / v, axis=1) / 2, atol=1e-6)
        centred = trace.centering_steps > 0
        np.testing.assert_allclose(trace.gap[centred], N * trace.mu[centred], rtol=1e-6)


def test_q_is_the_solution_of_its_own_system():
    trace, A, C, b = member(reference_run(1 / 8).trace, 0), SDPS.A[0], SDPS.C[0], SDPS.b[0]
    X, y, S, mu = trace.x[40], trace.y[40], trace.s[40], trace.mu[40]
    root = scipy.linalg.sqrtm(X)
    D = scipy.linalg.sqrtm(root @ np.linalg.inv(scipy.linalg.sqrtm(root @ S @ root)) @ root)
    rows = (D @ A @ D).reshape(M, -1)
    primal = THETA * (b - np.einsum("mij,ij->m", A, X)) / np.sqrt(mu)
    dual = THETA * (D @ (C - np.einsum("m,mij->ij", y, A) - S) @ D).ravel() / np.sqrt(mu)
    Q = dual + np.linalg.pinv(rows) @ (primal - rows @ dual)
    assert trace.q_norm[41] == pytest.approx(np.linalg.norm(Q), rel=1e-8)


def test_a_large_q_shows_that_zeta_is_too_small():
    solutions = solved(SDPS, 1e-3 * ZETA)
    assert (solutions.status == fn.Status.ZETA_TOO_SMALL).all()
    assert (np.nanmax(solutions.trace.q_norm, axis=1) > 0.57097).all()


@pytest.mark.slow
def test_a_diagonal_sdp_retraces_the_lp_with_roos_direction():
    lps, optima = planted_lps(COUNT, M, N)
    zeta = (optima.x + optima.s).max(1)
    matrices = solved(fn.SDP(lps.A[..., None] * np.eye(N), lps.b, lps.c[..., None] * np.eye(N)), zeta)
    vectors = fn.solve_batch(lps, fn.FullNewton(zeta, THETA, direction="roos"), tol=TOL, trace=True)
    np.testing.assert_array_equal(matrices.iterations, vectors.iterations)
    for name in "xs":
        expected = np.asarray(vectors.trace[name])[..., None] * np.eye(N)
        np.testing.assert_allclose(matrices.trace[name], expected, rtol=1e-6, atol=1e-11)
