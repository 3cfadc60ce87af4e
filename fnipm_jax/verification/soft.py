"""A problem with soft rows, and its answer, as a hard problem that has a column for each way to miss a row."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from fnipm_jax.problems.solution import AT_LOWER, AT_UPPER, BASIC
from fnipm_jax.verification.findings import ROUNDING, Finding, compare, failures
from fnipm_jax.verification.form import INFINITE, CheckedProblem, ClaimedAnswer


def check_violation(
    form: CheckedProblem, x: np.ndarray, violation: np.ndarray, tol: float, dtype: Any
) -> Iterator[Finding]:
    """The stated violation of each row is its distance from its bounds, to the tolerance of that row."""
    activity = form.A @ x
    nearest = np.clip(activity, form.lower[: form.m], form.upper[: form.m])
    distance = np.where(form.problem.penalties < INFINITE, abs(activity - nearest), 0)
    allowed = tol * (1 + abs(nearest)) + ROUNDING * np.finfo(dtype).eps * (form.magnitudes @ abs(x))
    yield from failures(
        compare(abs(violation - distance), allowed, lambda i: f"the violation of {form.place(i)} is off by")
    )


def with_violation_columns(
    form: CheckedProblem, answer: ClaimedAnswer, violation: np.ndarray, codes: np.ndarray | None
) -> tuple[CheckedProblem, ClaimedAnswer, np.ndarray | None]:
    """The hard problem, the answer to it and the codes of its basis. `answer` is that of the minimisation."""
    m, penalties = form.m, form.problem.penalties
    short, over = (
        np.flatnonzero(np.isfinite(side[:m]) & (penalties < INFINITE)) for side in (form.lower, form.upper)
    )
    rows, slopes = np.concatenate([short, over]), np.repeat([1.0, -1.0], [len(short), len(over)])
    count, costs = len(rows), penalties[rows]
    columns = scipy.sparse.csr_array((slopes, (rows, np.arange(count))), (m, count))
    P = None
    if form.P is not None:
        P = scipy.sparse.block_diag(
            [scipy.sparse.csr_array(form.P), scipy.sparse.csr_array((count, count))], "csr"
        )
    hard = dataclasses.replace(
        form,
        P=P,
        A=scipy.sparse.hstack([scipy.sparse.csr_array(form.A), columns], "csr"),
        c=np.append(form.c, costs),
        lower=np.append(form.lower, np.zeros(count)),
        upper=np.append(form.upper, np.full(count, np.inf)),
        violated_rows=tuple(rows.tolist()),
    )

    # A row is missed on the side that its activity is nearer to.
    activity, pull = form.A @ answer.x, slopes * answer.y[rows]
    below = (form.lower[:m] - activity > activity - form.upper[:m])[rows]
    amounts = np.where(below == (slopes > 0), violation[rows], 0)
    answer = answer._replace(
        x=np.append(answer.x, amounts),
        s=np.append(answer.s, np.maximum(costs - pull, 0)),
        ray=np.append(answer.ray, np.maximum(-slopes * (form.A @ answer.ray)[rows], 0)),
    )
    if codes is not None:
        # A violated row is reported as basic. Here its column is, and the row is at the bound that it misses.
        basic = (codes[rows] == BASIC) & ((amounts > 0) | (pull > 0))
        codes = np.append(codes, np.where(basic, BASIC, AT_LOWER))
        codes[rows[basic]] = np.where(slopes[basic] > 0, AT_LOWER, AT_UPPER)
        # The solver's multiplier is its penalty but for rounding, which leaves such a column no reduced cost.
        answer.s[len(form.c) :][basic] = 0
    return hard, answer, codes
