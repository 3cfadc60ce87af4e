"""Planted QPs through each way in, each Newton system and each layout of a batch."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fnipm_jax as fn
from tests.problems.quadratic.support import (
    COLUMNS,
    KINDS,
    ROWS,
    assert_solved,
    banded,
    gram,
    hessians,
    in_axes,
    planted,
    stored,
    times,
)

slow = pytest.mark.slow


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**32),
    rows=st.text(list(KINDS), max_size=8),
    columns=st.text(list(KINDS), min_size=1, max_size=10),
    rank=st.integers(1, 12),
    scale=st.sampled_from([1e-3, 1, 1e3]),
    maximize=st.booleans(),
)
def test_any_planted_optimum_is_found(seed, rows, columns, rank, scale, maximize):
    """Empty rows and columns give all examples one shape, and so one program."""
    rng, columns = np.random.default_rng(seed), columns + "b"
    equalities, others = "=" * rows.count("="), rows.replace("=", "")
    n, rows, columns = len(columns), "=" * 9 + (others + "<").ljust(9, "f"), columns.ljust(11, "f")
    used = (np.arange(18) % 9 <= np.repeat([len(equalities), len(others)], 9))[:, None] & (np.arange(11) < n)
    P = np.pad(scale * gram(rng, n, rank), (0, 11 - n))
    qp, (*_, objective) = planted(rng, P, None, rows, columns, A=used * rng.normal(size=used.shape))
    sign = -1 if maximize else 1
    qp = qp.replace(P=sign * qp.P, c=sign * qp.c, offset=3.0, maximize=maximize)
    solution = fn.solve(qp, linear_solver="by_variables")
    assert_solved(qp, solution, sign * objective + 3, 1e-6)
    assert fn.verify(qp, solution)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "count", "shared"), [("by_rows", 72, "P"), ("by_variables", 72, "A"), ("sparse", 8, "")]
)
def test_a_batch_with_or_without_a_shared_matrix(solver, count, shared):
    rng = np.random.default_rng(0)
    P = gram(rng, 6, 3) if shared == "P" else hessians(rng, 6, count)
    qp, (*_, objective) = planted(rng, P, count, A=rng.normal(size=(4, 6)) if shared == "A" else None)
    assert_solved(qp, fn.solve_batch(qp, linear_solver=solver), objective)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "pattern"), [("auto", "diagonal"), ("sparse", "banded")])
def test_sparse_matrices_under_jit_and_vmap(solver, pattern):
    rng = np.random.default_rng(1)
    P = np.array([banded(rng, 30) for _ in range(9)])
    P = P * np.diag(np.arange(30) % 4 != 0) if pattern == "diagonal" else P
    P[0] = 0
    A = rng.normal(size=(12, 30)) * (rng.random((12, 30)) < 0.15)
    qp, (*_, objective) = planted(rng, P, 9, ROWS * 3, COLUMNS * 5, A)
    qp = qp.replace(P=stored(P), A=stored(A))
    solve = jax.jit(jax.vmap(functools.partial(fn.solve, linear_solver=solver, retry=False), (in_axes(qp),)))
    assert_solved(qp, solve(qp), objective)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "rows"), [("by_rows", ""), ("by_variables", "==")])
def test_without_inequalities_the_solution_is_that_of_a_linear_system(solver, rows):
    rng = np.random.default_rng(2)
    qp, (x, *_, objective) = planted(rng, gram(rng, 4, 8), None, rows, "ffff")
    solution = fn.solve(qp, linear_solver=solver)
    assert_solved(qp, solution, objective)
    np.testing.assert_allclose(solution.x, x, atol=1e-6)


@slow
def test_a_warm_start_saves_iterations_also_of_a_maximisation():
    rng = np.random.default_rng(3)
    qp, (*_, objective) = planted(rng, gram(rng, 6, 6))
    qp = qp.replace(P=-qp.P, c=-qp.c, maximize=True)
    cold = fn.solve(qp)
    warm = fn.solve(qp, start=cold)
    assert_solved(qp, warm, -objective)
    assert warm.iterations < cold.iterations


@slow
def test_the_trace_ends_at_the_solution():
    rng = np.random.default_rng(4)
    qp, (x, *_, objective) = planted(rng, gram(rng, 6, 12))
    solution = fn.solve(qp.replace(P=stored(qp.P)), trace=True)
    assert_solved(qp, solution, objective)
    rows = np.isfinite(solution.trace.mu)
    assert (np.diff(solution.trace.mu[rows]) < 0).all()
    np.testing.assert_allclose(solution.trace.x[rows][-1], x, atol=1e-6)


def planted_cone_programs(rng, P, cones, x, s):
    """Only the part of P that keeps a matrix symmetric counts, and P has another part too."""
    n, count = len(x), len(P)
    mirror = np.concatenate(
        [part.T.ravel() for part in fn.ConeProgram(np.ones((1, n)), [1], x, cones).split(np.arange(n))]
    )
    mean = (np.eye(n) + np.eye(n)[mirror]) / 2
    A, y = rng.normal(size=(3, n)) @ mean, rng.normal(size=(count, 3))
    c = y @ A + s - times(P, x) @ mean
    return fn.ConeProgram(A, A @ x, c, cones, P), (times(P, x) / 2 + c) @ x


BLOCKS = {
    "free": (fn.Free(2), [1, -2], [0, 0]),
    "orthant": (fn.NonNegative(2), [0, 2], [1, 0]),
    "second-order": (fn.SecondOrder(3), [5, 3, 4], [1, -0.6, -0.8]),
    "semidefinite": (fn.PSD(2), [1, -1, -1, 1], [1, 1, 1, 1]),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "solver", "touched"),
    [
        (("second-order", "free", "semidefinite", "orthant"), "auto", slice(None)),
        (("second-order", "free", "orthant"), "sparse", slice(3, None)),
    ],
)
def test_cone_programs(names, solver, touched):
    rng, (cones, *points) = np.random.default_rng(6), zip(*(BLOCKS[name] for name in names), strict=True)
    x, s = (np.concatenate(parts).astype(float) for parts in points)
    P = np.zeros((12, len(x), len(x)))
    P[:, touched, touched] = hessians(rng, len(x[touched]), 12)
    program, objective = planted_cone_programs(rng, P, cones, x, s)
    solution = fn.solve_batch(
        program.replace(P=stored(P)) if solver == "sparse" else program, linear_solver=solver
    )
    np.testing.assert_array_equal(solution.status, fn.Status.OPTIMAL)
    np.testing.assert_allclose(solution.objective, objective, rtol=1e-6, atol=1e-6)
    assert fn.verify(program, solution).passed.all()
