"""The cheap test inside the lean loop. It only says when to stop, and never gives a status.

It measures what the strict test measures, but from the residuals that the next step needs anyway. It makes no
allowance for rounding, and its weights are found once, before the loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import Local
from fnipm_jax.ipm.model import LinearResiduals, Model, Point
from fnipm_jax.ipm.termination import StoppingTest, capped
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.xla import once

SAFETY = 1.5
"""The estimate is raised by this factor, so that the loop's last point also passes the strict test."""


class Estimate(NamedTuple):
    """Two measures of a point of the homogeneous model, and its errors on the scale of `tol`."""

    gap: Array
    """p·s + τκ, as it is."""
    cost: Array
    """c·v, as it is."""
    residuals: Array
    complementarity: Array
    worst: Array
    """The largest error, in which the gap also has the terms that the residuals add to it."""


class Estimator(NamedTuple):
    """What the errors of one scaled model are measured against."""

    weights: tuple[Array, Tree]
    """The reciprocal of what is allowed of each residual."""
    constants: list[Array]
    gap_unit: Array
    margin: float
    product_margin: float

    @staticmethod
    def of(test: StoppingTest) -> "Estimator":
        """The estimator that follows a strict test."""
        weights = once(jax.tree.map(jnp.reciprocal, test.least_allowances()))
        return Estimator(weights, test.objective_constants(), test.gap_unit, test.margin, test.product_margin)

    def measure(self, model: Model, point: Point) -> tuple[LinearResiduals, Estimate]:
        """The residuals of a point, and its errors."""
        cone = model.cone
        v = cone.variables(point.x)
        images = model.images(v, point.y)
        # The first point meets the equations p = Gv - hτ, and each step keeps them, so they are left out.
        rows, (dual, bound), _ = model.residuals(point, images)
        rows, dual = once((rows, dual))
        terms = [(cone.slack(point.x), point.s), (point.y, rows), (v, dual), (v, model.c)]
        terms += [] if model.P is None else [(v, images.curvature)]
        products, row_shift, dual_shift, linear, *quadratic, residual = lanes.reductions(
            [lanes.multiply(*pair) for pair in terms], [lanes.multiply((rows, dual), self.weights)]
        )

        share = 1 / point.tau
        objective = share * (linear + (share * quadratic[0] / 2 if quadratic else 0))
        least = jnp.abs(objective)
        for constant in self.constants:
            least = jnp.minimum(least, jnp.abs(objective + constant))
        factor = SAFETY * self.margin
        per_gap = factor * share**2 / (self.gap_unit + capped(least, self.gap_unit))
        residuals, complementarity = factor * share * residual, per_gap * self.product_margin * products
        whole_gap = per_gap * (products + jnp.abs(row_shift) + jnp.abs(dual_shift))
        worst = jnp.maximum(jnp.maximum(residuals, complementarity), whole_gap)
        estimate = Estimate(products + point.tau * point.kappa, linear, residuals, complementarity, worst)
        return LinearResiduals(rows, Local(dual, jax.tree.map(lambda _: None, bound))), estimate
