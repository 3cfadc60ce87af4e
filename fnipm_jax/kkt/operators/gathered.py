"""A sparse matrix whose products are gathers that run across the lanes."""

import dataclasses
import functools

import jax
from jax import Array

from fnipm_jax.cones.base import Frame
from fnipm_jax.kkt.linalg.sums import Coefficients, Sums
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.kkt.operators.sparse import Sparse
from fnipm_jax.problems.sparse import Pattern
from fnipm_jax.runtime import lanes


@functools.lru_cache(maxsize=16)
def _sums(pattern: Pattern, in_calls: bool) -> list[Sums]:
    m, n = pattern.shape
    both = (pattern.rows, pattern.columns, m), (pattern.columns, pattern.rows, n)
    return [Sums(*sums, in_calls) for sums in both]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gathered(Operator):
    """A `Sparse` matrix with its values laid out by rows and by columns, once, before the loop."""

    matrix: Sparse
    by_rows: Coefficients
    by_columns: Coefficients
    in_calls: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(matrix: Sparse, in_calls: bool) -> "Gathered":
        """The layouts of a matrix."""
        by_rows, by_columns = (sums.arrange(matrix.values) for sums in _sums(matrix.pattern, in_calls))
        return Gathered(matrix, by_rows, by_columns, in_calls)

    @property
    def shared(self) -> bool:
        return self.matrix.shared

    @property
    def rows(self) -> int:
        return self.matrix.rows

    def apply(self, v: Array) -> Array:
        return _sums(self.matrix.pattern, self.in_calls)[0](self.by_rows, lanes.as_columns(v))

    def adjoint(self, y: Array) -> Array:
        flat = _sums(self.matrix.pattern, self.in_calls)[1](self.by_columns, y)
        return flat.reshape(*self.matrix.shape, flat.shape[-1])

    def gram(self, frame: Frame) -> Array:
        return self.matrix.gram(frame)

    def rescale(self, rows: Array, columns: Array) -> Operator:
        return Gathered.of(self.matrix.rescale(rows, columns), self.in_calls)

    def entries(self) -> Array:
        return self.matrix.values
