"""Finds the optimal face, which an exact derivative needs, from how the iterates move.

On the central path p∘s = μe. As μ falls, one of each pair tends to its optimal value and the other falls with
μ. The share of itself that each keeps (Tapia's indicator) tells them apart, and has no unit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.ipm.model import Model, Point
from fnipm_jax.ipm.termination import CAP
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree

DROP = 30.0
"""Two iterates are compared once μ has fallen by this factor between them."""
KEPT = 0.5
"""The face is clear if one of every pair has kept this share of itself."""
COMPARISONS = 5
"""The most comparisons from the solution on. Without strict complementarity the face never becomes clear."""


class FaceSearch(NamedTuple):
    """The face so far, and the iterate with which the next is compared."""

    face: Tree
    """See `Cone.face`."""
    sizes: tuple[Tree, Tree]
    mu: Array
    left: Array
    """The comparisons that may still be made; 0 once the face is clear."""
    clear: Array

    @staticmethod
    def at(model: Model, point: Point) -> "FaceSearch":
        """The search from the first iterate."""
        sizes, mu = _measured(model, point)
        left = jnp.full_like(mu, COMPARISONS, jnp.int32)
        return FaceSearch(lanes.zeros_like(point.s), sizes, mu, left, left < 0)

    def including(self, model: Model, point: Point, running: Array, solved: Array) -> "FaceSearch":
        """The search after one more iterate. Only one that is `solved` can end it."""
        cone, (sizes, mu) = model.cone, _measured(model, point)
        p_kept, s_kept = lanes.divide(sizes, self.sizes)
        doubtful = jax.tree.map(
            lambda e, p, s: jnp.where((e > 0) & ~(jnp.maximum(p, s) >= KEPT), 1, 0).astype(mu.dtype),
            cone.block_norms(cone.identity(point.s)),
            p_kept,
            s_kept,
        )
        clear = solved & (lanes.total(doubtful) == 0)
        face = cone.face(p_kept, s_kept, jnp.sqrt(mu / self.mu))
        new = FaceSearch(face, sizes, mu, jnp.where(clear, 0, self.left - solved), clear)
        # A curved cone's gap ends as rounding error of either sign, so a clear face is not looked at again.
        return lanes.select(running & ~self.clear & (mu > 0) & (DROP * mu <= self.mu), new, self)


def wants_face(model: Model) -> Array | bool:
    """Where a derivative needs the face. That of a smoothed solution does not."""
    return True if model.smoothing is None else model.smoothing == 0


def is_linear_program(model: Model) -> bool:
    """Whether the model has a strictly complementary optimum, so that its face must become clear."""
    return model.P is None and model.cone.polyhedral


def supports_derivative(model: Model, search: FaceSearch, point: Point, tol: Array) -> Array:
    """Whether an exact derivative can be taken at the last point of a search."""
    return search.clear if is_linear_program(model) else differentiable(model, point, tol)


def resolved(model: Model, point: Point, tol: Array) -> Array:
    """Whether the gap is small beside the typical terms of the objective, however large its largest are."""
    return _measured(model, point)[1] <= tol * jnp.maximum(2 * CAP, model.cone.degree(point.s))


def differentiable(model: Model, point: Point, tol: Array) -> Array:
    """Whether the gap is `resolved`, and on a curved cone the error δ√μ of x is at most √tol."""
    if model.cone.polyhedral:
        return resolved(model, point, tol)
    mu = model.complementarity(point) / model.cone.degree(point.s)
    return resolved(model, point, tol) & (
        jnp.fmin(model.proximity(point, mu), 1) ** 2 * mu <= tol * point.tau**2
    )


def _measured(model: Model, point: Point) -> tuple[tuple[Tree, Tree], Array]:
    """The norms of the blocks of p and s, and the gap, for the iterate that a point stands for."""
    cone = model.cone
    sizes = cone.block_norms(cone.slack(point.x)), cone.block_norms(point.s)
    return lanes.scale(1 / point.tau, sizes), model.complementarity(point) / point.tau**2
