"""Both modes of a batch's derivatives, against central differences."""

import jax
import numpy as np
import pytest

import fnipm_jax as fn
from tests.kkt.support import COUNT, general_lps, stored
from tests.support import as_numpy, planted_socps

STEP = 1e-5


def assert_like_differences(solve, data, direction, members, accuracy):
    """`solve(mu, data)` gives arrays and a status. Both modes are checked, for the optimum and a centre."""

    @jax.jit
    def with_derivatives(mu, data, weights):
        values, linear, status = jax.linearize(lambda data: solve(mu, data), data, has_aux=True)
        return values, status, linear(direction), jax.linear_transpose(linear, data)(weights)[0]

    rng = np.random.default_rng(1)
    weights = [rng.normal(size=shape.shape) for shape in jax.eval_shape(solve, 0.0, data)[0]]
    for mu in (0.0, 0.05):
        below, middle, above = (
            as_numpy(with_derivatives(mu, [a + t * d for a, d in zip(data, direction, strict=True)], weights))
            for t in (-STEP, 0, STEP)
        )
        _, status, tangents, gradients = middle
        assert (status[members] == fn.Status.OPTIMAL).all()
        for tangent, low, high in zip(tangents, below[0], above[0], strict=True):
            difference = (high[members] - low[members]) / (2 * STEP)
            np.testing.assert_allclose(tangent[members], difference, rtol=accuracy, atol=accuracy)
            assert np.abs(difference).max() > 0.1 and not tangent[status != fn.Status.OPTIMAL].any()
        forward, reverse = (sum(map(np.vdot, *pair)) for pair in ((weights, tangents), (gradients, direction)))
        assert reverse == pytest.approx(forward, rel=1e-6)


@pytest.mark.slow
def test_sparse_linear_programs():
    lps, rng = general_lps(14, 20), np.random.default_rng(0)
    # Every direction keeps the last row the sum of the first two. Their multipliers are not unique.
    dA, d_rows = rng.normal(size=lps.A.shape) * (lps.A != 0), rng.normal(size=lps.row_lower.shape)
    dA[:, -1], d_rows[:, -1] = dA[:, 0] + dA[:, 1], d_rows[:, 0] + d_rows[:, 1]
    A = stored(lps.A)
    data = [A.values, lps.c, np.zeros_like(d_rows), np.zeros_like(lps.c)]
    direction = [dA[:, A.pattern.rows, A.pattern.columns], rng.normal(size=lps.c.shape), d_rows]
    direction.append(rng.normal(size=lps.c.shape))

    def solve(mu, data):
        values, c, rows, shift = data
        sides = lps.row_lower + rows, lps.row_upper + rows, lps.lower + shift, lps.upper + shift
        problems = fn.GeneralLP(type(A)(values, A.pattern), c, *sides)
        found = fn.solve_batch(problems, tol=1e-11, smoothing=mu, linear_solver="sparse")
        return [found.x, found.y[:, 2:-1], found.s, found.objective], found.status

    assert_like_differences(solve, data, direction, slice(4, None), 1e-3)


@pytest.mark.slow
def test_second_order_cones():
    programs, rng = planted_socps(COUNT, 5, 3, 3)[0], np.random.default_rng(0)
    data = [programs.A, programs.b, programs.c]

    def solve(mu, data):
        found = fn.solve_batch(fn.ConeProgram(*data, programs.cones), tol=1e-10, smoothing=mu)
        return [found.x, found.y, found.s, found.objective], found.status

    assert_like_differences(solve, data, [rng.normal(size=a.shape) for a in data], slice(None), 1e-2)
