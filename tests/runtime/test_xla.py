"""Small dense LPs run as one call on a CPU, and by separate operations where that is not possible."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.runtime import calls, xla
from tests.support import member, planted_lps, relative_error

PROGRAMS = {
    "solve_batch": lambda lps: fn.solve_batch(lps).objective,
    "linprog": jax.vmap(lambda lp: fn.linprog(lp.c, A_eq=lp.A, b_eq=lp.b).fun),
    "gradient": lambda lps: jax.grad(lambda c: fn.solve_batch(fn.LP(lps.A, lps.b, c), smoothing=0.1).x.sum())(
        lps.c
    ),
}
# From this version on, a mark that stops working must fail these tests and not skip them.
needs_marks = pytest.mark.skipif(jax.__version_info__ < (0, 10, 2), reason="this JAX gets no marked calls")


@needs_marks
def test_xla_still_compiles_a_marked_call_as_one_function():
    assert calls.available(), "without the mark, small problems are several times slower; see runtime/calls.py"


def test_an_array_that_is_computed_once_is_not_fused_into_its_readers():
    def readers(x):
        shared = xla.once(x * x + 1)
        return shared * x, shared - x

    assert jax.jit(readers).lower(np.ones(99)).compile().as_text().count(" multiply(") == 2


def kernels_in(lowered):
    return len(re.findall("xla_cpu_small_call", lowered.as_text()))


@pytest.mark.parametrize("size", [(5, 10), (16, 32)], ids=str)
@pytest.mark.parametrize(("name", "kernels"), [("solve_batch", 2), ("linprog", 2), ("gradient", 3)])
@needs_marks
def test_each_attempt_at_small_lps_is_one_kernel(name, kernels, size):
    assert kernels_in(jax.jit(PROGRAMS[name]).lower(planted_lps(64, *size)[0])) == kernels


@pytest.mark.parametrize(
    "function",
    [jax.lax.linalg.cholesky_p.bind, lambda a: a @ a, lambda a: a.sum(), jnp.sort],
    ids=["cholesky", "matrix product", "long sum", "sort"],
)
@needs_marks
def test_a_function_that_may_call_a_library_is_not_marked(function, monkeypatch):
    monkeypatch.setattr(calls, "LEAST_STRETCH", 1)
    program = jax.jit(lambda a: calls.in_calls(function, [a])(a))
    assert kernels_in(program.lower(jnp.eye(64))) == 0


@needs_marks
def test_the_stretches_between_library_calls_are_marked(monkeypatch):
    def function(a):
        return jax.lax.fori_loop(0, 3, lambda _, a: jnp.sqrt(abs((2 * a + 1) @ a) + 2), a)

    monkeypatch.setattr(calls, "LEAST_STRETCH", 2)
    program, a = jax.jit(lambda a: calls.in_calls(function, [a])(a)), jnp.eye(8)
    assert kernels_in(program.lower(a)) == 2
    np.testing.assert_allclose(program(a), function(a), rtol=1e-12)


@needs_marks
def test_a_long_stretch_is_cut(monkeypatch):
    monkeypatch.setattr(calls, "LONGEST_STRETCH", 100)

    def long(x):
        return jax.lax.fori_loop(0, 3, lambda _, y: functools.reduce(lambda z, _: z * x + 1, range(140), y), x)

    x = np.linspace(0, 0.5, 4)
    cut = jax.jit(calls.in_calls(long, [x]))
    assert cut.lower(x).as_text().count("xla_cpu_small_call") == 3
    np.testing.assert_allclose(cut(x), 1 / (1 - x))


def test_an_array_that_is_computed_once_keeps_its_bits():
    values = np.array([0.1, -0.0, np.inf, np.nan, 1e-300])
    assert np.asarray(jax.jit(xla.once)(values)).tobytes() == values.tobytes()


@needs_marks
def test_a_kernel_may_have_unused_constant_and_empty_arguments():
    def program(a):
        arguments = [a, 2 * a, jnp.float64(3), jnp.zeros((0, 2))]
        return calls.call(lambda a, unused, factor, empty: [factor * a], arguments, as_one=True)[0]

    np.testing.assert_array_equal(jax.jit(program)(np.arange(4.0)), 3 * np.arange(4))


@pytest.mark.slow
def test_kernels_inside_a_users_loops_and_branches():
    lps, optima = planted_lps(1100, 3, 20)

    def twice(scale):
        first = fn.solve_batch(fn.LP(lps.A, lps.b, scale * lps.c), retry=False).objective
        return first + fn.solve_batch(fn.LP(lps.A, scale * lps.b, lps.c), retry=False).objective

    def step(total, scale):
        return total + jax.lax.cond(scale > 0, jax.checkpoint(twice), lambda _: 0 * total, scale), None

    def program(scales):
        return jax.lax.scan(step, jnp.zeros(1100), scales)[0].sum()

    value, gradient = jax.jit(jax.value_and_grad(program))(np.array([1.0, -1.0, 2.0]))
    np.testing.assert_allclose([value, *gradient], optima.objective.sum() * np.array([6, 2, 0, 2]), rtol=1e-6)


def test_many_tangents_of_one_problem_share_its_factor():
    lp, optimum = member(planted_lps(1, 9, 20), 0)
    jacobian = jax.jacfwd(lambda A: fn.solve(lp.replace(A=A), tol=1e-12).x)(lp.A)
    basic = optimum.x > 0
    expected = -np.linalg.inv(lp.A[:, basic])[:, :, None] * optimum.x
    np.testing.assert_allclose(jacobian[basic], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [(1, 512), (80, 512), (81, 90)], ids=str)
def test_the_edges_of_each_layout(size):
    lps, optima = planted_lps(70, *size)
    assert relative_error(fn.solve_batch(lps).objective, optima.objective).max() < 1e-6


@pytest.mark.slow
def test_degenerate_lps_with_many_rows():
    for degeneracy in (0.3, 0.7):
        lps, optima = planted_lps(100, 64, 128, degeneracy=degeneracy)
        solutions = fn.solve_batch(lps)
        assert (solutions.status == fn.Status.OPTIMAL).all()
        assert relative_error(solutions.objective, optima.objective).max() < 1e-6


def boxed(lp, upper):
    return fn.linprog(
        lp.c, lp.A[:2], lp.b[:2], lp.A[2:], lp.b[2:], (0, upper), smoothing=0.05, tol=1e-11, retry=False
    ).x


def of_costs(lp, c):
    return fn.solve(lp.replace(c=c), smoothing=0.05, tol=1e-11, retry=False).x


PARTLY_SHARED = {
    "bounds": lambda lp, t: jax.vmap(jax.jacfwd(boxed, 1), (None, 0))(lp, 1 + t),
    "shared A": lambda lp, t: jax.grad(
        lambda lp: (jax.vmap(of_costs, (None, 0))(lp, lp.c + t[:, None]) ** 2).sum()
    )(lp),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PARTLY_SHARED)
def test_both_ways_agree_where_lanes_share_data(name, monkeypatch):
    arguments = member(planted_lps(1, 5, 10)[0], 0), np.linspace(0.1, 1, 40)
    marked = jax.jit(lambda *given: PARTLY_SHARED[name](*given))(*arguments)
    monkeypatch.setattr(calls, "available", lambda: False)
    plain = jax.jit(lambda *given: PARTLY_SHARED[name](*given))(*arguments)
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(plain)) > 1e-4
    for ours, theirs in zip(jax.tree.leaves(marked), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


@needs_marks
def test_a_call_with_a_large_result_compiles_on_several_cores():
    def scaled(a, b):
        return [a * b + 1]

    def twice(a):
        return jax.lax.fori_loop(0, 2, lambda _, b: calls.call(scaled, [a, b], as_one=True)[0], a)

    np.testing.assert_array_equal(jax.jit(twice)(np.full((300_000, 1), 2.0)), 11)


def test_a_long_reduction_compiles_in_a_call_when_one_of_its_results_is_read():
    def first(array):
        return xla.reduce_columns(array * array, array + 1, sums=1)[:1]

    array = np.ones((20_000, 1))
    assert jax.jit(lambda array: calls.call(first, [array], True))(array)[0] == 20_000


@needs_marks
def test_a_product_that_nothing_needs_is_not_kept_for_a_call():
    def function(a):
        unused, kept = a @ a, a
        for _ in range(calls.LEAST_STRETCH):
            unused, kept = unused + 1, kept * 0.5 + 1
        return kept

    a = np.ones((3, 3))
    cut = calls.in_calls(function, [a])
    assert "dot(" not in jax.jit(cut).lower(a).compile().as_text()
    np.testing.assert_allclose(jax.jit(cut)(a), function(a))
