"""A float32 factor of a float64 matrix, whose solves are refined in float64."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.kkt.linalg.cholesky import Cholesky
from fnipm_jax.kkt.linalg.factor import Factor, Map, least_shift
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree

CORRECTIONS = 2
CONTRACTION = 2e-4
"""A float32 factor serves if a solve leaves at most this share of a trial residual, as each correction will."""


def narrowed(tree: Tree) -> Tree:
    """The arrays of a tree in float32. A number that stands for infinity stays finite."""
    return jax.tree.map(lambda leaf: jnp.minimum(leaf, 1e30).astype(jnp.float32), tree)


def mixed_factor(
    kind: type[Factor],
    rough: Array,
    exact: Callable[[], Factor],
    multiply: Map,
    shift: Array,
    second: Array | None,
) -> tuple[Factor, Map]:
    """The factor and the solver of the matrix that `multiply` applies, from its float32 form `rough`.

    `exact` gives the float64 factor. It runs only if some lane needs it, as those marked `second` do.
    """
    assert issubclass(kind, Cholesky)
    least = jnp.full_like(shift, least_shift(rough.dtype), rough.dtype)
    lower = kind.of(rough, least, 0 * least, retry=False).lower
    narrow = kind(lower.astype(shift.dtype), shift, jnp.ones_like(shift, jnp.int32))
    # In the units of the diagonal, in which a Cholesky factor's errors are all alike.
    units = jnp.sqrt(lanes.diagonal(rough).astype(shift.dtype))
    trial = units * np.cos(np.arange(len(rough)) ** 2)[:, None]
    left = (trial - multiply(narrow.solver()(trial))) / jnp.where(units > 0, units, 1)
    poor = ~(lanes.norm(left) <= CONTRACTION * len(rough) ** 0.5) | (False if second is None else second)

    def with_exact() -> Cholesky:
        wide = exact()
        assert isinstance(wide, Cholesky)
        lower = jnp.where(poor[:, None, None], wide.lower, narrow.lower)
        return kind(lower, jnp.where(poor, wide.shift, shift), jnp.where(poor, wide.attempts, 1))

    factor = lax.cond(poor.any(), with_exact, lambda: narrow)
    invert = factor.solver()

    def solve(rhs: Array) -> Array:
        solution = invert(rhs)
        for _ in range(CORRECTIONS):
            solution += jnp.where(poor, 0, invert(rhs - multiply(solution)))
        return solution

    return factor, solve
