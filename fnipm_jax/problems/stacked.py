"""What `linprog` and `solve_qp` share: inequalities and equalities in two matrices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.ipm.model import Model
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.problems.base import as_array, as_dense, as_equation, as_operator
from fnipm_jax.problems.bounded import Bounded
from fnipm_jax.problems.sparse import stack_rows
from fnipm_jax.problems.structure import RowSides
from fnipm_jax.runtime import lanes


class Stacked(Bounded):
    """min ½xᵀPx + c·x subject to A_ub x ≤ b_ub, A_eq x = b_eq and bounds. The inequalities come first."""

    c: Any
    A_ub: Any
    b_ub: Any
    A_eq: Any
    b_eq: Any
    lower: Any
    upper: Any

    axes = {"c": "n", "A_ub": "kn", "b_ub": "k", "A_eq": "mn", "b_eq": "m", "lower": "n", "upper": "n"}

    def precision_data(self) -> Any:
        # Bounds are mostly written as Python numbers, which should not turn float32 data into float64.
        return self.c, self.A_ub, self.b_ub, self.A_eq, self.b_eq, self.quadratic

    def rank(self) -> int:
        sizes = self.sizes()
        return 2 * sizes["n"] + (1 if self.penalties is None else 2) * sizes["k"]

    def solution_shapes(self) -> tuple[tuple[int, ...], ...]:
        sizes = self.sizes()
        return (sizes["n"],), (sizes["k"] + sizes["m"],), (sizes["n"],)

    def row_sides(self) -> RowSides:
        inequalities = RowSides.of(np.full(self.sizes()["k"], -np.inf), self.b_ub)
        equalities = np.ones(self.sizes()["m"], bool)
        inequalities = inequalities._replace(equality=np.zeros_like(inequalities.equality))
        return RowSides(*(np.concatenate([field, equalities]) for field in inequalities))

    def parts(self) -> tuple[Operator, Array, Array, Array]:
        row_lower = lanes.concatenate(jnp.full_like(self.b_ub, -jnp.inf), self.b_eq)
        A = as_operator(stack_rows(self.A_ub, self.A_eq))
        return A, self.c, row_lower, lanes.concatenate(self.b_ub, self.b_eq)

    def general_fields(self) -> dict[str, Any]:
        b = as_equation(self.b_eq)
        return {
            "P": as_dense(self.quadratic),
            "A": np.vstack([as_dense(self.A_ub), as_dense(self.A_eq)]),
            "c": self.c,
            "row_lower": np.concatenate([np.full(len(self.b_ub), -np.inf), b]),
            "row_upper": np.concatenate([self.b_ub, b]),
            "lower": self.lower,
            "upper": self.upper,
            "offset": 0,
        }

    def equations(self, model: Model) -> Array:
        return self.b_eq


def array_of(name: str, data: Any, sparse: bool = False) -> Any:
    """An argument as an array. A number becomes a vector."""
    data = as_array(name, data, sparse)
    return data if hasattr(data, "shape") else as_array(name, [data])


def vector_of(name: str, data: Any) -> Any:
    """An argument with at most one long axis, as a vector."""
    vector = array_of(name, data)
    if sum(length != 1 for length in vector.shape) > 1 and vector.size:
        raise ValueError(f"{name} must be a vector, but its shape is {vector.shape}; for a batch use jax.vmap")
    return vector.reshape(vector.size)


def rows_of(names: tuple[str, str], matrix: Any, rhs: Any, n: int) -> tuple[Any, Any]:
    """A matrix and its right-hand side, which may be absent or empty."""
    matrix = None if matrix is None else array_of(names[0], matrix, sparse=True)
    rhs = None if rhs is None else vector_of(names[1], rhs)
    if all(part is None or 0 in part.shape for part in (matrix, rhs)):
        return np.zeros((0, n), bool), np.zeros(0, bool)
    if matrix is None or rhs is None:
        given, missing = names if rhs is None else reversed(names)
        raise ValueError(f"{given} was given without {missing}")
    if len(matrix.shape) != 2:
        raise ValueError(f"{names[0]} must have two axes, but its shape is {matrix.shape}")
    return matrix, rhs
