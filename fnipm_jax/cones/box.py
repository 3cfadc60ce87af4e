"""Lower and upper bounds, of which any may be infinite and all may be traced.

Variables are (n, L), and elements are laid out by `Sides`. Presolve moves the origin into the box, which
leaves a fixed variable at 0 with no side and no weight.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import Cone, Frame, Local, positive_part
from fnipm_jax.cones.orthant import DiagonalFrame, SomeBounds, rigid, variable_floor
from fnipm_jax.cones.sides import Sides
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.xla import once


class Boxed(NamedTuple):
    """A primal point. The slacks are kept apart from the values, since v - lower would lose their digits."""

    value: Array
    slack: Array


class BoxFrame(DiagonalFrame):
    """Eliminates both sides of each variable, so that a bound adds no row to the Newton system."""

    def __init__(self, box: "Box", x: Boxed, s: Array, floor: Tree) -> None:
        self.box, reciprocal = box, 1 / x.slack
        self._ratios = s * reciprocal
        curvature = jnp.add(*box.sides.halves(self._ratios))
        super().__init__(x, s, reciprocal, curvature, box.movable / jnp.maximum(curvature, floor))

    def condensed(self, local: Local) -> Array:
        if local.bound is None:
            return local.dual
        return once(local.dual - self.box.G_transpose(self._ratios * local.bound))

    def expand(self, dv: Array, bound: Array | None, quotient: Array, t: Array) -> tuple[Boxed, Array]:
        dp = (self.box.G(dv) if bound is None else self.box.G(dv) - bound) + t * self.x.slack
        return Boxed(dv + t * self.x.value, dp), quotient - self._ratios * dp


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Box(SomeBounds):
    """lower ≤ v ≤ upper. The last `slacks` variables each have a unit column."""

    bounds: Array
    """h = (lower, -upper), with 0 for a side without a bound."""
    present: Array
    movable: Array
    """0 for a variable that presolve has fixed, else 1, (n, L)."""
    slacks: int = dataclasses.field(metadata={"static": True})
    sides: Sides = dataclasses.field(metadata={"static": True})

    @staticmethod
    def between(lower: Array, upper: Array, slacks: int, sides: Sides) -> "Box":
        """The box with these bounds (n, L). One that is not finite is absent."""
        h = sides.joined(lower, -upper)
        present = jnp.isfinite(h)
        return Box(
            jnp.where(present, h, 0), present.astype(h.dtype), jnp.ones_like(lower[:, :1]), slacks, sides
        )

    def _limits(self) -> tuple[Array, Array]:
        """lower and -upper, (n, L) each."""
        return self.sides.halves(jnp.where(self.present > 0, self.bounds, -jnp.inf), -jnp.inf)

    def limits(self, like: Array) -> tuple[Array, Array]:
        lower, minus_upper = (jnp.where(self.movable > 0, limit, 0) for limit in self._limits())
        return jnp.broadcast_to(lower, like.shape), jnp.broadcast_to(0 - minus_upper, like.shape)

    def _room(self) -> Array:
        return -jnp.add(*self._limits())

    def fixed(self) -> Array:
        """Which variables have equal bounds, (n, L)."""
        return self._room() == 0

    def about(self, origin: Array) -> "Box":
        """The box of v - origin, for an origin inside it."""
        movable = (~self.fixed()).astype(origin.dtype)
        bounds, present = (
            self.spread(movable) * sides for sides in (self.bounds - self.G(origin), self.present)
        )
        return Box(bounds, present, movable, self.slacks, self.sides)

    def nearest(self, v: Array) -> Array:
        lower, minus_upper = self._limits()
        return self.movable * jnp.clip(v, lower, -minus_upper)

    def within_bounds(self, x: Boxed, tau: Array) -> Boxed:
        return Boxed(dataclasses.replace(self, bounds=self.bounds * tau).nearest(x.value), x.slack)

    def recession(self, v: Array) -> Array:
        return dataclasses.replace(self, bounds=jnp.zeros_like(self.present)).nearest(v)

    def frame(self, x: Tree, s: Array, floor: Tree = None) -> Frame:
        return BoxFrame(self, x, s, floor)

    def _paired(self, v: Array, slack: Array, mu: Array | float) -> tuple[Boxed, Array]:
        slack = jnp.where(self.present > 0, slack, 1)
        return Boxed(v, slack), self.present * mu / slack

    def _inside(self, v: Array, margin: Array) -> Boxed:
        """The point nearest to v that is `margin` inside each bound, or else midway between two."""
        margin = jnp.minimum(margin, self.spread(self._room()) / 2)
        v = dataclasses.replace(self, bounds=self.bounds + margin).nearest(v)
        return Boxed(v, jnp.maximum(self.G(v) - self.bounds, margin))

    def start(self, like: Array, zeta: Array) -> tuple[Boxed, Array]:
        # A far bound keeps its distance, and so starts with no residual.
        v, slack = self._inside(jnp.zeros_like(like), zeta)
        return self._paired(v, jnp.maximum(slack, zeta), zeta**2)

    def start_near(self, sizes: Array, costs: Array) -> tuple[Boxed, Array]:
        sizes = self.spread(jnp.where(self._room() < jnp.inf, 1, sizes))
        return self._paired(*self._inside(jnp.zeros_like(costs), sizes / jnp.maximum(self.G(costs), 1)), 1)

    def centre(self, v: Array, reduced: Array, mu: Array) -> tuple[Boxed, Array]:
        v = self.nearest(v)
        slack = positive_part(self.G(v) - self.bounds - jnp.maximum(self.G(reduced), 0), mu)
        slack = jnp.where(self.present > 0, slack, jnp.inf)
        # The nearer bound places the variable, and the other's slack follows.
        near = self.present * self._greater(-slack, -jnp.inf)
        slack = jnp.minimum(slack, self.spread(self._room()) / 2)
        v += self.G_transpose(jnp.where(near > 0, slack - (self.G(v) - self.bounds), 0))
        return self._paired(v, jnp.where(near > 0, slack, jnp.maximum(self.G(v) - self.bounds, slack)), mu)

    def _greater(self, a: Array, absent: float = 0) -> Array:
        """Which side of each variable has the greater entry."""
        lower, upper = self.sides.halves(a, absent)
        return self.sides.joined(lower >= upper, lower < upper)

    def primal(self, v: Array, p: Array) -> Boxed:
        return Boxed(v, jnp.where(self.present > 0, p, 1))

    def with_fixed(self, s: Array, reduced: Array) -> Array:
        """s, with the reduced cost of each fixed variable on the side that its sign names."""
        return jnp.where(self.spread(self.movable) > 0, s, jnp.maximum(self._signed(reduced), 0))

    def inverse(self, s: Array) -> Boxed:
        return Boxed(jnp.zeros_like(self.G_transpose(s)), jnp.where(s > 0, 1 / s, 1))

    def limit(self, v: Array, s: Array, face: Array) -> tuple[Array, Array]:
        active = self._greater(s, -1) & (self.present > 0) & (self.spread(self.fixed()) | (face > 0))
        return jnp.where(active, rigid(s.dtype), 0).astype(s.dtype), super().limit(v, s, face)[1]

    def variables(self, x: Boxed) -> Array:
        return x.value

    def slack(self, x: Boxed) -> Array:
        return x.slack

    def spread(self, v: Array) -> Array:
        return self.sides.spread(v)

    def _signed(self, v: Array) -> Array:
        return self.sides.signs.astype(v.dtype) * self.spread(v)

    def G(self, v: Array) -> Array:
        return self.present * self._signed(v)

    def G_transpose(self, s: Array) -> Array:
        return jnp.subtract(*self.sides.halves(s))

    def offset(self) -> Array:
        return self.bounds

    def residual(self, x: Boxed, s: Array, reduced: Array, tau: Array) -> Local:
        bound = self.bounds * tau - self.G(x.value) + self.present * x.slack
        return Local(self.dual_residual(reduced, s), bound)

    def dual_residual(self, reduced: Array, s: Array) -> Array:
        return self.movable * (reduced - self.G_transpose(s))

    def proximal(self, x: Boxed, tau: Array, farthest: Array) -> Array:
        return variable_floor(x.value, tau, farthest, self.slacks)

    def split(self, reduced: Array, estimate: Array, stiffness: Array) -> Array:
        lower, upper = self.sides.halves(estimate)
        leading = self.sides.joined(reduced + upper, lower - reduced)
        return self.present * jnp.where(self._greater(stiffness, -1), leading, estimate)

    def rescale(self, unit: Array) -> Cone:
        return dataclasses.replace(self, bounds=self.bounds / self.spread(unit))
