"""The one loop. A pass takes a step, begins the phases that are due, computes the residuals and judges them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax import lanes
from fnipm_jax.ipm import recovery
from fnipm_jax.ipm.face import FaceSearch, resolved
from fnipm_jax.ipm.judge import Iterate, Progress, Task, Verdict, judge, optimising
from fnipm_jax.ipm.recovery import Data
from fnipm_jax.ipm.tracing import Tracer
from fnipm_jax.lanes import Tree
from fnipm_jax.methods.base import Notes, Phase, State, linear
from fnipm_jax.newton.model import Guess, Images, Model, Point, Residuals
from fnipm_jax.status import RUNNING, Status


class Carry(NamedTuple):
    """All that the loop knows between two passes."""

    state: State
    notes: Notes | None
    """Those of the last step, if there is a trace."""
    beginning: Array
    """The lanes whose phase is to begin in the next pass."""
    data: Data
    residuals: Residuals
    verdict: Verdict
    search: FaceSearch | None
    trace: Tree

    @property
    def stepping(self) -> Array:
        """The lanes that take a step in the next pass."""
        return (self.state.status == RUNNING) & ~self.beginning

    def unfinished(self) -> Array:
        """Whether another pass is needed."""
        return (self.beginning | (self.state.status == RUNNING)).any()


@dataclasses.dataclass(frozen=True)
class Loop:
    """The loop of one task."""

    task: Task
    guess: Guess | None
    tracer: Tracer

    @property
    def model(self) -> Model:
        """The model that is tested."""
        return self.task.test.model

    def first(self, verdict: Verdict, phase: Phase = Phase.SOLVE) -> Carry:
        """The carry from which the lanes whose status is RUNNING begin a phase."""
        model, method, tol = self.model, self.task.method, self.task.test.tol

        def shapes() -> tuple[State, Residuals, FaceSearch | None, Notes | None]:
            state = method.blank(model, self.guess)
            images = Images(model.b, model.c, model.P and model.c)
            residuals = model.residuals(state.point, images)._replace(sizes=images)
            search = None if self.task.needs_face is None else FaceSearch.at(model, state.point)
            return (
                state,
                residuals,
                search,
                None if self.tracer.rows is None else self._stepped(model, state, residuals)[1],
            )

        state, residuals, search, notes = jax.tree.map(
            lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(shapes)
        )
        state = state._replace(status=verdict.status, phase=state.phase + phase)
        data, trace = (
            Data(model.b, model.c, jnp.ones_like(tol)),
            self.tracer.blank(state, residuals, notes or {}),
        )
        return Carry(state, notes, verdict.status == RUNNING, data, residuals, verdict, search, trace)

    def run(self, carry: Carry, passes: Array | None = None) -> Carry:
        """The carry at the end, or after at most this many passes."""
        if passes is None:
            with jax.named_scope("iterations"):
                return lax.while_loop(Carry.unfinished, self._pass, carry)
        return lax.while_loop(
            lambda own: (own[0] > 0) & own[1].unfinished(),
            lambda own: (own[0] - 1, self._pass(own[1])),
            (passes, carry),
        )[1]

    def _pass(self, carry: Carry) -> Carry:
        model, method, plan = self.model, self.task.method, self.model.plan
        stepping, before = carry.stepping, carry.state.point if method.takes_phases else self._admissible(carry)
        moving = carry.beginning | (stepping & linear(carry.state.phase))

        def any_way(carry: Carry) -> Carry:
            return lanes.if_any(moving, self._begin, lanes.if_any(stepping, self._step, carry))

        def usual_way(carry: Carry) -> Carry:
            return self._step(carry, model._replace(planned_as=dataclasses.replace(plan, safeguards=False)))

        if plan.branches:
            carry = any_way(carry)
        else:
            carry = lax.cond(
                (moving | (stepping & method.safeguarded(carry.state))).any(), any_way, usual_way, carry
            )
        return self._judged(carry, stepping, before)

    def _admissible(self, carry: Carry) -> Point:
        """The point within its bounds and signs. An improving ray has h = 0, and a null vector no s."""
        point, phase = carry.state.point, carry.state.phase
        new = carry.data.applied(self.model).admissible(
            point, jnp.where(phase == Phase.PROJECTION, 0, point.tau)
        )
        return (
            new if new.y is point.y else new._replace(y=lanes.select(phase == Phase.NULL_SPACE, point.y, new.y))
        )

    def _stepped(self, model: Model, state: State, residuals: Residuals) -> tuple[State, Notes]:
        method = self.task.method
        return method.step(
            model,
            state,
            residuals if method.takes_phases else residuals._replace(sizes=None),
            self.task.test.tol,
        )

    def _step(self, carry: Carry, model: Model | None = None) -> Carry:
        state = carry.state._replace(
            status=jnp.where(carry.beginning, jnp.int32(Status.MAX_ITER), carry.state.status)
        )
        new, notes = self._stepped(carry.data.applied(model or self.model), state, carry.residuals)
        new = new._replace(status=jnp.where(carry.stepping, new.status, state.status))
        if self.task.method.patience is None:
            # Such a method may loop inside a step, where a finished lane must not run wild.
            new = lanes.select(carry.stepping, new, state)
        return carry._replace(state=new, notes=carry.notes and lanes.widen(notes, len(new.status)))

    def _begin(self, carry: Carry) -> Carry:
        """The carry with the first point of each new phase, and the next one of each linear phase."""
        model, method, verdict = self.model, self.task.method, carry.verdict
        last, phase, beginning = carry.state.point, carry.state.phase, carry.beginning
        data, slight = recovery.data_of(self.task.test, carry.data, phase)
        data, search = lanes.select(beginning, data, carry.data), carry.search
        state = method.start(data.applied(model), self.guess)._replace(
            iterations=verdict.iterations, phase=phase
        )
        if model.plan.refines:  # the same solve again would end as it did
            state = state.ended((phase == Phase.REFINED) & ~slight, Status.INACCURATE)
        state = lanes.select(beginning, state, carry.state)

        if method.takes_phases:
            y = recovery.cleaned(jnp.where(beginning, model.b, last.y))
            data = data._replace(b=lanes.select(phase == Phase.NULL_SPACE, y, data.b))
            state = state._replace(
                point=lanes.select(phase == Phase.NULL_SPACE, model.start(1.0)._replace(y=y), state.point)
            )
        if recovery.projects(model):
            ray = jnp.where(beginning, verdict.rays.v, model.cone.variables(last.x))
            state = state._replace(
                point=lanes.select(phase == Phase.PROJECTION, recovery.on_ray(model, ray), state.point)
            )
        if model.smoothing is not None and method.takes_phases:
            smoothing = beginning & (phase >= Phase.APPROACH)
            centre = model.plan.if_any(
                smoothing,
                lambda own: lanes.select(smoothing, recovery.at_centre(model, verdict), own),
                state.point,
            )
            state = state._replace(point=centre)
            errors = jax.tree.map(lambda error: jnp.where(smoothing, jnp.inf, error), verdict.best.errors)
            verdict = verdict._replace(best=verdict.best._replace(errors=errors))
        if search is not None:
            search = lanes.select(
                beginning & optimising(phase) & (state.status == RUNNING),
                FaceSearch.at(model, state.point),
                search,
            )
        infeasible, unbounded = (jnp.where(beginning, jnp.inf, error) for error in verdict.rays[2:])
        verdict = verdict._replace(
            rays=verdict.rays._replace(infeasible=infeasible, unbounded=unbounded),
            progress=lanes.select(beginning, Progress.none(verdict.error), verdict.progress),
        )
        return carry._replace(state=state, data=data, verdict=verdict, search=search)

    def _judged(self, carry: Carry, stepped: Array, before: Point) -> Carry:
        task, model, method, plan = self.task, self.model, self.task.method, self.model.plan
        state, undecided = carry.state, carry.verdict.status == RUNNING
        ended = (state.iterations >= task.max_iter) & (state.phase < Phase.APPROACH) | (state.status != RUNNING)
        due = undecided & (ended | (stepped & ~method.far(state, task.test.tol)))

        point = self._admissible(carry)
        v = model.cone.variables(point.x)
        images = model.images(v, point.y)
        sizes: Tree = plan.if_any(
            due | ((state.status == RUNNING) & method.safeguarded(state)),
            lambda _: task.test.magnitudes.images(lanes.absolute(v), jnp.abs(point.y)),
            carry.residuals.sizes,
        )
        state = state._replace(point=point) if method.takes_phases else state
        residuals = self._residuals(carry.data, state, images if method.takes_phases else None)._replace(
            sizes=sizes
        )
        recorded = undecided & stepped & optimising(state.phase)
        trace = self.tracer.record(carry.trace, recorded, state, residuals, carry.notes or {})

        def decided(own: tuple[Verdict, Array, Array, Array]) -> tuple[Verdict, Array, Array, Array]:
            verdict, final = judge(task, Iterate(state, residuals, point, images, sizes, before), own[0], due)
            status, phase = lanes.select(
                due, recovery.following(task, verdict, state.phase), (verdict.status, state.phase)
            )
            return (
                verdict._replace(status=status),
                phase,
                (verdict.status != RUNNING) & (status == RUNNING),
                final,
            )

        nowhere = jnp.zeros_like(due)
        verdict, phase, beginning, final = plan.if_any(
            due, decided, (carry.verdict, state.phase, nowhere, nowhere)
        )
        status, search = verdict.status, carry.search
        if search is not None and task.needs_face is not None:
            solved = (verdict.progress.error <= task.test.tol) & resolved(model, point, task.test.tol)
            search = search.including(model, point, stepped & optimising(state.phase), solved)
            searching = stepped & task.needs_face & (status == Status.OPTIMAL) & (search.left > 0) & ~ended
            status = jnp.where(searching, RUNNING, status)
        state = method.polish(model, state, final)[0]._replace(status=status, phase=phase)
        return Carry(state, carry.notes, beginning, carry.data, residuals, verdict, search, trace)

    def _residuals(self, data: Data, state: State, images: Images | None) -> Residuals:
        """The residuals of the phase's data, from the images under the tested model."""
        if images is not None:
            images = images._replace(curvature=lanes.scale(data.weight, images.curvature))
        residuals = data.applied(self.model).residuals(state.point, images)
        return (
            recovery.residuals_of(data, residuals, state.phase) if self.task.method.takes_phases else residuals
        )
