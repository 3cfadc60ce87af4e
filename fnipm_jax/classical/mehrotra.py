"""Mehrotra's predictor-corrector method, the usual choice of production solvers."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from fnipm_jax.classical._feasible import FeasibleIteration, FeasibleMemory, FeasibleMethod, gap
from fnipm_jax.classical._options import require_fractions
from fnipm_jax.cones.orthant import Orthant
from fnipm_jax.ipm.method import Notes, State, value
from fnipm_jax.ipm.model import LinearResiduals, Model
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime import lanes


@value("fraction")
class Mehrotra(FeasibleMethod):
    """The predictor-corrector method in the self-dual embedding, on any cone. It has no proved bound.

    One factorization serves two directions. The predictor aims at μ = 0; if it could cut the gap to the share
    ρ, the corrector aims at ρ³μ and makes up for the predictor's second-order term.

    Attributes:
        fraction: the share of the way to the boundary that a step may go. By default 0.999 for a linear
            program and 0.99 otherwise.
    """

    fraction: Any = None

    takes_start = False
    patience = 12

    def __post_init__(self) -> None:
        require_fractions(fraction=self.fraction)

    def step(self, model: Model, state: State, residuals: LinearResiduals, tol: Array) -> tuple[State, Notes]:
        cone = model.algebra
        here = FeasibleIteration(
            model, state, residuals, refinements=0 if not model.plan.refines and type(cone) is Orthant else 4
        )

        predictor = here.direction(lanes.scale(-1.0, here.products))
        # The directions are orthogonal, so a step of length α leaves the share 1-α of the gap.
        sigma = (1 - jnp.minimum(here.boundary(predictor), 1)) ** 3
        second_order = cone.product(cone.slack(predictor.x), predictor.s), predictor.tau * predictor.kappa
        target = lanes.scale(sigma * here.gap / here.n, here.identity)
        corrector = here.direction(lanes.subtract(target, lanes.add(here.products, second_order)))

        usual = 0.999 if cone.polyhedral else 0.99
        fraction = usual if self.fraction is None else jnp.where(self.fraction < 1, self.fraction, 0)
        alpha = jnp.minimum(fraction * here.boundary(corrector), 1)
        point = lanes.select(alpha > 0, here.system.advance(lanes.scale(alpha, corrector)), state.point)
        mu = gap(model, point) / here.n
        state = state.moved(point, here.system.factorizations, FeasibleMemory(mu, True))
        return state.ended(~(alpha > 0), Status.INACCURATE), {"mu": mu, "sigma": sigma, "alpha": alpha}
