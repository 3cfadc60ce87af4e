"""The thesis's infeasible algorithm: Figure 2.2 for a linear program, Figure 3.2 for other cones."""

import math
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from fnipm_jax.ipm.method import InteriorPointMethod, Notes, State, require, value
from fnipm_jax.ipm.model import Guess, LinearResiduals, Model, Point
from fnipm_jax.ipm.newton import NewtonSystem
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime import lanes

Q_LIMIT = (math.sqrt(31) - 1) / 8
"""0.57097, the ‖Q‖ at which ‖Q‖² + (‖Q‖ + 1/4)² = 1: inequality (3.53) for δ = 1/8."""
CENTERING_LIMIT = 12
"""Quadratic convergence reaches rounding level well within this many centering steps."""
REFINEMENTS = 2


class FullNewtonMemory(NamedTuple):
    zeta: Array
    nu: Array


@value("zeta", "theta", "tau")
class FullNewton(InteriorPointMethod):
    """The thesis's algorithm to the letter, on the data as given.

    Each outer iteration is one feasibility step, the update μ := (1-θ)μ, and centering steps until δ < τ.
    The run ends when max(xᵀs, ‖r_b‖, ‖r_c‖) < tol, an absolute test. `zeta`, `theta` and `tau` may be traced,
    or have a batch axis in `solve_batch`.

    Attributes:
        zeta: the start is ζ(e, 0, e), and the theory needs ‖x* + s*‖∞ ≤ ζ. A value that proves too small
            gives ZETA_TOO_SMALL. None starts from 1 and doubles, as in Section 2.4, up to 1/√eps.
        theta: by default the proved value, 1/(4n√2) for a linear program and 1/(5n) otherwise. With a larger
            one, leaving δ ≤ 1/√2 proves nothing about ζ, and ends as NUMERICAL_ERROR or INACCURATE instead.
        tau: the proximity at which centering ends. The same holds for one above 1/8.
        direction: the feasibility step. "mansouri" is (2.15)-(2.17), which keeps xs to first order, and the
            default for a linear program. "roos" is (2.13) and (3.34), which centres too, and the default
            otherwise.
    """

    zeta: Any = None
    theta: Any = None
    tau: Any = 1 / 8
    direction: Literal["mansouri", "roos"] | None = None

    equilibrates = False
    certifies = False
    patience = None

    def __post_init__(self) -> None:
        require("zeta", self.zeta, lambda zeta: (zeta > 0) & (zeta < math.inf), "positive and finite")
        require("theta", self.theta, lambda theta: (theta > 0) & (theta < 1), "between 0 and 1")
        require("tau", self.tau, lambda tau: (tau > 0) & (tau < 1), "between 0 and 1")
        if self.direction not in (None, "mansouri", "roos"):
            raise ValueError(f"direction must be 'mansouri' or 'roos', not {self.direction!r}")

    def max_iter(self, size: int) -> int:
        return 2**30  # each run ends by itself, and so does the doubling

    def trace_rows(self, size: int) -> int:
        return math.ceil(4 * math.sqrt(2) * size * 48)  # the proved θ, and ν down to e⁻⁴⁸

    def error(self, model: Model, point: Point, residuals: LinearResiduals, relative: Array) -> Array:
        norms = jnp.maximum(residuals.primal_norm(), residuals.dual_norm())
        return jnp.maximum(model.complementarity(point), norms)

    def start(self, model: Model, guess: Guess | None) -> State:
        one = jnp.ones(model.b.shape[-1], model.b.dtype)
        zeta = one if self.zeta is None else self.zeta * one
        return State.at(model.start(zeta), FullNewtonMemory(zeta, one))

    def step(self, model: Model, state: State, residuals: LinearResiduals, tol: Array) -> tuple[State, Notes]:
        zeta, nu = state.memory
        linear = model.cone.polyhedral
        n = jnp.maximum(model.cone.degree(state.point.s), 1)
        proved = 1 / (4 * math.sqrt(2) * n) if linear else 1 / (5 * n)
        theta = proved if self.theta is None else self.theta * jnp.ones_like(n)
        mu = nu * zeta**2

        # The feasibility step. Its right-hand side θνr⁰ is written r - ν⁺r⁰, so that rounding cannot pile up.
        excess = lanes.move(residuals, -(1 - theta) * nu, model.residuals(model.start(zeta)))
        system = NewtonSystem(model, state.point, excess, mu, refinements=REFINEMENTS)
        roos = self.direction == "roos" or (self.direction is None and not linear)
        products = system.aim(mu) if roos else lanes.zeros_like(system.products)
        point = system.advance(system.solve(1.0, products))
        delta = model.proximity(point, (1 - theta) * mu)
        notes = {"zeta": zeta, "theta": theta, "delta": delta}
        safe = delta <= 1 / math.sqrt(2)
        if not linear:
            notes["q_norm"] = _q_norm(system, mu)
            safe &= (notes["q_norm"] <= Q_LIMIT) | (theta > proved)

        nu = (1 - theta) * nu
        mu = nu * zeta**2
        point, delta, steps, factorizations = _centre(model, point, mu, jnp.where(safe, delta, 0), self.tau)
        notes |= {"mu": mu, "nu": nu, "centered_delta": delta, "centering_steps": steps.astype(mu.dtype)}
        state = state.moved(point, system.factorizations + factorizations, FullNewtonMemory(zeta, nu))

        # Once ν is down to rounding level, a failure says nothing about ζ.
        eps = jnp.finfo(mu.dtype).eps
        spent = (n * mu < 1e-4 * tol) & (nu < eps)
        state = state.ended(spent | ~(delta < self.tau) | (~safe & (nu < 1e3 * eps)), Status.INACCURATE)
        too_small = ~safe & (nu >= 1e3 * eps)
        # Only under the constants of the proof is a failure the fault of ζ.
        as_proved = (theta <= proved * (1 + 4 * eps)) & (self.tau <= 1 / 8) & (linear or roos)
        verdict = jnp.where(as_proved, Status.ZETA_TOO_SMALL, Status.INACCURATE)
        if self.zeta is not None:
            return state.ended(too_small, verdict), notes
        exhausted = zeta >= eps**-0.5
        doubled = State.at(model.start(2 * zeta), FullNewtonMemory(2 * zeta, jnp.ones_like(nu)))
        state = lanes.select(too_small & ~exhausted, doubled._replace(iterations=state.iterations), state)
        return state.ended(too_small & exhausted, verdict), notes


def _q_norm(system: NewtonSystem, mu: Array) -> Array:
    """‖Q‖ of Lemma 3.4.8.

    The scaled step that leaves the products alone has D_X = -D_S. Its part in the row space is Q's, and its
    part in the null space is that of -Q, so the two have one norm.
    """
    dv = system.model.cone.variables(system.solve(1.0, lanes.zeros_like(system.products)).x)
    return jnp.sqrt(lanes.dot(dv, system.frame.hessian(dv)) / mu)


def _centre(
    model: Model, point: Point, mu: Array, delta: Array, tau: Array
) -> tuple[Point, Array, Array, Array]:
    """Full centering steps until δ < τ: the point, its δ, the steps and the factorizations."""

    def step(carry: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        point, _, steps, factorizations = carry
        system = NewtonSystem(model, point, model.residuals(point), mu, refinements=REFINEMENTS)
        point = system.advance(system.solve(0.0, system.aim(mu)))
        return point, model.proximity(point, mu), steps + 1, factorizations + system.factorizations

    zero = jnp.zeros_like(mu, jnp.int32)
    return lanes.while_loop(
        lambda carry: (carry[1] >= tau) & (carry[1] < 1) & (carry[2] < CENTERING_LIMIT),
        step,
        (point, delta, zero, zero),
    )
