"""A whole solve of one tile: from the user's model to the outcome in the user's units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax import lanes
from fnipm_jax.driver import presolve, scaling
from fnipm_jax.driver.inconsistency import check_equations
from fnipm_jax.driver.loop import Verdict, iterate
from fnipm_jax.driver.measures import Errors, Yardstick, dual_objective
from fnipm_jax.driver.second_solve import Again, solve_twice
from fnipm_jax.driver.smoothing import to_centre
from fnipm_jax.driver.tracing import Tracer
from fnipm_jax.lanes import Tree
from fnipm_jax.methods.base import Method
from fnipm_jax.newton.model import Guess, Model
from fnipm_jax.status import RUNNING, Status


class Settings(NamedTuple):
    """The options of a solve that need no new compilation when they change."""

    method: Method
    tol: Any
    max_iter: Any
    smoothing: Any
    """None for an exact solve."""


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
    ray: tuple[Tree, Array, Tree]
    """(v, y, s) of the certificate."""
    trace: Tree


def run(model: Model, valid: Array, settings: Settings, guess: Guess | None, trace_rows: int | None) -> Outcome:
    """Solve the lanes marked `valid`; the others are INVALID_INPUT."""
    method, tol, max_iter, smoothing = settings
    reduced, b_size, empty = presolve.presolve(model)
    units = scaling.equilibrate(reduced) if method.equilibrates else scaling.no_units(reduced)
    scaled = units.scale_model(reduced)
    valid &= (tol > 0) & (True if smoothing is None else (smoothing >= 0) & (smoothing < jnp.inf))
    status = lanes.first_that_holds(
        (~valid, Status.INVALID_INPUT), (empty, Status.PRIMAL_INFEASIBLE), otherwise=jnp.int32(RUNNING)
    )
    yardstick = Yardstick(scaled, units, b_size, tol)
    tracer = Tracer(scaled, units, trace_rows)
    guess = None if guess is None else units.scale_guess(guess)

    def attempt(status: Array, again: Again, spent: Array | int, trace: Tree) -> tuple[Verdict, Tree]:
        yardstick = Yardstick(scaled._replace(c=lanes.keep(~again.feasibility, scaled.c)), units, b_size, tol)
        state = method.elsewhere(scaled, method.start(yardstick.model, guess), again.elsewhere)
        return iterate(yardstick, method, state, max_iter - spent, status, tracer, trace, again.feasibility)

    trace = tracer.blank(method, tol)
    if method.certifies:
        point = scaled.start(1.0)
        errors = Errors(point.tau, point.tau, point.tau)
        blank = Verdict(point, errors, status, jnp.zeros_like(status), jnp.zeros_like(status))
        verdict, trace = solve_twice(attempt, blank, trace, tol, scaled.cone.polyhedral, method.retries)
        verdict = check_equations(yardstick, verdict)
    else:
        verdict, trace = attempt(status, Again(jnp.zeros_like(valid), jnp.zeros_like(valid)), 0, trace)
    if smoothing is not None:
        verdict = to_centre(yardstick, verdict, smoothing / (units.primal * units.dual))
    return _outcome(model, reduced, units, verdict, ~empty, tracer.trimmed(trace, verdict.outer))


def _outcome(
    model: Model, reduced: Model, units: scaling.Units, verdict: Verdict, has_ray: Array, trace: Tree
) -> Outcome:
    status, point = verdict.status, verdict.point
    v, y, s = units.unscale(model.cone, point)
    infeasible, unbounded = status == Status.PRIMAL_INFEASIBLE, status == Status.DUAL_INFEASIBLE
    ray = (
        lanes.keep(unbounded, lanes.scale(-1 / lanes.dot(reduced.c, v), v)),
        *lanes.keep(infeasible & has_ray, lanes.scale(1 / dual_objective(reduced, y, s), (y, s))),
    )

    v, y, s = lanes.scale(1 / point.tau, (v, y, s))
    v, s = presolve.restore_variables(model, v), presolve.restore_multipliers(model, y, s)
    invalid = status == Status.INVALID_INPUT
    objective = lanes.first_that_holds(
        (infeasible, jnp.inf), (unbounded, -jnp.inf), (invalid, jnp.nan), otherwise=lanes.dot(model.c, v)
    )
    lost = (status == Status.INACCURATE) & ~(verdict.errors.worst() < jnp.inf)
    status = jnp.where(lost, jnp.int32(Status.NUMERICAL_ERROR), status)
    v, y, s = lanes.keep(~(infeasible | unbounded | invalid), (v, y, s))
    if trace is not None:
        path, *duals = trace["iterate"]
        path = jax.vmap(lambda v: presolve.restore_fixed(model, v))(path)
        trace = trace | {"iterate": (path, *duals)}
    return Outcome(v, y, s, objective, status, verdict.iterations, verdict.outer, verdict.errors, ray, trace)


def blank_outcome(model: Model) -> Outcome:
    """An outcome of the right shapes, without a trace. It is far cheaper to trace than `run`."""
    x, y, s, real, _ = model.start(1.0)
    v, count = model.cone.variables(x), real.astype(jnp.int32)
    return Outcome(v, y, s, real, count, count, count, Errors(real, real, real), (v, y, s), None)
