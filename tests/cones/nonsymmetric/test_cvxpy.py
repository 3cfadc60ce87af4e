"""CVXPY's atoms on exponential and power cones, in both conic forms, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

from fnipm_jax.cvxpy import FNIPM
from fnipm_jax.interfaces.cvxpy.forms import best_form
from fnipm_jax.interfaces.cvxpy.solver import canonical
from fnipm_jax.problems.conic import DualForm

pytestmark = pytest.mark.usefixtures("unoptimized")


def atoms():
    rng = np.random.default_rng(0)
    x, F = cp.Variable(3), rng.normal(size=(4, 3))
    losses = cp.exp(F @ x), -cp.log(x), -cp.entr(x), cp.kl_div(x, [1, 2, 3]), cp.logistic(F @ x)
    powers = cp.power(x, 1.7, approx=False), cp.pnorm(F @ x - 1, 2.6, approx=False), cp.pnorm(x, 3)
    constraints = [cp.log_sum_exp(F @ x) <= 1.6, cp.sum(x) == 1, cp.PowCone3D(x[0], x[1], x[2] + 0.1, 0.3)]
    return cp.Problem(cp.Minimize(sum(map(cp.sum, losses + powers))), constraints)


def variables_in_cones():
    x, w = cp.Variable((3, 2)), cp.Variable(3)
    cones = [cp.ExpCone(x[0], x[1], x[2]), cp.PowCone3D(w[0], w[1], w[2], 0.7)]
    rows = [x[1] == 1, x[0, 0] + 2 * x[0, 1] + w[2] == 1]
    return cp.Problem(cp.Minimize(cp.sum(x[2]) + 0.5 * w[0] + 0.2 * w[1] + cp.sum_squares(w - 1)), cones + rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "dual_form"),
    [
        (atoms, True),
        (variables_in_cones, False),
    ],
)
def test_values_and_duals(build, dual_form):
    ours, theirs = build(), build()
    form = best_form(canonical(ours.get_problem_data(FNIPM())[0]))
    assert isinstance(form.problem, DualForm) == dual_form
    ours.solve(solver=FNIPM())
    theirs.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert ours.status == cp.OPTIMAL and ours.value == pytest.approx(theirs.value, rel=1e-6)
    for own, other in zip(ours.variables(), theirs.variables(), strict=True):
        np.testing.assert_allclose(own.value, other.value, atol=1e-4)
    for own, other in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(own.dual_value, other.dual_value, rtol=1e-3, atol=1e-4)
