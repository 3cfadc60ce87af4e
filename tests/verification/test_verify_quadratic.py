"""`verify` with a quadratic term, on planted optima and rays."""

import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from tests.verification.test_verify import INF, INFEASIBLE, UNBOUNDED, changed, fails, point, proof, stacked

each_layout = pytest.mark.parametrize("layout", [np.array, scipy.sparse.csr_array])


def planted(layout=np.array, sign=1, seed=0):
    """A singular P; rows and columns at a lower bound, at an upper bound, between them, and fixed."""
    rng = np.random.default_rng(seed)
    root, A, x = rng.normal(size=(5, 3)), rng.normal(size=(4, 5)), rng.normal(size=5)
    P, y, s = root @ root.T, np.array([1.0, -2, 0, 3]), np.array([2.0, -1, 0, -3, 0])
    c, below, above = A.T @ y + s - P @ x, np.array([0, INF, 1, 0, INF]), np.array([1, 0, 2, 0, INF])
    bounds = A @ x - below[:4], A @ x + above[:4], x - below, x + above
    qp = fn.QP(layout(sign * P), layout(A), sign * c, *bounds, 7.0, sign < 0, (), tuple("abcde"))
    return qp, point(x, sign * y, sign * s, sign * (x @ P @ x / 2 + c @ x) + 7)


def free(P, c, **fields):
    n = len(c)
    return fn.QP(P, np.zeros((0, n)), c, [], [], np.full(n, -INF), np.full(n, INF), **fields)


@each_layout
@pytest.mark.parametrize("sign", [1, -1])
def test_a_planted_optimum_passes_and_its_neighbours_fail(layout, sign):
    qp, answer = planted(layout, sign)
    report = fn.verify(qp, answer)
    assert report and report.tol == 1e-8 and max(report.primal, report.dual, report.gap) < 1e-14
    fails(qp, changed(answer, objective=qp.c @ answer.x + 7), "the objective is off")
    fails(qp, changed(answer, s=answer.s + sign * np.eye(5)[0] * 1e-5), "dual residual of column 'a'")
    assert fn.verify(qp.replace(P=np.zeros((5, 5))), answer).dual > 0.1


def test_the_allowances_are_those_of_the_manual():
    P, c, x = np.array([[3.0, -2], [-2, 3]]), np.array([1.0, -5]), np.array([2.0, 1])
    Px, value = P @ x, x @ P @ x / 2 + c @ x
    for tol in (1e-3, 1e-16):
        share = min(1, 16 * np.finfo(float).eps / tol)
        report = fn.verify(free(P, c), point(x, [], [0, 0], value), tol)
        dual = abs(Px + c) / (1 + abs(c) + abs(Px) + share * abs(P) @ x)
        gap = abs(x @ (Px + c)) / (1 + abs(value) + share * (abs(c) @ x + x @ abs(P) @ x))
        assert (report.dual, report.gap) == pytest.approx((dual.max(), gap), rel=1e-14)


@pytest.mark.parametrize("shared", [False, True])
def test_a_batch_has_a_verdict_for_each_member(shared):
    (first, right), (second, other) = planted(), planted(seed=1)
    batch = stacked(first, second)
    report = fn.verify(batch.replace(P=first.P) if shared else batch, stacked(right, other))
    assert report.passed.tolist() == [True, not shared]


@each_layout
def test_a_triangle_or_a_nan_is_no_p(layout):
    answer = point([0, 0], [], [0, 0], 0)
    assert fn.verify(free(layout([[2, 1], [1 + 1e-7, 2]]), [0, 0]), answer)
    fails(free(layout([[2.0, 1], [0, 2]]), [0, 0]), answer, "P is not symmetric")
    fails(free(layout([[np.nan, 0], [0, 2]]), [0, 0]), answer, "NaN")


@each_layout
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_an_improving_ray_lies_in_the_null_space_of_p(layout, sign, scale):
    P = sign * scale * np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 1]])
    qp = free(layout(P), [-sign, 0, 0], maximize=sign < 0)
    assert fn.verify(qp, proof(qp, UNBOUNDED, [1, 1 + 1e-8, 0]))
    fails(qp, proof(qp, UNBOUNDED, [1, 1 + 3e-8, 0]), "the certificate's Px at column")
    fails(qp, proof(qp, UNBOUNDED, [1, 1, 1e-20]), "the certificate's Px at column 2")
    fails(qp, proof(qp, UNBOUNDED, [-1, -1, 0]), "gain")


def test_a_proof_of_infeasibility_ignores_p():
    qp = fn.QP(np.eye(2), [[1.0, 1]], [1.0, 1], [3.0], [1e20], [0.0, 0], [1.0, 1])
    cone = fn.ConeProgram([[-1.0, -1]], [1.0], [1.0, 1], [fn.NonNegative(2)], np.eye(2))
    for infeasible in (qp, cone):
        assert fn.verify(infeasible, proof(infeasible, INFEASIBLE, [1]))
        assert not fn.verify(infeasible, proof(infeasible, INFEASIBLE, [-1]))


@each_layout
def test_a_planted_optimum_of_a_cone_program(layout):
    """Only the symmetric part of Px acts on the PSD block, whose entries 1 and 2 are one variable."""
    rng, cones = np.random.default_rng(0), [fn.PSD(2), fn.SecondOrder(3), fn.NonNegative(1)]
    x, s = np.array([1.0, -1, -1, 1, 5, 3, 4, 0]), np.array([1.0, 1, 1, 1, 5, -3, -4, 2])
    root, A, y = rng.normal(size=(8, 4)), np.ones((1, 8)), np.array([0.5])
    P = root @ root.T
    Px = P @ x
    Px[1:3] = Px[1:3].mean()
    c = A.T @ y + s - Px
    program = fn.ConeProgram(layout(A), A @ x, c, cones, layout(P))
    answer = point(x, y, s, x @ Px / 2 + c @ x)
    report = fn.verify(program, answer)
    assert report and max(report.primal, report.dual, report.gap) < 1e-14
    assert fn.verify(program.replace(P=2 * P), answer).dual > 0.01


def test_an_improving_ray_of_a_cone_program():
    program = fn.ConeProgram(np.zeros((0, 3)), [], [-1.0, 0, 0], [fn.SecondOrder(3)], np.diag([0.0, 1, 0]))
    assert fn.verify(program, proof(program, UNBOUNDED, [2, 1e-9, 1]))
    fails(program, proof(program, UNBOUNDED, [2, 1e-6, 1]), "the certificate's Px at column 1")
