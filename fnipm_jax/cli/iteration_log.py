"""A solution's trace as a table."""

from collections.abc import Iterator

import numpy as np

from fnipm_jax.problems.solution import Solution

_COLUMNS = {
    "iterations": ("factored", ".0f"),
    "primal_residual": ("primal res", ".2e"),
    "dual_residual": ("dual res", ".2e"),
    "gap": ("gap", ".2e"),
    "mu": ("mu", ".2e"),
    "theta": ("theta", ".4g"),
    "delta": ("delta", ".3g"),
    "centering_steps": ("centering", ".0f"),
}


def iteration_log(solution: Solution) -> Iterator[str]:
    """The lines of a table with a row for each outer iteration, and the columns that the method records."""
    trace, total = solution.trace, int(solution.outer_iterations)
    assert trace is not None
    columns = [(*_COLUMNS[name], np.asarray(trace[name])) for name in _COLUMNS if name in trace]
    recorded = int(np.isfinite(trace["iterations"]).sum())
    yield f"{'step':>6}" + "".join(f"{title:>11}" for title, _, _ in columns)
    for row in range(recorded):
        yield f"{row + 1:>6}" + "".join(f"{values[row]:>11{style}}" for _, style, values in columns)
    if recorded < total:
        yield f"the trace holds {recorded:,} of the {total:,} steps; --max-iter sets its length"
