"""The two inverses of a kernel: ψ(t) ≤ s exactly when χ(s) ≤ t ≤ ϱ(s)."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fnipm_jax.kernels._numerics import as_float, bisect
from fnipm_jax.kernels.kernel import Kernel, ScalarFunction
from fnipm_jax.runtime.modes import default_modes


@default_modes()
def chi(kernel: Kernel, s: ArrayLike) -> Array:
    """Solve ψ(t) = s for t ≤ 1, as in (2.41). The result has the shape of `s`.

    It is NaN for s < 0, and 0 if ψ stays below s on all of (0, 1]. It is differentiable for s > 0.
    """
    return _invert(kernel, as_float(s), side=-1)


@default_modes()
def varrho(kernel: Kernel, s: ArrayLike) -> Array:
    """Solve ψ(t) = s for t ≥ 1, as in (2.40). The result has the shape of `s`.

    It is NaN for s < 0, and differentiable for s > 0.
    """
    return _invert(kernel, as_float(s), side=1)


def _invert(kernel: Kernel, s: Array, side: int) -> Array:
    """Bisect on log t, from t = 1 to the end of the floating-point range on the given side."""
    reach = -math.log(jnp.finfo(s.dtype).tiny) - 1

    def solve(excess: ScalarFunction, one: Array) -> Array:
        inside, _ = bisect(lambda u: excess(jnp.exp(u)) <= 0, 0 * one, side * reach * one)
        unreached = (jnp.abs(inside) > reach - 1) | (s == jnp.inf)
        t = jnp.where(unreached, jnp.inf if side > 0 else 0, jnp.exp(inside))
        return jnp.where(s > 0, t, jnp.where(s == 0, one, jnp.nan))

    one = jnp.ones_like(s)
    return lax.custom_root(lambda t: kernel(t) - s, one, solve, lambda slope, y: y / slope(one))
