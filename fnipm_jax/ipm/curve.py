"""One step of the default method: the curve z(θ) = z + Σ θᵏ d_k, and the search along it.

Both attempts take their steps here. docs/adaptive.md derives the terms d_k.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.cones.base import Curve, SymmetricCone
from fnipm_jax.cones.orthant import deviation
from fnipm_jax.ipm.model import Point
from fnipm_jax.ipm.newton import HomogeneousSystem, TauColumn
from fnipm_jax.ipm.refinement import Workspace
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.xla import once, write_rows

REGION = 1 / math.sqrt(2)
"""Every iterate has δ at most this, which is the edge of the region of quadratic convergence."""
LEAST_ODDS = 0.01
"""The search covers θ/(1-θ) from here upwards."""
SHORT = (0.03, 0.1)
"""A step is short if its θ is below 100 times the proved one, with that limit kept within this range."""
POLISHED = 0.01
"""On a curved cone x is off by about δ√μ, far more than the gap, so the last point is centred to this δ."""
POLISHING_STEPS = 3

Flag = Array | bool
Pairs = tuple[Tree, Array]
"""The products p∘s, and τκ."""


class Aim(NamedTuple):
    """Where each lane's curve leads. A field that is the same in all lanes may be a Python number.

    At the length θ the residuals are (1 - ηθ) r, and the products are (1 - fall·θ) μe + (1-θ)² (p∘s - μe).
    """

    mu: Array
    eta: Array | float
    fall: Array | float
    newton: Flag
    """Where the step is a Newton step. Its last factor is 1-θ in place of (1-θ)², and it is taken whole."""
    curved: Flag
    """Where there are terms after the first."""
    homogeneous: Flag
    """Where τ and κ move."""


class CurveStep(NamedTuple):
    """Where a step has led."""

    point: Point
    length: Array
    """The θ of the curve. It is 0 if no length keeps δ in the region, and then the point has not moved."""
    delta: Array


def proved_theta(rank: Array) -> Array:
    """By Lemmas 1.3.2 and 1.3.5 of the thesis, a Newton step of this θ leads from δ ≤ 1/√2 to δ ≤ 1/2."""
    return 2 / (rank + 2)


def descent(mu: Array, rank: Array, after_short: Array) -> Aim:
    """The usual aim: along the curve, or after a short step the Newton step on which the bound rests."""
    eta = jnp.where(after_short, proved_theta(rank), 1)
    return Aim(mu, eta, eta, after_short, ~after_short, True)


def centring(aim: Aim, where: Array) -> Aim:
    """The aim that keeps μ and the residuals in some lanes, and only lowers δ there."""
    eta, fall = jnp.where(where, 0, aim.eta), jnp.where(where, 0, aim.fall)
    return Aim(aim.mu, eta, fall, aim.newton | where, aim.curved | where, aim.homogeneous)


def at_level(aim: Aim, where: Array, mu: Array | float) -> Aim:
    """The aim that holds a given μ and τ = 1 in some lanes, while it removes their residuals."""
    mu, fall = jnp.where(where, mu, aim.mu), jnp.where(where, 0, aim.fall)
    return Aim(mu, aim.eta, fall, aim.newton, aim.curved | where, aim.homogeneous & ~where)


def is_short(aim: Aim, length: Array, rank: Array) -> Array:
    """Where a step along the curve has gained so little that a Newton step must follow it."""
    return jnp.logical_not(aim.newton) & (aim.eta * length < jnp.clip(100 * proved_theta(rank), *SHORT))


def needs_polish(cone: Any, point: Point, delta: Array, steps: Array) -> Array:
    """Where a point of a curved cone that meets the tolerance should take one more centring step."""
    wanted = (delta > POLISHED) & (steps < POLISHING_STEPS)
    if isinstance(cone, SymmetricCone):
        return wanted
    # The last step often ends at a μ, about κ/τ, where δ is rounding error and δ√μ is below √eps.
    return wanted & (delta**2 * point.kappa > jnp.finfo(delta.dtype).eps * point.tau)


def step(
    system: HomogeneousSystem, aim: Aim, gap: Array, order: int, moving: Array, whole: Flag = False
) -> CurveStep:
    """The longest step along the curve that keeps δ ≤ 1/√2, in the lanes that are `moving`. `gap` is p·s + τκ.

    The lanes marked `whole` go to the end of the curve, whatever δ is there.
    """
    find_terms = _unrolled_terms if system.model.plan.unrolled else _looped_terms
    terms = find_terms(system, aim, gap, order)
    length, delta = _search(system, aim, terms)
    length = once(jnp.where(moving, jnp.where(whole, 1, length), 0))
    moved = system.advance(step_along(_listed(terms), length), aim.eta * length)
    return CurveStep(jax.tree.map(functools.partial(jnp.where, length > 0), moved, system.point), length, delta)


def _coefficients(aim: Aim) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The products aimed at are kept(θ) p∘s + aimed(θ) e. These are the coefficients of θ and θ² in both."""
    bend = jnp.logical_not(aim.newton).astype(aim.mu.dtype)
    return (-1 - bend, bend), ((1 + bend - aim.fall) * aim.mu, -bend * aim.mu)


def _target(system: HomogeneousSystem, aim: Aim, kept: Array, aimed: Array) -> Pairs:
    """kept · (p∘s, τκ) + aimed · (e, 1)."""
    products = system.products, system.origin.tau * system.origin.kappa
    unit = system.identity, jnp.asarray(aim.homogeneous, aim.mu.dtype)
    return lanes.move(lanes.scale(kept, products), aimed, unit)


def _cross(system: HomogeneousSystem, left: Point, right: Point) -> Pairs:
    return system.model.cone.cross(left.x, right.s), left.tau * right.kappa


def _with_nonsymmetric(
    system: HomogeneousSystem, aim: Aim, change: Pairs, term_at: Callable[[Any], Point], k: Any, order: int
) -> Pairs:
    """The right-hand side of term k, with the higher terms of the cones that have no product p∘s."""
    cone = system.model.cone
    if isinstance(cone, SymmetricCone):
        return change
    kept, aimed = _coefficients(aim)
    curve = Curve(lambda i: (term_at(i).x, term_at(i).s), k - 1 + (k == 0), order, (1, *kept), (0, *aimed))
    higher = functools.partial(lanes.select, (k > 1) & aim.curved)
    sides = lanes.partial_map(higher, cone.next_side(system.frame, curve), change[0])
    return lanes.overlay(change[0], sides), change[1]


def _tau_column(system: HomogeneousSystem, aim: Aim, direction: Point, gap: Array) -> TauColumn:
    column = system.column(direction, gap)
    return column._replace(pivot=jnp.where(aim.homogeneous, column.pivot, 0))


def _unrolled_terms(system: HomogeneousSystem, aim: Aim, gap: Array, order: int) -> list[Point]:
    """d₁, ..., d_order, each from a solve of its own. XLA fuses across them, and no term is copied."""
    first = system.direction(1.0, lanes.scale(-2.0, system.products), None, None)[0]
    column, (kept, aimed) = _tau_column(system, aim, first, gap), _coefficients(aim)
    terms: list[Point] = []
    for k in range(1, order + 1):
        # The coefficient of θᵏ in the products aimed at, less what the earlier terms give.
        parts = [_target(system, aim, kept[k - 1], aimed[k - 1])] if k <= 2 else []
        if terms:
            crosses = map(functools.partial(_cross, system), terms, reversed(terms))
            parts.append(
                jax.tree.map(lambda part: jnp.where(aim.curved, -part, 0), functools.reduce(lanes.add, crosses))
            )
        change = _with_nonsymmetric(
            system, aim, functools.reduce(lanes.add, parts), terms.__getitem__, k, order
        )
        term = system.moving_tau(aim.eta if k == 1 else 0.0, change, column, None)[0]
        terms.append(term._replace(x=once(term.x), s=once(term.s)))
    return terms


class _Passes(NamedTuple):
    k: Array
    terms: Point
    """The terms so far, along a first axis."""
    column: TauColumn
    cross: Pairs
    workspace: Workspace | None


def _at(stack: Tree, index: Any) -> Tree:
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False), stack
    )


def _looped_terms(system: HomogeneousSystem, aim: Aim, gap: Array, order: int) -> Point:
    """The same terms along a first axis, from a loop around one solve, which is traced and compiled once.

    Pass 0 finds the column of τ, and keeps it in the place of d₁ until pass 1 writes there.
    """
    plan, origin, zero = system.model.plan, system.origin, jnp.zeros_like(aim.mu)
    kept, aimed = _coefficients(aim)

    def of_pass(k: Array, *values: Any) -> Array:
        return lanes.first_that_holds(*((k == i, value) for i, value in enumerate(values)), otherwise=zero)

    def cross_terms(last: _Passes) -> Pairs:
        """Σ dp_i∘ds_(k-i). The first addition overwrites the last pass's sum, which saves clearing it."""

        def add(i: Array, total: Pairs) -> Pairs:
            cross = _cross(system, _at(last.terms, i - 1), _at(last.terms, last.k - i - 1))
            return jax.tree.map(lambda old, new: jnp.where(i > 1, old, 0) + new, total, cross)

        return lax.fori_loop(np.int32(1), last.k, add, last.cross)

    def one_pass(last: _Passes) -> _Passes:
        k, cross = last.k, cross_terms(last)
        target = _target(system, aim, *once((of_pass(k, -2, *kept), of_pass(k, 0, *aimed))))
        change = jax.tree.map(
            lambda aimed, part: aimed - jnp.where((k > 1) & aim.curved, part, 0), target, cross
        )
        change = _with_nonsymmetric(system, aim, change, functools.partial(_at, last.terms), k, order)
        term, workspace = system.moving_tau(
            once(of_pass(k, 1, aim.eta)), change, last.column._replace(known=k > 0), last.workspace
        )
        terms = jax.tree.map(
            lambda stack, new: write_rows(stack, new[None], k - 1 + (k == 0)), last.terms, term
        )

        def found(unknown: TauColumn) -> TauColumn:
            column = _tau_column(system, aim, _at(terms, 0), gap)._replace(known=unknown.known)
            return column if plan.branches else lanes.select(k == 0, column, unknown)

        return _Passes(k + 1, terms, plan.if_any(k == 0, found, last.column), cross, workspace)

    blank = jax.tree.map(lambda leaf: jnp.zeros((order, *leaf.shape), leaf.dtype), origin)
    unknown = lanes.zeros_like(TauColumn(system.model.cone.variables(origin.x), origin.y, zero, zero > 0))
    first = _Passes(jnp.int32(0), blank, unknown, lanes.zeros_like((system.products, zero)), system.workspace())
    passes = jnp.where(jnp.any(aim.curved), order + 1, 2) if plan.branches else order + 1
    return lax.while_loop(lambda last: last.k < passes, one_pass, first).terms


def _listed(terms: list[Point] | Point) -> list[Point]:
    if isinstance(terms, list):
        return terms
    return [jax.tree.map(operator.itemgetter(k), terms) for k in range(len(terms.tau))]


def step_along(terms: Sequence[Point], length: Array) -> Point:
    """Σ θᵏ d_k, from d₁ on, by Horner's rule."""
    value = terms[-1]
    for term in reversed(terms[:-1]):
        value = lanes.move(term, length, value)
    return lanes.scale(length, value)


def _search(system: HomogeneousSystem, aim: Aim, terms: list[Point] | Point) -> tuple[Array, Array]:
    """The longest length found that ends with δ ≤ 1/√2, or 0 if there is none; and its δ.

    A curve is bisected in the logarithm of the odds θ/(1-θ), which resolves both ends. A Newton step is whole,
    and is halved only where rounding has spoilt it.
    """
    cone, mu, plan, trials = system.model.cone, aim.mu, system.model.plan, system.model.plan.trials
    span = thresholds.GREATEST_ODDS(mu.dtype) / LEAST_ODDS
    strides = jnp.asarray([(span ** (0.5 ** (i + 1)), 0.5**i) for i in range(trials)], mu.dtype)
    # Where μ stays, the end of the curve is an interior point too, so the search must reach θ = 1.
    stretch = jnp.where(aim.fall == 0, 1 + LEAST_ODDS, 1).astype(mu.dtype)

    def measurable(point: Point) -> Point:
        x, s = cone.measurable(system.frame, point.x, point.s)
        return point._replace(x=x, s=s)

    origin = measurable(system.origin)
    terms = list(map(measurable, terms)) if isinstance(terms, list) else jax.vmap(measurable)(terms)

    def tried(odds: Array, fraction: Array) -> tuple[Array, Array]:
        """The length that goes with these odds, or for a Newton step this fraction; and the 4δ² there."""
        length = jnp.where(aim.newton, fraction, jnp.minimum(stretch * odds, 1 + odds))
        length /= jnp.where(aim.newton, 1, 1 + odds)
        end, level = lanes.add(origin, step_along(_listed(terms), length)), (1 - aim.fall * length) * mu
        squared = cone.rough_proximity(cone.slack(end.x), end.s, level)
        return length, squared + jnp.where(aim.homogeneous, deviation(end.tau, end.kappa, level), 0)

    def kept(best: Array, odds: Array, length: Array, squared: Array) -> Array:
        """`best` holds the odds, the length and the 4δ² of the best trial, in one array to save two loops."""
        return jnp.where(
            (squared <= 4 * REGION**2) & (length > best[1]), lanes.rows(odds, length, squared), best
        )

    def bisection(i: Array, best: Array) -> Array:
        growth, fraction = _at(strides, i)
        odds = best[0] * growth
        return kept(best, odds, *tried(odds, fraction))

    best = jnp.broadcast_to(np.array([[LEAST_ODDS], [0], [np.nan]], mu.dtype), (3, len(mu)))
    if plan.trials_together:
        # One pass over seven lengths does the work of three bisections.
        shares, fractions = np.arange(1, 8)[:, None] / 8, jnp.asarray(0.5 ** np.arange(7), np.float32)
        for done in range(0, trials, 3):
            odds = best[0] * (span ** (shares / 2**done)).astype(mu.dtype)
            for trial in zip(odds, *jax.vmap(tried)(odds, fractions), strict=True):
                best = kept(best, *trial)
    else:
        best = plan.repeat(trials, bisection, best, lambda best: (best[1] < 1).any())
    return best[1], jnp.sqrt(best[2]) / 2
