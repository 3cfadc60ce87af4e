"""Farkas rays, and the test that they must pass whatever the tolerance of the solve.

A ray y proves that no point is feasible if -Aᵀy is in the dual cone and b·y > 0. Each entry of Aᵀy may miss by
the share ε of its own terms, |A|ᵀ|y|. So the ray is exact for a matrix whose entries differ from A's by that
share, in any units. A ray x with Ax = 0, Px = 0 and c·x < 0 is held to the same. In a second-order or
semidefinite cone, each entry counts with the norm of its block.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.ipm.model import Images, Point
from fnipm_jax.ipm.termination import StoppingTest
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.xla import once

FAR = 1e4
"""A ray must rule out all points up to this multiple of the data, and of the equilibrated unit."""
MARGIN = 100.0
"""The loop pursues a ray that is this much better than promised, with the error 1, until it stalls."""
WITHIN_TOLERANCE = 1.5 * MARGIN
"""The error that marks a sound ray y whose contradiction is below a quarter of the tolerance. Such a problem
should be OPTIMAL, so the ray is the answer only if no solution is found."""


class Rays(NamedTuple):
    """Two candidates, each scaled to prove the value 1. An error of at most MARGIN passes the test."""

    y: Array
    v: Tree
    infeasible: Array
    unbounded: Array


def ray_tol(dtype: jnp.dtype) -> float:
    """ε."""
    return 1e-8 if dtype == jnp.float64 else 1e-5


def likely_error(dtype: jnp.dtype) -> float:
    """A candidate with a larger error misses an equation by much of its terms, and is no sign of a ray."""
    return 1 / ray_tol(dtype)


def rays_of(test: StoppingTest, point: Point, before: Point) -> Rays:
    """The rays that admissible iterates tend to. An entry that falls as τ does is no part of them.

    An iterate has A v = bτ, which a large b keeps from 0 for long. The difference v - (τ/τ′) v′ from the
    iterate before does not, and neither does that of y depend on c. It may leave a curved cone, however.
    """
    model, cone, ratio = test.model, test.model.cone, jnp.minimum(point.tau / before.tau, 1)
    v, v_before = (cone.variables(at.x) for at in (point, before))
    # vᵀPv/τ stays bounded, so with P an entry may fall only as √τ.
    share = jnp.sqrt(ratio if model.P is None else jnp.sqrt(ratio))
    zero = 10 * thresholds.RAY_ZERO(share.dtype)

    def lasting(now: Array, earlier: Array, size: Array, earlier_size: Array) -> Array:
        entries = now - ratio * earlier if cone.polyhedral else now
        return jnp.where(size >= jnp.maximum(share * earlier_size, zero), entries, 0)

    y = lasting(point.y, before.y, jnp.abs(point.y), jnp.abs(before.y))
    v = cone.recession(jax.tree.map(lasting, v, v_before, cone.sizes(v), cone.sizes(v_before)))
    images, sizes = model.images(v, y), test.magnitudes.images(cone.sizes(v), jnp.abs(y))
    (y, infeasible), (v, unbounded) = (
        infeasibility(test, y, point.s, images, sizes),
        _unboundedness(test, v, images, sizes),
    )
    return Rays(y, v, infeasible, unbounded)


def farkas_ray(test: StoppingTest, y: Array) -> tuple[Array, Array]:
    """A y on a polyhedral cone, scaled to prove the value 1, and its error."""
    images = Images(y, test.model.A.adjoint(y), None)
    return infeasibility(test, y, None, images, Images(y, test.magnitudes.A.adjoint(jnp.abs(y)), None))


def infeasibility(test: StoppingTest, y: Array, s: Tree, images: Images, sizes: Images) -> tuple[Array, Array]:
    """y over the value that it proves, and its error. s is a guess at -Aᵀy."""
    model, cone = test.model, test.model.cone
    reduced, terms = lanes.scale(-1.0, images.columns), cone.sizes(sizes.columns)
    s = cone.dual_part(reduced, s)
    if jax.tree.leaves(h := cone.offset()):
        # A multiplier within the error of zero counts as a violation, and does not call on a far bound.
        s = jnp.where((h < 0) & (s <= ray_tol(y.dtype) / MARGIN * cone.spread(terms)), 0, s)
    gains = lanes.partial_map(jnp.multiply, h, s)
    sums = (
        (model.b * y, gains),
        lanes.absolute((test.b_size * y, gains)),
        test.row_tolerances() * jnp.abs(y),
    )
    value, error, tolerance = _error(cone.sizes(cone.dual_residual(reduced, s)), terms, sums)
    return y / value, jnp.where((error <= MARGIN) & (4 * value <= tolerance), WITHIN_TOLERANCE, error)


def _unboundedness(test: StoppingTest, v: Tree, images: Images, sizes: Images) -> tuple[Tree, Array]:
    """A direction of recession over the value that it gains, and its error."""
    model = test.model
    violation: Tree
    terms: Tree
    (v, violation), terms = model.settled(v, -images.rows, model.cone.recession), sizes.rows
    if (P := model.P) is not None:
        # P's weight may be far from 1, so its rows are measured in their own units.
        units = jax.tree.map(lambda entries: jnp.where(entries > 0, 1 / (P.weight * entries), 1), P.diagonal)
        violation, terms = (
            (violation, lanes.multiply(units, images.curvature)),
            (terms, lanes.multiply(units, sizes.curvature)),
        )
    gains = lanes.scale(-1.0, lanes.multiply(model.c, v))
    tolerances = lanes.scale(test.tol, lanes.multiply(test.column_unit, lanes.absolute(v)))
    value, error, _ = _error(violation, terms, (gains, lanes.absolute(gains), tolerances))
    return lanes.scale(1 / value, v), error


def _error(violation: Tree, terms: Tree, sums: tuple[Tree, Tree, Tree]) -> tuple[Array, Array, Array]:
    """The value of a ray, its error, and the value that the tolerance allows.

    `sums` have the terms of the first, their magnitudes, and the terms of the last.

    A feasible problem without an interior has exact rays of value 0, and a small violation can buy them a small
    value. So the value must also be far larger than the violation could explain, and than its own rounding.
    """
    shares = jax.tree.map(lambda a, b: jnp.where(a == 0, 0, a / b), violation, terms)
    value, size, tolerance, relative, absolute = lanes.reductions(sums, [shares, violation])
    eps = jnp.finfo(value.dtype).eps
    promised = jnp.minimum(value / (100 * FAR * size), 0.9 * ray_tol(value.dtype))
    pursued = promised / (MARGIN if value.dtype == jnp.float64 else 1)
    error = jnp.maximum(relative / jnp.maximum(pursued, 16 * eps), FAR * absolute / value)
    passes = (relative <= promised) & (FAR**2 * absolute <= value)
    error = jnp.where(passes | (error <= 1), error, jnp.maximum(error, 2 * MARGIN))
    # The last floor is there because the norms of a shorter ray underflow, and would show no violation.
    least = jnp.maximum(jnp.maximum(tolerance / 100, 8 * eps * size), jnp.finfo(value.dtype).tiny ** (1 / 3))
    return value, once(jnp.where((value > least) & (error >= 0), error, jnp.inf)), tolerance
