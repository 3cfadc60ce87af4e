import dataclasses
import io

import numpy as np
import pytest

from fnipm_jax import Solution, Status
from fnipm_jax.plots.convergence import plot_convergence
from fnipm_jax.problems.solution import Record

Figure = pytest.importorskip("matplotlib.figure").Figure
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAN = np.nan


def traced(iterations, gap, primal, dual):
    rows = {"iterations": iterations, "gap": gap, "primal_residual": primal, "dual_residual": dual}
    blank = dict.fromkeys(field.name for field in dataclasses.fields(Solution))
    trace = Record({name: np.array(row, float) for name, row in rows.items()})
    return Solution(**blank | {"status": Status.OPTIMAL, "iterations": 4, "trace": trace})


def drawn(solution):
    ax = Figure().subplots()
    plot_convergence(solution, ax=ax).savefig(io.BytesIO())
    return ax


def test_the_curves_hold_the_used_rows():
    ax = drawn(traced([1, 2, 4, NAN], [9, 1, 1e-9, NAN], [1, 1e-3, 0, NAN], [0, 0, 0, NAN]))
    gap, primal, dual = ax.lines
    np.testing.assert_array_equal(gap.get_xydata(), [[1, 9], [2, 1], [4, 1e-9]])
    np.testing.assert_array_equal(primal.get_ydata(), [1, 1e-3, NAN])
    assert dual.get_label() == "dual residual (zero)"
    assert ax.get_yscale() == "log" and "optimal, 4 factorizations" in ax.get_title()


def test_a_solve_without_a_step_says_so():
    assert drawn(traced(*[[NAN]] * 4)).texts[0].get_text() == "no step to show"


def test_what_cannot_be_drawn_is_refused():
    solution = traced(*[[1]] * 4)
    with pytest.raises(ValueError, match="trace=True"):
        plot_convergence(dataclasses.replace(solution, trace=None))
    with pytest.raises(ValueError, match="batch"):
        plot_convergence(dataclasses.replace(solution, status=np.zeros(2, int)))
