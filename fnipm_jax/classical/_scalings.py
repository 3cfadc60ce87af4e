"""The search directions of Table 3.1, from the one factorization of the Nesterov-Todd system.

The direction of a matrix P solves  H_P(ΔX S + X ΔS + XS - μI) = 0, where H_P(M) is the symmetric part of
P M P⁻¹. Solved for ΔX this reads  ΔX + K(ΔS) = μS⁻¹ - X. In the Nesterov-Todd frame K is the identity for
that scaling, and for the others it is near the identity as long as the point is near the central path.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from fnipm_jax.classical._feasible import FeasibleIteration
from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.matrices import stacked
from fnipm_jax.cones.product import ProductFrame
from fnipm_jax.cones.semidefinite import SemidefiniteCones, SemidefiniteFrame
from fnipm_jax.ipm.model import Point
from fnipm_jax.kkt.linalg import lapack
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree, matmul

SCALINGS = ("nt", "hkm", "dual_hkm", "aho")
SWEEPS = 100
"""The limit on corrections. A handful reach rounding level."""


def rescaled(here: FeasibleIteration, direction: Point, scaling: str, wanted: Array) -> Point:
    """The direction of a scaling in the lanes `wanted`, by minimal-residual corrections of the NT one."""
    if scaling == "nt" or here.model.cone.polyhedral:
        return direction
    excess = _excess(here.system.frame, scaling)
    target = jnp.finfo(here.mu.dtype).eps ** 0.75 * here.mu

    def correct(carry: tuple[Point, Tree, Array]) -> tuple[Point, Tree, Array]:
        direction, defect, sweeps = carry
        change = here.direction((defect, jnp.zeros_like(here.mu)))
        effect = lanes.add(defect, excess(change.s))
        length = lanes.dot(defect, effect) / lanes.dot(effect, effect)
        return lanes.move(direction, length, change), lanes.move(defect, -length, effect), sweeps + 1

    return lanes.while_loop(
        lambda carry: wanted & (lanes.norm(carry[1]) > target) & (carry[2] < SWEEPS),
        correct,
        (direction, lanes.scale(-1.0, excess(direction.s)), jnp.zeros_like(here.mu)),
    )[0]


def _excess(frame: Frame, scaling: str) -> Callable[[Tree], Tree]:
    """The map ΔS ↦ S∘(K(ΔS) - ΔS): what a scaling adds to the Nesterov-Todd equation of the products."""
    if isinstance(frame, ProductFrame):
        parts = [_excess(part, scaling) for part in frame.parts]
        return lambda ds: tuple(part(own) for part, own in zip(parts, ds, strict=True))
    if not isinstance(frame, SemidefiniteFrame):
        return lanes.zeros_like

    # H_P(M) = 0 exactly if PᵀP·M has no symmetric part. Take the basis in which S = I and PᵀP is diagonal.
    cone = SemidefiniteCones()
    metrics = {"hkm": frame.s, "dual_hkm": cone.inverse(frame.x), "aho": frame.covector(cone.identity(frame.s))}
    root = jnp.sqrt(jnp.diagonal(stacked(frame.s), axis1=-2, axis2=-1))[..., None]
    weights, vectors = lapack.eigh(stacked(metrics[scaling]) / root / root.mT)
    weights = jnp.maximum(weights, jnp.finfo(root.dtype).eps * weights[..., -1:])[..., None]
    basis, cobasis = root * vectors, vectors / root
    x = matmul(basis.mT, root**2 * basis)

    def excess(ds: Array) -> Array:
        half = weights / (weights + weights.mT) * matmul(x, matmul(cobasis.mT, matmul(stacked(ds), cobasis)))
        image = matmul(cobasis, matmul(half + half.mT, cobasis.mT))
        return cone.product(frame.s, jnp.moveaxis(image, 0, -1) - ds)

    return excess
