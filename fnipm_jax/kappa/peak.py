"""The highest local maximum of κ along a path: found between centres by interpolation, then by Newton steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fnipm_jax.kappa.centres import Centre, Path
from fnipm_jax.runtime import lanes

SUMMIT = 1e-2
"""A centre stands for a local maximum if a Newton step towards it would change ν by less than this share."""


class Peak(NamedTuple):
    """The largest κ² at a centre that is not on a descent, and its ν."""

    height: Array
    nu: Array

    def including(self, path: Path, centre: Centre, is_end: Array | bool = False) -> "Peak":
        """The peak after one more centre. The path's last point counts even if κ is still falling there."""
        height, slope, curvature = path.squared_kappa(centre)
        counts = (slope < 0) | (slope < -SUMMIT * centre.nu * curvature) | is_end
        return lanes.select(counts & (height > self.height), Peak(height, centre.nu), self)


class Bracket(NamedTuple):
    """The step whose interior promises the largest κ²."""

    height: Array
    """The estimate of that maximum; 0 while there is none."""
    guess: Array
    """The ν to try next."""
    low: Array
    high: Array
    centre: Centre
    """A centre from which to reach the guess."""

    @staticmethod
    def empty(centre: Centre) -> "Bracket":
        """The bracket before the first step, which holds no maximum yet."""
        return Bracket(jnp.zeros_like(centre.nu), centre.nu, centre.nu, centre.nu, centre)

    def including(self, path: Path, before: Centre, after: Centre) -> "Bracket":
        """The better of this bracket and one more step, judged by the cubic through its values and slopes."""
        (first, first_slope, _), (last, last_slope, _) = map(path.squared_kappa, (before, after))
        length = after.nu - before.nu
        linear = length * first_slope
        cubic = linear + length * last_slope - 2 * (last - first)
        square = last - first - linear - cubic
        share = linear / (jnp.sqrt(square**2 - 3 * cubic * linear) - square)
        height = first + share * (linear + share * (square + share * cubic))
        found = Bracket(height, before.nu + share * length, after.nu, before.nu, before)
        return lanes.select((share > 0) & (share < 1) & (height > self.height), found, self)

    def narrowed(self, path: Path, centre: Centre) -> "Bracket":
        """The bracket after its guess has been visited. The guess stays once κ can gain nothing more."""
        height, slope, curvature = path.squared_kappa(centre)
        guess = jnp.clip(centre.nu - slope / curvature, self.low, self.high)
        worthwhile = (curvature < 0) & (slope * (guess - centre.nu) > 1e-2 * path.tol * height)
        return self._replace(guess=jnp.where(worthwhile, guess, centre.nu), centre=centre)
