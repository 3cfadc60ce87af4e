import jax
import mpmath
import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.kappa import counterexample
from fnipm_jax.kappa.family import exact_kappa
from tests.kappa import reference


def test_kappa_bar_of_order_8_in_float64_without_64_bit_mode():
    lp, _, zeta = counterexample(8)
    with jax.enable_x64(False):
        value = fn.kappa_bar(lp, zeta)
    assert value.shape == () and value.dtype == np.float64
    assert value == pytest.approx(1.80436, abs=1e-4)


def test_the_whole_curve_is_the_closed_form():
    curve = fn.kappa_curve(counterexample(8).lp, 1)
    np.testing.assert_allclose(curve.kappa, [float(exact_kappa(8, float(nu))[0]) for nu in curve.nu], rtol=1e-7)


def test_the_planted_point_is_optimal_and_zeta_is_1():
    lp, (x, y, s, _), zeta = counterexample(5)
    assert zeta == 1 and min(x.min(), s.min()) >= 0 and x @ s == 0
    np.testing.assert_array_equal(lp.A @ x, lp.b)
    np.testing.assert_array_equal(y @ lp.A + s, lp.c)


def test_newton_with_50_digits_on_the_full_system_confirms_order_8():
    n, lp = 8, counterexample(8).lp
    with mpmath.workdps(50):
        A, nu = lp.A.astype(object) * mpmath.mpf(1), mpmath.mpf("1e-8")

        def equations(*z):
            x, y, s = np.split(np.array(z), [n, 2 * n - 1])
            return [*(A @ x - nu * A.sum(1)), *(y @ A + s - nu), *(x * s - nu)]

        z = mpmath.findroot(equations, np.concatenate(reference.centre(lp, 1.0, 1e-8)).tolist())
        positive = [*z[:n], *z[2 * n - 1 :]]
        kappa = mpmath.norm(positive) / mpmath.sqrt(2 * n)
        exact, residual = exact_kappa(n, 1e-8)
        assert min(positive) > 0 and kappa > 1.804
        assert abs(kappa - mpmath.mpf(str(exact))) < 1e-35 and residual < 1e-55


def test_the_bound_fails_from_order_3_on():
    assert exact_kappa(2, 1e-8)[0] < 1 < exact_kappa(3, 1e-8)[0]


@pytest.mark.slow
@pytest.mark.parametrize("n", [32, 256])
def test_kappa_bar_grows_like_the_root_of_half_n(n):
    value = fn.kappa_bar(counterexample(n).lp, 1.0)
    assert value == pytest.approx(float(exact_kappa(n, 1e-8)[0]), rel=1e-7)
    assert 1 - 1 / n < value / np.sqrt(n / 2) < 1


@pytest.mark.slow
def test_a_unique_optimum_does_not_restore_the_bound():
    lp = fn.LP(counterexample(32).lp.A, np.full(31, 1e-5), 1e-5 * np.eye(32)[0])
    assert fn.kappa_bar(lp, 1.0) == pytest.approx(3.75, abs=0.01)


@pytest.mark.parametrize("n", [1, 4.0, True])
def test_bad_orders_are_refused(n):
    with pytest.raises(ValueError, match="n must be an integer"):
        counterexample(n)
