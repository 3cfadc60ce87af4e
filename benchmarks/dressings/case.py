"""One problem with what is known of its answer, in a form that all families share."""

import dataclasses
from typing import Any, Self

import numpy as np

from fnipm_jax.problems.blocks import Block, mirror_of

Rng = np.random.Generator


@dataclasses.dataclass(frozen=True)
class Case:
    """min ½xᵀPx + c·x + offset with row_lower ≤ Ax ≤ row_upper, lower ≤ x ≤ upper, and x in the curved cones.

    The original rows and variables come first. All data are dyadic, so the planted relations hold exactly.

    Attributes:
        cones: the blocks of the original variables in standard form, where all rows are equalities and all
            added variables are non-negative. Empty for a general LP.
        kind: "optimal", "infeasible" or "barely infeasible" (and dual feasible), or "unbounded" (and feasible).
        x: the optimum, or a feasible point if the problem is unbounded.
        farkas, ray: the planted proof of infeasibility (m,) and the improving direction (n,), or zero.
        jacobian: of the original x in the original right-hand sides, and on curved cones then in the costs.
        row_units, column_units, shift: a row is its original times its unit, and the original variables are
            (x - shift) times theirs.
    """

    A: np.ndarray
    c: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    cones: tuple[Block, ...]
    kind: str
    x: np.ndarray
    farkas: np.ndarray
    ray: np.ndarray
    jacobian: np.ndarray
    P: np.ndarray | None = None
    offset: float = 0.0
    row_units: Any = 1.0
    column_units: Any = 1.0
    shift: Any = 0.0

    def replace(self, **fields: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **fields)

    def with_column(self, column: np.ndarray, cost: float, value: float = 0.0, motion: float = 0.0) -> Self:
        """A copy with one more non-negative variable, which is `value` in x and `motion` in the ray."""
        ends = {"c": cost, "lower": 0.0, "upper": np.inf, "x": value, "ray": motion}
        case = self._extended(np.column_stack([self.A, _filled(column, len(self.A))]), ends)
        return case if self.P is None else case.replace(P=np.pad(self.P, (0, 1)))

    def objective(self, x: np.ndarray) -> float:
        """½xᵀPx + c·x, without the offset."""
        return self.c @ x + (0 if self.P is None else x @ self.P @ x / 2)

    def with_row(self, row: np.ndarray, lower: float, upper: float) -> Self:
        """A copy with one more row."""
        ends = {"row_lower": lower, "row_upper": upper, "farkas": 0.0}
        return self._extended(np.vstack([self.A, _filled(row, len(self.c))]), ends)

    def with_slack_row(self, row: np.ndarray, side: float) -> Self:
        """A copy with row·x ≤ side, as an equality with a slack column."""
        row = _filled(row, len(self.c))
        case = self.with_column(np.zeros(0), 0.0, side - row @ self.x, -(row @ self.ray))
        return case.with_row(np.append(row, 1), side, side)

    def _extended(self, A: np.ndarray, ends: dict[str, float]) -> Self:
        return self.replace(A=A, **{name: np.append(getattr(self, name), end) for name, end in ends.items()})


def _filled(vector: np.ndarray, length: int) -> np.ndarray:
    return np.concatenate([vector, np.zeros(length - len(vector))])


def coefficients(rng: Rng, *shape: int) -> np.ndarray:
    """Normal numbers, rounded to eighths."""
    return np.rint(8 * rng.normal(size=shape)) / 8


def amounts(rng: Rng, *shape: int) -> np.ndarray:
    """Quarters from 1/2 to 2."""
    return rng.integers(2, 9, shape) / 4


def slight(rng: Rng) -> float:
    """A power of two from about 1e-5 to 1e-3."""
    return 2.0 ** rng.integers(-16, -9)


def three_rows(rng: Rng, m: int) -> np.ndarray:
    """Multipliers (m,) on the first row, where it is ±1, and on two others."""
    weights = amounts(rng, m - 1) * (rng.permutation(m - 1) < 2)
    return signs(rng, m) * np.append(1, weights)


def signs(rng: Rng, *shape: int) -> np.ndarray:
    """Random ±1."""
    return 2.0 * rng.integers(2, size=shape) - 1


def symmetric(vectors: np.ndarray, cones: tuple[Block, ...]) -> np.ndarray:
    """Vectors (..., n) with the upper triangle of each PSD block copied to the lower one."""
    return vectors[..., np.minimum(np.arange(vectors.shape[-1]), mirror_of(cones))] if cones else vectors
