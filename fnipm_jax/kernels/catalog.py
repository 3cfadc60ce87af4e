"""The kernels of Table 4.1, with closed-form derivatives."""

import math
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from fnipm_jax.kernels.kernel import Kernel


def logarithmic() -> Kernel:
    """Return ψ(t) = (t² − 1)/2 − log t, the kernel of the logarithmic barrier."""
    return Kernel.from_barrier_term(_minus_log, *_slopes(1.0), name="logarithmic")


def inverse_square() -> Kernel:
    """Return ψ(t) = (t − 1/t)²/2, which equals `power(3)`."""
    return replace(power(3), name="inverse_square")


def power(q: float) -> Kernel:
    """Return ψ(t) = (t² − 1)/2 + (t^(1−q) − 1)/(q − 1), for a concrete number q > 1."""
    q = float(q)
    if not 1 < q < math.inf:
        raise ValueError(f"q must be finite and greater than 1, got {q:g}; the limit q = 1 is logarithmic()")
    return replace(power_family(q), name=f"power({q:.12g})")


def power_family(q: float | Array) -> Kernel:
    """Return the power kernel for a scalar q that is not validated, and so may be traced."""
    return Kernel.from_barrier_term(_PowerTerm(q), *_slopes(q))


def _minus_log(t: Array) -> Array:
    return -jnp.log(t)


@dataclass(frozen=True)
class _PowerTerm:
    q: float | Array

    def __call__(self, t: Array) -> Array:
        # expm1 is accurate as q → 1, but its autodiff derivative, expm1 + 1, is not at large t.
        exponent = (1 - self.q) * jnp.log(t)
        return jnp.where(exponent > -1, jnp.expm1(exponent), jnp.exp(exponent) - 1) / (self.q - 1)


@dataclass(frozen=True)
class _Monomial:
    coefficient: float | Array
    exponent: float | Array

    def __call__(self, t: Array) -> Array:
        return self.coefficient * t**self.exponent


def _slopes(q: float | Array) -> tuple[_Monomial, _Monomial, _Monomial]:
    """Return ψ_b′ = −t^(−q) and its next two derivatives."""
    return _Monomial(-1.0, -q), _Monomial(q, -q - 1), _Monomial(-q * (q + 1), -q - 2)
