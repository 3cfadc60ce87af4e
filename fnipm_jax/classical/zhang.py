"""Zhang's infeasible method: Section 1.3.6."""

from typing import Any

from jax import Array

from fnipm_jax.classical._infeasible import ZETA, InfeasibleIteration, InfeasibleMethod, Trial
from fnipm_jax.classical._options import require_fractions, require_positive
from fnipm_jax.ipm.method import Notes, State, value
from fnipm_jax.ipm.model import LinearResiduals, Model


@value("sigma", "gamma", "zeta")
class Zhang(InfeasibleMethod):
    """The longest step that keeps xs ≥ γμe and xᵀs ≥ ν(x⁰)ᵀs⁰. It needs O(n² log(1/ε)) steps.

    ν is the share of the first residuals that the step leaves.

    Attributes:
        sigma: each step aims at σμ.
        gamma: the width of the neighbourhood.
        zeta: the start is ζ(e, 0, e), on equilibrated data.
    """

    sigma: Any = 0.1
    gamma: Any = 0.001
    zeta: Any = ZETA

    def __post_init__(self) -> None:
        require_fractions(sigma=self.sigma, gamma=self.gamma)
        require_positive(zeta=self.zeta)

    def step(self, model: Model, state: State, residuals: LinearResiduals, tol: Array) -> tuple[State, Notes]:
        here = InfeasibleIteration(model, state, residuals)

        def holds(trial: Trial, alpha: Array) -> Array:
            return (trial.least >= self.gamma) & (trial.progress >= trial.nu)

        return here.finish(here.longest(here.newton(self.sigma), holds))
