"""Which phase follows which, and the data and the point with which each begins.

A phase only changes b, c, the weight of P and the first point. Its steps go through the one factorization and
the one solve of the loop, and its results through the same tests on the user's data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import Local, SymmetricCone
from fnipm_jax.cones.orthant import PROXIMAL
from fnipm_jax.ipm.certificates import likely_error
from fnipm_jax.ipm.judge import Task, Verdict
from fnipm_jax.ipm.method import LINEAR, PROJECTIONS, SEARCHES, Phase, State, among
from fnipm_jax.ipm.model import Model, Point, Residuals
from fnipm_jax.ipm.starts import OUTLIER
from fnipm_jax.ipm.termination import StoppingTest
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.xla import once


class Data(NamedTuple):
    """What a lane's steps take for b, c and the weight of P."""

    b: Array
    c: Tree
    weight: Array

    def applied(self, model: Model) -> Model:
        """The model that the method steps on."""
        return model.weighted(self.weight)._replace(b=self.b, c=self.c)


def projects(model: Model) -> bool:
    """Whether rays are projected.

    vᵀPv/τ stays bounded in the homogeneous model. So where an LP's iterate is off its ray by τ, a QP's is off
    by √τ, and rounding ends the iteration before that is small enough. A ray on the flat face of an exponential
    cone is approached only as 1/log τ. Within its face a ray's equations are linear, and a step restores them.
    """
    return model.P is not None if model.cone.polyhedral else not isinstance(model.cone, SymmetricCone)


def following(task: Task, verdict: Verdict, phase: Array) -> tuple[Array, Array]:
    """The status and the phase after a verdict. The status is RUNNING where a new phase is to begin."""
    model, method, tol, status = task.test.model, task.method, task.test.tol, verdict.status
    errors, open_ = verdict.best.errors, (status != RUNNING) & (status != Status.PRIMAL_INFEASIBLE)
    # Curved cones can be infeasible without a ray to show it, so there the improving ray stands.
    after_ray = lanes.first_that_holds(
        ((status == Status.OPTIMAL) | (not model.cone.polyhedral), Status.DUAL_INFEASIBLE),
        (status == Status.MAX_ITER, Status.MAX_ITER),
        otherwise=jnp.int32(Status.NUMERICAL_ERROR),
    )
    # A search that finds a feasible point confirms the best answer, and adds nothing to a stalled one.
    searched, solved = among(phase, (Phase.FEASIBILITY, Phase.BOUNDEDNESS)), errors.worst() <= tol
    undecided = open_ & (status != Status.OPTIMAL) & (status != Status.DUAL_INFEASIBLE)
    status = lanes.first_that_holds(
        (open_ & (phase == Phase.RAY_FEASIBILITY), after_ray),
        (searched & (undecided | ((status == Status.OPTIMAL) & ~solved)), Status.INACCURATE),
        ((phase > Phase.SOLVE) & (status == Status.MAX_ITER), Status.INACCURATE),
        otherwise=status,
    )
    near = errors.worst() <= jnp.sqrt(jnp.maximum(tol, jnp.finfo(tol.dtype).eps))
    stalled, optimal = (status == Status.INACCURATE) & ~solved, (status == Status.OPTIMAL) & solved
    unproved = undecided & (status == Status.INACCURATE)
    wanted: dict[Phase, Array] = {}
    if method.certifies:
        if projects(model):
            wanted[Phase.PROJECTION] = unproved & among(phase, (Phase.SOLVE, Phase.BOUNDEDNESS))
        if method.takes_phases:
            after_solve = (phase == Phase.PROJECTION) & (verdict.stage == Phase.SOLVE)
            wanted[Phase.DUAL_PROJECTION] = unproved & (
                among(phase, (Phase.SOLVE, Phase.FEASIBILITY)) | after_solve
            )
            wanted[Phase.NULL_SPACE] = wanted[Phase.REFINED] = stalled
        doubtful = stalled & (~near | ((errors.primal > tol) & model.cone.polyhedral))
        wanted[Phase.FEASIBILITY] = doubtful | (optimal & verdict.best.excused_row)
        wanted[Phase.BOUNDEDNESS] = (stalled | optimal) & ((errors.dual > tol) | verdict.best.excused_column)
        wanted[Phase.RAY_FEASIBILITY] = status == Status.DUAL_INFEASIBLE
    if method.takes_phases and model.smoothing is not None:
        wanted[Phase.APPROACH] = smoothable(model, status) & ((status == Status.OPTIMAL) | near)
    # The stages only go forward, and each may be followed by the projections.
    new = lanes.first_that_holds(
        *(
            (own if later in PROJECTIONS else own & (verdict.stage < later), later)
            for later, own in wanted.items()
        ),
        otherwise=phase,
    )
    # A problem without an interior has no central path. Its residuals are left at the tolerance, and so it ends
    # at the centre of a problem perturbed by that much, which exists (Lemma 2.2.1).
    feasible = jnp.maximum(errors.primal, errors.dual) <= tol
    within = jnp.where(phase >= Phase.APPROACH, Phase.APPROACH + feasible.astype(phase.dtype), new)
    # INACCURATE promises errors of at most √tol.
    status = jnp.where((status == Status.INACCURATE) & ~near, jnp.int32(Status.NUMERICAL_ERROR), status)
    return once((jnp.where(new == phase, status, RUNNING), within))


def smoothable(model: Model, status: Array) -> Array:
    """Where a centre is wanted, and there is an optimum to go back from."""
    assert model.smoothing is not None
    return (model.smoothing > 0) & ((status == Status.OPTIMAL) | (status == Status.INACCURATE))


class DualRay(NamedTuple):
    """The y from which a linear phase goes on. When REFINED begins it is what NULL_SPACE has found."""

    y: Array
    reduced: Tree
    """-Aᵀy."""


def dual_ray(model: Model, verdict: Verdict, state: State, beginning: Array) -> DualRay:
    """That of the state's phase."""
    phase, rays = state.phase, verdict.rays
    # r_b has the same part outside the range of A as b, and is small where a large block has been solved.
    unlikely = rays.infeasible >= likely_error(rays.y.dtype)
    y = jnp.where((phase == Phase.NULL_SPACE) & unlikely, verdict.best.rows, rays.y)
    y = _cleaned(jnp.where(beginning & (phase != Phase.REFINED), y, state.point.y))
    return DualRay(y, model.A.adjoint(-y))


def data_of(test: StoppingTest, ray: DualRay | None, phase: Array) -> tuple[Data, Array]:
    """The data with which a phase begins, and whether they leave out a contradiction.

    That is the part of b along a null vector y, which no point can meet. Any other change of b, however small,
    could move the optimum of a problem without an interior.
    """
    model, b, slight = test.model, test.model.b, jnp.zeros_like(phase, bool)
    if ray is not None:
        y = ray.y
        along, squared, in_tolerances, image = lanes.reductions(
            [b * y, y * y], [y / test.row_tolerances(), ray.reduced]
        )
        size = jnp.abs(excess := along / squared)
        slight = (phase == Phase.REFINED) & (image < thresholds.RAY_SUPPORT(y.dtype))
        slight &= (size * in_tolerances < 1) & (size > 16 * jnp.finfo(y.dtype).eps)
        b = jnp.where(phase == Phase.NULL_SPACE, y, b - lanes.keep(slight, excess * y))
    b = jnp.where(among(phase, (*PROJECTIONS, Phase.BOUNDEDNESS)), 0, b)
    c = lanes.keep(~among(phase, PROJECTIONS + SEARCHES), model.c)
    flat = among(phase, (*SEARCHES, Phase.DUAL_PROJECTION, Phase.NULL_SPACE))
    return Data(b, c, (~flat).astype(b.dtype)), slight


def drawn_in(model: Model, data: Data, start: State) -> Data:
    """The data with a cost for the phases that search for a feasible point, once their start is known.

    With c = 0 an iterate stays far out on a ray, where rounding hides its rows. The cost Gᵀs/τ of the start,
    for which the dual has an interior, draws it in.
    """
    if not model.cone.polyhedral:
        return data
    cost = lanes.scale(1 / start.point.tau, model.cone.G_transpose(start.point.s))
    return data._replace(c=lanes.select(among(start.phase, SEARCHES), cost, data.c))


def near_start(model: Model) -> Point:
    """The centre at τ = 1, for a second solve where the first began far out.

    From there a small block may stay far out along the null space of P, where rounding hides its way back.
    """
    ones, one = jax.tree.map(jnp.ones_like, model.c), jnp.ones(lanes.width(model.b), model.b.dtype)
    x, s = model.cone.start_near(ones, ones)
    return Point(x, jnp.zeros_like(model.b), s, one, one)


def _cleaned(ray: Tree) -> Tree:
    """A ray with the largest entry 1, and with zeros in place of what rounding has left."""
    size = lanes.largest(ray)
    noise = thresholds.RAY_NOISE(size.dtype) * size
    return once(jax.tree.map(lambda own: jnp.where(jnp.abs(own) > noise, own / size, 0), ray))


def _without_penalties(ray: Tree, c: Tree) -> Tree:
    """A ray of gain 1 without its small entries of huge cost, whose least move would outweigh that gain."""
    size = lanes.largest(ray)
    return jax.tree.map(
        lambda v, c: jnp.where((jnp.sign(v) * c > OUTLIER) & (v * v * jnp.abs(c) < size**2), 0, v), ray, c
    )


def _on_ray(model: Model, v: Tree) -> Point:
    """The point from which an affine step is the projection of v on Av = 0 and Pv = 0.

    With b, c and h at zero its residuals are those of the ray. Its Hessian s/p is small beside P, except at the
    zeros of v, which so stay zero.
    """
    one = jnp.ones(lanes.width(v), model.b.dtype)
    x, s = model.cone.on_ray(model.cone.recession(_cleaned(v)), PROXIMAL[8 * one.dtype.itemsize])
    return Point(x, jnp.zeros_like(model.b), s, one, 0 * one)


def _on_dual_ray(model: Model, ray: DualRay) -> Point:
    """The point from which an affine step makes -Aᵀy vanish, except where it is clearly inside the dual cone.

    Its only gap is τκ, which holds τ in place.
    """
    (x, s), one = model.cone.on_dual_ray(ray.reduced), jnp.ones(ray.y.shape[-1], ray.y.dtype)
    return Point(x, ray.y, s, one, 2 * one)


def residuals_of(data: Data, residuals: Residuals, phase: Array) -> Residuals:
    """The residuals that a phase steps on.

    A projection has h = 0. Inverse iteration has the last y for r_b and nothing else, so that its step is
    (A D Aᵀ + δ)⁻¹y, in which the null space outgrows the rest by 1/δ.
    """
    rows, (dual, bound), sizes = residuals
    inverse = phase == Phase.NULL_SPACE
    local = Local(lanes.keep(~inverse, dual), lanes.keep(~among(phase, LINEAR), bound))
    return Residuals(lanes.select(inverse, data.b, rows), local, sizes)


def special_points(
    model: Model, verdict: Verdict, state: State, last: tuple[Tree, DualRay], beginning: Array
) -> Point:
    """The state's point, except in the phases that have their own. A linear one goes on from the `last`."""
    phase, rays, (x, ray) = state.phase, verdict.rays, last
    point = lanes.select(phase == Phase.NULL_SPACE, model.start(1.0)._replace(y=ray.y), state.point)
    point = lanes.select(phase == Phase.DUAL_PROJECTION, _on_dual_ray(model, ray), point)
    if projects(model):
        # The best ray may be an early one. After a second solve the last iterate has its turn.
        likely = (rays.unbounded < likely_error(ray.y.dtype)) & (verdict.stage == Phase.SOLVE)
        v = lanes.select(beginning & likely, _without_penalties(rays.v, model.c), model.cone.variables(x))
        point = lanes.select(phase == Phase.PROJECTION, _on_ray(model, v), point)
    if model.smoothing is None:
        return point
    smoothing = beginning & (phase >= Phase.APPROACH)
    return model.plan.if_any(
        smoothing, lambda own: lanes.select(smoothing, _at_centre(model, verdict), own), point
    )


def _at_centre(model: Model, verdict: Verdict) -> Point:
    """The point with p∘s = μe, for the μ of `smoothing`, that is nearest to the best answer."""
    assert model.smoothing is not None
    best, one = verdict.best, jnp.ones_like(verdict.error)
    x, s = model.cone.centre(
        best.v, model.cone.G_transpose(best.s), jnp.where(model.smoothing > 0, model.smoothing, one)
    )
    return Point(x, best.y, s, one, 0 * one)
