"""Tests the iterates of a phase, keeps the best solution and the best rays, and says when the phase ends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fnipm_jax.derivatives.face import differentiable
from fnipm_jax.ipm.adaptive import shows_no_ray
from fnipm_jax.ipm.careful.phases import LINEAR, OPTIMISING, PROJECTIONS, SEARCHES, Ending, Phase, among
from fnipm_jax.ipm.certificates import MARGIN, WITHIN_TOLERANCE, Rays, likely_error, rays_of
from fnipm_jax.ipm.method import InteriorPointMethod, State
from fnipm_jax.ipm.model import Images, LinearResiduals, Model, Point
from fnipm_jax.ipm.smoothing import is_centred
from fnipm_jax.ipm.termination import Candidate, Errors, StoppingTest
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.xla import once

PROJECTION_STEPS = 6
"""The most steps on a ray. Each may find more of its entries to be zero."""
INVERSE_ITERATIONS = 4
SMOOTHING_STEPS = 80


class Evaluated(NamedTuple):
    """A method's state, and what has been computed at its point."""

    phase: Array
    state: State
    residuals: LinearResiduals
    point: Point
    """The state's point, made admissible."""
    images: Images
    before: Point
    """The admissible point before it."""


class Progress(NamedTuple):
    """The least values so far in this phase."""

    error: Array
    pursued: Array
    """The stricter error of `CappedErrors`."""
    mu: Array
    idle: Array
    """The steps since the error, μ or the error of a ray fell."""
    stale: Array
    """The steps since the pursued error or τ fell."""

    @staticmethod
    def none(like: Array) -> "Progress":
        """The progress before the first step."""
        unknown, zero = jnp.full_like(like, jnp.inf), jnp.zeros_like(like, jnp.int32)
        return Progress(unknown, unknown, unknown, zero, zero)


class BestSoFar(NamedTuple):
    """What a lane has found in all its phases."""

    status: Array
    best: Candidate
    error: Array
    """The error of the best solution, as the method measures it."""
    differentiable: Array
    """Whether that solution is near enough to an optimum for a derivative."""
    rays: Rays
    """The best rays, and their errors since the last solve began."""
    progress: Progress
    iterations: Array
    outer: Array
    last_solve: Array
    """The last phase that was not a projection."""

    @staticmethod
    def blank(model: Model, status: Array, iterations: Array) -> "BestSoFar":
        """Nothing found yet, after this many factorizations in earlier attempts."""
        best, zero = Candidate.blank(model), jnp.zeros_like(status)
        unknown = best.errors.gap
        rays = Rays(best.y, best.v, unknown, unknown)
        return BestSoFar(status, best, unknown, zero > 0, rays, Progress.none(unknown), iterations, zero, zero)

    def ending(self) -> Ending:
        """What the choice of the next phase depends on."""
        return Ending(self.status, self.best, self.last_solve)

    def reopened(self, beginning: Array, phase: Array) -> "BestSoFar":
        """The same where a phase begins. Its progress counts anew, and a centre has errors of its own."""
        solving, smoothing = beginning & ~among(phase, LINEAR), beginning & (phase == Phase.SMOOTHING)
        # A ray that is kept as the last resort outlasts the solves that look for something better.
        infeasible = jnp.where(
            solving & (self.rays.infeasible != WITHIN_TOLERANCE), jnp.inf, self.rays.infeasible
        )
        unbounded = jnp.where(solving, jnp.inf, self.rays.unbounded)
        errors = Errors(*(jnp.where(smoothing, jnp.inf, error) for error in self.best.errors))
        return self._replace(
            best=self.best._replace(errors=errors),
            rays=self.rays._replace(infeasible=infeasible, unbounded=unbounded),
            progress=lanes.select(beginning, Progress.none(self.error), self.progress),
            last_solve=jnp.where(among(phase, PROJECTIONS), self.last_solve, phase),
        )


class Monitor(NamedTuple):
    """Watches the iterates of one method."""

    test: StoppingTest
    method: InteriorPointMethod
    max_iter: Array
    with_face: bool

    def updated(self, last: BestSoFar, here: Evaluated, testing: Array) -> tuple[BestSoFar, Array]:
        """What is known after one more iterate in the lanes that are tested; and where to polish it next."""
        model, method, tol = self.test.model, self.method, self.test.tol
        state, point, phase, before = here.state, here.point, here.phase, last.progress
        candidate, capped = self.test.assess(point, here.images, here.residuals.sizes)
        error, pursued = once((self._measured(here, candidate.errors), self._measured(here, capped.pursued)))
        solved, solved_before, optimising = error <= tol, before.error <= tol, among(phase, OPTIMISING)

        # A point that meets the test is kept, but steps go on while the pursued error falls or a ray may form.
        fell = (pursued < 0.9 * before.pursued) | (point.tau < 0.9 * here.before.tau)
        stale = jnp.where(fell, 0, before.stale + 1)
        falling = (pursued > tol) & (stale < 1 + model.cone.polyhedral)
        polishing = testing & solved & ~falling & optimising & method.needs_polish(model, state)

        # While the complementarity is above the error's rounding level, lowering it is progress too.
        rays, halved = self._best_rays(here, last.rays, testing)
        mu = model.complementarity(point) + point.tau * point.kappa
        least_mu = jnp.maximum(1e-6 * tol * self.test.gap_unit * point.tau**2, thresholds.LEAST_MU(mu.dtype))
        idle = jnp.where(
            (error < before.error) | halved | ((mu < before.mu) & (mu > least_mu)), 0, before.idle + 1
        )
        least = jnp.fmin(error, before.error), jnp.fmin(pursued, before.pursued), jnp.fmin(mu, before.mu)
        progress = Progress(*least, idle, stale)

        stuck, spent = self._is_stuck(here, rays, idle), state.iterations >= self.max_iter
        status = lanes.first_that_holds(
            (rays.infeasible <= 1, Status.PRIMAL_INFEASIBLE),
            (rays.unbounded <= 1, Status.DUAL_INFEASIBLE),
            ((solved | solved_before) & (stuck | spent | ~(falling | polishing)), Status.OPTIMAL),
            (stuck & (rays.infeasible <= MARGIN), Status.PRIMAL_INFEASIBLE),
            (stuck & (rays.unbounded <= MARGIN), Status.DUAL_INFEASIBLE),
            (state.status != RUNNING, state.status),
            (stuck, Status.INACCURATE),
            (spent, Status.MAX_ITER),
            otherwise=jnp.int32(RUNNING),
        )
        # A centring step leaves the errors as they were, give or take their rounding.
        as_good = solved & (pursued <= jnp.maximum(2 * before.pursued, tol))
        better = optimising & jnp.where(solved_before, as_good, error < last.error)
        if model.smoothing is not None:
            smoothing = phase == Phase.SMOOTHING
            errors = candidate.errors._replace(gap=model.proximity(point, model.smoothing))
            candidate = candidate._replace(errors=lanes.select(smoothing, errors, candidate.errors))
            status = jnp.where(smoothing, _status_of_centre(state, errors, last.best.errors, tol), status)
            better |= smoothing & jnp.isfinite(errors.worst())

        smooth = differentiable(model, point, tol) if self.with_face else last.differentiable
        best = lanes.select(
            testing & better, (candidate, error, smooth), (last.best, last.error, last.differentiable)
        )
        outer = jnp.where(optimising & ((state.outer > 0) | (phase == Phase.SOLVE)), state.outer, last.outer)
        status, progress, iterations, outer = lanes.select(
            testing,
            (status, progress, state.iterations, outer),
            (last.status, before, last.iterations, last.outer),
        )
        return BestSoFar(once(status), *best, rays, progress, iterations, outer, last.last_solve), polishing

    def _measured(self, here: Evaluated, errors: Errors) -> Array:
        """The error of a point for the purpose of its phase."""
        # Without c only the rows count and without b only the columns, and those only once no ray is forming.
        side = jnp.where(here.phase == Phase.BOUNDEDNESS, errors.dual, errors.primal)
        side = jnp.maximum(side, jnp.where(shows_no_ray(here.point), 0, 1 + self.test.tol))
        error = jnp.where(among(here.phase, OPTIMISING), errors.worst(), jnp.inf)
        error = jnp.where(among(here.phase, (*SEARCHES, Phase.BOUNDEDNESS)), side, error)
        return self.method.error(self.test.model, here.state.point, here.residuals, error)

    def _is_stuck(self, here: Evaluated, rays: Rays, idle: Array) -> Array:
        """Where more steps in this phase would gain nothing."""
        phase, steps, stuck = here.phase, here.state.outer, here.state.status != RUNNING
        if self.method.patience is not None:
            stuck |= idle >= self.method.patience
        stuck |= among(phase, PROJECTIONS) & ((steps >= PROJECTION_STEPS) | (jnp.minimum(*rays[2:]) <= MARGIN))
        return stuck | ((phase == Phase.NULL_SPACE) & (steps >= INVERSE_ITERATIONS))

    def _best_rays(self, here: Evaluated, last: Rays, testing: Array) -> tuple[Rays, Array]:
        """The best rays, and where an error has halved. None are sought near an optimum, where κ ≪ τ."""
        point, phase = here.point, here.phase
        if not self.method.certifies:
            return last, jnp.zeros_like(testing)
        likely = (point.kappa > point.tau) | (point.kappa == 0) | (point.tau < here.before.tau / 2)
        likely &= testing & (here.state.outer > 0) & (phase != Phase.SMOOTHING)
        # The ray of a linear phase is tested as it stands.
        before = here.before._replace(tau=jnp.where(among(phase, LINEAR), jnp.inf, here.before.tau))

        def sought(last: Rays) -> Rays:
            rays = rays_of(self.test, point, before)
            infeasible = likely & (rays.infeasible < last.infeasible)
            unbounded = likely & (rays.unbounded < last.unbounded)
            unbounded &= among(phase, (*OPTIMISING, Phase.PROJECTION, Phase.BOUNDEDNESS))
            return Rays(*map(lanes.select, (infeasible, unbounded) * 2, rays, last))

        rays = self.test.model.plan.if_any(likely, sought, last)
        # Where no y has come near passing, a projection is to start from the last iterate.
        unlikely = testing & ~among(phase, LINEAR) & (rays.infeasible >= likely_error(point.y.dtype))
        rays = rays._replace(y=lanes.select(unlikely, point.y, rays.y))
        return rays, (rays.infeasible < last.infeasible / 2) | (rays.unbounded < last.unbounded / 2)


def _status_of_centre(state: State, errors: Errors, before: Errors, tol: Array) -> Array:
    """The status on the way to a centre, whose δ stands for the gap."""
    feasible = jnp.maximum(errors.primal, errors.dual) <= tol
    return lanes.first_that_holds(
        (feasible & is_centred(before.gap, errors.gap, tol), Status.OPTIMAL),
        ((state.status != RUNNING) | (state.outer >= SMOOTHING_STEPS), Status.INACCURATE),
        otherwise=jnp.int32(RUNNING),
    )
