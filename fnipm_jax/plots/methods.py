"""Plots that compare methods with their analyses."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fnipm_jax.classical.comparison import Counts
from fnipm_jax.kernels import Kernel, concordance_bounds
from fnipm_jax.plots._figure import figure_and_axes, literal, require_matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_decrements", "plot_factorizations"]

_COLUMNS = 5


def plot_factorizations(counts: Mapping[str, Counts]) -> Figure:
    """Draw the result of `count_factorizations`: a panel a method, with its bound and the first method's line.

    A line is the mean over the problems, and has a hole where one was not solved.
    """
    if not counts:
        raise ValueError("counts must hold at least one method")
    columns, rows = min(len(counts), _COLUMNS), math.ceil(len(counts) / _COLUMNS)
    size = (0.8 + 2.4 * columns, 0.6 + 2.4 * rows)
    figure, axes = require_matplotlib().subplots(
        rows, columns, figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    first_name, first = next(iter(counts.items()))
    for ax, (name, own) in zip(axes.flat, counts.items(), strict=False):
        ax.loglog(own.sizes, own.factorizations.mean(1), "o-", markersize=4, label="measured")
        if own.bound is not None:
            style = ":" if own.formula.startswith("O(") else "--"
            ax.plot(own.sizes, own.bound, style, color="C3", label=own.formula)
        if own is not first:
            ax.plot(first.sizes, first.factorizations.mean(1), color="0.6", zorder=1, label=literal(first_name))
        ax.set_title(literal(name), fontsize="medium")
        ax.set_xticks(own.sizes, map(str, own.sizes))
        ax.minorticks_off()
        ax.grid(color="0.92")
        ax.legend(loc="upper left", fontsize="x-small", frameon=False)
    axes[0, 0].set_ylim(top=30 * axes[0, 0].get_ylim()[1])  # room for the legends
    for ax in axes.flat[len(counts) :]:
        ax.remove()
    figure.supxlabel(
        "$n$ (dashed: proved bound; dotted: proved order, drawn with the constant 1)", size="medium"
    )
    figure.supylabel("factorizations", size="medium")
    return figure


def plot_decrements(traces: Mapping[Kernel, Any], *, ax: Axes | None = None) -> Figure:
    """Draw 4κλ along one `KernelBarrier` trace for each kernel. Lemma 4.2.11 puts it at 1 or below."""
    for trace in traces.values():
        if trace is None or "decrement" not in trace or np.ndim(trace["decrement"]) != 1:
            raise ValueError("each trace must be that of one problem, solved by KernelBarrier with trace=True")
    figure, ax = figure_and_axes(ax)
    for kernel, trace in traces.items():
        ratio = 4 * concordance_bounds(kernel).kappa * np.asarray(trace["decrement"])
        ax.semilogx(trace["mu"], ratio, label=literal(kernel.name))
    ax.axhline(1, color="0.3", linestyle="--", linewidth=1, label="Lemma 4.2.11")
    ax.xaxis.set_inverted(True)
    ax.set(xlabel=r"$\mu$", ylabel=r"$4\kappa\lambda$", title="Newton decrement after each update")
    ax.set_ylim(0, 1.35 * ax.get_ylim()[1])
    ax.legend(loc="upper center", ncols=3, fontsize="small")
    return figure
