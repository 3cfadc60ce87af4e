"""The Newton system at one point: factored once, solved for many right-hand sides."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax import lanes
from fnipm_jax.cones.base import Frame, Local
from fnipm_jax.lanes import Tree
from fnipm_jax.newton.bordered import Bordered
from fnipm_jax.newton.cholesky import Cholesky
from fnipm_jax.newton.factor import SMALL, Factor, least_shift
from fnipm_jax.newton.inverse_factor import InverseFactor
from fnipm_jax.newton.model import Model, Point, Residuals
from fnipm_jax.newton.operators import Operator
from fnipm_jax.newton.refinement import refine


class Care(NamedTuple):
    """How much to spend on the accuracy of a Newton system."""

    shift: Array | None = None
    """The relative shift to begin with; by default the least."""
    retry: bool = True
    """Whether to repeat a failed factorization at once. If not, the caller must look at `factor.failed`."""
    sharpen: Array | None = None
    """The lanes whose factor is to be sharpened."""
    many: bool = False
    """Whether the solves cost about as much as the factorization, so that it pays to prepare them."""
    wanted: Array | bool = True
    """The lanes whose directions are worth refining."""
    rare: bool = False
    """Whether the system is so seldom needed that its time to compile counts for more than its speed."""


def _factor_kind(A: Operator, m: int, count: int, rare: bool) -> type[Factor]:
    if A.inline:
        return Bordered if count == 1 else InverseFactor
    return InverseFactor if 0 < m <= SMALL and count >= lanes.WIDE and not rare else Cholesky


class NormalEquations:
    """H dv - Aᵀdy = f,  A dv = g  in a frame, through a factor of A D Aᵀ."""

    def __init__(self, A: Operator, frame: Frame, floor: Array, care: Care) -> None:
        self.frame, self.A = frame, A.in_frame(frame)
        m, _, count = self.A.gram.shape
        shift, retry, sharpen, many, _, rare = care
        kind, rare_kind = (_factor_kind(A, m, count, rarely) for rarely in (rare, True))
        shift = jnp.full_like(floor, least_shift(floor.dtype)) if shift is None else shift
        self.factor = factor = kind.of(self.A.gram, shift, floor, retry)
        if sharpen is not None:
            self.factor = lax.cond(
                sharpen.any(), lambda: factor.sharpened(self.multiply, sharpen, rare_kind), lambda: factor
            )
        self.invert = self.factor.solver(many)

    def multiply(self, y: Array) -> Array:
        """A D Aᵀy."""
        return self.A.apply(self.frame.weight(self.A.adjoint(y)))

    def solve(self, f: Tree, g: Array) -> tuple[Tree, Array, Tree]:
        """(dv, dy, Aᵀdy), exact but for the floors and the shift."""
        dy = self.invert(g - self.A.apply(self.frame.weight(f)))
        lifted = self.A.adjoint(dy)
        return self.frame.weight(lanes.add(f, lifted)), dy, lifted


class NewtonSystem:
    """A dv = η r_b,  Aᵀdy + Gᵀds = η r_c,  s∘dp + p∘ds = r,  with dτ = dκ = 0.

    Right-hand sides r and directions are in the coordinates of `frame`, where the point itself is `origin`.
    `advance` brings a step back to the problem's coordinates.
    """

    row_floor = 0.0
    """The normal matrix gets this multiple of μ on its diagonal."""
    refined = 1e-10
    """Refinement stops once a direction's error is this share of the residuals that it is to remove."""

    def __init__(
        self,
        model: Model,
        point: Point,
        residuals: Residuals,
        mu: Array,
        refinements: int = 0,
        care: Care = Care(),  # noqa: B008
    ) -> None:
        cone = model.cone
        self.model, self.point, self.residuals, self.refinements = model, point, residuals, refinements
        self.frame = cone.frame(point.x, point.s, cone.proximal(point.x, point.tau, mu))
        self.origin = point._replace(x=self.frame.x, s=self.frame.s)
        self.products = cone.product(cone.slack(self.frame.x), self.frame.s)
        """p∘s."""
        self.identity = cone.identity(self.products)
        self.normal = NormalEquations(model.A, self.frame, self.row_floor * mu, care)
        self._wanted = care.wanted
        self.factorizations = self.normal.factor.attempts
        self._framed = self._in_frame(residuals)

    def aim(self, mu: Array) -> Tree:
        """μe - p∘s: the right-hand side of a step towards the μ-centre."""
        return lanes.subtract(lanes.scale(mu, self.identity), self.products)

    def solve(self, eta: Array | float, products: Tree, tau_kappa: Array | float = 0.0) -> Point:
        """The direction that removes the share η of the residuals and changes p∘s by `products`.

        `tau_kappa` is the change of τκ, for the homogeneous system.
        """
        if not self.refinements:
            return self._direction(lanes.scale(eta, self._framed), products, tau_kappa)
        rows, (dual, bound) = lanes.scale(eta, self.residuals)
        exact = (lanes.scale(eta, self._framed.local), products, tau_kappa * jnp.ones_like(self.point.tau))

        # Only r_b can come out wrong, and r_c in a box: the other equations hold by construction.
        def in_box(dual: Tree) -> Tree:
            return lanes.partial_map(lambda _, part: part, bound, dual)

        def approximate(error: tuple[Array, Tree], first: Array) -> Point:
            (dual, bound), *rest = lanes.keep(first, exact)
            local = Local(lanes.overlay(dual, error[1]), bound)
            return self._direction(Residuals(error[0], local), *rest)

        def effect(direction: Point) -> tuple[Array, Tree]:
            change = self.model.residuals(self._restored(direction))
            rows = self.model.b * direction.tau - self.normal.A.apply(self.model.cone.variables(direction.x))
            return rows, in_box(change.local.dual)

        rounding = jnp.finfo(rows.dtype).eps * self.point.tau
        target = jnp.where(self._wanted, jnp.maximum(self.refined * self.residuals.size(), rounding), jnp.inf)
        wanted = (rows, in_box(dual))
        return refine(approximate, effect, lanes.zeros_like(self.origin), wanted, target, self.refinements)

    def advance(self, step: Point, eta: Array | None = None) -> Point:
        """The point plus a step.

        Given the share η of r_c that the step removes, a curved cone's ds is taken from the dual equation. That
        avoids the way back from the frame, which magnifies rounding errors when x is nearly singular.
        """
        model, step = self.model, self._restored(step)
        if eta is not None and not model.cone.polyhedral:
            change = lanes.subtract(lanes.scale(step.tau, model.c), model.A.adjoint(step.y))
            ds = lanes.move(change, eta, self.residuals.local.dual)
            boxed = lanes.partial_map(lambda _, part: part, self.residuals.local.bound, step.s)
            step = step._replace(s=lanes.overlay(ds, boxed))
        return lanes.add(self.point, step)

    def longest_steps(self, direction: Point) -> tuple[Array, Array]:
        """The primal and dual step lengths at which p and s reach the boundary of the cone."""
        cone, origin = self.model.cone, self.origin
        primal = cone.longest_step(cone.slack(origin.x), cone.slack(direction.x))
        return primal, cone.longest_step(origin.s, direction.s)

    def _restored(self, direction: Point) -> Point:
        return direction._replace(x=self.frame.primal(direction.x), s=self.frame.dual(direction.s))

    def _in_frame(self, residuals: Residuals) -> Residuals:
        dual, bound = residuals.local
        return Residuals(residuals.rows, Local(self.frame.covector(dual), bound))

    def _direction(self, rhs: Residuals, products: Tree, tau_kappa: Array | float) -> Point:
        dv, dy, lifted = self.normal.solve(self.frame.condense(rhs.local, products), rhs.rows)
        reduced = Local(lanes.subtract(rhs.local.dual, lifted), rhs.local.bound)
        dx, ds = self.frame.expand(dv, reduced, products)
        zero = jnp.zeros_like(self.point.tau)
        return Point(dx, dy, ds, zero, zero)


class HomogeneousSystem(NewtonSystem):
    """The Newton system of the homogeneous model, in which τ and κ move too.

    It serves the steps that cut the residuals and the total p·s + τκ by the same share: those with
    e·products + tau_kappa = -η (p·s + τκ). Such steps are orthogonal, dp·ds + dτ dκ = 0, as in a feasible
    method.

    A direction is written d = d' + t·z, for the point z and t = dτ/τ. Then b and c, whose products with D
    grow like 1/μ, drop out in favour of the residuals, and the equation of the gap becomes

        r_b·dy' - r_c·dv' + t (p·s + τκ) = 0.
    """

    # Rows that contradict each other then drive τ to zero at a pace that rounding can follow.
    row_floor = 1e-10
    refined = 1e-6

    def __init__(
        self,
        model: Model,
        point: Point,
        residuals: Residuals,
        mu: Array,
        refinements: int = 0,
        care: Care = Care(),  # noqa: B008
    ) -> None:
        super().__init__(model, point, residuals, mu, refinements, care)
        column = super()._direction(self._framed, lanes.scale(-2.0, self.products), 0.0)
        self._pivot = -1 / (model.complementarity(self.origin) + point.tau * point.kappa + self._pair(column))
        self._column = lanes.add(column, self.origin._replace(kappa=-point.kappa))

    def _pair(self, direction: Point) -> Array:
        rows, (dual, bound) = self._framed
        pair = lanes.dot(rows, direction.y) - lanes.dot(dual, self.model.cone.variables(direction.x))
        return pair + lanes.partial_dot(bound, direction.s)

    def _direction(self, rhs: Residuals, products: Tree, tau_kappa: Array | float) -> Point:
        direction = super()._direction(rhs, products, tau_kappa)
        direction = direction._replace(kappa=tau_kappa / self.point.tau)
        return lanes.move(direction, self._pivot * self._pair(direction), self._column)
