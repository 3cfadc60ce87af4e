"""Figure 2.2: the theory of Chapter 2 on traces, and the iterates against a transcription in NumPy."""

import functools

import numpy as np
import pytest

import fnipm_jax as fn
from tests.public_data import needs_data, path_of, references
from tests.support import as_numpy, member, planted_lps, relative_error

M, N, COUNT, TOL = 5, 10, 12, 1e-8
THETA = 1 / (4 * N * np.sqrt(2))
LPS, OPTIMA = planted_lps(COUNT, M, N, distribution="lognormal")
ZETA = (OPTIMA.x + OPTIMA.s).max(1)


@functools.cache
def traced(direction, tau=1 / 8, theta=THETA, zeta_share=1.0):
    method = fn.FullNewton(zeta_share * ZETA, theta, tau, direction)
    return as_numpy(fn.solve_batch(LPS, method, tol=TOL, trace=True))


def figure_2_2(A, b, c, zeta, tau, roos):
    """The iterates after each outer iteration and the number of Newton steps, by unreduced linear systems."""
    x, y, s, mu, nu = np.full(N, zeta), np.zeros(M), np.full(N, zeta), zeta**2, 1.0
    rb, rc = b - A @ x, c - s

    def newton(*rhs):
        zeros = np.zeros
        system = np.block(
            [
                [A, zeros((M, M)), zeros((M, N))],
                [zeros((N, N)), A.T, np.eye(N)],
                [np.diag(s), zeros((N, M)), np.diag(x)],
            ]
        )
        dx, dy, ds = np.split(np.linalg.solve(system, np.concatenate(rhs)), [N, N + M])
        return x + dx, y + dy, s + ds

    def delta():
        v = np.sqrt(x * s / mu)
        return np.linalg.norm(v - 1 / v) / 2

    iterates, steps = [], 0
    while max(x @ s, np.linalg.norm(b - A @ x), np.linalg.norm(c - A.T @ y - s)) >= TOL:
        x, y, s = newton(THETA * nu * rb, THETA * nu * rc, mu - x * s if roos else np.zeros(N))
        mu, nu, steps = (1 - THETA) * mu, (1 - THETA) * nu, steps + 1
        while delta() >= tau:
            x, y, s = newton(np.zeros(M), np.zeros(N), mu - x * s)
            steps += 1
        iterates.append(np.concatenate([x, y, s]))
    return np.array(iterates), steps


@pytest.mark.parametrize("direction", ["mansouri", "roos"])
@pytest.mark.parametrize("tau", [1 / 8, 1e-3])
def test_iterates_equal_the_transcription(direction, tau):
    for i in range(2):
        solution = member(traced(direction, tau), i)
        expected, steps = figure_2_2(LPS.A[i], LPS.b[i], LPS.c[i], ZETA[i], tau, direction == "roos")
        assert (solution.outer_iterations, solution.iterations) == (len(expected), steps)
        iterates = np.hstack([solution.trace.x, solution.trace.y, solution.trace.s])
        np.testing.assert_allclose(iterates[: len(expected)], expected, rtol=1e-6, atol=1e-11)
        assert np.isnan(iterates[len(expected) :]).all()


@pytest.mark.parametrize("direction", ["mansouri", "roos"])
def test_the_theory_holds_on_traces(direction):
    solutions = traced(direction)
    assert (solutions.status == fn.Status.OPTIMAL).all()
    assert relative_error(solutions.objective, OPTIMA.objective).max() < 1e-7
    for i in range(COUNT):
        solution = member(solutions, i)
        trace = member(solution.trace, slice(solution.outer_iterations))
        nu = (1 - THETA) ** np.arange(1, solution.outer_iterations + 1)
        rb, rc = np.linalg.norm(LPS.b[i] - ZETA[i] * LPS.A[i].sum(1)), np.linalg.norm(LPS.c[i] - ZETA[i])

        assert trace.delta.max() <= 1 / np.sqrt(2) and trace.centered_delta.max() < 1 / 8
        assert trace.centering_steps.max() <= 3
        np.testing.assert_allclose(trace.nu, nu, rtol=1e-10)
        np.testing.assert_allclose(trace.mu, nu * ZETA[i] ** 2, rtol=1e-10)
        np.testing.assert_allclose(trace.primal_residual, nu * rb, rtol=1e-9, atol=1e-13)
        np.testing.assert_allclose(trace.dual_residual, nu * rc, rtol=1e-9, atol=1e-13)
        assert solution.iterations == len(nu) + trace.centering_steps.sum()
        assert solution.iterations <= 16 * N * np.sqrt(2) * np.log(max(N * ZETA[i] ** 2, rb, rc) / TOL)

        worst = np.max([trace.gap, trace.primal_residual, trace.dual_residual], axis=0)
        assert worst[-1] < TOL <= worst[:-1].min()


def test_a_zeta_that_proves_too_small_is_reported():
    assert (traced("mansouri", zeta_share=1e-4).status == fn.Status.ZETA_TOO_SMALL).all()


def test_the_defaults_double_zeta_until_it_suffices():
    A, b, c = LPS.A[:3].copy(), 300 * LPS.b[:3], LPS.c[:3]
    A[2, 0], b[2, 0] = np.abs(A[2, 0]), -1
    solutions = as_numpy(fn.solve_batch(fn.LP(A, b, c), fn.FullNewton(), trace=True))

    assert solutions.status.tolist() == [fn.Status.OPTIMAL, fn.Status.OPTIMAL, fn.Status.ZETA_TOO_SMALL]
    assert relative_error(solutions.objective, 300 * OPTIMA.objective[:3])[:2].max() < 1e-7
    zeta = solutions.trace.zeta[:2, 0]
    assert (np.log2(zeta) % 1 == 0).all() and (zeta > 1).all()
    np.testing.assert_allclose(solutions.trace.theta[:2, 0], THETA)


@pytest.mark.parametrize(
    "options", [{"zeta": 0}, {"zeta": -1.0}, {"theta": 1.0}, {"tau": 0}, {"direction": "newton"}, {"zeta": "1"}]
)
def test_a_wrong_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fn.FullNewton(**options)


@needs_data
def test_afiro():
    solution = fn.solve(fn.read(path_of("netlib", "afiro")), fn.FullNewton())
    assert solution.status == fn.Status.OPTIMAL
    assert relative_error(solution.objective, float(references("netlib")["afiro"]["objective"])) < 1e-7
