"""Soft rows, against HiGHS on the problem with explicit violation columns, and against finite differences."""

import csv
import dataclasses
import json

import jax
import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from fnipm_jax.storage import load_solutions
from fnipm_jax.storage.results import write_result
from fnipm_jax.storage.solutions import write_solutions
from tests.pivots import support as lps
from tests.problems.quadratic.support import gram
from tests.support import as_numpy, member

M, N, INF = lps.M, lps.N, np.inf
ACTIVE_SET = {"method": fn.ActiveSet(), "retry": False}
slow = pytest.mark.slow


def soft_batch(count, quadratic=False, seed=0, **options):
    """Rows that mostly cannot all be met. Each has a low price, a high one, none, or is hard."""
    rng = np.random.default_rng(seed)
    lp = lps.drawn(lps.generic, count - 1, seed)
    penalty = rng.uniform(0.5, 1, (count, M)) * rng.choice(
        [0.3, 1, 30, 0, INF], (count, M), p=[0.3, 0.3, 0.2, 0.05, 0.15]
    )
    shift = np.where(np.isfinite(penalty), 3 * rng.normal(size=(count, M)), 0)
    arrays = lp.A, lp.c, lp.row_lower + shift, lp.row_upper + shift, lp.lower, lp.upper
    if not quadratic:
        return fn.GeneralLP(*arrays, row_penalty=penalty, **options)
    return fn.QP(np.array([gram(rng, N, 2 * N) / N for _ in range(count)]), *arrays, row_penalty=penalty)


def highs_value(lp):
    soft = np.isfinite(lp.row_penalty)
    columns, sign, extra = np.eye(M)[:, soft], -1 if lp.maximize else 1, 2 * soft.sum()
    c = np.r_[sign * lp.c, lp.row_penalty[soft], lp.row_penalty[soft]]
    bounds = np.r_[lp.lower, np.zeros(extra)], np.r_[lp.upper, np.full(extra, INF)]
    hard = fn.GeneralLP(np.c_[lp.A, columns, -columns], c, lp.row_lower, lp.row_upper, *bounds)
    return sign * lps.highs(hard).getObjectiveValue()


def assert_consistent(problem, solution):
    """`violation` is the distance from the bounds, and the objective includes its price."""
    assert (solution.status == fn.Status.OPTIMAL).all()
    x, activity = np.asarray(solution.x), np.matvec(problem.A, np.asarray(solution.x))
    distance = abs(activity - np.clip(activity, problem.row_lower, problem.row_upper))
    np.testing.assert_allclose(solution.violation, distance, atol=1e-6)
    assert (distance > 0.1).any(-1).mean() > 0.5
    price = (np.nan_to_num(problem.row_penalty, posinf=0) * solution.violation).sum(-1)
    gradient = problem.c if problem.quadratic is None else problem.c + np.matvec(problem.P, x) / 2
    value = (gradient * x).sum(-1) + (-price if problem.maximize else price)
    np.testing.assert_allclose(solution.objective, value, atol=1e-11)
    assert fn.verify(problem, solution)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": fn.Simplex()},
        pytest.param({"crossover": True}, marks=slow),
        pytest.param({"linear_solver": "sparse"}, marks=slow),
        pytest.param({"method": fn.classical.Mehrotra()}, marks=slow),
    ],
    ids=str,
)
def test_lps_agree_with_highs(options):
    lp = soft_batch(40, maximize=True)
    solution = fn.solve_batch(lp, **options)
    assert_consistent(lp, solution)
    values = [highs_value(lps.member_of(lp, index)) for index in range(40)]
    np.testing.assert_allclose(solution.objective, values, rtol=1e-7, atol=1e-7)


@slow
def test_simplex_starts_from_a_basis_with_violated_rows():
    lp = soft_batch(40, maximize=True)
    lp = lp.replace(row_penalty=np.maximum(lp.row_penalty, 0.1))  # A free violation has no one basis.
    cold = fn.solve_batch(lp, fn.Simplex())
    warm = fn.solve_batch(lp, fn.Simplex(), start=cold)
    assert_consistent(lp, warm)
    assert warm.outer_iterations.sum() < cold.outer_iterations.sum() / 20


def test_both_methods_agree_on_qps():
    qp = soft_batch(300, quadratic=True)
    interior, exact = fn.solve_batch(qp), fn.solve_batch(qp, **ACTIVE_SET)
    for solution in (interior, exact):
        assert_consistent(qp, solution)
    np.testing.assert_allclose(exact.objective, interior.objective, rtol=1e-7, atol=1e-7)
    warm = fn.solve_batch(qp, start=exact, **ACTIVE_SET)
    misled = fn.solve_batch(qp, start=member(exact, np.roll(np.arange(300), 1)), **ACTIVE_SET)
    assert not warm.outer_iterations.any()
    for solution in (warm, misled):
        np.testing.assert_allclose(solution.x, exact.x, atol=1e-10)


@pytest.mark.parametrize("options", [ACTIVE_SET, {}], ids=["active set", "adaptive"])
def test_bad_prices_are_invalid_and_hard_rows_can_still_conflict(options):
    qp = soft_batch(300, quadratic=True)
    qp.row_penalty[0, 0], qp.row_penalty[1, 1] = -1, np.nan
    qp.row_penalty[2, 0], qp.row_lower[2, 0], qp.row_upper[2, 0] = INF, 99, 99
    solution = as_numpy(fn.solve_batch(qp, **options))
    assert list(solution.status_name[:4]) == ["INVALID_INPUT", "INVALID_INPUT", "PRIMAL_INFEASIBLE", "OPTIMAL"]
    assert not solution.violation[:3].any()
    report = fn.verify(qp, solution)
    assert "row_penalty[0] is -1.0" in report[0].worst and report[2]


@pytest.mark.parametrize("options", [ACTIVE_SET, pytest.param({"retry": False}, marks=slow)], ids=str)
def test_gradients_in_the_data_and_the_prices(options):
    qp, rng = soft_batch(6, quadratic=True, seed=1), np.random.default_rng(1)
    qp = qp.replace(row_penalty=np.maximum(qp.row_penalty, 0.1))
    names = "A", "c", "row_penalty", "row_lower"
    change = {name: rng.normal(size=getattr(qp, name).shape) for name in names}
    change["row_upper"] = change["row_lower"]
    weights = rng.normal(size=N + M + 1)

    def losses(t):
        moved = qp.replace(**{name: getattr(qp, name) + (t * step.T).T for name, step in change.items()})
        found = fn.solve_batch(moved, tol=1e-11, **options)
        each = found.x @ weights[:N] + found.violation @ weights[N:-1] + weights[-1] * found.objective
        return each.sum(), each

    gradient = jax.jit(jax.grad(losses, has_aux=True))
    differences = (gradient(np.full(6, 1e-5))[1] - gradient(np.full(6, -1e-5))[1]) / 2e-5
    np.testing.assert_allclose(gradient(np.zeros(6))[0], differences, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("options", [ACTIVE_SET, pytest.param({}, marks=slow)], ids=str)
def test_solve_qp_prices_its_inequalities(options):
    """x₀ = x₁ must hold, x₀ ≤ -1 costs 1 a unit, and x₁ ≤ 5 is met."""
    G = scipy.sparse.csr_array(np.eye(2))
    result = fn.solve_qp(np.eye(2), [0.0, 0], G, [-1, 5], [1, -1], [0], penalty=1, **options)
    np.testing.assert_allclose(np.r_[result.x, result.z, result.obj], [-0.5, -0.5, 1, 0, 0.75], atol=1e-7)
    np.testing.assert_allclose(result.violation, [0.5, 0], atol=1e-7)
    assert result.violation[1] == 0
    with pytest.raises(ValueError, match="penalty must have 2 entries, or one"):
        fn.solve_qp(np.eye(2), [0.0, 0], G, [-1, 5], penalty=[1, 2, 3])


def test_a_list_keeps_the_violations():
    def nearest(n):
        return fn.QP(np.eye(n), np.eye(n), np.zeros(n), 3, None, None, None, row_penalty=2)

    for n, solution in zip((1, 3), fn.solve_batch([nearest(1), nearest(3)], **ACTIVE_SET), strict=True):
        np.testing.assert_allclose(solution.violation, np.ones(n))


def test_verify_catches_a_wrong_violation_or_price():
    qp = soft_batch(300, quadratic=True)
    solution = as_numpy(fn.solve_batch(qp, **ACTIVE_SET))
    index = np.argmax((solution.violation * np.nan_to_num(qp.row_penalty, posinf=0)).sum(1))
    qp, solution = lps.member_of(qp, index), solution[index]
    assert (
        "the violation of row"
        in fn.verify(qp, dataclasses.replace(solution, violation=0 * solution.violation)).worst
    )
    assert not fn.verify(qp.replace(row_penalty=2 * qp.row_penalty), solution)
    with pytest.raises(ValueError, match="solution.violation"):
        fn.verify(qp, dataclasses.replace(solution, violation=None))


@pytest.mark.parametrize("with_basis", [False, True])
def test_stored_results_hold_the_violations(tmp_path, with_basis):
    qp = soft_batch(300, quadratic=True)
    solution = as_numpy(fn.solve_batch(qp, **ACTIVE_SET))
    solution = solution if with_basis else dataclasses.replace(solution, basis=None)
    with write_solutions(tmp_path / "batch.npz") as write:
        write(solution)
    jax.tree.map(np.testing.assert_array_equal, load_solutions(tmp_path / "batch.npz"), solution)
    assert np.load(tmp_path / "batch.npz")["format_version"] == 3

    named = lps.member_of(qp, 0).replace(row_names=tuple("abcdefg"), column_names=tuple("0123456789"))
    for name in ("one.json", "one.csv"):
        write_result(tmp_path / name, named, solution[0])
    stored = json.loads((tmp_path / "one.json").read_text())
    table = csv.DictReader((tmp_path / "one.csv").read_text().splitlines())
    assert stored["format_version"] == 4
    for rows in (stored["rows"], [row for row in table if row["kind"] == "row"]):
        assert [float(row["violation"]) for row in rows] == solution.violation[0].tolist()
