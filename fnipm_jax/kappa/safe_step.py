"""The largest θ for which the thesis's feasibility step from a centre keeps δ ≤ 1/√2."""

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.cones.orthant import deviation
from fnipm_jax.runtime import lanes

GROWTH = 1.5
BISECTIONS = 14


def largest_safe_theta(direction: Array) -> Array:
    """The first θ at which δ reaches 1/√2, from below and to four digits, (L,).

    `direction` (n, L) is d = Δx/x for θ = 1. Since Δs/s = -d, the step leaves xs = μ(1 + θd)(1 - θd).
    """

    def safe(theta: Array) -> Array:
        squared = lanes.total(deviation(1 + theta * direction, 1 - theta * direction, 1 - theta))
        return (theta < 1) & (squared <= 2)

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        return lanes.select(safe(middle), (middle, ends[1]), (ends[0], middle))

    # δ need not grow with θ, so the crossing is approached from a value that is certainly safe.
    certain = 1 / (4 * jnp.maximum(len(direction) ** 0.5, lanes.norm(direction)))
    low = lanes.while_loop(
        lambda theta: (theta > 0) & safe(GROWTH * theta), lambda theta: GROWTH * theta, certain
    )
    return lax.fori_loop(0, BISECTIONS, bisect, (low, GROWTH * low))[0]
