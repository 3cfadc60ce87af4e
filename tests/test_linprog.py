"""`linprog`: SciPy's spellings and fields, and small inputs on which solvers are known to fail."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO

import fnipm_jax as fn
from fnipm_jax.interfaces import scipy as scipy_interface

pytestmark = pytest.mark.usefixtures("unoptimized")

INF = np.inf
MODEL = {"c": [-1, 4, 2], "A_ub": [[-3, 1, 0], [1, 2, 1]], "b_ub": [6, 4], "A_eq": [[1, 0, -1]], "b_eq": [1]}
PAIRS = [(None, None), (-3, None), (0, 2)]


def assert_same(ours, theirs):
    assert ours.status == theirs.status == 0 and ours.success and ours.nit > 0
    for name in ("x", "fun", "slack", "con"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-6)
    for name in ("ineqlin", "eqlin", "lower", "upper"):
        np.testing.assert_allclose(ours[name].marginals, theirs[name].marginals, atol=1e-6)
        np.testing.assert_allclose(ours[name].residual, theirs[name].residual, atol=1e-6)


@pytest.mark.parametrize(
    "bounds",
    [
        PAIRS,
        None,
        [],
        (-3, 2),
        [(-3, 2)],
        (-3, None),
        (-3, INF),
        np.array(PAIRS, float),
        np.array(PAIRS, object),
    ],
    ids=str,
)
def test_bounds_in_every_spelling(bounds):
    assert_same(fn.linprog(**MODEL, bounds=bounds), scipy.optimize.linprog(**MODEL, bounds=bounds))


def test_a_bounds_object_and_columns_for_vectors():
    model = MODEL | {"c": np.array([MODEL["c"]]), "b_ub": [[6], [4]], "b_eq": 1}
    ours = fn.linprog(**model, bounds=scipy.optimize.Bounds([-INF, -3, 0], [INF, INF, 2]))
    assert_same(ours, scipy.optimize.linprog(**model, bounds=PAIRS))


@pytest.mark.filterwarnings("error", "ignore:.*is deprecated:DeprecationWarning")
@pytest.mark.parametrize(
    "rest",
    [
        ("highs",),
        ("HiGHS-ds", None, {}, None, 0),
        ("highs-ipm", None, {"maxiter": 50, "disp": False, "time_limit": INF}, None, [0, 0, 0]),
        ("highs", None, {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-3}),
        ("interior-point", None, {"tol": 1e-9}),
        ("revised simplex", None, None, None, None),
    ],
    ids=str,
)
def test_a_positional_call_for_scipy(rest):
    ours, theirs = (solve(*MODEL.values(), PAIRS, *rest) for solve in (fn.linprog, scipy.optimize.linprog))
    assert ours.success and np.r_[ours.x, ours.fun] == pytest.approx(np.r_[theirs.x, theirs.fun], abs=1e-6)


def test_scipy_options_steer_the_solve(capsys):
    def outcome(**arguments):
        result = fn.linprog(**MODEL, bounds=PAIRS, **arguments)
        return int(result.status), int(result.nit), float(result.fun)

    assert outcome(options={"maxiter": 1}) == outcome(max_iter=1) != outcome()
    loose = {"ipm_optimality_tolerance": 0.1, "dual_feasibility_tolerance": 0.5, "maxiter": None}
    assert outcome(options=loose | {"presolve": False}) == outcome()
    assert outcome(options=loose | {"primal_feasibility_tolerance": 0.2}) == outcome(tol=0.1) != outcome()
    assert outcome(options={"tol": 0.1}) == outcome(tol=0.1)
    assert not capsys.readouterr().out
    _, iterations, objective = outcome(options={"disp": True})
    assert f"Objective {objective:.9g} after {iterations} iterations" in capsys.readouterr().out


def test_scipy_options_under_jit(monkeypatch, capsys):
    known, seen = fn.linprog(**MODEL, bounds=PAIRS), {}

    def solve(*_, tol, time_limit, **__):
        seen["time_limit"] = time_limit
        return dataclasses.replace(known, fun=tol)

    def objective(tol):
        return fn.linprog(**MODEL, options={"tol": 0.5, "ipm_optimality_tolerance": tol, "disp": True}).fun

    monkeypatch.setattr(scipy_interface, "solve", solve)
    assert jax.jit(objective)(0.25) == 0.25
    jax.effects_barrier()
    assert "Objective 0.25 " in capsys.readouterr().out
    fn.linprog(**MODEL, options={"time_limit": 3})
    assert seen == {"time_limit": 3}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"options": {"exact": False, "fast": 1}}, "options: exact, fast"), ({"x0": [1, 0, 0]}, "x0 is")],
)
def test_what_is_ignored_warns(arguments, message):
    with pytest.warns(scipy.optimize.OptimizeWarning, match=message) as caught:
        assert fn.linprog(**MODEL, bounds=PAIRS, **arguments).success
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"integrality": [0, 1, 0]}, ValueError, "integrality is not supported"),
        ({"integrality": 1}, ValueError, "integrality is not supported"),
        ({"callback": print}, NotImplementedError, "callback is not supported"),
        ({"method": "glpk"}, ValueError, "'highs'.* not 'glpk'"),
        ({"options": ["disp"]}, TypeError, "options must be a dictionary"),
        ({"options": {"maxiter": 3}, "max_iter": 4}, ValueError, "max_iter or options.'maxiter'., not both"),
        ({"options": {"tol": 1e-6, "dual_feasibility_tolerance": "fine"}}, ValueError, "dual_feas.* must be"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(arguments, error, message):
    with pytest.raises(error, match=message):
        fn.linprog(**MODEL, **arguments)


def test_the_result_is_a_mapping():
    result = fn.linprog(**MODEL, bounds=PAIRS)
    assert_same(scipy.optimize.OptimizeResult(dict(result)), scipy.optimize.linprog(**MODEL, bounds=PAIRS))
    assert "x" in result and "keys" not in result and 0 not in result and result.get("mip_gap") is None
    assert {**result}["message"] == result.message and len(result) == len(list(result.items()))
    assert result in {result} and result != dataclasses.replace(result)
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 2), result)
    assert dict(batch).keys() == jax.eval_shape(dict, result).keys() == result.keys() - {"message"}


def test_sparse_matrices():
    expected = scipy.optimize.linprog(**MODEL, bounds=PAIRS)
    for sparse in (
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        lambda A: BCOO.fromdense(jnp.array(A, float)),
    ):
        assert_same(fn.linprog(**MODEL | {"A_ub": sparse(MODEL["A_ub"])}, bounds=PAIRS), expected)


def test_traced_bounds_and_right_hand_sides():
    @jax.jit
    @jax.vmap
    def solve(last, upper):
        rows = [[-1, 2], [-2, -1], [1, 0], [0, 1]]
        return fn.linprog([1, 1], rows, [6, -2, 20, last], bounds=[(0, upper), (0, None)])

    result = solve(jnp.array([INF, INF, 0.5, -INF, np.nan, 1]), jnp.array([INF, 0.5, 0.5, 1, 1, -1]))
    assert result.status.tolist() == [0, 0, 2, 2, 6, 2]
    np.testing.assert_allclose(result.x[:2], [[1, 0], [0.5, 1]], atol=1e-7)
    assert result.slack[0, 3] == INF and result.ineqlin.marginals[0, 3] == 0


def transport(supplies):
    rows = np.r_[np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))]
    return {"c": [20, 15, 12, 14, 12, 10, 17, 12, 11], "A_eq": rows, "b_eq": [*supplies, 13700, 5800, 7000]}


def padded(c, A_ub=None, b_ub=(), A_eq=None, b_eq=(), bounds=(0, INF)):
    """The problem with 9 variables, 4 inequalities and 6 equalities, so that all cases share a compilation."""

    def grown(array, shape):
        array = np.zeros((0,) * len(shape)) if array is None else np.array(array, float)
        return np.pad(array, [(0, want - have) for want, have in zip(shape, array.shape, strict=True)])

    sides = grown(np.broadcast_to(bounds, (len(c), 2)), (9, 2))
    return grown(c, [9]), grown(A_ub, (4, 9)), grown(b_ub, [4]), grown(A_eq, (6, 9)), grown(b_eq, [6]), sides


CASES = {
    "dependent rows": (transport([7000, 12400, 7100]), 0, 349300),
    "supply off by one": (transport([7000, 12400, 7101]), 2, INF),
    "empty row, inconsistent": (
        {"c": [4], "A_ub": [[2], [5]], "b_ub": [4, 4], "A_eq": [[0], [-8], [9]], "b_eq": [3, 2, 10]},
        2,
        INF,
    ),
    "zero cost, free variable": (
        {"c": [0], "A_ub": [[1], [-1]], "b_ub": [0, -1], "bounds": (-INF, INF)},
        2,
        INF,
    ),
    "both sides infeasible": ({"c": [2, -3], "A_ub": [[1, -1], [-1, 1]], "b_ub": [1, -2]}, 2, INF),
    "infinite right-hand side": (
        {"c": [1, 1], "A_ub": [[-1, 2], [-2, -1], [1, 0], [0, 1]], "b_ub": [6, -2, 20, INF]},
        0,
        1,
    ),
    "no constraints": ({"c": [1, 2]}, 0, 0),
    "no constraints, unbounded": ({"c": [1, -2]}, 3, -INF),
    "more rows than columns": ({"c": [1], "A_eq": [[1], [2], [3]], "b_eq": [2, 4, 6]}, 0, 2),
    "all fixed": ({"c": [1, 1], "A_eq": [[0.1, 0.2]], "b_eq": [0.3], "bounds": (1, 1)}, 0, 2),
    "all free": ({"c": [1, 1], "A_eq": [[1, 1], [1, -1]], "b_eq": [3, 1], "bounds": (-INF, INF)}, 0, 3),
    "far bounds": ({"c": [1, 2], "A_ub": [[-1, -1], [1, -1]], "b_ub": [-3, 1], "bounds": (-1e15, 1e15)}, 0, 4),
    "far right-hand side": ({"c": [-1, -1], "A_ub": [[1, 2], [2, 1], [1, 1]], "b_ub": [3, 3, 1e12]}, 0, -2),
    "far optimum": ({"c": [-1, 1], "A_ub": [[1, -1e-8], [0, 1]], "b_ub": [1e9, 1]}, 0, -1e9),
    "a large row hides no small one": (
        {"c": [1, 1], "A_ub": [[-1, 0], [0, 1], [0, -1]], "b_ub": [-1e8, 1, -1.001]},
        2,
        INF,
    ),
    "large chain": (
        {
            "c": [0] * 6 + [1],
            "A_eq": 30 * np.eye(6, 7) - np.eye(6, 7, 1),
            "b_eq": [0] * 6,
            "bounds": [(1, INF)] + [(0, INF)] * 6,
        },
        0,
        30.0**6,
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("pad", [True, False])
def test_small_hard_inputs(name, pad):
    model, status, objective = CASES[name]
    result = fn.linprog(*padded(**model)) if pad else fn.linprog(**model)
    assert result.status == status, result.message
    assert result.fun == pytest.approx(objective, rel=1e-7, abs=1e-7)


def test_no_rows_in_standard_form():
    solutions = fn.solve_batch(fn.LP(np.zeros((0, 2)), np.zeros(0), [[1, 2], [1, -2]]))
    assert solutions.status.tolist() == [fn.Status.OPTIMAL, fn.Status.DUAL_INFEASIBLE]
    np.testing.assert_allclose(solutions.x[0], 0, atol=1e-8)


@pytest.mark.slow
def test_a_warm_start():
    first = fn.linprog(**MODEL, bounds=PAIRS)
    model = MODEL | {"b_ub": [6.05, 4.03], "b_eq": [1.01]}
    warm = fn.linprog(**model, bounds=PAIRS, start=first)
    assert_same(warm, scipy.optimize.linprog(**model, bounds=PAIRS))
    assert warm.nit < first.nit
