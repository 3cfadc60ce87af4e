"""The limit of the central path at a solution, from which its derivative is found."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.cones.base import Cone
from fnipm_jax.cones.box import Box
from fnipm_jax.ipm.model import Model
from fnipm_jax.ipm.presolve import Presolved
from fnipm_jax.ipm.scaling import Units, by_entry, power_of_two
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


class Limit(NamedTuple):
    """w = s/√μ in the user's units, its slope in s, the equilibrated variables, and those units."""

    w: Tree
    slope: Tree
    sizes: Tree
    units: Units
    unknowns: tuple[Array, Array] | None = None
    """At an LP's vertex, 0 for each variable or multiplier that the basis holds but w does not, else 1.

    Those are the free variables outside the basis, and the multipliers of the equations inside it.
    """
    working_set: Tree = None
    """With `ActiveSet`, its last factor. That is all zeros for a member that a later attempt has answered."""


def limit_of(
    model: Model, presolved: Presolved, units: Units, face: Tree, solution: tuple[Tree, Tree]
) -> Limit:
    """The limit at the (v, s) of the user's model: at μ = 0 on a face, or else at the μ of its `smoothing`."""
    cone, (v, s), mu = model.cone, solution, model.smoothing
    if not cone.polyhedral:
        units = _at_curved_blocks(cone, units, face, v, s)
    units = units._replace(columns=by_entry(units.columns, v))
    of_costs = cone.spread(units.of_costs)
    scaled = lanes.divide(v, units.of_variables), lanes.divide(s, of_costs)
    # w has the units of s/√μ.
    w, slope = lanes.scale(lax.rsqrt(units.primal * units.dual), cone.limit(*scaled, face))
    w = lanes.multiply(w, of_costs)
    if mu is not None:
        central_slope = jax.tree.map(lambda leaf: lax.rsqrt(mu) * jnp.ones_like(leaf), s)
        central = lanes.multiply(central_slope, s)
        if isinstance(cone, Box):
            central = jnp.where(cone.spread(cone.fixed()), w, central)
        w, slope = lanes.select(mu > 0, (central, central_slope), (w, slope))
    sizes = scaled[0] if presolved.origin is None else (v - presolved.origin) / units.of_variables
    return Limit(*lanes.keep(lanes.finite((w, slope)), (w, slope, sizes)), units)


def _at_curved_blocks(cone: Cone, units: Units, face: Tree, v: Tree, s: Tree) -> Units:
    """Units in which v and s are near 1 in the curved blocks where neither vanishes.

    Only there is H finite and non-zero, so those blocks set the scale against which its floor must be small.
    """
    curved = lanes.overlay(jax.tree.map(jnp.ones_like, face), lanes.zeros_like(cone.polyhedral_parts(face)))
    counted = jax.tree.map(lambda weight, face: weight * (face == 0), curved, face)

    def mean(vector: Tree) -> Array:
        logs = jax.tree.map(
            lambda size, weight: jnp.where(weight > 0, jnp.log(size), 0), cone.block_norms(vector), counted
        )
        return power_of_two(jnp.exp(lanes.total(logs) / jnp.maximum(lanes.total(counted), 1)))

    primal, dual = mean(lanes.divide(v, units.of_variables)), mean(lanes.divide(s, units.of_costs))
    return units._replace(primal=units.primal * primal, dual=units.dual * dual)
