"""A user's strictly feasible point, as an iterate."""

import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import Cone
from fnipm_jax.cones.box import Box, Boxed
from fnipm_jax.cones.product import Product
from fnipm_jax.ipm.model import Guess, Model, Point
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


def given_point(model: Model, guess: Guess) -> tuple[Point, Array]:
    """The guess as a point, and the lanes in which it is interior, and feasible to half the digits."""
    cone, cold = model.cone, model.start(1.0)

    def with_level(mu: Array) -> Point:
        x, s = _pair(cone, guess.v, guess.reduced, mu)
        return cold._replace(x=x, y=guess.y, s=s)

    mu = model.complementarity(with_level(0 * cold.tau)) / jnp.maximum(cone.degree(cold.s), 1)
    mu = jnp.where(mu > 0, mu, 1)
    point = with_level(mu)
    slack = jnp.finfo(mu.dtype).eps ** 0.5 * (1 + lanes.largest(guess))
    return point, (model.proximity(point, mu) < jnp.inf) & (
        lanes.largest(model.residuals(point).linear) <= slack
    )


def _pair(cone: Cone, v: Tree, reduced: Tree, mu: Array) -> tuple[Tree, Tree]:
    """(x, s) for the variables v. Two bounds share a reduced cost, and each gets a margin of the size of μ."""
    if isinstance(cone, Product):
        pairs = [_pair(*own, mu) for own in zip(cone.parts, v, reduced, strict=True)]
        return tuple(x for x, _ in pairs), tuple(s for _, s in pairs)
    if isinstance(cone, Box):
        slack = jnp.where(cone.present > 0, cone.G(v) - cone.bounds, 1)
        s, two_sided = cone.G(reduced), cone.spread(jnp.minimum(*cone.sides.halves(cone.present))) > 0
        farther = cone.spread(jnp.maximum(*cone.sides.halves(slack)))
        return Boxed(v, slack), jnp.where(two_sided, jnp.maximum(s, 0) + mu / farther, s)
    return v, cone.G(reduced)
