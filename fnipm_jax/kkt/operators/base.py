"""The interface of a constraint matrix, and the operators that are built from others."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.product import ProductFrame
from fnipm_jax.problems.sparse import Pattern, side_by_side
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


class InFrame(NamedTuple):
    """An operator in the coordinates of a frame."""

    apply: Callable[[Tree], Array]
    adjoint: Callable[[Array], Tree]


class Operator(abc.ABC):
    """A linear map from a cone's variables to (m, L). Its own lane axis has length 1 if it is shared.

    A problem gives its matrices as `Dense` or `Sparse`, and `stored` turns them into the form of a plan.
    """

    @property
    @abc.abstractmethod
    def shared(self) -> bool:
        """Whether one matrix serves all lanes."""

    @property
    @abc.abstractmethod
    def rows(self) -> int:
        """m."""

    @abc.abstractmethod
    def apply(self, v: Tree) -> Array:
        """A v."""

    @abc.abstractmethod
    def adjoint(self, y: Array) -> Tree:
        """Aᵀy."""

    @abc.abstractmethod
    def gram(self, frame: Frame) -> Array:
        """The normal (Schur) matrix A D Aᵀ of a frame, (m, m, L).

        It may be filled only where its factor reads: above the diagonal from 64 rows on, below it if `Rowwise`.
        """

    @abc.abstractmethod
    def rescale(self, rows: Array, columns: Tree) -> "Operator":
        """diag(rows) A diag(columns)."""

    def map(self, function: Callable[[Array], Array]) -> "Operator":
        """The matrix with a function that keeps zeros applied to each entry."""
        return jax.tree.map(function, self)

    def stored(self, convert: Callable[["Operator"], "Operator"]) -> "Operator":
        """This operator with each of its matrices in another form."""
        return convert(self)

    def in_frame(self, frame: Frame) -> InFrame:
        """This operator on the variables of a frame."""
        return InFrame(lambda v: self.apply(frame.primal(v)), lambda y: frame.covector(self.adjoint(y)))

    def normal_matrix(self, frame: Frame) -> tuple[InFrame, Array]:
        """`in_frame` and `gram`, which may share their work."""
        return self.in_frame(frame), self.gram(frame)

    def transposed(self) -> "Operator":
        """Aᵀ, of a single matrix whose variables are a vector."""
        raise NotImplementedError

    def as_array(self) -> Array:
        """The dense matrix (m, n, L)."""
        raise NotImplementedError

    def pattern_of_entries(self) -> Pattern:
        """The positions of `entries`, with the variables of all cones in one row."""
        raise NotImplementedError

    def entries(self) -> Array:
        """The stored values, (nnz, L)."""
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blocks(Operator):
    """[A₁ A₂ ...] on a product of cones."""

    parts: tuple[Operator, ...]

    @property
    def shared(self) -> bool:
        return all(part.shared for part in self.parts)

    @property
    def rows(self) -> int:
        return self.parts[0].rows

    def apply(self, v: Tree) -> Array:
        return lanes.summed(part.apply(block) for part, block in zip(self.parts, v, strict=True))

    def adjoint(self, y: Array) -> Tree:
        return tuple(part.adjoint(y) for part in self.parts)

    def gram(self, frame: Frame) -> Array:
        assert isinstance(frame, ProductFrame)
        return lanes.summed(part.gram(block) for part, block in zip(self.parts, frame.parts, strict=True))

    def in_frame(self, frame: Frame) -> InFrame:
        assert isinstance(frame, ProductFrame)
        parts = [part.in_frame(block) for part, block in zip(self.parts, frame.parts, strict=True)]
        return InFrame(
            lambda v: lanes.summed(part.apply(block) for part, block in zip(parts, v, strict=True)),
            lambda y: tuple(part.adjoint(y) for part in parts),
        )

    def rescale(self, rows: Array, columns: Tree) -> Operator:
        return Blocks(tuple(part.rescale(rows, block) for part, block in zip(self.parts, columns, strict=True)))

    def stored(self, convert: Callable[[Operator], Operator]) -> Operator:
        return Blocks(tuple(part.stored(convert) for part in self.parts))

    def pattern_of_entries(self) -> Pattern:
        return side_by_side(*(part.pattern_of_entries() for part in self.parts))

    def entries(self) -> Array:
        return lanes.concatenate(*(part.entries() for part in self.parts))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Transposed(Operator):
    """A matrix that is held as its transpose, for the system by variables."""

    transpose: Operator
    height: int = dataclasses.field(metadata={"static": True})

    @property
    def shared(self) -> bool:
        return self.transpose.shared

    @property
    def rows(self) -> int:
        return self.height

    def apply(self, v: Array) -> Array:
        return self.transpose.adjoint(v)

    def adjoint(self, y: Array) -> Array:
        return self.transpose.apply(y)

    def gram(self, frame: Frame) -> Array:
        raise NotImplementedError

    def rescale(self, rows: Array, columns: Array) -> Operator:
        return Transposed(self.transpose.rescale(columns, rows), self.height)

    def transposed(self) -> Operator:
        return self.transpose


def add_diagonal(matrix: Array, diagonal: Array) -> Array:
    """matrix (m, m, L) + diag(diagonal (m, L))."""
    m = matrix.shape[0]
    on_diagonal = jax.lax.broadcasted_iota(jnp.int32, (m, m, 1), 0) == jnp.arange(m, dtype=jnp.int32)[:, None]
    return matrix + jnp.where(on_diagonal, diagonal, 0)
