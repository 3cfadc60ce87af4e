"""The curve z(θ) = z + Σ θᵏ d_k of the default method, and the search along it."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.cones.base import Curve, SymmetricCone
from fnipm_jax.cones.orthant import deviation
from fnipm_jax.ipm.model import Point
from fnipm_jax.ipm.newton import Column, HomogeneousSystem
from fnipm_jax.ipm.refinement import Workspace
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.xla import once, write_rows

REGION = 1 / math.sqrt(2)
"""The δ at the edge of the region of quadratic convergence."""
LEAST_ODDS = 0.01
"""The search covers θ/(1-θ) from here upwards."""


class Aim(NamedTuple):
    """Where each lane's curve leads. At the length θ

    the residuals are (1 - ηθ) r, and the products (1 - fall·θ) μe + (1-θ)² (xs - μe).
    """

    mu: Array
    eta: Array
    fall: Array
    newton: Array
    """Where the last factor is 1-θ, and the step is to be taken whole."""
    bent: Array
    """Where there are terms after the first."""
    homogeneous: Array
    """Where τ and κ move."""


Pairs = tuple[Tree, Array]
"""Products p∘s, and τκ."""


class _Passes(NamedTuple):
    terms: Tree
    column: Column
    cross: Pairs
    work: Workspace | None


def _at(stack: Tree, k: Any) -> Tree:
    if isinstance(stack, list):
        return stack[k]
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(leaf, k, 0, False, allow_negative_indices=False), stack
    )


def _with_slot(stack: Tree, k: Any, entry: Tree) -> Tree:
    if isinstance(stack, list):
        return [*stack[:k], entry, *stack[k + 1 :]]
    return jax.tree.map(lambda leaf, new: write_rows(leaf, new[None], k), stack, entry)


def _slot(k: Any) -> Any:
    """That of the term of θᵏ. The column of τ borrows the first."""
    return k - 1 + (k == 0)


def terms_of(system: HomogeneousSystem, aim: Aim, gap: Array, order: int) -> Tree:
    """d₁, ..., d_order, along a first axis or in an unrolled plan as a list.

    The column of τ and each term take a pass through the one solve.
    """
    cone, plan, origin, mu = system.model.cone, system.model.plan, system.origin, aim.mu
    products = system.products, origin.tau * origin.kappa
    bend = (~aim.newton).astype(mu.dtype)
    kept, aimed = (-1 - bend, bend), ((1 + bend - aim.fall) * mu, -bend * mu)

    def crossed(k: Array, terms: Point, last: Pairs) -> Pairs:
        """Σ dp_i∘ds_(k-i), from k = 2 on. It is written over the `last` sum."""

        def add(i: Array, total: Pairs) -> Pairs:
            left, right = _at(terms, i - 1), _at(terms, k - i - 1)
            return lanes.add(lanes.keep(i > 1, total), (cone.cross(left.x, right.s), left.tau * right.kappa))

        return plan.repeat(range(1, order), add, last, lambda i, _: i < k)

    def change(k: Array, terms: Point, cross: Pairs) -> Pairs:
        """The coefficient of θᵏ in the products that are aimed at, less what the earlier terms give."""

        def coefficient(column: float, first: Array, second: Array) -> Array:
            return once(
                lanes.first_that_holds((k == 0, column), (k == 1, first), (k == 2, second), otherwise=0 * mu)
            )

        unit = system.identity, aim.homogeneous.astype(mu.dtype)
        own = lanes.move(lanes.scale(coefficient(-2, *kept), products), coefficient(0, *aimed), unit)
        higher = (k > 1) & aim.bent
        total = lanes.subtract(own, lanes.keep(higher, cross))
        if isinstance(cone, SymmetricCone):
            return total
        curve = Curve(lambda i: _at(terms, i)[0:3:2], _slot(k), order, (1, *kept), (0, *aimed))
        sides = lanes.partial_map(
            functools.partial(lanes.select, higher), cone.next_side(system.frame, curve), total[0]
        )
        return lanes.overlay(total[0], sides), total[1]

    def append(k: Array, last: _Passes) -> _Passes:
        eta = once(lanes.first_that_holds((k == 0, 1), (k == 1, aim.eta), otherwise=0 * mu))
        column = last.column._replace(known=k > 0)
        cross = crossed(k, last.terms, last.cross)
        term, work = system.moving_tau(eta, change(k, last.terms, cross), column, last.work)
        terms = _with_slot(last.terms, _slot(k), term)

        def eliminated(unknown: Column) -> Column:
            found = system.column(_at(terms, 0), gap)
            found = found._replace(pivot=jnp.where(aim.homogeneous, found.pivot, 0), known=unknown.known)
            return found if plan.branches else lanes.select(k == 0, found, unknown)

        return _Passes(terms, plan.if_any(k == 0, eliminated, last.column), cross, work)

    blank = (
        [] if plan.unrolled else jax.tree.map(lambda leaf: jnp.zeros((order, *leaf.shape), leaf.dtype), origin)
    )
    unknown = lanes.zeros_like(Column(cone.variables(origin.x), origin.y, mu, aim.bent))
    start = _Passes(blank, unknown, lanes.zeros_like(products), system.workspace())
    end = jnp.where(aim.bent.any(), order + 1, 2)
    return plan.repeat(range(order + 1), append, start, lambda k, _: k < end).terms


def step_along(terms: Sequence[Point], length: Array) -> Point:
    """Σ θᵏ d_k, from d₁ on."""
    value = terms[-1]
    for term in reversed(terms[:-1]):
        value = lanes.move(term, length, value)
    return lanes.scale(length, value)


def _listed(stack: Tree) -> list[Point]:
    if isinstance(stack, list):
        return stack
    return [
        jax.tree.map(functools.partial(lax.index_in_dim, index=k, keepdims=False), stack)
        for k in range(len(stack.tau))
    ]


def point_at(system: HomogeneousSystem, aim: Aim, terms: Tree, length: Array) -> Point:
    """The point of the curve at a length, in the problem's coordinates."""
    return lanes.select(
        length > 0, system.advance(step_along(_listed(terms), length), aim.eta * length), system.point
    )


def search(system: HomogeneousSystem, aim: Aim, terms: Tree, trials: int) -> tuple[Array, Array]:
    """The longest step found that ends with δ ≤ 1/√2, and its δ; 0 if there is none.

    A curve is bisected in the logarithm of θ/(1-θ), which resolves both ends. A Newton step is whole, and
    is halved only where rounding has spoilt it.
    """
    cone, mu = system.model.cone, aim.mu
    greatest_odds = thresholds.GREATEST_ODDS(mu.dtype)
    strides = jnp.asarray(
        [((greatest_odds / LEAST_ODDS) ** 0.5 ** (i + 1), 0.5**i) for i in range(trials)], mu.dtype
    )
    # Where μ stays, the end of the curve is an interior point too.
    stretch = jnp.where(aim.fall == 0, 1 + LEAST_ODDS, 1).astype(mu.dtype)

    def measurable(point: Point) -> Point:
        x, s = cone.measurable(system.frame, point.x, point.s)
        return point._replace(x=x, s=s)

    origin = measurable(system.origin)
    terms = list(map(measurable, terms)) if isinstance(terms, list) else jax.vmap(measurable)(terms)

    def trial(i: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stride = _at(strides, i)
        odds = best[0] * stride[0]
        length = jnp.where(aim.newton, stride[1], jnp.minimum(stretch * odds, 1 + odds)) / jnp.where(
            aim.newton, 1, 1 + odds
        )
        end, level = lanes.add(origin, step_along(_listed(terms), length)), (1 - aim.fall * length) * mu
        squared = cone.rough_proximity(cone.slack(end.x), end.s, level)
        squared += jnp.where(aim.homogeneous, deviation(end.tau, end.kappa, level), 0)
        return lanes.select((squared <= 4 * REGION**2) & (length > best[1]), (odds, length, squared), best)

    start = jnp.full_like(mu, LEAST_ODDS), jnp.zeros_like(mu), jnp.full_like(mu, np.nan)
    _, length, squared = system.model.plan.repeat(
        range(trials), trial, start, lambda i, best: (i < trials) & (best[1] < 1).any()
    )
    return length, jnp.sqrt(squared) / 2
