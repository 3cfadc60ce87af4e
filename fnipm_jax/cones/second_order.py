"""Second-order cones of one dimension d, all at once. Elements are (count, d, L).

The product is scaled so that the plain inner product is the algebra's trace form. A cone then has the two
eigenvalues (a₀ ± ‖a₁‖)/√2 and behaves as a semidefinite block of order 2, so the thesis's constants hold.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.cones.base import Frame, SymmetricCone, positive_part
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree

ROOT2 = math.sqrt(2)


def _inner(a: Array, b: Array) -> Array:
    return (a * b).sum(-2, keepdims=True)


def _head(a: Array) -> Array:
    return a[..., :1, :]


def _tail(a: Array) -> Array:
    return a[..., 1:, :]


def _join(head: Array, tail: Array) -> Array:
    return jnp.concatenate([head, tail], -2)


def reflect(a: Array) -> Array:
    """J a = (a₀, -a₁)."""
    return _join(_head(a), -_tail(a))


def _spectrum(a: Array) -> tuple[Array, Array]:
    radius = jnp.sqrt(_inner(_tail(a), _tail(a)))
    return (_head(a) - radius) / ROOT2, (_head(a) + radius) / ROOT2


def _length(a: Array) -> Array:
    """√(a₀² - ‖a₁‖²)."""
    low, high = _spectrum(a)
    return jnp.sqrt(2 * low * high)


def _boost(w: Array, a: Array) -> Array:
    """The symmetric Lorentz transformation that takes (1, 0) to the unit vector w, applied to a."""
    along = _inner(_tail(w), _tail(a))
    return _join(_head(w) * _head(a) + along, _tail(a) + (_head(a) + along / (1 + _head(w))) * _tail(w))


class SecondOrderFrame(Frame):
    """The Nesterov-Todd scaling W = size · boost(axis), whose square is size² (2 axis axisᵀ - J)."""

    def __init__(self, x: Array, s: Array) -> None:
        x_length, s_length = _length(x), _length(s)
        x_unit, s_unit = x / x_length, s / s_length
        gamma = jnp.sqrt((1 + _inner(x_unit, s_unit)) / 2)
        self.axis = (x_unit + reflect(s_unit)) / (2 * gamma)
        self.size = jnp.sqrt(x_length / s_length)
        tail = (gamma + _head(s_unit)) * _tail(x_unit) + (gamma + _head(x_unit)) * _tail(s_unit)
        self.squared_length = x_length * s_length
        unit = _join(gamma, tail / (_head(x_unit) + _head(s_unit) + 2 * gamma))
        self.x = self.s = jnp.sqrt(self.squared_length) * unit

    def divided(self, products: Array) -> Array:
        head = _inner(reflect(self.x), products) / self.squared_length
        return ROOT2 * _join(head, (_tail(products) - head * _tail(self.x)) / _head(self.x))

    def low_rank(self) -> tuple[Array, Array, Array]:
        """(d, u, v) with W² = diag(d) + uuᵀ - vvᵀ in each cone, where diag(d) - vvᵀ is positive definite.

        W²/size² has the eigenvalues λ and 1/λ on (1, ±axis₁/‖axis₁‖), with √λ = axis₀ + ‖axis₁‖, and else 1.
        """
        radius = jnp.sqrt(_inner(_tail(self.axis), _tail(self.axis)))
        heading = _join(jnp.ones_like(radius), _tail(self.axis) / jnp.where(radius > 0, radius, 1))
        root = _head(self.axis) + radius
        u, v = (
            self.size * jnp.sqrt(radius * root) * heading,
            self.size * jnp.sqrt(radius / root) * reflect(heading),
        )
        return jnp.broadcast_to(self.size**2, u.shape), u, v

    def primal(self, v: Array) -> Array:
        return self.size * _boost(self.axis, v)

    def covector(self, w: Array) -> Array:
        return self.primal(w)

    def dual(self, w: Array) -> Array:
        return _boost(reflect(self.axis), w) / self.size


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SecondOrderCones(SymmetricCone):
    """v₀ ≥ ‖v₁‖ in each block."""

    def identity(self, like: Array) -> Array:
        return jnp.broadcast_to(ROOT2 * np.eye(like.shape[1], 1, dtype=like.dtype), like.shape)

    def product(self, a: Array, b: Array) -> Array:
        return _join(_inner(a, b), _head(a) * _tail(b) + _head(b) * _tail(a)) / ROOT2

    def eigenvalues(self, a: Array) -> Array:
        return _join(*_spectrum(a)).reshape(-1, a.shape[-1])

    def longest_step(self, a: Array, da: Array) -> Array:
        length = _length(a)
        low, _ = _spectrum(_boost(reflect(a / length), da / length))
        return 1 / lanes.largest(jnp.minimum(ROOT2 * low, 0))

    def proximity(self, p: Array, s: Array, mu: Array) -> Array:
        (p_low, p_high), (s_low, s_high) = _spectrum(p), _spectrum(s)
        trace, determinant = _inner(p, s) / mu, (p_low * p_high / mu) * (s_low * s_high / mu)
        deviation = jnp.maximum(trace + trace / determinant - 4, 0)
        return lanes.total(jnp.where(jnp.minimum(p_low, s_low) > 0, deviation, jnp.inf))

    def frame(self, x: Array, s: Array, floor: Tree = None) -> Frame:
        return SecondOrderFrame(x, s)

    def centre(self, v: Array, reduced: Array, mu: Array) -> tuple[Array, Array]:
        z = v - reduced
        radius = jnp.sqrt(_inner(_tail(z), _tail(z)))
        heading = _tail(z) / jnp.where(radius > 0, radius, 1)
        low, high = (positive_part(value, mu) for value in _spectrum(z))

        def element(low: Array, high: Array) -> Array:
            return _join(high + low, (high - low) * heading) / ROOT2

        return element(low, high), element(mu / low, mu / high)

    def inverse(self, s: Array) -> Array:
        return 2 * reflect(s) / _length(s) ** 2

    def into_dual(self, s: Array) -> Array:
        return s + self.identity(s) * jnp.maximum(-_spectrum(s)[0], 0)

    def block_sizes(self, sizes: Array) -> Array:
        return jnp.broadcast_to(sizes.max(1, keepdims=True), sizes.shape)
