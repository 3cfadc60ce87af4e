"""The CVXPY interface, on CVXPY's own solver tests and on each way of mapping a problem."""

import dataclasses
import logging
import subprocess
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.tests import solver_test_helpers as standard

import fnipm_jax as fn
from fnipm_jax.cvxpy import FNIPM
from fnipm_jax.interfaces.cvxpy import solver
from fnipm_jax.interfaces.cvxpy.forms import best_form
from fnipm_jax.interfaces.cvxpy.solver import canonical
from fnipm_jax.problems.conic import DualForm
from fnipm_jax.problems.sparse import SparseMatrix

pytestmark = pytest.mark.usefixtures("unoptimized")

slow = pytest.mark.slow

REPEATS = {"test_socp_0", "test_socp_2", "test_socp_3ax0", "test_sdp_2"}
"""Each of these would compile a program, and has the form of another case."""
NEEDS_SDPA = "test_lp_7"
SUITES = (
    standard.StandardTestLPs,
    standard.StandardTestQPs,
    standard.StandardTestSOCPs,
    standard.StandardTestSDPs,
)
CASES = [
    pytest.param(getattr(suite, name), id=name)
    for suite in SUITES
    for name in vars(suite)
    if name.startswith("test_") and not name.startswith("test_mi_") and name not in {NEEDS_SDPA, *REPEATS}
]


@pytest.mark.parametrize("case", CASES)
def test_standard_case(case):
    case(solver=FNIPM())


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


def portfolio():
    rng = np.random.default_rng(5)
    x, factors = cp.Variable(5), rng.normal(size=(3, 5))
    gain = rng.normal(size=5) @ x - cp.quad_form(x, factors.T @ factors) + 2
    return cp.Problem(cp.Maximize(gain), [cp.sum(x) == 1, x >= 0, 2 * x <= 0.8, x[0] - x[1] <= 0.1])


def quadratic_in_a_ball():
    """P touches variables that are in a cone, have a sign, and have a shifted bound."""
    x, y, t = cp.Variable(3), cp.Variable(2), cp.Variable()
    cost = cp.quad_form(x, np.eye(3) + 1) - [9, -4, 1] @ x + cp.sum_squares(y) + cp.sum(y) + t
    return cp.Problem(cp.Minimize(cost), [cp.SOC(t, x), t <= 1, 2 * y[0] >= 0, y[1] >= 1 + x[0], x[2] >= 0.2])


def nearest_correlation():
    X, target = cp.Variable((3, 3), symmetric=True), np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    return cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [X >> 0, cp.diag(X) == 1])


def form_of(problem, method=None, **options):
    data = problem.get_problem_data(FNIPM(method or fn.Adaptive()), solver_opts=options)[0]
    return best_form(canonical(data)).problem


@pytest.mark.parametrize(
    ("build", "kind", "rows"),
    [
        (boxed_lp, fn.GeneralLP, 3),
        (tall_lp, fn.GeneralLP, 8),
        (max_cut, fn.ConeProgram, 8),
        (least_squares, DualForm, 4),
        (portfolio, fn.QP, 2),
        (quadratic_in_a_ball, fn.ConeProgram, 6),
        (nearest_correlation, fn.ConeProgram, 12),
    ],
)
def test_the_form_and_its_rows(build, kind, rows):
    form = form_of(build())
    assert type(form) is kind and form.A.shape[0] == rows


@slow
@pytest.mark.parametrize(
    "build",
    [
        boxed_lp,
        tall_lp,
        max_cut,
        least_squares,
        portfolio,
        quadratic_in_a_ball,
    ],
)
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
        for dual, expected in zip(mine.dual_variables, other.dual_variables, strict=True):
            np.testing.assert_allclose(dual.value, expected.value, atol=1e-3)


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


def test_p_touches_no_curved_block():
    form = form_of(quadratic_in_a_ball())
    free, signed, _ = form.cones
    assert form.P.pattern.rows.max() < free.size + signed.size


def test_cones_stand_in_for_p_where_it_is_not_wanted():
    for form in (form_of(portfolio(), fn.FullNewton()), form_of(portfolio(), use_quad_obj=False)):
        assert form.quadratic is None and not form.polyhedral


@pytest.mark.parametrize(
    ("outer", "options"),
    [(lambda q: q, {}), (lambda q: q, {"use_quad_obj": False}), (lambda q: cp.maximum(q, 0.1), {})],
    ids=["as P", "as a cone", "inside another atom"],
)
def test_a_parameter_as_the_matrix_of_a_quad_form_is_never_stale(outer, options):
    def data(problem):
        found = canonical(problem.get_problem_data(FNIPM(), solver_opts=options)[0])
        return (found.A if found.P is None else found.P).toarray()

    x, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    reused, fresh = (cp.Problem(cp.Minimize(outer(cp.quad_form(x, P))), [cp.sum(x) == 1]) for _ in range(2))
    first = data(reused)
    P.value = np.diag([1, 9])
    assert np.array_equal(data(reused), data(fresh)) and not np.array_equal(data(reused), first)


def projection(size, total=1):
    x = cp.Variable(2)
    distance = cp.sum_squares(x - size * np.array([3, -1]))
    return cp.Problem(cp.Minimize(distance), [cp.sum(x) == total * size, x >= 0])


@pytest.mark.parametrize("size", [1, 1e3, 3e4, 1e7, 1e9])
def test_a_projection_is_optimal_at_any_scale(size):
    problem = projection(size)
    problem.solve(solver=FNIPM())
    assert problem.status == cp.OPTIMAL and problem.solution.opt_val == pytest.approx(5 * size**2, rel=1e-7)
    equation, signs = (row.dual_value / size for row in problem.constraints)
    assert [equation, *signs] == pytest.approx([4, 0, 6], abs=1e-5)


def test_the_duals_of_an_infeasible_qp_are_a_farkas_ray():
    problem = projection(1, total=-1)
    assert problem.solve(solver=FNIPM()) == np.inf and problem.status == cp.INFEASIBLE
    equation, signs = (row.dual_value for row in problem.constraints)
    assert [equation, *signs] == pytest.approx([1, 1, 1], abs=1e-5)


@pytest.mark.slow
def test_an_unbounded_qp():
    x, y = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Maximize(y - x**2), [x <= y])
    assert problem.solve(solver=FNIPM()) == np.inf and problem.status == cp.UNBOUNDED


@slow
def test_a_warm_start_saves_factorizations_of_a_qp():
    size = cp.Parameter(value=1.0)
    problem = projection(size)
    problem.solve(solver=FNIPM())
    cold, size.value = problem.solver_stats.num_iters, 1.01
    assert problem.solve(solver=FNIPM()) == pytest.approx(5 * 1.01**2)
    assert problem.solver_stats.num_iters < cold


def test_a_p_that_is_not_convex_is_a_solver_error():
    x = cp.Variable(2, bounds=[-1, 1])
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, np.array([[1, 2], [2, 1]]), assume_PSD=True)))
    with pytest.raises(cp.SolverError, match="not positive semidefinite"):
        problem.solve(solver=FNIPM())


def test_a_sparse_lp_is_solved_as_its_general_lp_is():
    periods = 24
    A = sp.hstack([sp.eye_array(periods) - sp.eye_array(periods, k=-1), -sp.eye_array(periods)], format="csr")
    c = np.concatenate([np.zeros(periods), np.random.default_rng(4).normal(size=periods)])
    b, lower, upper = np.zeros(periods), np.repeat([0.0, -1.0], periods), np.repeat([4.0, 1.0], periods)
    x = cp.Variable(2 * periods)
    problem = cp.Problem(cp.Minimize(c @ x), [A @ x == b, x >= lower, x <= upper])
    assert isinstance(form_of(problem).A, SparseMatrix)
    problem.solve(solver=FNIPM())
    direct = fn.solve(fn.GeneralLP(A, c, b, b, lower, upper))
    assert problem.status == cp.OPTIMAL and problem.solver_stats.num_iters == direct.iterations
    np.testing.assert_array_equal(x.value, direct.x)


def two_rows(x):
    """The LPs that have just these rows and some bounds share one compilation."""
    return [-3 * x[0] + x[1] <= 6, x[0] + 2 * x[1] <= 4]


BOUNDS = {
    "several on each side": lambda x: [x[0] <= 7, 2 * x[0] <= 6, x[0] <= 5, x[1] >= -9, -4 * x[1] <= 8],
    "an equality with a positive dual": lambda x: [2 * x[0] == 1, x[0] <= 5, x[1] >= -3],
    "an equality with a negative dual": lambda x: [x[0] <= 4, -2 * x[1] == 1, x[1] >= -3],
    "an active row": lambda x: [x[1] >= -3, x[0] <= 50, x[0] >= -50],
    "infinite sides": lambda x: [x[0] <= np.inf, x[0] <= 1, x[1] >= -3, cp.sum(x) <= 1e20, x >= -1e30],
}


@pytest.mark.parametrize("sense", [cp.Minimize, lambda cost: cp.Maximize(-cost)], ids=["min", "max"])
@pytest.mark.parametrize("name", BOUNDS)
def test_rows_with_one_variable_are_bounds_and_keep_their_duals(name, sense):
    def build():
        x = cp.Variable(2)
        return x, cp.Problem(sense(4 * x[1] - x[0]), BOUNDS[name](x) + two_rows(x))

    (x, ours), (expected, theirs) = build(), build()
    assert form_of(ours).A.shape == (2, 2)
    ours.solve(solver=FNIPM())
    theirs.solve(solver=cp.HIGHS)
    assert ours.status == theirs.status == cp.OPTIMAL
    np.testing.assert_allclose(x.value, expected.value, atol=1e-6)
    for mine, other in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(mine.dual_value, other.dual_value, atol=1e-6)


@pytest.mark.parametrize(("declared", "duals"), [(2, [0, 0]), (3, [0.5, 0]), (4, [0.5, 0])])
def test_the_dual_of_a_bound_is_given_once(declared, duals):
    x = cp.Variable(2, bounds=[-3, declared])
    repeated = [2 * x[0] <= 6, x[0] <= 3]
    problem = cp.Problem(cp.Minimize(4 * x[1] - x[0]), repeated + two_rows(x))
    assert problem.solve(solver=FNIPM()) == pytest.approx(-12 - min(declared, 3))
    assert [row.dual_value for row in repeated] == pytest.approx(duals, abs=1e-6)


def test_a_finite_row_never_becomes_an_infinite_bound():
    x = cp.Variable()
    assert form_of(cp.Problem(cp.Maximize(x), [1e-12 * x <= 1e9])).A.shape == (1, 1)


@pytest.mark.parametrize(
    "constraints",
    [
        pytest.param(
            lambda x: [2 * x[0] >= 6, x[1] >= -9, -3 * x[1] <= -3, *two_rows(x)], id="rows and bounds"
        ),
        pytest.param(lambda x: [x[0] == 3, 2 * x[1] == 2, *two_rows(x)], id="rows and equalities"),
        pytest.param(lambda x: [2 * x[0] >= 2, 3 * x[0] <= 1, x[1] >= -3], id="crossing bounds"),
        pytest.param(lambda x: [x[0] == 1, 2 * x[0] == 1, x[1] >= -3], id="two equalities"),
    ],
)
def test_the_duals_of_an_infeasible_lp_are_a_farkas_ray(constraints):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(4 * x[1] - x[0]), constraints(x))
    problem.solve(solver=FNIPM())
    assert problem.status == cp.INFEASIBLE
    assert all(row.dual_value >= 0 for row in problem.constraints if isinstance(row, cp.constraints.Inequality))
    # Feasibility would make this sum at most 0, and it is 1 everywhere.
    for x.value in np.eye(3, 2):
        assert sum(row.dual_value * row.expr.value for row in problem.constraints) == pytest.approx(1)


def test_a_row_that_crosses_a_declared_bound():
    x = cp.Variable(2, bounds=[-3, 2])
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x[0] >= 4, x[0] + 2 * x[1] <= 40])
    problem.solve(solver=FNIPM())
    assert problem.status == cp.INFEASIBLE
    for x.value in np.array([[-3, -3], [-3, 2], [2, -3], [2, 2]]):
        assert sum(row.dual_value * row.expr.value for row in problem.constraints) >= 1 - 1e-9


def test_bounds_that_cross_by_rounding_are_feasible():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x[0] >= 0.1 + 0.2, x[0] <= 0.3, x[1] >= -3])
    assert problem.solve(solver=FNIPM()) == pytest.approx(-2.7)


def test_an_lp_of_bounds_alone():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(4 * x[1] - x[0]), [x >= -3, 2 * x <= 1])
    assert problem.solve(solver=FNIPM()) == pytest.approx(-12.5)
    duals = [row.dual_value for row in problem.constraints]
    np.testing.assert_allclose(duals, [[0, 4], [0.5, 0]], atol=1e-6)


def bounded(lower, upper, declared):
    x = cp.Variable(2, bounds=[np.array(lower), np.array(upper)] if declared else None)
    return x, [] if declared else [x >= lower, x <= upper]


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("far", [1e20, 1e30, np.finfo(float).max])
def test_far_bounds_of_an_lp_are_infinite(far, declared):
    x, bounds = bounded([-far, -3], [far, far], declared)
    problem = cp.Problem(cp.Minimize(4 * x[1] - x[0]), two_rows(x) + bounds)
    assert problem.solve(solver=FNIPM()) == pytest.approx(-22) and problem.status == cp.OPTIMAL

    x, bounds = bounded([0, 0], [far, far], declared)
    problem = cp.Problem(cp.Minimize(-x[0] - 2 * x[1]), [x[0] + x[1] <= 4, x[0] + 3 * x[1] <= 6, *bounds])
    assert problem.solve(solver=FNIPM()) == pytest.approx(-5) and problem.status == cp.OPTIMAL

    problem = cp.Problem(cp.Minimize(-x[0] - 2 * x[1]), [x[0] - x[1] <= 4, x[1] - 3 * x[0] <= 6, *bounds])
    assert problem.solve(solver=FNIPM()) == -np.inf and problem.status == cp.UNBOUNDED


@pytest.mark.parametrize("never", [lambda x: x[0] >= 1e20, lambda x: cp.sum(x) == 1e30])
def test_an_infinite_side_that_cannot_be_met(never):
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [never(x), x[0] - x[1] <= 1])
    assert problem.solve(solver=FNIPM()) == np.inf and problem.status == cp.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("declared", [False, True])
def test_far_bounds_of_a_cone_program_are_infinite(declared):
    x, bounds = bounded([-1e30, -1e20], [1e20, 1e30], declared)
    problem = cp.Problem(cp.Minimize([3, 4] @ x), [cp.SOC(cp.Constant(1), x), *bounds])
    assert problem.solve(solver=FNIPM()) == pytest.approx(-5) and problem.status == cp.OPTIMAL
    assert all(abs(row.dual_value).max() < 1e-6 for row in bounds)


@pytest.mark.parametrize(("radius", "centre", "value"), [(1e20, 0, -5), (-1e20, 0, np.inf), (1, 1e30, np.inf)])
def test_far_constants_in_a_second_order_cone_are_infinite(radius, centre, value):
    x = cp.Variable(2)
    balls = [cp.SOC(cp.Constant(1), x), cp.SOC(cp.Constant(radius), x - centre)]
    assert cp.Problem(cp.Minimize([3, 4] @ x), balls).solve(solver=FNIPM()) == pytest.approx(value)


def test_a_far_diagonal_entry_of_a_matrix_inequality_is_infinite():
    t = cp.Variable()
    matrix = np.diag([1, 1e30, 4]) + t * (1 - np.eye(3))
    assert cp.Problem(cp.Maximize(t), [matrix >> 0]).solve(solver=FNIPM()) == pytest.approx(2)


def test_an_sdp_with_a_duality_gap_gets_no_wrong_value():
    X = cp.Variable((3, 3), PSD=True)
    problem = cp.Problem(cp.Minimize(X[0, 0]), [X[1, 1] == 0, X[0, 0] + 2 * X[1, 2] == 1])
    try:
        value = problem.solve(solver=FNIPM())
    except cp.SolverError as error:
        assert "NUMERICAL_ERROR" in str(error)
    else:
        assert value == pytest.approx(1, abs=1e-3)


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


def test_the_linear_solver_is_used(small_lp, caplog):
    with caplog.at_level(logging.DEBUG, "fnipm_jax"):
        assert small_lp.solve(solver=FNIPM(), linear_solver="sparse") == pytest.approx(4 / 3)
    assert "sparse with" in caplog.text


def test_a_numerical_error_raises(small_lp, monkeypatch):
    def broken(*arguments, **options):
        return dataclasses.replace(fn.solve(*arguments, **options), status=fn.Status.NUMERICAL_ERROR)

    monkeypatch.setattr(solver, "solve", broken)
    with pytest.raises(cp.SolverError, match="NUMERICAL_ERROR"):
        small_lp.solve(solver=FNIPM())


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
    with pytest.raises(ValueError, match="linear_solver must be one of"):
        small_lp.solve(solver=FNIPM(), linear_solver="qr")
    with pytest.raises(ValueError, match="PSD block"):
        max_cut().solve(solver=FNIPM(), linear_solver="sparse")


def test_unsupported_problems_are_refused_by_name():
    x = cp.Variable(3)
    with pytest.raises(cp.SolverError, match="FullNewton cannot take ExpCone"):
        cp.Problem(cp.Minimize(cp.sum(cp.exp(x)))).solve(solver=FNIPM(fn.FullNewton()))
    with pytest.raises(cp.SolverError, match="inside an exponential or power cone"):
        cp.Problem(cp.Maximize(cp.log(x[0] + 1e30)), [x <= 1]).solve(solver=FNIPM())
    with pytest.raises(cp.SolverError, match="PowCone3D"):
        cp.Problem(cp.Minimize(x[0]), [cp.PowCone3D(x[0], x[1], x[2], 0.3)]).solve(
            solver=FNIPM(fn.FullNewton())
        )
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(solver=FNIPM())


def test_without_cvxpy_the_import_names_the_extra():
    program = "import sys; sys.modules['cvxpy'] = None; import fnipm_jax.cvxpy"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 1 and "pip install cvxpy" in done.stderr
