"""Linear programs."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.cones.orthant import Orthant
from fnipm_jax.ipm.run import Outcome
from fnipm_jax.lanes import Tree
from fnipm_jax.newton.model import Guess, Model
from fnipm_jax.operators.base import Operator
from fnipm_jax.problems.base import Problem, as_operator, problem
from fnipm_jax.problems.bounded import Bounded
from fnipm_jax.problems.structure import RowSides
from fnipm_jax.solution import Solution


@problem
class LP(Problem):
    """min c·x subject to Ax = b, x ≥ 0; its dual is max b·y subject to Aᵀy + s = c, s ≥ 0. A pytree.

    Attributes:
        A: (m, n), dense, or sparse from SciPy or JAX. Its rows need not be independent.
        b: (m,).
        c: (n,).
    """

    A: Any
    b: Any
    c: Any

    axes = {"A": "mn", "b": "m", "c": "n"}

    def model(self) -> Model:
        return Model(as_operator(self.A), self.b, self.c, Orthant())


class General(Bounded):
    """What `GeneralLP` and `QP` share: a sense, an offset and names."""

    A: Any
    c: Any
    row_lower: Any
    row_upper: Any
    offset: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        for field, bounds in (("row_names", self.row_lower), ("column_names", self.c)):
            names = tuple(getattr(self, field))
            object.__setattr__(self, field, names)
            if names and np.shape(bounds) and len(names) != np.shape(bounds)[-1]:
                raise ValueError(f"{field} must have {np.shape(bounds)[-1]} entries, not {len(names)}")

    @property
    def _sign(self) -> int:
        return -1 if self.maximize else 1

    def rank(self) -> int:
        return 2 * sum(self.sizes().values())

    def row_sides(self) -> RowSides:
        return RowSides.of(self.row_lower, self.row_upper)

    def parts(self) -> tuple[Operator, Array, Array, Array]:
        return as_operator(self.A), self._sign * self.c, self.row_lower, self.row_upper

    def model(self) -> Model:
        return super().model()._replace(constant=self._sign * self.offset)

    def is_valid(self, model: Model) -> Array:
        return super().is_valid(model) & jnp.isfinite(self.offset)

    def guess(self, model: Model, x: Array, y: Array, s: Array) -> Guess:
        return super().guess(model, x, self._sign * y, self._sign * s)

    def present(self, v: Array, y: Array, s: Tree) -> tuple[Array, Array, Array]:
        lower, upper = self.bound_multipliers(s)
        return v[: len(self.c)], self._sign * y, self._sign * (lower - upper)

    def report(self, outcome: Outcome) -> Solution:
        solution = super().report(outcome)
        # A proof of infeasibility does not depend on the sense. The offset moves a finite objective only.
        return dataclasses.replace(
            solution,
            objective=self._sign * outcome.objective
            + jnp.where(jnp.isfinite(outcome.objective), self.offset, 0),
            certificate=solution.certificate._replace(y=outcome.ray[1]),
        )


@problem
class GeneralLP(General):
    """Optimise c·x + offset subject to row_lower ≤ Ax ≤ row_upper and lower ≤ x ≤ upper. A pytree.

    Any bound may be infinite, as one of 1e20 or more is, and equal bounds make an equality. In the solution,
    y is the rate at which the objective changes with each row's active bound, and s = c - Aᵀy holds the reduced
    costs.

    Attributes:
        A: (m, n), dense or sparse.
        c: (n,).
        row_lower, row_upper: (m,).
        lower, upper: (n,).
        offset: ().
        maximize: the sense of the objective.
        row_names, column_names: m and n strings, or empty.
        name: the model's name.
    """

    A: Any
    c: Any
    row_lower: Any
    row_upper: Any
    lower: Any
    upper: Any
    offset: Any = 0.0
    maximize: bool = False
    row_names: tuple[str, ...] = ()
    column_names: tuple[str, ...] = ()
    name: str = ""

    axes = {"A": "mn", "c": "n", "row_lower": "m", "row_upper": "m", "lower": "n", "upper": "n", "offset": ""}
