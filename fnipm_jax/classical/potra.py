"""Potra's infeasible predictor-corrector method: Section 1.3.9."""

from typing import Any

from jax import Array

from fnipm_jax.classical._infeasible import ZETA, InfeasibleIteration, InfeasibleMethod, Trial
from fnipm_jax.classical._options import require_positive
from fnipm_jax.classical._search import longest_step
from fnipm_jax.ipm.method import Notes, State, require, value
from fnipm_jax.ipm.model import LinearResiduals, Model, Point
from fnipm_jax.runtime import lanes


@value("beta", "zeta")
class Potra(InfeasibleMethod):
    """A step in the plane of two directions within N₂(β), then a centering step back into N₂(1/4).

    The affine-scaling direction lowers the gap and the other lowers the residuals. Their lengths α₁ and α₂ are
    tied so that both fall by the same factor 1-α₂. It needs O(n log(1/ε)) iterations, of two factorizations
    each.

    Attributes:
        beta: the radius of the outer neighbourhood, above 1/4 and at most 1/2.
        zeta: the start is ζ(e, 0, e), on equilibrated data.
    """

    beta: Any = 0.5
    zeta: Any = ZETA

    def __post_init__(self) -> None:
        require("beta", self.beta, lambda beta: (beta > 0.25) & (beta <= 0.5), "above 1/4 and at most 1/2")
        require_positive(zeta=self.zeta)

    def step(self, model: Model, state: State, residuals: LinearResiduals, tol: Array) -> tuple[State, Notes]:
        here = InfeasibleIteration(model, state, residuals)
        system, gap = here.system, here.n * here.mu
        affine = system.solve(0.0, lanes.scale(-1.0, system.products))
        feasibility = system.solve(1.0, lanes.zeros_like(system.products))

        def pairing(primal: Point, dual: Point) -> Array:
            return lanes.dot(model.cone.slack(primal.x), dual.s)

        # The new gap is (1-α₁) xᵀs + α₁α₂ mixed + α₂² own, which is to equal (1-α₂) xᵀs.
        mixed = pairing(affine, feasibility) + pairing(feasibility, affine)
        own = pairing(feasibility, feasibility)

        def predict(alpha2: Array) -> tuple[Array, Trial]:
            alpha1 = alpha2 * (gap + alpha2 * own) / (gap - alpha2 * mixed)
            step = lanes.move(lanes.scale(alpha1, affine), alpha2, feasibility)
            return alpha1, here.trial(system.advance(step), alpha2, alpha2)

        def holds(alpha2: Array) -> Array:
            alpha1, trial = predict(alpha2)
            return (alpha1 > 0) & (alpha1 <= 1) & (trial.spread <= self.beta)

        alpha1, trial = predict(longest_step(holds, gap))
        return here.centre_and_finish(trial, alpha_affine=alpha1)
