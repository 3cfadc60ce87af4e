"""Kernels outside Table 4.1, given by ψ alone."""

import jax.numpy as jnp

from fnipm_jax.kernels import Kernel

# ρ varies with t, between 1 and 2.
EXPONENTIAL = Kernel(lambda t: (t**2 - 1) / 2 + jnp.exp(1 / t - 1) - 1, name="exponential")
# ρ exceeds 2 just above t = 1, where κ_ψ also has an interior maximum.
MIXED = Kernel(lambda t: (t**2 - 1) / 2 - 0.95 * jnp.log(t) + 0.05 * (t**-19 - 1) / 19, name="mixed")
# ψ(0) = 3/2 is finite.
BOUNDED = Kernel(lambda t: (t**2 - 1) / 2 + 2 * (1 - jnp.sqrt(t)), name="bounded")
