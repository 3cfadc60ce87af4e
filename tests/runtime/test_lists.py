"""A list of problems of any sizes."""

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import fnipm_jax as fn
from fnipm_jax.runtime import lists

pytestmark = pytest.mark.usefixtures("unoptimized")


def planted(m, n, seed=0):
    rng = np.random.default_rng([m, n, seed])
    A, x, s = rng.normal(size=(m, n)), rng.uniform(1, 2, n), rng.uniform(1, 2, n)
    x[m:] = s[:m] = 0
    c = A.T @ rng.normal(size=m) + s
    return fn.LP(A, A @ x, c), x


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 300), st.integers(1, 300)), min_size=1, max_size=30))
def test_each_member_fits_one_of_few_shapes(shapes):
    groups = lists.grouped(shapes)
    assert len(groups) <= 4 and sorted(sum(groups.values(), [])) == list(range(len(shapes)))
    assert all(np.all(np.less_equal(shapes[i], shape)) for shape, own in groups.items() for i in own)


def test_each_member_gets_its_own_answer():
    problems, optima = zip(*(planted(m, n) for m, n in [(3, 6), (2, 7), (4, 5)]), strict=True)
    others = [
        fn.GeneralLP([[1.0, 2]], [3.0, 1], None, 4, 0, 3, maximize=True, offset=1.0),
        fn.LP([[1.0, 1]], [-1.0], [1.0, 1]),
        fn.LP([[1.0, -1]], [1.0], [-1.0, 0]),
        fn.LP([[1.0, 1]], [np.inf], [1.0, 1]),
    ]
    solutions = fn.solve_batch([*problems, *others])
    names = 4 * ["OPTIMAL"] + ["PRIMAL_INFEASIBLE", "DUAL_INFEASIBLE", "INVALID_INPUT"]
    assert [solution.status_name for solution in solutions] == names
    for solution, x in zip(solutions, optima, strict=False):
        assert solution.x == pytest.approx(x, abs=1e-6)
    assert solutions[3].objective == pytest.approx(10.5, abs=1e-6)
    assert all(fn.verify(*pair).ok for pair in zip([*problems, *others[:3]], solutions, strict=False))


def test_qps_with_a_start_and_a_limit_each():
    problems = [fn.QP(np.eye(n), np.ones((1, n)), np.zeros(n), 1, 1, 0, None) for n in (2, 5, 3)]
    first = fn.solve_batch(problems)
    again = fn.solve_batch(problems, max_iter=[50, 50, 50], start=first)
    for solution in (*first, *again):
        assert solution.x == pytest.approx(1 / len(solution.x), abs=1e-6)
    assert [own.status_name for own in fn.solve_batch(problems, max_iter=[0, 50, 50])][1:] == 2 * ["OPTIMAL"]


@pytest.mark.slow
def test_the_gradient_of_a_list():
    problems = [planted(2, 4)[0], planted(3, 5)[0]]

    def value(sides):
        solutions = fn.solve_batch([lp.replace(b=b) for lp, b in zip(problems, sides, strict=True)])
        return sum(own.objective for own in solutions), [own.y for own in solutions]

    gradients, duals = jax.grad(value, has_aux=True)([lp.b for lp in problems])
    assert np.concatenate(gradients) == pytest.approx(np.concatenate(duals), abs=1e-6)


def test_bad_lists():
    lp, _ = planted(2, 4)
    assert fn.solve_batch([]) == []
    with pytest.raises(TypeError, match=r"problem\[1\] is of type str"):
        fn.solve_batch([lp, "lp"])
    with pytest.raises(ValueError, match=r"problem\[0\] is a batch"):
        fn.solve_batch([lp.replace(b=np.ones((3, 2)))])
    with pytest.raises(ValueError, match="start must be a list of 1"):
        fn.solve_batch([lp], start=[])
    with pytest.raises(ValueError, match="tol must be a number, or"):
        fn.solve_batch([lp], tol=[1e-6, 1e-6])


def test_a_large_sparse_p_stays_sparse():
    n = 30_000
    qp = fn.QP(scipy.sparse.eye_array(n), np.ones((1, n)), np.zeros(n), n, n, None, None)
    alone = lists.Solvers(one=lambda problem, *_: problem, batch=lambda *_: pytest.fail("P was made dense"))
    assert lists.solve_list([qp], None, alone, definite=False)[0] is qp


def test_each_member_gets_its_own_vertex():
    problems, optima = zip(*(planted(m, n) for m, n in [(3, 6), (2, 7), (4, 5)]), strict=True)
    for problem, x, solution in zip(
        problems, optima, fn.solve_batch(list(problems), crossover=True), strict=True
    ):
        assert solution.x == pytest.approx(x, abs=1e-12) and fn.verify(problem, solution)
