"""The phases of the careful attempt, and which one follows which.

A phase only changes b, c, the weight of P and the first point. Its steps go through the one factorization of
the inner loop, and its results through the same tests on the user's data.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.cones.base import SymmetricCone
from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.method import InteriorPointMethod
from fnipm_jax.ipm.model import Model
from fnipm_jax.ipm.termination import Candidate, StoppingTest
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.xla import once


class Phase(enum.IntEnum):
    """What a lane is solving. Apart from the two projections, a lane only goes forward through this list."""

    SOLVE = 0
    PROJECTION = 1
    """Newton steps that restore the equations of an improving ray."""
    DUAL_PROJECTION = 2
    """The same for a ray y, which is to prove the problem infeasible."""
    NULL_SPACE = 3
    """Inverse iteration from a likely ray or r_b, for a y with Aᵀy = 0 that shows the rows to contradict."""
    REFINED = 4
    """The solve again, refined from its first step, and without a contradiction within the tolerance."""
    FEASIBILITY = 5
    """A solve without the objective, in search of a proof of infeasibility."""
    BOUNDEDNESS = 6
    """A solve with b = 0, in search of an improving ray."""
    RAY_FEASIBILITY = 7
    """FEASIBILITY after an improving ray, which proves a problem unbounded only if it is feasible."""
    SMOOTHING = 8
    """Steps from the optimum to the centre at the μ of `smoothing`."""


PROJECTIONS = Phase.PROJECTION, Phase.DUAL_PROJECTION
"""These have b, c and h at zero."""
LINEAR = Phase.NULL_SPACE, *PROJECTIONS
"""These only solve linear equations: their steps are whole, and each is followed by a new point."""
SEARCHES = Phase.FEASIBILITY, Phase.RAY_FEASIBILITY
"""These have no objective."""
OPTIMISING = Phase.SOLVE, Phase.REFINED


def among(phase: Array, phases: tuple[Phase, ...]) -> Array:
    """Where the phase is one of these. A shift by the phase brings its bit of their mask to the sign."""
    mask = np.uint32(sum(1 << 31 - member for member in phases)).view(np.int32)
    return jnp.left_shift(mask, phase.astype(jnp.int32)) < 0


class Ending(NamedTuple):
    """How a phase has ended."""

    status: Array
    best: Candidate
    """The best solution of the user's problem so far."""
    last_solve: Array
    """The last phase that was not a projection."""


def projects_rays(model: Model) -> bool:
    """Whether improving rays are projected on their equations.

    vᵀPv/τ stays bounded in the homogeneous model. So where an LP's iterate is off its ray by τ, a QP's is off
    by √τ, and rounding ends the iteration before that is small enough. A ray on the flat face of an exponential
    cone is approached only as 1/log τ. Within its face a ray's equations are linear, and a step restores them.
    """
    return model.P is not None if model.cone.polyhedral else not isinstance(model.cone, SymmetricCone)


def smoothable(model: Model, status: Array) -> Array:
    """Where a centre is wanted, and there is an optimum to go back from."""
    assert model.smoothing is not None
    return (model.smoothing > 0) & ((status == Status.OPTIMAL) | (status == Status.INACCURATE))


def following(
    test: StoppingTest, method: InteriorPointMethod, ending: Ending, phase: Array
) -> tuple[Array, Array]:
    """The status and the phase after a phase has ended. The status is RUNNING where a new one is to begin."""
    model, tol, (ended_as, best, last_solve) = test.model, test.tol, ending
    errors, adaptive = best.errors, isinstance(method, Adaptive)
    solved, near = errors.worst() <= tol, errors.worst() <= jnp.sqrt(jnp.maximum(tol, jnp.finfo(tol.dtype).eps))
    status = _status_of_problem(model, ended_as, phase, solved)
    stalled, optimal = (status == Status.INACCURATE) & ~solved, (status == Status.OPTIMAL) & solved
    unproved = _is_undecided(ended_as) & (status == Status.INACCURATE)

    # The first entry that holds decides.
    wanted: dict[Phase, Array] = {}
    if method.certifies:
        if adaptive:
            if projects_rays(model):
                wanted[Phase.PROJECTION] = unproved & among(phase, (Phase.SOLVE, Phase.BOUNDEDNESS))
            after_solve = (phase == Phase.PROJECTION) & (last_solve == Phase.SOLVE)
            wanted[Phase.DUAL_PROJECTION] = unproved & (
                among(phase, (Phase.SOLVE, Phase.FEASIBILITY)) | after_solve
            )
            wanted[Phase.NULL_SPACE] = wanted[Phase.REFINED] = stalled
        doubtful = stalled & (~near | ((errors.primal > tol) & model.cone.polyhedral))
        wanted[Phase.FEASIBILITY] = doubtful | (optimal & best.may_be_infeasible)
        wanted[Phase.BOUNDEDNESS] = (stalled | optimal) & ((errors.dual > tol) | best.may_be_unbounded)
        wanted[Phase.RAY_FEASIBILITY] = status == Status.DUAL_INFEASIBLE
    if adaptive and model.smoothing is not None:
        wanted[Phase.SMOOTHING] = smoothable(model, status) & ((status == Status.OPTIMAL) | near)
    cases = ((holds & (new in PROJECTIONS or last_solve < new), new) for new, holds in wanted.items())
    new_phase = lanes.first_that_holds(*cases, otherwise=phase)
    # INACCURATE promises errors of at most √tol.
    status = jnp.where((status == Status.INACCURATE) & ~near, jnp.int32(Status.NUMERICAL_ERROR), status)
    return once((jnp.where(new_phase == phase, status, RUNNING), new_phase))


def _is_undecided(status: Array) -> Array:
    return (
        (status != Status.OPTIMAL) & (status != Status.PRIMAL_INFEASIBLE) & (status != Status.DUAL_INFEASIBLE)
    )


def _status_of_problem(model: Model, status: Array, phase: Array, solved: Array) -> Array:
    """What the status of an auxiliary problem says about the user's."""
    # Curved cones can be infeasible without a ray to show it, so there the improving ray stands.
    after_ray = lanes.first_that_holds(
        ((status == Status.OPTIMAL) | (not model.cone.polyhedral), Status.DUAL_INFEASIBLE),
        (status == Status.MAX_ITER, Status.MAX_ITER),
        otherwise=jnp.int32(Status.NUMERICAL_ERROR),
    )
    # A search that finds a feasible point confirms the best solution, and adds nothing to a stalled one.
    searched = among(phase, (Phase.FEASIBILITY, Phase.BOUNDEDNESS))
    return lanes.first_that_holds(
        ((phase == Phase.RAY_FEASIBILITY) & (status != Status.PRIMAL_INFEASIBLE), after_ray),
        (searched & (_is_undecided(status) | ((status == Status.OPTIMAL) & ~solved)), Status.INACCURATE),
        ((phase > Phase.SOLVE) & (status == Status.MAX_ITER), Status.INACCURATE),
        otherwise=status,
    )
