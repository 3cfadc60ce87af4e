"""Checks of options that several methods share. Values that are not yet known pass."""

import itertools
import math
import numbers
from typing import Any

import numpy as np

from fnipm_jax.ipm.method import require


def require_positive(**options: Any) -> None:
    """Raise unless each option is positive and finite."""
    for name, given in options.items():
        require(name, given, lambda number: (number > 0) & (number < math.inf), "positive and finite")


def require_fractions(**options: Any) -> None:
    """Raise unless each option lies strictly between 0 and 1."""
    for name, given in options.items():
        require(name, given, lambda number: (number > 0) & (number < 1), "between 0 and 1")


def require_increasing(**options: Any) -> None:
    """Raise unless the options lie between 0 and 1, each above the one before."""
    require_fractions(**options)
    known = [(name, given) for name, given in options.items() if isinstance(given, numbers.Real | np.ndarray)]
    for (lower, low), (upper, high) in itertools.pairwise(known):
        if not np.all(np.asarray(low) < np.asarray(high)):
            raise ValueError(f"{upper} must be greater than {lower} = {low!r}, not {high!r}")
