"""What the infeasible methods of Section 1.3.2 share: the start, the direction and the search along it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.classical._search import longest_step
from fnipm_jax.ipm.method import InteriorPointMethod, Notes, State
from fnipm_jax.ipm.model import Guess, LinearResiduals, Model, Point
from fnipm_jax.ipm.newton import NewtonSystem
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime import lanes

ZETA = 100.0
"""The default start, on equilibrated data."""
REFINEMENTS = 2
FRACTION = 0.9995
"""The share of the way to the boundary that separate primal and dual steps go."""


class InfeasibleMemory(NamedTuple):
    """μ⁰, and the shares of the first residuals that are left."""

    first_mu: Array
    primal_nu: Array
    dual_nu: Array


class Trial(NamedTuple):
    """A candidate for the next iterate, and what the neighbourhoods ask about it."""

    point: Point
    alpha_primal: Array
    alpha_dual: Array
    mu: Array
    """xᵀs/n; NaN unless x and s are positive, so that every condition fails."""
    progress: Array
    """μ/μ⁰."""
    primal_nu: Array
    """‖r_b‖/‖r_b⁰‖."""
    dual_nu: Array
    """‖r_c‖/‖r_c⁰‖."""
    least: Array
    """min(xs)/μ."""
    spread: Array
    """‖xs/μ - e‖."""

    @property
    def nu(self) -> Array:
        """The share of the first primal or dual residual that is left, whichever is larger."""
        return jnp.maximum(self.primal_nu, self.dual_nu)


class InfeasibleMethod(InteriorPointMethod):
    """A method for linear programs that starts at ζ(e, 0, e)."""

    zeta: Any

    polyhedral_only = True
    patience = 30

    def max_iter(self, size: int) -> int:
        return 1000

    def start(self, model: Model, guess: Guess | None) -> State:
        one = jnp.ones(model.b.shape[-1], model.b.dtype)
        zeta = jnp.where(self.zeta > 0, self.zeta * one, jnp.nan)
        return State.at(model.start(zeta), InfeasibleMemory(zeta**2, one, one))


class InfeasibleIteration:
    """One factorization at an infeasible point, and the steps that can be taken from it."""

    def __init__(self, model: Model, state: State, residuals: LinearResiduals) -> None:
        self.model, self.state = model, state
        self.n = jnp.maximum(model.cone.degree(state.point.s), 1)
        self.mu = model.complementarity(state.point) / self.n
        self.system = self._system(state.point, residuals, self.mu)

    def newton(self, sigma: Array) -> Point:
        """The direction (1.22), to the feasible centre at σμ."""
        return self.system.solve(1.0, self.system.aim(sigma * self.mu))

    def along(self, direction: Point, primal: Array, dual: Array | None = None) -> Trial:
        """The trial at these lengths along a direction that removes all of the residuals."""
        dual = primal if dual is None else dual
        step = lanes.scale(dual, direction)._replace(x=lanes.scale(primal, direction.x))
        return self.trial(self.system.advance(step), primal, dual)

    def trial(self, point: Point, primal: Array, dual: Array) -> Trial:
        """The trial at a point where these shares of the present residuals are gone."""
        cone, memory, present = self.model.algebra, self.state.memory, self.system.identity
        slack = cone.slack(point.x)
        products = cone.product(slack, point.s)

        def least(element: Any) -> Array:
            masked = jax.tree.map(lambda leaf, e: jnp.where(e > 0, leaf, jnp.inf), element, present)
            lows = (leaf.min(tuple(range(leaf.ndim - 1)), initial=jnp.inf) for leaf in jax.tree.leaves(masked))
            return functools.reduce(jnp.minimum, lows)

        mu = jnp.where((least(slack) > 0) & (least(point.s) > 0), lanes.total(products) / self.n, jnp.nan)
        shares = (1 - primal) * memory.primal_nu, (1 - dual) * memory.dual_nu
        spread = lanes.norm(lanes.move(products, -mu, present)) / mu
        return Trial(point, primal, dual, mu, mu / memory.first_mu, *shares, least(products) / mu, spread)

    def decreases(self, trial: Trial, alpha: Array, beta: Array | float) -> Array:
        """Whether the trial's gap is at most 1 - α(1-β) times the present one."""
        return trial.mu <= (1 - alpha * (1 - beta)) * self.mu

    def longest(self, direction: Point, holds: Callable[[Trial, Array], Array]) -> Trial:
        """The trial at ᾱ, the largest length up to which `holds(trial, α)`."""
        alpha = longest_step(lambda alpha: holds(self.along(direction, alpha), alpha), self.mu)
        return self.along(direction, alpha)

    def separate_or_longest(
        self, direction: Point, inside: Callable[[Trial], Array], beta2: Array, beta3: Array
    ) -> Trial:
        """Kojima's rule: primal and dual lengths of their own if they meet (1.27), else ᾱ for both."""
        safe = self.longest(direction, lambda trial, alpha: inside(trial) & self.decreases(trial, alpha, beta2))
        lengths = (jnp.minimum(FRACTION * length, 1) for length in self.system.longest_steps(direction))
        bold = self.along(direction, *lengths)
        return lanes.select(inside(bold) & self.decreases(bold, safe.alpha_primal, beta3), bold, safe)

    def finish(self, trial: Trial, factorizations: Array | int = 0, **notes: Array) -> tuple[State, Notes]:
        """Move to a trial. If it is no step at all, the run ends."""
        moves = (trial.alpha_primal > 0) & (trial.mu >= 0)
        state = self.state.moved(
            lanes.select(moves, trial.point, self.state.point),
            self.system.factorizations + factorizations,
            self.state.memory._replace(primal_nu=trial.primal_nu, dual_nu=trial.dual_nu),
        )
        for name in ("mu", "alpha_primal", "alpha_dual", "primal_nu", "dual_nu"):
            notes[name] = getattr(trial, name)
        return state.ended(~moves, Status.INACCURATE), notes

    def centre_and_finish(self, trial: Trial, **notes: Array) -> tuple[State, Notes]:
        """Move to a trial, then take a whole Newton step to its μ-centre that keeps its residuals, (1.28)."""
        system = self._system(trial.point, self.model.residuals(trial.point), trial.mu)
        point = system.advance(system.solve(0.0, system.aim(trial.mu)))
        centred = self.trial(point, trial.alpha_primal, trial.alpha_dual)
        # A predictor that lands on the solution leaves a system that rounding has made useless.
        centred = lanes.select(centred.spread <= trial.spread, centred, trial)
        return self.finish(centred, system.factorizations, predictor_spread=trial.spread, **notes)

    def _system(self, point: Point, residuals: LinearResiduals, mu: Array) -> NewtonSystem:
        # The system's floors grow with μ, and suit the μ ≤ 1 of equilibrated data.
        return NewtonSystem(self.model, point, residuals, jnp.minimum(mu, 1), refinements=REFINEMENTS)
