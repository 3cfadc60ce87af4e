"""Positive semidefinite blocks of one order p, all at once. Elements are (count, p, p, L)."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax import lanes
from fnipm_jax.cones.base import Cone, Frame, Local, positive_part
from fnipm_jax.lanes import Tree, matmul


def stacked(a: Array) -> Array:
    """An element as a stack of matrices, (L, count, p, p)."""
    return jnp.moveaxis(a, -1, 0)


def _element(stack: Array) -> Array:
    """The symmetric part of a stack of matrices, as an element."""
    return jnp.moveaxis((stack + stack.mT) / 2, 0, -1)


def _congruence(left: Array, a: Array) -> Array:
    return _element(matmul(matmul(left, stacked(a)), left.mT))


def _cholesky(stack: Array) -> Array:
    return lax.linalg.cholesky(stack, symmetrize_input=False)


def _solve(factor: Array, stack: Array, transpose: bool = False) -> Array:
    return lax.linalg.triangular_solve(factor, stack, left_side=True, lower=True, transpose_a=transpose)


def _eigh(stack: Array) -> tuple[Array, Array]:
    """Eigenvalues and vectors. A matrix that is not finite gets NaN without reaching the iterative solver."""
    sound = jnp.isfinite(stack).all((-2, -1))[..., None]
    values, vectors = jnp.linalg.eigh(jnp.where(sound[..., None], stack, 0), symmetrize_input=False)
    return jnp.where(sound, values, jnp.nan), vectors


class SemidefiniteFrame(Frame):
    """The Nesterov-Todd scaling: X = G Λ Gᵀ and Λ = Gᵀ S G with Λ diagonal. G Gᵀ is the thesis's P."""

    def __init__(self, x: Array, s: Array) -> None:
        x_factor = _cholesky(stacked(x))
        # Near the central path this product is well-conditioned, so squaring it costs no accuracy.
        cross = matmul(_cholesky(stacked(s)).mT, x_factor)
        squares, vectors = _eigh(matmul(cross.mT, cross))
        root = squares[..., None, :] ** 0.25
        self.basis = matmul(x_factor, vectors / root)
        self.cobasis = _solve(x_factor, vectors * root, transpose=True)
        values = jnp.moveaxis(jnp.sqrt(squares), 0, -1)
        self.means = (values[:, :, None] + values[:, None]) / 2
        self.x = self.s = self.means * jnp.eye(x.shape[1], dtype=x.dtype)[:, :, None]

    def condense(self, local: Local, products: Array) -> Array:
        return products / self.means - local.dual

    def primal(self, v: Array) -> Array:
        return _congruence(self.basis, v)

    def covector(self, w: Array) -> Array:
        return _congruence(self.basis.mT, w)

    def dual(self, w: Array) -> Array:
        return _congruence(self.cobasis, w)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SemidefiniteCones(Cone):
    """V ⪰ 0 in each block."""

    def identity(self, like: Array) -> Array:
        return jnp.broadcast_to(jnp.eye(like.shape[1], dtype=like.dtype)[:, :, None], like.shape)

    def degree(self, like: Array) -> Array:
        return jnp.full(like.shape[-1], like.shape[0] * like.shape[1], like.dtype)

    def product(self, a: Array, b: Array) -> Array:
        return _element(matmul(stacked(a), stacked(b)))

    def quadratic(self, w: Array, a: Array) -> Array:
        # The skew part of `a` passes through, which keeps the map invertible and self-adjoint.
        return _congruence(stacked(w), a) + (a - a.swapaxes(1, 2)) / 2

    def eigenvalues(self, a: Array) -> Array:
        return _eigh(stacked(a))[0].reshape(a.shape[-1], -1).T

    def longest_step(self, a: Array, da: Array) -> Array:
        factor = _cholesky(stacked(a))
        relative = _element(_solve(factor, _solve(factor, stacked(da)).mT))
        return 1 / lanes.largest(jnp.minimum(self.eigenvalues(relative), 0))

    def proximity(self, p: Array, s: Array, mu: Array) -> Array:
        factor = _cholesky(stacked(p))
        squared = matmul(factor.mT, matmul(stacked(s / mu), factor))  # similar to V²
        deviation = _solve(_cholesky(squared), squared - jnp.eye(p.shape[1], dtype=p.dtype))
        return (deviation**2).sum((1, 2, 3))

    def frame(self, x: Array, s: Array, floor: Tree = None) -> Frame:
        return SemidefiniteFrame(x, s)

    def centre(self, v: Array, reduced: Array, mu: Array) -> tuple[Array, Array]:
        values, vectors = _eigh(stacked(v - reduced))
        level = mu[:, None, None]
        primal = positive_part(values, level)

        def element(spectrum: Array) -> Array:
            return _element(matmul(vectors * spectrum[..., None, :], vectors.mT))

        return element(primal), element(level / primal)

    def partner(self, s: Array) -> Array:
        inverse = _solve(_cholesky(stacked(s)), stacked(self.identity(s)))
        return _element(matmul(inverse.mT, inverse))

    def pool(self, sizes: Array) -> Array:
        return jnp.broadcast_to(sizes.sum((1, 2), keepdims=True) / sizes.shape[1], sizes.shape)
