"""`solve` under JAX's transforms, and `solve_batch` on every kind of batch."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.runtime import chunks
from tests.support import as_numpy, kkt_error, member, planted_lps, relative_error

M, N = 5, 10
LPS, OPTIMA = planted_lps(37, M, N)


def assert_planted(solutions, objective=OPTIMA.objective):
    assert (np.asarray(solutions.status) == fn.Status.OPTIMAL).all()
    assert relative_error(solutions.objective, objective).max(initial=0) < 1e-7


@pytest.mark.parametrize("count", [0, 1, 37])
def test_any_batch_size(count):
    solutions = fn.solve_batch(member(LPS, slice(count)))
    assert solutions.x.shape == (count, N) and solutions.certificate.y.shape == (count, M)
    assert_planted(solutions, OPTIMA.objective[:count])


def test_a_tile_that_does_not_divide_the_batch():
    assert_planted(fn.solve_batch(LPS, tile=5))


def test_chunks_on_several_cores_give_the_results_of_one(monkeypatch):
    lps, optima = planted_lps(109, M, N)
    monkeypatch.setattr(chunks, "cores", lambda: 3)
    monkeypatch.setattr(chunks, "LEAST_BYTES", 1)
    with jax.enable_x64(False):
        solutions = fn.solve_batch(lps)
    assert_planted(solutions, optima.objective)
    monkeypatch.undo()
    for first in (0, 37):
        part = slice(first, first + 37)
        np.testing.assert_array_equal(solutions.x[part], fn.solve_batch(member(lps, part)).x)


def test_jit_of_vmap_compiles_once_for_new_data_and_a_new_tolerance():
    solve = jax.jit(jax.vmap(functools.partial(fn.solve, retry=False), (0, None, None)), static_argnums=1)
    assert_planted(solve(LPS, fn.Adaptive(), 1e-9))
    loose = solve(planted_lps(37, M, N, seed=1)[0], fn.Adaptive(), 1e-2)
    assert (loose.status == fn.Status.OPTIMAL).all() and loose.gap.max() > 1e-6
    assert solve._cache_size() == 1


def test_plain_calls_do_not_recompile(caplog):
    fn.solve_batch(LPS)
    other = planted_lps(37, M, N, seed=2)[0]
    with jax.log_compiles():
        fn.solve_batch(other, tol=1e-5, max_iter=50)
        fn.solve_batch(other, tol=1e-6, max_iter=60)
    assert "Compiling" not in caplog.text


def test_scan_of_solves():
    def step(total, lp):
        solution = fn.solve(lp, retry=False)
        return total + solution.objective, solution

    total, solutions = jax.jit(lambda lps: jax.lax.scan(step, 0.0, lps))(LPS)
    assert_planted(solutions)
    assert total == pytest.approx(OPTIMA.objective.sum(), abs=1e-5)


def test_nested_vmap_with_data_shared_along_each_axis():
    A, rng = LPS.A[0], np.random.default_rng(0)
    b, c = rng.random((3, N)) @ A.T, rng.random((N, 7))
    over_c = jax.vmap(lambda b, c: fn.solve(fn.LP(A, b, c)), (None, 1))
    solutions = jax.jit(jax.vmap(over_c, (0, None)))(b, c)
    assert solutions.status.shape == (3, 7) and (solutions.status == fn.Status.OPTIMAL).all()
    assert kkt_error(fn.LP(A, b[:, None], c.T), solutions).max() < 1e-7


def test_one_bad_member_leaves_the_rest_unchanged():
    A, b, c = (data.copy() for data in (LPS.A, LPS.b, LPS.c))
    A[3, 1, 1], c[20, 0], b[36, 0] = np.nan, np.inf, -np.inf
    A[5, 0], b[5, 0] = np.abs(A[5, 0]), -1
    A[8, :, 0], c[8, 0] = 0, -1
    b[8] = A[8] @ OPTIMA.x[8]
    clean, solutions = as_numpy((fn.solve_batch(LPS), fn.solve_batch(fn.LP(A, b, c))))

    bad = {3: 6, 20: 6, 36: 6, 5: 2, 8: 3}
    assert solutions.status[list(bad)].tolist() == list(bad.values())
    good = np.setdiff1d(np.arange(37), list(bad))
    for ours, theirs in zip(jax.tree.leaves(solutions), jax.tree.leaves(clean), strict=True):
        np.testing.assert_array_equal(ours[good], theirs[good])


@pytest.mark.slow
def test_options_may_have_the_batch_axis():
    tol, limit = np.where(np.arange(37) < 10, 1e-2, 1e-9), np.where(np.arange(37) < 36, 50, 1)
    solutions = fn.solve_batch(LPS, tol=tol, max_iter=limit)
    assert solutions.gap[:10].max() > 1e-6 and solutions.gap[10:36].max() <= 1e-9
    assert solutions.status[36] == fn.Status.MAX_ITER


@pytest.mark.slow
def test_working_memory_is_bounded_and_a_shared_matrix_is_not_copied():
    def temporary_bytes(count):
        shapes = [(16, 32), (count, 16), (count, 32)]
        lp = fn.LP(*(jax.ShapeDtypeStruct(shape, jnp.float64) for shape in shapes))
        return jax.jit(fn.solve_batch).lower(lp).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(1_000_000) < 16 << 20
