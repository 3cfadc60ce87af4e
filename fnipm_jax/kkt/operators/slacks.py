"""A matrix followed by columns that have one entry each: the slacks of rows, and the elastics of soft rows."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.orthant import DiagonalFrame
from fnipm_jax.kkt.linalg.indexing import take
from fnipm_jax.kkt.operators.base import Operator, add_diagonal
from fnipm_jax.problems.sparse import Pattern, side_by_side
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.xla import once


@dataclasses.dataclass(frozen=True)
class UnitColumns(Operator):
    """[A S], where the k-th of the last variables has the one entry `slopes[k]`, in the row `slack_rows[k]`.

    Such a variable only adds to one diagonal entry of a Newton system. A row may have several.
    """

    matrix: Operator
    slopes: Array
    slack_rows: tuple[int, ...]

    @property
    def shared(self) -> bool:
        return self.matrix.shared

    @property
    def rows(self) -> int:
        return self.matrix.rows

    def map(self, function: Callable[[Array], Array]) -> Operator:
        return type(self)(self.matrix.map(function), function(self.slopes), self.slack_rows)

    def split(self, v: Array) -> tuple[Array, Array]:
        """The variables of `matrix`, and those of the unit columns."""
        count = len(v) - len(self.slack_rows)
        return v[:count], v[count:]

    def _runs(self) -> list[slice]:
        """The unit columns, cut wherever their rows stop ascending."""
        cuts = np.flatnonzero(np.diff(self.slack_rows) <= 0) + 1
        return [slice(*ends) for ends in itertools.pairwise([0, *cuts, len(self.slack_rows)])]

    def by_slack(self, y: Array) -> Array:
        """For each unit column the entry of y (m, L) in its row."""
        parts = [take(y, np.array(self.slack_rows[run])) for run in self._runs()]
        return parts[0] if len(parts) == 1 else lanes.concatenate(*parts)

    def by_row(self, slacks: Array) -> Array:
        """The transpose of `by_slack`: for each row the sum over its unit columns."""
        return lanes.summed(self._placed(slacks[run], self.slack_rows[run]) for run in self._runs())

    def _placed(self, entries: Array, rows: tuple[int, ...]) -> Array:
        """The entries in these ascending rows, and zero in the others."""
        first, count = rows[0], len(rows)
        if count == self.rows:
            return entries
        if rows[-1] == first + count - 1:
            return once(jnp.pad(entries, ((first, self.rows - first - count), (0, 0))))
        entry = np.full(self.rows, -1)
        entry[list(rows)] = np.arange(count)
        return jnp.where(entry[:, None] >= 0, take(entries, np.maximum(entry, 0)), 0)

    def apply(self, v: Array) -> Array:
        of_columns, slacks = self.split(v)
        return self.matrix.apply(of_columns) + self.by_row(self.slopes * slacks)

    def adjoint(self, y: Array) -> Array:
        return lanes.concatenate(self.matrix.adjoint(y), self.slopes * self.by_slack(y))

    def gram(self, frame: Frame) -> Array:
        assert isinstance(frame, DiagonalFrame)
        of_columns, slacks = self.split(frame.diagonal)
        return add_diagonal(
            self.matrix.gram(DiagonalFrame.weighing(of_columns)), self.by_row(self.slopes**2 * slacks)
        )

    def rescale(self, rows: Array, columns: Array) -> Operator:
        of_columns, slacks = self.split(columns)
        slopes = self.by_slack(rows) * self.slopes * slacks
        return type(self)(self.matrix.rescale(rows, of_columns), slopes, self.slack_rows)

    def stored(self, convert: Callable[[Operator], Operator]) -> Operator:
        return type(self)(self.matrix.stored(convert), self.slopes, self.slack_rows)

    def pattern_of_entries(self) -> Pattern:
        count = len(self.slack_rows)
        slacks = Pattern(np.array(self.slack_rows), np.arange(count), (self.rows, count))
        return side_by_side(self.matrix.pattern_of_entries(), slacks)

    def entries(self) -> Array:
        return lanes.concatenate(self.matrix.entries(), self.slopes)

    # With `register_dataclass`, JAX would take the two subclasses for one.
    def tree_flatten(self) -> tuple[tuple[Operator, Array], tuple[int, ...]]:
        """The children and the static part of the pytree."""
        return (self.matrix, self.slopes), self.slack_rows

    @classmethod
    def tree_unflatten(cls, slack_rows: tuple[int, ...], children: tuple[Any, Any]) -> Self:
        """The inverse."""
        return cls(*children, slack_rows)


@jax.tree_util.register_pytree_node_class
class WithSlacks(UnitColumns):
    """The slacks of inequalities. They have no cost, and the user never sees them."""


@jax.tree_util.register_pytree_node_class
class WithElastics(UnitColumns):
    """The amounts by which soft rows miss their bounds. They have costs, and are tested like any variable."""


def without_unit_columns(A: Operator) -> Operator:
    """The user's own matrix."""
    return without_unit_columns(A.matrix) if isinstance(A, UnitColumns) else A


def unit_columns(A: Operator) -> UnitColumns | None:
    """The elastics and the slacks as one set of columns, or None if there are neither."""
    if not isinstance(A, UnitColumns):
        return None
    if not isinstance(inner := A.matrix, UnitColumns):
        return A
    return UnitColumns(inner.matrix, lanes.concatenate(inner.slopes, A.slopes), inner.slack_rows + A.slack_rows)
