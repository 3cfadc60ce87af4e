"""Whether a call asks for a vertex, and whether its problem can have one."""

import numpy as np

from fnipm_jax.ipm.method import Method
from fnipm_jax.pivots.simplex import PivotingMethod
from fnipm_jax.problems.base import Problem
from fnipm_jax.runtime.planner import LARGEST_TABLEAU


def tableau_shape(problem: Problem) -> tuple[int, int]:
    """The rows and the columns, of which a soft row adds up to two."""
    (n,), (m,), _ = problem.solution_shapes()
    return m, n if problem.penalties is None else n + 2 * m


def fits_tableau(problem: Problem) -> bool:
    """Whether an LP is small enough for pivots."""
    m, n = tableau_shape(problem)
    return m * n <= LARGEST_TABLEAU


def wants_vertex(problem: Problem, method: Method, crossover: bool) -> bool:
    """Whether the call is to end at a vertex, or for a QP at its exact active set. Raises if it cannot."""
    if not isinstance(crossover, bool | np.bool_):
        raise TypeError(f"crossover must be True or False, and static under jit, not {crossover!r}")
    pivots = isinstance(method, PivotingMethod)
    if not (pivots or crossover):
        return False
    what = type(method).__name__ if pivots else "crossover"
    if not problem.has_vertices:
        raise ValueError(
            f"{what} needs an LP or a QP: a cone program, or a model from a conic file, has no basis"
        )
    if problem.quadratic is None and not fits_tableau(problem):
        m, n = tableau_shape(problem)
        raise ValueError(
            f"{what} works on a dense tableau of at most {LARGEST_TABLEAU:,} entries, such as 2,000 x 8,000, "
            f"but this LP has {m:,} rows and {n:,} columns; "
            "the default method without crossover has no such limit"
        )
    return True
