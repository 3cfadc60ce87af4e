"""`Problem` and `Solution` of qpsolvers, for programs that no longer install that package."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse


@dataclasses.dataclass(eq=False)
class Problem:
    """min ½xᵀPx + q·x subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub. The data are checked when it is solved."""

    P: Any
    q: Any
    G: Any = None
    h: Any = None
    A: Any = None
    b: Any = None
    lb: Any = None
    ub: Any = None

    def unpack(self) -> tuple[Any, ...]:
        """P, q, G, h, A, b, lb and ub."""
        return self.P, self.q, self.G, self.h, self.A, self.b, self.lb, self.ub


@dataclasses.dataclass(eq=False)
class Solution:
    """The result of `solve_problem`. At an optimum Px + q + Gᵀz + Aᵀy + z_box = 0.

    The arrays are None unless a solution was `found`, and a multiplier is empty if its constraint is absent.
    """

    problem: Problem
    extras: dict[str, Any] = dataclasses.field(default_factory=dict)
    found: bool = False
    obj: float | None = None
    x: Any = None
    y: Any = None
    z: Any = None
    z_box: Any = None

    def is_optimal(self, eps_abs: float) -> bool:
        """Whether both residuals and the gap are below `eps_abs`."""
        return max(self.primal_residual(), self.dual_residual(), self.duality_gap()) < eps_abs

    def primal_residual(self) -> float:
        """The largest violation of a constraint; infinite without a solution."""
        if not self.found:
            return np.inf
        _, _, G, h, A, b, lb, ub = self._data()
        violations = np.r_[G @ self.x - h, abs(A @ self.x - b), lb - self.x, self.x - ub]
        return float(violations.max(initial=0))

    def dual_residual(self) -> float:
        """The largest entry of Px + q + Gᵀz + Aᵀy + z_box; infinite without a solution."""
        if not self.found:
            return np.inf
        P, q, G, _, A, *_ = self._data()
        return float(abs(P @ self.x + q + G.T @ self.z + A.T @ self.y + self._box_multipliers()).max())

    def duality_gap(self) -> float:
        """The distance between the primal and the dual objective; infinite without a solution."""
        if not self.found:
            return np.inf
        (P, q, _, h, _, b, lb, ub), z_box = self._data(), self._box_multipliers()
        sides, multipliers = np.r_[h, b, np.where(z_box < 0, lb, ub)], np.r_[self.z, self.y, z_box]
        finite = np.isfinite(sides)
        return float(abs(self.x @ (P @ self.x + q) + sides[finite] @ multipliers[finite]))

    def _box_multipliers(self) -> np.ndarray:
        return self.z_box if len(self.z_box) else np.zeros_like(self.x)

    def _data(self) -> tuple[Any, ...]:
        """The problem's arrays, with no rows and infinite bounds in place of the absent ones."""
        (P, q, G, h, A, b, lb, ub), n = self.problem.unpack(), len(self.x)

        def matrix(given: Any) -> Any:
            return (
                given if scipy.sparse.issparse(given) else np.reshape([] if given is None else given, (-1, n))
            )

        def vector(given: Any, absent: Any = ()) -> np.ndarray:
            return np.ravel(absent if given is None else given)

        rows = matrix(G), vector(h), matrix(A), vector(b)
        return matrix(P), vector(q), *rows, vector(lb, -np.inf), vector(ub, np.inf)
