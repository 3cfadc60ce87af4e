"""The first attempt of `ActiveSet` on a tile: from the model to the dual method, and back to a vertex."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.cones.box import Box
from fnipm_jax.ipm.model import Guess, Model
from fnipm_jax.kkt.linalg.bordered import inverse_rows
from fnipm_jax.kkt.linalg.definite import IN_LINE
from fnipm_jax.kkt.linalg.lapack import cholesky, solve_lower
from fnipm_jax.kkt.linalg.rows import stages
from fnipm_jax.kkt.operators.slacks import WithElastics, WithSlacks, unit_columns
from fnipm_jax.pivots.dual_pivots import Constraints, DualMethod, QPFactors
from fnipm_jax.pivots.form import VertexForm
from fnipm_jax.pivots.member import Vertex
from fnipm_jax.pivots.working_set import WorkingSet
from fnipm_jax.problems.hessian import ASYMMETRY
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.xla import once, reduce_columns

STARTS_ACTIVE = 1e-4
"""A start's constraint is active if its multiplier could move it this share of the way to its bound."""
NEAR = 1e-6
"""A bare x is at a bound, or a multiplier at its penalty, within this relative distance."""


def factors_of(P: Array, A: Array, in_line: bool = False) -> QPFactors:
    """Those of one problem's dense matrices. A library's factor is the quicker to compile."""
    (m, n), symmetric = A.shape, (P + P.T) / 2
    if in_line and n <= IN_LINE:
        inverse = inverse_rows(symmetric, lambda pivot, _: pivot, stages(n))
    else:
        inverse = solve_lower(cholesky(symmetric), jnp.eye(n, dtype=P.dtype))
    variances, diagonal = lanes.matmul(jnp.ones(n, P.dtype), inverse**2), lanes.diagonal(P[..., None])[:, 0]
    squares = jnp.concatenate([variances, lanes.matmul(A**2, variances)])
    norms = jnp.concatenate([jnp.ones(n, P.dtype), lanes.matmul(A**2, jnp.ones(n, P.dtype))])
    lengths, norms = (jnp.where(size > 0, jnp.sqrt(size), 1) for size in (squares, norms))
    skew = (P - P.T) ** 2 - ASYMMETRY**2 * diagonal * diagonal[:, None]
    (condition,), (asymmetry,) = (
        reduce_columns(sizes.ravel(), sums=0) for sizes in (variances * diagonal, jnp.maximum(skew, 0))
    )
    usable = (condition * thresholds.SINGULAR(P.dtype) < 1) & (asymmetry == 0)
    return QPFactors(symmetric, WorkingSet.empty(inverse, m), lengths, norms, usable)


def shared_factors(P: Array, A: Array, model: Model) -> QPFactors:
    """The factors of matrices that all members share, with the hard equalities already in the working set."""
    factors, units = factors_of(P, A), unit_columns(model.A)
    equalities = ~np.isin(np.arange(len(A)), units.slack_rows if units else ())
    if not equalities.any():
        return factors
    priorities = jnp.asarray(np.pad(equalities, (len(P), 0)))
    return factors._replace(working=factors.working.including(A, factors.lengths, priorities))


class ActiveSetAttempt:
    """For one tile, whose dense matrices are P and A. The dual method has no columns for the elastics."""

    def __init__(self, form: VertexForm, P: Array, A: Array) -> None:
        self._form, self._P, self._A, model = form, P, A, form.test.model
        inner = model.A.matrix if isinstance(model.A, WithSlacks) else model.A
        self._elastics = inner if isinstance(inner, WithElastics) else None

    def _without_elastics(self, vector: Array) -> Array:
        n, end = len(self._P), self._form.n
        return vector if n == end else lanes.concatenate(vector[:n], vector[end:])

    def _constraints(self) -> Constraints:
        form, elastics, n = self._form, self._elastics, len(self._P)
        lower, upper = once((self._without_elastics(form.lower), self._without_elastics(form.upper)))
        if elastics is None:
            return Constraints(lower, upper, jnp.full_like(lower, jnp.inf))
        # The two elastics of a row have one cost, and are fixed at zero if the row is hard.
        free = (form.upper[n : form.n] > 0).astype(lower.dtype)
        counts, costs = elastics.by_row(free), elastics.by_row(form.test.model.c[n : form.n])
        penalty = jnp.where(counts > 0, costs / counts, jnp.inf)
        return Constraints(lower, upper, once(jnp.pad(penalty, ((n, 0), (0, 0)), constant_values=jnp.inf)))

    def solve(self, shared: QPFactors | None, guess: Guess | None, budget: Array) -> tuple[Vertex, WorkingSet]:
        """Each member's vertex, and its last working set. A negative budget skips it."""
        form, model, constraints = self._form, self._form.test.model, self._constraints()
        start = None if guess is None else tuple(map(self._without_elastics, form.pair(*guess)))
        # Without a start, only equalities are active before the first pivot.
        units = unit_columns(model.A)
        has_equations = shared is None and len(set(units.slack_rows if units else ())) < len(self._A)
        may_be_active = (
            start is not None or has_equations or isinstance(model.cone, Box) or self._elastics is not None
        )
        member = functools.partial(_solve_member, shared, may_be_active, model.plan.branches)
        data = self._P, self._A, model.c[: len(self._P)], constraints, start, form.test.tol, budget
        vertex, working = lanes.by_member(member, *data)
        return (vertex if self._elastics is None else self._with_elastics(vertex, constraints)), working

    def _with_elastics(self, vertex: Vertex, constraints: Constraints) -> Vertex:
        """The vertex of the model. A violated row is at its bound there, and its elastic is basic."""
        elastics, n, costs = self._elastics, len(self._P), self._form.test.model.c
        assert elastics is not None
        (lower, upper, penalty), (z, w, is_basic, *_) = constraints, vertex
        below = is_basic & (w >= penalty) & ((w > 0) | (z < lower))
        above = is_basic & (w <= -penalty) & ((w < 0) | (z > upper))
        met, side = once((jnp.where(below, lower, jnp.where(above, upper, z)), below.astype(z.dtype) - above))
        basic = elastics.slopes * elastics.by_slack(side[n:]) > 0
        amounts = jnp.where(basic, elastics.slopes * elastics.by_slack((met - z)[n:]), 0)
        reduced = costs[n : self._form.n] - elastics.slopes * elastics.by_slack(w[n:])

        def joined(vector: Array, of_elastics: Array) -> Array:
            return lanes.concatenate(vector[:n], of_elastics, vector[n:])

        return vertex._replace(
            z=joined(met, amounts), w=joined(w, reduced), is_basic=joined(is_basic & (side == 0), basic)
        )


def _solve_member(
    shared: QPFactors | None,
    may_be_active: bool,
    branches: bool,
    P: Array,
    A: Array,
    c: Array,
    constraints: Constraints,
    start: Any,
    tol: Array,
    budget: Array,
) -> tuple[Vertex, WorkingSet]:
    factors = shared or factors_of(P, A, in_line=branches)
    (lower, upper, _), working = constraints, factors.working
    active = at_upper = jnp.zeros_like(lower, bool)
    w = jnp.zeros_like(lower)
    if start is not None:
        active, at_upper, w = _from_start(constraints, factors, *start)
    if may_be_active:
        # An equality is active even if x meets it by chance, since a derivative must keep it.
        is_equality = (lower == upper) & (jnp.abs(w) < constraints.penalty)
        working = working.including(A, factors.lengths, jnp.where(is_equality, 2, active))
    budget = jnp.where(factors.usable, budget, -1)
    end = DualMethod(factors, A, c, constraints, tol, budget, branches).solve(working, w, at_upper)

    held = (end.working.slots >= 0) | ((lower == upper) & (jnp.abs(end.w) < constraints.penalty))
    status = lanes.first_that_holds(
        (end.pivots > budget, RUNNING),
        (end.blocked, Status.PRIMAL_INFEASIBLE),
        otherwise=jnp.int32(Status.OPTIMAL),
    )
    z = jnp.where(held, jnp.where(end.at_upper, upper, lower), end.z)
    z, w = (jnp.where(jnp.isfinite(vector), vector, 0) for vector in (z, end.w))
    return Vertex(z, w, ~held, status, end.pivots), end.working


def _from_start(constraints: Constraints, factors: QPFactors, z: Array, w: Array) -> tuple[Array, Array, Array]:
    """Which constraints of a start are active, and at which bound; and the multipliers of the violated rows."""
    (lower, upper, penalty), n = constraints, len(factors.P)
    largest_w, largest_x = reduce_columns(w, jnp.where(jnp.arange(len(z)) < n, z, 0), sums=0)
    at_upper = jnp.where(w == 0, upper - z < z - lower, w < 0)
    bound = jnp.where(at_upper, upper, lower)
    distance = jnp.abs(z - bound)
    # An interior-point solution has a tiny multiplier for every constraint that is not active.
    active = jnp.where(
        largest_w > 0,
        jnp.abs(w) * factors.lengths**2 > STARTS_ACTIVE * distance,
        distance < NEAR * largest_x * factors.norms,
    )
    violated = jnp.isfinite(bound) & (jnp.abs(w) >= (1 - NEAR) * penalty) & (penalty < jnp.inf)
    active &= jnp.isfinite(bound) & ~violated
    return active, at_upper, jnp.where(violated, jnp.sign(w) * penalty, 0)
