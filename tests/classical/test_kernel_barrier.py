"""Figure 4.1 on the self-dual form: its steps, its bound, and where the thesis's claims end."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax import Status, kernels
from fnipm_jax.classical import KernelBarrier
from tests.classical.support import PLANTED, N, embedding, planted, signs, solved

pytestmark = pytest.mark.usefixtures("unoptimized")

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@functools.cache
def batch():
    """Planted LPs, and last an LP of entries ±1."""
    lp = jax.tree.map(lambda table: table[:16].copy(), planted()[0])
    lp.A[-1], lp.b[-1], lp.c[-1] = signs()
    return lp


@functools.cache
def run(q):
    return jax.tree.map(np.asarray, fn.solve_batch(batch(), KernelBarrier(kernels.power(q)), trace=True))


def test_the_logarithmic_kernel_obeys_theorem_4_2_10_and_lemma_4_2_11():
    trace, n, eps = solved("kernel-barrier").trace, N + 1, 1e-5
    np.testing.assert_allclose(trace.theta[PLANTED, 0], 5 / (9 + 36 * np.sqrt(2 * n)), rtol=1e-6)
    theta = trace.theta[PLANTED, 0]
    np.testing.assert_allclose(trace.decrement[PLANTED, 0], np.sqrt(n) * theta / (1 - theta), rtol=1e-6)
    assert np.nanmax(trace.decrement[PLANTED]) <= 1 / 4
    assert np.nanmax(trace.scaled_gap[PLANTED] / trace.gap_estimate[PLANTED]) < 1
    steps = (trace.gap_estimate[PLANTED] >= eps).sum(1) + 1
    assert (np.nanmin(trace.gap_estimate[PLANTED], 1) < eps).all()
    assert (steps <= kernels.iteration_bound(kernels.logarithmic(), n, eps)).all()


def test_steps_are_newton_steps_of_the_barrier_on_the_explicit_embedding():
    skew, basis, z = embedding(*signs())

    def barrier(move, z, mu):
        z = z + basis @ move
        v = jnp.sqrt((z * (skew @ z))[: N + 1] / mu)
        return (N + 1) * z[-1] / mu + 2 * jnp.sum(v**-9) / 9

    derivatives = jax.jit(lambda *at: (jax.grad(barrier)(*at), jax.hessian(barrier)(*at)))
    trace = run(10).trace
    for row in range(60):
        gradient, hessian = map(np.asarray, derivatives(np.zeros(N + 1), z, trace.mu[-1, row]))
        move = -np.linalg.solve(hessian, gradient)
        z = z + basis @ move
        assert trace.decrement[-1, row] == pytest.approx(np.sqrt(-gradient @ move), rel=1e-6)
        np.testing.assert_allclose(trace.x[-1, row], z[:N] / z[N], rtol=1e-6)


def test_the_sparse_solver_takes_the_same_steps():
    method = KernelBarrier(kernels.power(10))
    trace = fn.solve_batch(batch(), method, max_iter=60, trace=True, linear_solver="sparse").trace
    np.testing.assert_allclose(trace.decrement, run(10).trace.decrement[:, :60], rtol=1e-3)


@pytest.mark.parametrize(("q", "low", "high"), [slow(3, 1.1, 1.3), (10, 3.4, 4.0)])
def test_the_figure_would_stop_too_early_for_power_kernels(q, low, high):
    sol = run(q)
    ratio = (sol.trace.scaled_gap / sol.trace.gap_estimate)[np.arange(15), sol.outer_iterations[:15] - 1]
    assert low < ratio.min() and ratio.max() < high
    assert (sol.status[:15] == Status.OPTIMAL).all() and sol.gap[:15].max() <= 1e-8
    assert abs(sol.objective - planted()[1].objective[:16])[:15].max() < 1e-6


@pytest.mark.parametrize(("q", "low", "high"), [slow(3, 0.5, 1), (10, 2, 3)])
def test_lemma_4_2_11_fails_for_large_q(q, low, high):
    kappa = kernels.concordance_bounds(kernels.power(q)).kappa
    worst = 4 * kappa * np.nanmax(run(q).trace.decrement[:15], 1)
    assert low < worst.min() and worst.max() < high


@pytest.mark.parametrize("q", [slow(3), 10])
def test_an_update_of_mu_moves_the_barrier_term_too(q):
    trace, n = run(q).trace, N + 1
    theta, first = trace.theta[:, 0], trace.decrement[:, 0]
    np.testing.assert_allclose(first, theta * np.sqrt(n * (q + 1) / 2), rtol=0.1)
    nu = kernels.concordance_bounds(kernels.power(q), n).nu
    assert (first > theta * np.sqrt(nu) / (1 - theta)).all()  # the bound of Lemma 4.2.8 at a centre
