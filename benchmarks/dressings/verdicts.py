"""Compares answers and Jacobians with those that were planted. NaN is always wrong."""

from typing import Any, NamedTuple

import jax
import numpy as np

import fnipm_jax as fn
from benchmarks.checks import ACCURACY
from benchmarks.dressings.batch import Batch

POINT_ACCURACY = 1e-4
LINEAR_JACOBIAN_ACCURACY = 1e-5
CURVED_JACOBIAN_ACCURACY = 1e-3
_ROUNDING = 16 * np.finfo(float).eps
_DEFINITE = (fn.Status.OPTIMAL, fn.Status.PRIMAL_INFEASIBLE, fn.Status.DUAL_INFEASIBLE)


class Answers(NamedTuple):
    """The fields of a batch's `Solution` that a peer gives too."""

    status: np.ndarray
    objective: np.ndarray
    x: np.ndarray


class Jacobians(NamedTuple):
    """Jacobians in the shape and units of `Batch.jacobian`, with the statuses of the solves behind them."""

    matrices: np.ndarray
    status: np.ndarray


class Verdicts(NamedTuple):
    """Masks (B,). Each member is in exactly one of the first four; the others are None where not judged."""

    right: np.ndarray
    no_answer: np.ndarray
    false_status: np.ndarray
    wrong_value: np.ndarray
    wrong_x: np.ndarray | None
    """An LP or QP is rightly OPTIMAL, but a large block hides that its original variables are off."""
    wrong_jacobian: np.ndarray | None
    unverified: np.ndarray | None
    """The status is definite, but `fn.verify` fails it at the default tolerance."""

    def counts(self, among: Any = slice(None)) -> dict[str, int | None]:
        """How many members, of all or of those selected, have each verdict."""
        return {name: None if mask is None else int(mask[among].sum()) for name, mask in self._asdict().items()}


def jacobians(batch: Batch, **options: Any) -> Jacobians:
    """Our Jacobians, from one jitted `vmap(jacfwd)` of `fn.solve` with these options. Needs 64-bit mode."""
    m, (n, parameters) = batch.row_units.shape[1], batch.jacobian.shape[1:]
    sides = ("row_lower", "row_upper") if batch.family in ("GeneralLP", "QP") else ("b",)

    def original_x(change: Any, problem: Any, rows: Any, columns: Any) -> tuple[Any, Any]:
        moved = {side: getattr(problem, side).at[:m].add(rows * change[:m]) for side in sides}
        if parameters > m:
            moved["c"] = problem.c.at[:n].add(columns * change[m:])
        solution = fn.solve(problem.replace(**moved), **options)
        return columns * solution.x[:n], solution.status

    program = jax.jit(jax.vmap(jax.jacfwd(original_x, has_aux=True)))
    found = program(np.zeros((len(batch), parameters)), batch.problem, batch.row_units, batch.column_units)
    return Jacobians(*map(np.asarray, found))


def judge(batch: Batch, answers: fn.Solution | Answers, derivatives: Jacobians | None = None) -> Verdicts:
    """The verdicts on a batch's answers. Values, points and Jacobians count only under a true OPTIMAL."""
    status, optimal = np.asarray(answers.status), batch.status == fn.Status.OPTIMAL
    definite, true = np.isin(status, _DEFINITE), status == batch.status
    wrong_value = true & optimal & ~_has_value(batch, np.asarray(answers.objective))
    wrong_x = true & optimal & ~_has_point(batch, answers.x) if batch.problem.polyhedral else None
    wrong_jacobian = None
    if derivatives is not None:
        accuracy = LINEAR_JACOBIAN_ACCURACY if batch.problem.polyhedral else CURVED_JACOBIAN_ACCURACY
        close = jacobian_errors(batch, derivatives) <= accuracy
        wrong_jacobian = optimal & (derivatives.status == fn.Status.OPTIMAL) & ~close
    unverified = None
    if isinstance(answers, fn.Solution):
        unverified = definite & ~fn.verify(batch.problem, answers).passed
    outcomes = true & ~wrong_value, ~definite, definite & ~true, wrong_value
    return Verdicts(*outcomes, wrong_x, wrong_jacobian, unverified)


def jacobian_errors(batch: Batch, derivatives: Jacobians) -> np.ndarray:
    """The largest error of each Jacobian over the true one's largest entry; NaN without an optimum."""
    largest = np.where(batch.status == fn.Status.OPTIMAL, abs(batch.jacobian).max((1, 2)), np.nan)
    return abs(derivatives.matrices - batch.jacobian).max((1, 2)) / largest


def _has_value(batch: Batch, objective: np.ndarray) -> np.ndarray:
    value = np.where(np.isfinite(batch.value), batch.value, 0)
    terms = np.array([abs(case.c) @ abs(case.x) for case in batch.cases])
    return abs(objective - value) <= ACCURACY * np.maximum(1, abs(value)) + _ROUNDING * terms


def _has_point(batch: Batch, x: Any) -> np.ndarray:
    allowed = POINT_ACCURACY * np.maximum(1, abs(batch.x).max(1)) + _ROUNDING * abs(batch.shift).max(1)
    return abs(batch.undress(x) - batch.x).max(1) <= allowed
