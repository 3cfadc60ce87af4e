"""Linear programs."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.cones.orthant import Orthant
from fnipm_jax.ipm.model import Guess, Model
from fnipm_jax.ipm.prepare import Outcome
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.problems.base import Problem, as_array, as_bounds, as_dense, as_equation, as_operator, problem
from fnipm_jax.problems.bounded import Bounded
from fnipm_jax.problems.precision import namespace
from fnipm_jax.problems.solution import Basis, Solution
from fnipm_jax.problems.structure import INFINITY, RowSides
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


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

    def general_fields(self) -> dict[str, Any]:
        b, n = as_equation(self.b), len(self.c)
        bounds = {"row_lower": b, "row_upper": b, "lower": np.zeros(n), "upper": np.full(n, np.inf)}
        return {"A": as_dense(self.A), "c": self.c, "offset": 0, **bounds}


class General(Bounded):
    """What `GeneralLP` and `QP` share: a sense, an offset and names."""

    A: Any
    c: Any
    row_lower: Any
    row_upper: Any
    offset: Any
    row_senses: str
    row_penalty: Any

    def __post_init__(self) -> None:
        # In the in_axes of `jax.vmap`, c has no shape, and None and numbers are axes.
        if np.shape(c := as_array("c", self.c)):
            self.__dict__.update(self._written_out(c))
        super().__post_init__()
        for field, bounds in (("row_names", self.row_lower), ("column_names", self.c)):
            names = tuple(getattr(self, field))
            object.__setattr__(self, field, names)
            if names and np.shape(bounds) and len(names) != np.shape(bounds)[-1]:
                raise ValueError(f"{field} must have {np.shape(bounds)[-1]} entries, not {len(names)}")
        if not isinstance(senses := self.row_senses, str) or set(senses) - set("ELGR"):
            raise ValueError(f"row_senses must be a string of the letters E, L, G and R, not {senses!r}")
        if senses and (shape := np.shape(self.row_lower)) and len(senses) != shape[-1]:
            raise ValueError(f"row_senses must have {shape[-1]} letters, not {len(senses)}")

    def _written_out(self, c: Any) -> dict[str, Any]:
        """A, and the bounds that are given as None or as one number."""
        n, dtype = c.shape[-1], np.result_type(c.dtype if c.dtype.kind == "f" else float, np.float32)
        A = np.zeros((0, n), dtype) if self.A is None else as_array("A", self.A, sparse=True)
        rows, fields = np.shape(A)[-2:-1], {"A": A}
        for name, shape, sign in (
            ("row_lower", rows, -1),
            ("row_upper", rows, 1),
            ("lower", (n,), -1),
            ("upper", (n,), 1),
            *([] if self.row_penalty is None else [("row_penalty", rows, 1)]),
        ):
            fields[name] = given = as_bounds(getattr(self, name), sign * np.inf)
            if isinstance(given, jax.Array) and not given.ndim:
                fields[name] = jnp.broadcast_to(given, shape)
            elif isinstance(given, numbers.Real) or (isinstance(given, np.ndarray) and not given.ndim):
                fields[name] = np.full(shape, given, dtype)
        # Traced equalities stay known as long as both sides are one array.
        if self.row_lower is self.row_upper and isinstance(self.row_lower, jax.Array):
            fields["row_upper"] = fields["row_lower"]
        return fields

    @property
    def _sign(self) -> int:
        return -1 if self.maximize else 1

    @property
    def penalties(self) -> Any:
        return self.row_penalty

    def rank(self) -> int:
        sizes = self.sizes()
        return 2 * sizes["n"] + (2 if self.row_penalty is None else 4) * sizes["m"]

    def row_sides(self) -> RowSides:
        seen = RowSides.of(self.row_lower, self.row_upper)
        if not self.row_senses:
            return seen
        equal, less, greater = self._senses()
        return RowSides(
            seen.may_lower & ~less, seen.may_upper & ~greater, seen.one_sided, seen.equality | equal
        )

    def _senses(self) -> np.ndarray:
        return np.array(list(self.row_senses)) == np.array(list("ELG"))[:, None]

    def against_senses(self) -> Any:
        """Which rows have bounds that `row_senses` rules out, of one problem or a tile."""
        lower, upper = self.row_lower, self.row_upper
        equal, less, greater = self._senses().reshape(3, -1, *[1] * (lower.ndim - 1))
        return (equal & (lower != upper)) | (less & (lower > -INFINITY)) | (greater & (upper < INFINITY))

    def parts(self) -> tuple[Operator, Array, Array, Array]:
        return as_operator(self.A), self._sign * self.c, self.row_lower, self.row_upper

    def model(self) -> Model:
        return super().model()._replace(constant=self._sign * self.offset)

    def general_fields(self) -> dict[str, Any]:
        fields = {name: as_dense(getattr(self, name)) for name in self.axes}
        fields |= {
            name: -1.0 * fields[name] for name in ("P", "c", "offset") if self.maximize and name in fields
        }
        if self.row_senses:  # Bounds that contradict their senses make the problem invalid, as a NaN does.
            against = self.against_senses().any()
            fields["offset"] = fields["offset"] + namespace(against).where(against, np.nan, 0)
        return fields

    def is_valid(self, model: Model) -> Array:
        valid = super().is_valid(model) & jnp.isfinite(self.offset)
        return valid & ~lanes.anywhere(self.against_senses())[0] if self.row_senses else valid

    def guess(self, model: Model, x: Array, y: Array, s: Array) -> Guess:
        return super().guess(model, x, self._sign * y, self._sign * s)

    def model_basis(self, basis: Basis, y: Array) -> Basis:
        return super().model_basis(basis, self._sign * y)

    def present(self, v: Array, y: Array, s: Tree) -> tuple[Array, Array, Array]:
        lower, upper = self.bound_multipliers(s)
        return v[: len(self.c)], self._sign * y, self._sign * (lower - upper)

    def report(self, outcome: Outcome) -> Solution:
        outcome, violation = self.without_elastics(outcome)
        solution, xp = super().report(outcome), namespace(outcome.objective)
        # A proof of infeasibility does not depend on the sense. The offset moves a finite objective only.
        return dataclasses.replace(
            solution,
            objective=self._sign * outcome.objective + xp.where(xp.isfinite(outcome.objective), self.offset, 0),
            certificate=solution.certificate._replace(y=outcome.ray[1]),
            violation=violation,
        )


@problem
class GeneralLP(General):
    """Optimise c·x + offset subject to row_lower ≤ Ax ≤ row_upper and lower ≤ x ≤ upper. A pytree.

    Any bound may be infinite, as one of 1e20 or more is, and equal bounds make an equality. In the solution,
    y is the rate at which the objective changes with each row's active bound, and s = c - Aᵀy holds the reduced
    costs.

    Attributes:
        A: (m, n), dense or sparse; None for no rows.
        c: (n,).
        row_lower, row_upper: (m,), or one number for all. None, also in a list, is no bound.
        lower, upper: (n,), likewise.
        offset: ().
        maximize: the sense of the objective.
        row_names, column_names: m and n strings, or empty.
        name: the model's name.
        row_senses: m letters that say what traced row bounds would hide, or empty: E for an equality, L for a
            row with no lower bound, G for one with no upper bound, and R for any row. A member whose bounds
            are otherwise is invalid. The derivative by an equality's right-hand side goes to `row_upper`.
        integer_columns: those that were integer in the file of which this is the relaxation. No solve uses it.
        row_penalty: (m,), or one number for all: the price of each unit by which a row misses its bounds. The
            objective includes it, as a loss in either sense. An infinite price keeps a row hard, and None all.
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
    row_senses: str = ""
    integer_columns: tuple[int, ...] = ()
    row_penalty: Any = None

    axes = {
        "A": "mn",
        "c": "n",
        "row_lower": "m",
        "row_upper": "m",
        "lower": "n",
        "upper": "n",
        "offset": "",
        "row_penalty": "m",
    }
