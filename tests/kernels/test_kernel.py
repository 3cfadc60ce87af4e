import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fnipm_jax.kernels import Kernel, chi, inverse_square, logarithmic, power, varrho
from tests.kernels.examples import BOUNDED, EXPONENTIAL


@pytest.mark.parametrize(
    ("kernel", "psi"),
    [
        (logarithmic(), lambda t: (t**2 - 1) / 2 - jnp.log(t)),
        (inverse_square(), lambda t: (t - 1 / t) ** 2 / 2),
        (power(4.5), lambda t: (t**2 - 1) / 2 + (t**-3.5 - 1) / 3.5),
    ],
)
def test_closed_forms_match_a_kernel_built_from_psi_alone(kernel, psi):
    t = np.random.default_rng(0).uniform(0.2, 3, (3, 4))

    @jax.jit
    def values(kernel):
        return jnp.stack([f(t, order) for f in (kernel.derivative, kernel.barrier_term) for order in range(4)])

    assert_allclose(values(kernel), values(Kernel(psi)), rtol=1e-11)


def test_equal_parameters_do_not_recompile():
    traced = []

    @jax.jit
    def evaluate(kernel, t):
        traced.append(kernel.name)
        return kernel(t)

    for kernel in (power(3), power(3.0), inverse_square(), logarithmic(), logarithmic(), power(4)):
        evaluate(kernel, 2.0)
    assert traced == ["power(3)", "logarithmic", "power(4)"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        power(3).psi = jnp.log


def test_barrier_term_does_not_cancel_at_large_t():
    assert_allclose(power(10).barrier_term(100.0, 1), -1e-20, rtol=1e-13)
    assert_allclose(Kernel(power(10).psi).barrier_term(100.0, 1), -1e-20, rtol=1e-13)


def test_power_tends_to_logarithmic():
    assert_allclose(power(1 + 1e-12)(2.0), logarithmic()(2.0), rtol=1e-11)


@pytest.mark.slow
def test_precision_follows_the_input():
    t = np.float32([0.5, 2])
    assert {x.dtype for x in (power(3)(t), chi(power(3), t), EXPONENTIAL.derivative(t, 2))} == {t.dtype}
    assert power(3)(2) == pytest.approx(1.125)


def test_bad_arguments_are_named():
    for q in (1, -2, np.nan, np.inf):
        with pytest.raises(ValueError, match="q must"):
            power(q)
    with pytest.raises(TypeError, match="d2psi must"):
        Kernel(jnp.log, d2psi=2.0)
    with pytest.raises(ValueError, match="order must"):
        logarithmic().derivative(1.0, 4)
    with pytest.raises(ValueError, match="scalar to a scalar"):
        Kernel(lambda t: jnp.stack([t, t]))(1.0)


@pytest.mark.parametrize("kernel", [power(10), EXPONENTIAL], ids=lambda k: k.name)
def test_inverses_invert(kernel):
    s = 10 ** np.random.default_rng(1).uniform(-6, 2.5, 200)
    low, high = jax.jit(jax.vmap(lambda s: (chi(kernel, s), varrho(kernel, s))))(s)
    assert np.all((low > 0) & (low < 1) & (high > 1))
    assert_allclose(jax.jit(kernel)(np.stack([low, high])), [s, s], rtol=1e-12, atol=1e-14)


@pytest.mark.slow
def test_inverses_and_their_slopes_match_the_closed_form():
    def exact(s):
        return jnp.sqrt(1 + s + jnp.sqrt(s**2 + 2 * s))

    def both(f):
        return jax.jit(jax.vmap(jax.value_and_grad(f)))(np.logspace(-3, 3, 13))

    assert_allclose(both(lambda s: varrho(inverse_square(), s)), both(exact), rtol=1e-12)
    assert_allclose(both(lambda s: chi(inverse_square(), s)), both(lambda s: 1 / exact(s)), rtol=1e-12)


def test_inverses_at_the_ends_of_their_range():
    s = np.array([0, -1, np.nan, np.inf])
    assert_allclose(jax.jit(chi)(logarithmic(), s), [1, np.nan, np.nan, 0])
    assert_allclose(jax.jit(varrho)(logarithmic(), s), [1, np.nan, np.nan, np.inf])
    assert jax.jit(chi)(BOUNDED, 2.0) == 0
