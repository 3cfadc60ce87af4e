"""What a plain call compiles, and when."""

import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.problems.structure import RowSides, kinds_of
from fnipm_jax.runtime import devices, tiles
from tests.support import kkt_error, member, planted_lps

LPS, OPTIMA = planted_lps(2500, 9, 21)


def test_another_batch_size_compiles_nothing(compilations):
    first = fn.solve_batch(member(LPS, slice(90)))
    compilations()
    for count in (77, 1, 3, 1201, 2500):
        solutions = fn.solve_batch(member(LPS, slice(count)))
        np.testing.assert_allclose(solutions.objective, OPTIMA.objective[:count], atol=1e-6)
        np.testing.assert_array_equal(np.asarray(solutions.x)[:90], np.asarray(first.x)[:count])
    assert compilations() == 0


def with_unbounded(lps, members):
    lps = member(lps, np.arange(len(lps.b)))
    lps.A[members, :, 0], lps.c[members, 0] = 0, -1
    return lps


def test_the_careful_attempt_is_compiled_when_a_member_first_needs_it(compilations):
    lps = member(LPS, slice(90))
    usual = np.asarray(fn.solve_batch(lps).x)
    assert kkt_error(lps, fn.solve_batch(lps)).max() < 1e-7
    compilations()
    solutions = fn.solve_batch(with_unbounded(lps, [5, 60]))
    assert compilations() == 1
    status = np.asarray(solutions.status)
    assert np.flatnonzero(status).tolist() == [5, 60] and (status[[5, 60]] == fn.Status.DUAL_INFEASIBLE).all()
    np.testing.assert_array_equal(np.asarray(solutions.x)[status == 0], usual[status == 0])
    assert fn.verify(with_unbounded(lps, [7]), fn.solve_batch(with_unbounded(lps, [7])))
    assert compilations() == 0


def test_jit_answers_what_a_plain_call_does():
    lps = with_unbounded(member(LPS, slice(12)), [0, 7, 11])
    plain = fn.solve_batch(lps)
    nested = jax.jit(jax.vmap(jax.vmap(fn.solve)))(jax.tree.map(lambda a: a.reshape(3, 4, *a.shape[1:]), lps))
    np.testing.assert_array_equal(nested.status.ravel(), plain.status)
    np.testing.assert_array_equal(nested.iterations.ravel(), plain.iterations)
    np.testing.assert_allclose(nested.x.reshape(12, -1), plain.x, atol=1e-7)
    np.testing.assert_allclose(nested.certificate.x.reshape(12, -1), plain.certificate.x, atol=1e-7)


def test_without_a_retry_a_hard_member_gets_no_answer_and_the_others_theirs():
    lps = with_unbounded(member(LPS, slice(90)), [5])
    lps.A[6, 0], lps.b[6, 0] = np.abs(lps.A[6, 0]), -1
    first, both = fn.solve_batch(lps, retry=False), fn.solve_batch(lps)
    assert first.status_name[4:8].tolist() == ["OPTIMAL", "NUMERICAL_ERROR", "PRIMAL_INFEASIBLE", "OPTIMAL"]
    assert np.flatnonzero(~fn.verify(lps, first).passed).tolist() == [5]
    assert np.flatnonzero(both.iterations != first.iterations).tolist() == [5]
    assert both.iterations[5] > first.iterations[5]


def test_max_iter_bounds_all_attempts_together():
    lps = with_unbounded(member(LPS, [5] * 30), slice(None))
    solutions = fn.solve_batch(lps, max_iter=np.arange(30))
    assert (np.asarray(solutions.iterations) <= np.arange(30)).all()
    assert solutions.status_name[[0, 3, -1]].tolist() == ["MAX_ITER", "MAX_ITER", "DUAL_INFEASIBLE"]


def test_names_are_no_part_of_a_program(compilations):
    lps = member(LPS, slice(3))
    named = [
        fn.GeneralLP(lps.A, lps.c, lps.b, lps.b, 0, None, row_names=list(names), name=names)
        for names in ("abcdefghi", "rstuvwxyz")
    ]
    fn.solve_batch(named[0])
    compilations()
    np.testing.assert_allclose(fn.solve_batch(named[1]).objective, OPTIMA.objective[:3], atol=1e-6)
    assert compilations() == 0


@pytest.mark.parametrize("solve", [fn.solve_batch, jax.vmap(fn.solve)], ids=["solve_batch", "vmap"])
def test_an_eager_gradient_traces_the_solver_once_for_all_batch_sizes(solve, monkeypatch):
    def gradient(count):
        lps = member(LPS, slice(count))
        return jax.grad(lambda b: jnp.vdot(solve(lps.replace(b=b)).x, lps.c))(lps.b)

    gradient(32)
    chex.clear_trace_counter()
    monkeypatch.setattr(tiles, "_solve_tile", chex.assert_max_traces(tiles._solve_tile, n=0))
    for count in (32, 7, 1):
        chex.assert_trees_all_close(gradient(count), OPTIMA.y[:count], atol=1e-5)


def test_a_plain_call_and_a_transformed_one_return_like_trees():
    lps = member(LPS, slice(5))
    plain = fn.solve_batch(lps)
    chex.assert_trees_all_equal_shapes_and_dtypes(plain, jax.eval_shape(jax.vmap(fn.solve), lps))
    chex.assert_tree_shape_prefix(plain, (5,))


def test_retry_is_a_flag():
    with pytest.raises(TypeError, match="retry must be True or False"):
        fn.linprog([1], retry="no")


def test_an_accelerator_rounds_a_batch_up_whatever_came_before():
    sizes = [devices.rounded_size(count) for count in (64, 1024, 65536, 256, 900, 1)]
    assert sizes == [64, 1024, 65536, 256, 1024, 32]


@pytest.mark.parametrize("count", [3, 8])
def test_a_padded_call_returns_each_member_once(count):
    def solve(leaves):
        assert len(leaves[0]) == 8
        return [leaves[0] + leaves[1]]

    found = devices.padded_call(solve, 8, [np.arange(count), np.array([100])], (count,))
    np.testing.assert_array_equal(found[0], 100 + np.arange(count))


def test_the_import_changes_no_setting():
    script = "import os, jax; a = dict(jax.config.values), dict(os.environ); import fnipm_jax\n"
    script += "assert all(jax.config.values[k] == v for k, v in a[0].items()) and a[1] == dict(os.environ)"
    assert subprocess.run([sys.executable, "-c", script], env=os.environ).returncode == 0


def test_a_bound_that_becomes_finite_keeps_the_structure():
    def kinds(upper):
        return kinds_of(RowSides.of(np.full(2, -np.inf), np.ones(2)), np.zeros(3), np.array(upper))

    assert kinds([1, np.inf, np.inf]) == kinds([np.inf, 2, 3]) == kinds([1, 2, 3])
