"""Large numbers that cannot change a problem's answer must not change the solver's."""

import functools
from fractions import Fraction

import jax
import numpy as np
import pytest

import fnipm_jax as fn
from benchmarks.dressings import FAMILIES, Answers, Jacobians, dressed, jacobians, judge, peers

LINEAR = ["LP", "GeneralLP"]
OTHERS = [pytest.param(family, marks=pytest.mark.slow) for family in FAMILIES if family != "LP"]
MILD = (1e3, 1e4)

drawn = functools.cache(dressed)


def listed(batch, mask):
    return [batch.describe(index) for index in np.flatnonzero(mask)]


@pytest.mark.parametrize("family", ["LP", *OTHERS])
class TestSolver:
    """Each family's tests share one program."""

    def test_no_answer_is_wrong_and_nearly_all_get_one(self, family):
        batch = drawn(family, 1200, 1)
        verdicts = judge(batch, fn.solve_batch(batch.problem))
        assert not listed(batch, verdicts.false_status | verdicts.wrong_value | verdicts.unverified)
        assert verdicts.no_answer.mean() <= 0.01

    def test_a_slight_contradiction_is_proved_beside_large_numbers(self, family):
        batch = dressed(family, 400, kinds=["barely infeasible"])
        verdicts = judge(batch, fn.solve_batch(batch.problem))
        assert not listed(batch, verdicts.false_status | verdicts.unverified)
        assert verdicts.no_answer.mean() <= 0.015, listed(batch, verdicts.no_answer)

    @pytest.mark.parametrize("kind", ["barely infeasible", "unbounded"])
    def test_each_planted_ray_is_found(self, family, kind):
        batch = dressed(family, 400, dressings=["none"], kinds=[kind])
        verdicts = judge(batch, fn.solve_batch(batch.problem))
        assert not listed(batch, verdicts.false_status | verdicts.unverified)
        assert verdicts.no_answer.sum() <= 1, listed(batch, verdicts.no_answer)


@pytest.mark.slow
def test_large_blocks_idle_rows_and_flat_faces_hide_no_improving_ray():
    batch = dressed("exponential", [6845, 954, 1818, 2842, 859, 2525, 57, 121, 441])
    assert judge(batch, solutions := fn.solve_batch(batch.problem)).right.all()
    assert (solutions.status == fn.Status.DUAL_INFEASIBLE).all() and fn.verify(batch.problem, solutions)


@pytest.mark.slow
def test_penalties_and_large_blocks_hide_no_answer_of_a_qp():
    batch = dressed("QP", [504, 3096, 8920, 2814, 5726, 981, 1203, *range(200)])  # The rest fix the structure.
    assert judge(batch, fn.solve_batch(batch.problem)).right[:7].all()


@pytest.mark.slow
def test_a_far_origin_hides_no_gap_in_float32():
    batch = dressed("GeneralLP", [2276, 4958, 5417, 5777, 8720, *range(59)])
    problem = jax.tree.map(lambda array: np.asarray(array, np.float32), batch.problem)
    solutions = fn.solve_batch(problem)
    optimal = solutions.status == fn.Status.OPTIMAL
    assert optimal.any() and fn.verify(problem, solutions).passed[optimal].all()


@pytest.mark.slow
def test_no_status_is_false_in_float32():
    batch = dressed("QP", range(3500, 4000))
    problem = jax.tree.map(lambda array: np.asarray(array, np.float32), batch.problem)
    solutions = fn.solve_batch(problem)
    definite = np.isin(solutions.status, list(set(batch.status)))
    assert definite.mean() > 0.75 and fn.verify(problem, solutions).passed[definite].all()
    assert not listed(batch, definite & (solutions.status != batch.status))


@pytest.mark.slow
def test_a_row_that_is_eliminated_first_hides_no_contradiction_and_fears_no_origin():
    for batch in (
        drawn("GeneralLP", 1200, 1),
        dressed("GeneralLP", 400, kinds=["barely infeasible"]),
    ):
        verdicts = judge(batch, fn.solve_batch(batch.problem, linear_solver="sparse"))
        assert not listed(batch, verdicts.false_status | verdicts.wrong_value | verdicts.unverified)
        assert verdicts.no_answer.mean() <= 0.01


@pytest.mark.slow
def test_no_jacobian_is_wrong():
    batch = drawn("QP", 1200, 1)
    derivatives = jacobians(batch)
    assert (derivatives.status == fn.Status.OPTIMAL).any()
    assert not listed(batch, judge(batch, planted_answers(batch), derivatives).wrong_jacobian)


def planted_answers(batch):
    return Answers(batch.status, batch.value, np.array([case.x for case in batch.cases]))


def exact(array):
    return np.vectorize(lambda entry: Fraction(entry) if np.isfinite(entry) else entry, [object])(array)


def least_eigenvalue(batch, vector):
    blocks = zip(batch.problem.cones, batch.problem.split(vector.astype(float)), strict=True)
    return min(
        np.linalg.eigvalsh(part)[0] if part.ndim == 2 else part[0] - np.linalg.norm(part[1:])
        for block, part in blocks
        if isinstance(block, fn.PSD | fn.SecondOrder)
    )


@pytest.mark.parametrize("family", [*LINEAR, "QP", "SOCP", "SDP"])
def test_the_planted_rays_hold_in_exact_arithmetic(family):
    batch = drawn(family, 144, 0)
    for case in batch.cases:
        A, y, d = exact(case.A), exact(case.farkas), exact(case.ray)
        lower, upper = exact(np.r_[case.row_lower, case.lower]), exact(np.r_[case.row_upper, case.upper])
        if case.kind == "infeasible":
            w = np.r_[y, -(y @ A)]
            if family in ("SOCP", "SDP"):
                assert least_eigenvalue(batch, w[len(y) :]) > 0
                w[len(y) :][: batch.problem.cones[0].entries + batch.problem.cones[1].entries] = 0
            assert 0.5 <= w[w > 0] @ lower[w > 0] + w[w < 0] @ upper[w < 0] <= 2
        if case.kind == "unbounded":
            motion = np.r_[A @ d, d]
            assert (upper[motion > 0] == np.inf).all() and (lower[motion < 0] == -np.inf).all()
            assert -2 <= exact(case.c) @ d <= -0.5
            assert case.P is None or not (exact(case.P) @ d).any()
            assert family not in ("SOCP", "SDP") or least_eigenvalue(batch, d) >= 0


@pytest.mark.parametrize("dressing", ["units", "shift"])
def test_other_units_and_origins_are_exact(dressing):
    bare, batch = (
        dressed("GeneralLP", 100, sizes=(1e15, 1e15), dressings=[name]) for name in ("none", dressing)
    )
    m, n = batch.row_units.shape[1], batch.x.shape[1]
    for before, after in zip(bare.cases, batch.cases, strict=True):
        rows, columns = exact(after.row_units * np.ones(m)), exact(after.column_units * np.ones(n))
        A, shift = exact(after.A[:m, :n]), exact(after.shift * np.ones(n))
        assert (rows[:, None] * exact(before.A[:m, :n]) * columns == A).all()
        assert Fraction(after.offset) == -(exact(after.c[:n]) @ shift)
        for side in ("lower", "upper"):
            old, new = (exact(getattr(case, side)[:n]) for case in (before, after))
            assert (new == old / columns + shift).all()
            old, new = (exact(getattr(case, f"row_{side}")[:m]) for case in (before, after))
            assert (new == old * rows + A @ shift).all()


def test_a_member_does_not_depend_on_the_count():
    few, many = dressed("SDP", 3), drawn("SDP", 144, 0)
    np.testing.assert_array_equal(few.problem.A, many.member(slice(3)).A)


@pytest.mark.parametrize("family", LINEAR)
def test_highs_agrees_at_mild_sizes(family):
    pytest.importorskip("highspy")
    batch = dressed(family, 144, sizes=MILD)
    verdicts = judge(batch, peers.highs(batch))
    assert not listed(batch, ~verdicts.right | verdicts.wrong_x)


@pytest.mark.parametrize("family", FAMILIES)
def test_clarabel_agrees_at_mild_sizes(family):
    pytest.importorskip("clarabel")
    batch = dressed(family, 144, sizes=MILD)
    verdicts = judge(batch, peers.clarabel(batch))
    assert verdicts.right.mean() >= 0.95 and not listed(batch, verdicts.false_status)


def test_each_kind_of_error_gets_its_verdict():
    batch = dressed("LP", 12, dressings=["units"])
    status, value, x = (array.copy() for array in planted_answers(batch))
    derivatives = Jacobians(batch.jacobian.copy(), batch.status)
    assert judge(batch, Answers(status, value, x), derivatives).right.all()
    status[:2] = fn.Status.INACCURATE, fn.Status.OPTIMAL
    value[2], value[4], x[6] = value[2] + 1e-4, np.nan, 1.01 * x[6]
    derivatives.matrices[8] *= 1.0001
    derivatives.matrices[9:11] = np.nan
    verdicts = judge(batch, Answers(status, value, x), derivatives)
    found = [np.flatnonzero(mask).tolist() for mask in verdicts[1:6]]
    assert found == [[0], [1], [2, 4], [6], [8, 10]] and verdicts.counts()["right"] == 8
