"""How near a point is to a solution or to a Farkas ray.

Each residual is measured against the terms of its own constraint, so that a large row cannot hide the
violation of a small one. Such ratios do not change under scaling, and since the scaling is exact they are the
ratios on the user's data. Each denominator also has a floor: the smaller of 1 in the user's units and 1 in the
equilibrated units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax import lanes
from fnipm_jax.driver.scaling import Units
from fnipm_jax.lanes import Tree
from fnipm_jax.newton.model import Model, Point, Residuals

CANCELLATION = 100.0
"""Without an interior, a curved cone's terms of the gap shrink only as the square root of the residuals, and
rounding stops them near 1e-6. So there the promise is that the objectives agree to the tolerance, and that no
term is more than this multiple of it."""
FAR = 1e4
"""How many equilibrated units count as far past the data."""
MARGIN = 10.0
"""A curved cone that allows it is solved this much further than promised, with no cancellation."""


class Errors(NamedTuple):
    """The relative errors of the iterate (x, y, s)/τ."""

    primal: Array
    dual: Array
    gap: Array

    def worst(self) -> Array:
        """The largest of the three; infinite in place of NaN."""
        worst = jnp.maximum(jnp.maximum(self.primal, self.dual), self.gap)
        return jnp.where(worst >= 0, worst, jnp.inf)


class Rays(NamedTuple):
    """The violation of each Farkas condition by a point, over the value that it proves; inf if none."""

    infeasible: Array
    unbounded: Array


def _floor(unit: Tree) -> Tree:
    """min(1, the user's 1), in scaled units."""
    return jax.tree.map(lambda leaf: jnp.minimum(1, 1 / leaf), unit)


class Yardstick:
    """Measures points of one scaled model."""

    def __init__(self, model: Model, units: Units, b_size: Array, tol: Array) -> None:
        self.model, self.tol = model, tol
        self.size = model.A.map(jnp.abs)
        self.b_size = b_size * units.rows / units.primal
        self.row_floor = _floor(units.primal / units.rows) + self.b_size
        self.column_floor = lanes.add(_floor(units.of_costs), lanes.absolute(model.c))
        self.bound_floor = _floor(units.of_variables)
        self.gap_floor = _floor(units.primal * units.dual)

    def errors(self, point: Point, residuals: Residuals) -> Errors:
        """The errors of a point with these residuals."""
        return self.assess(point, residuals)[0]

    def assess(self, point: Point, residuals: Residuals) -> tuple[Errors, Array]:
        """The errors, and a stricter single figure that the loop pursues for as long as it falls."""
        model, tau = self.model, point.tau
        cone, (rows, (dual, bound)) = model.cone, residuals
        v = cone.variables(point.x)
        # The iterates of an infeasible problem grow without limit, and must not excuse their own residuals.
        cap = tau * lax.rsqrt(self.tol)
        row_terms = jnp.minimum(self.size.apply(lanes.absolute(v)), cap)
        column_terms = lanes.add(self.size.adjoint(jnp.abs(point.y)), lanes.absolute(cone.fold(point.s)))
        column_terms = jax.tree.map(lambda terms: jnp.minimum(terms, cap), column_terms)
        primal = [rows / (tau * self.row_floor + row_terms)]
        if jax.tree.leaves(bound):
            sides = (bound, cone.offset(), cone.slack(point.x), self.bound_floor)
            primal.append(
                lanes.partial_map(lambda r, h, p, floor: r / (p + tau * (floor + jnp.abs(h))), *sides)
            )

        # The objectives differ by p·s and by what the residuals add to each. No term may cancel another.
        primal_shift, dual_shift = (
            lanes.dot(point.y, rows) + lanes.partial_dot(bound, point.s),
            lanes.dot(v, dual),
        )
        products, eps = model.complementarity(point), jnp.finfo(tau.dtype).eps
        rounding = 8 * eps / self.tol * lanes.dot(jnp.minimum(jnp.abs(point.y), tau), row_terms)
        size = tau * (tau * self.gap_floor + jnp.abs(lanes.dot(model.c, v))) + rounding
        gap = (products + jnp.abs(primal_shift) + jnp.abs(dual_shift)) / size
        dual_error = lanes.largest(lanes.divide(dual, lanes.move(column_terms, tau, self.column_floor)))
        errors = Errors(lanes.largest(primal), dual_error, gap)
        if model.cone.polyhedral or eps > 1e-10:
            return errors, errors.worst()
        difference = jnp.abs(products + dual_shift - primal_shift) / size
        return errors._replace(gap=jnp.maximum(difference, gap / CANCELLATION)), MARGIN * errors.worst()

    def rays(self, point: Point, residuals: Residuals) -> Rays:
        """The point taken as a proof that the primal problem, or the dual one, is infeasible."""
        model, tau = self.model, point.tau
        v, offset = model.cone.variables(point.x), model.cone.offset()
        dual_violation = lanes.largest(lanes.move(residuals.local.dual, -tau, model.c))
        primal_violation = jnp.maximum(
            lanes.largest(residuals.rows - tau * model.b), model.cone.recession_error(v)
        )
        terms = lanes.dot(self.b_size, jnp.abs(point.y)) + lanes.partial_dot(lanes.absolute(offset), point.s)
        # A ray that is exact but for rounding cannot improve. It need only rule out points far past the data.
        exact = dual_violation <= 16 * jnp.finfo(tau.dtype).eps * lanes.largest(point.y)
        dual_violation *= jnp.where(exact, jnp.minimum(self.tol * FAR, 1), 1)
        return Rays(
            self._ray(dual_violation, dual_objective(model, point.y, point.s), terms),
            self._ray(
                primal_violation,
                -lanes.dot(model.c, v),
                lanes.total(lanes.absolute(lanes.multiply(model.c, v))),
            ),
        )

    def _ray(self, violation: Array, value: Array, terms: Array) -> Array:
        # A value that is a small remainder of its terms may be nothing but the rounding of the data.
        significant = value > jnp.maximum(1e-2 * self.tol, 64 * jnp.finfo(value.dtype).eps) * terms
        return jnp.where(significant, violation / value, jnp.inf)


def dual_objective(model: Model, y: Array, s: Tree) -> Array:
    """b·y + h·s."""
    return lanes.dot(model.b, y) + lanes.partial_dot(model.cone.offset(), s)
