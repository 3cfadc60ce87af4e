"""Sparse SDPs whose block is large enough for rough products and late refinement, against planted answers."""

import jax
import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from fnipm_jax.runtime.planner import LARGE_BLOCKS

pytestmark = pytest.mark.usefixtures("unoptimized")
ORDER = int(LARGE_BLOCKS**0.5) + 2
DIAGONAL = scipy.sparse.eye_array(ORDER**2, format="csr")[:: ORDER + 1]


def planted(rng, balanced=False):
    """Costs, and the optimal X among those with a unit diagonal. A balanced X has Xe = 0."""
    V = rng.standard_normal((ORDER, 3))
    if balanced:
        V[1::2] = -V[::2]
    V /= np.linalg.norm(V, axis=1, keepdims=True)
    null = np.linalg.svd(V)[0][:, 3:]
    C = null * rng.uniform(0.5, 2, ORDER - 3) @ null.T + np.diag(rng.standard_normal(ORDER))
    return ((C + C.T) / 2).ravel(), (V @ V.T).ravel()


def test_each_member_of_a_batch_gets_its_own_status():
    rng = np.random.default_rng(0)
    c, x = map(np.array, zip(*(planted(rng) for _ in range(4)), strict=True))
    b = np.ones((4, ORDER))
    b[2, 5], c[3, 0], c[1] = -1e-3, np.nan, 1e8 * c[1]
    found = fn.solve_batch(fn.ConeProgram(DIAGONAL, b, c, [fn.PSD(ORDER)]))
    names = [fn.Status(int(status)).name for status in found.status]
    assert names == ["OPTIMAL", "OPTIMAL", "PRIMAL_INFEASIBLE", "INVALID_INPUT"]
    np.testing.assert_allclose(found.objective[:2], (c * x).sum(1)[:2], rtol=1e-7)
    np.testing.assert_allclose(found.x[:2], x[:2], atol=1e-4)


def test_a_problem_without_an_interior_is_solved():
    c, x = planted(np.random.default_rng(1), balanced=True)
    A = scipy.sparse.vstack([DIAGONAL, np.ones((1, ORDER**2))])
    problem = fn.ConeProgram(A, np.append(np.ones(ORDER), 0), c, [fn.PSD(ORDER)])
    found = fn.solve(problem)
    assert found.status == fn.Status.OPTIMAL and fn.verify(problem, found).ok
    assert found.objective == pytest.approx(c @ x, rel=1e-6)


def test_the_derivative_of_the_solution_is_that_of_finite_differences():
    rng = np.random.default_rng(3)
    (c, _), (change, weights) = planted(rng), planted(rng)

    def loss(c):
        return fn.solve(fn.ConeProgram(DIAGONAL, np.ones(ORDER), c, [fn.PSD(ORDER)]), tol=1e-10).x @ weights

    both, h = jax.jit(jax.value_and_grad(loss)), 1e-3
    expected = (both(c + h * change)[0] - both(c - h * change)[0]) / (2 * h)
    assert both(c)[1] @ change == pytest.approx(float(expected), rel=1e-3)
