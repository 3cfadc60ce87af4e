"""The picture of a benchmark: each solver's time at each size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from fnipm_jax.plots._figure import figure_and_axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["Bar", "plot_benchmark"]

_GROUP_WIDTH = 0.84
_MISSED = {"hatch": "////", "facecolor": "white"}


class Bar(NamedTuple):
    """One solver's time for one problem of one size, and whether its answers met the accuracy."""

    size: str
    solver: str
    microseconds: float
    accurate: bool = True


def plot_benchmark(bars: Sequence[Bar], *, ax: Axes | None = None) -> Figure:
    """Draw the times on a logarithmic axis, grouped by size. Bars that miss the accuracy are hatched."""
    if not bars or not all(0 < bar.microseconds < math.inf for bar in bars):
        raise ValueError("bars must hold at least one time, and every time must be positive and finite")
    figure, ax = figure_and_axes(ax)
    from matplotlib.patches import Patch

    sizes, solvers = list(dict.fromkeys(b.size for b in bars)), list(dict.fromkeys(b.solver for b in bars))
    width = _GROUP_WIDTH / len(solvers)
    for bar in bars:
        index = solvers.index(bar.solver)
        place = sizes.index(bar.size) + (index + 0.5) * width - _GROUP_WIDTH / 2
        style: dict = {"facecolor": f"C{index}"} if bar.accurate else _MISSED
        drawn = ax.bar(place, bar.microseconds, 0.88 * width, edgecolor=f"C{index}", **style)
        label = f"{bar.microseconds:,.{0 if bar.microseconds >= 10 else 1}f}"
        ax.bar_label(drawn, [label], rotation=90, padding=2, fontsize=7)

    handles = [Patch(color=f"C{index}", label=literal(solver)) for index, solver in enumerate(solvers)]
    if not all(bar.accurate for bar in bars):
        handles.append(Patch(edgecolor="0.4", label="misses the accuracy", **_MISSED))  # type: ignore[arg-type]
    ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize=8, frameon=False)
    times = [bar.microseconds for bar in bars]
    ax.set(yscale="log", ylim=(10 ** math.floor(math.log10(min(times) / 1.5)), 5 * max(times)))
    ax.set(xlabel="rows x columns", ylabel="microseconds a problem (lower is faster)")
    ax.set_xticks(range(len(sizes)), map(literal, sizes))
    ax.spines[["top", "right"]].set_visible(False)
    return figure
