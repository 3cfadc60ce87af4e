"""Mizuno's two infeasible methods: Sections 1.3.7 and 1.3.8."""

from typing import Any

from jax import Array

from fnipm_jax.classical._infeasible import ZETA, InfeasibleIteration, InfeasibleMethod, Trial
from fnipm_jax.classical._options import require_fractions, require_increasing, require_positive
from fnipm_jax.ipm.method import Notes, State, value
from fnipm_jax.ipm.model import LinearResiduals, Model

GAMMA1 = 1 / 4
"""The radius of the predictor-corrector's inner neighbourhood."""


@value("sigma", "gamma", "beta2", "beta3", "zeta")
class Mizuno(InfeasibleMethod):
    """Mizuno's first method: Kojima's steps in N(γ), where no residual lags behind μ.

    It needs O(n² log(1/ε)) steps.

    Attributes:
        sigma: each step aims at σμ.
        gamma: the neighbourhood has xs ≥ γμe.
        beta2: the common step ᾱ cuts the gap by the share ᾱ(1-β₂); above σ.
        beta3: separate primal and dual steps must cut it by the share ᾱ(1-β₃); above β₂.
        zeta: the start is ζ(e, 0, e), on equilibrated data.
    """

    sigma: Any = 0.1
    gamma: Any = 0.001
    beta2: Any = 0.9
    beta3: Any = 0.99
    zeta: Any = ZETA

    def __post_init__(self) -> None:
        require_increasing(sigma=self.sigma, beta2=self.beta2, beta3=self.beta3)
        require_fractions(gamma=self.gamma)
        require_positive(zeta=self.zeta)

    def step(self, model: Model, state: State, residuals: LinearResiduals, tol: Array) -> tuple[State, Notes]:
        here = InfeasibleIteration(model, state, residuals)

        def inside(trial: Trial) -> Array:
            return (trial.least >= self.gamma) & (trial.nu <= trial.progress)

        return here.finish(here.separate_or_longest(here.newton(self.sigma), inside, self.beta2, self.beta3))


@value("sigma", "beta2", "zeta")
class MizunoPredictorCorrector(InfeasibleMethod):
    """Mizuno's second method: the longest step in N₂(1/2), then a centering step back into N₂(1/4).

    It needs O(n log(1/ε)) iterations, of two factorizations each.

    Attributes:
        sigma: the predictor aims at σμ.
        beta2: a predictor of length α cuts the gap by the share α(1-β₂); above σ.
        zeta: the start is ζ(e, 0, e), on equilibrated data.
    """

    sigma: Any = 0.1
    beta2: Any = 0.9
    zeta: Any = ZETA

    def __post_init__(self) -> None:
        require_increasing(sigma=self.sigma, beta2=self.beta2)
        require_positive(zeta=self.zeta)

    def step(self, model: Model, state: State, residuals: LinearResiduals, tol: Array) -> tuple[State, Notes]:
        here = InfeasibleIteration(model, state, residuals)

        def holds(trial: Trial, alpha: Array) -> Array:
            inside = (trial.spread <= 2 * GAMMA1) & (trial.progress >= trial.nu)
            return inside & here.decreases(trial, alpha, self.beta2)

        return here.centre_and_finish(here.longest(here.newton(self.sigma), holds))
