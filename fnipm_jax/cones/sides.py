"""Where a box keeps the lower and upper sides of its variables."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.kkt.linalg.indexing import take
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.xla import once

MOST_SIDES = 0.75
"""With a larger share of all sides, the gathers cost more than leaving out the others saves."""


@dataclasses.dataclass(frozen=True)
class Sides:
    """Both sides of every variable, (2, n, L), the lower one first."""

    @staticmethod
    def of(may_lower: np.ndarray, may_upper: np.ndarray) -> "Sides":
        """The layout for variables that may have these sides, (n,) each."""
        if not 0 < np.mean([may_lower, may_upper]) <= MOST_SIDES:
            return Sides()
        lower, upper = (tuple(np.flatnonzero(side).tolist()) for side in (may_lower, may_upper))
        return SomeSides(len(may_lower), lower, upper)

    @property
    def signs(self) -> np.ndarray:
        """1 for a lower side and -1 for an upper one."""
        return np.array([1, -1])[:, None, None]

    def spread(self, v: Array) -> Array:
        """For each side the entry of its variable in (n, L), or what broadcasts to that."""
        return v

    def joined(self, lower: Array, upper: Array) -> Array:
        """The sides, from an entry for each variable's lower and upper one."""
        return jnp.stack(jnp.broadcast_arrays(lower, upper))

    def halves(self, sides: Array, absent: float = 0) -> tuple[Array, Array]:
        """The inverse of `joined`."""
        return sides[0], sides[1]


@dataclasses.dataclass(frozen=True)
class SomeSides(Sides):
    """The lower sides of some variables, and then the upper sides of some, (k, L)."""

    variables: int
    lower: tuple[int, ...]
    upper: tuple[int, ...]

    @functools.cached_property
    def _owners(self) -> np.ndarray:
        return np.array(self.lower + self.upper, int)

    @property
    def signs(self) -> np.ndarray:
        return np.repeat([1, -1], [len(self.lower), len(self.upper)])[:, None]

    def spread(self, v: Array) -> Array:
        return once(take(v, self._owners))

    def joined(self, lower: Array, upper: Array) -> Array:
        return lanes.concatenate(*map(take, (lower, upper), np.split(self._owners, [len(self.lower)])))

    def halves(self, sides: Array, absent: float = 0) -> tuple[Array, Array]:
        places = np.full((2, self.variables), -1)
        places[(self.signs[:, 0] < 0).astype(int), self._owners] = np.arange(len(self._owners))
        lower, upper = (
            jnp.where(place[:, None] >= 0, take(sides, np.maximum(place, 0)), absent) for place in places
        )
        return lower, upper
