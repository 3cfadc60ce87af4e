"""The derivative of a solution, from the optimality conditions. It serves every method and cone.

On the central path s = μ p⁻¹, so a change of the data moves the solution by

    H dv - Aᵀdy = -(dc - dAᵀy) + Gᵀ(P(w) dh + s dμ/μ),        A dv = db - dA v,

where w = s/√μ, P is the cone's quadratic representation, and H = GᵀP(w)G. This system is symmetric, so one
solver serves both modes, and it is a polynomial in the solution, so it can be differentiated again without
any eigenvalue decomposition. The exact derivative is the same system with w at its limit as μ → 0.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from fnipm_jax import lanes
from fnipm_jax.batching.layout import Tile, Work
from fnipm_jax.batching.tiles import call_tiled
from fnipm_jax.cones.base import limit_mu
from fnipm_jax.cones.box import Box
from fnipm_jax.driver import presolve, scaling
from fnipm_jax.driver.run import Outcome, Settings
from fnipm_jax.lanes import Tree
from fnipm_jax.newton.sensitivity import solve_sensitivity
from fnipm_jax.problems.base import Problem
from fnipm_jax.status import Status

Solver = Callable[[Problem, Settings, Tree], Outcome]


def differentiable(solver: Solver, work: Work) -> Solver:
    """The solver of one problem, with its derivative with respect to the problem and the smoothing."""
    solve = jax.custom_jvp(solver)

    def rule(primals: tuple, tangents: tuple) -> tuple[Outcome, Outcome]:
        problem, settings, _ = primals
        outcome = solve(*primals)
        changes = (tangents[0], tangents[1].smoothing)
        return outcome, _tangent(work, (problem, settings.smoothing), changes, outcome)

    solve.defjvp(rule, symbolic_zeros=True)
    return solve


def _tangent(work: Work, data: tuple[Problem, Array | None], changes: Tree, outcome: Outcome) -> Outcome:
    problem, mu = data
    v, y, s, status = lanes.one_lane((outcome.v, outcome.y, outcome.s, outcome.status))
    solved = (status == Status.OPTIMAL) | (status == Status.INACCURATE)
    smooth = jnp.zeros_like(solved) if mu is None else solved & (mu > 0)
    level = jnp.where(smooth, 1.0 if mu is None else mu, 1).astype(y.dtype)
    model = lanes.one_lane(problem).model()
    # A failed member's data may be NaN, and zero times NaN would reach a parameter that members share.
    A, c = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), (model.A, model.c))
    cone = model.cone

    frozen = lax.stop_gradient((problem, v, s, level, smooth))
    limit = functools.partial(_limit, mu is not None)
    shapes = lanes.only_lane((s, s, scaling.no_units(model)))
    w_exact, slope, units = call_tiled(limit, work, shapes, frozen[0], *lanes.only_lane(frozen[1:]))
    w_exact, slope = lanes.one_lane((w_exact, slope))
    w = lanes.add(w_exact, lanes.multiply(slope, lanes.subtract(s, frozen[2])))
    w = lanes.scale(jnp.sqrt(frozen[3] / level), w)

    def conditions(data: tuple[Problem, Array | None]) -> tuple[Tree, Array, Tree, Array, Array]:
        """The parts of the optimality conditions that the data move while the solution is held."""
        model = lanes.one_lane(data[0]).model()
        reduced, rows = lanes.subtract(model.c, model.A.adjoint(y)), model.b - model.A.apply(v)
        h = model.cone.offset()
        cost = lanes.dot(model.c, v)
        lagrangian = cost + lanes.dot(y, rows) + lanes.partial_dot(h, s)
        pull = lanes.zeros_like(s)
        if isinstance(cone, Box):
            pull = cone.quadratic(w, h)
        if data[1] is not None:
            pull = lanes.move(pull, jnp.where(smooth, data[1] / level, 0), s)
        return reduced, rows, pull, cost, lagrangian

    reduced, rows, pull, cost, lagrangian = lanes.keep(solved, _jvp(conditions, data, changes))

    # One flat vector, because JAX cannot transpose a solve whose right-hand side is partly constant.
    rhs, unflatten = ravel_pytree((lanes.subtract(cone.fold(pull), reduced), rows))

    def apply(unknowns: Array) -> Array:
        dv, minus_dy = unflatten(unknowns)
        stationarity = lanes.add(cone.fold(cone.quadratic(w, cone.lift(dv))), A.adjoint(minus_dy))
        return ravel_pytree((stationarity, A.apply(dv)))[0]

    def invert(_: Any, rhs: Array) -> Array:
        given = lanes.only_lane((w_exact, solved, jnp.where(smooth, frozen[3], 0), unflatten(rhs)))
        return ravel_pytree(call_tiled(_solve_tile, work, given[-1], frozen[0], units, *given))[0]

    dv, minus_dy = unflatten(lax.custom_linear_solve(apply, rhs, invert, symmetric=True))
    estimate = lanes.subtract(pull, cone.quadratic(w, cone.lift(dv)))
    ds = cone.split(lanes.add(reduced, A.adjoint(minus_dy)), estimate, w_exact)
    # At an optimum the objective moves as the Lagrangian does, whether or not the solution has a derivative.
    objective = lagrangian if mu is None else jnp.where(smooth, cost + lanes.dot(c, dv), lagrangian)

    dv, dy, ds, objective = lanes.only_lane(lanes.keep(solved, (dv, -minus_dy, ds, objective)))
    still = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), outcome)
    return still._replace(v=dv, y=dy, s=ds, objective=objective)


def _jvp(function: Callable[[Tree], Tree], data: Tree, changes: Tree) -> Tree:
    """The tangent of a function, which spends no work on the leaves that do not change."""
    leaves, structure = jax.tree.flatten(data)
    tangents = jax.tree.leaves(changes)
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def of_moving(*values: Array) -> Tree:
        given = dict(zip(moving, values, strict=True))
        return function(jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [tangents[i] for i in moving])[1]


def _limit(
    smoothed: bool, tile: Tile, problem: Problem, v: Tree, s: Tree, mu: Array, smooth: Array
) -> tuple[Tree, Tree, scaling.Units]:
    """w in the user's units, its slope in s, and the units in which to solve for the derivative."""
    model = problem.model_for(tile).widened(lanes.width((problem, v)))
    units = scaling.equilibrate(presolve.presolve(model).model)
    cone = model.cone.rescale(units.of_variables)
    unit = units.primal * units.dual
    w = cone.limit(lanes.divide(v, units.of_variables), lanes.divide(s, units.of_costs))
    # A stiffness has the units of s/√μ.
    w = lanes.scale(lax.rsqrt(unit), lanes.multiply(w, units.of_costs))
    level = jnp.where(smooth, mu, limit_mu(s) * unit)
    slope = jax.tree.map(lambda leaf: lax.rsqrt(level) * jnp.ones_like(leaf), s)
    if smoothed:
        central = lanes.multiply(slope, s)
        if isinstance(cone, Box):
            central = jnp.where(cone.fixed(), w, central)
        w = lanes.select(smooth, central, w)
    sound = lanes.finite((w, slope))
    return lanes.keep(sound, w), lanes.keep(sound, slope), units


def _solve_tile(
    tile: Tile, problem: Problem, units: scaling.Units, w: Tree, solved: Array, mu: Array, rhs: Tree
) -> tuple[Tree, Array]:
    """The solution of the symmetric system, found in equilibrated units; zero where there is none."""
    model = problem.model_for(tile)
    if model.A.shared:  # so are its scales, and one copy of them keeps it shared
        rows, columns = jax.tree.map(lambda leaf: leaf[..., :1], (units.rows, units.columns))
        units = units._replace(rows=rows, columns=columns)
    A = model.A.rescale(units.rows, units.columns)
    w = lanes.divide(lanes.scale(jnp.sqrt(units.primal * units.dual), w), units.of_costs)
    f, g = lanes.divide(rhs[0], units.of_costs), rhs[1] * units.rows / units.primal
    dv, minus_dy = solve_sensitivity(A, model.cone, w, mu / (units.primal * units.dual), f, g)
    unknowns = lanes.multiply(dv, units.of_variables), minus_dy * units.of_multipliers
    return lanes.keep(solved & lanes.finite(unknowns), unknowns)
