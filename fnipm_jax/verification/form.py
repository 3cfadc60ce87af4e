"""Any problem, and the answer to it, as one minimisation in float64."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fnipm_jax.files.errors import quoted
from fnipm_jax.problems.base import Problem
from fnipm_jax.problems.blocks import PSD, Block, Group, NonNegative, Triples, groups_of, mirror_of
from fnipm_jax.problems.conic import SDP, ConeProgram, DualForm
from fnipm_jax.problems.linear import GeneralLP
from fnipm_jax.problems.quadratic import QP
from fnipm_jax.problems.sparse import SparseMatrix
from fnipm_jax.problems.status import Status

INFINITE = 1e20
"""A bound or row side of this magnitude is infinite."""
_SWAPPED = {Status.PRIMAL_INFEASIBLE: Status.DUAL_INFEASIBLE, Status.DUAL_INFEASIBLE: Status.PRIMAL_INFEASIBLE}


class ClaimedAnswer(NamedTuple):
    """One member of a `Solution`, with flat vectors."""

    status: Status
    x: np.ndarray
    y: np.ndarray
    s: np.ndarray
    objective: np.ndarray
    ray: np.ndarray
    farkas: np.ndarray


@dataclasses.dataclass(frozen=True)
class CheckedProblem:
    """min ½xᵀPx + c·x + offset with lower ≤ (Ax, x) ≤ upper, and x in the curved cones.

    The entries of those cones have no bounds, and P is None for a linear objective. A position k counts the
    m rows and then the n columns, in (Ax, x) and in the multipliers (y, s).
    """

    problem: Problem
    P: Any
    A: Any
    c: np.ndarray
    offset: float
    lower: np.ndarray
    upper: np.ndarray
    cones: tuple[Block, ...] = ()
    violated_rows: tuple[int, ...] = ()
    """The row of each of the last columns, if those stand for the violations of soft rows."""

    @property
    def m(self) -> int:
        """The number of rows."""
        return self.A.shape[0]

    @functools.cached_property
    def magnitudes(self) -> Any:
        """|A|."""
        return abs(self.A)

    def quadratic_part(self, x: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Px for the symmetric part of P, and |P| times the sizes of x, which bounds its terms."""
        if self.P is None:
            return np.zeros_like(x), np.zeros_like(x)
        return self.P @ x / 2 + self.P.T @ x / 2, abs(self.P) @ sizes

    @functools.cached_property
    def curved(self) -> list[Group]:
        """The blocks of more than one entry that are not linear."""
        return [group for group in groups_of(self.cones) if group.kind is not NonNegative]

    @functools.cached_property
    def linear(self) -> np.ndarray:
        """Which positions, (m + n,), lie in no curved block."""
        mask = np.ones(len(self.lower), bool)
        for group in self.curved:
            mask[self.m + group.indices] = False
        return mask

    def is_valid(self) -> bool:
        """Whether the data hold no NaN, and no infinity but in the bounds of a `GeneralLP` or `QP`."""
        data: list[Any] = [_entries(self.A), 0 if self.P is None else _entries(self.P), self.c, self.offset]
        if not isinstance(self.problem, GeneralLP | QP):
            data.append(self.lower[: self.m])
        return (
            all(np.isfinite(part).all() for part in data)
            and not np.isnan(np.append(self.lower, self.upper)).any()
        )

    def is_symmetric(self) -> bool:
        """Whether P = Pᵀ but for single-precision rounding. Otherwise Px is not the gradient of ½xᵀPx."""
        if self.P is None:
            return True
        difference, size = (abs(_entries(matrix)).max(initial=0) for matrix in (self.P - self.P.T, self.P))
        return bool(difference <= 1e-5 * size)

    def crossed(self) -> np.ndarray:
        """The positions whose bounds admit no value."""
        return np.flatnonzero((self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf))

    def sizes(self, vector: np.ndarray) -> np.ndarray:
        """The magnitudes of (n,). In a symmetric cone, whose axes are arbitrary, each is its block's norm."""
        sizes = abs(vector)
        for group in self.curved:
            if not issubclass(group.kind, Triples):
                blocks = group.indices.reshape(len(group.indices), -1)
                sizes[blocks] = np.linalg.norm(vector[blocks], axis=1, keepdims=True)
        return sizes

    def named_bounds(self, multipliers: np.ndarray) -> np.ndarray:
        """The lower bound where a multiplier is positive, the upper where it is negative, and else zero."""
        return np.where(multipliers > 0, self.lower, np.where(multipliers < 0, self.upper, 0))

    def place(self, k: int) -> str:
        """The row or column at a position, in the user's terms. A name is escaped, as it may be from a file."""
        if (from_end := k - len(self.lower)) >= -len(self.violated_rows):
            return f"the violation of {self.place(self.violated_rows[from_end])}"
        is_row = k < self.m
        index = k if is_row else k - self.m
        word = "row" if is_row != isinstance(self.problem, DualForm) else "column"
        if isinstance(self.problem, GeneralLP | QP):
            names = self.problem.row_names if is_row else self.problem.column_names
            return f"{word} {quoted(str(names[index])) if names else index}"
        if not self.linear[k]:
            number, start = self._block_at(index)
            if isinstance(block := self.cones[number], PSD):
                entry = f"entry {divmod(index - start, block.size)}"
                return entry if isinstance(self.problem, SDP) else f"{word} {index} ({entry} of block {number})"
        return f"{word} {index}"

    def block(self, column: int) -> str:
        """The curved block that holds a column."""
        number, start = self._block_at(column)
        if isinstance(self.cones[number], Triples):
            return f"triple {(column - start) // 3} of block {number}"
        return "the matrix" if isinstance(self.problem, SDP) else f"block {number}"

    def _block_at(self, column: int) -> tuple[int, int]:
        starts = np.cumsum([0, *(block.entries for block in self.cones)])
        number = int(np.searchsorted(starts, column, "right")) - 1
        return number, int(starts[number])

    def oriented(self, answer: ClaimedAnswer) -> ClaimedAnswer:
        """The user's answer as one to this minimisation. A Farkas ray does not depend on the sense."""
        status, x, y, s, objective, ray, farkas = answer
        if isinstance(self.problem, DualForm):
            return ClaimedAnswer(_SWAPPED.get(status, status), y, x, s, -objective, farkas, ray)
        if isinstance(self.problem, GeneralLP | QP) and self.problem.maximize:
            return ClaimedAnswer(status, x, -y, -s, -objective, ray, farkas)
        return answer


def _entries(matrix: Any) -> np.ndarray:
    return matrix.data if scipy.sparse.issparse(matrix) else matrix


def _for_numpy(matrix: Any) -> Any:
    return matrix.to_scipy() if isinstance(matrix, SparseMatrix) else matrix


def form_of(problem: Problem) -> CheckedProblem:
    """The form of one problem whose arrays are NumPy's, in float64."""
    data: Any = problem
    P, A = _for_numpy(getattr(problem, "P", None)), _for_numpy(data.A)
    if isinstance(problem, GeneralLP | QP):
        sides = np.concatenate([problem.row_lower, problem.lower, problem.row_upper, problem.upper])
        lower, upper = np.split(np.where(abs(sides) >= INFINITE, np.copysign(np.inf, sides), sides), 2)
        sign = -1 if problem.maximize else 1
        P = None if P is None else sign * P
        return CheckedProblem(problem, P, A, sign * problem.c, sign * float(problem.offset), lower, upper)
    cones: tuple[Block, ...]
    if isinstance(problem, SDP):
        A, c, cones = A.reshape(len(A), problem.C.size), problem.C.ravel(), (PSD(len(problem.C)),)
    else:
        c, cones = data.c, problem.cones if isinstance(problem, ConeProgram) else (NonNegative(len(data.c)),)
    floor = np.full(len(c), -np.inf)
    for group in groups_of(cones):
        if group.kind is NonNegative:
            floor[group.indices[~group.free]] = 0
    if any(isinstance(block, PSD) for block in cones):
        # Only the symmetric part of the data acts on a symmetric matrix.
        mirror = mirror_of(cones)
        A, c = A / 2 + A[:, mirror] / 2, c / 2 + c[mirror] / 2
        if P is not None:
            P = P / 2 + P[:, mirror] / 2
            P = P / 2 + P[mirror] / 2
    lower, upper = np.concatenate([data.b, floor]), np.concatenate([data.b, np.full(len(c), np.inf)])
    return CheckedProblem(problem, P, A, c, 0.0, lower, upper, cones)
