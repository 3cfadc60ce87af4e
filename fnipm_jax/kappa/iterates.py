"""The protocol of Remark 2.4.2: κ on the iterates of Figure 2.2, with the proved θ."""

import jax.numpy as jnp
from jax import Array

from fnipm_jax.api import solve
from fnipm_jax.ipm.full_newton import FullNewton
from fnipm_jax.problems.linear import LP
from fnipm_jax.problems.status import Status


def largest_on_iterates(lp: LP, zeta: Array) -> Array:
    """The largest κ over the outer iterates after the start, (); NaN unless the run ends at an optimum."""
    solution = solve(lp, FullNewton(zeta=zeta), trace=True)
    trace = solution.trace
    assert trace is not None
    kappa = jnp.sqrt((trace.x**2 + trace.s**2).mean(-1) / 2) / zeta
    complete = (solution.status == Status.OPTIMAL) & (solution.outer_iterations <= len(kappa))
    return jnp.where(complete, jnp.nanmax(kappa), jnp.nan)


def trace_entries(m: int, n: int) -> int:
    """About how many numbers the trace of one such run holds."""
    return FullNewton().trace_rows(n) * (m + 2 * n + 10)
