"""The stopping test. With r_b = b - Ax, r_c = c - Aᵀy - s and γ = min(tol, 16 eps), OPTIMAL promises

    |r_b|ᵢ                   ≤ tol (1 + |b|ᵢ) + γ (|A||x|)ᵢ
    |r_c|ⱼ                   ≤ tol (1 + |c|ⱼ) + γ (|A|ᵀ|y| + |s|)ⱼ
    x·s + |y·r_b| + |x·r_c|  ≤ tol (1 + |c·x|) + γ |c|·|x|

on the user's data. In a symmetric cone, whose axes are arbitrary, |c|ⱼ is its block's norm. If an offset
brings the objective nearer to 0, that objective stands for c·x. With P, r_c gains Px, |c| gains |Px|, the
terms of r_c gain |P||x|, and c·x becomes the objective f. The gap may be min(γ|x|ᵀ|P||x|, √tol |f|) larger,
and the point must have 2γ|x|ᵀ|P||x| ≤ 1 + |f|.

The scaling is exact, so the test can be made on the scaled model. It is made with γ/2,
which leaves the other half to whoever repeats it. Each 1 is the smaller of the user's unit and the equilibrated
one, so that tiny data are not "solved" by x = 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.box import Box
from fnipm_jax.ipm.model import Images, Model, Point
from fnipm_jax.ipm.presolve import Presolved
from fnipm_jax.ipm.scaling import Units
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.xla import once

CANCELLATION = 100.0
"""Without an interior, a curved cone's terms of the gap shrink only as the square root of the residuals, and
rounding stops them near 1e-6. So on curved cones the promise is that the objectives agree to the tolerance, and
that the sum of the terms is at most this multiple of it."""
MARGIN = 10.0
"""A curved cone in float64 that allows it, or a QP in float32, is solved this much further than promised, with
no cancellation."""
QUADRATIC_MARGIN = 1e3
"""A QP's x may be off by the root of p·s. So in float32 the loop goes on until that is near the tolerance."""
CAP = 1e3
"""In the strict figure, |b|, |c| and |c·x| count up to this many units, and even in the test |b| and |c| count
only up to its square. So a large block cannot excuse the error of a small one, nor a distant origin a
contradiction."""
BLIND = 100.0
"""A row, or an entry of Px, that rounding excuses by this many tolerances of its data could hide a ray."""


class Errors(NamedTuple):
    """The left sides of the test over the right sides, times tol."""

    primal: Array
    dual: Array
    gap: Array

    def worst(self) -> Array:
        """The largest of the three; infinite in place of NaN."""
        worst = jnp.maximum(jnp.maximum(self.primal, self.dual), self.gap)
        return jnp.where(worst >= 0, worst, jnp.inf)


class Candidate(NamedTuple):
    """The answer that a point stands for, within its bounds and signs."""

    v: Tree
    y: Array
    s: Tree
    rows: Array
    """r_b."""
    objective: Array
    errors: Errors
    excused_row: Array
    """Whether the excuse for rounding in some row could hide a contradiction."""
    excused_column: Array
    """Whether some column's r_c may truly exceed √tol times its cost, and so hide an improving ray."""


def _one(unit: Tree) -> Tree:
    """min(1, the user's 1), in scaled units."""
    return jax.tree.map(lambda leaf: jnp.minimum(1, 1 / leaf), unit)


def _capped(size: Array, one: Array, cap: float = CAP) -> Array:
    return jnp.minimum(size, cap * one)


class StoppingTest:
    """Measures points of one scaled model."""

    def __init__(self, model: Model, units: Units, presolved: Presolved, costs: Tree, tol: Array) -> None:
        """`costs` are the model's c before presolve and scaling."""
        self.model, self.tol, self.magnitudes = model, tol, model.magnitudes()
        self.b_size = presolved.b_size * units.rows / units.primal
        self.row_one, self.column_one = _one(units.primal / units.rows), _one(units.of_costs)
        self.gap_one = _one(units.primal * units.dual)
        self._origin = None
        if (own := presolved.at_origin) is not None:
            self._origin, self._costs = presolved.origin / units.of_variables, costs / units.of_costs
            self._at_origin = (
                lanes.scale(units.rows / units.primal, own[:2]),
                lanes.scale(1 / units.of_costs, own[2:]),
            )

    def row_tolerances(self) -> Array:
        """What the strict figure allows of each row, rounding aside."""
        return self.tol * (self.row_one + _capped(jnp.abs(self.model.b), self.row_one))

    def assess(self, point: Point, images: Images, sizes: Images) -> tuple[Candidate, Errors]:
        """What an admissible point stands for, and the stricter errors that the loop pursues while they fall.

        `sizes` are the images of its magnitudes under those of the matrices.
        """
        model, cone, tol, share = self.model, self.model.cone, self.tol, 1 / point.tau
        eps = float(jnp.finfo(tol.dtype).eps)
        gamma = jnp.minimum(0.5, 8 * eps / tol)
        v, y, s = lanes.scale(share, (cone.variables(point.x), point.y, point.s))
        v, rows = model.settled(v, model.b - share * images.rows, cone.nearest)
        dual = lanes.scale(
            share, cone.dual_residual(lanes.move(images.dual_terms(-1), point.tau, model.c), point.s)
        )
        images, sizes = lanes.scale(share, (images, sizes))
        slack = cone.G(v) if self._origin is None else cone.G(v) - cone.offset()
        objectives = [self._objective_terms(v, model.c, images.curvature, sizes.curvature, dual)]

        # The side that a row meets is b, or for an inequality b - slack.
        sides, row_terms, costs = model.b - model.slack_rows(v), sizes.rows, model.c
        if self._origin is not None:
            # v has the signs of the origin, so magnitudes add up.
            (origin_rows, rounding), curvatures = self._at_origin
            sides, row_terms = (
                jnp.minimum(jnp.abs(sides), jnp.abs(sides + origin_rows)),
                row_terms + self.b_size / 4,
            )
            images, sizes = (
                own._replace(curvature=lanes.add(own.curvature, more))
                for own, more in zip((images, sizes), curvatures, strict=True)
            )
            costs = self._costs
            objectives.append(
                self._objective_terms(v + self._origin, costs, images.curvature, sizes.curvature, dual)
            )
            # The move has rounded b, and with it the user's y·r_b.
            objectives.append([jnp.abs(y) * rounding])
        column_terms = lanes.add(sizes.dual_terms(1), lanes.absolute(cone.G_transpose(s)))
        reported = cone.with_fixed(s, costs + images.dual_terms(-1)) if isinstance(cone, Box) else s
        # What r_c may truly be, beside the costs alone: no iterate's size, and no Px, can excuse a ray's gain.
        possible = lanes.move(lanes.absolute(dual), eps, column_terms)
        possible = lanes.divide(possible, lanes.add(self.column_one, cone.sizes(costs)))
        if model.P is not None:
            costs = lanes.add(lanes.absolute(costs), lanes.absolute(images.curvature))

        def ratios(residual: Tree, one: Tree, data: Tree, terms: Tree, cap: float) -> Tree:
            return jax.tree.map(
                lambda r, one, size, term: r / (one + gamma * term + _capped(jnp.abs(size), one, cap)),
                residual,
                one,
                data,
                terms,
            )

        # The objectives differ by p·s and by what the residuals add to each. No term may cancel another.
        # Unlike the other terms, the iterate's own p·s has no rounding to excuse.
        sums = [lanes.multiply(slack, s), y * rows, lanes.multiply(cone.slack(point.x), point.s)]
        peaks = [ratios(rows, self.row_one, sides, row_terms, cap) for cap in (CAP**2, CAP)]
        peaks += [
            ratios(dual, self.column_one, *own)
            for own in ((cone.sizes(costs), column_terms, CAP**2), (costs, column_terms, CAP))
        ]
        peaks.append(gamma * sizes.rows / (self.row_one + jnp.abs(sides) + self.b_size))
        peaks.append(possible)
        if model.P is not None:
            others = lanes.add(costs, sizes.columns)
            peaks.append(jax.tree.map(lambda own, rest: gamma * own / (1 + rest), sizes.curvature, others))
        sums += [term for terms in objectives for term in terms]
        found = lanes.reductions(sums, peaks)
        products, primal_shift, pairs, *of_objectives = found[: len(sums)]
        primal, strict_primal, dual_error, strict_dual, of_rows, of_columns, *of_curvature = found[len(sums) :]

        def gaps(
            totals: list[Array], constant: Array | float, unknown: Array | float = 0.0
        ) -> tuple[Array, Array]:
            dual_shift, cost, linear_size, *quadratic_size = totals
            objective = jnp.minimum(jnp.abs(cost), jnp.abs(cost + constant))
            least = self.gap_one + gamma * linear_size
            if quadratic_size:
                least += jnp.minimum(gamma * quadratic_size[0], jnp.abs(cost) / (2 * jnp.sqrt(tol)))
            terms = promised = products + jnp.abs(primal_shift) + jnp.abs(dual_shift)
            if not cone.polyhedral and eps < 1e-10:
                promised = jnp.maximum(jnp.abs(products + dual_shift - primal_shift), terms / CANCELLATION)
            if quadratic_size:
                # On a ray, rounding hides the residual r_c once γ|x|ᵀ|P||x| reaches |f|. No gap is known there.
                hidden = 8 * tol * gamma * quadratic_size[0] > self.gap_one + jnp.abs(cost)
                promised += jnp.where(hidden | (of_curvature[0] > BLIND), least + objective, 0)
            capped = _capped(objective, self.gap_one)
            return (promised + unknown) / (least + objective), jnp.maximum(
                terms / (least + capped),
                pairs
                * share**2
                * (QUADRATIC_MARGIN if quadratic_size and eps > 1e-10 else 1)
                / (self.gap_one + capped),
            )

        unknown = 0.0 if self._origin is None else of_objectives.pop()
        own, as_given = of_objectives[: len(objectives[0])], of_objectives[-len(objectives[0]) :]
        gap, strict_gap = gaps(own, model.constant if self._origin is None else 0.0)
        if self._origin is not None:
            for_user = gaps(as_given, model.constant, unknown)[0]
            gap, strict_gap = jnp.maximum(gap, for_user), jnp.maximum(strict_gap, for_user)
        strict = Errors(strict_primal, strict_dual, strict_gap)
        errors = Errors(primal, dual_error, once(gap))
        excused = of_rows > BLIND, of_columns > jnp.sqrt(tol)
        candidate = Candidate(v, y, reported, rows, as_given[1], errors, *excused)
        if eps > 1e-10:
            return candidate, strict if model.P is None else lanes.scale(MARGIN, strict)
        return candidate, strict if cone.polyhedral else lanes.scale(MARGIN, strict)

    def _objective_terms(self, v: Tree, c: Tree, curvature: Tree, size: Tree, dual: Tree) -> list[Tree]:
        """The entries of v·r_c, of the objective, of |c|·|v|, and with P of |v|ᵀ|P||v|."""
        v = self.model.without_slacks(v)
        terms = [dual, c if curvature is None else lanes.move(c, 0.5, curvature)]
        magnitudes = [lanes.absolute(c)] + ([] if size is None else [size])
        return [lanes.multiply(v, own) for own in terms] + [
            lanes.multiply(lanes.absolute(v), own) for own in magnitudes
        ]
