"""Float32 on two families that are hard for it, and float32 factors of float64 problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.kkt.linalg.cholesky import Cholesky
from fnipm_jax.kkt.linalg.mixed import mixed_factor
from tests.kkt.support import assert_verified, by_highs, general_lps, one_of, standard_lps
from tests.support import as_numpy, planted, relative_error


def ill_conditioned(count, m, n, seed=0):
    """Random LPs whose A has the condition number 1e4, and their optimal values."""
    lps, optima = planted(fn.random_lp, count, m, n, seed, condition=1e4)
    return fn.LP(*(np.float32(part) for part in (lps.A, lps.b, lps.c))), optima.objective


def touching_boxes(count, rotated, spread, seed=0):
    """min t such that a point lies in both of two boxes, each scaled by t about its centre."""
    rng = np.random.default_rng(seed)
    axes = (
        np.linalg.qr(rng.normal(size=(count, 2, 3, 3)))[0] if rotated else np.tile(np.eye(3), (count, 2, 1, 1))
    )
    half_widths, centres = rng.uniform(10, 250, (count, 2, 3, 1)), rng.normal(500, spread, (count, 2, 3, 1))
    normals = np.concatenate([axes, -axes], 2)
    A = np.concatenate([normals, -np.concatenate([half_widths] * 2, 2)], 3).reshape(count, 12, 4)
    parts = (
        A,
        [0, 0, 0, 1],
        np.full(12, -np.inf),
        (normals @ centres).reshape(count, 12),
        [-np.inf] * 4,
        [np.inf] * 4,
    )
    return fn.GeneralLP(*map(np.float32, parts))


def test_float32_at_a_condition_number_of_1e4():
    lps, objective = ill_conditioned(400, 16, 32)
    solutions = as_numpy(fn.solve_batch(lps))
    solved = solutions.status == fn.Status.OPTIMAL
    assert solutions.x.dtype == np.float32 and solved.mean() >= 0.99
    assert np.isin(solutions.status[~solved], [fn.Status.INACCURATE, fn.Status.NUMERICAL_ERROR]).all()
    # Rounding the data to float32 moves the solution by 1e4 eps.
    assert np.quantile(relative_error(solutions.objective, objective)[solved], 0.99) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("spread", [1, 30, 150])
@pytest.mark.parametrize("rotated", [False, True])
def test_float32_finds_where_boxes_touch(rotated, spread):
    lps = touching_boxes(200, rotated, spread)
    solutions = as_numpy(fn.solve_batch(lps))
    assert (solutions.status == fn.Status.OPTIMAL).mean() >= 0.99
    expected = [by_highs(one_of(jax.tree.map(np.float64, lps), i))[1] for i in range(20)]
    assert relative_error(solutions.objective[:20], expected).max() < 1e-3


@pytest.mark.slow
def test_float32_leaves_dependent_rows_dependent():
    lps = standard_lps(6, 12)
    solutions = as_numpy(jax.jit(fn.solve_batch)(jax.tree.map(np.float32, lps)))
    status, objective = np.transpose([by_highs(one_of(lps, i)) for i in range(24)])
    np.testing.assert_array_equal(solutions.status[4:], status[4:])
    assert relative_error(solutions.objective[4:], objective[4:]).max() < 1e-3
    assert (solutions.status[:4] != fn.Status.OPTIMAL).all()


def test_only_the_lanes_that_need_it_take_the_float64_factor():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(3, 12, 12)))[0]
    stack = basis * np.geomspace(1, [10, 300, 1e7], 12).T[:, None] @ basis.mT
    matrix, x, shift = np.moveaxis(stack, 0, -1), rng.normal(size=(12, 3)), np.full(3, 1e-16)

    def multiply(y):
        return jnp.einsum("ijl,jl->il", matrix, y)

    @jax.jit
    def run(rhs):
        exact = lambda: Cholesky.of(matrix, shift, 0 * shift)  # noqa: E731
        factor, solve = mixed_factor(Cholesky, np.float32(matrix), exact, multiply, shift, None)
        return factor.lower, solve(rhs)

    lower, found = as_numpy(run(multiply(x)))
    assert (lower == np.float32(lower)).all((1, 2)).tolist() == [True, True, False]
    assert (np.abs(found - x).max(0) < [1e-13, 1e-12, 1e-8]).all()


@pytest.mark.slow
def test_mixed_precision_meets_the_float64_tolerance(caplog):
    lps = general_lps(12, 10)
    with caplog.at_level("DEBUG", "fnipm_jax"):
        solutions = fn.solve_batch(lps, fn.Adaptive(mixed_precision=True), linear_solver="by_variables")
    assert "in mixed precision" in caplog.text
    assert_verified(lps, solutions, *np.transpose([by_highs(one_of(lps, i)) for i in range(24)]))
