"""Derivatives of QPs, against the implicit function theorem in NumPy and against finite differences."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fnipm_jax as fn
from tests.problems.quadratic.support import (
    COLUMNS,
    INF,
    ROWS,
    banded,
    central_derivative,
    conditioned,
    direction,
    gram,
    implicit_derivative,
    planted,
    stack,
    stored,
)
from tests.support import as_numpy, member

FREE, slow = "ffffff", pytest.mark.slow


def nearly_dependent(rng, condition):
    left, _, right = np.linalg.svd(rng.normal(size=(4, 6)), full_matrices=False)
    return left * np.geomspace(1, 1 / condition, 4) @ right


def regular_cases(rng):
    """The arguments of `planted` for QPs whose solution is unique and has a derivative."""
    for scale in (1e-6, 1e-4, 1, 1e4):
        yield scale * gram(rng, 6, 12), ROWS, COLUMNS
    for rows in ("=<<<", "u<<<", "ffff"):
        yield conditioned(rng, 6, 1e6) / 1e6, rows, FREE
    yield 1e-9 * gram(rng, 6, 12), "=u<<", FREE
    yield conditioned(rng, 6, 1e8) / 1e8, "<<<<", FREE
    yield np.diag(np.geomspace(1e-6, 1, 6)), "=u<<", FREE
    yield gram(rng, 6, 2), "====", FREE
    yield gram(rng, 6, 12), ROWS, "=fbf>f"
    yield gram(rng, 6, 12), "==uu", FREE, nearly_dependent(rng, 1e3)
    yield np.zeros((6, 6)), ROWS, "lULf>f"


def results(qp, **options):
    solution = fn.solve(qp, **{"tol": 1e-10} | options)
    return (solution.x, solution.y, solution.s, solution.objective), solution.status


@jax.jit
def forward(qps, changes, mu):
    solve = functools.partial(results, smoothing=mu)
    return jax.vmap(lambda qp, change: jax.jvp(solve, (qp,), (change,), has_aux=True))(qps, changes)


def differentiated(qps, changes, mu=0.0):
    """Each member's results and their tangents. Every call has the same shapes."""
    padded = member((stack(qps), stack(changes)), np.arange(42) % len(qps))
    values, tangents, status = as_numpy(forward(*padded, mu))
    np.testing.assert_array_equal(status, fn.Status.OPTIMAL)
    return [member((values, tangents), i) for i in range(len(qps))]


def assert_near(found, wanted, tol):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=tol * max(np.abs(wanted).max(), 1e-3))


@pytest.mark.slow
def test_the_exact_derivative_whatever_the_size_and_condition_of_p():
    rng = np.random.default_rng(0)
    cases = [planted(rng, P, None, *rest) for _ in range(3) for P, *rest in regular_cases(rng)]
    qps, changes = [qp for qp, _ in cases], [direction(rng, qp) for qp, _ in cases]
    for (qp, (x, y, s, _)), change, (values, tangents) in zip(
        cases, changes, differentiated(qps, changes), strict=True
    ):
        wanted = implicit_derivative(qp, change, values[0], values[1] * (y != 0), values[2] * (s != 0))
        assert_near(np.concatenate(tangents[:3]), np.concatenate(wanted[:3]), 1e-6)
        assert_near(tangents[0], wanted[0], 1e-6)
        # The objective's gradient is the solution itself, so it is as accurate as that is, and no more.
        off = abs(np.concatenate(values[:3]) - np.r_[x, y, s]).sum() * (1 + abs(x).sum())
        assert abs(tangents[3] - implicit_derivative(qp, change, x, y, s)[3]) < 1e-5 + 2 * off


@pytest.mark.parametrize("mu", [1e-1, 1e-4, 1e-7])
def test_the_smoothed_derivative_is_that_of_the_barrier_function(mu):
    rng = np.random.default_rng(1)
    matrices = [gram(rng, 6, 12), gram(rng, 6, 3), conditioned(rng, 6, 1e6) / 1e6, 1e-3 * banded(rng, 6)]
    qps = [planted(rng, P, None, "uLb<", "lbbfbf")[0] for P in matrices * 4]
    changes = [direction(rng, qp) for qp in qps]
    for qp, change, (values, tangents) in zip(qps, changes, differentiated(qps, changes, mu), strict=True):
        assert_near(tangents[0], central_derivative(qp, change, values[0], mu), 1e-4)


def test_slight_smoothing_keeps_the_derivative_along_an_equality():
    rng = np.random.default_rng(2)
    cases = [planted(rng, gram(rng, 6, 12), None, "==u<", "lfffff") for _ in range(8)]
    qps, changes = [qp for qp, _ in cases], [direction(rng, qp) for qp, _ in cases]
    for (qp, optimum), change, (_, tangents) in zip(
        cases, changes, differentiated(qps, changes, 1e-8), strict=True
    ):
        assert_near(tangents[0], implicit_derivative(qp, change, *optimum[:3])[0], 1e-4)


def test_degenerate_optima():
    rng, idle = np.random.default_rng(3), np.full(4, INF)
    # The projection of (0, 1, -1, 0, 1, -1) on the orthant has a kink in its entries 0 and 3.
    target = np.array([0.0, 1, -1, 0, 1, -1])
    kink = fn.QP(np.eye(6), np.ones((4, 6)), -target, -idle, idle, np.zeros(6), np.full(6, INF))
    push = jax.tree.map(np.zeros_like, kink).replace(c=-np.ones(6))
    # Each row is there twice, so that y is not unique, but x is.
    single, optimum = planted(rng, gram(rng, 6, 12), None, "=uff", FREE)
    change = direction(rng, single)
    twice = (
        data.replace(**{name: getattr(data, name)[[0, 1, 0, 1]] for name in ("A", "row_lower", "row_upper")})
        for data in (single, change)
    )
    # The objective is flat in three directions, in which x has no reason to move.
    flat = planted(rng, gram(rng, 6, 3), None, "ffff", FREE)[0]
    tilt = jax.tree.map(np.zeros_like, flat).replace(c=flat.P @ rng.normal(size=6))
    found = differentiated(*zip((kink, push), twice, (flat, tilt), strict=True))
    (dx, *_, objective), repeated, level = (tangents for _, tangents in found)
    np.testing.assert_allclose(dx[target != 0], [1, 0, 1, 0], atol=1e-8)
    assert (abs(dx[target == 0] - 0.5) < 0.5 + 1e-8).all() and objective == pytest.approx(-2, abs=1e-4)
    assert_near(repeated[0], implicit_derivative(single, change, *optimum[:3])[0], 1e-6)
    assert_near(flat.P @ level[0], -tilt.c, 1e-6)
    assert abs(level[0]).max() < 10


@pytest.mark.slow
def test_failed_members_add_nothing_to_the_gradient_of_what_they_share():
    rng = np.random.default_rng(4)
    qp, (x, y, s, _) = planted(rng, np.array([gram(rng, 6, 12)] * 8), 8, A=rng.normal(size=(4, 6)))
    qp.P[2, 0, 1], qp.P[3, 2, 2], qp.c[4, 0], qp.P[5] = np.nan, INF, np.nan, -qp.P[5]
    qp.lower[6], qp.upper[6] = 100, 101
    qp.P[7], qp.c[7], qp.row_lower[7], qp.row_upper[7] = 0, 1, -INF, INF
    weights = rng.normal(size=6)

    def loss(shared):
        solution = fn.solve_batch(qp.replace(P=qp.P + shared[0], A=shared[1]), tol=1e-10)
        return (solution.x @ weights + jnp.where(solution.status == 0, solution.objective, 0)).sum(), solution

    (dP, dA), solution = jax.jit(jax.grad(loss, has_aux=True))((np.zeros((6, 6)), qp.A))
    assert solution.status.tolist() == [0, 0, 6, 6, 6, 6, 2, 3]
    batch = qp.replace(A=np.broadcast_to(qp.A, (8, 4, 6)), offset=np.zeros(8))
    some = direction(rng, member(batch, 0))
    change = jax.tree.map(np.zeros_like, some).replace(P=some.P, A=some.A)
    moves = [implicit_derivative(member(batch, i), change, x[i], y[i], s[i]) for i in range(2)]
    wanted = sum(move[0] @ weights + move[3] for move in moves)
    assert (dP * change.P).sum() + (dA * change.A).sum() == pytest.approx(wanted, rel=1e-6)
    np.testing.assert_allclose(dP, dP.T, atol=1e-12)


@slow
def test_a_maximisation_has_a_gradient_in_the_values_of_a_sparse_p():
    rng = np.random.default_rng(5)
    qp, optimum = planted(rng, banded(rng, 24), None, ROWS, COLUMNS * 4)
    change, weights = direction(rng, qp), rng.normal(size=24)
    change = jax.tree.map(np.zeros_like, change).replace(P=change.P * (qp.P != 0))
    turned = qp.replace(c=-qp.c, maximize=True)
    gradient = jax.jit(jax.grad(lambda P: results(turned.replace(P=P), retry=False)[0][0] @ weights))(
        stored(-qp.P)
    )
    wanted = implicit_derivative(qp, change, *optimum[:3])[0] @ weights
    assert -(gradient.dense() * change.P).sum() == pytest.approx(wanted, rel=1e-6)


@pytest.mark.slow
def test_second_derivatives_of_solve_qp():
    rng = np.random.default_rng(6)
    qp = planted(rng, gram(rng, 6, 12), None, "=uu<")[0]

    def layer(P, q, G, h, lb):
        options = {"tol": 1e-12, "smoothing": 0.05, "retry": False}
        result = fn.solve_qp((P + P.T) / 2, q, G, h, qp.A[0], qp.row_upper[0], lb, qp.upper, **options)
        return jnp.concatenate([result.x, result.y, result.z, result.z_box, result.objective[None]])

    assert_second_order(layer, (qp.P, qp.c, qp.A[1:], qp.row_upper[1:], qp.lower), rng)


def assert_second_order(function, data, rng):
    """Reverse mode against differences of the value, and forward over reverse against those of the gradient."""
    weights = rng.normal(size=jax.eval_shape(function, *data).shape)
    change = tuple(rng.normal(size=part.shape) for part in data)
    both = jax.value_and_grad(lambda data: function(*data) @ weights)
    along = jax.jit(
        lambda t: jax.jvp(both, (tuple(a + t * d for a, d in zip(data, change, strict=True)),), (change,))
    )
    ((_, gradient), tangents), (ahead, _), (behind, _) = (along(t) for t in (0.0, 1e-5, -1e-5))
    for tangent, high, low in zip(*map(jax.tree.leaves, (tangents, ahead, behind)), strict=True):
        assert_near(tangent, (high - low) / 2e-5, 1e-4)
    assert sum(map(np.vdot, gradient, change)) == pytest.approx(float(tangents[0]), rel=1e-8)


@slow
def test_a_cone_program_with_p_on_every_kind_of_block():
    rng = np.random.default_rng(7)
    cones = fn.SecondOrder(3), fn.Free(1), fn.PSD(2), fn.NonNegative(2)
    x, s = np.array([5, 3, 4, -1, 1, -1, -1, 1, 0, 2.0]), np.array([1, -0.6, -0.8, 0, 1, 1, 1, 1, 2, 0])
    mirror = np.eye(10)[[0, 1, 2, 3, 4, 6, 5, 7, 8, 9]]
    mean = (np.eye(10) + mirror) / 2
    P, A = gram(rng, 10, 20) / 20, rng.normal(size=(2, 10)) @ mean

    weights = rng.normal(size=23)

    @jax.jit
    @jax.value_and_grad
    def loss(data, mu):
        P, b, c = data
        solution = fn.solve(
            fn.ConeProgram(A, b, mean @ c, cones, (P + P.T) / 2), tol=1e-11, smoothing=mu, retry=False
        )
        return jnp.concatenate([solution.x, solution.y, solution.s, solution.objective[None]]) @ weights

    data = P, A @ x, A.sum(0) + s - P @ x
    for mu, moved in itertools.product((0.0, 0.05), range(3)):
        change = [rng.normal(size=part.shape) * (i == moved) for i, part in enumerate(data)]
        ahead, behind = (
            loss([a + t * d for a, d in zip(data, change, strict=True)], mu)[0] for t in (1e-3, -1e-3)
        )
        assert_near(np.vdot(loss(list(data), mu)[1][moved], change[moved]), (ahead - behind) / 2e-3, 1e-3)
