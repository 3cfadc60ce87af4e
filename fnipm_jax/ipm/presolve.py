"""Moves the origin into the box, which also takes out the fixed variables without changing any shape."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.box import Box
from fnipm_jax.ipm.model import Guess, Model
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.xla import once


class AtOrigin(NamedTuple):
    """What the strict test needs to know about the new origin v₀, to measure the problem as it was stated."""

    rows: Array
    """A v₀, without the slacks."""
    rounding: Array
    """A bound on the error that the move has left in b."""
    curvature: Tree
    """P v₀."""
    curvature_size: Tree
    """|P||v₀|."""


class Presolved(NamedTuple):
    """The model in the variables v - origin."""

    model: Model
    origin: Array | None
    """The point of the box nearest to 0, with the slacks that suit it; None unless the cone is a box."""
    b_size: Array
    """|b| and the magnitudes of the terms that moved into it."""
    at_origin: AtOrigin | None = None

    def guess(self, guess: Guess) -> Guess:
        """A guess at the original model's solution, for this one."""
        if self.origin is None or not isinstance(box := self.model.cone, Box):
            return guess
        return Guess(box.movable * (guess.v - self.origin), guess.y, box.movable * guess.reduced)

    def restore(self, v: Tree) -> Tree:
        """The variables of the original model."""
        return v if self.origin is None else v + self.origin


def presolve(model: Model) -> Presolved:
    """The model with its origin at the point of the box nearest to 0.

    No solution is nearer to 0 than that point, in any entry, so the move costs no digits.
    """
    box = model.cone
    if not isinstance(box, Box):
        return Presolved(model, None, jnp.abs(model.b))
    nearest = once(box.nearest(jnp.zeros_like(model.c)))
    magnitudes, rows = model.magnitudes(), model.rows_without_slacks(nearest)
    origin, b = model.settled(nearest, model.b - rows, box.nearest)
    eps, size = jnp.finfo(b.dtype).eps, jnp.abs(nearest)
    terms = magnitudes.rows_without_slacks(size)
    b_size = jnp.abs(model.b) + terms + jnp.abs(model.slack_rows(origin))
    # What cancellation leaves of b would make an emptied row look inconsistent.
    dropped = jnp.where(jnp.abs(b) <= 2 * eps * b_size, b, 0)
    b, curvatures = b - dropped, (model.P and model.P.apply(nearest), magnitudes.P and magnitudes.P.apply(size))
    at_origin = AtOrigin(rows, jnp.abs(dropped) + eps / 2 * terms, *curvatures)
    moved = box.about(origin)
    c = moved.movable * (model.c if at_origin.curvature is None else model.c + at_origin.curvature)
    b, c, moved, origin, b_size = once((b, c, moved, origin, b_size))
    return Presolved(model._replace(b=b, c=c, cone=moved), origin, b_size, at_origin)
