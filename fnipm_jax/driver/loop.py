"""The outer loop: it steps a method until each lane has a status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax import lanes
from fnipm_jax.driver.measures import Errors, Rays, Yardstick
from fnipm_jax.driver.tracing import Tracer
from fnipm_jax.lanes import Tree
from fnipm_jax.methods.base import Method, State
from fnipm_jax.newton.model import Point, Residuals
from fnipm_jax.status import RUNNING, Status

CLEAN_RAY = 1e-4
"""A ray is accepted at once if its error is this share of the tolerance. One that merely meets the tolerance
might come from a feasible problem with a very large solution, and must first stop improving."""


class Verdict(NamedTuple):
    """How a lane ended."""

    point: Point
    """The best iterate, or the ray."""
    errors: Errors
    status: Array
    iterations: Array
    outer: Array


class _Progress(NamedTuple):
    error: Array
    """The least error so far, by the method's test."""
    strict: Array
    """The same, by the yardstick's stricter figure."""
    rays: Rays
    """The least errors as a ray."""
    mu: Array
    """The least complementarity."""
    idle: Array
    """Steps since any of these improved."""


class _Carry(NamedTuple):
    state: State
    residuals: Residuals
    progress: _Progress
    verdict: Verdict
    trace: Tree


def iterate(
    yardstick: Yardstick,
    method: Method,
    state: State,
    max_iter: Array,
    status: Array,
    tracer: Tracer,
    trace: Tree,
    feasibility: Array,
) -> tuple[Verdict, Tree]:
    """Run the lanes whose `status` is RUNNING. Those marked `feasibility` only need a feasible point."""
    model, tol = yardstick.model, yardstick.tol

    def step(carry: _Carry) -> _Carry:
        running = carry.verdict.status == RUNNING
        state, notes = method.step(model, carry.state, carry.residuals, tol)
        residuals = model.residuals(state.point)
        trace = tracer.record(carry.trace, running, state, residuals, notes)
        if method.patience is None:
            # Such a method may loop inside a step, where a finished lane must not run wild.
            state, residuals = lanes.select(running, (state, residuals), carry[:2])

        spent = state.iterations >= max_iter
        due = running & (spent | (state.status != RUNNING) | ~method.far(state, tol))
        holding = state.point.kappa >= carry.state.point.kappa / 2
        progress, verdict, polish = lax.cond(
            due.any(),
            lambda: _judge(yardstick, method, state, residuals, carry, due, spent, holding, feasibility),
            lambda: (carry.progress, carry.verdict, jnp.zeros_like(due)),
        )
        state = method.polish(model, state, polish)[0]._replace(status=verdict.status)
        return _Carry(state, residuals, progress, verdict, trace)

    unknown = jnp.full_like(state.point.tau, jnp.inf)
    status = jnp.where((status == RUNNING) & (max_iter <= 0), jnp.int32(Status.MAX_ITER), status)
    start = _Carry(
        state._replace(status=jnp.where(status == RUNNING, state.status, status)),
        model.residuals(state.point),
        _Progress(unknown, unknown, Rays(unknown, unknown), unknown, state.outer),
        Verdict(state.point, Errors(unknown, unknown, unknown), status, state.iterations, state.outer),
        trace,
    )
    end = lax.while_loop(lambda carry: (carry.verdict.status == RUNNING).any(), step, start)
    return end.verdict, end.trace


def _judge(
    yardstick: Yardstick,
    method: Method,
    state: State,
    residuals: Residuals,
    carry: _Carry,
    due: Array,
    spent: Array,
    holding: Array,
    feasibility: Array,
) -> tuple[_Progress, Verdict, Array]:
    """The progress and the verdict in the lanes that are due, and where the strict test is met."""
    model, tol, point, before, last = yardstick.model, yardstick.tol, state.point, carry.progress, carry.verdict
    errors, strict = yardstick.assess(point, residuals)
    found = feasibility & (point.kappa < 1e-2 * point.tau)
    error, strict = (
        method.error(model, point, residuals, jnp.where(found, errors.primal, measured))
        for measured in (errors.worst(), strict)
    )
    solved, ever_solved = error <= tol, jnp.fmin(error, before.error) <= tol
    finished = due & (strict <= tol) & ~feasibility
    gaining = method.polish(model, state, finished)[1] | ((strict > tol) & (strict < 0.9 * before.strict))

    # While the complementarity is above the error's rounding level, lowering it is progress too.
    rays = yardstick.rays(point, residuals) if method.certifies else before.rays
    mu = model.complementarity(point) + point.tau * point.kappa
    improved = (error < before.error) | (rays.infeasible < before.rays.infeasible / 2)
    improved |= rays.unbounded < before.rays.unbounded / 2
    improved |= (mu < before.mu) & (mu > 1e-6 * tol * yardstick.gap_floor * point.tau**2) & (mu > 1e-30)
    idle = jnp.where(improved, 0, before.idle + 1)
    progress = jax.tree.map(jnp.fmin, _Progress(error, strict, rays, mu, idle), before)._replace(idle=idle)
    stuck = state.status != RUNNING
    if method.patience is not None:
        stuck |= idle >= method.patience

    settled = stuck | spent
    infeasible, unbounded = (
        (ray <= CLEAN_RAY * tol) | ((ray <= tol) & (settled | (holding & (ray > least / 2))))
        for ray, least in zip(rays, before.rays, strict=True)
    )
    status = lanes.first_that_holds(
        (ever_solved & (settled | ~(solved & gaining)), Status.OPTIMAL),
        (infeasible, Status.PRIMAL_INFEASIBLE),
        (unbounded, Status.DUAL_INFEASIBLE),
        (state.status != RUNNING, state.status),
        (stuck, Status.INACCURATE),
        (spent, Status.MAX_ITER),
        otherwise=jnp.int32(RUNNING),
    )
    better = due & (solved | (~ever_solved & ((error < before.error) | infeasible | unbounded)))
    verdict = Verdict(
        *lanes.select(better, (point, errors), (last.point, last.errors)),
        *lanes.select(due, (status, state.iterations, state.outer), last[2:]),
    )
    return lanes.select(due, progress, before), verdict, finished
