"""Solves of CBF models. The edits keep the example's pattern, so that they share its compilation."""

import dataclasses

import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.problems.conic import DualForm
from tests.files.cbf_support import cbf_text
from tests.files.support import DISC, edited

pytestmark = pytest.mark.usefixtures("unoptimized")

X, Y = [5, 3, 2, 1, 2], [-1.25, 1, 0.75, 0.25, 2, -2]


def test_the_solution_is_in_the_terms_of_the_file(save):
    problem = fn.read(save(DISC, "disc.cbf"))
    solution = fn.solve(problem)
    assert isinstance(problem, fn.ConeProgram) and solution.objective == pytest.approx(16, rel=1e-7)
    assert np.r_[solution.x, solution.y, solution.s] == pytest.approx([*X, *Y, 0, 0, -1, -2, 2], abs=1e-3)
    assert fn.verify(*problem.standard(solution))
    with pytest.raises(ValueError, match="solution.x has been changed"):
        problem.standard(dataclasses.replace(solution, x=solution.x + 1e-3))


def test_a_certificate_is_in_the_terms_of_the_file(save):
    problem = fn.read(save(edited(DISC, "3 -3.0", "3 6.0"), "disc.cbf"))
    solution = fn.solve(problem)
    assert (solution.status, solution.objective) == (fn.Status.PRIMAL_INFEASIBLE, -np.inf)
    assert not np.r_[solution.x, solution.y, solution.s].any() and fn.verify(*problem.standard(solution))
    y = np.asarray(solution.certificate.y)
    assert y @ [5, -1, 0, 6, -1, -2] == pytest.approx(-1) and [y[1], y[2] + y[3]] == pytest.approx([0, 0])
    assert y[0] >= np.hypot(y[1], y[2]) and y[3] <= 0


@pytest.mark.slow
def test_a_start_and_a_trace_are_in_the_terms_of_the_file(save):
    A = np.random.default_rng(0).normal(size=(12, 3))
    text = cbf_text(A, [4, 1, 1] * 4, [1, 2, 3], ["F"], ["Q", "QR", "L+", "L+"], "MAX", 3.0)
    problem = fn.read(save(text, "model.cbf"))
    cold = fn.solve(problem, trace=True, retry=False)
    warm = fn.solve(problem, start=cold, retry=False)
    assert isinstance(problem, DualForm) and fn.verify(*problem.standard(warm))
    assert warm.objective == pytest.approx(cold.objective) and warm.iterations < cold.iterations
    last = int(cold.outer_iterations) - 1
    for name in "xys":
        np.testing.assert_allclose(cold.trace[name][last], getattr(cold, name), atol=1e-4)
        assert np.isnan(cold.trace[name][-1]).all()
    assert cold.objective == pytest.approx(cold.x @ np.array([1, 2, 3]) + 3)
    np.testing.assert_allclose(A.T @ cold.y, [1, 2, 3], atol=1e-6)
