"""Derivatives of LP solutions, against the basis formula and finite differences."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import fnipm_jax as fn
from tests.support import as_numpy, planted_lps

M, N = 5, 10
LPS, OPTIMA = planted_lps(8, M, N)
DATA = (LPS.A[0], LPS.b[0], LPS.c[0])


@jax.jit
def exact(A, b, c):
    solution = fn.solve(fn.LP(A, b, c), tol=1e-12, retry=False)
    return solution.x, solution.y, solution.s, solution.objective


@jax.jit
def smoothed(A, b, c, mu):
    solution = fn.solve(fn.LP(A, b, c), tol=1e-11, smoothing=mu)
    return solution.x, solution.y, solution.s, solution.objective


def test_exact_derivatives_match_finite_differences():
    check_grads(exact, DATA, order=1, modes=["fwd", "rev"], eps=1e-5)


def test_smoothed_derivatives_match_finite_differences():
    check_grads(smoothed, (*DATA, 0.1), order=1, modes=["rev"], eps=1e-5)


@pytest.mark.parametrize("mu", [1e-6, 1e-2, 1.0, 1e3])
def test_smoothing_gives_the_centre_in_the_users_units(mu):
    A, b, c = 1e3 * DATA[0], 1e2 * DATA[1], 50 * DATA[2]
    x, y, s, _ = smoothed(A, b, c, mu)
    np.testing.assert_allclose(x * s, mu, rtol=1e-8)
    np.testing.assert_allclose(A @ x, b, rtol=1e-8)
    np.testing.assert_allclose(A.T @ y + s, c, rtol=1e-8)


@pytest.mark.slow
def test_jacobians_are_the_inverse_basis():
    m, n = 16, 32
    lps, optima = planted_lps(1000, m, n)
    jacobians = np.asarray(
        jax.jit(jax.vmap(jax.jacrev(lambda b, A, c: fn.solve(fn.LP(A, b, c)).x)))(lps.b, lps.A, lps.c)
    )
    for A, x, jacobian in zip(lps.A, optima.x, jacobians, strict=True):
        expected = np.zeros((n, m))
        expected[x > 0] = np.linalg.inv(A[:, x > 0])
        assert np.abs(jacobian - expected).max() <= 1e-6 * max(1, np.abs(expected).max())


@pytest.mark.slow
def test_float32_jacobians():
    lps, optima = planted_lps(1000, M, N)
    single = jax.tree.map(np.float32, lps)
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda b, A, c: fn.solve(fn.LP(A, b, c), retry=False).x)))(
        single.b, single.A, single.c
    )
    assert jacobians.dtype == np.float32 and np.isfinite(jacobians).all()
    inverses = np.linalg.inv([A[:, x > 0] for A, x in zip(lps.A, optima.x, strict=True)])
    errors = np.abs(np.asarray(jacobians)[optima.x > 0].reshape(-1, M, M) - inverses).max((1, 2))
    errors /= np.abs(inverses).max((1, 2))
    assert np.median(errors) < 1e-5 and np.mean(errors < 1e-3) > 0.9


@functools.cache
def batch_gradient(field):
    def loss(lps):
        solutions = fn.solve_batch(lps)
        return (getattr(solutions, field) ** (2 if field == "x" else 1)).sum(), solutions

    return jax.jit(jax.grad(loss, has_aux=True))


@pytest.mark.slow
def test_the_objectives_gradient_is_the_solution_also_at_degenerate_optima():
    for degeneracy in (0.0, 0.5):
        lps, _ = planted_lps(8, M, N, degeneracy=degeneracy)
        gradient, solutions = as_numpy(batch_gradient("objective")(lps))
        assert (solutions.status == fn.Status.OPTIMAL).all()
        np.testing.assert_allclose(gradient.c, solutions.x, atol=1e-12)
        np.testing.assert_allclose(gradient.b, solutions.y, atol=1e-12)
        np.testing.assert_allclose(gradient.A, -solutions.y[:, :, None] * solutions.x[:, None], atol=1e-12)


def test_without_a_derivative_the_answer_is_that_of_least_squares():
    A, x = LPS.A.copy(), OPTIMA.x.copy()
    A[:4, 1] = A[:4, 0]
    x[np.arange(4), x[:4].argmax(1)] = 0
    s = np.where(x > 0, 0, 1.0) * (np.arange(8) < 6)[:, None]
    lps = fn.LP(A, np.einsum("bmn,bn->bm", A, x), np.einsum("bmn,bm->bn", A, OPTIMA.y) + s)
    gradient, solutions = as_numpy(batch_gradient("x")(lps))
    assert (solutions.status == fn.Status.OPTIMAL).all()

    # Members 0 to 3 have a repeated row, which shares its gradient. In 6 and 7 every feasible x is optimal.
    np.testing.assert_allclose(gradient.c, 0, atol=1e-4)
    for i in range(6):
        expected = np.linalg.pinv(A[i][:, x[i] > 0]).T @ (2 * x[i, x[i] > 0])
        np.testing.assert_allclose(gradient.b[i], expected, rtol=1e-3, atol=1e-3)


def spoiled():
    A, b, c = LPS.A.copy(), LPS.b.copy(), LPS.c.copy()
    A[0, 0, 0] = np.nan
    A[1, 0], b[1, 0] = np.abs(A[1, 0]), -1
    A[2, :, 0], c[2, 0] = 0, -1
    b[2] = A[2] @ OPTIMA.x[2]
    return fn.LP(A, b, c)


def test_failed_members_have_zero_gradients_and_leave_the_rest_unchanged():
    clean, _ = as_numpy(batch_gradient("x")(LPS))
    gradient, solutions = as_numpy(batch_gradient("x")(spoiled()))
    assert solutions.status[:4].tolist() == [6, 2, 3, 0]
    for ours, theirs in zip(jax.tree.leaves(gradient), jax.tree.leaves(clean), strict=True):
        np.testing.assert_array_equal(ours[:3], 0)
        np.testing.assert_array_equal(ours[3:], theirs[3:])


def test_a_shared_parameter_keeps_a_finite_gradient():
    lps = spoiled()

    def loss(shift):
        solutions = fn.solve_batch(fn.LP(lps.A + shift, lps.b + shift, lps.c), smoothing=0.1, retry=False)
        return (solutions.x**2).sum() + solutions.y.sum() + solutions.s.sum() + solutions.objective.sum()

    slope = jax.jit(jax.grad(loss))(0.0)
    assert np.isfinite(slope) and slope != 0


def test_no_interior_stays_finite():
    A, x = LPS.A[0].copy(), OPTIMA.x[0]
    A[0] = np.where(x > 0, 0, 1)
    c = A.T @ OPTIMA.y[0] + OPTIMA.s[0]
    unbounded_face = (np.c_[DATA[0][:, :-1], np.zeros(M)], DATA[0][:, :-1].sum(1), np.r_[np.ones(N - 1), 0])
    for data in ((A, A @ x, c), unbounded_face):
        values, pullback = jax.vjp(smoothed, *data, 0.1)
        assert all(
            np.isfinite(leaf).all() for leaf in (*values, *pullback(jax.tree.map(jnp.ones_like, values)))
        )
        np.testing.assert_allclose(data[0] @ values[0], data[1], atol=1e-7)


def test_the_gradient_on_the_simplex_is_flat_unless_smoothed():
    weights = jax.jit(
        jax.jacfwd(
            lambda c, mu: (fn.solve(fn.LP(np.ones((1, 3)), [1.0], -c), smoothing=mu, retry=False).x,) * 2,
            has_aux=True,
        )
    )
    returns = jnp.array([0.1, 0.2, -0.1])
    jacobian, w = weights(returns, 0.0)
    np.testing.assert_allclose(w, [0, 1, 0], atol=1e-7)
    np.testing.assert_allclose(jacobian, 0, atol=1e-9)
    assert np.diag(weights(returns, 0.01)[0]).min() > 0.01


def test_the_hessian_of_the_objective():
    hessian = jax.jit(jax.hessian(lambda b, c: fn.solve(fn.LP(DATA[0], b, c), retry=False).objective, (0, 1)))(
        *DATA[1:]
    )
    basis = OPTIMA.x[0] > 0
    np.testing.assert_allclose(hessian[1][0][basis], np.linalg.inv(DATA[0][:, basis]), atol=1e-7)
    np.testing.assert_allclose(hessian[0][0], 0, atol=1e-7)


def test_memory_does_not_grow_with_the_iterations():
    def program(max_iter):
        loss = jax.grad(lambda lps: fn.solve_batch(lps, max_iter=max_iter).x.sum())
        return jax.jit(loss).lower(LPS).as_text()

    assert program(7001).replace("7001", "7") == program(7)


def test_only_the_zero_gradient_of_x_in_the_costs_warns():
    lp = fn.LP(np.ones((1, 2)), np.ones(1), np.array([1.0, 2]))

    def messages(name, field, **options):
        def loss(data):
            return getattr(fn.solve(lp.replace(**{name: data}), retry=False, **options), field).sum()

        with warnings.catch_warnings(record=True, action="always") as noted:
            jax.eval_shape(jax.grad(loss), getattr(lp, name))
        return [str(note.message) for note in noted]

    assert "pass smoothing=mu" in messages("c", "x")[0]
    assert messages("c", "objective") == messages("b", "x") == messages("c", "x", smoothing=0.1) == []
