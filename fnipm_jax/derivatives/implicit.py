"""The derivative of a solution, from the optimality conditions. It serves every method and cone.

On the central path s = μ p⁻¹, so a change of the data moves the solution by

    (H + P) dv - Aᵀdy = -(dc + dP v - dAᵀy) + Gᵀ(Q(w) dh + s dμ/μ),        A dv = db - dA v,

where w = s/√μ, Q is the cone's quadratic representation, and H = GᵀQ(w)G. This system is symmetric, so one
solver serves both modes, and it is a polynomial in the solution, so it can be differentiated again without
any eigenvalue decomposition. The exact derivative is the same system with w at its limit as μ → 0.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from fnipm_jax.cones.box import Box
from fnipm_jax.derivatives import zero_gradient
from fnipm_jax.derivatives.limit import Limit
from fnipm_jax.derivatives.sensitivity import solve_sensitivity
from fnipm_jax.ipm import scaling
from fnipm_jax.ipm.model import Model
from fnipm_jax.ipm.prepare import Outcome, Settings
from fnipm_jax.kkt.operators.quadratic import Quadratic
from fnipm_jax.problems.base import Problem
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.attempts import Attempts
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.modes import default_modes
from fnipm_jax.runtime.plan import Plan

Solver = Callable[[Problem, Settings, Tree], Outcome]
Data = tuple[Problem, Array | None]
"""What a solution is differentiated in: the problem and the smoothing."""

Inverse = Callable[[Problem, Limit, Array, Array | None, Array], Array]
"""The solver of one problem's symmetric system, from its limit, its status, its μ and a right-hand side."""


def differentiable(solvers: dict[bool, Attempts], inverse: Callable[[], Inverse]) -> Solver:
    """The solver of one problem with its derivative, from those without and with the `limit`.

    Only a solve that is differentiated looks for the limit, and asks for the `inverse`.
    """
    plain, with_limit = (jax.custom_jvp(functools.partial(solvers[wanted])) for wanted in (False, True))

    @default_modes(solvers[True].first.x64)
    def rule(keep_limit: bool, primals: tuple, tangents: tuple) -> tuple[Outcome, Outcome]:
        problem, settings, _ = primals
        outcome = with_limit(*primals)
        tangent = _tangent(
            inverse(), (problem, settings.smoothing), (tangents[0], tangents[1].smoothing), outcome
        )
        return (
            (outcome, tangent) if keep_limit else (outcome._replace(limit=None), tangent._replace(limit=None))
        )

    plain.defjvp(functools.partial(rule, False), symbolic_zeros=True)
    with_limit.defjvp(functools.partial(rule, True), symbolic_zeros=True)
    return plain


class _Solved(NamedTuple):
    """The data and the solution at which the optimality conditions are differentiated."""

    data: Data
    v: Tree
    y: Array
    s: Tree
    status: Array
    limit: Limit

    def sound(self) -> Array:
        """Whether there is a solution, (1,)."""
        return ((self.status == Status.OPTIMAL) | (self.status == Status.INACCURATE))[None]

    def level(self) -> tuple[Array, Array]:
        """Whether that is a point of the central path; and its μ, or else 1."""
        mu = self.data[1]
        smooth = jnp.zeros(1, bool) if mu is None else self.sound() & (mu > 0)
        return smooth, jnp.where(smooth, 1.0 if mu is None else mu, 1).astype(self.y.dtype)

    def model(self) -> Model:
        """The model. A failed member's data may be NaN, which must not reach a parameter that members share."""
        model = lanes.one_lane(self.data[0]).model()
        A, c, P = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), (model.A, model.c, model.P))
        return model._replace(A=A, c=c, P=P)

    def w(self) -> Tree:
        """The w of the limit, which moves with s and μ as s/√μ does."""
        (w, slope, s), level = lanes.one_lane((self.limit.w, self.limit.slope, self.s)), self.level()[1]
        w = lanes.add(w, lanes.multiply(slope, lanes.subtract(s, lax.stop_gradient(s))))
        return lanes.scale(jnp.sqrt(lax.stop_gradient(level) / level), w)

    def without_held(self, vector: Array) -> Array:
        """A vector of the symmetric system, with zeros for the unknowns that a basis holds."""
        return vector if self.limit.unknowns is None else vector * jnp.concatenate(self.limit.unknowns)


class _Changes(NamedTuple):
    """The parts of the optimality conditions that the data move while the solution is held."""

    reduced: Tree
    rows: Array
    pull: Tree
    cost: Array
    lagrangian: Array


def _tangent(inverse: Inverse, data: Data, tangents: Tree, outcome: Outcome) -> Outcome:
    """Outside `jit` each of the steps around the linear solve is one small program."""
    assert outcome.limit is not None
    solved = _Solved(data, outcome.v, outcome.y, outcome.s, outcome.status, lax.stop_gradient(outcome.limit))
    moving = [None if isinstance(tangent, SymbolicZero) else tangent for tangent in jax.tree.leaves(tangents)]
    changes, rhs = _right_side(solved, moving)
    given = lax.stop_gradient((data[0], solved.limit, solved.status, data[1]))

    def invert(_: Any, rhs: Array) -> Array:
        return inverse(*given, rhs)

    unknowns = lax.custom_linear_solve(functools.partial(_apply, solved), rhs, invert, symmetric=True)
    still = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), outcome)
    moves = _moves(solved, changes, unknowns)
    if zero_gradient.is_constant_in(*data, moving):
        moves["v"] = zero_gradient.with_warning(moves["v"])
    return still._replace(**moves)


@jax.jit
def _right_side(solved: _Solved, tangents: list[Array | None]) -> tuple[_Changes, Array]:
    """The changes, and the right-hand side as one vector: JAX cannot transpose one that is partly constant."""
    (v, y, s), (smooth, level) = lanes.one_lane((solved.v, solved.y, solved.s)), solved.level()
    cone, w = solved.model().cone, solved.w()

    def conditions(data: Data) -> _Changes:
        model = lanes.one_lane(data[0]).model()
        reduced, rows = lanes.subtract(model.gradient(v), model.A.adjoint(y)), model.b - model.A.apply(v)
        h, cost = model.cone.offset(), _inner(model.gradient(lanes.scale(0.5, v)), v)
        pull = cone.quadratic(w, h) if isinstance(cone, Box) else lanes.zeros_like(s)
        if data[1] is not None:
            pull = lanes.move(pull, jnp.where(smooth, data[1] / level, 0), s)
        return _Changes(reduced, rows, pull, cost, cost + _inner(y, rows) + _inner(h, s))

    changes = lanes.keep(solved.sound(), _jvp(conditions, solved.data, tangents))
    sides = lanes.subtract(cone.G_transpose(changes.pull), changes.reduced), changes.rows
    return changes, solved.without_held(lanes.flatten(sides)[:, 0])


def _inner(left: Tree, right: Tree) -> Any:
    """The inner product over the parts in which `left` is not None, by sums that JAX can transpose."""
    return sum(leaf.sum()[None] for leaf in jax.tree.leaves(lanes.partial_map(jnp.multiply, left, right)))


def _lifted(model: Model, unknowns: Array) -> tuple[Tree, Array, Tree]:
    """dv, -dy and P dv - Aᵀdy."""
    dv, minus_dy = lanes.unflatten(unknowns[:, None], (model.c, model.b))
    lifted = model.A.adjoint(minus_dy)
    return dv, minus_dy, lifted if model.P is None else lanes.add(lifted, model.P.apply(dv))


@jax.jit
def _apply(solved: _Solved, unknowns: Array) -> Array:
    """The left side of the symmetric system."""
    model = solved.model()
    cone, (dv, _, lifted) = model.cone, _lifted(model, solved.without_held(unknowns))
    stationarity = lanes.add(cone.G_transpose(cone.quadratic(solved.w(), cone.G(dv))), lifted)
    return solved.without_held(lanes.flatten((stationarity, model.A.apply(dv)))[:, 0])


@jax.jit
def _moves(solved: _Solved, changes: _Changes, unknowns: Array) -> dict[str, Tree]:
    """The tangents of v, y, s and the objective."""
    model = solved.model()
    cone, (dv, minus_dy, lifted) = model.cone, _lifted(model, unknowns)
    estimate = lanes.subtract(changes.pull, cone.quadratic(solved.w(), cone.G(dv)))
    ds = cone.split(lanes.add(changes.reduced, lifted), estimate, lanes.one_lane(solved.limit.w))
    # At an optimum the objective moves as the Lagrangian does, whether or not the solution has a derivative.
    objective = changes.lagrangian
    if solved.data[1] is not None:
        along = changes.cost + _inner(model.gradient(lanes.one_lane(solved.v)), dv)
        objective = jnp.where(solved.level()[0], along, objective)
    return lanes.only_lane(
        lanes.keep(solved.sound(), {"v": dv, "y": -minus_dy, "s": ds, "objective": objective})
    )


def _jvp(function: Callable[[Data], _Changes], data: Data, tangents: list[Array | None]) -> _Changes:
    """The tangent of a function, which spends no work on the leaves that do not change."""
    leaves, structure = jax.tree.flatten(data)
    moving = [i for i, tangent in enumerate(tangents) if tangent is not None]

    def of_moving(*values: Array) -> _Changes:
        given = dict(zip(moving, values, strict=True))
        return function(jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [tangents[i] for i in moving])[1]


def _at_curvature(P: Quadratic, units: scaling.Units, mu: Array) -> scaling.Units:
    """Units in which P, or else μ, is near 1. The costs are not in the system, and may be far larger."""
    diagonal = lanes.multiply(P.diagonal, lanes.multiply(units.columns, units.columns))
    size = lanes.largest(diagonal) * units.primal / units.dual
    least = jnp.maximum(mu / (units.primal * units.dual), jnp.finfo(mu.dtype).eps)
    return units._replace(dual=units.dual * scaling.power_of_two((size > 0) * jnp.maximum(size, least)))


def solve_tile(
    plan: Plan, problem: Problem, limit: Limit, status: Array, mu: Array | None, rhs: Array
) -> Array:
    """The solution of the symmetric system, found in equilibrated units; zero where there is none."""
    (w, _, sizes, units, unknowns, _), solved = (
        limit,
        (status == Status.OPTIMAL) | (status == Status.INACCURATE),
    )
    mu = jnp.zeros_like(units.dual) if mu is None else jnp.where(solved, mu, 0)
    model = problem.model().planned(plan)
    if model.A.shared and (model.P is None or model.P.shared):  # so are the scales, and one copy keeps it so
        rows, columns = jax.tree.map(lambda leaf: leaf[..., :1], (units.rows, units.columns))
        units = units._replace(rows=rows, columns=columns)
    if model.P is not None and model.cone.polyhedral:
        units = _at_curvature(model.P, units, mu)
    f, g = lanes.unflatten(rhs, (model.c, model.b))
    if unknowns is not None:
        model = model._replace(A=model.A.rescale(unknowns[1], unknowns[0]))
        f, g = lanes.multiply((f, g), unknowns)
    kkt = units.scale_model(model).with_kkt().solver
    w = lanes.divide(lanes.scale(jnp.sqrt(units.primal * units.dual), w), model.cone.spread(units.of_costs))
    f, g = lanes.divide(f, units.of_costs), g * units.rows / units.primal
    dv, minus_dy = solve_sensitivity(kkt, model.cone, w, sizes, mu / (units.primal * units.dual), f, g)
    found = lanes.flatten((lanes.multiply(dv, units.of_variables), minus_dy * units.of_multipliers))
    return lanes.keep(solved & lanes.finite(found), found)
