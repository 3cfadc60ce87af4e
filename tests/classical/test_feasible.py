"""Figures 1.1 and 1.2, and the lemmas of Section 1.3.1, measured on the iterates themselves."""

import functools
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax import Status
from fnipm_jax.classical import FeasibleFullStep, LargeUpdate, Wright
from tests.classical.support import PLANTED, M, N, delta, newton, solved

pytestmark = pytest.mark.usefixtures("unoptimized")

THETA, TAU = 1 / np.sqrt(2 * N), 1 / np.sqrt(2)
NEAR, FAR, OUTSIDE, OFF_THE_ROWS = slice(20), slice(20, 30), 30, 31


@functools.cache
def interior():
    rng = np.random.default_rng(0)
    A, x, y = rng.normal(size=(32, M, N)), rng.lognormal(size=(32, N)), rng.normal(size=(32, M))
    s = 3 / x * np.exp(np.where(np.arange(32) < 20, 0.25, 2)[:, None] * rng.normal(size=(32, N)))
    x[OUTSIDE, 0] *= -1
    lp = fn.LP(A, np.matvec(A, x), np.vecmat(y, A) + s)
    x[OFF_THE_ROWS] *= 1.01
    return lp, (x, y, s)


@functools.cache
def run(method):
    lp, start = interior()
    sol = jax.tree.map(np.asarray, fn.solve_batch(lp, method, tol=1e-9, trace=True, start=start))
    x, s = (np.concatenate([start[i][:, None], sol.trace[name]], 1) for i, name in ((0, "x"), (2, "s")))
    mu = sol.trace.mu * sol.trace.gap / sol.trace.scaled_gap
    return SimpleNamespace(sol=sol, x=x, s=s, products=x * s, mu=mu, clear=mu > 1e-6)


@pytest.mark.parametrize("method", [FeasibleFullStep(), pytest.param(LargeUpdate(), marks=pytest.mark.slow)])
def test_runs_from_a_given_point_stay_feasible_and_refuse_a_bad_one(method):
    lp, sol = interior()[0], run(method).sol
    assert (sol.status[:OUTSIDE] == Status.OPTIMAL).all()
    assert (sol.status[OUTSIDE:] == Status.INVALID_INPUT).all()
    assert abs(np.vecdot(lp.c, sol.x) - np.vecdot(lp.b, sol.y))[:OUTSIDE].max() < 1e-6
    assert np.nanmax(sol.trace.primal_residual[:OUTSIDE] + sol.trace.dual_residual[:OUTSIDE]) < 1e-7


def test_lemma_1_3_1():
    path = run(FeasibleFullStep())
    mu = path.products[NEAR, :1].mean(-1) * (1 - THETA) ** np.arange(1, path.mu.shape[1] + 1)
    rows = path.clear[NEAR]
    np.testing.assert_allclose(path.products[NEAR, 1:].sum(-1)[rows], N * mu[rows], rtol=1e-7)


def test_lemma_1_3_2():
    path = run(FeasibleFullStep())
    products, rows = path.products[NEAR, :-1], path.clear[NEAR]
    expected = (1 - THETA) * delta(products, products.mean(-1)) ** 2 + THETA**2 * N / (4 * (1 - THETA))
    np.testing.assert_allclose(path.sol.trace.delta_before[NEAR][rows] ** 2, expected[rows], rtol=1e-6)


def test_lemma_1_3_5():
    path = run(FeasibleFullStep())
    rows = path.clear[NEAR]
    before, after = (delta(p, path.mu[NEAR])[rows] for p in (path.products[NEAR, :-1], path.products[NEAR, 1:]))
    assert before.max() > 0.6 and (after <= before**2 / np.sqrt(2 * (1 - before**2))).all()
    np.testing.assert_allclose(path.sol.trace.delta[NEAR][rows], after, atol=1e-8)


def test_theorem_1_3_7():
    path, eps = run(FeasibleFullStep()), 1e-6
    gaps = path.products[NEAR].sum(-1)
    steps, bound = (gaps > eps).sum(1), np.sqrt(2 * N) * np.log(gaps[:, 0] / eps)
    assert (np.nanmin(gaps, 1) <= eps).all() and (0.8 * bound < steps).all() and (steps <= bound).all()
    assert np.nanmax(path.sol.trace.delta_before[NEAR, 1:]) <= TAU


def test_a_start_far_from_the_path_is_centred_before_mu_is_lowered():
    path = run(FeasibleFullStep())
    trace = path.sol.trace
    assert (trace.theta[FAR, 0] == 0).all()
    waiting = trace.theta[FAR, 1:] == 0
    assert (waiting == (trace.delta[FAR, :-1] > TAU)).all()
    assert (trace.alpha[FAR][trace.theta[FAR] > 0] == 1).all()


@pytest.mark.slow
def test_a_damped_step_is_the_newton_step_of_least_proximity():
    path = run(LargeUpdate())
    member, row = np.nonzero(path.clear[:OUTSIDE])
    x, s, mu, alpha = (table[member, row] for table in (path.x, path.s, path.mu, path.sol.trace.alpha))
    dx, _, ds = newton(interior()[0].A[member], x, s, 0, 0, mu[:, None] - x * s)
    np.testing.assert_allclose(path.x[member, row + 1], x + alpha[:, None] * dx, rtol=1e-4)
    lengths = np.linspace(0, 1, 201)[:, None, None]
    xs, ss = x + lengths * dx, s + lengths * ds
    least = np.nanmin(delta(np.where((xs > 0) & (ss > 0), xs * ss, np.nan), mu), 0)
    assert (delta(path.products[member, row + 1], mu) <= least + 1e-3).all() and alpha.min() < 0.7


def test_full_steps_in_the_embedding():
    trace = solved("feasible-full-step").trace
    rows, n = np.isfinite(trace.mu[PLANTED]), N + 1
    mu = np.broadcast_to((1 - 1 / np.sqrt(2 * n)) ** np.arange(1, rows.shape[1] + 1), rows.shape)
    np.testing.assert_allclose(trace.scaled_gap[PLANTED][rows], n * mu[rows], rtol=1e-4)
    assert (trace.alpha[PLANTED][rows] == 1).all() and trace.delta_before[PLANTED][rows].max() <= TAU


@pytest.mark.parametrize(("name", "theta"), [("small-update", 1 / np.sqrt(2 * N + 2)), ("large-update", 0.9)])
def test_damped_methods_lower_mu_only_from_within_tau(name, theta):
    trace = {key: table[PLANTED] for key, table in solved(name).trace.items()}
    rows = np.isfinite(trace["mu"])
    np.testing.assert_allclose(trace["mu"][rows], (1 - theta) ** trace["updates"].cumsum(1)[rows])
    assert ((trace["updates"][:, 1:] > 0) == (trace["delta"][:, :-1] < 1))[rows[:, 1:]].all()
    assert (trace["delta_before"][rows] >= 1).all() and (trace["delta"] < trace["delta_before"])[rows].all()


def test_an_infeasible_method_takes_no_start():
    lp, start = interior()
    with pytest.raises(ValueError, match="start cannot be used"):
        fn.solve_batch(lp, Wright(), start=start)


@pytest.mark.slow
def test_a_given_point_between_bounds():
    # max x₀ + 2x₁ with x₀ + x₁ + x₂ ≤ 5, 0 ≤ x₀ ≤ 3, -1 ≤ x₁ ≤ 2 and x₂ = 1.
    lp = fn.GeneralLP([[1.0, 1, 1]], [1.0, 2, 0], [-np.inf], [5.0], [0.0, -1, 1], [3.0, 2, 1], maximize=True)
    sol = fn.solve(lp, LargeUpdate(), start=([1.0, 0, 1], [1.5], [-0.5, 0.5, -1.5]))
    assert sol.status == Status.OPTIMAL
    np.testing.assert_allclose(sol.x, [2, 2, 1], atol=1e-6)
