"""The feasible method with damped steps, Figure 1.1, with small and with large updates of μ."""

import abc
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.classical._feasible import FeasibleIteration, FeasibleMethod
from fnipm_jax.classical._options import require_fractions, require_positive
from fnipm_jax.ipm.method import Notes, State, value
from fnipm_jax.ipm.model import LinearResiduals, Model
from fnipm_jax.runtime import lanes

UPDATES = 10_000
"""The limit on updates of μ between two steps."""


class _Damped(FeasibleMethod):
    """Lower μ by the factor 1-θ until δ ≥ τ, then take damped Newton steps until δ < τ."""

    tau: Any

    @abc.abstractmethod
    def _theta(self, n: Array) -> Array:
        """θ for n pairs."""

    def step(self, model: Model, state: State, residuals: LinearResiduals, tol: Array) -> tuple[State, Notes]:
        here = FeasibleIteration(model, state, residuals)
        theta = self._theta(here.n)
        mu, updates = lanes.while_loop(
            lambda carry: (here.proximity(here.origin, carry[0]) < self.tau) & (carry[1] < UPDATES),
            lambda carry: ((1 - theta) * carry[0], carry[1] + 1),
            (here.mu, jnp.zeros_like(here.mu)),
        )
        direction = here.newton(mu)
        alpha = here.damping(direction, mu)
        return here.finish(lanes.scale(alpha, direction), mu, theta=theta, alpha=alpha, updates=updates)


@value("tau")
class SmallUpdate(_Damped):
    """Figure 1.1 with θ = 1/√(2n), on any cone. Such methods need O(√n log(n/ε)) steps.

    It runs from a strictly feasible `start`, or without one in the self-dual embedding. Each step has the
    length that brings δ lowest.

    Attributes:
        tau: μ is lowered while δ < τ.
    """

    tau: Any = 1.0

    def __post_init__(self) -> None:
        require_positive(tau=self.tau)

    def max_iter(self, size: int) -> int:
        return 100 + math.ceil(50 * math.sqrt(2 * size + 2))

    def _theta(self, n: Array) -> Array:
        return lax.rsqrt(2 * n)


@value("theta", "tau")
class LargeUpdate(_Damped):
    """Figure 1.1 with a θ that does not depend on n, on any cone. Such methods need O(n log(n/ε)) steps.

    It runs from a strictly feasible `start`, or without one in the self-dual embedding. Each step has the
    length that brings δ lowest.

    Attributes:
        theta: the share by which μ is lowered.
        tau: μ is lowered while δ < τ.
    """

    theta: Any = 0.9
    tau: Any = 1.0

    def __post_init__(self) -> None:
        require_fractions(theta=self.theta)
        require_positive(tau=self.tau)

    def max_iter(self, size: int) -> int:
        return 500

    def _theta(self, n: Array) -> Array:
        return self.theta * jnp.ones_like(n)
