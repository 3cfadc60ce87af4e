"""A family of LPs whose κ̄ grows like √(n/2), and its centres in closed form.

By symmetry all the xᵢ of a centre are equal, as are the yᵢ and the sᵢ, and with g = ν(1 - ε)

    xᵢ = εx₀ + g,    sᵢ = ν - yᵢ,    s₀ = ν + (n - 1)εyᵢ.

Eliminating yᵢ gives s₀ + (n - 1)εsᵢ = νa, with a = 1 + (n - 1)ε. With s = ν/x that is the quadratic
aεx₀² + (ag - nε)x₀ - g = 0.
"""

import decimal
from decimal import Decimal
from typing import Any

import numpy as np

from fnipm_jax.kappa.instances import Instance, planted, require_integer
from fnipm_jax.problems.linear import LP
from fnipm_jax.problems.random import Optimum
from fnipm_jax.runtime.modes import default_modes

DIGITS = 60


@default_modes()
def counterexample(n: int) -> Instance:
    """The LP with c = 0 and the rows xᵢ - εx₀ = 0 for ε = 1/n², in float64; A is (n - 1, n).

    Its planted optimum is x* = (1, ε, ..., ε), s* = 0, so ζ = 1. From n = 3 on, κ̄ > 1.
    """
    require_integer("n", n, 2)
    column = np.full(n - 1, 1 / n**2)
    lp = LP(np.column_stack([-column, np.eye(n - 1)]), np.zeros(n - 1), np.zeros(n))
    optimum: list[Any] = [np.r_[1, column], np.zeros(n - 1), np.zeros(n), np.zeros(())]
    return planted(lp, Optimum(*optimum))


def exact_kappa(n: int, nu: float) -> tuple[Decimal, Decimal]:
    """κ(1, ν) of `counterexample(n)` in 60-digit decimal arithmetic, without the solver.

    The second result is the largest residual of the point in the equations (2.5)-(2.7) that define the centre.
    """
    with decimal.localcontext(decimal.Context(prec=DIGITS)):
        level, eps, rows = Decimal(str(nu)), 1 / Decimal(n * n), n - 1
        total, shift = 1 + rows * eps, level * (1 - eps)
        half = (n * eps - total * shift) / 2
        x0 = (half + (half**2 + total * eps * shift).sqrt()) / (total * eps)
        x = eps * x0 + shift
        y = level - level / x
        s0, s = level + rows * eps * y, level - y
        residual = max(abs(x0 * s0 - level), abs(x * s - level))
        return ((x0**2 + s0**2 + rows * (x**2 + s**2)) / (2 * n)).sqrt(), residual
