"""The CVXPY interface, on CVXPY's own solver tests and on each way of mapping a problem."""

import subprocess
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

import fnipm_jax as fn
from fnipm_jax.cvxpy import FNIPM
from fnipm_jax.cvxpy.forms import best_form
from fnipm_jax.cvxpy.solver import _canonical
from fnipm_jax.problems.conic import DualForm

slow = pytest.mark.slow

QUICK = {"test_lp_1", "test_socp_1", "test_sdp_1min"}
NEEDS_SDPA = "test_lp_7"
SUITES = (
    standard.StandardTestLPs,
    standard.StandardTestQPs,
    standard.StandardTestSOCPs,
    standard.StandardTestSDPs,
)
CASES = [
    pytest.param(getattr(suite, name), id=name, marks=() if name in QUICK else slow)
    for suite in SUITES
    for name in vars(suite)
    if name.startswith("test_") and not name.startswith("test_mi_") and name != NEEDS_SDPA
]


@pytest.mark.parametrize("case", CASES)
def test_standard_case(case):
    case(solver=FNIPM())


@slow
def test_standard_ill_posed_lp():
    """CVXPY's wrapper of this case imports SDPA, so the case is called directly."""
    case = standard.lp_7()
    case.solve(FNIPM())
    case.verify_objective(places=4)


@slow
@pytest.mark.parametrize("name", ["lp_ineq_constraints", "lp_eq_constraints", "soc", "psd_cone"])
def test_standard_infeasible_case(name):
    getattr(standard.StandardTestInfeasibleProblems, f"test_{name}")(FNIPM())


def boxed_lp():
    rng = np.random.default_rng(0)
    x, A = cp.Variable(6, bounds=[-1, 2]), rng.normal(size=(3, 6))
    return cp.Problem(cp.Maximize(rng.normal(size=6) @ x + 3), [A[:1] @ x == 1, A[1:] @ x <= 0.5])


def tall_lp():
    rng = np.random.default_rng(1)
    x = cp.Variable(2, bounds=[-0.1, 5])
    return cp.Problem(cp.Minimize(cp.sum(x)), [rng.normal(size=(8, 2)) @ x <= 1, x <= [np.inf, 3]])


def max_cut(order=6):
    weights = np.random.default_rng(2).normal(size=(order, order))
    X, t = cp.Variable((order, order), symmetric=True), cp.Variable()
    constraints = [cp.diag(X) == 1, 2 * X >> 0.1 * np.eye(order), X[0, 1] <= t, X[1, 2] <= 2 * t]
    return cp.Problem(cp.Minimize(cp.trace(weights @ X) + t), constraints)


def least_squares():
    rng = np.random.default_rng(3)
    x = cp.Variable(3, nonneg=True)
    misfit = rng.normal(size=(7, 3)) @ x - rng.normal(size=7)
    return cp.Problem(cp.Minimize(cp.norm(misfit)), [cp.sum(x) == 1])


def form_of(problem):
    return best_form(_canonical(problem.get_problem_data(FNIPM())[0])).problem


@pytest.mark.parametrize(
    ("build", "kind", "rows"),
    [
        (boxed_lp, fn.GeneralLP, 3),
        (tall_lp, DualForm, 2),
        (max_cut, fn.ConeProgram, 8),
        (least_squares, DualForm, 4),
    ],
)
def test_the_form_with_the_fewest_rows_is_chosen(build, kind, rows):
    form = form_of(build())
    assert type(form) is kind and form.A.shape[0] == rows


@slow
@pytest.mark.parametrize("build", [boxed_lp, tall_lp, max_cut, least_squares, lambda: max_cut(20)])
def test_values_and_duals_agree_with_clarabel(build):
    ours, theirs = build(), build()
    ours.solve(solver=FNIPM(), tol=1e-10)
    theirs.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    assert ours.status == cp.OPTIMAL
    assert ours.value == pytest.approx(theirs.value, abs=1e-6)
    assert ours.solution.opt_val == pytest.approx(theirs.value, abs=1e-6)
    for mine, other in zip(ours.variables(), theirs.variables(), strict=True):
        np.testing.assert_allclose(mine.value, other.value, atol=1e-3)
    for mine, other in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(mine.dual_value, other.dual_value, atol=1e-3)


@slow
def test_the_duals_of_an_infeasible_sdp_are_a_farkas_ray():
    X = cp.Variable((3, 3), symmetric=True)
    diagonal, cone = cp.diag(X) == [1, -1, 2], X >> 0
    problem = cp.Problem(cp.Minimize(cp.sum(X)), [diagonal, cone])
    problem.solve(solver=FNIPM())
    assert problem.status == cp.INFEASIBLE
    np.testing.assert_allclose(cone.dual_value, np.diag(diagonal.dual_value), atol=1e-7)
    assert diagonal.dual_value.min() > -1e-7 and diagonal.dual_value @ [1, -1, 2] < -0.5


@slow
@pytest.mark.parametrize(("radius", "status"), [(1, cp.UNBOUNDED), (-1, cp.INFEASIBLE)])
def test_unbounded_is_said_only_of_a_feasible_problem(radius, status):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(x[0]), [cp.norm(x[1:]) <= radius, x[0] <= 1])
    problem.solve(solver=FNIPM())
    assert problem.status == status and problem.value == -radius * np.inf and x.value is None


@pytest.fixture
def small_lp():
    cost, x = cp.Parameter(4, value=[3.0, 1.0, 2.0, 5.0]), cp.Variable(4, nonneg=True)
    return cp.Problem(cp.Minimize(cost @ x), [cp.sum(x) == 1, x[1] - x[2] <= 1 / 3])


def test_options_reach_the_solver(small_lp, capsys):
    with jax.enable_x64(False):
        assert small_lp.solve(solver=FNIPM(), tol=1e-11, verbose=True) == pytest.approx(4 / 3, abs=1e-10)
    assert "Solution(OPTIMAL" in capsys.readouterr().out
    tight = small_lp.solver_stats.num_iters
    small_lp.solve(solver=FNIPM(), tol=1e-2, warm_start=False)
    assert 0 < small_lp.solver_stats.num_iters < tight
    with pytest.warns(UserWarning, match="inaccurate"):
        small_lp.solve(solver=FNIPM(), max_iter=1, warm_start=False)
    assert small_lp.status == cp.USER_LIMIT


@slow
def test_a_warm_start_saves_factorizations(small_lp):
    small_lp.solve(solver=FNIPM())
    cold = small_lp.solver_stats.num_iters
    small_lp.parameters()[0].value = [3.0, 1.01, 2.0, 5.0]
    assert small_lp.solve(solver=FNIPM(), warm_start=True) == pytest.approx(4.02 / 3, abs=1e-7)
    assert small_lp.solver_stats.num_iters < cold


@slow
def test_the_method_is_used():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize([3, 1, 2] @ x), [cp.sum(x) == 1, x >= 0])
    assert problem.solve(solver=FNIPM(fn.FullNewton())) == pytest.approx(1, abs=1e-6)
    assert problem.solver_stats.num_iters > 100
    with pytest.raises(cp.SolverError, match="ZETA_TOO_SMALL"):
        problem.solve(solver=FNIPM(fn.FullNewton(zeta=1e-6)))


def test_wrong_options_are_named(small_lp):
    with pytest.raises(TypeError, match="no option eps"):
        small_lp.solve(solver=FNIPM(), eps=1e-3)
    with pytest.raises(ValueError, match="tol"):
        small_lp.solve(solver=FNIPM(), tol=-1)


def test_unsupported_problems_are_refused_by_name():
    x = cp.Variable(3)
    with pytest.raises(cp.SolverError, match="ExpCone"):
        cp.Problem(cp.Minimize(cp.sum(cp.exp(x)))).solve(solver=FNIPM())
    with pytest.raises(cp.SolverError, match="PowCone3D"):
        cp.Problem(cp.Minimize(x[0]), [cp.PowCone3D(x[0], x[1], x[2], 0.3)]).solve(solver=FNIPM())
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(solver=FNIPM())


def test_without_cvxpy_the_import_names_the_extra():
    program = "import sys; sys.modules['cvxpy'] = None; import fnipm_jax.cvxpy"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 1 and 'pip install ".[cvxpy]"' in done.stderr
