"""Factor a normal matrix once, and solve with it many times."""

import abc
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.kkt.linalg.elimination import product
from fnipm_jax.runtime import lanes, thresholds

Map = Callable[[Array], Array]

GREATEST_SHIFT = 1e-3
"""A matrix that cannot be factored with this shift is given up."""


def least_shift(dtype: jnp.dtype) -> float:
    """The shift to begin with: of the size of the rounding errors in M."""
    return float(jnp.finfo(dtype).eps)


class Factor(abc.ABC):
    """A triangular L with L Lᵀ = M + shift · diag(M) + floor · I. Subclasses are pytrees."""

    shift: Array
    """The relative shift with which the factorization went through, or else the one to try next, (L,)."""
    attempts: Array
    """How many factorizations that took, (L,)."""

    @classmethod
    @abc.abstractmethod
    def of(cls, matrix: Array, shift: Array, floor: Array, retry: Array | bool = True) -> Self:
        """Factor (m, m, L). With `retry` it succeeds also where rounding has made the matrix indefinite."""

    @classmethod
    def first_shift(cls, shift: Array, second: Array) -> Array:
        """The shift of a factor that a `second` one may correct. That one restores what the shift hides."""
        return jnp.maximum(shift, second * thresholds.SHIFT_BEFORE_SECOND(shift.dtype)).astype(shift.dtype)

    def failed(self) -> Array:
        """Where there is no factor."""
        return jnp.zeros_like(self.shift, bool)

    @abc.abstractmethod
    def solver(self) -> Callable[[Array], Array]:
        """The map from a right-hand side (m, L) to M⁻¹ times it."""

    @abc.abstractmethod
    def inverse(self) -> Array:
        """L⁻¹, (m, m, L)."""

    @abc.abstractmethod
    def times(self, second: "Factor", wanted: Array) -> Self:
        """The factor L L₂ in the lanes that want it, if it is finite."""

    def congruence(self, multiply: Callable[[Array], Array]) -> Array:
        """L⁻¹ M L⁻ᵀ, (m, m, L), for the M that `multiply` applies."""
        inverse = self.inverse()
        return product(inverse, lax.map(multiply, inverse).swapaxes(0, 1))

    @classmethod
    def corrected(
        cls, matrix: Array, shift: Array, floor: Array, retry: bool, multiply: Map, second: Array | None
    ) -> Self:
        """The factor of M, good for condition numbers up to about eps^-1.5 in the lanes marked `second`.

        Forming M rounds away its eigenvalues below eps. `multiply`, which applies A D Aᵀ factor by factor, does
        not. So L⁻¹ M L⁻ᵀ, built with m such products, holds them, and its factor corrects L, as in CholeskyQR2.
        The two factorizations are passes of one loop.
        """
        if second is None:
            return cls.of(matrix, shift, floor, retry)
        first_shift, small = cls.first_shift(shift, second), thresholds.SECOND_SHIFT(matrix.dtype)

        def inner_matrix(factor: Factor) -> Array:
            inner = factor.congruence(multiply)
            return (inner + inner.swapaxes(0, 1)) / 2

        def one_pass(carry: tuple[Array, Array, Array, Self]) -> tuple[Array, Array, Array, Self]:
            _, again, matrix, first = carry
            new = cls.of(
                matrix, jnp.where(again, small, first_shift), jnp.where(again, small, floor), again | retry
            )
            factor = lanes.if_any(again, lambda new: first.times(new, second), new)
            more = (second & ~factor.failed()).any() & ~again
            return more, more, lanes.if_any(more, lambda _: inner_matrix(factor), matrix), factor

        matrix = lanes.widen(matrix, len(shift))
        start = jnp.array(True), jnp.array(False), matrix, cls.blank(matrix)
        return lax.while_loop(lambda carry: carry[0], one_pass, start)[3]

    @classmethod
    @abc.abstractmethod
    def blank(cls, matrix: Array) -> Self:
        """Zeros in the shapes of a matrix's factor."""


def no_attempts(matrix: Array) -> tuple[Array, Array]:
    """The `shift` and the `attempts` of a blank factor."""
    return jnp.zeros(matrix.shape[-1], matrix.dtype), jnp.zeros(matrix.shape[-1], jnp.int32)


def padding(diagonal: Array, shift: Array, floor: Array) -> Array:
    """What is added to the diagonal. An empty row gets a pivot even without a floor."""
    return shift * diagonal + jnp.where((diagonal == 0) & (floor == 0), 1, floor)
