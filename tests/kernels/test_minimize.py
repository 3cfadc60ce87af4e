import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from fnipm_jax.kernels import minimize_with_barrier
from fnipm_jax.problems.status import Status


def ball(x):
    return -jnp.log(1 - x @ x)


def orthant(x):
    return -jnp.sum(jnp.log(x))


@jax.jit
def on_ball(c, x0, kappa=1.0, nu=1.0, mu0=1.0):
    return minimize_with_barrier(c, ball, x0, kappa, nu, mu0=mu0, max_iter=400, trace=True)


@pytest.mark.parametrize("weight", [pytest.param(1.0, marks=pytest.mark.slow), 0.25])
def test_centred_start_obeys_theorem_4_2_10(weight):
    c, kappa, nu = np.array([1.0, 2.0, 4.0]), weight**-0.5, 3 * weight
    sol = minimize_with_barrier(c, lambda x: weight * orthant(x), weight / c, kappa, nu, tol=1e-9, trace=True)
    steps, complexity = int(sol.iterations), kappa * nu**0.5
    mu, after, before = (np.asarray(column) for column in sol.trace)
    assert sol.status == Status.OPTIMAL and sol.centering_steps == 0
    assert 0 < sol.objective <= sol.gap_bound < 1e-9
    assert steps <= np.ceil(2 * (1 + 4 * complexity) * np.log(2 * nu / 1e-9))
    assert_allclose(mu[: steps + 1], (1 - 5 / (9 + 36 * complexity)) ** np.arange(steps + 1), rtol=1e-12)
    assert np.nanmax(after) <= 1 / (9 * kappa) < np.nanmax(before) <= 1 / (4 * kappa)
    assert np.isnan(mu[steps + 1 :]).all()


def test_start_off_the_path_is_centred_first():
    sol = on_ball(np.array([3.0, 4.0]), np.array([0.7, 0.7]))
    k = int(sol.centering_steps)
    mu, proximity, _ = map(np.asarray, sol.trace)
    assert sol.status == Status.OPTIMAL and k > 0
    assert np.all(mu[: k + 1] == 1) and mu[k + 1] < 1
    assert proximity[:k].min() > 1 / 9 >= np.nanmax(proximity[k:])
    assert 0 < sol.objective + 5 <= sol.gap_bound < 1e-6


@pytest.mark.slow
def test_random_polytopes_under_vmap_match_highs():
    rng = np.random.default_rng(0)
    box = np.tile(np.vstack([np.eye(3), -np.eye(3)]), (12, 1, 1))
    A = np.concatenate([rng.normal(size=(12, 6, 3)), box], axis=1)
    b, c = rng.uniform(0.1, 2, (12, 12)), rng.normal(size=(12, 3))

    def solve(A, b, c):
        return minimize_with_barrier(c, lambda x: orthant(b - A @ x), jnp.zeros(3), 1, 12)

    sol = jax.jit(jax.vmap(solve))(A, b, c)
    error = sol.objective - np.array(
        [linprog(*lp, bounds=(None, None)).fun for lp in zip(c, A, b, strict=True)]
    )
    assert np.all(sol.status == Status.OPTIMAL)
    assert np.all((error > 0) & (error <= sol.gap_bound) & (sol.gap_bound < 1e-6))


def test_bad_members_do_not_spoil_a_batch():
    c, x0 = np.tile([3.0, 4.0], (7, 1)), np.zeros((7, 2))
    kappa, nu, mu0 = np.ones((3, 7))
    c[1, 0], x0[2, 0], kappa[3], mu0[4], nu[5], kappa[6] = np.nan, 2, -1, 0, 0.5, 0.01
    sol = jax.vmap(on_ball)(c, x0, kappa, nu, mu0)
    assert sol.status.tolist() == [Status.OPTIMAL] + 4 * [Status.INVALID_INPUT] + 2 * [Status.NUMERICAL_ERROR]
    assert_allclose(sol.x[0], on_ball(c[0], x0[0]).x, rtol=1e-12)
    assert np.all(np.isinf(sol.gap_bound[1:5]))
    assert np.all(np.linalg.norm(sol.x[5:], axis=1) < 1)


@pytest.mark.slow
def test_unbounded_problem_is_never_optimal():
    sol = minimize_with_barrier([1.0, -1.0], orthant, [1, 1], 1, 2)
    assert sol.status in (Status.MAX_ITER, Status.NUMERICAL_ERROR)
    assert sol.gap_bound == np.inf and sol.centering_steps == sol.iterations


@pytest.mark.slow
def test_iteration_limit_keeps_a_valid_gap_bound():
    sol = minimize_with_barrier([3.0, 4.0], ball, [0.0, 0.0], 1, 1, max_iter=30)
    assert sol.status == Status.MAX_ITER and sol.iterations == 30 and sol.trace is None
    assert 1e-6 < sol.objective + 5 <= sol.gap_bound < 1


@pytest.mark.slow
def test_precision_follows_the_data():
    c, x0 = np.array([0.6, 0.8]), np.zeros(2)
    single = minimize_with_barrier(np.float32(c), ball, np.float32(x0), 1, 1)
    assert single.x.dtype == np.float32 and single.status == Status.OPTIMAL
    with jax.enable_x64(False):
        double = minimize_with_barrier(c, ball, x0, 1, 1, tol=1e-10)
        with pytest.warns(UserWarning, match="jax_enable_x64"):
            jax.eval_shape(lambda: minimize_with_barrier(c, ball, x0, 1, 1, trace=True))
    assert double.x.dtype == np.float64 and double.status == Status.OPTIMAL
    assert 0 < double.objective + 1 < 1e-10


@pytest.mark.parametrize(
    "change",
    [{"c": np.ones((2, 2))}, {"x0": np.zeros(3)}, {"barrier": jnp.log}, {"nu": [1, 1]}, {"max_iter": -1}],
)
def test_bad_arguments_are_named(change):
    arguments = {"c": np.ones(2), "barrier": ball, "x0": np.zeros(2), "kappa": 1, "nu": 1}
    with pytest.raises(ValueError, match=f"^{next(iter(change))} must"):
        minimize_with_barrier(**arguments | change)


def test_trace_needs_a_static_length():
    with pytest.raises(ValueError, match="needs max_iter"):
        jax.jit(lambda nu: minimize_with_barrier(jnp.ones(2), ball, jnp.zeros(2), 1, nu, trace=True))(1.0)
