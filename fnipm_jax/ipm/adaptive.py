"""The default method, and its step with every safeguard, which the careful attempt takes."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.orthant import PROXIMAL
from fnipm_jax.ipm import curve
from fnipm_jax.ipm.method import InteriorPointMethod, Notes, State, value
from fnipm_jax.ipm.model import Guess, LinearResiduals, Model, Point
from fnipm_jax.ipm.newton import HomogeneousSystem, Safeguards
from fnipm_jax.ipm.starts import fitted_start, warm_start
from fnipm_jax.kkt.linalg.cholesky import GROWTH
from fnipm_jax.kkt.linalg.factor import GREATEST_SHIFT, least_shift
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.plan import Attempt
from fnipm_jax.runtime.xla import once

REFINEMENTS = 8
"""The most corrections to one term of the curve."""
MISSES = 4
"""The method gives up after this many steps in a row that fail to lower the residuals."""
SLOW = 0.3
"""A step has stalled if it misses its aim and leaves this share of the residuals."""
FLOOR_STEP = 100.0
"""A step that misses its aim moves the least pivot of the variables by this factor."""
NOISE = 100
"""An entry of a residual counts as missed only above this multiple of its rounding error."""
GAP_MISS = 0.1
"""On a curved cone, a step is too inexact if its error in r_b moves the gap by this share of its size."""
RAY = 1e3
"""An iterate is turning into an improving ray once κ and -c·x are about this multiple of τ."""


class StepKind(enum.IntEnum):
    """What the steps of a lane are for."""

    PATH = 0
    """They follow the central path to its end."""
    LEVEL = 1
    """They go to the centre at the μ of `smoothing`."""
    PROJECTION = 2
    """Each is a whole Newton step that only restores linear equations."""
    INVERSE_ITERATION = 3
    """Each is one plain solve with the normal matrix."""


class Accuracy(NamedTuple):
    """How well the steps have met their linear equations, and the safeguards that this has called for."""

    size: Array
    """The size of the residuals before the last step."""
    expected: Array
    """The size at which that step should have left them."""
    misses: Array
    """How many steps in a row have missed that size, with μ far below it."""
    refining: Array
    """Whether directions are refined. Unless the plan always does so, that waits for a stall or a ray."""
    second_factor: Array
    floor_share: Array
    shift: Array
    """These three are the `Safeguards` of the next step."""


class StepMemory(NamedTuple):
    """What one safeguarded step leaves for the next."""

    kind: Array
    nu: Array
    """The share of the first residuals that is left."""
    delta: Array
    after_short: Array
    """Whether the last step was a short one along the curve."""
    centring: Array
    """0, or the number of the centring step to take next, which keeps μ and the residuals."""
    accuracy: Accuracy


@value()
class Adaptive(InteriorPointMethod):
    """Full steps of the largest safe θ, on equilibrated data. It needs no setting.

    The method keeps the thesis's frame: each iterate is within δ ≤ 1/√2 of the centre of a perturbed problem,
    and μ and the residuals fall by one factor 1-θ. It runs in the homogeneous model, whose τ takes the place
    of a guess at ζ and whose iterates become Farkas rays when there is no solution. A step follows a
    polynomial curve that re-centres as it descends, and costs one factorization.

    A lean first attempt answers the usual problem. The others are solved again with every safeguard.

    Attributes:
        order: the degree of the curve, which is the number of solves with each factorization. By default it
            grows with the problem.
        mixed_precision: whether a dense LP or QP in float64 is factored in float32, with its solves refined in
            float64. A member gets a float64 factor in the steps where that does not converge.
    """

    order: int | None = None
    mixed_precision: bool = dataclasses.field(default=False, kw_only=True)

    attempts = Attempt.LEAN, Attempt.CAREFUL
    takes_quadratic = True
    takes_nonsymmetric = True
    takes_start = True

    def __post_init__(self) -> None:
        if self.order is not None and (type(self.order) is not int or not 2 <= self.order <= 32):
            raise ValueError(f"order must be an integer from 2 to 32, not {self.order!r}")
        if not isinstance(self.mixed_precision, bool):
            raise TypeError(f"mixed_precision must be True or False, not {self.mixed_precision!r}")

    def max_iter(self, size: int) -> int:
        # A hard problem takes up to 100, and its answer may need two more solves to confirm it.
        return 2 * super().max_iter(size)

    def trace_rows(self, size: int) -> int:
        return super().max_iter(size)

    def start(self, model: Model, guess: Guess | None) -> State:
        point = fitted_start(model)
        return self._at(model, point if guess is None else warm_start(model, guess, point))

    def blank(self, model: Model, guess: Guess | None) -> State:
        return self._at(model, model.start(1.0))

    def _at(self, model: Model, point: Point) -> State:
        one, zero = jnp.ones_like(point.tau), jnp.zeros_like(point.tau, jnp.int32)
        never, refining = zero > 0, (point.tau < 1) | model.plan.refines
        accuracy = Accuracy(one, jnp.inf * one, zero, refining, never, one, least_shift(one.dtype) * one)
        return State.at(point, StepMemory(zero + StepKind.PATH, one, 0 * one, never, zero, accuracy))

    def step(self, model: Model, state: State, residuals: LinearResiduals, tol: Array) -> tuple[State, Notes]:
        point, memory, running = state.point, state.memory, state.status == RUNNING
        rank, gap = model.cone.degree(point.s) + 1, model.complementarity(point) + point.tau * point.kappa
        rounding = model.rounding(point, lanes.keep(_refining(memory), residuals.sizes))
        accuracy = _reviewed(model, state, residuals, rounding, gap)
        aim, linear = _aim(model, memory, gap / rank, rank), memory.kind >= StepKind.PROJECTION

        # Inverse iteration is not refined, and is as accurate as its weights are even. So each floor is 1.
        even = 1 / PROXIMAL[gap.dtype.itemsize * 8]
        floor_share = jnp.where(memory.kind == StepKind.INVERSE_ITERATION, even, accuracy.floor_share)
        safeguards = Safeguards(accuracy.shift, running & accuracy.second_factor, rounding, floor_share)
        refinements = REFINEMENTS * (running & accuracy.refining)
        system = HomogeneousSystem(model, point, residuals.above(rounding), aim.mu, refinements, safeguards)
        order, failed = self.order or model.plan.order, system.kkt.failed
        moved, length, delta = curve.step(system, aim, gap, order, running, whole=linear & ~failed)
        retried = failed & (system.kkt.shift < GREATEST_SHIFT)
        if not model.cone.polyhedral:
            # Later steps could not make up for an inexact one, so it is found again with a second factor.
            inexact = _misses_gap(model, moved, (1 - aim.eta * length) * residuals.rows, rounding[0], tol)
            inexact &= (memory.kind == StepKind.PATH) & ~accuracy.second_factor
            moved, length = lanes.select(inexact, point, moved), jnp.where(inexact, 0, length)
            accuracy = accuracy._replace(second_factor=accuracy.second_factor | inexact)
            retried |= inexact
        theta = aim.eta * length

        # At a degenerate vertex rounding can spoil a factor without failing it. A larger shift mends both.
        blocked = aim.newton & ~retried & (length == 0)
        spoilt = blocked & (accuracy.shift < thresholds.SHIFT_AFTER_BLOCKED_STEP(gap.dtype))
        spoilt &= model.cone.polyhedral
        memory = memory._replace(
            nu=(1 - theta) * memory.nu,
            delta=jnp.where(length > 0, delta, memory.delta),
            after_short=jnp.where(retried, memory.after_short, curve.is_short(aim, length, rank)),
            accuracy=accuracy._replace(
                expected=jnp.where(linear, jnp.inf, jnp.where(theta < 1, 1 - theta, 1e-4) * accuracy.size),
                shift=system.kkt.shift * jnp.where(spoilt, GROWTH, 1).astype(gap.dtype),
            ),
        )
        notes = {
            "mu": (1 - theta) * aim.mu,
            "nu": memory.nu,
            "theta": theta,
            "delta": memory.delta,
            "refined": accuracy.refining.astype(gap.dtype),
            "centering_steps": jnp.asarray(aim.newton, gap.dtype),
        }
        stuck = (blocked & ~spoilt) | (accuracy.misses >= MISSES)
        return state.moved(moved, system.factorizations, memory).ended(stuck, Status.INACCURATE), notes

    def needs_sizes(self, state: State) -> Array:
        return _refining(state.memory) | state.memory.accuracy.second_factor

    def is_far(self, state: State, tol: Array) -> Array:
        # τκ is close to μ.
        return state.point.tau * state.point.kappa > 100 * tol

    def needs_polish(self, model: Model, state: State) -> Array | bool:
        memory = state.memory
        return not model.cone.polyhedral and curve.needs_polish(
            model.cone, state.point, memory.delta, memory.centring
        )


def with_kind(state: State, kind: Array, refined: Array) -> State:
    """A first state whose steps are of another kind, and are refined from the start where that is asked for."""
    accuracy = state.memory.accuracy._replace(refining=state.memory.accuracy.refining | refined)
    return state._replace(memory=state.memory._replace(kind=kind, accuracy=accuracy))


def with_centring(state: State, where: Array) -> State:
    """The state whose next step only lowers δ in these lanes."""
    return state._replace(memory=state.memory._replace(centring=jnp.where(where, state.memory.centring + 1, 0)))


def shows_no_ray(point: Point) -> Array:
    """Where κ is so far below τ that the iterate is on its way to a solution."""
    return point.kappa < 1e-2 * point.tau


def _refining(memory: StepMemory) -> Array:
    return memory.accuracy.refining & (memory.kind != StepKind.INVERSE_ITERATION)


def _aim(model: Model, memory: StepMemory, mu: Array, rank: Array) -> curve.Aim:
    aim = curve.descent(mu, rank, memory.after_short)
    if model.smoothing is not None:
        aim = curve.at_level(aim, memory.kind == StepKind.LEVEL, model.smoothing)
    aim = curve.at_level(curve.centring(aim, memory.centring > 0), memory.kind == StepKind.INVERSE_ITERATION, 1)
    linear = memory.kind >= StepKind.PROJECTION
    return once(
        aim._replace(
            newton=aim.newton | linear, curved=aim.curved & ~linear, homogeneous=aim.homogeneous & ~linear
        )
    )


def _misses_gap(model: Model, moved: Point, aimed_rows: Array, rounding: Array, tol: Array) -> Array:
    """Where a step has left r_b so far from its aim that the gap between the objectives suffers.

    An error e in r_b takes y·e from τ(c·x - b·y), which is otherwise near -τκ. With no interior, y grows along
    the very direction that the factor loses first. So y·e shows that loss some steps before the size of e does.
    """
    v = model.cone.variables(moved.x)
    error = model.b * moved.tau - model.A.apply(v) - aimed_rows
    noise = NOISE * (rounding + jnp.finfo(error.dtype).eps * moved.tau)
    gap_error = lanes.dot(moved.y, jnp.where(jnp.abs(error) > noise, error, 0))
    # A last long step takes κ far below the tolerance, where a miss does no harm.
    gap_size = moved.kappa + tol * jnp.abs(lanes.dot(model.c, v))
    # A step towards a ray misses r_b because the rows contradict each other, which no factor mends.
    return (jnp.abs(gap_error) > GAP_MISS * moved.tau * gap_size) & shows_no_ray(moved)


def _reviewed(
    model: Model, state: State, residuals: LinearResiduals, rounding: tuple[Array, Tree], gap: Array
) -> Accuracy:
    """The accuracy after comparing the residuals with what the last step aimed at."""
    point, last, refining = state.point, state.memory.accuracy, _refining(state.memory)
    eps = jnp.finfo(gap.dtype).eps
    # Each entry is measured against its own datum, and counts as a miss only above its rounding error.
    unknown = jnp.where(refining, 0, eps * point.tau)
    relative = jax.tree.map(lambda r, data: r / (1 + jnp.abs(data)), residuals.linear, (model.b, model.c))
    real = jax.tree.map(
        lambda r, error, size: jnp.where(jnp.abs(r) > NOISE * (error + unknown), size, 0),
        residuals.linear,
        rounding,
        relative,
    )
    cost, size, primal, dual = lanes.reductions(
        [lanes.multiply(model.c, model.cone.variables(point.x))], [relative, *real]
    )
    miss = jnp.maximum(primal, dual) / last.expected
    stalled = (miss > 1.5) & (jnp.maximum(primal, dual) > SLOW * last.size)
    # An improving ray is held to a tolerance that the regularization of free variables would miss.
    ray = jnp.minimum(point.kappa, -2 * cost) > RAY * point.tau + point.kappa / 2
    # A step misses r_c by the least pivot times its length, and r_b by rounding over that pivot.
    share = last.floor_share * jnp.where(miss > 1.5, jnp.where(dual > primal, 1 / FLOOR_STEP, FLOOR_STEP), 1)
    # A centre needs no second factor, which would let y drift along dependent rows until rounding hid r_c.
    second = (stalled if model.cone.polyhedral else miss > 1.01) & (state.memory.kind != StepKind.LEVEL)
    second |= last.second_factor
    late = gap < thresholds.UNREFINED_GAP(gap.dtype)
    return last._replace(
        size=size,
        misses=jnp.where(refining & (miss > 1.5) & (gap < 1e-2 * size), last.misses + 1, 0),
        refining=refining | stalled | ray | (False if model.cone.polyhedral else second | late),
        second_factor=second,
        floor_share=jnp.clip(share, thresholds.LEAST_FLOOR_SHARE(gap.dtype), 1).astype(gap.dtype),
    )
