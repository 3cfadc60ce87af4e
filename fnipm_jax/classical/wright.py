"""Wright's infeasible method: Section 1.3.3 and Figure 1.5."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from fnipm_jax.classical._infeasible import ZETA, InfeasibleIteration, InfeasibleMethod, Trial
from fnipm_jax.classical._options import require_fractions, require_increasing, require_positive
from fnipm_jax.ipm.method import Notes, State, require, value
from fnipm_jax.ipm.model import LinearResiduals, Model


@value("sigma", "gamma", "beta", "zeta")
class Wright(InfeasibleMethod):
    """The longest step in N₋∞(γ, β) that cuts the gap by the share 0.01α. It needs O(n² log(1/ε)) steps.

    Attributes:
        sigma: each step aims at σμ; at most 1/2. With a tuple (σ_min, σ_max) each step takes the σ in it
            nearest to (1-α)³, where α ≤ 1 is how far the direction for σ = 0 keeps x and s positive.
        gamma: the neighbourhood has xs ≥ γμe.
        beta: the residuals may lag behind μ by this factor, at least 1.
        zeta: the start is ζ(e, 0, e), on equilibrated data.
    """

    sigma: Any = 0.1
    gamma: Any = 0.01
    beta: Any = 10.0
    zeta: Any = ZETA

    def __post_init__(self) -> None:
        varies = isinstance(self.sigma, tuple | list)
        if varies and len(self.sigma) != 2:
            raise ValueError(f"sigma must be a number or a pair (least, greatest), not {self.sigma!r}")
        for given in self.sigma if varies else [self.sigma]:
            require("sigma", given, lambda sigma: (sigma > 0) & (sigma <= 0.5), "positive and at most 1/2")
        if varies:
            require_increasing(**{f"sigma[{i}]": given for i, given in enumerate(self.sigma)})
        require_fractions(gamma=self.gamma)
        require("beta", self.beta, lambda beta: beta >= 1, "at least 1")
        require_positive(zeta=self.zeta)

    def step(self, model: Model, state: State, residuals: LinearResiduals, tol: Array) -> tuple[State, Notes]:
        here = InfeasibleIteration(model, state, residuals)

        def holds(trial: Trial, alpha: Array) -> Array:
            inside = (trial.least >= self.gamma) & (trial.nu <= self.beta * trial.progress)
            return inside & here.decreases(trial, alpha, 0.99)

        sigma = self._sigma(here)
        return here.finish(here.longest(here.newton(sigma), holds), sigma=sigma)

    def _sigma(self, here: InfeasibleIteration) -> Array:
        """Figure 1.5 allows any σ of the range. Mehrotra's costs one more solve, and no factorization."""
        if not isinstance(self.sigma, tuple | list):
            return self.sigma * jnp.ones_like(here.mu)
        reach = jnp.minimum(*here.system.longest_steps(here.newton(jnp.zeros_like(here.mu))))
        return jnp.clip((1 - jnp.minimum(reach, 1)) ** 3, *self.sigma)
