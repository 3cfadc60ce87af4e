"""Lower and upper bounds, of which any may be infinite and all may be traced.

Variables are (n, L) and elements (2, n, L), lower side first. A side without a bound has p = 1 and s = 0, and
its entry of the unit e is 0, so it drops out of every sum. A fixed variable has no side at all: presolve
takes it out before the loop.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax import lanes
from fnipm_jax.cones.base import Cone, Frame, Local, positive_part
from fnipm_jax.cones.orthant import DiagonalFrame, Orthant, deviation, rigid
from fnipm_jax.lanes import Tree

REACH = 30.0
"""A variable weighs in the normal matrix as if a bound stood within this multiple of its size."""


class Boxed(NamedTuple):
    """A primal point. The slacks are kept apart from the values, since v - lower would lose their digits."""

    value: Array
    slack: Array


class BoxFrame(DiagonalFrame):
    """Eliminates both sides of each variable, so that a bound adds no row to the Newton system."""

    def __init__(self, box: "Box", x: Boxed, s: Array, floor: Tree) -> None:
        self.box = box
        curvature = (s / x.slack).sum(0)
        super().__init__(x, s, curvature, 1 / jnp.maximum(curvature, floor))

    def condense(self, local: Local, products: Array) -> Array:
        return self.box.fold((products + self.s * local.bound) / self.x.slack) - local.dual

    def expand(self, dv: Array, reduced: Local, products: Array) -> tuple[Boxed, Array]:
        dp = self.box.lift(dv) - reduced.bound
        return Boxed(dv, dp), (products - self.s * dp) / self.x.slack


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box(Orthant):
    """lower ≤ v ≤ upper. The last `slacks` variables stand for rows: each has a unit column."""

    bounds: Array
    """h = (lower, -upper), (2, n, L), with 0 for a side without a bound."""
    present: Array
    """1 for a side with a bound, else 0."""
    slacks: int = dataclasses.field(default=0, metadata={"static": True})

    @staticmethod
    def between(lower: Array, upper: Array, slacks: int = 0) -> "Box":
        """The box with these bounds (n, L). A NaN, or an infinity of the wrong sign, stays in `bounds`."""
        h = jnp.stack(jnp.broadcast_arrays(lower, -upper))
        present = h != -jnp.inf
        return Box(jnp.where(present, h, 0), present.astype(h.dtype), slacks)

    def _room(self) -> Array:
        return jnp.where(self.present.min(0) > 0, -self.bounds.sum(0), jnp.inf)

    def fixed(self) -> Array:
        """Which variables have equal bounds, (n, L)."""
        return self._room() == 0

    def empty(self) -> Array:
        """Whether some variable has no admissible value, (L,)."""
        return (self._room() < 0).any(0) | (self.bounds == jnp.inf).any((0, 1))

    def without(self, removed: Array) -> "Box":
        """This box with no bounds on the variables marked (n, L)."""
        return Box(jnp.where(removed, 0, self.bounds), jnp.where(removed, 0, self.present), self.slacks)

    def nearest(self, v: Array) -> Array:
        """The point of the box nearest to v."""
        limits = jnp.where(self.present > 0, self.bounds, -jnp.inf)
        return jnp.clip(v, limits[0], -limits[1])

    def identity(self, like: Array) -> Array:
        return jnp.broadcast_to(self.present, like.shape)

    def degree(self, like: Array) -> Array:
        return lanes.total(self.identity(like))

    def eigenvalues(self, a: Array) -> Array:
        """Both sides of every variable, (2n, L), with NaN for a side without a bound."""
        return jnp.where(self.present > 0, a, jnp.nan).reshape(-1, a.shape[-1])

    def longest_step(self, a: Array, da: Array) -> Array:
        return super().longest_step(jnp.where(self.present > 0, a, 1), da)

    def proximity(self, p: Array, s: Array, mu: Array) -> Array:
        return lanes.total(jnp.where(self.present > 0, deviation(p, s, mu), 0), costly=True)

    def frame(self, x: Tree, s: Array, floor: Tree = None) -> Frame:
        return BoxFrame(self, x, s, floor)

    def _paired(self, v: Array, slack: Array, mu: Array) -> tuple[Boxed, Array]:
        slack = jnp.where(self.present > 0, slack, 1)
        return Boxed(v, slack), self.present * mu / slack

    def start(self, like: Array, zeta: Array) -> tuple[Boxed, Array]:
        # ζ inside a near bound. A far bound keeps its distance, and so starts with no residual.
        inset = jnp.minimum(zeta, self._room() / 2)
        inner = Box(self.bounds + inset, self.present)
        v = inner.nearest(jnp.zeros_like(like))
        return self._paired(v, jnp.maximum(self.lift(v) - self.bounds, zeta), zeta**2)

    def centre(self, v: Array, reduced: Array, mu: Array) -> tuple[Boxed, Array]:
        v = self.nearest(v)
        distance = self.lift(v) - self.bounds
        slack = positive_part(distance - jnp.maximum(self.lift(reduced), 0), mu)
        return self._paired(v + self.fold(self.present * (slack - distance)), slack, mu)

    def partner(self, s: Array) -> Boxed:
        return Boxed(jnp.zeros_like(s[0]), jnp.where(s > 0, 1 / s, 1))

    def limit(self, v: Array, s: Array) -> Array:
        leading = jnp.stack([s[0] >= s[1], s[0] < s[1]])
        active = leading & (self.present > 0) & (self.fixed() | (s > self.lift(v) - self.bounds))
        return jnp.where(active, rigid(s.dtype), 0).astype(s.dtype)

    def variables(self, x: Boxed) -> Array:
        return x.value

    def slack(self, x: Boxed) -> Array:
        return x.slack

    def lift(self, v: Array) -> Array:
        return self.present * jnp.stack([v, -v])

    def fold(self, s: Array) -> Array:
        return s[0] - s[1]

    def offset(self) -> Array:
        return self.bounds

    def residual(self, x: Boxed, s: Array, reduced: Array, tau: Array) -> Local:
        return Local(reduced - self.fold(s), self.bounds * tau - self.lift(x.value) + self.present * x.slack)

    def recession_error(self, v: Array) -> Array:
        return lanes.largest(jnp.minimum(self.lift(v), 0))

    def proximal(self, x: Boxed, tau: Array, mu: Array) -> Array:
        # A unit column only adds to the diagonal, so its weight does no harm and needs almost no floor.
        count = x.value.shape[0]
        is_slack = jnp.arange(count)[:, None] >= count - self.slacks
        reach = jnp.where(is_slack, rigid(mu.dtype), REACH).astype(mu.dtype)
        return mu / (reach**2 * (tau**2 + x.value**2))

    def split(self, reduced: Array, estimate: Array, stiffness: Array) -> Array:
        lower_leads = stiffness[0] >= stiffness[1]
        lower = jnp.where(lower_leads, reduced + estimate[1], estimate[0])
        upper = jnp.where(lower_leads, estimate[1], estimate[0] - reduced)
        return self.present * jnp.stack([lower, upper])

    def rescale(self, unit: Array) -> Cone:
        return Box(self.bounds / unit, self.present, self.slacks)
