"""The one loop. A pass takes a step, begins the phases that are due, computes the residuals and judges them."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.derivatives.face import FaceSearch, resolved
from fnipm_jax.ipm import recovery
from fnipm_jax.ipm.judge import Iterate, Task, Verdict, judge
from fnipm_jax.ipm.method import LINEAR, OPTIMISING, PROJECTIONS, Notes, Phase, State, among
from fnipm_jax.ipm.model import Guess, Images, Model, Point, Residuals
from fnipm_jax.ipm.recovery import Data
from fnipm_jax.ipm.tracing import Tracer
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.plan import Plan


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

    @property
    def moving(self) -> Array:
        """The lanes that get a new point after it."""
        return self.beginning | (self.stepping & among(self.state.phase, LINEAR))

    def unfinished(self) -> Array:
        """Whether another pass is needed."""
        return (self.beginning | (self.state.status == RUNNING)).any()


class _Decision(NamedTuple):
    verdict: Verdict
    phase: Array
    beginning: Array
    final: Array
    """Where the errors are final, so that the method may polish its point."""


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
        pack, unpack = (lambda own: own,) * 2 if self.model.plan.branches else lanes.packing(carry)

        def one_pass(packed: Tree) -> Tree:
            carry = unpack(packed)
            before = carry.state.point if self.task.method.takes_phases else self._admissible(carry)
            if self.model.plan.branches:
                return self._judged(self._in_full(carry), carry.stepping, before)
            # On an accelerator one branch holds all that is rare, so that the host waits only once.
            rare = carry.moving | (carry.stepping & self.task.method.safeguarded(carry.state))
            usual = functools.partial(self._step, plan=dataclasses.replace(self.model.plan, safeguards=False))
            branches = (lambda own, step=step: pack(step(unpack(own))) for step in (self._in_full, usual))
            return pack(self._judged(unpack(lax.cond(rare.any(), *branches, packed)), carry.stepping, before))

        if passes is None:
            with jax.named_scope("iterations"):
                return unpack(lax.while_loop(lambda own: unpack(own).unfinished(), one_pass, pack(carry)))
        _, end = lax.while_loop(
            lambda own: (own[0] > 0) & unpack(own[1]).unfinished(),
            lambda own: (own[0] - 1, one_pass(own[1])),
            (passes, pack(carry)),
        )
        return unpack(end)

    def _in_full(self, carry: Carry) -> Carry:
        return lanes.if_any(carry.moving, self._begin, lanes.if_any(carry.stepping, self._step, carry))

    def _stepped(self, model: Model, state: State, residuals: Residuals) -> tuple[State, Notes]:
        method = self.task.method
        own = residuals if method.takes_phases else residuals._replace(sizes=None)
        return method.step(model, state, own, self.task.test.tol)

    def _step(self, carry: Carry, plan: Plan | None = None) -> Carry:
        """The carry after the method's step. To the method, a lane that is about to begin has ended."""
        model = carry.data.applied(self.model)._replace(planned_as=plan or self.model.plan)
        state = carry.state.ended(carry.beginning, Status.MAX_ITER)
        new, notes = self._stepped(model, state, carry.residuals)
        new = new.ended(~carry.stepping, state.status)
        if self.task.method.patience is None:
            # Such a method may loop inside a step, where a finished lane must not run wild.
            new = lanes.select(carry.stepping, new, state)
        return carry._replace(state=new, notes=carry.notes and lanes.widen(notes, len(new.status)))

    def _begin(self, carry: Carry) -> Carry:
        """The carry with the first point of each new phase, and the next one of each linear phase."""
        model, method, verdict, search = self.model, self.task.method, carry.verdict, carry.search
        phase, beginning = carry.state.phase, carry.beginning
        ray = recovery.dual_ray(model, verdict, carry.state, beginning) if method.takes_phases else None
        data, slight = recovery.data_of(self.task.test, ray, phase)
        state = method.start(data.applied(model), self.guess)._replace(
            iterations=verdict.iterations, phase=phase
        )
        renewed = beginning | (phase == Phase.NULL_SPACE)
        data = lanes.select(renewed, recovery.drawn_in(model, data, state), carry.data)
        again = (phase == Phase.REFINED) & ~slight
        if model.P is not None:
            far = again & (state.point.tau < 1)
            state, again = (
                state._replace(point=lanes.select(far, recovery.near_start(model), state.point)),
                again & ~far,
            )
        if model.plan.refines:  # the same solve again would end as it did
            state = state.ended(again, Status.INACCURATE)
        state = lanes.select(beginning, state, carry.state)
        if ray is not None:
            last = carry.state.point.x, ray
            state = state._replace(point=recovery.special_points(model, verdict, state, last, beginning))
        if search is not None:
            anew = beginning & among(phase, OPTIMISING) & (state.status == RUNNING)
            search = lanes.select(anew, FaceSearch.at(model, state.point), search)
        return carry._replace(state=state, data=data, verdict=verdict.reopened(beginning, phase), search=search)

    def _admissible(self, carry: Carry) -> Point:
        """The point within its bounds and signs. A ray has h = 0, and a ray y takes no sign from s."""
        point, phase = carry.state.point, carry.state.phase
        tau = jnp.where(among(phase, PROJECTIONS), 0, point.tau)
        new = carry.data.applied(self.model).admissible(point, tau)
        of_y = among(phase, (Phase.DUAL_PROJECTION, Phase.NULL_SPACE))
        return new if new.y is point.y else new._replace(y=jnp.where(of_y, point.y, new.y))

    def _evaluated(self, carry: Carry, before: Point, due: Array) -> Iterate:
        """The iterate with its products and residuals. Their magnitudes are found only when needed."""
        model, method, state, point = self.model, self.task.method, carry.state, self._admissible(carry)
        v, own = model.cone.variables(point.x), carry.data.applied(model)
        images = model.images(v, point.y)
        sizes: Tree = model.plan.if_any(
            due | ((state.status == RUNNING) & method.safeguarded(state)),
            lambda _: self.task.test.magnitudes.images(lanes.absolute(v), jnp.abs(point.y)),
            carry.residuals.sizes,
        )
        if not method.takes_phases:
            return Iterate(
                state, own.residuals(state.point)._replace(sizes=sizes), point, images, sizes, before
            )
        residuals = own.residuals(
            point, images._replace(curvature=lanes.scale(carry.data.weight, images.curvature))
        )
        residuals = recovery.residuals_of(carry.data, residuals._replace(sizes=sizes), state.phase)
        return Iterate(state._replace(point=point), residuals, point, images, sizes, before)

    def _judged(self, carry: Carry, stepped: Array, before: Point) -> Carry:
        """The carry with the residuals of its point, and the verdict and next phase where those are due."""
        task, model, tol = self.task, self.model, self.task.test.tol
        state, undecided = carry.state, carry.verdict.status == RUNNING
        ended = (state.status != RUNNING) | (
            (state.iterations >= task.max_iter) & (state.phase < Phase.APPROACH)
        )
        due = undecided & (ended | (stepped & (among(state.phase, LINEAR) | ~task.method.far(state, tol))))
        here, solving = self._evaluated(carry, before, due), stepped & among(state.phase, OPTIMISING)
        trace = self.tracer.record(
            carry.trace, undecided & solving, here.state, here.residuals, carry.notes or {}
        )

        def decided(last: _Decision) -> _Decision:
            verdict, final = judge(task, here, last.verdict, due)
            following = recovery.following(task, verdict, state.phase)
            status, phase = lanes.select(due, following, (verdict.status, state.phase))
            beginning = (verdict.status != RUNNING) & (status == RUNNING)
            return _Decision(verdict._replace(status=status), phase, beginning, final)

        undue = _Decision(carry.verdict, state.phase, jnp.zeros_like(due), jnp.zeros_like(due))
        verdict, phase, beginning, final = model.plan.if_any(due, decided, undue)
        status, search = verdict.status, carry.search
        if search is not None and task.needs_face is not None:
            solved = (verdict.progress.error <= tol) & resolved(model, here.point, tol)
            search = search.including(model, here.point, solving, solved)
            searching = solving & task.needs_face & (status == Status.OPTIMAL) & (search.left > 0) & ~ended
            status = jnp.where(searching, RUNNING, status)
        state = task.method.polish(model, here.state, final)[0]._replace(status=status, phase=phase)
        return Carry(state, carry.notes, beginning, carry.data, here.residuals, verdict, search, trace)
