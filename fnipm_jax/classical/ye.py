"""Ye's infeasible method: Section 1.3.4."""

from typing import Any

from jax import Array

from fnipm_jax.classical._infeasible import ZETA, InfeasibleIteration, InfeasibleMethod, Trial
from fnipm_jax.classical._options import require_fractions, require_increasing, require_positive
from fnipm_jax.ipm.method import Notes, State, value
from fnipm_jax.ipm.model import LinearResiduals, Model


@value("sigma", "eta", "beta", "zeta")
class Ye(InfeasibleMethod):
    """The longest step in N(η), where no residual lags behind μ. It needs O(n² log(1/ε)) steps.

    Attributes:
        sigma: each step aims at σμ.
        eta: the neighbourhood has xs ≥ ημe.
        beta: a step of length α cuts the gap by the share α(1-β). The thesis has σ here, which allows no step
            when Δxᵀ Δs > 0; so β > σ.
        zeta: the start is ζ(e, 0, e), on equilibrated data.
    """

    sigma: Any = 0.1
    eta: Any = 0.1
    beta: Any = 0.2
    zeta: Any = ZETA

    def __post_init__(self) -> None:
        require_increasing(sigma=self.sigma, beta=self.beta)
        require_fractions(eta=self.eta)
        require_positive(zeta=self.zeta)

    def step(self, model: Model, state: State, residuals: LinearResiduals, tol: Array) -> tuple[State, Notes]:
        here = InfeasibleIteration(model, state, residuals)

        def holds(trial: Trial, alpha: Array) -> Array:
            inside = (trial.least >= self.eta) & (trial.nu <= trial.progress)
            return inside & here.decreases(trial, alpha, self.beta)

        return here.finish(here.longest(here.newton(self.sigma), holds))
