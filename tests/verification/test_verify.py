"""`verify` must pass true answers and name what is wrong with others. Most solutions are written out here."""

import dataclasses
from importlib.resources import files

import jax
import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from benchmarks.dressings import FAMILIES, dressed
from fnipm_jax.problems.conic import DualForm
from fnipm_jax.problems.solution import Certificate, Residuals
from fnipm_jax.problems.sparse import SparseMatrix

INF = np.inf
INFEASIBLE, UNBOUNDED = fn.Status.PRIMAL_INFEASIBLE, fn.Status.DUAL_INFEASIBLE


def point(x, y, s, objective, status=fn.Status.OPTIMAL, dtype=float):
    x, y, s, objective = (np.array(part, dtype) for part in (x, y, s, objective))
    zero, rays = np.zeros_like(objective), Certificate(np.zeros_like(x), np.zeros_like(y))
    status = np.broadcast_to(status, zero.shape)
    return fn.Solution(x, y, s, objective, status, zero, zero, Residuals(zero, zero), zero, rays, None)


def proof(problem, status, ray, dtype=float):
    blank = point(*map(np.zeros, problem.solution_shapes()), INF, status, dtype)
    rays = blank.certificate._replace(**{"y" if status == INFEASIBLE else "x": np.array(ray, dtype)})
    return dataclasses.replace(blank, certificate=rays)


def changed(solution, **fields):
    return dataclasses.replace(solution, **{name: np.array(value, float) for name, value in fields.items()})


def stacked(*trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def fails(problem, solution, words, tol=None):
    report = fn.verify(problem, solution, tol)
    assert not report and not report.ok and words in report.worst and report.worst in str(report), report
    return report


LP = fn.LP([[1.0, 1, 0], [0, 0, 1]], [1.0, 2], [1.0, 2, 0])
LP_ANSWER = point([1, 0, 2], [1, 0], [0, 1, 0], 1)
BAKERY = fn.read(files("fnipm_jax") / "examples" / "bakery.mps")
BAKERY_ANSWER = point([16, 10, 8], [36 / 7, 0, 30 / 7], [0, 0, 188 / 7], 1020)
SOCP = fn.ConeProgram([[0.0, 1, 0, 0], [0, 0, 1, -1], [0, 0, 0, 1]], [3.0, 0, 4], [1.0, 0, 0, 0],
                      [fn.SecondOrder(3), fn.Free(1)])  # fmt: skip
SOCP_ANSWER = point([5, 3, 4, 4], [0.6, 0.8, 0.8], [1, -0.6, -0.8, 0], 5)
SDP = fn.SDP(np.eye(2)[None], [2.0], [[2.0, 1], [1, 2]])
SDP_ANSWER = point([[1, -1], [-1, 1]], [1], [[1, 1], [1, 1]], 2)
DUAL = DualForm([[1.0, 0, 0, 1]], [2.0], [2.0, 1, 1, 2], [fn.PSD(2)])
DUAL_ANSWER = point([1], [1, -1, -1, 1], [1, 1, 1, 1], -2)
PAIRS = [(LP, LP_ANSWER), (BAKERY, BAKERY_ANSWER), (SOCP, SOCP_ANSWER), (SDP, SDP_ANSWER), (DUAL, DUAL_ANSWER)]
each_pair = pytest.mark.parametrize(("problem", "answer"), PAIRS, ids=[type(p).__name__ for p, _ in PAIRS])


@each_pair
def test_an_optimum_passes(problem, answer):
    report = fn.verify(problem, answer)
    assert report and report.ok is True and max(report.primal, report.dual, report.gap) < 1e-14
    assert report.tol == (1e-8 if problem.polyhedral else 1e-7) and "OPTIMAL passes" in repr(report)
    if not isinstance(problem, fn.SDP):
        sparse = isinstance(problem.A, SparseMatrix)
        other = problem.A.to_scipy().toarray() if sparse else scipy.sparse.csr_array(problem.A)
        assert fn.verify(dataclasses.replace(problem, A=other), answer)


@each_pair
@pytest.mark.parametrize("field", ["x", "y", "s", "objective"])
def test_a_change_in_any_field_fails(problem, answer, field):
    assert not fn.verify(problem, changed(answer, **{field: getattr(answer, field) * 1.0001}))
    fails(problem, changed(answer, **{field: getattr(answer, field) * np.nan}), f"solution.{field} holds a NaN")
    assert not fn.verify(problem, changed(answer, **{field: getattr(answer, field) + INF}))


def test_the_figures_compare_with_tol():
    off = changed(LP_ANSWER, x=[1, 0, 2 + 3e-6])
    report = fails(LP, off, "the residual of row 1 is 3.00e-06, where 3.00e-08 is allowed")
    assert (report.primal, report.dual, report.gap) == pytest.approx((1e-6, 0, 0))
    assert fn.verify(LP, off, 1.01e-6) and not fn.verify(LP, off, 0.99e-6)
    report = fails(LP, changed(LP_ANSWER, s=[0, 1 + 3e-6, 0]), "the dual residual of column 1")
    assert (report.primal, report.dual, report.gap) == pytest.approx((0, 1e-6, 0))
    report = fails(LP, changed(LP_ANSWER, x=[0.5, 0.5, 2], objective=1.5), "the gap, largest at column 1,")
    assert (report.primal, report.dual, report.gap) == pytest.approx((0, 0, 0.2))


def test_a_large_row_does_not_hide_a_small_one():
    fails(LP.replace(b=np.array([1.001, 1e15])), changed(LP_ANSWER, x=[1, 0, 1e15]), "row 0")


def test_large_terms_excuse_only_their_rounding():
    lp = fn.LP([[1.0, -1]], [0.0], [0.0, 0])
    assert fn.verify(lp, point([1e12, 1e12 + 1e-3], [0], [0, 0], 0))
    fails(lp, point([1e12, 1e12 + 1e-2], [0], [0, 0], 0), "row 0")
    fails(lp, point([1e12, 1e12 + 1e-3], [0], [0, 0], 0), "row 0", tol=1e-16)
    fails(lp.replace(A=1e300 * lp.A), point([1e12, 1e12], [0], [0, 0], 0), "row 0")


def test_bounds_signs_and_cones_have_no_tolerance():
    fails(LP, changed(LP_ANSWER, x=[1, -1e-30, 2]), "column 1 is outside its bounds by 1.00e-30, where none")
    fails(LP, changed(LP_ANSWER, s=[-1e-30, 1, 0]), "column 0 has a forbidden sign")
    fails(BAKERY, changed(BAKERY_ANSWER, y=[36 / 7, -1e-30, 30 / 7]), "row 'OVEN' has a forbidden sign")
    fails(BAKERY, changed(BAKERY_ANSWER, x=[16, 10, 8 + 1e-12]), "column 'CAKE' is outside its bounds")
    fails(SOCP, changed(SOCP_ANSWER, s=[1, -0.6, -0.8, 1e-30]), "column 3 has a forbidden sign")
    fails(SOCP, changed(SOCP_ANSWER, x=[5 - 1e-12, 3, 4, 4]), "block 0 of x is outside its cone")
    fails(SDP, changed(SDP_ANSWER, s=SDP_ANSWER.s - 1e-12 * np.eye(2)), "matrix of s is outside its cone")
    fails(SDP, changed(SDP_ANSWER, x=[[1, -1.5], [-0.5, 1]]), "matrix of x is outside its cone")
    assert fn.verify(SDP, changed(SDP_ANSWER, s=SDP_ANSWER.s - 1e-15 * np.eye(2)))


def test_a_multiplier_counts_from_the_bound_that_it_names():
    lp = fn.GeneralLP([[1.0]], [1.0], [1.0], [3.0], [-INF], [INF], offset=10.0)
    assert fn.verify(lp, point([1], [1], [0], 11))
    assert fails(lp, point([3], [1], [0], 13), "the gap, largest at row 0, is 2.00e+00").gap == pytest.approx(
        0.5
    )
    assert fn.verify(lp.replace(maximize=True), point([3], [1], [0], 13))
    fails(lp, point([1], [1], [0], 1), "the objective")


def test_the_gap_may_cancel_on_curved_cones_in_float64():
    def verdict(cone, miss, dtype=float):
        program = fn.ConeProgram([[1.0, 0]], [1.0], [0.0, 0], [cone])
        return fn.verify(program, point([1 - miss, 0], [-1e3], [1e3, 0], 0, dtype=dtype), 1e3)

    assert verdict(fn.NonNegative(2), 0.5).gap == verdict(fn.SecondOrder(2), 0.5).gap == pytest.approx(1e3)
    assert verdict(fn.SecondOrder(2), -0.5).gap == pytest.approx(1e3)
    assert verdict(fn.SecondOrder(2), -0.5, np.float32).gap == pytest.approx(2e3)
    assert verdict(fn.NonNegative(2), -0.5).gap == pytest.approx(2e3)
    assert verdict(fn.SecondOrder(2), -999).gap == pytest.approx(2e6 / 100, rel=1e-3)


def test_a_dual_form_is_reported_from_its_own_side():
    report = fails(DUAL, changed(DUAL_ANSWER, s=[1, 1, 1, 1.001]), "", tol=1e-5)
    assert report.primal > 1e-4 and report.dual == 0
    fails(DUAL.replace(c=DUAL.c + [0, 1, 1, 0]), DUAL_ANSWER, "")
    fails(DUAL.replace(b=DUAL.b + 1e-3), changed(DUAL_ANSWER, x=[0], s=DUAL.c), "largest at block 0")
    empty = DualForm([[1.0, 0, 0, -1]], [0.0], [-1.0, 0, 0, -1], [fn.PSD(2)])
    assert fn.verify(empty, proof(empty, INFEASIBLE, [0.5, 0, 0, 0.5]))
    fails(empty, proof(empty, INFEASIBLE, [1, 0, 0, 0]), "column 0")
    endless = DUAL.replace(b=-DUAL.b)
    assert fn.verify(endless, proof(endless, UNBOUNDED, [-0.5]))
    assert not fn.verify(DUAL, proof(DUAL, UNBOUNDED, [0.5]))


def test_a_matrix_entry_is_named():
    spoilt = {"x": [[2, 0], [0, 0]], "objective": 4}
    fails(SDP.replace(C=np.array([[2.0, 50], [50, 2]])), changed(SDP_ANSWER, **spoilt), "entry (0, 1)")
    off = changed(DUAL_ANSWER, y=[2, 0, 0, 0], objective=-4)
    fails(DUAL.replace(c=np.array([2.0, 50, 50, 2])), off, "residual of row 1 (entry (0, 1) of block 0)")


def test_float32_has_its_own_tolerance_and_rounding():
    lp = fn.GeneralLP([[1.0]], [-1.0], [-INF], [INF], [0.0], [0.1])
    report = fn.verify(lp, point([0.1], [0], [-1.00001], -0.1, dtype=np.float32))
    assert report and report.tol == 1e-4
    assert not fn.verify(lp, point([0.1], [0], [-1.00001], -0.1))


@pytest.mark.parametrize("status", ["INACCURATE", "MAX_ITER", "NUMERICAL_ERROR", "ZETA_TOO_SMALL"])
def test_a_point_is_checked_whatever_its_status(status):
    answer = dataclasses.replace(LP_ANSWER, status=fn.Status[status])
    assert fn.verify(LP, answer) and not fn.verify(LP, changed(answer, x=[1, 0, 3]))


def test_invalid_input_fails():
    fails(LP, dataclasses.replace(LP_ANSWER, status=fn.Status.INVALID_INPUT), "refused the data as invalid")
    fails(LP.replace(b=np.array([1, INF])), proof(LP, INFEASIBLE, [0, 0]), "misplaced infinity")
    fails(BAKERY.replace(upper=np.full(3, np.nan)), BAKERY_ANSWER, "NaN")


def test_a_farkas_ray_is_judged_column_by_column():
    def lp(error):
        return fn.LP([[1.0, 1e9], [-1 + error, -2e9]], [1.0, 0], [0.0, 0])

    for length in (1e-30, 1, 1e30):
        report = fn.verify(lp(1e-8), proof(lp(0), INFEASIBLE, [length, length]), tol=1e-15)
        assert report and np.isnan(report.primal)
        fails(lp(1e-7), proof(lp(0), INFEASIBLE, [length, length]), "forbidden sign at column 0", tol=1)
    assert fn.verify(lp(1e-5), proof(lp(0), INFEASIBLE, [1, 1], np.float32))
    fails(lp(0), proof(lp(0), INFEASIBLE, [0, 0]), "value is 0.00e+00")
    fails(lp(0).replace(b=np.array([1e16 + 2, -1e16])), proof(lp(0), INFEASIBLE, [1, 1]), "must exceed")


def test_a_far_bound_counts_unless_its_multiplier_is_noise():
    def verdict(error, upper):
        lp = fn.GeneralLP([[1.0], [1 - error]], [0.0], [1, -INF], [INF, 0], [-INF], [upper])
        return fn.verify(lp, proof(lp, INFEASIBLE, [1, -1]))

    assert verdict(1e-12, 1e15) and verdict(1e-6, 1e5) and not verdict(1e-6, 1e7)
    assert "value" in verdict(1e-6, 9e19).worst and "forbidden sign" in verdict(1e-6, 1e20).worst


def test_a_farkas_ray_of_a_curved_cone():
    sdp = fn.SDP([[[1.0, 0], [0, 0]], [[0, 1], [1, 0]]], [-1.0, 0], np.eye(2))
    assert fn.verify(sdp, proof(sdp, INFEASIBLE, [-1, 1e-6]))
    fails(sdp, proof(sdp, INFEASIBLE, [-1, 1e-3]), "outside its cone")


@pytest.mark.parametrize(("lower", "upper"), [(2, 1), (INF, INF), (-INF, -INF), (1e20, INF)])
def test_crossed_bounds_need_no_certificate(lower, upper):
    for sides in ([[lower], [upper], [0], [1]], [[0], [1], [lower], [upper]]):
        lp = fn.GeneralLP([[1.0]], [0.0], *sides)
        assert fn.verify(lp, proof(lp, INFEASIBLE, [0]))
        fails(lp, point([1], [0], [0], 0), "admit no value")


def test_an_improving_ray():
    lp = fn.GeneralLP([[1.0, -1]], [1.0, 0], [-INF], [5.0], [0.0, 0], [INF, 1e20], maximize=True)
    assert fn.verify(lp, proof(lp, UNBOUNDED, [1, 2])) and fn.verify(lp, proof(lp, UNBOUNDED, [1, 1 - 1e-8]))
    fails(lp, proof(lp, UNBOUNDED, [1, 1 - 1e-7]), "moves row 0")
    fails(lp.replace(upper=np.array([INF, 9e19])), proof(lp, UNBOUNDED, [1, 2]), "moves column 1")
    fails(lp.replace(maximize=False), proof(lp, UNBOUNDED, [1, 2]), "gain is -1.00e+00")
    fails(lp.replace(c=np.array([1e16 + 2, -1e16])), proof(lp, UNBOUNDED, [1, 1]), "must exceed")
    socp = fn.ConeProgram([[0.0, 0, 1]], [0.0], [0.0, -1, 0], [fn.SecondOrder(3)])
    assert fn.verify(socp, proof(socp, UNBOUNDED, [1, 1, 0]))
    fails(socp, proof(socp, UNBOUNDED, [1 - 1e-12, 1, 0]), "outside its cone")


@pytest.mark.parametrize("family", FAMILIES)
def test_planted_rays_pass_in_any_dressing(family):
    batch = dressed(family, 72)
    for index, case in enumerate(batch.cases):
        if case.kind != "optimal":
            problem, status = batch.member(index), batch.status[index]
            ray = case.farkas if status == INFEASIBLE else case.ray
            assert fn.verify(problem, proof(problem, status, ray)), batch.describe(index)
            assert not fn.verify(problem, proof(problem, status, -ray)), batch.describe(index)


@pytest.mark.parametrize("A", [LP.A, scipy.sparse.csr_array(LP.A)], ids=["dense", "sparse"])
def test_a_batch_has_a_report_for_each_member(A):
    lps = fn.LP(A, [[1.0, 2], [1, 2.001], [-1, 2]], LP.c)
    answers = stacked(LP_ANSWER, LP_ANSWER, proof(LP, INFEASIBLE, [-1, 0]))
    report = fails(lps, answers, "member 1: the residual of row 1")
    assert report.passed.tolist() == [bool(member) for member in report] == [True, False, True]
    assert report.primal.shape == (3,) and report[1].primal == report.primal[1] and report[::2]
    assert "2 of 3 pass" in repr(report) and report[2].status is INFEASIBLE
    assert fn.verify(lps, answers, [1e-8, 1e-3, 1e-8])
    one = fn.LP(A, LP.b, LP.c)
    assert fn.verify(stacked(one, one.replace(A=jax.tree.map(np.negative, one.A)), one), answers).passed[0]
    assert fn.verify(one, stacked(answers, answers)).passed.tolist() == [[True, True, False]] * 2
    assert "0 of 0 pass" in repr(fn.verify(one, jax.tree.map(lambda leaf: leaf[:0], answers)))


def test_a_problem_without_rows():
    assert fn.verify(fn.LP(np.zeros((0, 1)), [], [1.0]), point([0], [], [1], 0))


def test_names_are_escaped_and_cut():
    lp = BAKERY.replace(row_names=("\x1b[0m\n" + "F" * 500, "O", "L"), row_upper=np.array([100.0, 75, 60]))
    text = str(fails(lp, BAKERY_ANSWER, r"row '\x1b[0m\nFFF"))
    assert text.isprintable() and len(text) < 250


def test_wrong_arguments_raise():
    for arguments, error, words in [
        ((LP_ANSWER, LP), TypeError, "problem must be"),
        ((LP, LP_ANSWER.x), TypeError, "solution must be"),
        ((LP, SOCP_ANSWER), ValueError, r"solution.x must have shape \(3,\)"),
        ((stacked(LP, LP), LP_ANSWER), ValueError, "leading axes"),
        ((LP, dataclasses.replace(LP_ANSWER, status=99)), ValueError, "not a Status"),
        ((LP, dataclasses.replace(LP_ANSWER, y=None)), TypeError, "solution.y must hold real"),
        ((LP, LP_ANSWER, 0), ValueError, "tol must be positive"),
        ((LP, LP_ANSWER, np.nan), ValueError, "tol must be positive"),
        ((LP, LP_ANSWER, [1e-8, 1e-8]), ValueError, "tol must be a number"),
        ((LP, LP_ANSWER, "tight"), TypeError, "tol must hold real"),
    ]:
        with pytest.raises(error, match=words):
            fn.verify(*arguments)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(fn.verify)(LP, LP_ANSWER)
    with pytest.raises(TypeError, match="one problem"):
        fn.verify(LP, LP_ANSWER)[0]


@pytest.mark.parametrize("example", ["bakery.mps", "hyperbola.dat-s"])
def test_the_solver_passes_on_the_examples(example):
    problem = fn.read(files("fnipm_jax") / "examples" / example)
    assert fn.verify(problem, fn.solve(problem))
