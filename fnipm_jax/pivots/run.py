"""A solve that ends at a vertex: by pivots alone, or by crossover from an interior-point answer."""

import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.orthant import Orthant
from fnipm_jax.ipm.certificates import MARGIN, farkas_ray
from fnipm_jax.ipm.prepare import Answer, Outcome, Prepared
from fnipm_jax.ipm.termination import Candidate
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.pivots.active_attempt import ActiveSetAttempt
from fnipm_jax.pivots.dual_pivots import QPFactors
from fnipm_jax.pivots.form import VertexForm
from fnipm_jax.pivots.member import Vertex
from fnipm_jax.pivots.qp_crossover import exact_pair
from fnipm_jax.pivots.tile import Lead, Pivots
from fnipm_jax.problems.solution import AT_LOWER, AT_UPPER, BASIC, NO_BASIS, Basis
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes


class VertexSolve:
    """The vertices of one tile. `A` is the model's unscaled matrix, and `basis` that of the start."""

    def __init__(self, prepared: Prepared, A: Operator, basis: Basis | None, with_limit: bool) -> None:
        self._prepared, self._form, self._with_limit = prepared, VertexForm(prepared.test), with_limit
        self._pivots = None if prepared.model.P is not None else Pivots(self._form, A, prepared.units)
        self._start = None if basis is None else lanes.concatenate(*basis)
        self._ample = 10 * len(self._form.lower) + 100
        """The pivots that a crossover or a lead may take."""

    def lead(self) -> Lead:
        """The basis from which a batch starts, for a tile of its first member. A start's is taken as it is."""
        assert self._pivots is not None
        cold = jnp.ones(1, bool) if self._start is None else lanes.anywhere(self._start < 0)[0]
        return self._pivots.lead(self._form.given(self._start), jnp.where(cold, self._ample, jnp.int32(0)))

    def by_simplex(self, lead: Lead | None) -> Outcome:
        """The outcome of the first attempt of `Simplex`."""
        assert self._pivots is not None
        if lead is None:
            return self._tested(self._pivots.on_own_tableaux(self._form.given(self._start), self._budget()))
        return self._tested(self._pivots.from_lead(lead, self._start, self._budget()))

    def by_active_set(self, P: Array, A: Array, shared: QPFactors | None) -> Outcome:
        """The outcome of the first attempt of `ActiveSet`, for the tile's dense matrices."""
        vertex, working = ActiveSetAttempt(self._form, P, A).solve(shared, self._prepared.guess, self._budget())
        outcome = self._tested(vertex)
        return outcome._replace(limit=outcome.limit and outcome.limit._replace(working_set=working))

    def _budget(self) -> Array:
        """The pivots that each member may take. It is negative where the data alone decide the status."""
        pivoting = self._prepared.model.plan.pivoting
        assert pivoting is not None
        return jnp.where(self._prepared.status == RUNNING, pivoting.budget, -1).astype(jnp.int32)

    def _tested(self, vertex: Vertex) -> Outcome:
        """The outcome of pivots, with the status that the strict test or the test of a Farkas ray gives."""
        prepared, form, plan = self._prepared, self._form, self._prepared.model.plan
        wanted = prepared.status == RUNNING
        best, codes, passes = self._assessed(vertex)
        blocked = wanted & (vertex.status == Status.PRIMAL_INFEASIBLE)
        ray, ray_error = plan.if_any(
            blocked, lambda _: farkas_ray(prepared.test, vertex.w[form.n :]), (best.y, best.errors.gap)
        )
        status = lanes.first_that_holds(
            (~wanted, prepared.status),
            # Where only rounding could excuse the errors, the interior-point method must find an optimum.
            (passes & ~best.in_doubt, Status.OPTIMAL),
            (blocked & (ray_error <= MARGIN), Status.PRIMAL_INFEASIBLE),
            otherwise=jnp.int32(Status.NUMERICAL_ERROR),
        )
        rays, count = (lanes.zeros_like(best.v), ray), jnp.maximum(vertex.pivots, 0)
        return self._outcome(Answer(status, best, rays, prepared.spent, count), codes)

    def crossover(self, answer: Answer) -> Outcome:
        """The outcome at the vertex to which an interior answer leads, or else at that answer."""
        form, optimal = self._form, answer.status == Status.OPTIMAL
        wanted = optimal | (answer.status == Status.INACCURATE) | (answer.status == Status.NUMERICAL_ERROR)
        hint = form.interior(answer.best)
        if self._pivots is None:
            z, w, held = exact_pair(form, hint, wanted)
            vertex = Vertex.at(hint)._replace(z=z, w=w, is_basic=~held, status=jnp.int32(Status.OPTIMAL))
        else:
            vertex = self._pivots.on_own_tableaux(hint, jnp.where(wanted, self._ample, jnp.int32(-1)))
        best, codes, passes = self._assessed(vertex)
        passes &= wanted & (optimal | ~best.in_doubt)
        status = lanes.first_that_holds(
            (passes, Status.OPTIMAL), (optimal, Status.INACCURATE), otherwise=answer.status
        )
        return self._outcome(
            answer._replace(status=status, best=lanes.select(passes, best, answer.best)), codes
        )

    def _assessed(self, vertex: Vertex) -> tuple[Candidate, Array, Array]:
        """The solution that a vertex stands for, its codes, and whether it passes the strict test."""
        best, codes = self._form.assessed(vertex.z, vertex.w, vertex.is_basic)
        return best, codes, (vertex.status == Status.OPTIMAL) & (best.errors.worst() <= self._prepared.tol)

    def _outcome(self, answer: Answer, codes: Array) -> Outcome:
        form, cone, optimal = self._form, self._prepared.original.cone, answer.status == Status.OPTIMAL
        assert isinstance(cone, Orthant)
        outcome, codes = self._prepared.outcome(answer), jnp.where(optimal, codes, NO_BASIS)
        # Moving the origin back may round a bound, so a variable at its bound gets that bound itself.
        (lower, upper), columns, x = cone.limits(outcome.v), codes[: form.n], outcome.v[: form.n]
        x = jnp.where(columns == AT_LOWER, lower[: form.n], jnp.where(columns == AT_UPPER, upper[: form.n], x))
        outcome = outcome._replace(
            v=jnp.concatenate([x, outcome.v[form.n :]]), basis=Basis(columns, codes[form.n :])
        )
        if not self._with_limit:
            return outcome
        hint = form.interior(answer.best)
        guessed = jnp.where(hint.held, jnp.where(hint.w < 0, AT_UPPER, AT_LOWER), NO_BASIS)
        sides = form.sides(jnp.where(optimal, codes, guessed))
        face = cone.dual_part(sides, sides)
        limit = self._prepared.limit(face, outcome.v, face)
        if self._pivots is not None:
            # A basic variable is not held, even if it is fixed: the derivative is that of this very basis.
            w = jnp.where(cone.spread(form.flags_of_variables(codes == BASIC)), 0, limit.w)
            limit = limit._replace(w=w, unknowns=form.unknowns(codes))
        return outcome._replace(limit=limit)
