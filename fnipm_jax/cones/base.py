"""The interface that methods, the solver and the derivatives use, whatever the cone.

A cone states the constraint  G v - h in K  on the variables v, where K has a barrier F and the central path
s = -μ∇F(p). Three kinds of vector appear, each a pytree of the cone's own choice:

- *variables* v, on which A and c act;
- *elements*: the slack p = G v - h, its multiplier s, and products of the two;
- the *primal point* x, which holds v and p.

On a curved cone G = I and h = 0, so the three coincide. The defaults below are for that case.

On a symmetric cone -∇F(p) is the inverse p⁻¹ of a Jordan algebra, and the path is p∘s = μe. The other cones
borrow that notation; see `nonsymmetric`.
"""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.lanes import Tree


class Local(NamedTuple):
    """The residuals that belong to one cone."""

    dual: Tree
    """c - Aᵀy - Gᵀs, in the shape of the variables."""
    bound: Tree = None
    """h - G v + p, or None where the slack is the variable itself."""


class Curve(NamedTuple):
    """A curve Σ θᵏ (dx_k, ds_k) in a frame, of which the first terms are known."""

    term: Callable[[int], tuple[Tree, Tree]]
    """From i to (dx_(i+1), ds_(i+1))."""
    known: int | Array
    order: int
    kept: Sequence[Array | float]
    aimed: Sequence[Array | float]
    """The curve aims at kept(θ) times the present products, plus aimed(θ) times those at μ = 1. Each is a
    polynomial, from its constant term upwards."""


class Frame(abc.ABC):
    """The coordinates in which a Newton step is computed at one point (x, s).

    Curved cones use a scaling in which x and s are one element and the barrier's Hessian H is the identity:
    Nesterov and Todd's, if they are symmetric. Polyhedral cones keep the problem's coordinates, and H is
    diagonal. The defaults below are for the first case.
    """

    x: Tree
    s: Tree

    @abc.abstractmethod
    def divided(self, products: Tree) -> Tree:
        """The q with p∘q = products. Then  s∘dp + p∘ds = products  reads  ds = q - (s/p) dp."""

    def condensed(self, local: Local) -> Tree:
        """The r of  H dv - Aᵀdy = Gᵀq - r, for the right-hand sides `local` and that q."""
        return local.dual

    def expand(self, dv: Tree, bound: Tree, quotient: Tree, t: Array) -> tuple[Tree, Tree]:
        """(dx, ds), given dv, the right-hand side of the bounds and that q, of which dx gains t times x."""
        return lanes.move(dv, t, self.x), lanes.subtract(quotient, lanes.move(dv, t, self.s))

    def hessian(self, v: Tree) -> Tree:
        """H v."""
        return v

    def weight(self, v: Tree) -> Tree:
        """D v, where D is the inverse of H after its floor."""
        return v

    @abc.abstractmethod
    def primal(self, v: Tree) -> Tree:
        """A primal vector of this frame, in the problem's coordinates."""

    @abc.abstractmethod
    def covector(self, w: Tree) -> Tree:
        """A dual vector of the problem, in this frame: the adjoint of `primal`."""

    @abc.abstractmethod
    def dual(self, w: Tree) -> Tree:
        """A dual vector of this frame, in the problem's coordinates: the inverse of `covector`."""


class Cone(abc.ABC):
    """One cone over a tile of problems. All arrays end in the lane axis."""

    polyhedral: ClassVar[bool] = False

    # The barrier.

    @abc.abstractmethod
    def identity(self, like: Tree) -> Tree:
        """The unit e = -∇F(e), in the shape of the element `like`."""

    @abc.abstractmethod
    def quadratic(self, w: Tree, a: Tree) -> Tree:
        """∇²F(w⁻¹) a. That is the quadratic representation of w applied to a: w a w, for matrices."""

    @abc.abstractmethod
    def proximity(self, p: Tree, s: Tree, mu: Array) -> Array:
        """4δ² = ‖v - 1/v‖² with v² = p s / μ; infinite or NaN unless p and s are interior."""

    def rough_proximity(self, p: Tree, s: Tree, mu: Array) -> Array:
        """The same to a few digits, for a `measurable` pair that one step leads to."""
        return self.proximity(p, s, mu)

    def degree(self, like: Tree) -> Array:
        """The barrier's parameter, which is the rank of a Jordan algebra: the n of the thesis."""
        e = self.identity(like)
        return lanes.dot(e, e)

    # Steps, in the coordinates of a frame.

    @abc.abstractmethod
    def frame(self, x: Tree, s: Tree, floor: Tree = None) -> Frame:
        """The frame at an interior point. `floor` bounds H from below, but not a Nesterov-Todd scaling."""

    @abc.abstractmethod
    def products(self, frame: Frame) -> Tree:
        """p∘s at the frame's point."""

    @abc.abstractmethod
    def central_products(self, frame: Frame, like: Tree) -> Tree:
        """What they are on the central path at μ = 1."""

    @abc.abstractmethod
    def cross(self, dx: Tree, ds: Tree) -> Tree:
        """dp∘ds, the term of second order in the products, to several digits; 0 if there is a `next_side`."""

    def next_side(self, frame: Frame, curve: Curve) -> Tree:
        """The right-hand side for a curve's next term, and zero for its first; None where `cross` gives it."""
        return None

    def measurable(self, frame: Frame, x: Tree, s: Tree) -> tuple[Tree, Tree]:
        """A point or a direction of a frame as `proximity` takes it. A symmetric cone is the same in each."""
        return x, s

    # Points on the central path.

    def start(self, like: Tree, zeta: Array) -> tuple[Tree, Tree]:
        """(x, s) with p∘s = ζ²e, for variables in the shape of `like`."""
        point = lanes.scale(zeta, self.identity(like))
        return point, point

    def start_near(self, sizes: Tree, costs: Tree) -> tuple[Tree, Tree]:
        """(x, s) with p∘s = e, for variables of these likely sizes, with reduced costs up to `costs`."""
        return self.start(costs, jnp.ones_like(lanes.total(costs)))

    @abc.abstractmethod
    def centre(self, v: Tree, reduced: Tree, mu: Array) -> tuple[Tree, Tree]:
        """(x, s) with p∘s = μe, near the variables v and the reduced costs Gᵀs = `reduced`."""

    def on_ray(self, v: Tree, level: float) -> tuple[Tree, Tree]:
        """(x, s) at a direction of recession, with a Hessian near `level`, and a huge one where p is zero."""
        e = self.identity(v)
        return v + thresholds.RAY_ZERO(v.dtype) * e, level * e

    def on_dual_ray(self, reduced: Tree) -> tuple[Tree, Tree]:
        """(x, s) at x = 0, with a Hessian of 1 where -Aᵀy is to vanish, and a huge one where it is not."""
        e, zero = self.identity(reduced), thresholds.RAY_ZERO(reduced.dtype)
        return zero * e, jnp.where(self.block_norms(reduced) > thresholds.RAY_SUPPORT(e.dtype), e, zero * e)

    @abc.abstractmethod
    def inverse(self, s: Tree) -> Tree:
        """The primal point whose slack is s⁻¹."""

    def face(self, p_kept: Tree, s_kept: Tree, middle: Array) -> Tree:
        """For each block 1 if p alone tends to 0, -1 if s alone does, else 0.

        The arguments are the shares of their norms that p and s have kept while μ fell to the share middle².
        """
        return (p_kept <= middle).astype(middle.dtype) - (s_kept <= middle)

    @abc.abstractmethod
    def limit(self, v: Tree, s: Tree, face: Tree) -> tuple[Tree, Tree]:
        """What stand for s/√μ and 1/√μ as the central path reaches the optimum (v, s) on a face.

        The limit does not depend on how μ tends to 0. So each block has its own μ, in the units of its v and s.
        """

    # Variables, slacks and offsets.

    def variables(self, x: Tree) -> Tree:
        """The v of a primal point."""
        return x

    def slack(self, x: Tree) -> Tree:
        """The p of a primal point."""
        return x

    def spread(self, v: Tree) -> Tree:
        """For each entry of an element, that of its variable."""
        return v

    def G(self, v: Tree) -> Tree:
        """G v."""
        return v

    def G_transpose(self, s: Tree) -> Tree:
        """Gᵀs."""
        return s

    def offset(self) -> Tree:
        """h; None where it is zero by construction."""
        return None

    def residual(self, x: Tree, s: Tree, reduced: Tree, tau: Array) -> Local:
        """The local residuals at a point of the homogeneous model, where `reduced` is cτ - Aᵀy."""
        return Local(self.dual_residual(reduced, s))

    def dual_residual(self, reduced: Tree, s: Tree) -> Tree:
        """reduced - Gᵀs."""
        return lanes.subtract(reduced, s)

    def polyhedral_parts(self, tree: Tree) -> Tree:
        """A vector with None in place of its curved parts."""
        return None

    def block_norms(self, a: Tree) -> Tree:
        """For each entry the Euclidean norm of its block."""
        return jnp.broadcast_to(jnp.sqrt((a * a).sum(tuple(range(1, a.ndim - 1)), keepdims=True)), a.shape)

    def sizes(self, a: Tree) -> Tree:
        """The size that each entry counts with in a test: its block's norm, if the axes are arbitrary."""
        return self.block_norms(a)

    def nearest(self, v: Tree) -> Tree:
        """The feasible variables nearest to those of an iterate. A curved cone's are feasible as they are."""
        return v

    def into_dual(self, s: Tree) -> Tree:
        """A multiplier that rounding has not moved out of the dual cone."""
        return s

    def within_bounds(self, x: Tree, tau: Array) -> Tree:
        """A primal point whose variables rounding has not moved out of their bounds."""
        return x

    def recession(self, v: Tree) -> Tree:
        """The same for the directions along which a feasible point stays feasible."""
        return v

    def dual_part(self, reduced: Tree, s: Tree) -> Tree:
        """An element of the cone whose Gᵀ is near `reduced`. The iterate's s is one candidate."""
        return jnp.where(self.block_norms(reduced - s) < self.block_norms(reduced), s, 0)

    def proximal(self, x: Tree, tau: Array, farthest: Array) -> Tree:
        """The Hessian floor that keeps variables without a near bound from swamping the normal matrix."""
        return None

    def split(self, reduced: Tree, estimate: Tree, stiffness: Tree) -> Tree:
        """The s with Gᵀs = `reduced`. Where that leaves a choice, the softer side follows `estimate`."""
        return reduced

    # Scaling and presolve.

    def block_sizes(self, sizes: Tree) -> Tree:
        """Column sizes averaged over each set of variables that must share one scale; they broadcast to it."""
        return sizes

    def rescale(self, unit: Tree) -> "Cone":
        """This cone for the variables v / unit."""
        return self


class SymmetricCone(Cone):
    """The squares of a Jordan algebra, whose trace form is the plain inner product."""

    @abc.abstractmethod
    def product(self, a: Tree, b: Tree) -> Tree:
        """a∘b."""

    @abc.abstractmethod
    def eigenvalues(self, a: Tree) -> Array:
        """The eigenvalues of an element, (count, L)."""

    @abc.abstractmethod
    def longest_step(self, a: Tree, da: Tree) -> Array:
        """The largest t with a + t da in the cone, for an interior a; infinite if there is none."""

    def quadratic(self, w: Tree, a: Tree) -> Tree:
        twice = lanes.scale(2.0, self.product(w, self.product(w, a)))
        return lanes.subtract(twice, self.product(self.product(w, w), a))

    def products(self, frame: Frame) -> Tree:
        return self.cross(frame.x, frame.s)

    def central_products(self, frame: Frame, like: Tree) -> Tree:
        return self.identity(like)

    def cross(self, dx: Tree, ds: Tree) -> Tree:
        return self.product(self.slack(dx), ds)

    def limit(self, v: Tree, s: Tree, face: Tree) -> tuple[Tree, Tree]:
        v_size = jnp.where(face > 0, 1, self.block_norms(v))
        s_size = jnp.where(face < 0, 1, self.block_norms(s))
        mu = jnp.full_like(total := lanes.total(s), thresholds.LIMIT_MU(total.dtype))
        central = self.centre(jnp.where(face > 0, 0, v / v_size), jnp.where(face < 0, 0, s / s_size), mu)[1]
        slope = jax.lax.rsqrt(mu * v_size * s_size)
        return slope * s_size * central, slope


def positive_part(z: Array, mu: Array) -> Array:
    """The t > 0 with t - μ/t = z, free of cancellation."""
    larger = (jnp.abs(z) + jnp.sqrt(z * z + 4 * mu)) / 2
    return jnp.where(z > 0, larger, mu / larger)
