"""The non-negative orthant. Elements are (n, L)."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax import lanes
from fnipm_jax.cones.base import Cone, Frame, Local, positive_part
from fnipm_jax.lanes import Tree


class DiagonalFrame(Frame):
    """The frame of a polyhedral cone: the problem's coordinates, with H and D diagonal."""

    def __init__(self, x: Tree, s: Array, curvature: Array, diagonal: Array) -> None:
        self.x, self.s, self.curvature, self.diagonal = x, s, curvature, diagonal

    @staticmethod
    def weighing(diagonal: Array) -> "DiagonalFrame":
        """A frame with this D."""
        return DiagonalFrame(diagonal, jnp.ones_like(diagonal), 1 / diagonal, diagonal)

    def condense(self, local: Local, products: Array) -> Array:
        return products / self.x - local.dual

    def hessian(self, v: Array) -> Array:
        return self.curvature * v

    def weight(self, v: Array) -> Array:
        return self.diagonal * v

    def primal(self, v: Tree) -> Tree:
        return v

    def covector(self, w: Tree) -> Tree:
        return w

    def dual(self, w: Tree) -> Tree:
        return w


def deviation(p: Array, s: Array, mu: Array) -> Array:
    """(v - 1/v)² for v² = p s / μ, entry by entry; infinite unless p and s are positive."""
    products = p * s
    return jnp.where(jnp.minimum(p, s) > 0, (products - mu) ** 2 / (products * mu), jnp.inf)


def rigid(dtype: jnp.dtype) -> float:
    """A multiplier whose square stands for the infinite Hessian of an active bound."""
    return 1 / float(jnp.finfo(dtype).eps)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Orthant(Cone):
    """v ≥ 0."""

    polyhedral = True

    def identity(self, like: Array) -> Array:
        return jnp.ones_like(like)

    def degree(self, like: Array) -> Array:
        return jnp.full(like.shape[-1], like.shape[0], like.dtype)

    def product(self, a: Array, b: Array) -> Array:
        return a * b

    def quadratic(self, w: Array, a: Array) -> Array:
        return w * w * a

    def eigenvalues(self, a: Array) -> Array:
        return a

    def longest_step(self, a: Array, da: Array) -> Array:
        return 1 / lanes.largest(jnp.minimum(da / a, 0))

    def proximity(self, p: Array, s: Array, mu: Array) -> Array:
        return lanes.total(deviation(p, s, mu), costly=True)

    def frame(self, x: Array, s: Array, floor: Tree = None) -> Frame:
        return DiagonalFrame(x, s, s / x, x / s if floor is None else 1 / jnp.maximum(s / x, floor))

    def centre(self, v: Array, reduced: Array, mu: Array) -> tuple[Tree, Array]:
        x = positive_part(v - reduced, mu)
        return x, mu / x

    def partner(self, s: Array) -> Tree:
        return 1 / s

    def limit(self, v: Array, s: Array) -> Array:
        return jnp.where(s > v, rigid(s.dtype), 1 / rigid(s.dtype)).astype(s.dtype)
