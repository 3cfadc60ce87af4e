"""The interface of a constraint matrix, and the operators that are built from others."""

import abc
import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax import lanes
from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.orthant import DiagonalFrame
from fnipm_jax.cones.product import ProductFrame
from fnipm_jax.lanes import Tree


class Operator(abc.ABC):
    """A linear map from a cone's variables to (m, L). Its own lane axis has length 1 if it is shared."""

    @property
    @abc.abstractmethod
    def shared(self) -> bool:
        """Whether one matrix serves all lanes."""

    @property
    def inline(self) -> bool:
        """Whether its products call no library. Then its factors call none either."""
        return False

    def inlined(self, width: int) -> "Operator":
        """This matrix for a tile of some width, in a form that calls no library if it has one."""
        return self

    @abc.abstractmethod
    def apply(self, v: Tree) -> Array:
        """A v."""

    @abc.abstractmethod
    def adjoint(self, y: Array) -> Tree:
        """Aᵀy."""

    @abc.abstractmethod
    def gram(self, frame: Frame) -> Array:
        """The normal (Schur) matrix A D Aᵀ of a frame, (m, m, L).

        It may be filled only where its factor reads: above the diagonal from 64 rows on, below it if `inline`.
        """

    @abc.abstractmethod
    def rescale(self, rows: Array, columns: Tree) -> "Operator":
        """diag(rows) A diag(columns)."""

    def map(self, function: Callable[[Array], Array]) -> "Operator":
        """The matrix with a function that keeps zeros applied to each entry."""
        return jax.tree.map(function, self)

    def without(self, removed: Array) -> "Operator":
        """The matrix with the columns marked (n, L) emptied. A shared matrix stays shared."""
        return Masked(self, removed)

    def in_frame(self, frame: Frame) -> "InFrame":
        """This operator on the variables of a frame."""
        return InFrame(
            lambda v: self.apply(frame.primal(v)), lambda y: frame.covector(self.adjoint(y)), self.gram(frame)
        )


@dataclasses.dataclass(frozen=True)
class InFrame:
    """An operator in the coordinates of a frame, and its normal matrix there."""

    apply: Callable[[Tree], Array]
    adjoint: Callable[[Array], Tree]
    gram: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blocks(Operator):
    """[A₁ A₂ ...] on a product of cones."""

    parts: tuple[Operator, ...]

    @property
    def shared(self) -> bool:
        return all(part.shared for part in self.parts)

    def apply(self, v: Tree) -> Array:
        return lanes.summed(part.apply(own) for part, own in zip(self.parts, v, strict=True))

    def adjoint(self, y: Array) -> Tree:
        return tuple(part.adjoint(y) for part in self.parts)

    def gram(self, frame: Frame) -> Array:
        assert isinstance(frame, ProductFrame)
        return lanes.summed(part.gram(own) for part, own in zip(self.parts, frame.parts, strict=True))

    def rescale(self, rows: Array, columns: Tree) -> Operator:
        return Blocks(tuple(part.rescale(rows, own) for part, own in zip(self.parts, columns, strict=True)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithSlacks(Operator):
    """[A diag(slopes)]: the last `len(slopes)` variables are the activities of the first rows of A."""

    matrix: Operator
    slopes: Array

    @property
    def shared(self) -> bool:
        return self.matrix.shared

    @property
    def inline(self) -> bool:
        return self.matrix.inline

    def inlined(self, width: int) -> Operator:
        return WithSlacks(self.matrix.inlined(width), self.slopes)

    def _split(self, v: Array) -> tuple[Array, Array]:
        count = v.shape[0] - self.slopes.shape[0]
        return v[:count], v[count:]

    def _padded(self, part: Array, rows: int) -> Array:
        return jnp.pad(part, ((0, rows - part.shape[0]), (0, 0)))

    def apply(self, v: Array) -> Array:
        own, slacks = self._split(v)
        product = self.matrix.apply(own)
        return product + self._padded(self.slopes * slacks, product.shape[0])

    def adjoint(self, y: Array) -> Array:
        parts = self.matrix.adjoint(y), self.slopes * y[: self.slopes.shape[0]]
        return jnp.concatenate(lanes.widen(parts, lanes.width(parts)))

    def gram(self, frame: Frame) -> Array:
        assert isinstance(frame, DiagonalFrame)
        own, slacks = self._split(frame.diagonal)
        gram = self.matrix.gram(DiagonalFrame.weighing(own))
        return add_diagonal(gram, self._padded(self.slopes**2 * slacks, gram.shape[0]))

    def rescale(self, rows: Array, columns: Array) -> Operator:
        own, slacks = self._split(columns)
        return WithSlacks(self.matrix.rescale(rows, own), rows[: slacks.shape[0]] * self.slopes * slacks)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Masked(Operator):
    """A matrix on a polyhedral cone, with some columns emptied in each lane."""

    matrix: Operator
    removed: Array

    @property
    def shared(self) -> bool:
        return self.matrix.shared and self.removed.shape[-1] == 1

    @property
    def inline(self) -> bool:
        return self.matrix.inline

    def apply(self, v: Array) -> Array:
        return self.matrix.apply(jnp.where(self.removed, 0, v))

    def adjoint(self, y: Array) -> Array:
        return jnp.where(self.removed, 0, self.matrix.adjoint(y))

    def gram(self, frame: Frame) -> Array:
        assert isinstance(frame, DiagonalFrame)
        return self.matrix.gram(DiagonalFrame.weighing(jnp.where(self.removed, 0, frame.diagonal)))

    def rescale(self, rows: Array, columns: Array) -> Operator:
        return Masked(self.matrix.rescale(rows, columns), self.removed)

    def map(self, function: Callable[[Array], Array]) -> Operator:
        return Masked(self.matrix.map(function), self.removed)


def add_diagonal(matrix: Array, diagonal: Array) -> Array:
    """matrix (m, m, L) + diag(diagonal (m, L))."""
    m = matrix.shape[0]
    on_diagonal = jax.lax.broadcasted_iota(jnp.int32, (m, m, 1), 0) == jnp.arange(m, dtype=jnp.int32)[:, None]
    return matrix + jnp.where(on_diagonal, diagonal, 0)
