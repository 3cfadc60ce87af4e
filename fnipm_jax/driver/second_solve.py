"""A second solve for the lanes that the first leaves in doubt. Both share one compiled loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax import lanes
from fnipm_jax.driver.loop import Verdict
from fnipm_jax.lanes import Tree
from fnipm_jax.status import RUNNING, Status


class Again(NamedTuple):
    """The lanes to solve again, by kind."""

    feasibility: Array
    """With c = 0. An improving ray proves a problem unbounded only if it is feasible, and costs can hide a weak
    proof of infeasibility, so that the first solve stalls far from a solution."""
    elsewhere: Array
    """From another start. Whether rounding stops an ill-conditioned LP just short depends on its last steps."""


Attempt = Callable[[Array, Again, Array, Tree], tuple[Verdict, Tree]]


def solve_twice(
    attempt: Attempt, blank: Verdict, trace: Tree, tol: Array, polyhedral: bool, retries: bool
) -> tuple[Verdict, Tree]:
    """`attempt(status, again, factorizations spent, trace)` once, and once more where that is in doubt."""

    def doubts(verdict: Verdict) -> Again:
        stalled, near = verdict.status == Status.INACCURATE, verdict.errors.worst() <= jnp.sqrt(tol)
        ray = verdict.status == Status.DUAL_INFEASIBLE
        return Again(ray | (stalled & ~near), stalled & near & (polyhedral and retries))

    def solve(carry: tuple[Array, Verdict, Tree]) -> tuple[Array, Verdict, Tree]:
        count, first, first_trace = carry
        again = doubts(first)
        status = jnp.where(again.feasibility | again.elsewhere, RUNNING, first.status)
        new, trace = attempt(status, again, first.iterations, first_trace)
        settled = (count == 0) | (again.feasibility & (new.status == Status.PRIMAL_INFEASIBLE))
        settled |= again.elsewhere & (new.status == Status.OPTIMAL)
        # Other cones can be infeasible without a ray to show it, so there the first ray stands.
        unproved = (first.status == Status.DUAL_INFEASIBLE) & (new.status != Status.OPTIMAL) & polyhedral
        verdict = lanes.select(settled | unproved, new, first)._replace(
            iterations=first.iterations + new.iterations
        )
        return count + 1, verdict, lanes.select(settled, trace, first_trace)

    def unsettled(carry: tuple[Array, Verdict, Tree]) -> Array:
        return (carry[0] == 0) | ((carry[0] == 1) & jnp.logical_or(*doubts(carry[1])).any())

    return lax.while_loop(unsettled, solve, (jnp.int32(0), blank, trace))[1:]
