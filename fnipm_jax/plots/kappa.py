"""Plots of the κ̄ experiment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from fnipm_jax.kappa import Ascent, KappaCurve, Run, summarize
from fnipm_jax.plots._figure import figure_and_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_ascent", "plot_counterexamples", "plot_kappa_curves", "plot_safe_theta"]

_KAPPA = r"$\kappa(\zeta, \nu)$"
_MOST_VIOLATIONS = 40


def plot_kappa_curves(run: Run, *, ax: Axes | None = None) -> Figure:
    """Draw each size's median κ and its range against ν, and the 40 highest curves among those with κ̄ > 1."""
    report = summarize(run)
    figure, ax = figure_and_axes(ax)
    for place, size in enumerate(report["sizes"]):
        curve, color = size["curve"], f"C{place}"
        if curve["median"] is not None:
            ax.fill_between(run.nu, curve["min"], curve["max"], color=color, alpha=0.12, linewidth=0)
            ax.plot(run.nu, curve["median"], color=color, zorder=3, label=f"{size['m']}x{size['n']}")
    highest = sorted(report["violations"], key=lambda found: -found["kappa_bar"])[:_MOST_VIOLATIONS]
    for place, found in enumerate(highest):
        kappa = run.measurements[found["m"], found["n"]].kappa[found["index"]]
        at = np.searchsorted(-run.nu, -found["nu"])
        nu, kappa = np.insert(run.nu, at, found["nu"]), np.insert(kappa, at, found["kappa_bar"])
        ax.plot(nu, kappa, color="0.25", linewidth=0.5, label=None if place else r"$\bar\kappa > 1$")
    _along_path(ax, f"Median and range: {report['violated']:,} of {report['count']:,} exceed 1")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=5, fontsize="small", frameon=False)
    return figure


def plot_safe_theta(run: Run, *, ax: Axes | None = None) -> Figure:
    """Draw the largest safe θ against n, beside the proved 1/(4n√2) and the 1/(4√n) that κ̄ = 1 would give."""
    sizes = sorted(summarize(run)["sizes"], key=lambda size: size["n"])
    n = np.array([size["n"] for size in sizes])
    figure, ax = figure_and_axes(ax)
    for name, label, style in (("median", "measured, median", "o-"), ("min", "measured, least", "v-")):
        ax.plot(n, np.array([size["theta"][name] for size in sizes], float), style, label=label)
    span = np.array([n[0] / 1.2, n[-1] * 1.2])
    ax.plot(span, 1 / (4 * np.sqrt(span)), "--", color="0.3", label=r"$1/(4\sqrt{n})$, if $\bar\kappa = 1$")
    ax.plot(span, 1 / (4 * np.sqrt(2) * span), ":", color="0.3", label=r"$1/(4n\sqrt{2})$, proved")
    _against_order(ax, n, r"$\theta$", r"Largest $\theta$ that keeps $\delta \leq 1/\sqrt{2}$")
    ax.legend(loc="lower left", fontsize="small")
    return figure


def plot_counterexamples(curves: Mapping[int, KappaCurve], *, ax: Axes | None = None) -> Figure:
    """Draw κ̄ against n beside √(n/2) and the proved √(2n), from the curve of each `counterexample(n)`."""
    if not curves:
        raise ValueError("curves must hold at least one curve")
    n = np.array(sorted(curves))
    figure, ax = figure_and_axes(ax)
    span = np.array([n[0] / 1.2, n[-1] * 1.2])
    ax.plot(span, np.sqrt(2 * span), ":", color="0.3", label=r"$\sqrt{2n}$, proved bound")
    ax.plot(span, np.sqrt(span / 2), "--", color="0.3", label=r"$\sqrt{n/2}$")
    ax.plot(n, [float(curves[order].kappa_bar) for order in n.tolist()], "o-", label="measured")
    ax.axhline(1, color="black", linewidth=1, label="conjectured bound")
    _against_order(ax, n, r"$\bar\kappa(\zeta)$", r"The family $x_i = x_0/n^2$")
    ticks = 2 ** np.arange(int(np.log2(2 * span[-1]) / 2) + 1)
    ax.set_yticks(ticks, [str(tick) for tick in ticks])
    ax.set_yticks([], minor=True)
    ax.legend(loc="upper left", fontsize="small")
    return figure


def plot_ascent(ascent: Ascent, *, ax: Axes | None = None) -> Figure:
    """Draw the curves before and after a search, or after a batch of searches with leading axes."""
    figure, ax = figure_and_axes(ax)
    for curve, label, color in ((ascent.before, "random start", "C0"), (ascent.after, "after ascent", "C1")):
        nu, kappa = (np.reshape(field, (-1, field.shape[-1])).T for field in (curve.nu, curve.kappa))
        ax.plot(nu, kappa, color=color, linewidth=1)[0].set_label(label)
    _along_path(ax, "Gradient ascent through the centre")
    ax.legend(loc="upper right", fontsize="small")
    return figure


def _along_path(ax: Axes, title: str) -> None:
    ax.axhline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlim=(1, 1e-8), xlabel=r"$\nu$", ylabel=_KAPPA, title=title)
    ax.set_ylim(bottom=0)


def _against_order(ax: Axes, n: np.ndarray, label: str, title: str) -> None:
    ax.set(xscale="log", yscale="log", xlabel="$n$", ylabel=label, title=title)
    ax.set_xticks(np.unique(n), [str(order) for order in np.unique(n)])
    ax.set_xticks([], minor=True)
