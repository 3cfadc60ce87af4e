"""The numbers printed in the thesis, each beside its value as computed here."""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from scipy.optimize import brentq

from fnipm_jax.kernels._numerics import as_float, concrete_float64
from fnipm_jax.kernels.bounds import complexity_number, concordance_bounds
from fnipm_jax.kernels.catalog import inverse_square, logarithmic, power
from fnipm_jax.kernels.inverses import chi, varrho
from fnipm_jax.kernels.kernel import Kernel
from fnipm_jax.kernels.local import local_kappa, local_nu, rho, xi_b

_COLUMNS = ("psi", "psi_b", "psi_b'", "psi_b''", "psi_b'''", "xi_b", "rho", "kappa", "nu", "gamma/sqrt(2n)")


class Comparison(NamedTuple):
    """A `quantity`, its `computed` and `thesis` values, and whether the two `agree`."""

    quantity: str
    computed: float
    thesis: float
    agree: bool


@jax.jit
def power_estimate(q: ArrayLike) -> Array:
    """Evaluate Section 4.4's estimate of κ√ν/√(2n) for the power kernel, in the shape of `q`.

    The thesis derives it for q ≥ 3.
    """
    q = as_float(q)
    return (q + 1) / (2 * q) * (1 + (q - 1) / (q + 1) * jnp.sqrt(q / 26)) ** 2


def published_figures() -> list[Comparison]:
    """Recompute the figures of Corollary 2.3.15 and Section 4.4.

    A figure agrees when it is within one unit of the last digit printed.
    """
    tau = 1 / 8
    with concrete_float64():
        level, high, low = map(float, _level_set(logarithmic(), tau + math.hypot(1, tau)))
        slope = jax.jit(jax.grad(power_estimate))
        best_q = brentq(lambda q: float(slope(q)), 1, 5)
        break_even_q = brentq(lambda q: float(power_estimate(q)) - 1, best_q, 10)
        at_three, least = float(power_estimate(3)), float(power_estimate(best_q))
    kernel = inverse_square()
    # The thesis rounds κ up to five decimals before it evaluates the complexity number κ²/2.
    rounded_kappa = math.ceil(concordance_bounds(kernel).kappa * 1e5) / 1e5
    rows = [
        ("logarithmic: tau' for tau = 1/8", level, "0.016921"),
        ("logarithmic: varrho(tau')", high, "1.13278"),
        ("logarithmic: chi(tau')", low, "0.872865"),
        ("logarithmic: varrho(tau')/chi(tau')", high / low, "1.29777"),
        ("inverse_square: kappa bound (4.47)", concordance_bounds(kernel).kappa, "1.24892"),
        ("inverse_square: complexity/sqrt(2n)", complexity_number(kernel) / math.sqrt(2), "0.7799"),
        ("inverse_square: same, from rounded kappa", rounded_kappa**2 / 2, "0.779901"),
        ("power estimate: at q = 3", at_three, "0.912353"),
        ("power estimate: least value", least, "0.89443"),
        ("power estimate: q of the least value", best_q, "2.13136"),
        ("power estimate: q at which it is 1", break_even_q, "5"),
    ]
    return [
        Comparison(quantity, value, float(printed), abs(value - float(printed)) < _last_digit(printed))
        for quantity, value, printed in rows
    ]


def table_4_1(t: float, exponents: Sequence[float]) -> list[tuple[Kernel, list[Comparison]]]:
    """Compare the formulas of Table 4.1 at v = (t,) with autodiff of ψ, with a power kernel an exponent."""
    if not 0 < t < math.inf:
        raise ValueError(f"t must be positive and finite, got {t}")
    kernels = [logarithmic(), inverse_square(), *map(power, exponents)]
    table = []
    with concrete_float64():
        point = as_float(t)
        formulas = [_logarithmic_row(point), _inverse_square_row(point)]
        formulas += [_power_row(point, q) for q in exponents]
        for kernel, row in zip(kernels, formulas, strict=True):
            computed = map(float, _computed_row(Kernel(kernel.psi), point))
            comparisons = [
                Comparison(name, ours, theirs, math.isclose(ours, theirs, rel_tol=1e-9, abs_tol=1e-14))
                for name, ours, theirs in zip(_COLUMNS, computed, map(float, row), strict=True)
            ]
            if not all(math.isfinite(entry.computed + entry.thesis) for entry in comparisons):
                raise ValueError(f"{kernel.name} leaves the range of float64 at t = {t:g}; take t nearer 1")
            table.append((kernel, comparisons))
    return table


def _last_digit(printed: str) -> float:
    return 10.0 ** int(Decimal(printed).as_tuple().exponent)


@jax.jit
def _level_set(kernel: Kernel, t: Array) -> tuple[Array, Array, Array]:
    level = kernel(t)
    return level, varrho(kernel, level), chi(kernel, level)


@jax.jit
def _computed_row(kernel: Kernel, t: Array) -> list[Array]:
    terms = [kernel.barrier_term(t, order) for order in range(4)]
    on_path = local_kappa(kernel, 1.0) * jnp.sqrt(local_nu(kernel, 1.0) / 2)
    return [kernel(t), *terms, *(f(kernel, t) for f in (xi_b, rho, local_kappa, local_nu)), on_path]


@jax.jit
def _logarithmic_row(t: Array) -> list[Array | float]:
    return [(t**2 - 1) / 2 - jnp.log(t), -jnp.log(t), -1 / t, 1 / t**2, -2 / t**3, 2 / t**2, 1, 1, 2, 1]


@jax.jit
def _inverse_square_row(t: Array) -> list[Array | float]:
    terms = [(t**-2 - 1) / 2, -1 / t**3, 3 / t**4, -12 / t**5]
    return [(t - 1 / t) ** 2 / 2, *terms, 4 / t**4, 1, 2 * t / math.sqrt(3), 2 / (3 * t**2), 2 / 3]


@jax.jit
def _power_row(t: Array, q: float) -> list[Array | float]:
    terms = [
        jnp.expm1((1 - q) * jnp.log(t)) / (q - 1),
        -(t**-q),
        q / t ** (q + 1),
        -q * (q + 1) / t ** (q + 2),
    ]
    local = [(q + 1) / (2 * jnp.sqrt(q)) * t ** ((q - 1) / 2), 2 / q * t ** (1 - q)]
    return [(t**2 - 1) / 2 + terms[0], *terms, (q + 1) / t ** (q + 1), 1, *local, (q + 1) / (2 * q)]
