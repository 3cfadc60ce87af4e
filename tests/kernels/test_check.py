from dataclasses import replace

import jax.numpy as jnp
import pytest

from fnipm_jax.kernels import Kernel, check_kernel, inverse_square, logarithmic, power
from tests.kernels.examples import EXPONENTIAL

CANCELLING = Kernel(lambda t: (t**2 - 1) / 2 + (t**-9 - 1) / 9, name="cancelling")


@pytest.mark.parametrize("kernel", [logarithmic(), inverse_square(), power(300)], ids=lambda k: k.name)
def test_shipped_kernels_pass(kernel):
    report = check_kernel(kernel)
    assert report and str(report) == "passed"
    assert max(report.derivative_errors) < 1e-12


@pytest.mark.parametrize("kernel", [EXPONENTIAL, CANCELLING], ids=lambda k: k.name)
def test_valid_kernels_from_psi_alone_pass(kernel):
    report = check_kernel(kernel)
    assert report and report.derivative_errors == (None, None, None)


@pytest.mark.parametrize("wrong", [lambda t: -12.0001 / t**5, lambda t: -12 / t**4])
def test_wrong_third_derivative_is_caught(wrong):
    report = check_kernel(replace(inverse_square(), d3psi=wrong))
    assert not report
    assert [failure.condition for failure in report.failures] == ["closed form of psi''' = autodiff"]


@pytest.mark.parametrize(
    ("psi", "condition", "t"),
    [
        (lambda t: t**2 / 2 - jnp.log(t), "psi(1) = 0", 1),
        (lambda t: (t**2 - 1) / 2 - 2 * jnp.log(t), "psi'(1) = 0", 1),
        (lambda t: t**2 - 1 - 2 * jnp.log(t), "(4.25)", 2**0.5),
        (lambda t: t - 1 - jnp.log(t), "(4.26)", 1),
        (lambda t: (t - 1) ** 2, "(4.27)", 1),
        (lambda t: (t - 1 / t) ** 2 / 2 + 0 * jnp.sqrt(5 - t), "psi is a number", 5),
    ],
)
def test_failure_names_the_condition_and_the_point(psi, condition, t):
    report = check_kernel(Kernel(psi))
    (failure,) = [f for f in report.failures if f.condition.startswith(condition)]
    assert failure.t == pytest.approx(t, rel=0.012)
    assert f"{failure.condition} fails at t = {failure.t:.6g}" in str(report)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="t must"):
        check_kernel(logarithmic(), [1.0, 0.0])
    with pytest.raises(TypeError, match="kernel must"):
        check_kernel(logarithmic)
