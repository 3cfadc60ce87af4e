"""Local self-concordance of the barrier 2 Σ ψ_b(v_i) in (x, s), where v = √(xs/μ)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fnipm_jax.kernels._numerics import as_float
from fnipm_jax.kernels.kernel import Kernel
from fnipm_jax.runtime.modes import default_modes


@default_modes()
def xi_b(kernel: Kernel, t: ArrayLike) -> Array:
    """Evaluate ξ_b = ψ_b″ − ψ_b′/t of (4.34). The result has the shape of `t`."""
    t = as_float(t)
    return kernel.barrier_term(t, 2) - kernel.barrier_term(t, 1) / t


@default_modes()
def rho(kernel: Kernel, t: ArrayLike) -> Array:
    """Evaluate ρ = ψ_b′ψ_b‴ / (ξ_b ψ_b″) of (4.40). The result has the shape of `t`."""
    d1, d2, d3 = (kernel.barrier_term(t, order) for order in (1, 2, 3))
    return (d1 / xi_b(kernel, t)) * (d3 / d2)


@default_modes()
def local_kappa(kernel: Kernel, v: ArrayLike) -> Array:
    """Compute the local κ of Lemma 4.3.3, the largest κ_ψ(v_i).

    `v` has shape (..., n) and the result (...). A scalar counts as n = 1, so gives κ_ψ itself.
    The result is NaN where some v_i is not positive or breaks (4.25)-(4.27).
    """
    v = jnp.atleast_1d(as_float(v))
    d2, d3 = kernel.barrier_term(v, 2), kernel.barrier_term(v, 3)
    capped = jnp.minimum(rho(kernel, v), 2)
    terms = -(d3 / d2) / (capped * jnp.sqrt(2 * (3 - capped) * d2))
    defined = _is_convex(kernel, v) & (d3 < 0) & ~jnp.isnan(terms)
    # A vectorised max on the CPU need not propagate NaN, so validity is reduced separately.
    return jnp.where(defined.all(axis=-1), terms.max(axis=-1), jnp.nan)


@default_modes()
def local_nu(kernel: Kernel, v: ArrayLike) -> Array:
    """Compute the local ν of Lemma 4.3.2, the sum of ν_ψ(v_i) = 2ψ_b′(v_i)² / ψ_b″(v_i).

    `v` has shape (..., n) and the result (...). A scalar counts as n = 1, so gives ν_ψ itself.
    The result is NaN where some v_i is not positive or breaks (4.25) or (4.26).
    """
    v = jnp.atleast_1d(as_float(v))
    d1, d2 = kernel.barrier_term(v, 1), kernel.barrier_term(v, 2)
    return jnp.where(_is_convex(kernel, v), 2 * d1 * (d1 / d2), jnp.nan).sum(axis=-1)


def _is_convex(kernel: Kernel, v: Array) -> Array:
    return (v > 0) & (kernel.barrier_term(v, 1) < 0) & (kernel.barrier_term(v, 2) > 0)
