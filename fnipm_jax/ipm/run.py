"""A whole solve of one tile: from the user's model to the outcome in the user's units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.derivatives.limit import Limit, limit_of
from fnipm_jax.ipm import recovery, scaling
from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.judge import Task, Verdict
from fnipm_jax.ipm.loop import Carry, Loop
from fnipm_jax.ipm.method import Method, Phase
from fnipm_jax.ipm.model import Guess, Model
from fnipm_jax.ipm.presolve import presolve
from fnipm_jax.ipm.termination import Errors, StoppingTest
from fnipm_jax.ipm.tracing import Tracer
from fnipm_jax.problems.solution import Basis
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


class Settings(NamedTuple):
    """The options of a solve that need no new compilation when they change."""

    method: Method
    tol: Any
    max_iter: Any
    smoothing: Any
    """None for an exact solve."""


class Extras(NamedTuple):
    """What a solve is to find besides its answer."""

    trace_rows: int | None = None
    limit: bool = False


class Outcome(NamedTuple):
    """The result in terms of the model."""

    v: Tree
    y: Array
    s: Tree
    objective: Array
    status: Array
    iterations: Array
    outer: Array
    errors: Errors
    ray: tuple[Tree, Array]
    """(v, y) of the certificate."""
    trace: Tree
    limit: Limit | None
    """What a derivative needs."""
    basis: Basis | None = None


class Solve:
    """The solve of the lanes whose `status` is RUNNING: what comes before the loop, and what after it."""

    def __init__(
        self, model: Model, status: Array, settings: Settings, guess: Guess | None, extras: Extras
    ) -> None:
        method, tol, max_iter, smoothing = settings
        self._model, self._extras = model._replace(smoothing=smoothing), extras
        self._presolved = presolved = presolve(self._model)
        self._units = units = (scaling.equilibrate if method.equilibrates else scaling.no_units)(
            presolved.model
        )
        scaled = units.scale_model(presolved.model).with_kkt()
        valid = (tol > 0) & (True if smoothing is None else (smoothing >= 0) & (smoothing < jnp.inf))
        needs_face = (jnp.ones_like(valid) if smoothing is None else smoothing == 0) if extras.limit else None
        task = Task(StoppingTest(scaled, units, presolved, model.c, tol), method, max_iter, needs_face)
        guess = None if guess is None else units.scale_guess(presolved.guess(guess))
        self.loop = Loop(task, guess, Tracer(scaled, units, extras.trace_rows))
        self.first = self.loop.first(
            Verdict.blank(scaled, jnp.where(valid, status, jnp.int32(Status.INVALID_INPUT)))
        )

    def outcome(self, end: Carry) -> Outcome:
        """The outcome at the end of the loop."""
        outcome = self.outcome_of(self._smoothed(self._doubted(end)), end.trace)
        if end.search is None:
            return outcome
        return outcome._replace(limit=self.limit(end.search.face, outcome.v, outcome.s))

    def limit(self, face: Tree, v: Tree, s: Tree) -> Limit:
        """What a derivative needs, at an answer on a face."""
        return limit_of(self._model, self._presolved, self._units, face, (v, s))

    def outcome_of(self, verdict: Verdict, trace: Tree) -> Outcome:
        """A verdict in the user's units."""
        units = self._units
        status, best, unit = verdict.status, verdict.best, units.primal * units.dual
        infeasible, unbounded = status == Status.PRIMAL_INFEASIBLE, status == Status.DUAL_INFEASIBLE
        ray = (
            lanes.keep(unbounded, lanes.scale(1 / unit, lanes.multiply(verdict.rays.v, units.of_variables))),
            lanes.keep(infeasible, verdict.rays.y * units.of_multipliers / unit),
        )
        v, y, s = units.unscale(self._model.cone, best.v, best.y, self.loop.model.cone.into_dual(best.s))
        invalid = status == Status.INVALID_INPUT
        objective = lanes.first_that_holds(
            (infeasible, jnp.inf), (unbounded, -jnp.inf), (invalid, jnp.nan), otherwise=best.objective * unit
        )
        v = self._model.cone.nearest(self._presolved.restore(v))
        v, y, s = lanes.keep(~(infeasible | unbounded | invalid), (v, y, s))
        trace = self.loop.tracer.trimmed(trace, verdict.outer)
        if trace is not None:
            path, *duals = trace["iterate"]
            trace = trace | {"iterate": (jax.vmap(self._presolved.restore)(path), *duals)}
        return Outcome(
            v, y, s, objective, status, verdict.iterations, verdict.outer, best.errors, ray, trace, None
        )

    def _doubted(self, end: Carry) -> Verdict:
        """The verdict, which is INACCURATE where a derivative is wanted and the face is not clear."""
        model, verdict, needs_face = self.loop.model, end.verdict, self.loop.task.needs_face
        if end.search is None or needs_face is None:
            return verdict
        # A linear program has a strictly complementary optimum, so only rounding can leave its face in doubt.
        found = end.search.clear if model.P is None and model.cone.polyhedral else verdict.differentiable
        doubtful = needs_face & ~found & (verdict.status == Status.OPTIMAL)
        return verdict._replace(status=jnp.where(doubtful, jnp.int32(Status.INACCURATE), verdict.status))

    def _smoothed(self, verdict: Verdict) -> Verdict:
        """The verdict after the default method's steps to the centre, for a method that has none of its own."""
        model, task = self.loop.model, self.loop.task
        if model.smoothing is None or task.method.takes_phases:
            return verdict
        loop = Loop(task._replace(method=Adaptive(), needs_face=None), None, Tracer(model, self._units, None))
        status = jnp.where(recovery.smoothable(model, verdict.status), RUNNING, verdict.status)
        return loop.run(loop.first(verdict._replace(status=status), Phase.APPROACH)).verdict


def blank_outcome(model: Model) -> Outcome:
    """An outcome of the right shapes, without a trace. It is far cheaper to trace than a run."""
    x, y, s, real, _ = model.start(1.0)
    v, count = model.cone.variables(x), real.astype(jnp.int32)
    limit = Limit(s, s, v, scaling.no_units(model))
    return Outcome(v, y, s, real, count, count, count, Errors(real, real, real), (v, y), None, limit)
