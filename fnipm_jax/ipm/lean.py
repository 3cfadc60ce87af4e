"""The lean attempt: the default method with no safeguard in its loop.

A cheap estimate of the errors says when to stop. The strict test then runs once, and it alone gives a status. A
problem that fails it is left to the careful attempt, so this loop gives up at the first sign of trouble.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.derivatives.face import FaceSearch, resolved, supports_derivative, wants_face
from fnipm_jax.ipm import certificates, curve, smoothing
from fnipm_jax.ipm.estimate import Estimate, Estimator
from fnipm_jax.ipm.model import LinearResiduals, Model, Point
from fnipm_jax.ipm.newton import HomogeneousSystem, Safeguards
from fnipm_jax.ipm.prepare import Answer, Prepared
from fnipm_jax.ipm.starts import unit_start, warm_start
from fnipm_jax.kkt.linalg.factor import least_shift
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes, thresholds

MOST_STEPS = 80
"""A problem that needs more is not a usual one."""
RAY_DEPTH = 1e-3
"""An iterate is tested as a Farkas ray once τ/κ is this share of the accuracy that a ray must have."""
IMPROVING = 1e-5
"""Below this τ/κ, an iterate whose κ comes mostly from its costs is taken for an improving ray."""
EARLY_SMOOTHING = 1e-3
"""From this μ on a problem shows that it has a solution, so a centre at a larger μ need not wait for that."""


class Iterate(NamedTuple):
    """What the loop carries from one step to the next. Each scalar has an entry for every lane."""

    point: Point
    residuals: LinearResiduals
    estimate: Estimate
    running: Array
    steps: Array
    delta: Array
    after_short: Array
    """Where the last step was short, so that a Newton step comes next."""
    shift: Array
    """The share of its diagonal that is added to the normal matrix. It grows after a failed factorization."""
    polish: Array | None
    """On a curved cone, the number of the centring step to take next, or 0."""
    at_level: Array | None
    """With `smoothing`, where the iterate has turned from the optimum to the centre that is wanted."""
    face: FaceSearch | None


def solve(prepared: Prepared, order: int, with_face: bool) -> Answer:
    """The answer of the lean attempt, with a curve of this order."""
    budget = jnp.minimum(prepared.max_iter - prepared.spent, MOST_STEPS)
    loop = _Loop(prepared.model, Estimator.of(prepared.test), prepared.tol, budget, order)
    first = loop.first(prepared, with_face)
    if prepared.model.smoothing is None:
        return _tested(prepared, loop.run(first))
    # The second round goes from near the optimum to the centre. As passes of a loop, both share one program.
    return _tested(prepared, lax.fori_loop(0, 2, lambda i, last: loop.run(loop.turned(last, i > 0)), first))


class _Loop(NamedTuple):
    model: Model
    estimator: Estimator
    tol: Array
    budget: Array
    """The steps that each lane may take."""
    order: int

    def step(self, here: Iterate) -> Iterate:
        """One factorization, the longest step along its curve, and the decision whether to go on."""
        model = self.model
        rank = model.cone.degree(here.point.s) + 1
        aim = self._aim(here, rank)
        # Rows that contradict each other by ε move y by ε/δ, which adds ε²/δ to the gap. With δ near the
        # tolerance, a contradiction within the tolerance does no harm. δ falls with τ, so that rays can form.
        safeguards = Safeguards(here.shift, row_floor=self.tol * jnp.minimum(here.point.tau, 1) ** 2)
        system = HomogeneousSystem(model, here.point, here.residuals, aim.mu, safeguards=safeguards)
        point, length, delta = curve.step(system, aim, here.estimate.gap, self.order, moving=here.running)
        there = self._evaluated(here._replace(point=point))._replace(
            steps=here.steps + here.running,
            delta=jnp.where(length > 0, delta, here.delta),
            after_short=curve.is_short(aim, length, rank) & ~system.kkt.failed,
            shift=system.kkt.shift,
        )
        # A failed factorization is tried again with a larger shift, and a failed curve with a Newton step.
        retried = system.kkt.failed & (there.shift < thresholds.SHIFT_AFTER_BLOCKED_STEP(length.dtype))
        return self._decided(here, there, alive=(length > 0) | retried | there.after_short)

    def run(self, start: Iterate) -> Iterate:
        """The iterate at which each lane has stopped."""
        if self.model.plan.window is None:
            return self._run_until(0, self._evaluated(start))
        return lax.while_loop(lambda here: here.running.any(), self._run_window, self._evaluated(start))

    def _run_until(self, left: Array | int, start: Iterate) -> Iterate:
        """The iterate at which no more than this many lanes are running."""

        def going(here: Iterate) -> Array:
            return here.running.any() if isinstance(left, int) else here.running.sum() > left

        with jax.named_scope("iterations"):
            return lax.while_loop(going, self.step, start)

    def _run_window(self, here: Iterate) -> Iterate:
        """Gather some running lanes into a narrow tile, and step there until half of it has finished.

        A finished lane takes as much of each step as a running one, so a wide tile would wait for its slowest.
        """
        window = self.model.plan.window
        assert window is not None
        chosen = jnp.argsort(~here.running)[:window]
        others_wait = here.running.sum() > window
        measures = lanes.gather((self.estimator, self.tol, self.budget), chosen)
        narrow = _Loop(self.model.of_lanes(chosen), *measures, self.order)
        there = narrow._run_until(jnp.where(others_wait, window // 2, 0), lanes.gather(here, chosen))
        return jax.tree.map(lambda old, new: old.at[..., chosen].set(new, unique_indices=True), here, there)

    def first(self, prepared: Prepared, with_face: bool) -> Iterate:
        """The first iterate, with zeros in place of its residuals."""
        model = self.model
        point = unit_start(model)
        if prepared.guess is not None:
            point = warm_start(model, prepared.guess, point)
        # The multiplier of an inequality starts equal to that of its slack, and every step keeps it so.
        point = model.admissible(point, point.tau)
        zero, never = jnp.zeros_like(point.tau), jnp.zeros_like(point.tau, bool)
        return Iterate(
            point,
            *lanes.blank(lambda: self.estimator.measure(model, point)),
            running=(prepared.status == RUNNING) & (prepared.spent < prepared.max_iter),
            steps=never.astype(jnp.int32),
            delta=zero,
            after_short=never,
            shift=zero + least_shift(zero.dtype),
            polish=None if model.cone.polyhedral else never.astype(jnp.int32),
            at_level=None if model.smoothing is None else never,
            face=FaceSearch.at(model, point) if with_face else None,
        )

    def turned(self, last: Iterate, second_round: Array) -> Iterate:
        """The iterate at the nearest centre with the μ of `smoothing`, in the lanes that are ready for it."""
        model, point = self.model, last.point
        turning = second_round & (model.smoothing > 0) & (last.steps > 0) & self._ready_to_turn(last)

        def at_centre(unchanged: Point) -> Point:
            v, y, s = lanes.scale(1 / point.tau, (model.cone.variables(point.x), point.y, point.s))
            centre = smoothing.nearest_centre(model, v, y, s)
            return lanes.select(turning, model.admissible(centre, centre.tau), unchanged)

        return last._replace(
            point=model.plan.if_any(turning, at_centre, point),
            running=last.running | turning,
            delta=jnp.where(turning, jnp.inf, last.delta),
            after_short=last.after_short & ~turning,
            at_level=turning,
        )

    def _evaluated(self, here: Iterate) -> Iterate:
        residuals, estimate = self.estimator.measure(self.model, here.point)
        return here._replace(residuals=residuals, estimate=estimate)

    def _aim(self, here: Iterate, rank: Array) -> curve.Aim:
        aim = curve.descent(here.estimate.gap / rank, rank, here.after_short)
        if here.polish is not None:
            aim = curve.centring(aim, here.polish > 0)
        if here.at_level is not None:
            # Residuals within the tolerance are left alone, since a problem may have no interior.
            aim = curve.at_level(aim, here.at_level, self.model.smoothing)
            aim = curve.centring(aim, here.at_level & (here.estimate.residuals <= self.tol))
        return aim

    def _ready_to_turn(self, here: Iterate) -> Array:
        level = jnp.minimum(self.model.smoothing, EARLY_SMOOTHING)
        return (here.point.kappa <= level * here.point.tau) | (here.estimate.worst <= self.tol)

    def _decided(self, here: Iterate, there: Iterate, alive: Array) -> Iterate:
        """The new iterate, with `running` turned off where it has converged, stalled or become a ray."""
        model, tol = self.model, self.tol
        estimate, polish, face = there.estimate, there.polish, there.face
        converged = estimate.worst <= tol
        # Once p·s is small enough, only the residuals are left, and a sound step lowers them a lot.
        stalled = (estimate.complementarity <= tol) & ~(estimate.worst < here.estimate.worst / 2)
        # κ = b·y - c·v grows on either kind of ray, and an improving one is left to the careful attempt.
        improving = (there.point.tau < IMPROVING * there.point.kappa) & (-2 * estimate.cost > there.point.kappa)
        # The model's trivial solution, with τ = κ = 0, says nothing about the problem.
        collapsed = there.point.tau + there.point.kappa < jnp.finfo(tol.dtype).eps
        going = ~(converged | stalled | improving | collapsed | _is_ray(there.point))
        if polish is not None:
            again = converged & curve.needs_polish(model.cone, there.point, there.delta, polish)
            polish, going = jnp.where(again, polish + 1, 0), going | again
        if face is not None:
            searching = here.running & wants_face(model)
            face = face.including(model, there.point, searching, converged & resolved(model, there.point, tol))
            going |= searching & converged & (face.left > 0)
        if there.at_level is not None:
            centred = smoothing.is_centred(here.delta, there.delta, tol) & (estimate.residuals <= tol)
            going &= ~((model.smoothing > 0) & self._ready_to_turn(there))
            going = jnp.where(there.at_level, ~centred, going)
            polish = polish if polish is None else jnp.where(model.smoothing > 0, 0, polish)
        within_budget = there.steps < jnp.where(
            False if there.at_level is None else there.at_level, MOST_STEPS, self.budget
        )
        return there._replace(running=here.running & alive & going & within_budget, polish=polish, face=face)


def _is_ray(point: Point) -> Array:
    return point.tau < RAY_DEPTH * certificates.ray_tol(point.tau.dtype) * point.kappa


def _tested(prepared: Prepared, end: Iterate) -> Answer:
    """The strict test and the test of a Farkas ray, which share their products with A.

    An improving ray is not tested. It proves nothing until another solve has shown the problem to be feasible.
    """
    model, test, tol = prepared.model, prepared.test, prepared.tol
    point = _with_clean_ray(model, model.admissible(end.point, end.point.tau))
    v = model.cone.variables(point.x)
    images, sizes = model.images(v, point.y), test.magnitudes.images(lanes.absolute(v), jnp.abs(point.y))
    best, capped = test.assess(point, images, sizes)
    ray, ray_error = certificates.infeasibility(test, point.y, point.s, images, sizes)

    # Where rounding could hide a contradiction or an improving ray, only more solves can settle the status.
    solved = (jnp.maximum(best.errors.worst(), capped.errors.worst()) <= tol) & ~best.in_doubt
    if end.face is not None:
        solved &= jnp.logical_not(wants_face(model)) | supports_derivative(model, end.face, point, tol)
    if end.at_level is not None:
        errors = best.errors._replace(gap=model.proximity(point, model.smoothing))
        centred = (jnp.maximum(errors.primal, errors.dual) <= tol) & (errors.gap <= jnp.sqrt(tol))
        centred &= end.at_level & (end.delta <= jnp.sqrt(tol)) & ~best.in_doubt
        best = best._replace(errors=lanes.select(end.at_level, errors, best.errors))
        solved = jnp.where(model.smoothing > 0, centred & (end.steps < MOST_STEPS), solved)

    iterations = prepared.spent + end.steps
    status = lanes.first_that_holds(
        (prepared.status != RUNNING, prepared.status),
        (ray_error <= certificates.MARGIN, Status.PRIMAL_INFEASIBLE),
        (solved, Status.OPTIMAL),
        # The careful attempt starts anew, so with less than half of `max_iter` left it would not get as far.
        (2 * iterations >= prepared.max_iter, Status.MAX_ITER),
        (best.errors.worst() <= jnp.sqrt(tol), Status.INACCURATE),
        otherwise=jnp.int32(Status.NUMERICAL_ERROR),
    )
    return Answer(status, best, (lanes.zeros_like(v), ray), iterations, end.steps, end.face and end.face.face)


def _with_clean_ray(model: Model, point: Point) -> Point:
    """The point, with zeros in y for the entries of a Farkas ray that have fallen along with τ."""
    noise = jnp.where(_is_ray(point), jnp.sqrt(point.tau / point.kappa) * lanes.largest(point.y), 0)
    return point._replace(y=jnp.where(jnp.abs(point.y) < noise, 0, point.y))
