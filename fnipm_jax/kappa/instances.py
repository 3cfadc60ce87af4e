"""The random LPs of the experiment, each fixed by a seed and an index."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.problems.linear import LP
from fnipm_jax.problems.precision import is_traced, with_precision
from fnipm_jax.problems.random import Optimum, random_lp
from fnipm_jax.runtime.modes import default_modes

LARGEST_INDEX = 2**32 - 1
"""Seeds and indices are 32-bit words."""


class Instance(NamedTuple):
    """An LP with a planted optimum.

    Attributes:
        lp: the `LP`, with A (m, n).
        optimum: its x (n,), y (m,), s (n,) and objective ().
        zeta: (), ‖x* + s*‖∞, the ζ of Remark 2.4.2.
    """

    lp: LP
    optimum: Optimum
    zeta: Array


@default_modes()
def instance(seed: Any, index: Any, m: int, n: int, distribution: str = "normal") -> Instance:
    """The LP with A (m, n) that `fnipm kappa --seed` numbers `index`, in float64. Seed and index may be traced.

    `distribution` is that of `random_lp`.
    """
    for name, given in (("seed", seed), ("index", index)):
        if not isinstance(given, jax.Array):
            require_integer(name, given, 0, LARGEST_INDEX)
    require_integer("m", m, 0)
    require_integer("n", n, 1)

    def compute(dtype: np.dtype) -> Instance:
        with jax.threefry_partitionable(True):
            key = jax.random.key(0, impl="threefry2x32")
            for word in (seed, m, n, index):
                key = jax.random.fold_in(key, jnp.asarray(word, jnp.uint32))
            return planted(*random_lp(key, m, n, distribution=distribution, dtype=dtype))

    return with_precision(np.zeros(()), compute, traced=is_traced((seed, index)))


def planted(lp: LP, optimum: Optimum) -> Instance:
    """The instance with the least ζ that this optimum allows."""
    return Instance(lp, optimum, (optimum.x + optimum.s).max())


def require_integer(name: str, given: Any, least: int, most: int | None = None) -> None:
    """Raise a ValueError that names the argument unless it is an integer in the range."""
    whole = isinstance(given, numbers.Integral) and not isinstance(given, bool)
    if not whole or given < least or (most is not None and given > most):
        wanted = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {wanted}, not {given!r}")
