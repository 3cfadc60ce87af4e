"""The dense Cholesky factor, by the platform's library."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.kkt.linalg.elimination import product, solve_with
from fnipm_jax.kkt.linalg.factor import GREATEST_SHIFT, Factor, no_attempts, padding
from fnipm_jax.kkt.linalg.lapack import cholesky, solve_lower
from fnipm_jax.runtime import lanes, thresholds

LEAST_BLOCK = 24
"""A factor is not split into blocks of a lower order than this."""
GROWTH = 30.0
"""The factor by which the shift grows after a factorization has failed."""


def is_sound(lower: Array) -> Array:
    """Whether each factorization of (L, m, m) went through."""
    return jnp.isfinite(lower[:, -1:, -1:]).all((1, 2))


def _inverse(lower: Array) -> Array:
    """L⁻¹, by halves: a product runs far faster than the library's triangular solve."""
    half = lower.shape[-1] // 2
    if half < LEAST_BLOCK:
        unit = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
        return solve_lower(lower, unit, transpose=True, left=False).mT
    top, bottom = _inverse(lower[:, :half, :half]), _inverse(lower[:, half:, half:])
    corner = -lanes.matmul(bottom, lanes.matmul(lower[:, half:, :half], top))
    return jnp.block([[top, jnp.zeros_like(corner.mT)], [corner, bottom]])


def _by_products(lower: Array) -> Callable[[Array], Array]:
    """The map of columns by M⁻¹, with the two diagonal blocks of L inverted beforehand."""
    half = lower.shape[-1] // 2
    top, bottom = _inverse(lower[:, :half, :half]), _inverse(lower[:, half:, half:])
    # Without a batch axis, the products with one column compile in line.
    lane: Any = 0 if len(lower) == 1 else slice(None)
    top, bottom, corner = top[lane], bottom[lane], lower.mT[lane, :half, half:]
    transposed = functools.partial(lanes.einsum, "...ji,...jk->...ik")

    def solve(columns: Array) -> Array:
        head = lanes.matmul(top, columns[lane, :half])
        tail = transposed(bottom, lanes.matmul(bottom, columns[lane, half:] - transposed(corner, head)))
        head = transposed(top, head - lanes.matmul(corner, tail))
        return jnp.concatenate([head, tail], -2).reshape(columns.shape)

    return solve


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cholesky(Factor):
    """Raises the shift in each lane where the factorization fails."""

    lower: Array
    """(L, m, m)."""
    shift: Array
    attempts: Array

    @classmethod
    def first_shift(cls, shift: Array, second: Array) -> Array:
        return shift  # a failure raises it

    @classmethod
    def blank(cls, matrix: Array) -> "Cholesky":
        return cls(jnp.zeros_like(jnp.moveaxis(matrix, -1, 0)), *no_attempts(matrix))

    @classmethod
    def of(cls, matrix: Array, shift: Array, floor: Array, retry: Array | bool = True) -> "Cholesky":
        stack = jnp.moveaxis(matrix, -1, 0)
        count, m, _ = stack.shape
        diagonal = stack.reshape(count, m * m)[:, :: m + 1].T

        def attempt(shift: Array, attempts: Array) -> Cholesky:
            spoilt = shift > thresholds.SPOILT_SHIFT(shift.dtype)
            extra = padding(diagonal, shift, floor + jnp.where(spoilt, shift * lanes.largest(diagonal), 0))
            shifted = stack + jnp.where(jnp.eye(m, dtype=bool), extra.T[:, :, None], 0)
            # The transpose is LAPACK's column order. So it is the upper triangle that is read.
            lower = cholesky(shifted.mT)
            following = jnp.where(lanes.finite(diagonal), GROWTH * shift, GREATEST_SHIFT)  # no shift mends NaN
            return cls(lower, jnp.where(is_sound(lower), shift, following), attempts)

        def failed(factor: Cholesky) -> Array:
            return retry & factor.failed() & (factor.shift < GREATEST_SHIFT)

        def again(last: Cholesky) -> Cholesky:
            return attempt(last.shift, last.attempts + failed(last))

        first = attempt(jnp.broadcast_to(shift, count), jnp.ones(count, jnp.int32))
        return first if retry is False else lax.while_loop(lambda factor: failed(factor).any(), again, first)

    def failed(self) -> Array:
        return ~is_sound(self.lower)

    def _columns_solver(self) -> Callable[[Array], Array]:
        return lambda columns: solve_lower(self.lower, solve_lower(self.lower, columns), transpose=True)

    def solver(self) -> Callable[[Array], Array]:
        lower, solve = self.lower, self._columns_solver()
        if len(lower) == 1:
            return lambda rhs: solve(rhs[None])[0]
        return lambda rhs: solve(lanes.widen(rhs, len(lower)).T[..., None])[..., 0].T

    def inverse(self) -> Array:
        unit = jnp.broadcast_to(jnp.eye(self.lower.shape[-1], dtype=self.lower.dtype), self.lower.shape)
        return jnp.moveaxis(solve_lower(self.lower, unit), 0, -1)

    def times(self, second: Factor, wanted: Array) -> "Cholesky":
        assert isinstance(second, Cholesky)
        lower = lanes.matmul(self.lower, second.lower)
        lower = jnp.where((wanted & is_sound(lower))[:, None, None], lower, self.lower)
        return type(self)(lower, self.shift, self.attempts + wanted * second.attempts)


@jax.tree_util.register_pytree_node_class
class InvertedCholesky(Cholesky):
    """Solves by matrix products, which pays where the solves cost about as much as the factorization."""

    def _columns_solver(self) -> Callable[[Array], Array]:
        return _by_products(self.lower)

    def congruence(self, multiply: Callable[[Array], Array]) -> Array:
        # The order is small and A dense, so all rows at once take no more room than A, and are two products.
        inverse = self.inverse()
        return product(inverse, jax.vmap(multiply, out_axes=1)(inverse))

    # With `register_dataclass`, JAX would take this class and its base for one.
    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return (self.lower, self.shift, self.attempts), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Array, ...]) -> "InvertedCholesky":
        return cls(*children)


@jax.tree_util.register_pytree_node_class
class WholeInverse(InvertedCholesky):
    """Inverts L in one call, so that a solve is two products. On an accelerator launches count for most."""

    congruence = Factor.congruence  # its A may be sparse

    def solver(self) -> Callable[[Array], Array]:
        inverse = self.inverse()
        return lambda rhs: solve_with(inverse, rhs)
