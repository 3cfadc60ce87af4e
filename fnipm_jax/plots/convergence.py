"""Plots of one solve, from its trace."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fnipm_jax.plots._figure import figure_and_axes
from fnipm_jax.problems.solution import Solution
from fnipm_jax.problems.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_convergence"]

_CURVES = (
    ("gap", "complementarity gap", "-", "o"),
    ("primal_residual", "primal residual", "--", "s"),
    ("dual_residual", "dual residual", ":", "^"),
)
_MOST_MARKERS = 40


def plot_convergence(solution: Solution, *, ax: Axes | None = None) -> Figure:
    """Draw the gap and the residual norms, in the problem's own units, against the factorizations so far.

    `solution` is of one problem, solved with `trace=True`. The scale is logarithmic, so a value of exactly
    zero is left out.
    """
    if solution.trace is None:
        raise ValueError("solution has no trace: solve with trace=True")
    if np.ndim(solution.status):
        raise ValueError("solution is a batch: choose a member with jax.tree.map(lambda a: a[i], solution)")
    steps = np.asarray(solution.trace["iterations"])
    used = np.isfinite(steps)
    figure, ax = figure_and_axes(ax)
    for name, label, line, marker in _CURVES:
        values = np.asarray(solution.trace[name])[used]
        shown = np.isfinite(values) & (values > 0)
        ax.plot(
            steps[used],
            np.where(shown, values, np.nan),
            linestyle=line,
            marker=marker if used.sum() <= _MOST_MARKERS else "",
            markersize=4,
            label=f"{label} (zero)" if values.size and not values.any() else label,
        )
    if not any(np.isfinite(np.asarray(curve.get_ydata())).any() for curve in ax.lines):
        ax.set(xlim=(0, 1), ylim=(0.1, 10))
        ax.text(0.5, 0.5, "no step to show", ha="center", transform=ax.transAxes)
    status, count = Status(int(solution.status)).name.lower().replace("_", " "), int(solution.iterations)
    title = f"Convergence: {status}, {count:,} factorization{'' if count == 1 else 's'}"
    ax.locator_params(axis="x", integer=True)
    ax.set(yscale="log", xlabel="factorizations", ylabel="absolute size", title=title)
    ax.grid(color="0.9")
    ax.legend(loc="best", fontsize="small")
    return figure
