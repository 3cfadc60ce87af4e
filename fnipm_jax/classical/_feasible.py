"""What the feasible methods share: they run from a given interior point, or else in the self-dual embedding.

The embedding is the homogeneous model started at x = s = e, τ = κ = 1, with its residuals held in proportion
to its gap xᵀs + τκ. That is a feasible problem with one more pair, (τ, κ), whose centre at μ = 1 is the start.
From a given point τ = 1 and κ = 0 throughout, and that pair drops out of every sum.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.classical._given import given_point
from fnipm_jax.classical._search import best_step
from fnipm_jax.cones.orthant import Orthant
from fnipm_jax.ipm.method import InteriorPointMethod, Notes, State
from fnipm_jax.ipm.model import Guess, LinearResiduals, Model, Point
from fnipm_jax.ipm.newton import HomogeneousSystem, NewtonSystem
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree

Pairs = tuple[Tree, Array]
"""An element of the cone, and one more entry for the pair (τ, κ)."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FeasibleMemory:
    """The barrier parameter, and which problem it belongs to."""

    mu: Array
    embedded: bool = dataclasses.field(metadata={"static": True})


class FeasibleMethod(InteriorPointMethod):
    """A method whose iterates are strictly feasible."""

    takes_start: ClassVar[bool] = True
    patience = 50  # centering steps leave the gap as it is

    def start(self, model: Model, guess: Guess | None) -> State:
        cold = model.start(1.0)
        if guess is None:
            return State.at(cold._replace(kappa=cold.tau), FeasibleMemory(cold.tau, True))
        point, valid = given_point(model, guess)
        point = lanes.select(valid, point, cold)
        mu = jnp.where(model.cone.degree(point.s) > 0, gap(model, point) / model.cone.degree(point.s), 1)
        return State.at(point, FeasibleMemory(mu, False)).ended(~valid, Status.INVALID_INPUT)


def gap(model: Model, point: Point) -> Array:
    """xᵀs + τκ."""
    return model.complementarity(point) + point.tau * point.kappa


class FeasibleIteration:
    """One factorization at a feasible point, and the steps that can be taken from it."""

    def __init__(self, model: Model, state: State, residuals: LinearResiduals, refinements: int = 2) -> None:
        self.model, self.state = model, state
        self.mu, self.embedded = state.memory.mu, state.memory.embedded
        kind = HomogeneousSystem if self.embedded else NewtonSystem
        # The system's floors grow with μ, and suit the μ ≤ 1 of equilibrated data.
        self.system = kind(model, state.point, residuals, jnp.minimum(self.mu, 1), refinements=refinements)
        self.origin = origin = self.system.origin
        self.products: Pairs = (self.system.products, origin.tau * origin.kappa)
        self.identity: Pairs = (self.system.identity, jnp.full_like(self.mu, self.embedded))
        self.n = jnp.maximum(model.cone.degree(origin.s) + self.embedded, 1)
        """The number of pairs."""
        self.gap = gap(model, origin)
        if isinstance(system := self.system, HomogeneousSystem):
            unrefined = system.direction(1.0, lanes.scale(-2.0, system.products), None, None)[0]
            self._column = system.column(unrefined, self.gap)

    def direction(self, change: Pairs) -> Point:
        """The feasible direction that changes the products by `change`, to first order. It is linear."""
        if not isinstance(self.system, HomogeneousSystem):
            return self.system.solve(0.0, change[0])
        eta = -lanes.dot(self.identity, change) / self.gap
        return self.system.moving_tau(eta, change, self._column, self.system.workspace())[0]

    def newton(self, mu: Array) -> Point:
        """The Newton direction to the μ-centre, (1.5) and (3.9)."""
        change = lanes.subtract(lanes.scale(mu, self.identity), self.products)
        # From a given point the residuals are rounding errors, which every step may as well remove.
        return self.direction(change) if self.embedded else self.system.solve(1.0, change[0])

    def proximity(self, point: Point, mu: Array) -> Array:
        """δ over all pairs; infinite outside the cone."""
        delta = self.model.proximity(point, mu)
        if not self.embedded:
            return delta
        return jnp.sqrt(delta**2 + Orthant().proximity(point.tau[None], point.kappa[None], mu) / 4)

    def boundary(self, direction: Point) -> Array:
        """The step length at which the first pair leaves the cone."""
        length = jnp.minimum(*self.system.longest_steps(direction))
        if not self.embedded:
            return length
        here, change = (jnp.stack([point.tau, point.kappa]) for point in (self.origin, direction))
        return jnp.minimum(length, Orthant().longest_step(here, change))

    def damping(self, direction: Point, mu: Array) -> Array:
        """The step length of at most 1 that brings δ lowest."""
        limit = jnp.minimum(self.boundary(direction), 1)
        return best_step(lambda alpha: self.proximity(lanes.move(self.origin, alpha, direction), mu), limit)

    def finish(self, step: Point, mu: Array, **notes: Array) -> tuple[State, Notes]:
        """Take a step aimed at the μ-centre. One that leaves the cone ends the run instead."""
        state, point = self.state, self.system.advance(step)
        delta = self.proximity(point, mu)
        inside = delta < jnp.inf
        point = lanes.select(inside, point, state.point)
        notes |= {
            "mu": mu,
            "scaled_gap": gap(self.model, point),
            "delta_before": self.proximity(self.origin, mu),
            "delta": delta,
        }
        moved = state.moved(point, self.system.factorizations, FeasibleMemory(mu, self.embedded))
        return moved.ended(~inside & (state.status != Status.INVALID_INPUT), Status.INACCURATE), notes
