"""The default method's first point: a centre of the homogeneous model, on equilibrated data."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.ipm.model import Guess, Images, Model, Point
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.xla import once

OUTLIER = 100.0
"""A cost or a right-hand side of this many units moves the start."""


def unit_start(model: Model) -> Point:
    """The centre at μ = 1 with τ = κ = 1, which is the thesis's (e, 0, e) wherever the bounds leave room."""
    ones, one = jax.tree.map(jnp.ones_like, model.c), jnp.ones(lanes.width(model.b), model.b.dtype)
    x, s = model.cone.start_near(ones, ones)
    return Point(x, jnp.zeros_like(model.b), s, one, one)


def fitted_start(model: Model) -> Point:
    """A centre at μ = 1 whose residuals are not far larger than the terms that are to absorb them.

    It is (e, 0, e) with τ = κ = 1, unless the data have outliers. Then the variable of a penalty starts small,
    and the slack of an idle row large. A variable's likely size is the harmonic mean of |b| over its rows,
    which the least of them dominates. What that leaves, as in a block whose b and c are both large, is met in a
    second pass by a τ below 1: it is the thesis's 1/ζ.
    """
    magnitudes, cone, plan = model.magnitudes(), model.cone, model.plan
    uneven, one = lanes.largest((model.b, model.c)) > OUTLIER, jnp.ones(lanes.width(model.b), model.b.dtype)

    def harmonic_means(_: Tree) -> Tree:
        weights = jnp.ones_like(model.b), 1 / jnp.maximum(jnp.abs(model.b), 1)
        return lanes.divide(*map(magnitudes.A.adjoint, weights))

    means = plan.if_any(uneven, harmonic_means, lanes.zeros_like(model.c))

    def at(index: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        zeta = carry[1]
        sizes, costs = jax.tree.map(
            lambda data: jnp.where(jnp.abs(data) > OUTLIER * zeta, data / zeta, 1), (means, model.c)
        )
        sizes, costs = once(
            (sizes, jax.tree.map(lambda size, c: jnp.where(size > 1, jnp.abs(c), c), sizes, costs))
        )
        x, s = once(
            cone.rescale(jax.tree.map(lambda size: zeta * jnp.ones_like(size), sizes)).start_near(sizes, costs)
        )
        point = Point(x, jnp.zeros_like(model.b), s, 1 / zeta, zeta)

        def fitted(zeta: Array) -> Array:
            reach = jax.tree.map(
                lambda v, size, c: jnp.abs(v) + size / jnp.abs(c), cone.variables(x), sizes, costs
            )
            terms = (
                magnitudes.A.apply(reach),
                jax.tree.map(lambda s, size: jnp.abs(s) + 1 / size, cone.G_transpose(s), sizes),
            )
            v = cone.variables(x)
            residuals = model.residuals(
                point, Images(model.rows_without_slacks(v), lanes.zeros_like(v), model.P and model.P.apply(v))
            )
            excess = jax.tree.map(lambda r, size: jnp.where(size > 0, r / size, 0), residuals.linear, terms)
            return jnp.where(uneven, jnp.maximum(lanes.largest(excess) / OUTLIER, 1), zeta)

        return point, plan.if_any(uneven & (index == 0), fitted, zeta)

    # The second pass is needed only if the first has found a ζ above 1.
    first = lanes.zeros_like(model.start(1.0)), one
    return lax.while_loop(
        lambda carry: carry[0] < 1 + (carry[1][1] > 1).any(),
        lambda carry: (carry[0] + 1, at(*carry)),
        (jnp.int32(0), first),
    )[1][0]


def warm_start(model: Model, guess: Guess, cold: Point) -> Point:
    """The centre nearest to an earlier solution, at a μ that matches its error; `cold` if that is large."""
    cone = model.cone
    rows = model.b - model.A.apply(guess.v)
    dual = lanes.subtract(lanes.subtract(model.gradient(guess.v), model.A.adjoint(guess.y)), guess.reduced)
    error = lanes.largest((rows, cone.dual_residual(dual, lanes.zeros_like(cold.s))))
    # A QP's solution moves with its data where an LP's jumps, so it can start nearer to the boundary.
    share = 0.3 if model.P is None else 0.05
    mu = jnp.maximum(share * error**1.5, thresholds.LEAST_WARM_MU(error.dtype))
    x, s = cone.centre(guess.v, guess.reduced, mu)
    warm = Point(x, guess.y, s, jnp.ones_like(mu), mu)
    return lanes.select((model.proximity(warm, mu) < 0.1) & (mu < 0.3), warm, cold)
