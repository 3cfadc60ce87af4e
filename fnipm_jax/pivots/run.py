"""A solve that ends at a vertex: by crossover after the interior-point loop, or by pivots before it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.cones.orthant import Orthant
from fnipm_jax.ipm.certificates import MARGIN, farkas_ray
from fnipm_jax.ipm.judge import Verdict
from fnipm_jax.ipm.loop import Carry
from fnipm_jax.ipm.model import Guess, Model
from fnipm_jax.ipm.run import Extras, Outcome, Settings, Solve
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.pivots.form import Form
from fnipm_jax.pivots.member import Vertex
from fnipm_jax.pivots.qp_crossover import exact_pair
from fnipm_jax.pivots.tile import Lead, Pivots
from fnipm_jax.problems.solution import AT_LOWER, AT_UPPER, NO_BASIS, Basis
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


class _Found(NamedTuple):
    verdict: Verdict
    codes: Array
    """Those of the last vertex of each lane, whether or not it has passed."""


class VertexSolve(Solve):
    """`A` is the model's matrix as the user gave it, and `basis` that of the start."""

    def __init__(
        self,
        model: Model,
        status: Array,
        settings: Settings,
        guess: Guess | None,
        extras: Extras,
        given: tuple[Operator, Basis | None],
    ) -> None:
        super().__init__(model, status, settings, guess, extras._replace(limit=False))
        self._form, self._limit = Form(self.loop.task.test), extras.limit
        self._pivots = None if model.P is not None else Pivots(self._form, given[0], self._units)
        self._start = None if given[1] is None else lanes.concatenate(*given[1])
        self._blank = jnp.full(self._form.lower.shape, NO_BASIS, jnp.int32)
        self._ample = 10 * len(self._blank) + 100
        """The pivots that a crossover or a lead may take."""

    def outcome(self, end: Carry) -> Outcome:
        """The outcome of a crossover at the end of the loop."""
        form, wanted = self._form, _has_point(end.verdict.status)
        hint = form.interior(end.verdict.best)
        if self._pivots is None:
            z, w, held = exact_pair(form, hint, wanted)
            vertex = Vertex.at(hint)._replace(z=z, w=w, is_basic=~held, status=jnp.int32(Status.OPTIMAL))
        else:
            vertex = self._pivots.on_own_tableaux(hint, jnp.where(wanted, self._ample, jnp.int32(-1)))
        return self._outcome(self._judged(_Found(end.verdict, self._blank), vertex, wanted), end.trace)

    def lead(self) -> Lead:
        """The basis from which a batch starts, for a tile of its first member. A start's is taken as it is."""
        assert self._pivots is not None
        cold = jnp.ones(1, bool) if self._start is None else lanes.anywhere(self._start < 0)[0]
        return self._pivots.lead(self._form.given(self._start), jnp.where(cold, self._ample, jnp.int32(0)))

    def by_pivots(self, lead: Lead | None) -> Outcome:
        """The outcome of `Simplex`. Its fallback is a second round through the same pivots and test."""
        form, pivots, plan = self._form, self._pivots, self.loop.model.plan
        assert pivots is not None and plan.pivoting is not None
        budget, first_hint = plan.pivoting.budget, form.given(self._start)

        def one_round(state: tuple[Array, _Found]) -> tuple[Array, _Found]:
            second, (verdict, codes) = state
            wanted = verdict.status == RUNNING
            verdict, hint = lanes.if_any(second, lambda own: interior(own[0]), (verdict, first_hint))
            wanted &= ~second | _has_point(verdict.status)
            own = jnp.where(wanted, jnp.where(second, self._ample, budget), -1).astype(jnp.int32)
            if lead is None:
                vertex = pivots.on_own_tableaux(hint, own)
            else:
                vertex = lax.cond(
                    second,
                    lambda: pivots.on_own_tableaux(hint, own),
                    lambda: pivots.from_lead(lead, self._start, own),
                )
            return jnp.ones((), bool), self._judged(_Found(verdict, codes), vertex, wanted)

        def interior(verdict: Verdict) -> tuple[Verdict, Tree]:
            verdict = self.loop.run(self.loop.first(verdict)).verdict
            return verdict, form.interior(verdict.best)

        first = jnp.zeros((), bool), _Found(self.first.verdict, self._blank)
        end = lax.while_loop(lambda state: (state[1].verdict.status == RUNNING).any(), one_round, first)
        return self._outcome(end[1], None)

    def _judged(self, last: _Found, vertex: Vertex, wanted: Array) -> _Found:
        """What is known once the vertex of the wanted lanes has been tested.

        Where only rounding could excuse its errors, the loop must have found the problem to have an optimum.
        """
        test, verdict, running = self.loop.task.test, last.verdict, last.verdict.status == RUNNING
        best, codes = self._form.assessed(vertex.z, vertex.w, vertex.is_basic)
        sound = (verdict.status == Status.OPTIMAL) | ~(best.excused_row | best.excused_column)
        optimal = wanted & (vertex.status == Status.OPTIMAL) & (best.errors.worst() <= test.tol) & sound
        blocked, ray = (
            wanted & running & (vertex.status == Status.PRIMAL_INFEASIBLE),
            (verdict.rays.y, verdict.error),
        )
        if self.loop.model.plan.pivots_first:
            ray = self.loop.model.plan.if_any(
                blocked, lambda _: farkas_ray(test, vertex.w[self._form.n :]), ray
            )
        infeasible = blocked & (ray[1] <= MARGIN)
        status = lanes.first_that_holds(
            (optimal, Status.OPTIMAL),
            (infeasible, Status.PRIMAL_INFEASIBLE),
            (wanted & (verdict.status == Status.OPTIMAL), Status.INACCURATE),
            otherwise=verdict.status,
        )
        verdict = verdict._replace(
            status=status,
            best=lanes.select(optimal, best, verdict.best),
            rays=verdict.rays._replace(y=lanes.select(infeasible, ray[0], verdict.rays.y)),
            outer=jnp.where(running & (optimal | infeasible), vertex.pivots, verdict.outer),
        )
        return _Found(verdict, lanes.select(wanted, codes, last.codes))

    def _outcome(self, found: _Found, trace: Tree) -> Outcome:
        form, cone, verdict = self._form, self._model.cone, found.verdict
        assert isinstance(cone, Orthant)
        outcome, optimal = self.outcome_of(verdict, trace), verdict.status == Status.OPTIMAL
        codes = jnp.where(optimal, found.codes, NO_BASIS)
        # The move of the origin may round a bound.
        (lower, upper), own = cone.limits(outcome.v), codes[: form.n]
        x = jnp.where(
            own == AT_LOWER, lower[: form.n], jnp.where(own == AT_UPPER, upper[: form.n], outcome.v[: form.n])
        )
        outcome = outcome._replace(
            v=jnp.concatenate([x, outcome.v[form.n :]]), basis=Basis(own, codes[form.n :])
        )
        if not self._limit:
            return outcome
        hint = form.interior(verdict.best)
        guessed = jnp.where(hint.held, jnp.where(hint.w < 0, AT_UPPER, AT_LOWER), NO_BASIS)
        sides = form.sides(jnp.where(optimal, codes, guessed))
        face = cone.dual_part(sides, sides)
        return outcome._replace(limit=self.limit(face, outcome.v, face))


def _has_point(status: Array) -> Array:
    return (status == Status.OPTIMAL) | (status == Status.INACCURATE) | (status == Status.NUMERICAL_ERROR)
