"""The feasible full-Newton step method: Figure 1.2 for a linear program, Figure 3.1 for other cones."""

import math
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.classical._feasible import FeasibleIteration, FeasibleMethod
from fnipm_jax.classical._options import require_fractions
from fnipm_jax.classical._scalings import SCALINGS, rescaled
from fnipm_jax.ipm.method import Notes, State, value
from fnipm_jax.ipm.model import LinearResiduals, Model
from fnipm_jax.runtime import lanes


@value("theta", "tau")
class FeasibleFullStep(FeasibleMethod):
    """Lower μ by the factor 1-θ and take one whole Newton step. It needs √(2n) log(nμ⁰/ε) steps.

    It runs from a strictly feasible `start`, with μ⁰ = xᵀs/n, or without one in the self-dual embedding. A
    point with δ > τ, such as a start far from the central path, is first centred by damped steps.

    Attributes:
        theta: by default the proved value, 1/√(2n). If a step leaves the cone the status is INACCURATE.
        tau: the proximity within which μ is lowered.
        scaling: the row of Table 3.1 for semidefinite blocks: "nt" (Nesterov-Todd), "hkm" (P = S^½),
            "dual_hkm" (P = X^-½) or "aho" (P = I). The thesis's analysis is for "nt".
    """

    theta: Any = None
    tau: Any = 1 / math.sqrt(2)
    scaling: Literal["nt", "hkm", "dual_hkm", "aho"] = "nt"

    def __post_init__(self) -> None:
        require_fractions(theta=self.theta, tau=self.tau)
        if self.scaling not in SCALINGS:
            raise ValueError(f"scaling must be one of {', '.join(SCALINGS)}, not {self.scaling!r}")

    def max_iter(self, size: int) -> int:
        return 100 + math.ceil(50 * math.sqrt(2 * size + 2))

    def step(self, model: Model, state: State, residuals: LinearResiduals, tol: Array) -> tuple[State, Notes]:
        here = FeasibleIteration(model, state, residuals)
        near = here.proximity(here.origin, here.mu) <= self.tau
        theta = jnp.where(near, lax.rsqrt(2 * here.n) if self.theta is None else self.theta, 0)
        mu = (1 - theta) * here.mu
        direction = rescaled(here, here.newton(mu), self.scaling, near)
        whole = jnp.ones_like(mu)
        alpha = lax.cond(near.all(), lambda: whole, lambda: jnp.where(near, whole, here.damping(direction, mu)))
        return here.finish(lanes.scale(alpha, direction), mu, theta=theta, alpha=alpha)
