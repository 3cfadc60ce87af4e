"""Values and derivatives against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, softmax

import fnipm_jax as fn
from tests.cones.nonsymmetric.support import complementary, entropy_program

COUNT = 16
MARGINALS = np.vstack([np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))])
SIDES = np.array([0.4, 0.6, 0.2, 0.3, 0.5])


@jax.jit
def entropic(rows, sides, scores, mu):
    """The Jacobians of p in the scores, p, and the statuses."""

    def weights(scores):
        solution = fn.solve(entropy_program(rows, sides, scores), smoothing=mu, retry=False)
        return solution.x[1::3], (solution.x[1::3], solution.status)

    jacobians, (values, status) = jax.vmap(jax.jacrev(weights, has_aux=True))(scores)
    return jacobians, values, status


def differences(function, point, step):
    """The Jacobians (B, n, n) of a function of (B, n)."""
    moves = step * np.eye(point.shape[1])
    return np.stack([(function(point + move) - function(point - move)) / (2 * step) for move in moves], -1)


def sigmoids(scores):
    first = expit(scores[:, :3] - scores[:, 3:])
    return np.hstack([first, 1 - first])


def sinkhorn(scores):
    plan = scores.reshape(-1, 2, 3)
    for _ in range(300):
        plan = plan + np.log(SIDES[:2, None]) - np.logaddexp.reduce(plan, 2, keepdims=True)
        plan = plan + np.log(SIDES[2:]) - np.logaddexp.reduce(plan, 1, keepdims=True)
    return np.exp(plan).reshape(-1, 6)


CASES = {
    "softmax": (np.eye(5, 1) * np.ones(6), np.eye(5)[0], lambda scores: softmax(scores, 1), 30),
    "sigmoid": (MARGINALS * (np.arange(5) >= 2)[:, None], 1.0 * (np.arange(5) >= 2), sigmoids, 30),
    "transport": (MARGINALS, SIDES, sinkhorn, 3),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    rows, sides, reference, spread = CASES[name]
    scores = np.random.default_rng(0).normal(size=(COUNT, 6)) * np.geomspace(0.1, spread, COUNT)[:, None]
    jacobians, values, status = entropic(rows, sides, scores, 0.0)
    assert (status == fn.Status.OPTIMAL).all()
    np.testing.assert_allclose(values, reference(scores), rtol=0, atol=1e-6)
    np.testing.assert_allclose(jacobians, differences(reference, scores, 1e-4), rtol=0, atol=1e-6)


def test_the_smoothed_derivative_belongs_to_the_smoothed_value():
    scores = np.random.default_rng(1).normal(size=(COUNT, 6))
    jacobians, values, status = entropic(MARGINALS, SIDES, scores, 0.1)
    assert (status == fn.Status.OPTIMAL).all() and abs(values - sinkhorn(scores)).max() > 1e-2
    expected = differences(lambda moved: entropic(MARGINALS, SIDES, moved, 0.1)[1], scores, 3e-3)
    np.testing.assert_allclose(jacobians, expected, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_against_differences_on_every_kind_of_face():
    """Random data with an interior. Optima have blocks inside, at the apex, and on curved and flat faces."""
    cones, rng = (fn.Exponential(3), fn.Power([0.01, 0.3, 0.8]), fn.NonNegative(2)), np.random.default_rng(0)
    e = np.concatenate([complementary(rng, block)[2] for block in cones])
    A = rng.normal(size=(64, 9, len(e)))
    data = A, A @ e, np.vecmat(rng.normal(size=(64, 9)), A) + e * rng.uniform(0.7, 2, (64, len(e)))
    change = tuple(rng.normal(size=array.shape) for array in data)

    def solved(*data):
        solution = fn.solve_batch(fn.ConeProgram(*data, cones), tol=1e-9, retry=False)
        return jnp.hstack([solution.x, solution.y, solution.s]), solution.status

    @jax.jit
    def at(step):
        moved = tuple(array + step * own for array, own in zip(data, change, strict=True))
        return jax.jvp(solved, moved, change, has_aux=True)

    values, derivatives, status = at(0.0)
    assert (status == fn.Status.OPTIMAL).all()
    assert ((values[:, 0:9:3] < -0.01) & (values[:, 1:9:3] < 1e-8)).sum() >= 5
    expected = (at(1e-5)[0] - at(-1e-5)[0]) / 2e-5
    assert (abs(derivatives - expected).max(1) < 1e-3 * (1 + abs(expected).max(1))).all()


@pytest.mark.slow
def test_first_and_second_derivatives_on_both_cones():
    """z ≥ exp(a) over many decades, and a consumer's choice: the largest x^α y^(1-α) with px + y = 1."""
    alpha = 0.3

    def solved(parameters):
        a, price = parameters
        A = jnp.eye(6)[jnp.array([0, 1, 4])].at[2, 3].set(price)
        problem = fn.ConeProgram(
            A, jnp.array([a, 1, 1]), np.array([0, 0, 1.0, 0, 0, -1]), [fn.Exponential(1), fn.Power(alpha)]
        )
        return fn.solve(problem, retry=False).x[jnp.array([2, 3, 5])]

    def closed(parameters):
        a, price = parameters
        return jnp.array([jnp.exp(a), alpha / price, (alpha / price) ** alpha * (1 - alpha) ** (1 - alpha)])

    def derivatives(function):
        both = jax.jit(jax.jacfwd(lambda at: (jax.jacrev(function)(at),) * 2, has_aux=True))
        return lambda at: both(at)[::-1]

    ours, theirs = derivatives(solved), derivatives(closed)
    for at in np.array([[0.5, 2.0], [-4.0, 0.1], [6.0, 1.0]]):
        for own, expected, tolerance in zip(ours(at), theirs(at), (1e-6, 1e-4), strict=True):
            np.testing.assert_allclose(own, expected, rtol=tolerance, atol=tolerance)
    unbounded = np.array([0.5, -1.0])
    assert all((derivative == 0).all() for derivative in ours(unbounded))
