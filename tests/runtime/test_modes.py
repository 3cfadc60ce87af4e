"""JAX's own modes: scoped 64-bit mode, strict promotion, the transfer guard, and an open batch size."""

import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose

import fnipm_jax as fn
from fnipm_jax.runtime import chunks
from tests.support import member, planted_lps

pytestmark = pytest.mark.usefixtures("unoptimized")

LPS, OPTIMA = planted_lps(70, 3, 6)
ONE, OPTIMUM = member(LPS, 0), member(OPTIMA, 0)
STRICT = {
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_transfer_guard_host_to_device": "disallow",
}


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        yield


def jacobian_in_b():
    """That of x, from the planted basis."""
    jacobian = np.zeros((6, 3))
    jacobian[OPTIMUM.x > 0] = np.linalg.inv(ONE.A[:, OPTIMUM.x > 0])
    return jacobian


def x_in_a_64_bit_scope(b, retry=True):
    with jax.enable_x64(True):
        solution = fn.solve(fn.LP(ONE.A, b.astype(jnp.float64), ONE.c), retry=retry)
        assert solution.x.dtype == jnp.float64
        return jnp.where(solution.gap < 1e-8, solution.x, jnp.nan).astype(jnp.float32)


def test_64_bit_mode_inside_a_jitted_function():
    with jax.enable_x64(False):
        b = jnp.asarray(ONE.b)
        jacobian, x = jax.jit(jax.jacfwd(lambda b: (x_in_a_64_bit_scope(b),) * 2, has_aux=True))(b)
    assert_allclose(x, OPTIMUM.x, atol=1e-5)
    assert_allclose(jacobian, jacobian_in_b(), atol=1e-4)


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="this JAX transposes in float32 outside the scope")
def test_a_gradient_through_that_scope():
    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(lambda b: jax.jit(x_in_a_64_bit_scope, static_argnums=1)(b, False).sum()))(
            jnp.asarray(ONE.b)
        )
    assert_allclose(gradient, jacobian_in_b().sum(0), atol=1e-4)


def test_32_bit_mode_inside_a_jitted_function():
    def x_of(lp):
        with jax.enable_x64(False):
            return fn.solve(lp, retry=False).x

    assert_allclose(jax.jit(x_of)(jax.tree.map(np.float32, ONE)), OPTIMUM.x, atol=1e-2)


@pytest.mark.slow
def test_plain_calls_in_strict_modes():
    key, lp = jax.random.key(0), jax.device_put(ONE)
    with strict():
        solutions = [
            fn.solve(lp),
            fn.linprog(lp.c, A_eq=lp.A, b_eq=lp.b),
            fn.solve_qp(np.zeros((6, 6)), lp.c, A=lp.A, b=lp.b, lb=0),
        ]
        assert fn.verify(lp, solutions[0])
        sdp, planted = fn.random_sdp(key, 3, 2)
        found, kappa = fn.solve(sdp), fn.kappa_bar(lp, 10.0)
    assert_allclose([solution.x for solution in solutions], [OPTIMUM.x] * 3, atol=1e-6)
    assert_allclose([found.objective, kappa], [planted.objective, 1], atol=1e-6)


def test_threads_under_strict_modes_for_the_whole_process(monkeypatch):
    monkeypatch.setattr(chunks, "cores", lambda: 2)
    monkeypatch.setattr(chunks, "LEAST_BYTES", 1)
    before = {name: getattr(jax.config, name) for name in STRICT}
    try:
        for name, value in STRICT.items():
            jax.config.update(name, value)
        solutions = fn.solve_batch(LPS)
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
    assert_allclose(solutions.objective, OPTIMA.objective, atol=1e-6)


@pytest.mark.parametrize("outer", [jax.jit, lambda function: function], ids=["jit", "eager"])
def test_derivatives_in_strict_modes(outer):
    b, weights = jax.device_put((ONE.b, np.arange(6.0)))
    x_of = outer(lambda b: fn.solve(fn.LP(ONE.A, b, ONE.c)).x)
    with strict():
        (gradient,) = outer(lambda b, weights: jax.vjp(x_of, b)[1](weights))(b, weights)
    assert_allclose(gradient, np.arange(6) @ jacobian_in_b(), atol=1e-6)


@pytest.mark.slow
def test_an_export_with_an_open_batch_size():
    def objectives_and_gradients(lps):
        objectives, pullback = jax.vjp(lambda c: fn.solve_batch(lps.replace(c=c)).objective, lps.c)
        return objectives, *pullback(jnp.ones_like(objectives))

    (size,) = export.symbolic_shape("size")
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((size, *leaf.shape[1:]), leaf.dtype), LPS)
    exported = export.export(jax.jit(objectives_and_gradients))(shapes)
    objectives, gradients = exported.call(LPS)
    assert_allclose(objectives, OPTIMA.objective, atol=1e-6)
    assert_allclose(gradients, OPTIMA.x, atol=1e-5)


@pytest.mark.slow
def test_an_open_axis_among_others_with_shared_data_for_both_platforms():
    def objectives(bs, cs):
        over_c = jax.vmap(lambda b, c: fn.linprog(c, A_eq=ONE.A, b_eq=b, retry=False).fun, (None, 0))
        return jax.vmap(over_c, (0, None))(bs, cs)

    scales = np.array([1.0, 2, 3])
    shapes = (
        jax.ShapeDtypeStruct((*export.symbolic_shape("size"), 3), float),
        jax.ShapeDtypeStruct((2, 6), float),
    )
    exported = export.export(jax.jit(objectives), platforms=["cpu", "cuda"])(*shapes)
    found = exported.call(np.outer(scales, ONE.b), np.outer(scales[:2], ONE.c))
    assert_allclose(found, OPTIMUM.objective * np.outer(scales, scales[:2]), atol=1e-6)


@pytest.mark.slow
def test_without_the_experimental_modules(quick_subprocesses):
    script = """
import sys, jax
for name in ("sparse", "xla_metadata", "compilation_cache"):
    sys.modules[f"jax.experimental.{name}"] = None
    vars(jax.experimental).pop(name, None)
import fnipm_jax.cli
sys.exit(fnipm_jax.cli.main(["batch", "--count", "40", "--rows", "3", "--cols", "6", "--no-cache"]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "40" in done.stdout, done.stderr
