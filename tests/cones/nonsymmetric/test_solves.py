"""Planted programs that mix all kinds of block: optima, rays, warm starts and the central path."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from fnipm_jax import classical
from tests.cones.nonsymmetric.support import MIXED, exponential_barrier, planted, power_barrier, stacked
from tests.public_data import needs_data, path_of, references
from tests.support import as_numpy, member, relative_error

COUNT = 32


@jax.jit
def _solve(problem, start, mu):
    return fn.solve_batch(problem, start=start, smoothing=mu)


def solve(problem, start=None, mu=0.0):
    """One compiled program for all tests. A start that holds NaN is a cold one."""
    cold = tuple(np.full_like(array, np.nan) for array in (problem.c, problem.b, problem.c))
    return as_numpy(_solve(problem, cold if start is None else (start.x, start.y, start.s), mu))


def batch(status=fn.Status.OPTIMAL):
    A, b, c, x = stacked(planted(seed, status) for seed in range(COUNT))
    return fn.ConeProgram(A, b, c, MIXED), (c * x).sum(1)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1e-4, 1e4])
def test_planted_optima(scale):
    problem, optimum = batch()
    problem = problem.replace(b=scale * problem.b)
    solution = solve(problem)
    assert (solution.status == fn.Status.OPTIMAL).all() and fn.verify(problem, solution)
    assert relative_error(solution.objective / scale, optimum).max() < 1e-6
    assert solution.iterations.mean() < 10


@pytest.mark.parametrize("status", [fn.Status.PRIMAL_INFEASIBLE, fn.Status.DUAL_INFEASIBLE])
def test_rays(status):
    problem, _ = batch(status)
    solution = solve(problem)
    assert (solution.status == status).all() and fn.verify(problem, solution)
    negated = dataclasses.replace(solution, certificate=jax.tree.map(np.negative, solution.certificate))
    assert not fn.verify(problem, negated).passed.any()


@pytest.mark.slow
def test_a_large_solution_is_not_mistaken_for_none():
    """min z with exp(a) ≤ z. The ray (1, ½ - a) has a positive value, and is about exp(-a) from a proof."""
    a = np.array([5.0, 25, 30])
    problem = fn.ConeProgram(np.eye(2, 3), np.stack([a, a**0], 1), np.eye(3)[2], [fn.Exponential(1)])
    solution = as_numpy(fn.solve_batch(problem))
    assert (solution.status == fn.Status.OPTIMAL).all()
    np.testing.assert_allclose(solution.objective, np.exp(a), rtol=1e-6)
    claim = solution.certificate._replace(y=np.stack([a**0, 0.5 - a], 1))
    false = dataclasses.replace(
        solution, status=solution.status + fn.Status.PRIMAL_INFEASIBLE, certificate=claim
    )
    assert not fn.verify(problem, false).passed.any()


def test_a_bad_member_spoils_no_other():
    problem, _ = batch()
    good = solve(problem)
    problem.c[3, 0] = np.nan
    solution = solve(problem)
    assert solution.status[3] == fn.Status.INVALID_INPUT
    np.testing.assert_array_equal(np.delete(solution.x, 3, 0), np.delete(good.x, 3, 0))


def test_a_warm_start_saves_steps():
    problem, _ = batch()
    first = solve(problem)
    moved = problem.replace(b=1.0001 * problem.b)
    warm = solve(moved, first)
    assert (warm.status == fn.Status.OPTIMAL).all() and fn.verify(moved, warm)
    assert warm.iterations.mean() < 0.7 * first.iterations.mean()


@pytest.mark.parametrize("mu", [1e-4, 1.0])
def test_smoothing_reaches_the_central_path(mu):
    problem, _ = batch()
    solution = solve(problem, mu=mu)
    assert (solution.status == fn.Status.OPTIMAL).all()
    np.testing.assert_allclose(np.einsum("bmn,bn->bm", problem.A, solution.x), problem.b, atol=1e-5)
    x, s = problem.split(solution.x), problem.split(solution.s)
    exponential = jax.vmap(jax.grad(exponential_barrier))(x[0][:, 1])
    power = jax.vmap(jax.grad(power_barrier), (0, None))(x[2][:, 1], 0.9)
    for gradient, own in ((exponential, s[0][:, 1]), (power, s[2][:, 1])):
        assert (np.linalg.norm(mu * gradient + own, axis=1) < 1e-3 * np.linalg.norm(own, axis=1)).all()


def test_verify_tells_each_cone_from_its_dual():
    solution = member(solve(batch()[0]), 0)
    cases = [
        (fn.Exponential(1), [0, 1, 1], [0, 1, 0.999], [-1, -1, 1], [-1, -1, 0.999]),
        (fn.Exponential(1), [-1, 0, 0], [1e-6, 0, 0], [0, 1, 0], [1e-6, 1, 1]),
        (fn.Power(0.25), [16, 1, -2], [1, 16, 8.001], [0.25, 0.75, 1], [0.75, 0.25, 1]),
    ]
    for block, x_in, x_out, s_in, s_out in cases:
        for x, s, fault in (
            (x_in, [0] * 3, None),
            (x_out, [0] * 3, "x"),
            ([0] * 3, s_in, None),
            ([0] * 3, s_out, "s"),
        ):
            x, s, y = np.array(x, float), np.array(s, float), np.zeros(3)
            rays = solution.certificate._replace(x=y, y=y)
            point = dataclasses.replace(solution, x=x, y=y, s=s, objective=0.0, certificate=rays)
            report = fn.verify(fn.ConeProgram(np.eye(3), x, s, [block]), point)
            assert report if fault is None else f"triple 0 of block 0 of {fault} is outside" in report.worst


@pytest.mark.parametrize("method", [fn.FullNewton(), classical.Mehrotra(), classical.Wright()], ids=str)
def test_other_methods_refuse_by_name(method):
    with pytest.raises(ValueError, match=f"{type(method).__name__} cannot take Exponential or Power cones"):
        fn.solve(fn.ConeProgram(*planted(0)[:3], MIXED), method)


@pytest.mark.slow
def test_sparse_matrices():
    """A row on all cones, beside independent copies."""
    parts = [planted(seed, cones=MIXED) for seed in range(6)]
    A, (b, c, x) = (
        scipy.sparse.block_diag([scipy.sparse.csr_array(part[0]) for part in parts]),
        map(np.concatenate, list(zip(*parts, strict=True))[1:]),
    )
    A, b = scipy.sparse.vstack([A, np.ones((1, len(x)))], format="csr"), np.append(b, x.sum())
    problem = fn.ConeProgram(A, b, c, MIXED * 6)
    solution = fn.solve(problem, linear_solver="sparse")
    assert solution.status == fn.Status.OPTIMAL and fn.verify(problem, solution)
    assert relative_error(solution.objective, c @ x) < 1e-6


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("name", ["gp_dave_2", "HMCR-n20-m400"])
def test_cblib(name):
    problem = fn.read(path_of("cblib", name))
    solution = fn.solve(problem)
    assert solution.status == fn.Status.OPTIMAL and fn.verify(problem, solution)
    assert relative_error(solution.objective, float(references("cblib")[name]["objective"])) < 1e-6
