"""The non-negative orthant, with or without free variables among its own. Elements are (n, L)."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.cones.base import Frame, SymmetricCone, positive_part
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.lanes import Tree

PROXIMAL = {64: 3e-7, 32: 1e-3}
"""ρ, by the bits of a float."""


class DiagonalFrame(Frame):
    """The frame of a polyhedral cone: the problem's coordinates, with H and D diagonal.

    ds comes from  s dx + x ds = products, so any error of a solve shows in the linear equations.
    """

    def __init__(self, x: Tree, s: Array, reciprocal: Array, curvature: Array, diagonal: Array) -> None:
        self.x, self.s, self.curvature, self.diagonal = x, s, curvature, diagonal
        self.reciprocal = reciprocal
        """1/p, and 0 where there is no bound."""

    @staticmethod
    def weighing(diagonal: Array) -> "DiagonalFrame":
        """A frame with this D."""
        return DiagonalFrame(diagonal, jnp.ones_like(diagonal), 1 / diagonal, 1 / diagonal, diagonal)

    def divided(self, products: Array) -> Array:
        return products * self.reciprocal

    def expand(self, dv: Array, bound: Tree, quotient: Array, t: Array) -> tuple[Tree, Array]:
        dx = dv + t * self.x
        return dx, quotient - self.curvature * dx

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


def deviation(p: Array, s: Array, mu: Array, absent: Array | None = None) -> Array:
    """(v - 1/v)² for v² = p s / μ, entry by entry. It is 0 where `absent` is 1, and s is 0 there.

    Unless p and s are positive, it is infinite by a division by zero. LLVM would turn a choice between the
    quotient and infinity into a branch, and then not vectorise the search, in which this is the inner loop.
    """
    squared = jnp.maximum(p, 0) * jnp.maximum(s, 0) * (1 / mu)
    squared = squared if absent is None else squared + absent
    return (squared - 1) ** 2 / jnp.abs(squared)


def rigid(dtype: jnp.dtype) -> float:
    """A multiplier whose square stands for the infinite Hessian of an active bound."""
    return 1 / float(jnp.finfo(dtype).eps)


def proximal_weight(size: Array, tau: Array) -> Array:
    """ρτ/(τ + size): the least pivot of a free variable, or of an equality, of this size.

    A step misses one equation by about ρ times its length, and rounding makes it miss the other by eps/ρ. So ρ
    is near √eps, and somewhat above, since many terms are rounded. A large variable takes long steps.
    """
    return PROXIMAL[jnp.finfo(tau.dtype).bits] * tau / (tau + size)


def variable_floor(v: Array, tau: Array, farthest: Array, slacks: int) -> Array:
    """The least H. |v| is cut at `farthest`, since a distant origin says nothing of how far v moves.

    The last `slacks` variables only add to a diagonal, and need almost none.
    """
    share = np.where(np.arange(len(v)) < len(v) - slacks, 1, thresholds.SLACK_FLOOR_SHARE(v.dtype)).astype(
        v.dtype
    )
    return jnp.multiply(share[:, None], proximal_weight(jnp.minimum(jnp.abs(v), farthest), tau))


@jax.tree_util.register_static
class Orthant(SymmetricCone):
    """v ≥ 0."""

    polyhedral = True

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return 0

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
        return DiagonalFrame(x, s, 1 / x, s / x, x / s if floor is None else 1 / jnp.maximum(s / x, floor))

    def start_near(self, sizes: Array, costs: Array) -> tuple[Tree, Array]:
        x = sizes / jnp.maximum(costs, 1)
        return x, 1 / x

    def centre(self, v: Array, reduced: Array, mu: Array) -> tuple[Tree, Array]:
        x = positive_part(v - reduced, mu)
        return x, mu / x

    def on_ray(self, v: Array, level: float) -> tuple[Tree, Array]:
        p = jnp.maximum(self.G(v), thresholds.RAY_ZERO(v.dtype))
        s = self.identity(p) * level * jnp.where(self.G(v) > 0, p, 1)
        return self.primal(v, p), s

    def on_dual_ray(self, reduced: Array) -> tuple[Tree, Array]:
        s, zero = self.G(reduced), thresholds.RAY_ZERO(reduced.dtype)
        s = self.identity(s) * jnp.where(s > thresholds.RAY_SUPPORT(s.dtype), s, zero)
        return self.primal(jnp.zeros_like(reduced), jnp.full_like(s, zero)), s

    def limits(self, like: Array) -> tuple[Array, Array]:
        """The lower and the upper bound of each variable."""
        return jnp.where(self.identity(like) > 0, 0, -jnp.inf).astype(like.dtype), jnp.full_like(like, jnp.inf)

    def primal(self, v: Array, p: Array) -> Tree:
        """The primal point with these variables, and this slack where there is a bound."""
        return jnp.where(self.identity(p) > 0, p, v)

    def inverse(self, s: Array) -> Tree:
        return 1 / s

    def face(self, p_kept: Array, s_kept: Array, middle: Array) -> Array:
        return jnp.where(s_kept > p_kept, 1, -1).astype(middle.dtype)

    def limit(self, v: Array, s: Array, face: Array) -> tuple[Array, Array]:
        w = self.identity(s) * jnp.where(face > 0, rigid(s.dtype), 1 / rigid(s.dtype)).astype(s.dtype)
        return w, jnp.full_like(s, thresholds.LIMIT_MU(s.dtype) ** -0.5)

    def polyhedral_parts(self, tree: Tree) -> Tree:
        return tree

    def block_norms(self, a: Array) -> Array:
        return jnp.abs(a)

    def nearest(self, v: Array) -> Array:
        return jnp.maximum(v, 0)

    def within_bounds(self, x: Tree, tau: Array) -> Tree:
        return self.nearest(x)

    def recession(self, v: Array) -> Array:
        return self.nearest(v)

    def dual_part(self, reduced: Array, s: Array) -> Array:
        return jnp.maximum(self.G(reduced), 0)


class SomeBounds(Orthant):
    """An orthant from which some sides are absent.

    Such a side has p = 1 and s = 0, and its entry of the unit e is 0, so it drops out of every sum.
    """

    present: Array
    """1 for a side with a bound, else 0."""

    def identity(self, like: Array) -> Array:
        return jnp.broadcast_to(self.present, like.shape)

    def degree(self, like: Array) -> Array:
        return jnp.broadcast_to(lanes.total(self.present), like.shape[-1])

    def eigenvalues(self, a: Array) -> Array:
        """All sides, with NaN for those without a bound."""
        return lanes.as_columns(jnp.where(self.present > 0, a, jnp.nan))

    def longest_step(self, a: Array, da: Array) -> Array:
        return super().longest_step(jnp.where(self.present > 0, a, 1), self.present * da)

    def proximity(self, p: Array, s: Array, mu: Array) -> Array:
        return lanes.total(deviation(p, s, mu, 1 - self.present), costly=True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class OrthantWithFree(SomeBounds):
    """v ≥ 0 where `present` is 1, and free elsewhere. The last `slacks` variables each have a unit column."""

    present: Array
    slacks: int = dataclasses.field(default=0, metadata={"static": True})

    def _paired(self, x: Array, free: Array | float, mu: Array | float) -> tuple[Array, Array]:
        return jnp.where(self.present > 0, x, free), jnp.where(self.present > 0, mu / x, 0)

    def frame(self, x: Array, s: Array, floor: Tree = None) -> Frame:
        reciprocal = self.present / self.slack(x)
        return DiagonalFrame(x, s, reciprocal, s * reciprocal, 1 / jnp.maximum(s * reciprocal, floor))

    def start(self, like: Array, zeta: Array) -> tuple[Array, Array]:
        return self._paired(zeta * jnp.ones_like(like), 0, zeta**2)

    def start_near(self, sizes: Array, costs: Array) -> tuple[Array, Array]:
        return self._paired(super().start_near(sizes, costs)[0], 0, 1)

    def centre(self, v: Array, reduced: Array, mu: Array) -> tuple[Array, Array]:
        return self._paired(positive_part(v - reduced, mu), v, mu)

    def inverse(self, s: Array) -> Array:
        return jnp.where(s > 0, 1 / s, 1)

    def slack(self, x: Array) -> Array:
        return jnp.where(self.present > 0, x, 1)

    def G(self, v: Array) -> Array:
        return self.present * v

    def nearest(self, v: Array) -> Array:
        return jnp.where(self.present > 0, jnp.maximum(v, 0), v)

    def proximal(self, x: Array, tau: Array, farthest: Array) -> Array:
        return (1 - self.present) * variable_floor(x, tau, farthest, self.slacks)

    def split(self, reduced: Array, estimate: Array, stiffness: Array) -> Array:
        return self.present * reduced
