"""What the drop-ins share: NumPy data in float64, and an answer that meets its active constraints exactly."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

from fnipm_jax.problems.precision import refuse_masked
from fnipm_jax.problems.status import Status


def exactly(solve: Callable[..., Any], crossover: bool) -> Any:
    """The result at a vertex, or where crossover fails the interior one, as NumPy arrays."""
    with jax.enable_x64(True):
        result = solve(crossover=crossover)
        return jax.tree.map(np.array, solve() if crossover and result.status == Status.INACCURATE else result)


def floats(name: str, given: Any) -> Any:
    """An optional array or sparse matrix in float64."""
    refuse_masked(name, given)
    if given is None or scipy.sparse.issparse(given):
        return given if given is None else given.astype(float)
    return np.asarray(given, float)
