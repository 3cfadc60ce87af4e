"""Every KKT solver gives the right answers, in a batch and for one problem."""

import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from tests.kkt.support import (
    COUNT,
    SOLVERS,
    assert_verified,
    by_highs,
    general_lps,
    matrices,
    one_of,
    slow,
    standard_lps,
    stored,
    times,
)
from tests.support import as_numpy, kkt_error, planted_lps, relative_error

KINDS = {
    "standard": lambda shared: standard_lps(12, 30, shared),
    "general": lambda shared: general_lps(14, 20, shared),
    "tall": lambda shared: general_lps(40, 6, shared),
}


def with_references(kind, shared):
    lps = KINDS[kind](shared)
    status, objective = np.array([by_highs(one_of(lps, i)) for i in range(COUNT)]).T
    assert status.tolist() == [2, 2, 3, 3] + [0] * (COUNT - 4)
    return lps, status, objective


@pytest.mark.parametrize(
    ("solver", "kind", "storage"),
    [
        ("by_rows", "general", "dense"),
        ("by_variables", "tall", "dense"),
        slow("sparse", "standard", "shared sparse"),
    ],
)
def test_a_batch_agrees_with_highs(solver, kind, storage):
    lps, status, objective = with_references(kind, "shared" in storage)
    given = lps.replace(A=stored(lps.A)) if "sparse" in storage else lps
    solutions = as_numpy(fn.solve_batch(given, linear_solver=solver))
    assert_verified(lps, solutions, status, objective)
    if kind == "standard":
        assert kkt_error(lps, solutions)[4:].max() < 1e-7


def planted_cone_programs():
    """Over free, non-negative and second-order blocks. In the cones x* is on the boundary, inside, or zero."""
    rng = np.random.default_rng(0)
    xs, ss = [rng.normal(size=(COUNT, 2))], [np.zeros((COUNT, 2))]
    positive, sizes = np.arange(4) < 2, rng.uniform(0.1, 1, (COUNT, 4))
    xs.append(sizes * positive)
    ss.append(sizes * ~positive)
    for size, (x_tail, s_tail), (x_size, s_size) in [
        (3, (1, -1), (1, 0.5)),
        (3, (0.5, 0), (1, 0)),
        (3, (0, 0.5), (0, 1)),
        (9, (1, -1), (0.7, 1)),
    ]:
        heading = rng.normal(size=(COUNT, size - 1))
        heading /= np.linalg.norm(heading, axis=1, keepdims=True)
        xs.append(x_size * np.insert(x_tail * heading, 0, 1, 1))
        ss.append(s_size * np.insert(s_tail * heading, 0, 1, 1))
    x, s = np.hstack(xs), np.hstack(ss)
    A = matrices(rng, 13, 24, shared=False)
    c = times(A.mT, rng.normal(size=(COUNT, 13))) + s
    cones = (fn.Free(2), fn.NonNegative(4), *[fn.SecondOrder(3)] * 3, fn.SecondOrder(9))
    return fn.ConeProgram(A, times(A, x), c, cones), (c * x).sum(1)


@pytest.mark.slow
def test_second_order_cones():
    programs, objective = planted_cone_programs()
    programs.b[0, -1] += 1
    given = programs.replace(A=stored(programs.A))
    assert_verified(programs, fn.solve_batch(given, linear_solver="sparse"), [2] + [0] * (COUNT - 1), objective)


def test_a_condition_number_of_a_million():
    lps, optima = planted_lps(200, 16, 32, condition=1e6)
    found = as_numpy(fn.solve_batch(lps))
    assert not np.flatnonzero(found.status != fn.Status.OPTIMAL).tolist()
    assert relative_error(found.objective, optima.objective).max() < 1e-6
    assert fn.verify(lps, found)


def test_no_rows():
    c = np.array([[1.0, 2, 3], [1, -2, 3], [0, 0, 0]])
    lps = fn.LP(np.zeros((0, 3)), np.zeros(0), c)
    assert_verified(lps, fn.solve_batch(lps, linear_solver="sparse"), [0, 3, 0], 0)


@pytest.mark.slow
def test_no_entries():
    b = np.resize([[0.0, 0], [0, 1]], (COUNT, 2))
    lps = fn.LP(scipy.sparse.csr_array((2, 3)), b, np.ones(3))
    assert_verified(lps, fn.solve_batch(lps, linear_solver="sparse"), np.resize([0, 2], COUNT), 0)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_no_variables(solver):
    lps = fn.LP(np.zeros((2, 0)), np.array([[0.0, 0], [0, 1]]), np.zeros(0))
    assert_verified(lps, fn.solve_batch(lps, linear_solver=solver), [0, 2], 0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_members(solver):
    solutions = fn.solve_batch(fn.LP(np.ones((2, 3)), np.zeros((0, 2)), np.ones(3)), linear_solver=solver)
    assert (solutions.x.shape, solutions.y.shape, solutions.status.shape) == ((0, 3), (0, 2), (0,))
