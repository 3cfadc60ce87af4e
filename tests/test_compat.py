"""`fnipm_jax.compat` beside the installed SciPy and qpsolvers, call for call."""

import json

import numpy as np
import pytest
import qpsolvers
import scipy.optimize
import scipy.sparse as sp

from fnipm_jax import compat

pytestmark = pytest.mark.usefixtures("unoptimized")

LP = {"c": [-1, 4], "A_ub": [[-3, 1], [1, 2]], "b_ub": [6, 4], "bounds": [(None, None), (-3, None)]}
QP = {
    "P": sp.csc_matrix([[4.0, 1], [1, 2]]),
    "q": np.array([1.0, 1]),
    "G": sp.csc_matrix([[-1.0, 0], [1, 0]]),
    "h": np.array([-0.5, 2]),
    "A": sp.csc_matrix([[1.0, 1]]),
    "b": np.array([1.0]),
}


def assert_same(ours, theirs):
    assert type(ours) is type(theirs)
    if isinstance(theirs, dict):
        for name in theirs.keys() - {"message", "nit", "crossover_nit"}:
            if not name.startswith("mip_"):
                assert_same(ours[name], theirs[name])
    elif theirs is not None:
        assert ours == pytest.approx(theirs, abs=1e-12)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"method": "highs-ds", "options": {"presolve": False, "disp": False}},
        {"A_ub": [[1, 2], [-1, -2]], "b_ub": [1, -2]},
        {"c": [0, -1], "A_ub": [[-3, 1], [-1, 2]]},
        {"bounds": [(1, 0), (0, None)]},
    ],
    ids=["optimal", "options", "infeasible", "unbounded", "crossed"],
)
def test_linprog_gives_scipys_values_and_types(changes):
    ours, theirs = compat.linprog(**LP | changes), scipy.optimize.linprog(**LP | changes)
    assert_same(ours, theirs)
    assert (
        json.loads(json.dumps([ours.fun, ours.success, ours.status, ours.nit, ours.message]))[2]
        == theirs.status
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"c": [np.nan, 1]},
        {"b_ub": [1, np.inf]},
        {"b_ub": [1]},
        {"method": "none"},
        {"c": ["a", 1]},
        {"A_ub": [[1]]},
    ],
)
def test_linprog_raises_what_scipy_raises(changes):
    with pytest.raises((TypeError, ValueError)) as theirs:
        scipy.optimize.linprog(**LP | changes)
    with pytest.raises(theirs.type):
        compat.linprog(**LP | changes)


@pytest.mark.filterwarnings("ignore:Clarabel")
@pytest.mark.parametrize("changes", [{}, {"h": np.array([-3.0, 2])}], ids=["optimal", "infeasible"])
def test_solve_qp_gives_an_array_or_none(changes):
    ours, theirs = (own.solve_qp(**QP | changes, solver="clarabel") for own in (compat, qpsolvers))
    assert type(ours) is type(theirs)
    assert ours is None or (ours == pytest.approx(theirs, abs=1e-6) and ours.flags.writeable)


def test_solve_qp_takes_a_guess_and_other_solvers_options(capsys):
    x = compat.solve_qp(**QP, solver="osqp", initvals=[0, 1], verbose=True, eps_abs=1e-9, polish=True)
    assert x == pytest.approx([0.5, 0.5], abs=1e-14) and "OPTIMAL" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("changes", "error"),
    [({"solver": "none"}, qpsolvers.SolverNotFound), ({"h": None}, qpsolvers.ProblemError)],
)
def test_solve_qp_raises_what_qpsolvers_raises(changes, error):
    for own in (compat, qpsolvers):
        with pytest.raises(error):
            own.solve_qp(**QP | {"solver": "clarabel"} | changes)


def test_no_time_gives_scipys_status():
    result = compat.linprog(**LP, options={"time_limit": 0})
    assert (result.status, result.success, result.x) == (1, False, None)


@pytest.mark.parametrize("changes", [{}, {"G": None, "h": None, "lb": np.array([0.5, -np.inf])}])
def test_solve_problem_gives_the_multipliers(changes):
    theirs = qpsolvers.solve_problem(qpsolvers.Problem(**QP | changes), "clarabel")
    for problem in (compat.Problem(**QP | changes), theirs.problem):
        ours = compat.solve_problem(problem, "clarabel")
        assert ours.found and ours.is_optimal(1e-12) and ours.obj == pytest.approx(1.5 + 0.5)
        for name in ("x", "y", "z", "z_box"):
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6)
    ours.x, theirs.x = ours.x - 0.1, theirs.x - 0.1
    for measure in ("primal_residual", "dual_residual"):
        assert getattr(ours, measure)() == pytest.approx(getattr(theirs, measure)(), abs=1e-6)
    lost = compat.solve_problem(compat.Problem(**QP, ub=np.zeros(2)))
    assert not lost.found and lost.x is None and not lost.is_optimal(1.0)


def test_solve_ls():
    rng, store = np.random.default_rng(0), sp.csc_matrix
    R, s, weights = rng.normal(size=(7, 3)), rng.normal(size=7), rng.uniform(1, 4, 7)
    expected = scipy.optimize.nnls(np.sqrt(weights)[:, None] * R, np.sqrt(weights) * s)[0]
    x = compat.solve_ls(
        store(R), s, G=store(np.ones((1, 3))), h=[99], lb=np.zeros(3), W=store(np.diag(weights))
    )
    assert 0 < np.count_nonzero(expected) < 3 and x == pytest.approx(expected, abs=1e-10)
