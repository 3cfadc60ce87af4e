"""The iterates of a linear program in xs-space, projected on its first two coordinates."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from fnipm_jax.api import solve
from fnipm_jax.classical import FeasibleFullStep, LargeUpdate
from fnipm_jax.ipm.full_newton import FullNewton
from fnipm_jax.plots._figure import figure_and_axes
from fnipm_jax.problems.linear import LP

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_full_steps", "plot_infeasible_iteration", "plot_large_updates", "plot_path"]

_EXAMPLE = LP(np.array([[2.0, 1, 3], [4, 5, 2]]), np.array([6.0, 11]), np.ones(3))
_START = (np.ones(3), np.zeros(2), np.ones(3))
_ANGLES = np.linspace(0, 2 * math.pi, 181)


def plot_path(
    trace: Any,
    *,
    start: Any = None,
    tau: float | None = None,
    gamma: float | None = None,
    radius: float | None = None,
    steps: int | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the products (x₁s₁, x₂s₂) along the trace of one `LP`, with the central path and neighbourhoods.

    Args:
        trace: `Solution.trace`.
        start: the (x, y, s) that a feasible method was given. It is drawn too.
        tau: draws δ ≤ τ around each target μe. The targets are the method's own for `FullNewton` and with
            `start`; otherwise μ = xᵀs/n.
        gamma: draws the wide neighbourhood xs ≥ γμe.
        radius: draws the narrow neighbourhood ‖xs/μ - e‖ ≤ radius.
        steps: how many steps to draw; by default all.
        ax: where to draw.
    """
    if trace is None or np.ndim(trace["x"]) != 2 or np.shape(trace["x"])[1] < 2:
        raise ValueError("trace must be that of one LP with two or more variables, solved with trace=True")
    for name, given, limit in (("tau", tau, math.inf), ("gamma", gamma, 1), ("radius", radius, 1)):
        if given is not None and not 0 < given < limit:
            raise ValueError(f"{name} must be between 0 and {limit}, not {given!r}")
    rows = np.flatnonzero(np.isfinite(trace["gap"]))[:steps]
    products = (np.asarray(trace["x"]) * np.asarray(trace["s"]))[rows]
    if not len(rows) or not (products > 0).all():
        raise ValueError("trace must have at least one step, and positive x and s")
    n, targets = products.shape[1], products.mean(1)
    if "zeta" in trace:
        targets = np.asarray(trace["mu"])[rows]
    if start is not None:
        if "scaled_gap" in trace:
            targets = np.asarray(trace["mu"] * trace["gap"] / trace["scaled_gap"])[rows]
        products = np.vstack([np.multiply(start[0], start[2]), products])

    figure, ax = figure_and_axes(ax)
    if tau is not None:
        for i, mu in enumerate(targets[np.diff(np.log(targets), prepend=np.inf) ** 2 > 1e-12]):
            _region(ax, mu, tau, None if i else rf"$\delta \leq {tau:.3g}$ at each target")
    ax.plot(*products[:, :2].T, "o-", color="C3", markersize=4, label="iterates")
    ends = _frame(ax)
    if gamma is not None:
        _band(ax, ends, (n - (n - 1) * gamma) / gamma, "C2", rf"$xs \geq {gamma:.3g}\,\mu e$")
    if radius is not None:
        _band(ax, ends, _widest_ratio(radius, n), "C1", rf"$\Vert xs/\mu - e\Vert \leq {radius:.3g}$")
    ax.legend(loc="upper left", fontsize="small")
    return figure


def plot_full_steps(*, ax: Axes | None = None) -> Figure:
    """Draw Figure 1.3: the full-step method on the thesis's example with two rows and three columns."""
    trace = solve(_EXAMPLE, FeasibleFullStep(), max_iter=9, trace=True, start=_START).trace
    figure, ax = figure_and_axes(ax)
    ax.set_title(r"Full steps, $\theta = 1/\sqrt{2n}$")
    plot_path(trace, start=_START, tau=1 / math.sqrt(2), ax=ax)
    return figure


def plot_large_updates(*, ax: Axes | None = None) -> Figure:
    """Draw Figure 1.4: the damped large-update method on the same example."""
    trace = solve(_EXAMPLE, LargeUpdate(0.95, 0.5), max_iter=5, trace=True, start=_START).trace
    figure, ax = figure_and_axes(ax)
    ax.set_title(r"Large updates, $\theta = 0.95$")
    plot_path(trace, start=_START, tau=0.5, ax=ax)
    return figure


def plot_infeasible_iteration(*, ax: Axes | None = None) -> Figure:
    """Draw Figure 2.1: the first outer iteration of `FullNewton` on the same rows, with other costs.

    θ is far above the proved value, with which the points would coincide to the eye. A trace has only the
    end of an outer iteration, so the steps before the last are retaken.
    """
    zeta, theta, tau, (A, b, c) = 3.0, 0.5, 1 / 8, (_EXAMPLE.A, _EXAMPLE.b, np.array([5.0, 1, 1]))
    trace: Any = solve(LP(A, b, c), FullNewton(zeta, theta, tau), max_iter=1, trace=True).trace
    (x, y, s), mu = (zeta * part for part in _START), (zeta**2, float(trace["mu"][0]))
    points = [x * s]
    for step in range(int(trace["centering_steps"][0])):
        share, change = (0, mu[1] - x * s) if step else (theta, 0)
        primal, dual = share * (b - A @ x), share * (c - y @ A - s)
        dy = np.linalg.solve(A * (x / s) @ A.T, primal - A @ ((change - x * dual) / s))
        ds = dual - dy @ A
        x, y, s = x + (change - x * ds) / s, y + dy, s + ds
        points.append(x * s)
    points.append(trace["x"][0] * trace["s"][0])

    figure, ax = figure_and_axes(ax)
    _region(ax, mu[1], 1 / math.sqrt(2), r"$\delta \leq 1/\sqrt{2}$ at $\mu^+$", "C2")
    _region(ax, mu[0], tau, r"$\delta \leq 1/8$ at $\mu$ and $\mu^+$")
    _region(ax, mu[1], tau, None)
    path = np.array(points)[:, :2]
    ax.plot(*path[:2].T, "o-", color="C1", markersize=4, label="feasibility step")
    ax.plot(*path[1:].T, "o-", color="C3", markersize=4, label="centering")
    for i, point in enumerate(path):
        ax.annotate(f"$z^{i}$", (point[0], point[1]), xytext=(-15, 4), textcoords="offset points")
    _frame(ax)
    ax.set_title(rf"One infeasible iteration, $\theta = {theta}$")
    ax.legend(loc="lower right", fontsize="small")
    return figure


def _region(ax: Axes, mu: float, tau: float, label: str | None, color: str = "C0") -> None:
    """The projection of δ ≤ τ, which is a disc in the coordinates v - 1/v."""
    half = tau * np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
    edge = mu * (half + np.sqrt(half**2 + 1)) ** 2
    ax.fill(*edge, facecolor=(color, 0.1), edgecolor=(color, 0.7), linewidth=0.8, label=label)


def _frame(ax: Axes) -> np.ndarray:
    """Fit square logarithmic axes around what is drawn, add the central path, and return its two ends."""
    extent = ax.dataLim.get_points()
    ends = np.array([extent.min() / 1.3, extent.max() * 1.3])
    ax.plot(ends, ends, color="0.3", linewidth=1, zorder=1, label="central path")
    ax.set(xscale="log", yscale="log", xlim=ends, ylim=ends, xlabel="$x_1 s_1$", ylabel="$x_2 s_2$")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
    ax.tick_params(which="minor", labelbottom=False, labelleft=False)
    ax.set_box_aspect(1)
    return ends


def _band(ax: Axes, ends: np.ndarray, ratio: float, color: str, label: str) -> None:
    ax.fill_between(ends, ends / ratio, ends * ratio, color=color, alpha=0.15, linewidth=0, label=label)


def _widest_ratio(radius: float, n: int) -> float:
    """The largest x₁s₁/x₂s₂ with ‖xs/μ - e‖ ≤ radius, where the other products share the rest equally."""
    apart, together = np.cos(_ANGLES) / math.sqrt(2), np.sin(_ANGLES) * math.sqrt((n - 2) / (2 * n))
    return float(np.max((1 + radius * (together + apart)) / (1 + radius * (together - apart))))
