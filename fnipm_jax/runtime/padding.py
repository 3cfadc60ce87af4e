"""One small LP or QP outside `jit`, solved by a program that many such problems share.

Its shape is rounded up with columns that are fixed at zero and with rows 0 = 0, which change nothing of its
answer. Every row gets a slack and every variable two bounds, so that the zeros and the kinds of rows and bounds
are data. The larger solve takes some microseconds more, where a new program would take seconds.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fnipm_jax.ipm.prepare import Outcome
from fnipm_jax.problems.base import Problem
from fnipm_jax.problems.bounded import Bounded
from fnipm_jax.problems.linear import LP, GeneralLP
from fnipm_jax.problems.quadratic import QP
from fnipm_jax.problems.structure import Kinds

LENGTHS = (28, 56, 112, 224)
"""The numbers of rows and of columns that have programs. Few models are just below one of them."""
MOST_ENTRIES = 10_000
"""The most entries of the padded A and P. A larger problem gets a program for its own structure."""

Shape = tuple[int, int]


def padded_shape(problem: Problem) -> Shape | None:
    """The rows and columns to which a problem is padded; None unless it is a small LP or QP with hard rows."""
    if not isinstance(problem, LP | Bounded) or problem.penalties is not None:
        return None
    (n,), (m,), _ = problem.solution_shapes()
    if max(m, n) > LENGTHS[-1]:
        return None
    m, n = (next(length for length in LENGTHS if length >= needed) for needed in (m, n))
    return (m, n) if m * n + (problem.quadratic is not None) * n * n <= MOST_ENTRIES else None


def _filled(array: Any, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    filled = np.zeros(shape, dtype)
    filled[tuple(map(slice, np.shape(array)))] = array
    return filled


def solve_padded(
    problem: Any, start: Any, shape: Shape, dtype: np.dtype, solve: Callable[[Problem, Any], Outcome]
) -> Any:
    """The result of a problem whose arrays are NumPy's. `solve(problem, start)` solves the padded one."""
    (rows, columns), ((n,), (m,), _) = shape, problem.solution_shapes()
    kind, fields = GeneralLP if problem.quadratic is None else QP, problem.general_fields()
    lengths = {"m": rows, "n": columns}
    names = [name for name in kind.axes if name in fields]
    shapes = {name: tuple(lengths[letter] for letter in kind.axes[name]) for name in names}
    arrays: dict[str, Any] = {name: _filled(fields[name], shape, dtype) for name, shape in shapes.items()}
    padded = kind(**arrays)
    if start is not None:
        (x, y, s), sign = start, -1 if problem.maximize else 1
        start = (
            _filled(x, (columns,), dtype),
            _filled(sign * y, (rows,), dtype),
            _filled(sign * s, (columns,), dtype),
        )
    # The host has checked P already, unless it is not finite, which the program finds by itself.
    kinds = Kinds(slack_rows=tuple(range(rows)), slopes=None, free=False)
    found = solve(padded.replace(kinds=kinds, vetted=True), start)
    outcome = jax.tree.map(np.asarray, found)

    # The multipliers of the lower bounds come first, and an `LP` has no others.
    s = outcome.s[0, :n] if isinstance(problem, LP) else outcome.s[:, :n]
    outcome = outcome._replace(
        v=outcome.v[:n], y=outcome.y[:m], s=s, ray=(outcome.ray[0][:n], outcome.ray[1][:m])
    )
    # To put an array on the device takes as long as an iteration, so those that need no cutting stay there.
    outcome = outcome._replace(iterations=found.iterations, outer=found.outer, errors=found.errors)
    with np.errstate(invalid="ignore"):  # A report may subtract one infinite bound from another.
        return jax.device_put(problem.replace(kinds=kinds).report(outcome))
