"""Plots of the kernel analysis."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from fnipm_jax.kernels import Kernel, chi, concordance_bounds, inverse_square, logarithmic, varrho
from fnipm_jax.kernels._numerics import concrete_float64
from fnipm_jax.kernels.bounds import kappa_excess, solve_bounds
from fnipm_jax.kernels.catalog import power_family
from fnipm_jax.kernels.published import power_estimate
from fnipm_jax.plots._figure import figure_and_axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_kappa_bound", "plot_kernel_inverses", "plot_power_complexity"]


def plot_kernel_inverses(kernel: Kernel | None = None, s: float = 1.0, *, ax: Axes | None = None) -> Figure:
    """Draw Figure 2.3: ψ, the level s > 0, and χ(s) and ϱ(s). The default kernel is the logarithmic."""
    kernel = logarithmic() if kernel is None else kernel
    if not 0 < s < math.inf:
        raise ValueError(f"s must be positive and finite, got {s}")
    with concrete_float64():
        levels = np.array([s, 2.0 * s])
        (low, left), (high, right) = np.asarray(chi(kernel, levels)), np.asarray(varrho(kernel, levels))
        t = np.linspace(left, right, 400)
        psi = np.asarray(kernel(t))
    figure, ax = figure_and_axes(ax)
    ax.plot(t, psi, label=r"$\psi(t)$")
    ax.hlines(s, low, high, color="0.4", linewidth=1, label=f"$s$ = {s:g}")
    for end, symbol, color in ((low, r"\chi", "C1"), (high, r"\varrho", "C2")):
        ax.plot([end, end], [0, s], "o--", color=color, markevery=[1], label=f"${symbol}(s)$ = {end:.5g}")
    ax.set(xlabel="$t$", ylabel=r"$\psi(t)$", ylim=(0, 2 * s), title=f"Inverses: {literal(kernel.name)}")
    ax.legend(loc="upper center")
    return figure


def plot_kappa_bound(kernel: Kernel | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw Figure 4.2: f(κ), whose root is the bound (4.47). The default kernel is (t − 1/t)²/2."""
    kernel = inverse_square() if kernel is None else kernel
    root = concordance_bounds(kernel).kappa
    kappa = np.linspace(root / 3, 2 * root, 100)
    with concrete_float64():
        excess = np.asarray(jax.jit(jax.vmap(partial(kappa_excess, kernel)))(kappa))
    figure, ax = figure_and_axes(ax)
    ax.axhline(0, color="0.4", linewidth=1)
    ax.plot(kappa, excess, label=r"$f(\kappa) = \max\,\kappa_\psi(t) - \kappa$")
    ax.plot([root], [0], "o", color="C1", label=rf"least valid $\kappa$ = {root:.6g}")
    ax.set(xlabel=r"$\kappa$", ylabel=r"$f(\kappa)$", title=f"Bound on local κ: {literal(kernel.name)}")
    ax.legend(loc="upper right")
    return figure


def plot_power_complexity(q: ArrayLike | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw the power kernel's complexity number over √(2n) at exponents `q` > 1, of shape (k,).

    The curves are the value from (4.47) and (4.48), the thesis's closed-form estimate of it, and the
    value on the central path. By default q runs up to 10.
    """
    q = np.linspace(1.01, 10, 90) if q is None else np.asarray(q, np.float64)
    if q.ndim != 1 or q.size == 0 or not np.all(np.isfinite(q) & (q > 1)):
        raise ValueError("q must be a non-empty vector of finite numbers greater than 1")
    q = np.sort(q)
    with concrete_float64():
        kappa, nu = map(np.asarray, jax.jit(jax.vmap(lambda q: solve_bounds(power_family(q))))(q))
        estimate = np.asarray(power_estimate(q))
    figure, ax = figure_and_axes(ax)
    ax.plot(q, kappa * np.sqrt(nu / 2), label="computed, (4.47) and (4.48)")
    ax.plot(q, estimate, "--", label=r"estimate (derived for $q \geq 3$)")
    ax.plot(q, (q + 1) / (2 * q), ":", label="on the central path")
    ax.axhline(1, color="0.4", linewidth=1, label="logarithmic kernel")
    ax.set(xlabel="$q$", ylabel=r"$\kappa\sqrt{\nu}\,/\sqrt{2n}$", title="Complexity number: power(q)")
    ax.legend(loc="upper left", fontsize="small")
    return figure
