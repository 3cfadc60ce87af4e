"""The point of the central path, p∘s = μe, that `smoothing=μ` asks for in place of the optimum."""

import jax.numpy as jnp
from jax import Array

from fnipm_jax.ipm.model import Model, Point
from fnipm_jax.runtime.lanes import Tree


def nearest_centre(model: Model, v: Tree, y: Array, s: Tree) -> Point:
    """The point with p∘s = μe and τ = 1 that is nearest to a solution. Steps then remove its residuals."""
    assert model.smoothing is not None
    one = jnp.ones(y.shape[-1], y.dtype)
    x, s = model.cone.centre(v, model.cone.G_transpose(s), jnp.where(model.smoothing > 0, model.smoothing, one))
    return Point(x, y, s, one, 0 * one)


def is_centred(delta_before: Array, delta: Array, tol: Array) -> Array:
    """Whether a step has reached the centre.

    Rounding keeps the measured δ from falling far below √eps. But convergence is quadratic, so a step from
    δ ≤ √tol ends within the tolerance.
    """
    return (delta <= tol) | ((jnp.maximum(delta_before, delta) <= jnp.sqrt(tol)) & (delta != delta_before))
