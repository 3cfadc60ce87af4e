"""Section 2.4's decision against HiGHS. All runs share the program of one size class."""

import itertools
import re

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import linprog

import fnipm_jax as fn
from fnipm_jax.classical import has_optimum, solvability

pytestmark = pytest.mark.usefixtures("unoptimized")

M, N = 3, 6


def integer_lp(seed):
    """Entries of many sizes. Most LPs are degenerate, lack an interior, or miss feasibility by one unit."""
    rng = np.random.default_rng(seed)
    size = int(2 ** rng.uniform(0, 4))
    A = rng.integers(-size, size + 1, (M, N)) * (rng.random((M, N)) < rng.choice([0.6, 1]))
    if rng.random() < 0.3:
        A[1] = A[0] + rng.integers(-1, 2, N)
    if rng.random() < 0.3:
        A[:, 1] = -A[:, 0]
    if np.linalg.matrix_rank(A) < M:
        return integer_lp(rng)
    if rng.random() < 0.4:
        return fn.LP(A, rng.integers(-size, size + 1, M), rng.integers(-size, size + 1, N))
    x, s = rng.integers(0, 3, (2, N)) * (rng.random((2, N)) < 0.4)
    b = A @ x + rng.integers(-1, 2, M) * (rng.random() < 0.5)
    return fn.LP(A, b, rng.integers(-1, 2, M) @ A + s - (rng.random(N) < 0.1))


def highs(lp):
    return linprog(lp.c, A_eq=lp.A, b_eq=lp.b).status


def thin(k, sign):
    """A determinant of 1 among entries near k. The only solution of Ax = b is (k, sign)."""
    A = np.array([[1, k], [1, k + 1]])
    return fn.LP(A, A @ [k, sign], [1, 1])


def outcome(lp, reason=r"past the precision of float64: it needs zeta = 2\^\d+;"):
    """The verdict, or None for a refusal, which by default must come before the run."""
    try:
        return has_optimum(lp)
    except ValueError as error:
        assert re.search(reason, str(error))
        return None


def test_verdicts_agree_with_highs():
    lps = [integer_lp(seed) for seed in range(400)]
    statuses = np.array([highs(lp) for lp in lps])
    assert set(statuses) == {0, 2, 3} and np.bincount(statuses)[[0, 2, 3]].min() >= 20
    found = [outcome(lp) for lp in lps]
    assert all(verdict in (None, status == 0) for verdict, status in zip(found, statuses, strict=True))
    assert found.count(None) < 20


def test_large_data_are_decided_rightly_until_they_are_refused():
    for sign in (1, 0, -1):
        found = [outcome(thin(2**bits, sign)) for bits in range(1, 26)]
        decided = found.index(None)
        assert decided >= 6 and found == [sign >= 0] * decided + [None] * (25 - decided)


def test_without_the_limit_no_verdict_is_false(monkeypatch):
    monkeypatch.setattr(solvability, "LEAST_NU", 0.0)
    cases = itertools.product(range(8, 26, 2), (1, 0, -1))
    found = {(bits, sign): outcome(thin(2**bits, sign), "without a proof") for bits, sign in cases}
    assert None in found.values()
    assert all(verdict in (None, sign >= 0) for (_, sign), verdict in found.items())


def test_a_failed_step_alone_is_no_verdict(monkeypatch):
    lp = fn.LP([[1, -30, 0], [0, 1, -30], [0, 0, 1]], [0, 0, 1], [1, 1, 1])  # x = (900, 30, 1)
    assert has_optimum(lp)
    method = solvability._UntilFeasible(zeta=2.0)
    assert fn.solve(lp, method).status == fn.Status.ZETA_TOO_SMALL
    monkeypatch.setattr(solvability, "_UntilFeasible", lambda zeta: method)
    assert outcome(lp, "without a proof") is None


def test_no_minor_reaches_the_bound():
    hadamard = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
    assert solvability._minor_bits(scipy.sparse.csr_array(hadamard)) == 5  # its determinant is 2⁴
    for A in (integer_lp(seed).A for seed in range(50)):
        minors = [
            np.linalg.det(A[np.ix_(rows, columns)])
            for order in range(1, M + 1)
            for rows in itertools.combinations(range(M), order)
            for columns in itertools.combinations(range(N), order)
        ]
        assert np.abs(minors).max() < 2 ** solvability._minor_bits(scipy.sparse.csr_array(A))


@pytest.mark.parametrize("seed", range(4))
def test_storage_and_precision_do_not_matter(seed):
    lp = integer_lp(seed)
    assert has_optimum(fn.LP(scipy.sparse.csc_array(lp.A), lp.b, lp.c)) is (highs(lp) == 0)
    with jax.enable_x64(False):
        assert has_optimum(jax.tree.map(jax.numpy.float32, lp)) is (highs(lp) == 0)


@pytest.mark.parametrize(
    ("A", "b", "c", "message"),
    [
        ([[1, 0.5]], [1], [1, 1], "lp.A must hold integers, but it has the entry 0.5"),
        ([[1, 1]], [np.inf], [1, 1], "lp.b must hold integers"),
        ([[1, 1]], [1], [1, np.nan], "lp.c must hold integers"),
        ([[1, 1]], [2**60], [1, 1], r"past the precision of float64: it needs zeta = 2\^61"),
        ([[1e300, 1], [1, 1e300]], [1, 1], [1, 1], "past the precision"),
        ([[1, 1], [2, 2]], [1, 3], [1, 1], "lp.A must have independent rows"),
        ([[1, 1]], [[1], [2]], [1, 1], "lp must be one problem"),
    ],
)
def test_refusals_give_their_reason(A, b, c, message):
    with pytest.raises(ValueError, match=message):
        has_optimum(fn.LP(A, b, c))


def test_other_problems_and_traced_data_are_refused():
    with pytest.raises(TypeError, match="lp must be an LP"):
        has_optimum(fn.SDP(np.eye(2)[None], [1.0], np.eye(2)))
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(has_optimum)(integer_lp(0))
