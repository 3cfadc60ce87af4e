"""The strict test, which alone can give the status OPTIMAL.

With r_b = b - Ax, r_c = c - Aᵀy - s and γ = min(tol, 16 eps), OPTIMAL promises

    |r_b|ᵢ                   ≤ tol (1 + |b|ᵢ) + γ (|A||x|)ᵢ
    |r_c|ⱼ                   ≤ tol (1 + |c|ⱼ) + γ (|A|ᵀ|y| + |s|)ⱼ
    x·s + |y·r_b| + |x·r_c|  ≤ tol (1 + |c·x|) + γ |c|·|x|

on the user's data. In a symmetric cone, whose axes are arbitrary, |c|ⱼ is its block's norm. If an offset
brings the objective nearer to 0, that objective stands for c·x. With P, r_c gains Px, |c| gains |Px|, the
terms of r_c gain |P||x|, and c·x becomes the objective f. The gap may be min(γ|x|ᵀ|P||x|, √tol |f|) larger,
and the point must have 2γ|x|ᵀ|P||x| ≤ 1 + |f|.

Scaling by powers of two is exact, so the test is made on the scaled model. It is made with γ/2, which leaves
the other half to whoever repeats it. Each 1 above is a *unit*: the smaller of the user's 1 and the equilibrated
1, so that tiny data are not "solved" by x = 0.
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
"""While they make progress, the loops go this much further than promised on a curved cone in float64 and on a
QP in float32."""
QUADRATIC_MARGIN = 1e3
"""A QP's x may be off by the square root of p·s, so in float32 the loops drive p·s down this much further."""
CAP = 1e3
"""The size of the data loosens the test, but only up to a cap. Otherwise a large block could excuse the error
of a small one, and a distant origin a contradiction. The promised errors count |b| and |c| up to the square of
this many units. The capped errors, which the loops pursue, count |b|, |c| and |c·x| up to this many."""
BLIND = 100.0
"""A row, or an entry of Px, that rounding excuses by this many tolerances of its data could hide a ray."""


class Errors(NamedTuple):
    """The left sides of the test over the right sides, times tol."""

    primal: Array
    dual: Array
    gap: Array

    def worst(self) -> Array:
        """The largest of the three, or infinity if one is NaN."""
        worst = jnp.maximum(jnp.maximum(self.primal, self.dual), self.gap)
        return jnp.where(worst >= 0, worst, jnp.inf)


class Candidate(NamedTuple):
    """The solution that a point stands for, within its bounds and signs."""

    v: Tree
    y: Array
    s: Tree
    rows: Array
    """r_b."""
    objective: Array
    errors: Errors
    may_be_infeasible: Array
    """Whether the allowance for rounding in some row could hide a contradiction."""
    may_be_unbounded: Array
    """Whether some entry of r_c may truly exceed √tol times its cost, and so hide an improving ray."""

    @property
    def in_doubt(self) -> Array:
        """Whether only another solve can show that the problem has an optimum."""
        return self.may_be_infeasible | self.may_be_unbounded

    @staticmethod
    def blank(model: Model) -> "Candidate":
        """Zeros, with infinite errors."""
        v, y, s = lanes.zeros_like((model.c, model.b, model.start(1.0).s))
        zero = jnp.zeros(y.shape[-1], y.dtype)
        return Candidate(v, y, s, y, zero, Errors(*[zero + jnp.inf] * 3), zero > 0, zero > 0)


class CappedErrors(NamedTuple):
    """Errors that are stricter than the promise. See `CAP`."""

    errors: Errors
    pursued: Errors
    """The same with the margins."""


class _Objective(NamedTuple):
    """The terms of the gap that depend on where the origin is: their entries, or else their sums."""

    dual_shift: Tree
    """v·r_c."""
    value: Tree
    linear_size: Tree
    """|c|·|v|."""
    quadratic_size: Tree
    """|v|ᵀ|P||v|, or None without P."""


def capped(size: Array, unit: Array, cap: float = CAP) -> Array:
    """A size of the data, as far as it counts in the test."""
    return jnp.minimum(size, cap * unit)


def _unit(scale: Tree) -> Tree:
    """min(1, the user's 1), for quantities whose scaled values are multiplied by `scale` for the user."""
    return jax.tree.map(lambda leaf: jnp.minimum(1, 1 / leaf), scale)


class StoppingTest:
    """Measures points of one scaled model."""

    def __init__(self, model: Model, units: Units, presolved: Presolved, costs: Tree, tol: Array) -> None:
        """`costs` are the model's c before presolve and scaling."""
        self.model, self.tol, self.magnitudes = model, tol, model.magnitudes()
        self.b_size = presolved.b_size * units.rows / units.primal
        self.row_unit, self.column_unit = _unit(units.primal / units.rows), _unit(units.of_costs)
        self.gap_unit = _unit(units.primal * units.dual)
        single = tol.dtype == jnp.float32
        self.margin = MARGIN if (model.P is not None if single else not model.cone.polyhedral) else 1.0
        self.product_margin = QUADRATIC_MARGIN if single and model.P is not None else 1.0
        # Presolve may have moved the origin. The promise is about the problem as the user stated it.
        self._origin = None
        if (moved := presolved.at_origin) is not None:
            self._origin, self._costs = presolved.origin / units.of_variables, costs / units.of_costs
            self._origin_rows, self._b_rounding = lanes.scale(units.rows / units.primal, moved[:2])
            self._origin_curvature, self._origin_curvature_size = lanes.scale(1 / units.of_costs, moved[2:])

    def row_tolerances(self) -> Array:
        """What the capped errors allow of each row, rounding aside."""
        return self.tol * (self.row_unit + capped(jnp.abs(self.model.b), self.row_unit))

    def least_allowances(self) -> tuple[Array, Tree]:
        """What they allow of each entry of r_b and r_c at any point, in multiples of the tolerance."""
        b, c = jnp.abs(self.model.b), self.model.c
        if self._origin is not None:
            b, c = jnp.minimum(b, jnp.abs(self.model.b + self._origin_rows)), self._costs
        return jax.tree.map(
            lambda unit, data: unit + capped(jnp.abs(data), unit), (self.row_unit, self.column_unit), (b, c)
        )

    def objective_constants(self) -> list[Array]:
        """What may be added to the model's objective before the gap is compared with it."""
        if self._origin is None:
            return [self.model.constant]
        gradient = self._costs if self.model.P is None else self._costs + self._origin_curvature / 2
        at_origin = lanes.dot(self._origin, gradient)
        return [at_origin, at_origin + self.model.constant]

    def assess(self, point: Point, images: Images, sizes: Images) -> tuple[Candidate, CappedErrors]:
        """The solution that an admissible point stands for, and its errors.

        `images` are the point's products with A and P, and `sizes` those of its magnitudes with |A| and |P|.
        """
        model, cone, tol, share = self.model, self.model.cone, self.tol, 1 / point.tau
        eps = float(jnp.finfo(tol.dtype).eps)
        gamma = jnp.minimum(0.5, 8 * eps / tol)
        v, y, s = lanes.scale(share, (cone.variables(point.x), point.y, point.s))
        v, rows = model.settled(v, model.b - share * images.rows, cone.nearest)
        reduced = lanes.move(images.dual_terms(-1), point.tau, model.c)
        dual = lanes.scale(share, cone.dual_residual(reduced, point.s))
        images, sizes = lanes.scale(share, (images, sizes))
        slack = cone.G(v) - cone.offset() if isinstance(cone, Box) else cone.G(v)
        objectives = [self._objective_terms(v, model.c, images.curvature, sizes.curvature, dual)]

        # The side that a row meets is b, or for an inequality b less its slack.
        sides, row_terms, costs, hidden = model.b - model.slack_rows(v), sizes.rows, model.c, None
        if self._origin is not None:
            # v has the signs of the origin, so their magnitudes add up.
            sides = jnp.minimum(jnp.abs(sides), jnp.abs(sides + self._origin_rows))
            row_terms, costs = row_terms + self.b_size / 4, self._costs
            images = images._replace(curvature=lanes.add(images.curvature, self._origin_curvature))
            sizes = sizes._replace(curvature=lanes.add(sizes.curvature, self._origin_curvature_size))
            objectives.append(
                self._objective_terms(v + self._origin, costs, images.curvature, sizes.curvature, dual)
            )
            # The move has rounded b, and with it the user's y·r_b.
            hidden = jnp.abs(y) * self._b_rounding
        column_terms = lanes.add(sizes.dual_terms(1), lanes.absolute(cone.G_transpose(s)))
        reported = cone.with_fixed(s, costs + images.dual_terms(-1)) if isinstance(cone, Box) else s
        # This is what r_c may truly be, beside the costs alone: no iterate and no Px can excuse a ray's gain.
        possible = lanes.move(lanes.absolute(dual), eps, column_terms)
        possible = lanes.divide(possible, lanes.add(self.column_unit, cone.sizes(costs)))
        if model.P is not None:
            costs = lanes.add(lanes.absolute(costs), lanes.absolute(images.curvature))

        def ratios(residual: Tree, unit: Tree, data: Tree, terms: Tree, cap: float) -> Tree:
            def ratio(residual: Array, unit: Array, size: Array, terms: Array) -> Array:
                return residual / (unit + gamma * terms + capped(jnp.abs(size), unit, cap))

            return jax.tree.map(ratio, residual, unit, data, terms)

        # The objectives differ by p·s and by what the residuals add to each. No term may cancel another.
        sums = {"products": lanes.multiply(slack, s), "row_shift": y * rows, "hidden": hidden}
        # Unlike the other terms, the iterate's own p·s has no rounding to excuse.
        sums["iterate"] = lanes.multiply(cone.slack(point.x), point.s)
        for index, objective in enumerate(objectives):
            sums |= {f"{name} {index}": terms for name, terms in objective._asdict().items()}
        peaks = {
            "primal": ratios(rows, self.row_unit, sides, row_terms, CAP**2),
            "capped primal": ratios(rows, self.row_unit, sides, row_terms, CAP),
            "dual": ratios(dual, self.column_unit, cone.sizes(costs), column_terms, CAP**2),
            "capped dual": ratios(dual, self.column_unit, costs, column_terms, CAP),
            "row excuse": gamma * sizes.rows / (self.row_unit + jnp.abs(sides) + self.b_size),
            "possible dual": possible,
        }
        if model.P is not None:
            others = lanes.add(costs, sizes.columns)
            peaks["Px excuse"] = jax.tree.map(
                lambda size, rest: gamma * size / (1 + rest), sizes.curvature, others
            )
        found = lanes.named_reductions(sums, peaks)

        totals = [
            _Objective(*(found[f"{name} {i}"] for name in _Objective._fields)) for i in range(len(objectives))
        ]
        gap, capped_gap = self._gaps(found, totals[0], model.constant if self._origin is None else 0.0, gamma)
        if self._origin is not None:
            as_stated = self._gaps(found, totals[1], model.constant, gamma, found["hidden"])[0]
            gap, capped_gap = jnp.maximum(gap, as_stated), jnp.maximum(capped_gap, as_stated)
        size = self._objective_size(totals[0], model.constant if self._origin is None else 0.0)
        products = found["iterate"] * share**2 / (self.gap_unit + capped(size, self.gap_unit))
        stricter = Errors(found["capped primal"], found["capped dual"], jnp.maximum(capped_gap, products))
        pursued = stricter._replace(gap=jnp.maximum(capped_gap, self.product_margin * products))

        errors = Errors(found["primal"], found["dual"], once(gap))
        doubts = found["row excuse"] > BLIND, found["possible dual"] > jnp.sqrt(tol)
        candidate = Candidate(v, y, reported, rows, totals[-1].value, errors, *doubts)
        return candidate, CappedErrors(stricter, lanes.scale(self.margin, pursued))

    def _objective_terms(self, v: Tree, c: Tree, curvature: Tree, size: Tree, dual: Tree) -> _Objective:
        v = self.model.without_slacks(v)
        gradient = c if curvature is None else lanes.move(c, 0.5, curvature)
        return _Objective(
            lanes.multiply(v, dual),
            lanes.multiply(v, gradient),
            lanes.absolute(lanes.multiply(v, c)),
            None if size is None else lanes.multiply(lanes.absolute(v), size),
        )

    @staticmethod
    def _objective_size(objective: _Objective, constant: Array | float) -> Array:
        return jnp.minimum(jnp.abs(objective.value), jnp.abs(objective.value + constant))

    def _gaps(
        self,
        found: dict[str, Array],
        objective: _Objective,
        constant: Array | float,
        gamma: Array,
        hidden: Array | float = 0.0,
    ) -> tuple[Array, Array]:
        """The promised and the capped error of the gap. Rounding may hide `hidden` more of it."""
        dual_shift, value, linear_size, quadratic_size = objective
        size, allowance = self._objective_size(objective, constant), self.gap_unit + gamma * linear_size
        terms = promised = found["products"] + jnp.abs(found["row_shift"]) + jnp.abs(dual_shift)
        if not self.model.cone.polyhedral and self.tol.dtype == jnp.float64:
            difference = jnp.abs(found["products"] + dual_shift - found["row_shift"])
            promised = jnp.maximum(difference, terms / CANCELLATION)
        if quadratic_size is not None:
            allowance += jnp.minimum(gamma * quadratic_size, jnp.abs(value) / (2 * jnp.sqrt(self.tol)))
            # On a ray, rounding hides the residual r_c once γ|x|ᵀ|P||x| reaches |f|. No gap is known there.
            on_ray = 8 * self.tol * gamma * quadratic_size > self.gap_unit + jnp.abs(value)
            promised += jnp.where(on_ray | (found["Px excuse"] > BLIND), allowance + size, 0)
        return (promised + hidden) / (allowance + size), terms / (allowance + capped(size, self.gap_unit))
