"""The entry of the data that makes a problem invalid."""

from typing import Any

import numpy as np

from fnipm_jax.problems.base import Problem
from fnipm_jax.problems.linear import LP, General
from fnipm_jax.problems.sparse import SparseMatrix
from fnipm_jax.verification.form import INFINITE


def fault_of(problem: Problem) -> str | None:
    """A sentence on the first fault in one problem whose arrays are NumPy's; None if none is found."""
    for name in problem.axes:
        data: Any = getattr(problem, name)
        values = data.values if isinstance(data, SparseMatrix) else np.asarray(data)
        limit = INFINITE if name == "b" and isinstance(problem, LP) else np.inf
        bad = np.isnan(values) if name.endswith(("lower", "upper")) else ~(abs(values) < limit)
        if (bad := ~(values >= 0) if name == "row_penalty" else bad).any():
            first = np.unravel_index(np.argmax(bad), bad.shape)
            place = (
                (data.pattern.rows[first], data.pattern.columns[first])
                if isinstance(data, SparseMatrix)
                else first
            )
            return f"{name}{list(map(int, place)) if place else ''} is {values[first]}"
    if isinstance(problem, General) and problem.row_senses and (bad := problem.against_senses()).any():
        row = int(np.argmax(bad))
        bounds = f"{problem.row_lower[row]} and {problem.row_upper[row]}"
        return f"row_senses[{row}] is {problem.row_senses[row]}, but the row's bounds are {bounds}"
    try:
        problem.check_values()
    except ValueError as error:
        return str(error)
    return None
