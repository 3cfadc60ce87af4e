"""The running totals of a batch, which take the same memory however large it is."""

import collections
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from fnipm_jax.cli.solver_options import DEFINITE
from fnipm_jax.problems.solution import Solution, count_statuses
from fnipm_jax.problems.status import Status

MISS = 100
"""An objective misses the planted one if their relative difference is over this many times the tolerance."""


class Marks(NamedTuple):
    """What the totals need to know of each member of a chunk; each is (size,)."""

    status: np.ndarray
    iterations: np.ndarray
    residual: np.ndarray
    """The largest of the relative residuals and the gap."""
    objective_error: np.ndarray
    """|objective - planted| / max(1, |planted|), or zero if nothing was planted."""

    @staticmethod
    def of(solution: Solution, planted: Any) -> "Marks":
        """The status and errors of each problem in a chunk, given the planted objectives or None."""
        status, objective = np.asarray(solution.status), np.asarray(solution.objective, np.float64)
        error = np.zeros(len(status))
        if planted is not None:
            error = np.abs(objective - np.asarray(planted)) / np.maximum(1, np.abs(np.asarray(planted)))
        residual = np.max([np.asarray(part) for part in (*solution.residuals, solution.gap)], axis=0)
        return Marks(status, np.asarray(solution.iterations), residual, error)


@dataclasses.dataclass
class Tally:
    """Totals over the members added so far."""

    tol: float
    planted: bool
    statuses: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    iterations: int = 0
    most_iterations: int = 0
    worst_residual: float = -math.inf
    worst_objective_error: float = -math.inf
    unanswered: int = 0
    wrong: int = 0

    def add(self, marks: Marks) -> None:
        """Count more members. The worst errors are those of the optimal ones."""
        optimal, definite = marks.status == Status.OPTIMAL, np.isin(marks.status, DEFINITE)
        self.statuses.update(count_statuses(marks.status))
        self.iterations += int(marks.iterations.sum())
        self.most_iterations = int(marks.iterations.max(initial=self.most_iterations))
        self.worst_residual = float(marks.residual[optimal].max(initial=self.worst_residual))
        errors = marks.objective_error[optimal]
        self.worst_objective_error = float(errors.max(initial=self.worst_objective_error))
        self.unanswered += int((~definite).sum())
        self.wrong += int((definite & ~(marks.objective_error <= MISS * self.tol)).sum())

    def report(self) -> dict[str, Any]:
        """The totals by name, with None for those that do not apply."""
        count = self.statuses.total()
        checked = self.planted and math.isfinite(self.worst_objective_error)
        return {
            "statuses": dict(self.statuses.most_common()),
            "mean_iterations": self.iterations / count if count else None,
            "max_iterations": self.most_iterations if count else None,
            "worst_residual": self.worst_residual if math.isfinite(self.worst_residual) else None,
            "worst_objective_error": self.worst_objective_error if checked else None,
            "wrong": self.wrong if self.planted else None,
        }
