import math

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

from fnipm_jax.kernels import (
    Kernel,
    complexity_number,
    concordance_bounds,
    inverse_square,
    iteration_bound,
    local_kappa,
    local_nu,
    logarithmic,
    power,
)
from fnipm_jax.kernels.bounds import solve_bounds
from fnipm_jax.kernels.catalog import power_family
from fnipm_jax.kernels.published import power_estimate, published_figures
from tests.kernels.examples import MIXED


def test_published_figures():
    figures = published_figures()
    expected = [0.016921, 1.13278, 0.872865, 1.29777, 1.24892, 0.779894, 0.779901, 0.912353, 0.89443, 2.13137]
    assert [figure.computed for figure in figures[:-1]] == pytest.approx(expected, abs=5e-6)
    assert power_estimate(5) == pytest.approx(1, abs=0.005)
    assert all(figure.agree for figure in figures)


def test_logarithmic_kernel_has_the_classical_bound():
    assert concordance_bounds(logarithmic(), 50) == pytest.approx((1, 100), rel=1e-13)
    assert complexity_number(logarithmic(), 50) == pytest.approx(10, rel=1e-13)
    assert iteration_bound(logarithmic(), 50, 1e-6) == math.ceil(82 * math.log(200 / 1e-6))
    assert iteration_bound(logarithmic(), 50, 1e3) == 0


def test_bounds_are_float64_floats_inside_a_float32_trace():
    def excess(kappa):
        s = 1 / (52 * kappa**2)
        return 2 / math.sqrt(3) * math.sqrt(1 + s + math.sqrt(s**2 + 2 * s)) - kappa

    uncached = Kernel(lambda t: (t - 1 / t) ** 2 / 2)
    seen = []

    def body(x):
        seen.append(concordance_bounds(uncached, 4))
        return x * seen[0].kappa

    with jax.enable_x64(False):
        result = jax.jit(jax.vmap(lambda x: jax.lax.while_loop(lambda x: x < 2, body, x)))(np.float32([1]))
    kappa = brentq(excess, 1, 2, xtol=1e-15)
    assert result.dtype == np.float32
    assert [type(value) for value in seen[0]] == [float, float]
    assert seen[0] == pytest.approx((kappa, 2 * kappa**2), rel=1e-12)


@pytest.mark.slow
def test_bounds_are_attained_when_the_maximum_is_interior():
    kappa, nu = concordance_bounds(MIXED)
    t = np.linspace(0.8, 1.2, 400_001)
    t = t[np.asarray(jax.jit(MIXED)(t)) <= 1 / (52 * kappa**2), None]
    kappas, nus = map(np.asarray, jax.jit(lambda t: (local_kappa(MIXED, t), local_nu(MIXED, t)))(t))
    assert 0 < kappas.argmax() < len(t) - 1
    assert kappas.max() == pytest.approx(kappa, rel=1e-9)
    assert nu * (1 - 1e-5) <= nus.max() <= nu


@pytest.mark.slow
def test_closed_form_estimate_bounds_the_power_kernels():
    q = np.random.default_rng(0).uniform(1.05, 30, 40)
    kappa, nu = jax.jit(jax.vmap(lambda q: solve_bounds(power_family(q))))(q)
    computed = kappa * np.sqrt(nu / 2)
    assert np.all(((q + 1) / (2 * q) < computed) & (computed < power_estimate(q)))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"'square' is not valid.*\(4\.27\)"):
        concordance_bounds(Kernel(lambda t: (t - 1) ** 2, name="square"))
    for n in (0, 2.5):
        with pytest.raises(ValueError, match="n must"):
            concordance_bounds(power(3), n)
    with pytest.raises(ValueError, match="tol must"):
        iteration_bound(inverse_square(), 3, 0.0)
