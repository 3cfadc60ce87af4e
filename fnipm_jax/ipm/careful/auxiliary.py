"""The auxiliary problem of each phase: its data, its residuals and the point from which it starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import Local
from fnipm_jax.cones.orthant import PROXIMAL
from fnipm_jax.ipm.adaptive import StepKind, with_kind
from fnipm_jax.ipm.careful.phases import LINEAR, PROJECTIONS, SEARCHES, Phase, among, projects_rays
from fnipm_jax.ipm.careful.progress import BestSoFar
from fnipm_jax.ipm.certificates import likely_error
from fnipm_jax.ipm.method import State
from fnipm_jax.ipm.model import LinearResiduals, Model, Point
from fnipm_jax.ipm.smoothing import nearest_centre
from fnipm_jax.ipm.starts import OUTLIER, unit_start
from fnipm_jax.ipm.termination import StoppingTest
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.xla import once


class PhaseData(NamedTuple):
    """What a lane's steps take for b, c and the weight of P."""

    b: Array
    c: Tree
    weight: Array

    def applied(self, model: Model) -> Model:
        """The model on which the method steps."""
        return model.weighted(self.weight)._replace(b=self.b, c=self.c)


class DualRay(NamedTuple):
    """The y from which a linear phase goes on. When REFINED begins, it is what NULL_SPACE has found."""

    y: Array
    reduced: Tree
    """-Aᵀy."""


def dual_ray(model: Model, found: BestSoFar, point: Point, phase: Array, beginning: Array) -> DualRay:
    """The best ray y so far where a phase begins, and otherwise that of the last step."""
    # r_b has the same part outside the range of A as b, and is small where a large block has been solved.
    unlikely = found.rays.infeasible >= likely_error(point.y.dtype)
    y = jnp.where((phase == Phase.NULL_SPACE) & unlikely, found.best.rows, found.rays.y)
    y = _cleaned(jnp.where(beginning & (phase != Phase.REFINED), y, point.y))
    return DualRay(y, model.A.adjoint(-y))


def data_of(test: StoppingTest, ray: DualRay | None, phase: Array) -> tuple[PhaseData, Array]:
    """The data with which a phase begins; and where they are relaxed by leaving out a small contradiction.

    That is the part of b along a null vector y of Aᵀ, which no point can meet. Any other change of b, however
    small, could move the optimum of a problem without an interior.
    """
    model, b, relaxed = test.model, test.model.b, jnp.zeros_like(phase, bool)
    if ray is not None:
        y = ray.y
        # The columns of fixed variables are no part of A any more.
        reduced = model.cone.dual_residual(ray.reduced, lanes.zeros_like(model.start(1.0).s))
        along, squared, in_tolerances, image = lanes.reductions(
            [b * y, y * y], [y / test.row_tolerances(), reduced]
        )
        size = jnp.abs(excess := along / squared)
        relaxed = (phase == Phase.REFINED) & (image < thresholds.RAY_SUPPORT(y.dtype))
        relaxed &= (size * in_tolerances < 1) & (size > 16 * jnp.finfo(y.dtype).eps)
        b = jnp.where(phase == Phase.NULL_SPACE, y, b - lanes.keep(relaxed, excess * y))
    b = jnp.where(among(phase, (*PROJECTIONS, Phase.BOUNDEDNESS)), 0, b)
    c = lanes.keep(~among(phase, PROJECTIONS + SEARCHES), model.c)
    without_p = among(phase, (*SEARCHES, Phase.DUAL_PROJECTION, Phase.NULL_SPACE))
    return PhaseData(b, c, (~without_p).astype(b.dtype)), relaxed


def with_drawing_cost(model: Model, data: PhaseData, start: Point, phase: Array) -> PhaseData:
    """The data with a cost for the phases that search for a feasible point, once their start is known.

    With c = 0 an iterate stays far out on a ray, where rounding hides its rows. The cost Gᵀs/τ of the start,
    for which the dual has an interior, draws it in.
    """
    if not model.cone.polyhedral:
        return data
    cost = lanes.scale(1 / start.tau, model.cone.G_transpose(start.s))
    return data._replace(c=lanes.select(among(phase, SEARCHES), cost, data.c))


def adapted(model: Model, start: State, phase: Array, relaxed: Array) -> State:
    """The default method's first state, with the kind of step that the phase needs."""
    kind = lanes.first_that_holds(
        (phase == Phase.NULL_SPACE, StepKind.INVERSE_ITERATION),
        (among(phase, PROJECTIONS), StepKind.PROJECTION),
        (phase == Phase.SMOOTHING, StepKind.LEVEL),
        otherwise=jnp.int32(StepKind.PATH),
    )
    start = with_kind(start, kind, refined=(phase > Phase.SOLVE) & (phase < Phase.SMOOTHING))
    repeated = (phase == Phase.REFINED) & ~relaxed
    if model.P is not None:
        # From a start far out, a small block may stay far out along the null space of P, where rounding hides
        # its way back. So the second solve starts at τ = 1.
        far = repeated & (start.point.tau < 1)
        start, repeated = (
            start._replace(point=lanes.select(far, unit_start(model), start.point)),
            repeated & ~far,
        )
    # If the first solve was refined already, the same solve again would end as it did.
    return start.ended(repeated, Status.INACCURATE) if model.plan.refines else start


def residuals_of(data: PhaseData, residuals: LinearResiduals, phase: Array) -> LinearResiduals:
    """The residuals on which a phase steps.

    A projection has h = 0. Inverse iteration has the last y for r_b and nothing else, so that its step is
    (A D Aᵀ + δ)⁻¹y, in which the null space outgrows the rest by 1/δ.
    """
    rows, (dual, bound), _ = residuals
    inverse = phase == Phase.NULL_SPACE
    local = Local(lanes.keep(~inverse, dual), lanes.keep(~among(phase, LINEAR), bound))
    return LinearResiduals(lanes.select(inverse, data.b, rows), local)


def special_points(
    model: Model, found: BestSoFar, start: Point, last: tuple[Point, DualRay], phase: Array, beginning: Array
) -> Point:
    """The method's start, except where a phase has its own. A linear phase goes on from the `last` step."""
    rays, (last_point, ray) = found.rays, last
    point = lanes.select(phase == Phase.NULL_SPACE, model.start(1.0)._replace(y=ray.y), start)
    point = lanes.select(phase == Phase.DUAL_PROJECTION, _on_dual_ray(model, ray), point)
    if projects_rays(model):
        # The best ray may be an early one. After a second solve the last iterate has its turn.
        likely = (rays.unbounded < likely_error(ray.y.dtype)) & (found.last_solve == Phase.SOLVE)
        v = lanes.select(
            beginning & likely, _without_penalties(rays.v, model.c), model.cone.variables(last_point.x)
        )
        point = lanes.select(phase == Phase.PROJECTION, _on_ray(model, v), point)
    if model.smoothing is None:
        return point
    smoothing = beginning & (phase == Phase.SMOOTHING)
    return model.plan.if_any(
        smoothing, lambda other: lanes.select(smoothing, nearest_centre(model, *found.best[:3]), other), point
    )


def _cleaned(ray: Tree) -> Tree:
    """A ray with the largest entry 1, and with zeros in place of what rounding has left."""
    size = lanes.largest(ray)
    noise = thresholds.RAY_NOISE(size.dtype) * size
    return once(jax.tree.map(lambda entries: jnp.where(jnp.abs(entries) > noise, entries / size, 0), ray))


def _without_penalties(ray: Tree, c: Tree) -> Tree:
    """A ray of gain 1 without its small entries of huge cost, whose least move would outweigh that gain."""
    size = lanes.largest(ray)
    return jax.tree.map(
        lambda v, c: jnp.where((jnp.sign(v) * c > OUTLIER) & (v * v * jnp.abs(c) < size**2), 0, v), ray, c
    )


def _on_ray(model: Model, v: Tree) -> Point:
    """The point from which a Newton step is the projection of v on Av = 0 and Pv = 0.

    With b, c and h at zero its residuals are those of the ray. Its Hessian s/p is small beside P, except at the
    zeros of v, which therefore stay zero.
    """
    one = jnp.ones(lanes.width(v), model.b.dtype)
    x, s = model.cone.on_ray(model.cone.recession(_cleaned(v)), PROXIMAL[8 * one.dtype.itemsize])
    return Point(x, jnp.zeros_like(model.b), s, one, 0 * one)


def _on_dual_ray(model: Model, ray: DualRay) -> Point:
    """The point from which a Newton step makes -Aᵀy vanish, except where it is clearly inside the dual cone.

    Its only gap is τκ, which holds τ in place.
    """
    (x, s), one = model.cone.on_dual_ray(ray.reduced), jnp.ones(ray.y.shape[-1], ray.y.dtype)
    return Point(x, ray.y, s, one, 2 * one)
