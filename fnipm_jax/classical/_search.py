"""Searches for a step length in every lane, on grids that close in."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

GRID = 32
ROUNDS = 3


def longest_step(holds: Callable[[Array], Array], like: Array) -> Array:
    """The largest ᾱ ≤ 1 such that `holds(α)` at every sampled α ≤ ᾱ; 0 if there is none.

    The samples are even in log(α/(1-α)), which gives both ᾱ and 1-ᾱ to about three digits.
    """
    reach = -math.log(jnp.finfo(like.dtype).eps) / 2
    counts = jnp.arange(1, GRID + 1, dtype=like.dtype)[:, None]

    def length(odds: Array) -> Array:
        return jnp.where(odds >= reach, 1, jax.nn.sigmoid(odds))

    def close_in(odds: Array, spacing: Array) -> tuple[Array, None]:
        passed = jax.vmap(holds)(length(odds + spacing * counts))
        return odds + spacing * (jnp.where(passed, GRID + 1, counts).min(0) - 1), None

    # The first grid ends beyond `reach`, so that α = 1 is among its samples.
    spacings = jnp.asarray([2 * reach / (GRID - 0.5) / GRID**k for k in range(ROUNDS)], like.dtype)
    odds = lax.scan(close_in, jnp.full_like(like, -reach), spacings)[0]
    return jnp.where(odds > -reach, length(odds), 0)


def best_step(cost: Callable[[Array], Array], limit: Array) -> Array:
    """The α in [0, limit] of least `cost(α)`. A cost of NaN counts as infinite."""
    offsets = jnp.linspace(-1, 1, GRID + 1, dtype=limit.dtype)[:, None]

    def close_in(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, radius = bracket
        lengths = jnp.clip(middle + radius * offsets, 0, limit)
        costs = jax.vmap(cost)(lengths)
        best = jnp.where(jnp.isnan(costs), jnp.inf, costs).argmin(0, keepdims=True)
        return jnp.take_along_axis(lengths, best, 0)[0], 2 * radius / GRID

    return lax.fori_loop(0, ROUNDS, close_in, (limit / 2, limit / 2))[0]
