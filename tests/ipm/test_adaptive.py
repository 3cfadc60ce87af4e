"""The default method on standard-form LPs."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fnipm_jax as fn
from fnipm_jax.ipm import curve
from tests.support import as_numpy, kkt_error, planted_lps, relative_error

COUNT, M, N = 200, 16, 32
LPS, OPTIMA = planted_lps(COUNT, M, N)


def solved(lps, objective, **options):
    solutions = as_numpy(fn.solve_batch(lps, **options))
    assert (solutions.status == fn.Status.OPTIMAL).all()
    assert relative_error(solutions.objective, objective).max() < 1e-6
    return solutions


def planted_with(A):
    c = np.einsum("bmn,bm->bn", A, OPTIMA.y) + OPTIMA.s
    return fn.LP(A, np.einsum("bmn,bn->bm", A, OPTIMA.x), c), (c * OPTIMA.x).sum(1)


@pytest.mark.parametrize(
    "options",
    [{}, {"degeneracy": 0.3}, {"degeneracy": 1.0}, {"condition": 1e4}, {"distribution": "lognormal"}],
    ids=str,
)
def test_planted_optima(options):
    lps, optima = planted_lps(COUNT, M, N, **options)
    solutions = solved(lps, optima.objective)
    assert kkt_error(lps, solutions).max() < 1e-7
    assert solutions.iterations.mean() <= 10


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.integers(-8, 8), st.integers(-8, 8))
def test_units_do_not_matter(seed, primal, dual):
    rng = np.random.default_rng(seed)
    rows, columns = 10 ** rng.uniform(-4, 4, (COUNT, M)), 10 ** rng.uniform(-4, 4, (COUNT, N))
    A = LPS.A * rows[:, :, None] * columns[:, None]
    solutions = fn.solve_batch(fn.LP(A, LPS.b * rows * 10.0**primal, LPS.c * columns * 10.0**dual))
    assert (solutions.status == fn.Status.OPTIMAL).all()
    assert relative_error(solutions.objective / 10.0 ** (primal + dual), OPTIMA.objective).max() < 1e-6


def test_duplicate_dependent_and_empty_rows_and_an_empty_column():
    A = LPS.A.copy()
    A[:, 1], A[:, 2], A[:, 3], A[:, :, 0] = A[:, 0], 0, A[:, 4] + 2 * A[:, 5], 0
    solved(*planted_with(A))


def test_no_interior():
    A = LPS.A.copy()
    A[:, 0] = np.where(OPTIMA.x > 0, 0, np.abs(A[:, 0]))
    solved(*planted_with(A))


@pytest.mark.parametrize("contradiction", [1.0, 1e-3, 1e-5])
def test_contradictory_equations_are_certified(contradiction):
    A = LPS.A.copy()
    A[:, 3] = A[:, 4] + 2 * A[:, 5]
    lps, _ = planted_with(A)
    lps.b[:, 3] += contradiction
    solutions = as_numpy(fn.solve_batch(lps))
    assert (solutions.status == fn.Status.PRIMAL_INFEASIBLE).all()
    assert np.einsum("bmn,bm->bn", A, solutions.certificate.y).max() < 1e-7
    np.testing.assert_allclose((lps.b * solutions.certificate.y).sum(1), 1, rtol=1e-6)


def test_every_member_gets_its_own_proof():
    rng = np.random.default_rng(0)
    lps = fn.LP(LPS.A, rng.normal(size=(COUNT, M)), rng.normal(size=(COUNT, N)))
    solutions = as_numpy(fn.solve_batch(lps))
    optimal, infeasible, unbounded = (solutions.status == code for code in (0, 2, 3))
    assert (optimal | infeasible | unbounded).all() and min(
        optimal.sum(), infeasible.sum(), unbounded.sum()
    ) > 10
    assert solutions.iterations.mean() < 10

    x, y = solutions.certificate
    assert kkt_error(lps, solutions)[optimal].max() < 1e-7
    assert np.einsum("bmn,bm->bn", lps.A, y)[infeasible].max() < 1e-7
    assert np.abs(np.einsum("bmn,bn->bm", lps.A, x))[unbounded].max() < 1e-7 and x.min() >= 0
    np.testing.assert_allclose((lps.b * y).sum(1), infeasible, atol=1e-9)
    np.testing.assert_allclose((lps.c * x).sum(1), -1.0 * unbounded, atol=1e-9)
    assert (solutions.objective[infeasible] == np.inf).all() and (
        solutions.objective[unbounded] == -np.inf
    ).all()


def test_an_unreachable_tolerance_returns_the_best_iterate():
    solutions = as_numpy(fn.solve_batch(LPS, tol=1e-18))
    assert (solutions.status == fn.Status.INACCURATE).all()
    assert kkt_error(LPS, solutions).max() < 1e-10


def test_the_iteration_limit():
    solutions = fn.solve_batch(LPS, max_iter=2)
    assert (solutions.status == fn.Status.MAX_ITER).all() and (solutions.iterations == 2).all()


def test_every_step_is_full_and_stays_in_the_thesis_frame():
    trace = as_numpy(fn.solve_batch(LPS, trace=True, max_iter=30).trace)
    assert np.nanmax(trace.delta) <= 1 / np.sqrt(2)
    early = trace.nu > 1e-6
    np.testing.assert_allclose(trace.mu[early], trace.nu[early], rtol=1e-5)
    ratio = trace.primal_residual / trace.dual_residual
    np.testing.assert_allclose((ratio / ratio[:, :1])[early], 1, rtol=1e-3)

    # The trace holds (x, s)/τ, and δ covers τκ too, so the products' spread obeys (2.28).
    products = (trace.x * trace.s)[early]
    assert (products.max(1) / products.min(1)).max() <= (np.sqrt(0.5) + np.sqrt(1.5)) ** 4


def test_a_short_step_is_followed_by_the_newton_step_of_the_proof(monkeypatch):
    monkeypatch.setattr(curve, "SHORT", (2.0, 2.0))  # every step along the curve counts as short
    # No other test has this limit, so none shares the patched program.
    solutions = solved(LPS, OPTIMA.objective, trace=True, max_iter=61)
    trace = solutions.trace
    taken = np.arange(61) < solutions.outer_iterations[:, None]
    newton = trace.centering_steps == 1
    np.testing.assert_array_equal(newton, taken & (np.arange(61) % 2 == 1))
    assert newton.any(1).all() and trace.delta[taken & ~newton].max() > 0.7

    rank = N + 1  # with the pair τ, κ
    np.testing.assert_allclose(trace.theta[newton], 2 / (rank + 2), rtol=1e-12)
    assert trace.delta[newton].max() <= 1 / 2

    # The δ of the traced products alone. It is least at μ = √(Σp / Σ1/p), and leaving out τκ only lowers it.
    products = (trace.x * trace.s)[newton]
    assert (np.sqrt(products.sum(1) * (1 / products).sum(1)) - N).max() / 2 <= (1 / 2) ** 2


def test_a_warm_start_saves_factorizations_and_a_useless_one_does_no_harm():
    rng = np.random.default_rng(1)
    before = fn.solve_batch(LPS)
    moved = fn.LP(LPS.A, *(data * (1 + 0.01 * rng.uniform(-1, 1, data.shape)) for data in (LPS.b, LPS.c)))
    cold, warm = as_numpy((fn.solve_batch(moved), fn.solve_batch(moved, start=before)))
    np.testing.assert_array_equal(warm.status, cold.status)
    optimal = cold.status == fn.Status.OPTIMAL
    assert kkt_error(moved, warm)[optimal].max() < 1e-7
    assert warm.iterations.sum() <= 0.7 * cold.iterations.sum()

    for factor in (0.0, 1.0, -1e12, np.nan):
        useless = jax.tree.map(
            lambda a, factor=factor: factor * np.roll(a, 1, 0), (before.x, before.y, before.s)
        )
        solved(LPS, OPTIMA.objective, start=useless)


@pytest.mark.slow
def test_float32():
    lps, optima = planted_lps(2000, M, N)
    solutions = as_numpy(fn.solve_batch(jax.tree.map(np.float32, lps)))
    optimal = solutions.status == fn.Status.OPTIMAL
    assert solutions.x.dtype == np.float32 and optimal.mean() >= 0.999
    assert relative_error(solutions.objective, optima.objective)[optimal].max() < 1e-3
    assert (solutions.status[~optimal] == fn.Status.INACCURATE).all()


def test_a_large_batch():
    lps, optima = planted_lps(20_000, M, N, seed=1)
    assert solved(lps, optima.objective).iterations.mean() <= 10
