"""The careful attempt: an outer loop over phases around an inner loop of steps.

A phase is one auxiliary problem, and the first is the user's own. The outer loop begins a phase and chooses the
next one. The inner loop tests an iterate and takes the method's step. Every method but the default one runs
here from the start.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.derivatives.face import FaceSearch, is_linear_program, resolved, wants_face
from fnipm_jax.ipm import adaptive
from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.careful import auxiliary, phases
from fnipm_jax.ipm.careful.auxiliary import PhaseData
from fnipm_jax.ipm.careful.phases import LINEAR, OPTIMISING, PROJECTIONS, Phase, among
from fnipm_jax.ipm.careful.progress import BestSoFar, Evaluated, Monitor
from fnipm_jax.ipm.certificates import WITHIN_TOLERANCE
from fnipm_jax.ipm.method import InteriorPointMethod, Notes, State
from fnipm_jax.ipm.model import Images, LinearResiduals, Model, Point
from fnipm_jax.ipm.prepare import Answer, Prepared
from fnipm_jax.ipm.tracing import Tracer
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


class Due(enum.IntEnum):
    """What a lane is waiting for."""

    BEGINNING = 1
    """The data and the first point of its phase."""
    NEW_POINT = 2
    """In a linear phase, the point from which the next step goes."""
    FIRST_TEST = 3
    TEST = 4
    """The test of the point to which a step has led."""
    CHOICE = 5
    """The choice of the next phase."""
    NOTHING = 6


class CarefulCarry(NamedTuple):
    """All that the loops know between two steps."""

    due: Array
    phase: Array
    data: PhaseData
    state: State
    before: Point
    """The admissible point before the last step."""
    sizes: Images
    """The products of the point's magnitudes with |A| and |P|, when they were last needed."""
    found: BestSoFar
    face: FaceSearch | None
    notes: Notes | None
    """Those of the last step, if there is a trace."""
    trace: Tree
    steps_left: Array | None = None
    """If the host watches the solve, the passes of the inner loop before it looks again."""

    @property
    def iterating(self) -> Array:
        """The lanes that the inner loop works on."""
        return (self.due == Due.FIRST_TEST) | (self.due == Due.TEST)

    @property
    def unfinished(self) -> Array:
        """Whether some lane has work left."""
        return (self.due != Due.NOTHING).any()


@dataclasses.dataclass(frozen=True)
class CarefulLoop:
    """The careful attempt on one tile."""

    prepared: Prepared
    method: InteriorPointMethod
    with_face: bool = False
    """Whether the iterates go on past the solution until its face is clear, as a derivative needs."""
    trace_rows: int | None = None

    @property
    def model(self) -> Model:
        """The user's problem, scaled. Every status is about this one."""
        return self.prepared.model

    @property
    def _adaptive(self) -> bool:
        """Only the default method takes the steps of the linear phases and of smoothing."""
        return isinstance(self.method, Adaptive)

    @property
    def _tracer(self) -> Tracer:
        return Tracer(self.model, self.prepared.units, self.trace_rows)

    def solve(self) -> Answer:
        """The answer of an unbroken run."""
        return self.answer(self.run(self.first()))

    def run(self, carry: CarefulCarry) -> CarefulCarry:
        """The carry at the end, or once its `steps_left` are spent."""

        def may_go_on(carry: CarefulCarry) -> Array | bool:
            return True if carry.steps_left is None else carry.steps_left > 0

        def one_phase(carry: CarefulCarry) -> CarefulCarry:
            with jax.named_scope("careful"):
                carry = lax.while_loop(
                    lambda carry: carry.iterating.any() & may_go_on(carry), self._iterate, self._begin(carry)
                )
            return self._choose(carry)

        return lax.while_loop(lambda carry: carry.unfinished & may_go_on(carry), one_phase, carry)

    def first(self, found: BestSoFar | None = None, phase: Phase = Phase.SOLVE) -> CarefulCarry:
        """The carry from which the lanes whose status is RUNNING begin a phase."""
        model, prepared = self.model, self.prepared
        found = found or BestSoFar.blank(model, prepared.status, prepared.spent)

        def example() -> tuple[State, LinearResiduals, FaceSearch | None, Notes | None]:
            state = self.method.blank(model, prepared.guess)
            images = Images(model.b, model.c, model.P and model.c)
            residuals = model.residuals(state.point, images)._replace(sizes=images)
            notes = None if self.trace_rows is None else self._method_step(model, state, residuals)[1]
            return state, residuals, FaceSearch.at(model, state.point) if self.with_face else None, notes

        state, residuals, face, notes = lanes.blank(example)
        due = jnp.where(found.status == RUNNING, Due.BEGINNING, jnp.int32(Due.NOTHING))
        data = PhaseData(model.b, model.c, jnp.ones_like(prepared.tol))
        trace = self._tracer.blank(state, residuals, notes or {})
        first_phase = jnp.full_like(due, phase)
        return CarefulCarry(
            due, first_phase, data, state, state.point, residuals.sizes, found, face, notes, trace
        )

    def answer(self, end: CarefulCarry) -> Answer:
        """The answer at the end of a run."""
        model, found = self.model, end.found
        unsolved = (found.status == Status.INACCURATE) | (found.status == Status.NUMERICAL_ERROR)
        refuted = unsolved & (found.rays.infeasible == WITHIN_TOLERANCE)
        found = found._replace(status=jnp.where(refuted, jnp.int32(Status.PRIMAL_INFEASIBLE), found.status))
        if end.face is not None:
            # A linear program has a strictly complementary optimum, so only rounding can blur its face.
            reliable = end.face.clear if is_linear_program(model) else found.differentiable
            doubtful = wants_face(model) & ~reliable & (found.status == Status.OPTIMAL)
            found = found._replace(status=jnp.where(doubtful, jnp.int32(Status.INACCURATE), found.status))
        if model.smoothing is not None and not self._adaptive:
            # The default method takes the steps from another method's optimum to the centre.
            loop, wanted = CarefulLoop(self.prepared, Adaptive()), phases.smoothable(model, found.status)
            first = loop.first(found._replace(status=jnp.where(wanted, RUNNING, found.status)), Phase.SMOOTHING)
            found = loop.run(first).found
        trace, face = self._tracer.trimmed(end.trace, found.outer), end.face and end.face.face
        ray = found.rays.v, found.rays.y
        return Answer(found.status, found.best, ray, found.iterations, found.outer, face, trace)

    def _begin(self, carry: CarefulCarry) -> CarefulCarry:
        """The carry with the first point of each new phase, and the next point of each linear phase."""
        model, found, phase = self.model, carry.found, carry.phase
        beginning, renewing = carry.due == Due.BEGINNING, carry.due == Due.NEW_POINT
        ray = auxiliary.dual_ray(model, found, carry.state.point, phase, beginning) if self._adaptive else None
        data, relaxed = auxiliary.data_of(self.prepared.test, ray, phase)
        state = self.method.start(data.applied(model), self.prepared.guess)._replace(
            iterations=found.iterations
        )
        data = auxiliary.with_drawing_cost(model, data, state.point, phase)
        data = lanes.select(beginning | (renewing & (phase == Phase.NULL_SPACE)), data, carry.data)
        if ray is not None:
            state = auxiliary.adapted(model, state, phase, relaxed)
        state = lanes.select(beginning, state, carry.state)
        if ray is not None:
            point = auxiliary.special_points(
                model, found, state.point, (carry.state.point, ray), phase, beginning
            )
            state = state._replace(point=lanes.select(beginning | renewing, point, state.point))
        face = carry.face
        if face is not None:
            anew = beginning & among(phase, OPTIMISING) & (state.status == RUNNING)
            face = lanes.select(anew, FaceSearch.at(model, state.point), face)
        due = lanes.first_that_holds((beginning, Due.FIRST_TEST), (renewing, Due.TEST), otherwise=carry.due)
        return carry._replace(
            due=due, data=data, state=state, found=found.reopened(beginning, phase), face=face
        )

    def _iterate(self, carry: CarefulCarry) -> CarefulCarry:
        """Test each lane's point, and take a step where the phase goes on."""
        carry, here = self._tested(carry)
        stepping = carry.iterating & (carry.state.status == RUNNING)
        after_step = jnp.where(among(carry.phase, LINEAR), Due.NEW_POINT, jnp.int32(Due.TEST))
        due = lanes.first_that_holds((stepping, after_step), (carry.iterating, Due.CHOICE), otherwise=carry.due)

        def stepped(last: tuple[State, Notes | None]) -> tuple[State, Notes | None]:
            state = last[0].ended(~stepping, Status.MAX_ITER)  # The method must not work on a waiting lane.
            state, notes = self._method_step(carry.data.applied(self.model), state, here.residuals)
            new = state, None if last[1] is None else lanes.widen(notes, len(stepping))
            return new if len(stepping) == 1 else lanes.select(stepping, new, last)

        state, notes = lanes.if_any(stepping, stepped, (carry.state, carry.notes))
        steps_left = None if carry.steps_left is None else carry.steps_left - 1
        return carry._replace(due=due, state=state, before=here.point, notes=notes, steps_left=steps_left)

    def _choose(self, carry: CarefulCarry) -> CarefulCarry:
        """The carry with the next phase, or the final status, of each lane whose phase has ended."""
        choosing, found = carry.due == Due.CHOICE, carry.found
        following = phases.following(self.prepared.test, self.method, found.ending(), carry.phase)
        status, phase = lanes.select(choosing, following, (found.status, carry.phase))
        due = jnp.where(choosing, jnp.where(status == RUNNING, Due.BEGINNING, Due.NOTHING), carry.due)
        return carry._replace(due=due.astype(jnp.int32), phase=phase, found=found._replace(status=status))

    def _method_step(self, model: Model, state: State, residuals: LinearResiduals) -> tuple[State, Notes]:
        residuals = residuals if self._adaptive else residuals._replace(sizes=None)
        return self.method.step(model, state, residuals, self.prepared.tol)

    def _evaluated(self, carry: CarefulCarry, testing: Array) -> Evaluated:
        """The iterate with its products and residuals. Their magnitudes are found only when they are needed."""
        model, state, phase, auxiliary_model = (
            self.model,
            carry.state,
            carry.phase,
            carry.data.applied(self.model),
        )
        # A ray has h = 0, and a ray y takes no sign from s.
        point = auxiliary_model.admissible(
            state.point, jnp.where(among(phase, PROJECTIONS), 0, state.point.tau)
        )
        if point.y is not state.point.y:
            of_y = among(phase, (Phase.DUAL_PROJECTION, Phase.NULL_SPACE))
            point = point._replace(y=jnp.where(of_y, state.point.y, point.y))
        v = model.cone.variables(point.x)
        images = model.images(v, point.y)
        sizes = model.plan.if_any(
            testing | (carry.iterating & self.method.needs_sizes(state)),
            lambda _: self.prepared.test.magnitudes.images(lanes.absolute(v), jnp.abs(point.y)),
            carry.sizes,
        )
        if self._adaptive:
            weighted = images._replace(curvature=lanes.scale(carry.data.weight, images.curvature))
            residuals = auxiliary.residuals_of(carry.data, auxiliary_model.residuals(point, weighted), phase)
            state = state._replace(point=point)
        else:
            residuals = auxiliary_model.residuals(state.point)
        return Evaluated(phase, state, residuals._replace(sizes=sizes), point, images, carry.before)

    def _tested(self, carry: CarefulCarry) -> tuple[CarefulCarry, Evaluated]:
        """The carry, whose state is RUNNING where the phase goes on; and the point that was tested."""
        prepared, model, method, tol = self.prepared, self.model, self.method, self.prepared.tol
        state, phase, stepped = carry.state, carry.phase, carry.due == Due.TEST
        undecided, smoothing = carry.iterating & (carry.found.status == RUNNING), phase == Phase.SMOOTHING
        ended = (state.status != RUNNING) | ((state.iterations >= prepared.max_iter) & ~smoothing)
        testing = undecided & (ended | (stepped & (among(phase, LINEAR) | ~method.is_far(state, tol))))
        here, solving = self._evaluated(carry, testing), stepped & among(phase, OPTIMISING)
        trace = self._tracer.record(
            carry.trace, undecided & solving, here.state, here.residuals, carry.notes or {}
        )

        monitor = Monitor(prepared.test, method, prepared.max_iter, self.with_face)
        found, polishing = model.plan.if_any(
            testing,
            lambda last: monitor.updated(last[0], here, testing),
            (carry.found, jnp.zeros_like(testing)),
        )
        status, face, state = found.status, carry.face, here.state
        if face is not None:
            solved = (found.progress.error <= tol) & resolved(model, here.point, tol)
            face = face.including(model, here.point, solving, solved)
            searching = solving & wants_face(model) & (status == Status.OPTIMAL) & (face.left > 0) & ~ended
            status = jnp.where(searching, RUNNING, status)
        if self._adaptive:
            # A problem without an interior has no central path. Its residuals are left at the tolerance, and so
            # it ends at the centre of a problem perturbed by that much, which exists (Lemma 2.2.1).
            feasible = jnp.maximum(found.best.errors.primal, found.best.errors.dual) <= tol
            state = adaptive.with_centring(state, jnp.where(smoothing, feasible, polishing))
        state = state._replace(status=status)
        state = state if len(status) == 1 else lanes.select(carry.iterating, state, carry.state)
        return carry._replace(
            state=state, sizes=here.residuals.sizes, found=found, face=face, trace=trace
        ), here
