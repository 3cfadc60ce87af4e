"""Judges the iterates of a phase: it keeps the best answer and the best rays, and says when the phase ends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fnipm_jax.derivatives import face
from fnipm_jax.ipm.certificates import MARGIN, Rays, likely_error, rays_of
from fnipm_jax.ipm.method import LINEAR, OPTIMISING, PROJECTIONS, SEARCHES, Method, Phase, State, among
from fnipm_jax.ipm.model import Images, Model, Point, Residuals
from fnipm_jax.ipm.termination import Candidate, Errors, StoppingTest
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.xla import once

PROJECTION_STEPS = 6
"""The most steps on a ray. Each may find more of its entries to be zero."""
INVERSE_ITERATIONS = 4
SMOOTHING_STEPS = 80


class Task(NamedTuple):
    """What the loop is to do."""

    test: StoppingTest
    method: Method
    max_iter: Array
    needs_face: Array | None
    """The lanes that go on past their solution until its face is clear."""


class Iterate(NamedTuple):
    """A method's state, and what has been computed at its point."""

    state: State
    residuals: Residuals
    point: Point
    """The state's point, made admissible."""
    images: Images
    sizes: Images
    before: Point
    """The admissible point before it."""


class Progress(NamedTuple):
    """The least values so far in this phase."""

    error: Array
    strict: Array
    mu: Array
    idle: Array
    """Steps since any of these fell, or the error of a ray."""
    stale: Array
    """Steps since the strict error or τ fell."""

    @staticmethod
    def none(like: Array) -> "Progress":
        """Before the first step."""
        unknown, zero = jnp.full_like(like, jnp.inf), jnp.zeros_like(like, jnp.int32)
        return Progress(unknown, unknown, unknown, zero, zero)


class Verdict(NamedTuple):
    """What a lane has found."""

    status: Array
    best: Candidate
    error: Array
    """That of the best, as the method measures it."""
    differentiable: Array
    """Whether the best is near enough to an optimum for a derivative."""
    rays: Rays
    """The best rays, and their errors since the last solve began."""
    progress: Progress
    iterations: Array
    outer: Array
    stage: Array
    """The last phase that was not a projection."""

    @staticmethod
    def blank(model: Model, status: Array) -> "Verdict":
        """The verdict before the first step."""
        v, y, s = lanes.zeros_like((model.c, model.b, model.start(1.0).s))
        unknown, zero = jnp.full(status.shape, jnp.inf, y.dtype), jnp.zeros_like(status)
        errors, rays = Errors(unknown, unknown, unknown), Rays(y, v, unknown, unknown)
        best = Candidate(v, y, s, y, jnp.zeros_like(unknown), errors, zero > 0, zero > 0)
        return Verdict(status, best, unknown, zero > 0, rays, Progress.none(unknown), zero, zero, zero)

    def reopened(self, beginning: Array, phase: Array) -> "Verdict":
        """This verdict where a phase begins. Its progress counts anew, and a centre has errors of its own."""
        solving = beginning & ~among(phase, LINEAR)
        infeasible, unbounded = (jnp.where(solving, jnp.inf, error) for error in self.rays[2:])
        smoothing = beginning & (phase >= Phase.APPROACH)
        return self._replace(
            best=self.best._replace(
                errors=Errors(*(jnp.where(smoothing, jnp.inf, own) for own in self.best.errors))
            ),
            rays=self.rays._replace(infeasible=infeasible, unbounded=unbounded),
            progress=lanes.select(beginning, Progress.none(self.error), self.progress),
            stage=jnp.where(among(phase, PROJECTIONS), self.stage, phase),
        )


def judge(task: Task, here: Iterate, last: Verdict, due: Array) -> tuple[Verdict, Array]:
    """The verdict after one more iterate in the lanes that are due; and where its errors are final."""
    model, method, tol = task.test.model, task.method, task.test.tol
    state, point, before = here.state, here.point, last.progress
    candidate, strict_errors = task.test.assess(point, here.images, here.sizes)
    feasibility, optimising = among(state.phase, (*SEARCHES, Phase.BOUNDEDNESS)), among(state.phase, OPTIMISING)

    def measured(errors: Errors) -> Array:
        # Without c only the rows count and without b only the columns, and those only once no ray is forming.
        side = jnp.where(state.phase == Phase.BOUNDEDNESS, errors.dual, errors.primal)
        side = jnp.maximum(side, jnp.where(point.kappa < 1e-2 * point.tau, 0, 1 + tol))
        own = jnp.where(feasibility, side, jnp.where(optimising, errors.worst(), jnp.inf))
        return method.error(model, state.point, here.residuals, own)

    error, strict = once((measured(candidate.errors), measured(strict_errors)))
    solved, solved_before = error <= tol, before.error <= tol

    # A point that meets the test is kept, and the loop goes on while the strict error falls or a ray may form.
    stale = jnp.where((strict < 0.9 * before.strict) | (point.tau < 0.9 * here.before.tau), 0, before.stale + 1)
    falling = (strict > tol) & (stale < 1 + model.cone.polyhedral)
    final = due & solved & ~falling & ~feasibility
    gaining = method.polish(model, state, final)[1] | falling

    # While the complementarity is above the error's rounding level, lowering it is progress too.
    rays, halved = _best_rays(task, here, last.rays, due)
    mu = model.complementarity(point) + point.tau * point.kappa
    least_mu = jnp.maximum(1e-6 * tol * task.test.gap_one * point.tau**2, thresholds.LEAST_MU(mu.dtype))
    idle = jnp.where((error < before.error) | halved | ((mu < before.mu) & (mu > least_mu)), 0, before.idle + 1)
    progress = Progress(
        jnp.fmin(error, before.error), jnp.fmin(strict, before.strict), jnp.fmin(mu, before.mu), idle, stale
    )
    stuck, spent = state.status != RUNNING, state.iterations >= task.max_iter
    if method.patience is not None:
        stuck |= idle >= method.patience
    stuck |= among(state.phase, PROJECTIONS) & (
        (state.outer >= PROJECTION_STEPS) | (jnp.minimum(*rays[2:]) <= MARGIN)
    )
    stuck |= (state.phase == Phase.NULL_SPACE) & (state.outer >= INVERSE_ITERATIONS)

    status = lanes.first_that_holds(
        (rays.infeasible <= 1, Status.PRIMAL_INFEASIBLE),
        (rays.unbounded <= 1, Status.DUAL_INFEASIBLE),
        ((solved | solved_before) & (stuck | spent | ~gaining), Status.OPTIMAL),
        (stuck & (rays.infeasible <= MARGIN), Status.PRIMAL_INFEASIBLE),
        (stuck & (rays.unbounded <= MARGIN), Status.DUAL_INFEASIBLE),
        (state.status != RUNNING, state.status),
        (stuck, Status.INACCURATE),
        (spent, Status.MAX_ITER),
        otherwise=jnp.int32(RUNNING),
    )
    # A centering step leaves the errors as they were, give or take their rounding.
    as_good = solved & (strict <= jnp.maximum(2 * before.strict, tol))
    better = optimising & jnp.where(solved_before, as_good, error < last.error)
    if model.smoothing is not None:
        smoothing = state.phase >= Phase.APPROACH
        errors = candidate.errors._replace(gap=model.proximity(point, model.smoothing))
        candidate = candidate._replace(errors=lanes.select(smoothing, errors, candidate.errors))
        status = jnp.where(smoothing, _centred(state, errors, last.best.errors, tol), status)
        better |= smoothing & jnp.isfinite(errors.worst())
    smooth = last.differentiable if task.needs_face is None else face.differentiable(model, point, tol)
    outer = jnp.where(optimising & ((state.outer > 0) | (state.phase == Phase.SOLVE)), state.outer, last.outer)
    status, progress, iterations, outer = lanes.select(
        due, (status, progress, state.iterations, outer), (last.status, before, last.iterations, last.outer)
    )
    status = once(status)
    best = lanes.select(due & better, (candidate, error, smooth), (last.best, last.error, last.differentiable))
    return Verdict(status, *best, rays, progress, iterations, outer, last.stage), final


def _best_rays(task: Task, here: Iterate, last: Rays, due: Array) -> tuple[Rays, Array]:
    """The best rays, and where an error has halved. Near an optimum κ is far below τ, and none are sought."""
    point, phase = here.point, here.state.phase
    if not task.method.certifies:
        return last, jnp.zeros_like(due)
    likely = (point.kappa > point.tau) | (point.kappa == 0) | (point.tau < here.before.tau / 2)
    likely &= due & (here.state.outer > 0) & (phase < Phase.APPROACH)
    # The ray of a linear phase is tested as it stands.
    before = here.before._replace(tau=jnp.where(among(phase, LINEAR), jnp.inf, here.before.tau))

    def sought(last: Rays) -> Rays:
        rays: Tree = rays_of(task.test, point, before)
        infeasible = likely & (rays.infeasible < last.infeasible)
        unbounded = likely & (rays.unbounded < last.unbounded)
        unbounded &= among(phase, (*OPTIMISING, Phase.PROJECTION, Phase.BOUNDEDNESS))
        return Rays(*map(lanes.select, (infeasible, unbounded) * 2, rays, last))

    rays = task.test.model.plan.if_any(likely, sought, last)
    # Where no y has come near passing, a projection is to start from the last iterate.
    unlikely = due & ~among(phase, LINEAR) & (rays.infeasible >= likely_error(point.y.dtype))
    rays = rays._replace(y=lanes.select(unlikely, point.y, rays.y))
    return rays, (rays.infeasible < last.infeasible / 2) | (rays.unbounded < last.unbounded / 2)


def _centred(state: State, errors: Errors, before: Errors, tol: Array) -> Array:
    """The status on the way to a centre, whose δ stands for the gap.

    From δ ≤ √tol, quadratic convergence brings a step to the tolerance.
    """
    near = (jnp.maximum(before.gap, errors.gap) <= jnp.sqrt(tol)) & (errors.gap != before.gap)
    return lanes.first_that_holds(
        ((near | (errors.gap <= tol)) & (jnp.maximum(errors.primal, errors.dual) <= tol), Status.OPTIMAL),
        ((state.status != RUNNING) | (state.outer >= SMOOTHING_STEPS), Status.INACCURATE),
        otherwise=jnp.int32(RUNNING),
    )
