"""A tile's scaled model in the variables z = (x, Ax), and the way from a vertex back to the stopping test."""

import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.orthant import Orthant
from fnipm_jax.ipm.model import Point
from fnipm_jax.ipm.termination import Candidate, StoppingTest
from fnipm_jax.kkt.operators.slacks import WithSlacks
from fnipm_jax.pivots.dictionary import nearest_bound
from fnipm_jax.pivots.member import Member
from fnipm_jax.pivots.pushes import Hint
from fnipm_jax.pivots.self_dual import Tolerances
from fnipm_jax.problems.solution import AT_LOWER, AT_UPPER, AT_ZERO, BASIC
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.plan import Attempt
from fnipm_jax.runtime.xla import once

SHARE = 0.01
"""The share of the stopping test's tolerance that one variable's violation may take."""


class VertexForm:
    """Arrays (n + m, L) hold the columns and then the rows, and `codes` are those of a `Basis`."""

    def __init__(self, test: StoppingTest) -> None:
        self.test, model = test, test.model
        assert isinstance(model.cone, Orthant)
        self.cone, self._slacks = model.cone, model.A if isinstance(model.A, WithSlacks) else None
        self.n = n = len(model.c) - (len(self._slacks.slack_rows) if self._slacks else 0)
        lower, upper = self.cone.limits(model.c)
        ends = model.b - model.slack_rows(lower), model.b - model.slack_rows(upper)
        self.lower, self.upper = (
            lanes.concatenate(lower[:n], jnp.minimum(*ends)),
            lanes.concatenate(upper[:n], jnp.maximum(*ends)),
        )
        reciprocals = lanes.reductions(peaks=[1 / test.row_unit, 1 / test.column_unit])
        self._wanted = [SHARE * test.tol / jnp.maximum(own, 1) for own in reciprocals]
        self._least = thresholds.LEAST_VIOLATION(test.tol.dtype)
        self.tolerances = Tolerances(*(jnp.maximum(own, self._least) for own in self._wanted))

    @property
    def costs(self) -> Array:
        """w for y = 0."""
        return jnp.pad(self.test.model.c[: self.n], ((0, len(self.lower) - self.n), (0, 0)))

    @property
    def members(self) -> Member:
        """The data of the pivots."""
        return Member(self.test.model.c[: self.n], (self.lower, self.upper), self.tolerances)

    def _of_variables(self, own: Array, of_rows: Array) -> Array:
        """A vector over the model's variables, in which each slack makes up its entry of the rows."""
        if self._slacks is None:
            return own[: self.n]
        return lanes.concatenate(own[: self.n], self._slacks.by_slack(of_rows) / self._slacks.slopes)

    def variables(self, z: Array) -> Array:
        """The model's v."""
        return self._of_variables(z, self.test.model.b - z[self.n :])

    def reduced(self, w: Array) -> Array:
        """The model's Gᵀs. The slopes of the scaled slacks are ±1."""
        return self._of_variables(w, -w[self.n :])

    def pair(self, v: Array, y: Array, reduced: Array) -> tuple[Array, Array]:
        """z and w."""
        model, n = self.test.model, self.n
        return lanes.concatenate(v[:n], model.b - model.slack_rows(v)), lanes.concatenate(reduced[:n], y)

    def at_bounds(self, at_upper: Array) -> Array:
        """Each variable at the bound that is asked for, or else at its other one, or else at 0."""
        upper = (at_upper | (self.lower == -jnp.inf)) & (self.upper < jnp.inf)
        return jnp.where(upper, self.upper, jnp.where(self.lower > -jnp.inf, self.lower, 0))

    def interior(self, best: Candidate) -> Hint:
        """The hint of an interior answer. A variable belongs at a bound that is nearer than its cost to 0."""
        z, w = self.pair(best.v, best.y, self.cone.G_transpose(best.s))
        z = jnp.clip(z, self.lower, self.upper)
        held = jnp.where(w < 0, self.upper - z, z - self.lower) <= jnp.abs(w)
        z = jnp.where(held, self.at_bounds(w < 0), z)
        return Hint(z, jnp.where(held, w, 0), held, jnp.ones(z.shape[-1], bool))

    def given(self, codes: Array | None, otherwise: tuple[Array, Array] | None = None) -> Hint:
        """The hint of a basis. A member without one gets the `otherwise` (held, at upper), or the rows' own."""
        c = self.costs
        held, at_upper = otherwise or (jnp.arange(len(c))[:, None] < self.n, c < 0)
        if codes is not None:
            known = ~lanes.anywhere(codes < 0)[0]
            held, at_upper = lanes.select(known, (codes != BASIC, codes == AT_UPPER), (held, at_upper))
            c = lanes.keep(~known, c)
        z = self.at_bounds(at_upper)
        return Hint(z, self._signed(z, c), jnp.broadcast_to(held, z.shape), jnp.zeros(z.shape[-1], bool))

    def _signed(self, z: Array, w: Array) -> Array:
        """w without the entries that call on a bound at which their variable is not."""
        return jnp.where(z == jnp.where(w < 0, self.upper, self.lower), w, 0)

    def assessed(self, z: Array, w: Array, is_basic: Array) -> tuple[Candidate, Array]:
        """The answer that a vertex stands for, and its codes."""
        model, bound = self.test.model, nearest_bound(z, self.lower, self.upper)
        within = jnp.clip(z, self.lower, self.upper)
        if (
            model.plan.attempt != Attempt.ACTIVE_SET
        ):  # Only on scaled data is so small a distance rounding error.
            within = jnp.where(jnp.abs(z - bound) <= jnp.minimum(self._wanted[0], self._least), bound, within)
        z, w = once((within, self._signed(z, w)))
        v, y, reduced, one = self.variables(z), w[self.n :], self.reduced(w), jnp.ones_like(self.test.tol)
        s = self.cone.dual_part(reduced, reduced)
        point = Point(self.cone.primal(v, self.cone.G(v)), y, s, one, 0 * one)
        sizes = self.test.magnitudes.images(jnp.abs(v), jnp.abs(y))
        codes = lanes.first_that_holds(
            (is_basic, BASIC),
            ((z == self.upper) & ((z > self.lower) | (w < 0)), AT_UPPER),
            (z == self.lower, AT_LOWER),
            otherwise=jnp.int32(AT_ZERO),
        )
        return self.test.assess(point, model.images(v, y), sizes)[0], codes

    def sides(self, codes: Array) -> Array:
        """For each of the model's variables 1 at its lower bound, -1 at its upper one, and else 0."""
        signs = (codes == AT_LOWER).astype(self.lower.dtype) - (codes == AT_UPPER)
        return self.reduced(signs)

    def flags_of_variables(self, flags: Array) -> Array:
        """For each of the model's variables, the flag of its column or of the row whose slack it is."""
        return self.reduced(flags.astype(self.lower.dtype)) != 0

    def unknowns(self, codes: Array) -> tuple[Array, Array]:
        """See `Limit.unknowns`. A row with a slack needs no mark, since a basic slack holds its multiplier."""
        model, dtype = self.test.model, self.lower.dtype
        has_slack = model.slack_rows(jnp.ones_like(model.c)) != 0
        columns = jnp.pad(
            codes[: self.n] != AT_ZERO, ((0, len(model.c) - self.n), (0, 0)), constant_values=True
        )
        return columns.astype(dtype), (has_slack | (codes[self.n :] != BASIC)).astype(dtype)
