"""Steps from one exact centre of the perturbed problems (2.5)-(2.7) to the next, on a tile of LPs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fnipm_jax.ipm.curve import step_along
from fnipm_jax.ipm.model import LinearResiduals, Model, Point
from fnipm_jax.ipm.newton import NewtonSystem
from fnipm_jax.problems.precision import default_tol
from fnipm_jax.runtime import lanes

ORDER = 4
"""The degree of the predictor."""
REACH = 0.6
"""The largest δ of a predicted point. Below 1/√2, Newton's method converges quadratically."""
SHORTEN = 0.7
"""The factor by which a step shrinks until it is within reach."""
CORRECTIONS = 16
"""Three suffice in exact arithmetic. The rest refine residuals when the normal matrix is nearly singular."""


class Centre(NamedTuple):
    """The centre at one ν, with the path's expansion there."""

    nu: Array
    point: Point
    delta: Array
    """δ(x, s; νζ²); NaN if the point failed verification, infinite if it has not been examined."""
    terms: list[Point]
    """The centre at (1-θ)ν is point + Σ θᵏ terms[k-1], to that order."""
    feasibility: Array
    """Δx/x of the feasibility step (2.15)-(2.17) with θ = 1, (n, L)."""


class _Trial(NamedTuple):
    point: Point
    residuals: LinearResiduals
    delta: Array
    verified: Array
    corrections: Array


class Path:
    """The centres of a tile of LPs in standard form, from ζ(e, 0, e) at ν = 1."""

    def __init__(self, model: Model, zeta: Array) -> None:
        self.model, self.zeta = model, zeta
        self.origin = model.start(zeta)
        self.first_residuals = model.residuals(self.origin)
        self.first_b = model.A.apply(self.origin.x)
        self.magnitudes = model.A.map(jnp.abs)
        self.tol = default_tol(zeta.dtype)
        self.eps = float(jnp.finfo(zeta.dtype).eps)

    def start(self) -> Centre:
        """The point at ν = 1. A step to ν = 1 verifies it and finds its expansion."""
        zero, one = lanes.zeros_like(self.origin), self.origin.tau
        return Centre(one, self.origin, jnp.inf * one, [zero] * ORDER, zero.x)

    def step(self, centre: Centre, target: Array, wanted: Array) -> Centre:
        """The centre at ν = `target`, or as far towards it as the predictor reaches, in the lanes wanted."""
        nu, point = self._predict(centre, target, wanted)
        trial = self._correct(nu, point, wanted)
        sound = trial.verified & ((nu != centre.nu) | (nu == target))
        return Centre(nu, trial.point, jnp.where(sound, trial.delta, jnp.nan), *self._expand(nu, trial.point))

    def squared_kappa(self, centre: Centre) -> tuple[Array, Array, Array]:
        """κ² and its first two derivatives in ν, each (L,)."""
        z, first, second = ((part.x, part.s) for part in (centre.point, *centre.terms[:2]))
        unit = 2 * len(centre.point.x) * self.zeta**2
        slope = -2 * lanes.dot(z, first) / centre.nu
        curvature = (2 * lanes.dot(first, first) + 4 * lanes.dot(z, second)) / centre.nu**2
        return lanes.dot(z, z) / unit, slope / unit, curvature / unit

    def _predict(self, centre: Centre, target: Array, wanted: Array) -> tuple[Array, Point]:
        def predicted(nu: Array) -> Point:
            return lanes.add(centre.point, step_along(centre.terms, 1 - nu / centre.nu))

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            nu = carry[0]
            near = self.model.proximity(predicted(nu), nu * self.zeta**2) <= REACH
            shorter = centre.nu + SHORTEN * (nu - centre.nu)
            room = jnp.abs(shorter - centre.nu) > 16 * self.eps * centre.nu
            return jnp.where(near, nu, jnp.where(room, shorter, centre.nu)), ~near & room

        nu = lanes.while_loop(lambda carry: carry[1], attempt, (target, wanted))[0]
        return nu, predicted(nu)

    def _correct(self, nu: Array, point: Point, wanted: Array) -> _Trial:
        """Newton steps with a second-order term, until δ and every residual are within tolerance."""
        mu = nu * self.zeta**2
        b = (1 - nu) * self.model.b + nu * self.first_b
        c = (1 - nu) * self.model.c + nu * self.zeta
        model = self.model._replace(b=b, c=c)

        def examine(point: Point, corrections: Array) -> _Trial:
            residuals, delta = model.residuals(point), model.proximity(point, mu)
            # Each residual is compared with the terms of its own equation, and must be far below the last ν.
            row_sizes = self.magnitudes.apply(point.x) + jnp.abs(b)
            column_sizes = self.magnitudes.adjoint(jnp.abs(point.y)) + point.s + jnp.abs(c)
            feasible = (jnp.abs(residuals.rows) <= self.eps**0.75 * row_sizes).all(0)
            feasible &= (jnp.abs(residuals.local.dual) <= self.eps**0.75 * column_sizes).all(0)
            return _Trial(point, residuals, delta, feasible & (delta <= self.tol), corrections)

        def correct(trial: _Trial) -> _Trial:
            system = NewtonSystem(model, trial.point, trial.residuals, mu)
            first = system.solve(1.0, system.aim(mu))
            second = system.solve(0.0, -first.x * first.s)
            return examine(system.advance(lanes.add(first, second)), trial.corrections + 1)

        def unfinished(trial: _Trial) -> Array:
            return wanted & ~trial.verified & jnp.isfinite(trial.delta) & (trial.corrections < CORRECTIONS)

        return lanes.while_loop(unfinished, correct, examine(point, jnp.zeros_like(nu, jnp.int32)))

    def _expand(self, nu: Array, point: Point) -> tuple[list[Point], Array]:
        system = NewtonSystem(self.model, point, lanes.scale(nu, self.first_residuals), nu * self.zeta**2)
        terms = [system.solve(1.0, -system.products)]
        while len(terms) < ORDER:
            cross = lanes.summed(a.x * b.s for a, b in zip(terms, reversed(terms), strict=True))
            terms.append(system.solve(0.0, -cross))
        return terms, system.solve(1.0, jnp.zeros_like(point.x)).x / point.x
