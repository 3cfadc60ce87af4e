"""`fn.conflict`. HiGHS confirms that each set is infeasible, and feasible without any one member."""

import jax
import numpy as np
import pytest

import fnipm_jax as fn
from benchmarks.compile_clock import compiling
from benchmarks.conflicts import highs_verdict
from fnipm_jax import conflicts

INF = np.inf


def plan():
    """Ten months of production and stock. The demand of the first three exceeds what can be made."""
    eye, months = np.eye(10), range(10)
    A = np.block([[eye, np.eye(10, k=-1) - eye], [eye, 0 * eye], [0 * eye, eye]])
    demand = np.array([8.0, 9, 14, 5, 5, 5, 5, 5, 5, 5])
    rows = [f"{kind}_{month}" for kind in ("balance", "capacity", "storage") for month in months]
    columns = [f"{kind}_{month}" for kind in ("make", "stock") for month in months]
    sides = np.r_[demand, np.full(20, -INF)], np.r_[demand, np.full(10, 10), np.full(10, 20)]
    return fn.GeneralLP(A, np.ones(20), *sides, 0, None, row_names=rows, column_names=columns)


def test_a_plan_that_cannot_be_met():
    found = fn.conflict(plan())
    assert found.rows.tolist() == [0, 1, 2, 10, 11, 12] and found.columns.tolist() == [12]
    assert found.irreducible and highs_verdict(plan(), found) == "irreducible"
    lines = str(found).splitlines()
    assert lines[0] == "These 7 constraints cannot all hold, but without any one of them the rest can:"
    assert {"  row balance_2 = 14", "  row capacity_0 <= 10", "  column stock_2 >= 0"} <= set(lines)


@pytest.mark.slow
def test_needless_candidates_are_dropped_without_new_compilations(monkeypatch):
    rng = np.random.default_rng(0)
    lp = fn.GeneralLP(rng.normal(size=(30, 5)), np.zeros(5), rng.normal(size=30), None, -3, 3)
    monkeypatch.setattr(conflicts, "_candidates", lambda constraints: [np.arange(35)])
    found = fn.conflict(lp)
    assert len(found.limits) == 6 and highs_verdict(lp, found) == "irreducible"
    with compiling() as clock:
        fn.conflict(lp.replace(row_lower=lp.row_lower + 0.1))
    assert clock.seconds == 0


@pytest.mark.slow
def test_a_qp_a_standard_lp_and_an_empty_row():
    qp = fn.QP(np.eye(2), np.ones((2, 2)), np.ones(2), [3, 9], None, None, 1, row_penalty=[INF, 1])
    assert [limit[1:] for limit in fn.conflict(qp).limits] == [("0", ">=", 3), ("0", "<=", 1), ("1", "<=", 1)]
    lp = fn.LP(np.array([[1.0, 1, 0], [0, 0, 1]]), np.array([-1.0, 1]), np.ones(3))
    assert highs_verdict(lp, fn.conflict(lp)) == "irreducible"
    assert (
        str(fn.conflict(fn.LP(np.zeros((1, 1)), np.ones(1), np.ones(1))))
        == "This constraint cannot hold:\n  row 0 = 1"
    )


def test_crossed_bounds_are_a_conflict_by_themselves():
    lp = fn.GeneralLP(None, np.ones(2), None, None, [0, 2], [1, 1], column_names=["x", "y\n"])
    assert str(fn.conflict(lp)) == "This constraint cannot hold:\n  column 'y\\n' >= 2\n  column 'y\\n' <= 1"


def test_a_problem_without_a_conflict_is_refused():
    lp = plan()
    with pytest.raises(ValueError, match="the problem is feasible"):
        fn.conflict(lp.replace(row_penalty=np.ones(30) * np.where(np.arange(30) == 11, 1, INF)))
    with pytest.raises(ValueError, match=r"invalid: A\[0, 0\] is nan"):
        fn.conflict(lp.replace(A=np.nan * lp.A))
    with pytest.raises(ValueError, match="c has a batch axis"):
        fn.conflict(lp.replace(c=np.ones((2, 20))))
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(fn.conflict)(lp)
    with pytest.raises(TypeError, match="not SDP"):
        fn.conflict(fn.SDP(np.eye(2)[None], np.ones(1), np.eye(2)))
