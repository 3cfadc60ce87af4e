"""Takes fixed variables out of a box, without changing any shape."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fnipm_jax import lanes
from fnipm_jax.cones.box import Box
from fnipm_jax.lanes import Tree
from fnipm_jax.newton.model import Model


class Presolved(NamedTuple):
    """A model in which each fixed variable is a free one that costs nothing and has an empty column."""

    model: Model
    b_size: Array
    """|b| and the magnitudes of the terms that moved into it."""
    empty: Array
    """The lanes in which some variable has no admissible value."""


def presolve(model: Model) -> Presolved:
    """Move the fixed variables to the right-hand side."""
    box = model.cone
    if not isinstance(box, Box):
        return Presolved(model, jnp.abs(model.b), jnp.zeros(model.b.shape[-1], bool))
    fixed = box.fixed()
    values = jnp.where(fixed, box.bounds[0], 0)
    b = model.b - model.A.apply(values)
    b_size = jnp.abs(model.b) + model.A.map(jnp.abs).apply(jnp.abs(values))
    # What cancellation leaves of b would make an emptied row look inconsistent.
    b = jnp.where(jnp.abs(b) <= 16 * jnp.finfo(b.dtype).eps * b_size, 0, b)
    A = model.A.without(fixed)
    return Presolved(Model(A, b, jnp.where(fixed, 0, model.c), box.without(fixed)), b_size, box.empty())


def restore_variables(model: Model, v: Tree) -> Tree:
    """The variables of the original model, within their bounds."""
    return model.cone.nearest(v) if isinstance(model.cone, Box) else v


def restore_multipliers(model: Model, y: Array, s: Tree) -> Tree:
    """The s of the original model: a fixed variable's reduced cost goes to the side that its sign names."""
    box = model.cone
    if not isinstance(box, Box):
        return s
    reduced = lanes.subtract(model.c, model.A.adjoint(y))
    return jnp.where(box.fixed(), jnp.maximum(box.lift(reduced), 0), s)


def restore_fixed(model: Model, v: Tree) -> Tree:
    """An iterate of the presolved model, with the fixed variables at their values."""
    box = model.cone
    return jnp.where(box.fixed() & ~jnp.isnan(v), box.bounds[0], v) if isinstance(box, Box) else v
