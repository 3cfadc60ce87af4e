"""Why an LP or a QP is infeasible: a set of its rows and bounds that cannot all hold, and has none to spare.

A *constraint* here is a row or the bounds of a column. The m rows are numbered first, and then the n columns.
The vertices of the set of Farkas certificates are exactly such sets (Gleeson and Ryan, 1990). So one LP finds
the candidates, and a batch of feasibility problems then tries to do without each of them.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from fnipm_jax.api import solve, solve_batch
from fnipm_jax.problems.bounded import with_infinities
from fnipm_jax.problems.linear import LP, GeneralLP
from fnipm_jax.problems.precision import is_traced
from fnipm_jax.problems.quadratic import QP
from fnipm_jax.problems.sparse import SparseMatrix
from fnipm_jax.problems.status import Status
from fnipm_jax.problems.structure import INFINITY
from fnipm_jax.runtime.modes import default_modes
from fnipm_jax.verification.faults import fault_of

MOST_TRIALS = 128
"""The trials in one batch."""
LARGEST_RANK_TEST = 500
"""The most rows whose independence is tested, by a dense decomposition."""
LEAST_SINGULAR_VALUE = 1e-13
"""Rows of unit length are dependent if they have a smaller one."""
SUPPORT = (1e-2, 1e-8)
"""A constraint is a candidate if its multiplier exceeds this share of its reduced cost. The second is tried if
the candidates of the first can all hold."""


class ConflictingLimit(NamedTuple):
    """One member of a conflict: `kind` is "row" or "column", and `sense` is ">=", "<=" or "="."""

    kind: str
    name: str
    sense: str
    value: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Conflict:
    """Rows and bounds that cannot all hold. Printing it lists them with the model's names and limits.

    Attributes:
        rows: the indices of the rows, ascending.
        columns: the indices of the columns whose bounds take part, ascending.
        limits: for each of those the side that takes part, with `kind`, `name`, `sense` and `value`.
        irreducible: whether the rest has been shown to be feasible without any one member. It is false only if
            some trial ended without an answer.
    """

    rows: np.ndarray
    columns: np.ndarray
    limits: tuple[ConflictingLimit, ...]
    irreducible: bool

    def __repr__(self) -> str:
        count = len(self.rows) + len(self.columns)
        heading = "This constraint cannot hold" if count == 1 else f"These {count} constraints cannot all hold"
        if count > 1:
            heading += ", but without any one of them the rest can" if self.irreducible else ""
        lines = [f"{heading}:"]
        for kind, name, sense, value in self.limits:
            lines.append(f"  {kind} {name if name.isprintable() else ascii(name)} {sense} {value:.12g}")
        if not self.irreducible:
            lines.append("Some of them may be needless, since a trial without one ended with no answer.")
        return "\n".join(lines)


@default_modes()
def conflict(problem: LP | GeneralLP | QP) -> Conflict:
    """An irreducible infeasible set of a problem's rows and bounds. A problem may have many; this finds one.

    It works in float64, outside `jit`. The objective plays no part, and neither does a soft row.

    Args:
        problem: one infeasible `LP`, `GeneralLP` or `QP`.

    Raises:
        ValueError: the problem is feasible, or its data are invalid.
        ArithmeticError: the solver can neither find a feasible point nor prove that there is none.
    """
    constraints = _Constraints.of(problem)
    lower, upper = constraints.lower, constraints.upper
    if (crossed := np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))).size:
        return _described(problem, constraints, crossed[:1], None, True)
    with jax.enable_x64(True):
        for candidates in _candidates(constraints):
            trials = _Trials(constraints, candidates)
            (status,), (multipliers,) = trials.run(np.ones((1, len(candidates)), bool))
            if status == Status.PRIMAL_INFEASIBLE:
                kept, multipliers, irreducible = _reduced(trials, multipliers)
                return _described(problem, constraints, candidates[kept], multipliers[kept], irreducible)
    raise ArithmeticError("the solver cannot prove the problem infeasible: it is barely so, or badly scaled")


class _Constraints(NamedTuple):
    """lower ≤ (Ax, x) ≤ upper."""

    A: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def of(problem: Any) -> "_Constraints":
        if not isinstance(problem, LP | GeneralLP | QP):
            raise TypeError(f"problem must be an LP, a GeneralLP or a QP, not {type(problem).__name__}")
        if is_traced(problem):
            raise TypeError("conflict cannot be traced: call it outside jit, vmap and grad")
        if batched := [name for name, batch in problem.batch_shapes().items() if batch]:
            raise ValueError(f"{batched[0]} has a batch axis, but conflict takes one problem")
        A = sp.csr_array(problem.A.to_scipy() if isinstance(problem.A, SparseMatrix) else np.asarray(problem.A))
        fields = problem.replace(A=np.zeros((0, 0)), P=None).general_fields()
        lower, upper = (
            with_infinities(np.concatenate([fields[f"row_{side}"], fields[side]], dtype=float))
            for side in ("lower", "upper")
        )
        penalties = np.full(A.shape[0], np.inf) if problem.penalties is None else np.asarray(problem.penalties)
        if (
            not (np.isfinite(A.data).all() and (penalties >= 0).all())
            or np.isnan(np.append(lower, upper)).any()
        ):
            raise ValueError(f"the problem is invalid: {fault_of(jax.device_get(problem))}")
        soft = np.pad(penalties < INFINITY, (0, A.shape[1])) & (lower <= upper)
        return _Constraints(A.astype(float), np.where(soft, -np.inf, lower), np.where(soft, np.inf, upper))

    def feasibility_problem(self) -> GeneralLP:
        """The LP without an objective. The bounds may have a batch axis."""
        m, n = self.A.shape
        (row_lower, lower), (row_upper, upper) = (np.split(side, [m], -1) for side in (self.lower, self.upper))
        return GeneralLP(self.A, np.zeros(n), row_lower, row_upper, lower, upper)

    def multipliers(self, y: np.ndarray) -> np.ndarray:
        """Those of all constraints, from a Farkas certificate (..., m)."""
        return np.concatenate([y, -(y @ self.A)], -1)


def _candidates(constraints: _Constraints) -> Iterator[np.ndarray]:
    """Ever larger sets of constraints that are likely to be infeasible. Raises if the problem is feasible."""
    A, lower, upper = constraints
    has_lower, has_upper = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
    owners, signs = np.append(has_lower, has_upper), np.repeat([1.0, -1.0], [len(has_lower), len(has_upper)])
    normals = sp.vstack([A, sp.eye_array(A.shape[1])], "csr")[owners]
    bounds = np.append(lower[has_lower], upper[has_upper])
    # Each side gets a multiplier λ ≥ 0. Their normals must cancel, and their bounds must add up to 1.
    matrix = sp.csr_array(sp.vstack([normals.T, sp.csr_array(bounds[None])]) * signs)
    # Costs that differ at random make the optimum a single vertex.
    norms = np.sqrt((normals * normals).sum(1))
    costs = np.where(norms > 0, norms, 1) * np.random.default_rng(0).uniform(1, 2, len(owners))
    if len(owners):
        vertex = solve(LP(matrix, np.append(np.zeros(A.shape[1]), 1), costs))
        weights, excess = costs * np.asarray(vertex.x), np.asarray(vertex.s) / costs
        supports = [np.unique(owners[weights > share * excess * weights.max()]) for share in SUPPORT]
        yield from {len(support): support for support in supports if len(support)}.values()

    whole = solve(constraints.feasibility_problem())
    if whole.status == Status.OPTIMAL:
        raise ValueError("the problem is feasible, so its constraints have no conflict")
    if whole.status == Status.PRIMAL_INFEASIBLE:
        yield np.flatnonzero(constraints.multipliers(np.asarray(whole.certificate.y)))


class _Trials:
    """Feasibility problems that keep some of the candidates. All of them share one compiled program."""

    def __init__(self, constraints: _Constraints, candidates: np.ndarray) -> None:
        m = constraints.A.shape[0]
        rows, bounded = candidates[candidates < m], candidates[candidates >= m] - m
        columns = np.union1d(constraints.A[rows].indices, bounded)
        used = np.append(rows, m + columns)
        self._part = _Constraints(
            constraints.A[rows][:, columns], constraints.lower[used], constraints.upper[used]
        )
        self._places = np.flatnonzero(np.isin(used, candidates))
        self._size = min(len(candidates), MOST_TRIALS)

    def run(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of flags the status, and the candidates' multipliers in the certificate."""
        batches = [self._batch(kept[first : first + self._size]) for first in range(0, len(kept), self._size)]
        statuses, multipliers = zip(*batches, strict=True)
        return np.concatenate(statuses), np.concatenate(multipliers)

    def _batch(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # One member keeps all candidates and the spare ones keep none, so every batch has the same structure.
        flags = np.zeros((self._size + 2, len(self._part.lower)), bool)
        flags[: len(kept), self._places], flags[-1, self._places] = kept, True
        lower, upper = np.where(flags, self._part.lower, -np.inf), np.where(flags, self._part.upper, np.inf)
        solutions = solve_batch(self._part._replace(lower=lower, upper=upper).feasibility_problem())
        multipliers = self._part.multipliers(np.asarray(solutions.certificate.y))
        statuses = np.array(solutions.status)[: len(kept)]
        for trial in np.flatnonzero(statuses != Status.OPTIMAL):
            if self._are_independent(flags[trial]):
                statuses[trial] = Status.OPTIMAL
        return statuses, multipliers[: len(kept), self._places]

    def _are_independent(self, flags: np.ndarray) -> bool:
        """Whether the normals of these constraints are independent, so that they can take any values.

        A certificate is exact only for a matrix within 1e-8 of A. It can therefore condemn a set that is
        feasible far from the origin, and this test overrules it.
        """
        m = self._part.A.shape[0]
        block = self._part.A[flags[:m]][:, ~flags[m:]]
        if block.shape[0] > min(block.shape[1], LARGEST_RANK_TEST):
            return False
        block = block.toarray()
        for axis in (0, 1) * 3:
            sizes = np.linalg.norm(block, axis=axis, keepdims=True)
            block = block / np.where(sizes > 0, sizes, 1)
        return bool(np.linalg.matrix_rank(block, LEAST_SINGULAR_VALUE) == len(block)) if len(block) else True


def _reduced(trials: _Trials, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Which candidates are needed, the certificate of those, and whether each was shown to be needed.

    A constraint without which the rest is feasible is needed in every smaller set too, so it is tried once.
    """
    count = len(multipliers)
    kept, needed = np.ones(count, bool), np.zeros(count, bool)
    while (open_ones := np.flatnonzero(kept & ~needed)).size:
        statuses, _ = trials.run(kept & (np.arange(count) != open_ones[:, None]))
        needed[open_ones[statuses == Status.OPTIMAL]] = True
        if not (spare := open_ones[statuses == Status.PRIMAL_INFEASIBLE]).size:
            break
        # Each of these can go alone. The trials drop the first one, two and so on, to see how many can go.
        subsets = kept & ~np.logical_or.accumulate(np.arange(count) == spare[:, None])
        statuses, certificates = trials.run(subsets)
        if not (infeasible := np.flatnonzero(statuses == Status.PRIMAL_INFEASIBLE)).size:
            break
        kept, multipliers = subsets[infeasible[-1]], certificates[infeasible[-1]]
    return kept, multipliers, bool(needed[kept].all())


def _described(
    problem: Any, constraints: _Constraints, members: np.ndarray, multipliers: Any, irreducible: bool
) -> Conflict:
    """The conflict of these constraints. Without multipliers, both sides of each take part."""
    m, limits = constraints.A.shape[0], []
    for place, member in enumerate(members.tolist()):
        kind, index = ("row", member) if member < m else ("column", member - m)
        names = getattr(problem, f"{kind}_names", ())
        lower, upper = float(constraints.lower[member]), float(constraints.upper[member])
        sides = [(">=", lower), ("<=", upper)]
        if lower == upper:
            sides = [("=", lower)]
        elif multipliers is not None:
            sides = [sides[int(upper < np.inf and (lower == -np.inf or multipliers[place] < 0))]]
        limits += [ConflictingLimit(kind, str(names[index] if names else index), *side) for side in sides]
    return Conflict(members[members < m], members[members >= m] - m, tuple(limits), irreducible)
