"""The infeasible method of Kojima et al.: Section 1.3.5."""

from typing import Any

from jax import Array

from fnipm_jax.classical._infeasible import ZETA, InfeasibleIteration, InfeasibleMethod, Trial
from fnipm_jax.classical._options import require_fractions, require_increasing, require_positive
from fnipm_jax.ipm.method import Notes, State, value
from fnipm_jax.ipm.model import LinearResiduals, Model


@value("sigma", "gamma", "gamma_primal", "gamma_dual", "beta2", "beta3", "zeta")
class Kojima(InfeasibleMethod):
    """Separate primal and dual steps where they are safe, else one common step. It converges, with no bound.

    Attributes:
        sigma: each step aims at σμ.
        gamma: the neighbourhood has xs ≥ γμe.
        gamma_primal: it also has xᵀs ≥ γ_P ‖r_b‖ unless ‖r_b‖ ≤ tol. This is γ_P in units of (x⁰)ᵀs⁰/‖r_b⁰‖,
            so that the start is inside.
        gamma_dual: the same for r_c.
        beta2: the common step ᾱ cuts the gap by the share ᾱ(1-β₂); above σ.
        beta3: the separate steps must cut it by the share ᾱ(1-β₃); above β₂.
        zeta: the start is ζ(e, 0, e), on equilibrated data.
    """

    sigma: Any = 0.1
    gamma: Any = 0.001
    gamma_primal: Any = 0.001
    gamma_dual: Any = 0.001
    beta2: Any = 0.9
    beta3: Any = 0.99
    zeta: Any = ZETA

    def __post_init__(self) -> None:
        require_increasing(sigma=self.sigma, beta2=self.beta2, beta3=self.beta3)
        require_fractions(gamma=self.gamma, gamma_primal=self.gamma_primal, gamma_dual=self.gamma_dual)
        require_positive(zeta=self.zeta)

    def step(self, model: Model, state: State, residuals: LinearResiduals, tol: Array) -> tuple[State, Notes]:
        here = InfeasibleIteration(model, state, residuals)

        def inside(trial: Trial) -> Array:
            primal = trial.progress >= self.gamma_primal * trial.primal_nu
            primal |= (1 - trial.alpha_primal) * residuals.primal_norm() <= tol
            dual = trial.progress >= self.gamma_dual * trial.dual_nu
            dual |= (1 - trial.alpha_dual) * residuals.dual_norm() <= tol
            return primal & dual & (trial.least >= self.gamma)

        return here.finish(here.separate_or_longest(here.newton(self.sigma), inside, self.beta2, self.beta3))
