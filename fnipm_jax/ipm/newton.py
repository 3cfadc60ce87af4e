"""The Newton system at one point: factored once, solved for many right-hand sides."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import Local
from fnipm_jax.cones.orthant import proximal_weight
from fnipm_jax.ipm import refinement
from fnipm_jax.ipm.model import LinearResiduals, Model, Point
from fnipm_jax.ipm.refinement import Equations, Workspace
from fnipm_jax.kkt.base import Regularization
from fnipm_jax.kkt.linalg.factor import least_shift
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


class Safeguards(NamedTuple):
    """The choices of a method that watches its own factorizations. It must look at `kkt.failed` itself."""

    shift: Array
    """The share of its diagonal that is added to the matrix."""
    second_factor: Array | None = None
    """The lanes that get a second factor. See `KKT.factor`."""
    rounding: tuple[Array, Tree] | None = None
    """The size of the rounding errors in r_b and r_c, to which the least pivots are then fitted."""
    floor_share: Array | float = 1.0
    """The share of its least pivot that a variable gets."""
    row_floor: Array | float = 0.0
    """The least δ of each row's equation  A dv + δ dy = r_b."""


class TauColumn(NamedTuple):
    """The dv and dy that go with dτ/τ = 1, and the pivot by which that unknown is eliminated."""

    v: Tree
    y: Array
    pivot: Array
    known: Array | bool = True
    """False while it is solved for. It is not refined: its system may be singular where the whole is not."""


def _floors(model: Model, point: Point, safeguards: Safeguards | None) -> tuple[Array, Tree]:
    """The least pivot of each row and of each variable. It grows with the terms of its own equation."""
    cone = model.cone
    slacks = lanes.multiply(cone.slack(point.x), cone.block_norms(cone.identity(point.s)))
    farthest = 10 * lanes.largest(slacks)
    floors = proximal_weight(jnp.abs(point.y), point.tau), cone.proximal(point.x, point.tau, farthest)
    if safeguards is None or safeguards.rounding is None:
        return floors
    per_unit = 1 / (jnp.finfo(point.tau.dtype).eps * point.tau)
    # The terms that a distant origin brings to a row say nothing of how far its variables move.
    of_rows = jnp.minimum(safeguards.rounding[0], jnp.finfo(point.tau.dtype).eps * farthest)
    rows, variables = lanes.partial_map(
        lambda floor, error: floor * jnp.maximum(1, error * per_unit), floors, (of_rows, safeguards.rounding[1])
    )
    return rows, lanes.scale(safeguards.floor_share, variables)


class NewtonSystem:
    """A dv = η r_b,  Aᵀdy + Gᵀds - P dv = η r_c,  s∘dp + p∘ds = r,  with dτ = dκ = 0.

    Right-hand sides r and directions are in the coordinates of `frame`, where the point itself is `origin`.
    `advance` brings a step back to the problem's coordinates. A direction gets up to `refinements` corrections,
    a number or one for each lane.
    """

    row_floor = 0.0
    """Every row is regularised by this multiple of μ."""
    refined = 1e-10
    """Refinement stops once a direction's error is this share of the residuals that it is to remove."""

    def __init__(
        self,
        model: Model,
        point: Point,
        residuals: LinearResiduals,
        mu: Array,
        refinements: Array | int = 0,
        safeguards: Safeguards | None = None,
    ) -> None:
        cone = model.cone
        self.model, self.point, self.residuals = model, point, residuals
        leading_floor, variable_floor = _floors(model, point, safeguards)
        self.frame = cone.frame(point.x, point.s, variable_floor)
        self.origin = point._replace(x=self.frame.x, s=self.frame.s)
        self.products = cone.products(self.frame)
        """p∘s."""
        shift, second = safeguards[:2] if safeguards else (jnp.full_like(mu, least_shift(mu.dtype)), None)
        row_floor = (
            jnp.maximum(self.row_floor * mu, safeguards.row_floor) if safeguards else self.row_floor * mu
        )
        regularization = Regularization(shift, row_floor, leading_floor)
        self.kkt = model.solver.factor(self.frame, regularization, safeguards is None, second)
        self.factorizations = self.kkt.attempts
        self._local = Local(self.frame.covector(residuals.local.dual), residuals.local.bound)
        self._condensed = self.frame.condensed(self._local)
        self._refinement = None
        if not isinstance(refinements, int) or refinements:
            rounding = (safeguards and safeguards.rounding) or model.rounding(point)
            limit = jnp.broadcast_to(refinements, point.tau.shape)
            blank = jnp.zeros_like(lanes.flatten(self._inexact((residuals.local.dual, residuals.rows))))
            self._refinement = model.plan.if_any(limit > 0, lambda _: self._allowed(rounding, mu), blank), limit

    def _allowed(self, rounding: tuple[Array, Tree], mu: Array) -> Array:
        """The error that refinement may leave in each inexact equation."""
        residuals = self.residuals.linear
        level = jnp.minimum(lanes.largest(residuals), mu)
        least = jnp.finfo(level.dtype).eps * jnp.minimum(mu, self.point.tau)
        rows, dual = jax.tree.map(
            lambda r, error: self.refined * (jnp.abs(r) + level) + error + least, residuals, rounding
        )
        return lanes.flatten(self._inexact((dual, rows)))

    def _inexact(self, sides: tuple[Tree, Array]) -> tuple[Tree, Array]:
        """The equations that a solve can miss. A curved cone's ds comes from its dual equation."""
        return self.model.cone.polyhedral_parts(sides[0]), sides[1]

    @property
    def identity(self) -> Tree:
        """The products on the central path at μ = 1. Found for each use, so that no loop holds them."""
        return self.model.cone.central_products(self.frame, self.products)

    def aim(self, mu: Array) -> Tree:
        """μe - p∘s: the right-hand side of a step towards the μ-centre."""
        return lanes.subtract(lanes.scale(mu, self.identity), self.products)

    def workspace(self) -> Workspace | None:
        """What `direction` needs for its refinement."""
        like = self._local.dual, self.point.y, self.point.tau
        return self._refinement and refinement.workspace(like, self._refinement[0])

    def solve(self, eta: Array | float, products: Tree) -> Point:
        """The direction that removes the share η of the residuals and changes p∘s by `products`."""
        return self.direction(eta, products, None, self.workspace())[0]

    def direction(
        self, eta: Array | float, products: Tree, column: TauColumn | None, work: Workspace | None
    ) -> tuple[Point, Workspace | None]:
        """The same, refined if there is a workspace. With a `column` τ moves too; see `HomogeneousSystem`."""
        frame, origin, rows = self.frame, self.origin, self.residuals.rows
        quotient = frame.divided(products)
        rhs = self.model.cone.G_transpose(quotient), jnp.zeros_like(rows)
        if not (isinstance(eta, float) and eta == 0):  # XLA would not drop a product with zero.
            rhs = lanes.move(rhs[0], -eta, self._condensed), eta * rows
        rhs = lanes.widen(rhs, len(origin.tau))
        equations = self._equations(column)
        if self._refinement is None or work is None:
            dv, dy, t = equations.solve(rhs)
        else:
            allowed, limit = self._refinement
            work = refinement.refine(
                equations, rhs, allowed, limit if column is None else limit * column.known, work
            )
            dv, dy, t = work.unknowns
        dx, ds = frame.expand(dv, lanes.scale(eta + t, self._local.bound), quotient, t)
        return Point(dx, dy + t * origin.y, ds, t * origin.tau, -t * origin.kappa), work

    def _equations(self, column: TauColumn | None) -> Equations:
        """The KKT system in (dv, dy), bordered by t = dτ/τ if there is a column."""
        cone, frame, origin = self.model.cone, self.frame, self.origin

        def solve(rhs: tuple[Tree, Array]) -> tuple[Tree, Array, Array]:
            dv, dy = self.kkt.solve(*rhs)
            if column is None:
                return dv, dy, jnp.zeros_like(origin.tau)
            t = column.pivot * self.pair(dv, dy)
            return lanes.move(dv, t, column.v), dy + t * column.y, t

        def apply(unknowns: tuple[Tree, Array, Array]) -> tuple[Tree, Array]:
            dv, dy, t = unknowns
            dual = cone.dual_residual(
                self.model.solver.dual_side(self.kkt, frame, dv, dy), lanes.zeros_like(origin.s)
            )
            sides = dual, self.kkt.A.apply(dv)
            if column is None:
                return sides
            border = lanes.move(self._condensed, 2.0, cone.G_transpose(origin.s)), -self.residuals.rows
            return lanes.move(sides, t, border)

        return Equations(solve, apply, self._inexact)

    def pair(self, dv: Tree, dy: Array) -> Array:
        """r_b·dy - r_c·dv."""
        return lanes.dot(self.residuals.rows, dy) - lanes.dot(self._local.dual, dv)

    def advance(self, step: Point, eta: Array | None = None) -> Point:
        """The point plus a step.

        Given the share η of r_c that the step removes, a curved cone's ds is taken from the dual equation. That
        avoids the way back from the frame, which magnifies rounding errors when x is nearly singular.
        """
        model, step = self.model, step._replace(x=self.frame.primal(step.x), s=self.frame.dual(step.s))
        if eta is not None and not model.cone.polyhedral:
            change = lanes.subtract(
                model.gradient(model.cone.variables(step.x), step.tau), model.A.adjoint(step.y)
            )
            ds = lanes.move(change, eta, self.residuals.local.dual)
            step = step._replace(s=lanes.overlay(ds, model.cone.polyhedral_parts(step.s)))
        return lanes.add(self.point, step)

    def longest_steps(self, direction: Point) -> tuple[Array, Array]:
        """The primal and dual step lengths at which p and s reach the boundary of the cone."""
        cone, origin = self.model.algebra, self.origin
        primal = cone.longest_step(cone.slack(origin.x), cone.slack(direction.x))
        return primal, cone.longest_step(origin.s, direction.s)


class HomogeneousSystem(NewtonSystem):
    """The Newton system of the homogeneous model, in which τ and κ move too.

    It serves the steps that cut the residuals and the total p·s + τκ by the same share: those with
    e·products + tau_kappa = -η (p·s + τκ). Such steps are orthogonal, dp·ds + dτ dκ = 0, as in a feasible
    method.

    A direction is written d = d' + t·z, for the point z and t = dτ/τ. Then b and c, whose products with D
    grow like 1/μ, drop out in favour of the residuals: d' has the share η + t of them, and -2t p∘s more in its
    products. The equation of the gap becomes

        r_b·dy' - r_c·dv' + t (p·s + τκ) = 0.

    It has no term for the bounds, since the start meets their equations and each step keeps them.

    With P the model's own equation of the gap, κ + c·v + vᵀPv/τ = b·y + h·s, is not linear. But given the
    products it is equivalent to this one, which is. So the system is the same, for every term of a curve. The
    steps are then monotone in place of orthogonal: dp·ds + dτ dκ = dv'ᵀP dv' ≥ 0.
    """

    # Rows that contradict each other then drive τ to zero at a pace that rounding can follow.
    row_floor = 1e-10
    refined = 1e-6

    def column(self, direction: Point, gap: Array) -> TauColumn:
        """From the direction for η = 1 and the products -2 p∘s, at a point where p·s + τκ is `gap`."""
        dv = self.model.cone.variables(direction.x)
        return TauColumn(dv, direction.y, -1 / (gap + self.pair(dv, direction.y)))

    def moving_tau(
        self, eta: Array | float, change: tuple[Tree, Array], column: TauColumn, work: Workspace | None
    ) -> tuple[Point, Workspace | None]:
        """The direction that removes the share η of the residuals, and changes p∘s and τκ by `change`."""
        direction, work = self.direction(eta, change[0], column, work)
        return direction._replace(kappa=direction.kappa + change[1] / self.point.tau), work
