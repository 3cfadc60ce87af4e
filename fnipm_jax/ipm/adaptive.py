"""The default method: full steps along a curve, with θ as large as δ ≤ 1/√2 allows."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import SymmetricCone
from fnipm_jax.cones.orthant import PROXIMAL
from fnipm_jax.ipm import curve
from fnipm_jax.ipm.curve import Aim
from fnipm_jax.ipm.method import LINEAR, Method, Notes, Phase, State, among, value
from fnipm_jax.ipm.model import Guess, Model, Point, Residuals
from fnipm_jax.ipm.newton import HomogeneousSystem, Safeguards
from fnipm_jax.ipm.starts import cold_start, warm_start
from fnipm_jax.kkt.linalg.cholesky import GROWTH
from fnipm_jax.kkt.linalg.factor import GREATEST_SHIFT, least_shift
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.xla import once

SHORT = (0.03, 0.1)
"""A curve that allows less than 100 times a Newton step's θ, kept within this range, is followed by one."""
REFINEMENTS = 8
"""The most corrections to one term of the curve."""
MISSES = 4
"""The method gives up after this many steps in a row that fail to lower the residuals."""
SLOW = 0.3
"""A step has stalled if it misses its aim and leaves this share of the residuals."""
FLOOR_STEP = 100.0
"""The factor by which a step that misses its aim moves the least pivot of the variables."""
RAY = 1e3
"""An iterate is turning into an improving ray once κ and -c·x are about this multiple of τ."""
POLISHED = 0.01
"""The δ to which the last point is centred, on a curved cone."""


class Accuracy(NamedTuple):
    """How well the steps have met their linear equations, and the safeguards that this has called for."""

    size: Array
    """The size of the residuals before the last step."""
    expected: Array
    """The size that it should have left them at."""
    misses: Array
    """How many steps in a row have missed that size, with μ far below it."""
    refining: Array
    """Whether directions are refined. Unless the plan does so always, that waits for a stall or a ray."""
    second_factor: Array
    floor_share: Array
    shift: Array
    """See `Safeguards`."""


class Memory(NamedTuple):
    nu: Array
    """The share of the first residuals that is left."""
    delta: Array
    """The proximity after the last step."""
    short: Array
    """Whether that step was a short one along the curve."""
    polish: Array
    """0, or the number of the centering step to take next on a point that meets the tolerance."""
    accuracy: Accuracy


@value()
class Adaptive(Method):
    """Full steps of the largest safe θ, on equilibrated data. It needs no setting.

    The method keeps the thesis's frame: each iterate is within δ ≤ 1/√2 of the centre of a perturbed problem,
    and μ and the residuals fall by one factor 1-θ. It runs in the homogeneous model, whose τ takes the place
    of a guess at ζ and whose iterates become Farkas rays when there is no solution. A step follows a
    polynomial curve that re-centres as it descends, and costs one factorization.

    Attributes:
        order: the degree of the curve, which is the number of solves with each factorization. By default it
            grows with the problem.
        mixed_precision: whether a dense LP or QP in float64 is factored in float32, with its solves refined in
            float64. A member gets a float64 factor in the steps where that does not converge.
    """

    order: int | None = None
    mixed_precision: bool = dataclasses.field(default=False, kw_only=True)

    takes_quadratic = True
    takes_nonsymmetric = True
    takes_start = True
    takes_phases = True

    def __post_init__(self) -> None:
        if self.order is not None and (type(self.order) is not int or not 2 <= self.order <= 32):
            raise ValueError(f"order must be an integer from 2 to 32, not {self.order!r}")
        if not isinstance(self.mixed_precision, bool):
            raise TypeError(f"mixed_precision must be True or False, not {self.mixed_precision!r}")

    def start(self, model: Model, guess: Guess | None) -> State:
        point = cold_start(model)
        if guess is not None:
            point = warm_start(model, guess, point)
        return self._at(model, point)

    def blank(self, model: Model, guess: Guess | None) -> State:
        return self._at(model, model.start(1.0))

    def _at(self, model: Model, point: Point) -> State:
        one, zero = jnp.ones_like(point.tau), jnp.zeros_like(point.tau, jnp.int32)
        never, refining = zero > 0, (point.tau < 1) | model.plan.refines
        accuracy = Accuracy(one, jnp.inf * one, zero, refining, never, one, least_shift(one.dtype) * one)
        return State.at(point, Memory(one, 0 * one, never, zero, accuracy))

    def step(self, model: Model, state: State, residuals: Residuals, tol: Array) -> tuple[State, Notes]:
        point, memory, plan = state.point, state.memory, model.plan
        running, whole = state.status == RUNNING, among(state.phase, LINEAR)
        rank, gap = model.cone.degree(point.s) + 1, model.complementarity(point) + point.tau * point.kappa
        rounding = model.rounding(point, lanes.keep(_refining(state), residuals.sizes))
        accuracy = _reviewed(model, state, residuals, rounding, gap)

        # By Lemmas 1.3.2 and 1.3.5, a Newton step of this θ leads from δ ≤ 1/√2 to δ ≤ 1/2.
        proved = 2 / (rank + 2)
        aim = _aim(model, state, gap / rank, proved)
        refinements = REFINEMENTS * (running & accuracy.refining) if plan.safeguards else 0
        second = running & accuracy.second_factor if plan.safeguards else None
        # Inverse iteration is not refined, and is as accurate as its weights are even. So each floor is 1.
        share = jnp.where(
            state.phase == Phase.NULL_SPACE, 1 / PROXIMAL[gap.dtype.itemsize * 8], accuracy.floor_share
        )
        safeguards = Safeguards(accuracy.shift, second, rounding, share)
        system = HomogeneousSystem(model, point, residuals.above(rounding), aim.mu, refinements, safeguards)

        terms = curve.terms_of(system, aim, gap, self.order or plan.order)
        length, delta = curve.search(system, aim, terms, plan.trials)
        length = jnp.where(whole & ~system.kkt.failed, 1, length)
        theta = aim.eta * length
        moved = curve.point_at(system, aim, terms, length)

        # At a degenerate vertex rounding can spoil a factor without failing it. A larger shift mends both.
        retry = system.kkt.failed & (system.kkt.shift < GREATEST_SHIFT)
        blocked = aim.newton & ~retry & (length == 0)
        spoilt = (
            blocked & model.cone.polyhedral & (accuracy.shift < thresholds.SHIFT_AFTER_BLOCKED_STEP(gap.dtype))
        )
        accuracy = accuracy._replace(
            expected=jnp.where(whole, jnp.inf, jnp.where(theta < 1, 1 - theta, 1e-4) * accuracy.size),
            shift=system.kkt.shift * jnp.where(spoilt, GROWTH, 1).astype(gap.dtype),
        )
        short = jnp.where(retry, memory.short, ~aim.newton & (theta < jnp.clip(100 * proved, *SHORT)))
        memory = Memory(
            (1 - theta) * memory.nu, jnp.where(length > 0, delta, memory.delta), short, memory.polish, accuracy
        )
        notes = {
            "mu": (1 - theta) * aim.mu,
            "nu": memory.nu,
            "theta": theta,
            "delta": memory.delta,
            "refined": accuracy.refining.astype(gap.dtype),
            "centering_steps": aim.newton.astype(gap.dtype),
        }
        stuck = (blocked & ~spoilt) | (accuracy.misses >= MISSES)
        return state.moved(moved, system.factorizations, memory).ended(stuck, Status.INACCURATE), notes

    def max_iter(self, size: int) -> int:
        # A hard problem takes up to 100, and its answer may need two more solves to confirm it.
        return 2 * super().max_iter(size)

    def trace_rows(self, size: int) -> int:
        return super().max_iter(size)

    def safeguarded(self, state: State) -> Array:
        return _refining(state) | state.memory.accuracy.second_factor

    def far(self, state: State, tol: Array) -> Array:
        # τκ is close to μ.
        return state.point.tau * state.point.kappa > 100 * tol

    def polish(self, model: Model, state: State, solved: Array) -> tuple[State, Array | bool]:
        # On a curved cone x is off by about δ√μ, which is far more than the gap. Centering removes that.
        if model.cone.polyhedral:
            return state, False
        memory = state.memory
        again = solved & (memory.delta > POLISHED) & (memory.polish < 3)
        if not isinstance(model.cone, SymmetricCone):
            # The last step often ends at a μ, about κ/τ, where δ is rounding error and δ√μ is below √eps.
            again &= memory.delta**2 * state.point.kappa > jnp.finfo(memory.delta.dtype).eps * state.point.tau
        return state._replace(memory=memory._replace(polish=jnp.where(again, memory.polish + 1, 0))), again


def _refining(state: State) -> Array:
    wanted = state.memory.accuracy.refining | ((state.phase > Phase.SOLVE) & (state.phase < Phase.APPROACH))
    return wanted & (state.phase != Phase.NULL_SPACE)


def _aim(model: Model, state: State, mu: Array, proved: Array) -> Aim:
    """The kind of each lane's step: along the curve, a Newton step, or one that keeps μ."""
    memory, phase, linear = state.memory, state.phase, among(state.phase, LINEAR)
    smoothing, centring = phase >= Phase.APPROACH, (memory.polish > 0) | (phase == Phase.CENTRING)
    eta = lanes.first_that_holds((centring, 0), (memory.short, proved), otherwise=jnp.ones_like(mu))
    fall = jnp.where(smoothing | (phase == Phase.NULL_SPACE), 0, eta)
    newton = centring | memory.short | linear
    # Where μ stays no bound has to be kept, and the higher terms centre better.
    bent = (~newton | (fall == 0)) & ~linear
    mu = jnp.where(phase == Phase.NULL_SPACE, 1, mu)
    mu = mu if model.smoothing is None else jnp.where(smoothing, model.smoothing, mu)
    return once(Aim(mu, eta, fall, newton, bent, ~linear & ~smoothing))


def _reviewed(
    model: Model, state: State, residuals: Residuals, rounding: tuple[Array, Tree], gap: Array
) -> Accuracy:
    """The accuracy after comparing the residuals with what the last step aimed at."""
    point, last, refining = state.point, state.memory.accuracy, _refining(state)
    eps = jnp.finfo(gap.dtype).eps
    # Each entry counts against its own datum, and as a miss only above its rounding error.
    unknown = jnp.where(refining, 0, eps * point.tau)
    relative = jax.tree.map(lambda r, data: r / (1 + jnp.abs(data)), residuals.linear, (model.b, model.c))
    real = jax.tree.map(
        lambda r, error, size: jnp.where(jnp.abs(r) > 100 * (error + unknown), size, 0),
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
    second = (stalled if model.cone.polyhedral else miss > 1.01) & (state.phase < Phase.APPROACH)
    late = gap < thresholds.UNREFINED_GAP(gap.dtype)
    return last._replace(
        size=size,
        misses=jnp.where(refining & (miss > 1.5) & (gap < 1e-2 * size), last.misses + 1, 0),
        refining=refining | stalled | ray | (False if model.cone.polyhedral else second | late),
        second_factor=last.second_factor | second,
        floor_share=jnp.clip(share, thresholds.LEAST_FLOOR_SHARE(gap.dtype), 1).astype(gap.dtype),
    )
