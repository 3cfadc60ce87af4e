"""Lemmas 4.3.2 and 4.3.3 against Definition 4.2.12, using nothing of a kernel but the value of ψ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fnipm_jax.kernels import Kernel, inverse_square, local_kappa, local_nu, logarithmic, power, rho, xi_b
from tests.kernels.examples import EXPONENTIAL, MIXED


def maximise_on_sphere(tensor, rng):
    """Maximise T[h, h, h] over unit h by shifted power iteration from many starts."""
    h = rng.normal(size=(64, len(tensor)))
    shift = 2 * np.linalg.norm(tensor)
    for _ in range(1500):
        h = np.einsum("ijk,bj,bk->bi", tensor, h, h) + shift * h
        h /= np.linalg.norm(h, axis=1, keepdims=True)
    return np.einsum("ijk,bi,bj,bk->b", tensor, h, h, h).max()


@pytest.mark.parametrize(
    "kernel",
    [
        MIXED,
        *(
            pytest.param(k, marks=pytest.mark.slow)
            for k in (logarithmic(), inverse_square(), power(6.5), EXPONENTIAL)
        ),
    ],
    ids=lambda k: k.name,
)
def test_lemmas_equal_the_maximum_over_directions(kernel):
    mu = 0.37

    def barrier(z):
        v = jnp.sqrt(z[:2] * z[2:] / mu)
        return jnp.sum(2 * kernel.psi(v) - (v**2 - 1))

    @jax.jit
    def derivatives(z):
        return jax.grad(barrier)(z), jax.hessian(barrier)(z), jax.jacfwd(jax.hessian(barrier))(z)

    rng = np.random.default_rng(0)
    points = np.array([[1.0, 1.0], [0.6, 0.75], [0.9, 1.08], [1.2, 1.9]])
    kappas, nus = jax.jit(lambda v: (local_kappa(kernel, v), local_nu(kernel, v)))(points)
    for v, kappa, nu in zip(points, kappas, nus, strict=True):
        x = rng.uniform(0.3, 3, 2)
        gradient, hessian, third = map(np.asarray, derivatives(np.concatenate([x, mu * v**2 / x])))
        # In these coordinates the Hessian's norm is Euclidean, so (g·h)² peaks along g.
        whiten = np.linalg.inv(np.linalg.cholesky(hessian))
        tensor = np.einsum("ijk,ai,bj,ck->abc", third, whiten, whiten, whiten)
        assert_allclose(maximise_on_sphere(tensor, rng) / 2, kappa, rtol=1e-9)
        assert_allclose(np.sum((whiten @ gradient) ** 2), nu, rtol=1e-9)


def test_examples_reach_both_branches_of_the_kappa_lemma():
    assert_allclose(jax.jit(rho)(EXPONENTIAL, 1.0), 13 / 12)
    assert (jax.jit(rho)(MIXED, np.array([1.0, 1.08, 1.9])) > 2).tolist() == [True, True, False]


def test_power_kernels_follow_table_4_1():
    @jax.jit
    def values(kernel, v):
        return [f(kernel, v) for f in (local_kappa, local_nu, xi_b, rho)]

    rng = np.random.default_rng(1)
    for q in rng.uniform(1.1, 12, 3):
        kernel, v = power(q), np.exp(rng.normal(size=(6, 5)))
        kappa, nu, xi, ratio = jax.vmap(values, (None, 0))(kernel, v)
        assert_allclose(kappa, (q + 1) / (2 * q**0.5) * v.max(1) ** ((q - 1) / 2), rtol=1e-12)
        assert_allclose(nu, 2 / q * (v ** (1 - q)).sum(1), rtol=1e-12)
        assert_allclose(xi, (q + 1) / v ** (q + 1), rtol=1e-12)
        assert_allclose(ratio, 1, rtol=1e-12)


def test_values_outside_the_theory_are_nan():
    v = np.ones((2, 5000))
    v[1, 17] = -1
    assert_allclose(jax.jit(local_kappa)(logarithmic(), v), [1, np.nan])
    assert_allclose(jax.jit(local_nu)(logarithmic(), v), [10000, np.nan])
    assert np.isnan(jax.jit(local_nu)(Kernel(lambda t: t**2 - 1 - 2 * jnp.log(t)), 2.0))
