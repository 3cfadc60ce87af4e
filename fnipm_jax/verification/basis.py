"""A basis: its codes agree exactly with the point, and in an LP its columns of [A, -I] are independent."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from fnipm_jax.problems.solution import AT_LOWER, AT_UPPER, AT_ZERO, BASIC
from fnipm_jax.verification.findings import ROUNDING, Finding, compare, failure, failures
from fnipm_jax.verification.form import CheckedProblem, ClaimedAnswer

BALANCING_PASSES = 10


def check_basis(
    form: CheckedProblem, answer: ClaimedAnswer, codes: np.ndarray, tol: float, dtype: np.dtype
) -> Iterator[Finding]:
    """What is wrong with the codes (m + n,) of an optimum, rows first."""
    m, x, multipliers = form.m, answer.x, np.concatenate([answer.y, answer.s])
    bounds = np.select([codes == AT_LOWER, codes == AT_UPPER], [form.lower, form.upper], 0)
    free = np.isinf(form.lower) & np.isinf(form.upper)
    wrong = (
        ~np.isin(codes, [AT_LOWER, BASIC, AT_UPPER, AT_ZERO]) | np.isinf(bounds) | ((codes == AT_ZERO) & ~free)
    )
    if wrong.any():
        k = int(np.argmax(wrong))
        yield failure(f"the basis has the code {codes[k]} at {form.place(k)}, which its bounds do not allow")
        return
    # A solve in float32 sees the bounds as they round.
    values, terms = np.concatenate([form.A @ x, x]), form.magnitudes @ abs(x)
    of_rows = tol * (1 + abs(bounds[:m])) + ROUNDING * np.finfo(dtype).eps * terms
    allowed = np.concatenate([of_rows, abs(bounds - bounds.astype(dtype))[m:]])
    distances = np.where(codes == BASIC, 0, abs(values - bounds))
    yield from failures(
        compare(distances, allowed, lambda k: f"{form.place(k)} is nonbasic, but off its bound by")
    )
    named = np.where(multipliers > 0, AT_LOWER, AT_UPPER)
    stray = np.where((codes == named) | (form.lower == form.upper), 0, abs(multipliers))
    yield from failures(compare(stray, 0, lambda k: f"against the basis, the multiplier of {form.place(k)} is"))
    if form.P is not None:
        return
    if (count := np.count_nonzero(codes == BASIC)) != m:
        yield failure(f"the basis has {count} basic columns and rows, where there must be {m}")
    elif not _is_regular(scipy.sparse.coo_array(form.A), codes[:m] != BASIC, codes[m:] == BASIC):
        yield failure("the basis is singular")


def _is_regular(A: scipy.sparse.coo_array, rows: np.ndarray, columns: np.ndarray) -> bool:
    """Whether the square part that two masks choose, balanced, has no pivot at the level of rounding."""
    from scipy.sparse.linalg import splu

    if not (order := np.count_nonzero(rows)):
        return True
    kept = rows[A.row] & columns[A.col] & (A.data != 0)
    values, places = A.data[kept], (np.cumsum(rows)[A.row[kept]] - 1, np.cumsum(columns)[A.col[kept]] - 1)
    for index in places * BALANCING_PASSES:
        np.maximum.at(largest := np.zeros(order), index, abs(values))
        values = values / np.sqrt(largest[index])
    try:
        pivots = splu(scipy.sparse.csc_array((values, places), (order, order))).U.diagonal()
    except RuntimeError:
        return False
    return bool(abs(pivots).min() > np.sqrt(order) * np.finfo(float).eps)
