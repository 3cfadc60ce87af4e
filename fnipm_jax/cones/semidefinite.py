"""Positive semidefinite blocks of one order p, all at once. Elements are (count, p, p, L)."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import Frame, SymmetricCone, positive_part
from fnipm_jax.cones.matrices import (
    cholesky,
    congruence,
    divided,
    eigh,
    interleaved,
    symmetric,
    times,
    transposed,
)
from fnipm_jax.kkt.linalg.elimination import inverse_factor
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.xla import once

ROUGH_ORDER = 32
"""Above this order a product in float32 saves more than the conversions cost."""


def _rough(a: Array) -> Array:
    """A matrix in a frame, for work that only shapes or measures the curve. No linear equation may rest on it.

    In a frame the point is near √μ I, and a step leaves it a condition number of at most about 1/(1-θ).
    """
    return a.astype(jnp.float32) if a.shape[1] > ROUGH_ORDER else a


def _unit(like: Array) -> Array:
    return jnp.eye(like.shape[1], dtype=like.dtype)[:, :, None]


class SemidefiniteFrame(Frame):
    """The Nesterov-Todd scaling: X = G Λ Gᵀ and Λ = Gᵀ S G with Λ diagonal. G Gᵀ is the thesis's P."""

    def __init__(self, x: Array, s: Array) -> None:
        x_factor = cholesky(x)
        # Near the central path this product is well-conditioned, so squaring it costs no accuracy.
        cross = times(transposed(x_factor), cholesky(s))
        squares, vectors = eigh(times(cross, transposed(cross)))
        values = jnp.sqrt(squares)
        root = jnp.sqrt(values)[:, None]
        self.basis = times(x_factor, vectors / root)
        # The CPU's product is a third slower with a transpose on its left.
        self._transpose = once(transposed(self.basis))
        self.cobasis = divided(x_factor, vectors * root, transpose=True)
        self._values = values
        self.x = self.s = values[:, None] * _unit(x)

    def divided(self, products: Array) -> Array:
        return 2 * products / (self._values[:, :, None] + self._values[:, None])

    def primal(self, v: Array) -> Array:
        return congruence(self.basis, v)

    def covector(self, w: Array) -> Array:
        return congruence(self._transpose, w)

    def dual(self, w: Array) -> Array:
        return congruence(self.cobasis, w)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SemidefiniteCones(SymmetricCone):
    """V ⪰ 0 in each block."""

    def identity(self, like: Array) -> Array:
        return jnp.broadcast_to(_unit(like), like.shape)

    def degree(self, like: Array) -> Array:
        return jnp.full(like.shape[-1], like.shape[0] * like.shape[1], like.dtype)

    def product(self, a: Array, b: Array) -> Array:
        return symmetric(times(a, b))

    def cross(self, dx: Array, ds: Array) -> Array:
        return self.product(_rough(dx), _rough(ds)).astype(dx.dtype)

    def products(self, frame: Frame) -> Array:
        return frame.x * frame.s  # both are diagonal

    def quadratic(self, w: Array, a: Array) -> Array:
        # The skew part of `a` passes through, which keeps the map invertible and self-adjoint.
        return congruence(w, a) + (a - transposed(a)) / 2

    def eigenvalues(self, a: Array) -> Array:
        return eigh(a)[0].reshape(-1, a.shape[-1])

    def longest_step(self, a: Array, da: Array) -> Array:
        factor = cholesky(a)
        relative = symmetric(divided(factor, transposed(divided(factor, da))))
        return 1 / lanes.largest(jnp.minimum(self.eigenvalues(relative), 0))

    def proximity(self, p: Array, s: Array, mu: Array) -> Array:
        if interleaved(p, s):
            return _proximity_across_lanes(p, s / mu)
        # With p = L Lᵀ and s/μ = Kᵀ K for lower triangles L and K, the triangle K L has the singular values v.
        reversed_factor = cholesky(jnp.flip(s / mu, (1, 2)))
        root = times(once(transposed(jnp.flip(reversed_factor, (1, 2)))), cholesky(p))
        return lanes.total((root - divided(root, self.identity(root), transpose=True)) ** 2)

    def rough_proximity(self, p: Array, s: Array, mu: Array) -> Array:
        p, s = _rough(p), _rough(s / mu)
        return self.proximity(p, s, jnp.ones_like(mu, p.dtype)).astype(mu.dtype)

    def frame(self, x: Array, s: Array, floor: Tree = None) -> Frame:
        return SemidefiniteFrame(x, s)

    def centre(self, v: Array, reduced: Array, mu: Array) -> tuple[Array, Array]:
        values, vectors = eigh(v - reduced)
        primal = positive_part(values, mu)
        x, s = (
            symmetric(times(vectors * part[:, None], transposed(vectors))) for part in (primal, mu / primal)
        )
        return x, s

    def inverse(self, s: Array) -> Array:
        inverse = divided(cholesky(s), self.identity(s))
        return symmetric(times(transposed(inverse), inverse))

    def into_dual(self, s: Array) -> Array:
        return s + _unit(s) * jnp.maximum(-eigh(s)[0][:, :1, None], 0)

    def block_sizes(self, sizes: Array) -> Array:
        return sizes.sum((1, 2), keepdims=True) / sizes.shape[1]


def _proximity_across_lanes(p: Array, s: Array) -> Array:
    """‖R_p (I - p s) R_sᵀ‖², where R is the inverse Cholesky factor: the sum of (v - 1/v)² for v² = p s."""
    count, order, _, width = p.shape
    both = jnp.moveaxis(jnp.stack([p, s]), (0, 1), (2, 3)).reshape(order, order, 2 * count * width)
    factors = inverse_factor(both).reshape(order, order, 2, count, width)
    left, right = jnp.moveaxis(factors, (2, 3), (0, 1))
    return lanes.total(times(times(left, _unit(p) - times(p, s)), transposed(right)) ** 2, costly=True)
