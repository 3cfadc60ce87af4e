"""A certificate for equations that contradict each other.

Dependent rows make the normal matrix singular, and the shift that lets it be factored also hides a small
contradiction among them, so the loop stalls. The proof is then a null vector of Aᵀ, which inverse iteration
finds with one factorization.
"""

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax import lanes
from fnipm_jax.driver.loop import Verdict
from fnipm_jax.driver.measures import Yardstick
from fnipm_jax.newton.factor import least_shift
from fnipm_jax.newton.system import Care, NormalEquations
from fnipm_jax.status import Status


def check_equations(yardstick: Yardstick, verdict: Verdict) -> Verdict:
    """The verdict, with PRIMAL_INFEASIBLE in the stalled lanes where Ax = b has no solution at all."""
    model = yardstick.model
    stalled = (verdict.status == Status.INACCURATE) | (verdict.status == Status.NUMERICAL_ERROR)

    def check() -> Verdict:
        start = model.start(1.0)
        shift = least_shift(model.b.dtype) ** 0.75 * start.tau
        frame = model.cone.frame(start.x, start.s, 1.0)
        system = NormalEquations(model.A, frame, shift, Care(shift, retry=False, rare=True))

        def project(_: Array, y: Array) -> Array:
            return y - system.invert(system.multiply(y))

        y = lax.fori_loop(0, 5, project, model.b)
        ray = lanes.zeros_like(start)._replace(y=y * jnp.sign(lanes.dot(model.b, y)))
        proved = stalled & (yardstick.rays(ray, model.residuals(ray)).infeasible <= yardstick.tol)
        return verdict._replace(
            point=lanes.select(proved, ray, verdict.point),
            status=jnp.where(proved, jnp.int32(Status.PRIMAL_INFEASIBLE), verdict.status),
            iterations=verdict.iterations + stalled * system.factor.attempts,
        )

    return lax.cond(stalled.any(), check, lambda: verdict)
