"""The analysis and the supernodes of a large sparse factor, brought down to a small size by small panels."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import fnipm_jax as fn
from fnipm_jax.kkt import analysis
from fnipm_jax.kkt.linalg import supernodes, symbolic
from fnipm_jax.kkt.linalg.supernodes import Shape, Supernodes
from fnipm_jax.kkt.linalg.tape import ONE, Step, Tape
from fnipm_jax.kkt.tail import Tail
from fnipm_jax.runtime import planner
from tests.kkt.linalg.test_tape import pattern, quasi_definite
from tests.problems.quadratic.support import planted
from tests.support import as_numpy

M, N = 150, 260


def filled(mask):
    """The pattern of L, by elimination on a dense table."""
    mask = mask | mask.T
    for k in range(len(mask)):
        mask[k + 1 :, k + 1 :] |= np.outer(mask[k + 1 :, k], mask[k + 1 :, k])
    return np.tril(mask, -1)


@pytest.mark.parametrize("method", [symbolic.minimum_degree, symbolic.nested_dissection])
@pytest.mark.parametrize("kind", ["random", "arrow", "chain", "dense"])
@pytest.mark.parametrize("seed", range(5))
def test_the_pattern_of_a_factor(seed, kind, method):
    mask = pattern(kind, np.random.default_rng(seed))
    ordering = symbolic.Ordering(sp.csr_array(mask | mask.T), method)
    expected = filled(mask[np.ix_(ordering.order, ordering.order)])
    columns, rows = np.nonzero(expected.T)
    np.testing.assert_array_equal(ordering.symbolic.rows, rows)
    np.testing.assert_array_equal(ordering.symbolic.columns, columns)
    assert ordering.multiplications == sum(count * (count + 1) // 2 for count in expected.sum(0))
    assert (ordering.forest.heights[rows] > ordering.forest.heights[columns]).all()


@pytest.mark.parametrize(
    ("seed", "kind", "shape", "tape_ns"),
    [
        (0, "random", (4, 8), 300),
        (1, "dense", (8, 16), 100),
        (2, "arrow", (4, 4), 1e4),
        (3, "chain", (4, 4), 1e9),
    ],
)
def test_a_tape_and_panels_factor_and_solve(monkeypatch, seed, kind, shape, tape_ns):
    monkeypatch.setattr(supernodes, "TAPE_NS", tape_ns)
    rng = np.random.default_rng(seed)
    mask = pattern(kind, rng)
    size = len(mask)
    signs = np.where(rng.random(size) < 0.4, -1, 1)
    matrix, rhs = quasi_definite(mask, signs, rng)[0], rng.normal(size=(size, 1))
    extra = rng.uniform(0, 0.1, (size, 1))
    partition = Supernodes(symbolic.ordering_of(*np.nonzero(mask), size), Shape(*shape))
    assert len(partition.panel_counts) > 1
    tape = Tape(partition.pattern[0], signs, Step(1))
    tail = Tail(partition, tape, signs)
    rows, columns = np.nonzero(mask | np.eye(size, dtype=bool))
    entries = np.zeros((tape.size, 1))
    entries[ONE], entries[tape.slot_of(rows, columns), 0] = 1, matrix[rows, columns]

    @jax.jit
    def solve(entries, extra, rhs):
        return tail.solver(entries, tape.tables.factor(entries, extra), extra)(rhs)

    expected = np.linalg.solve(matrix + np.diag(signs * extra[:, 0]), rhs)
    np.testing.assert_allclose(solve(entries, extra, rhs), expected, rtol=1e-9, atol=1e-11)


@pytest.fixture
def in_supernodes(monkeypatch, caplog):
    monkeypatch.setattr(planner, "LONGEST_TAPE", (0, 0))
    monkeypatch.setattr(supernodes, "TAPE_NS", 50.0)
    with caplog.at_level("DEBUG", "fnipm_jax"):
        yield
    assert all("supernodes" in record.message for record in caplog.get_records("call"))
    assert caplog.get_records("call")


def with_dependent_rows(seed, quadratic):
    rng = np.random.default_rng(seed)
    A = (sp.random_array((M, N), density=0.015, rng=rng) + sp.eye_array(M, N)).toarray()
    A[-1] = A[0] + A[1]
    root = sp.random_array((N, N), density=0.004, rng=rng).toarray()
    return planted(rng, quadratic * root @ root.T, None, "=" * M, "l>" * (N // 2), A)


def test_a_planted_optimum_with_dependent_rows(in_supernodes):
    qp, (*_, objective) = with_dependent_rows(1, quadratic=True)
    solution = as_numpy(fn.solve(qp, linear_solver="sparse"))
    assert solution.status == fn.Status.OPTIMAL and fn.verify(qp, solution)
    assert solution.objective == pytest.approx(objective, rel=1e-7)


@pytest.mark.slow
def test_a_batch_and_its_derivative_share_one_analysis(in_supernodes, monkeypatch):
    rng = np.random.default_rng(2)
    A = (sp.random_array((M, N), density=0.015, rng=rng) + sp.eye_array(M, N)).tocsr()
    x, s = (rng.uniform(1, 2, N) * own for own in (np.arange(N) < M, np.arange(N) >= M))
    c, w = A.T @ rng.normal(size=M) + s, rng.normal(size=N)
    orderings = []
    monkeypatch.setattr(
        analysis, "ordering_of", lambda *given: orderings.append(given) or symbolic.ordering_of(*given)
    )

    def value(b):
        return w @ fn.solve(fn.LP(A, b, c), linear_solver="sparse").x

    values, gradients = jax.vmap(jax.value_and_grad(value))(np.outer([1, 2], A @ x))
    np.testing.assert_allclose(values, [w @ x, 2 * w @ x], rtol=1e-6)
    expected = np.linalg.solve(A.toarray()[:, :M].T, w[:M])
    np.testing.assert_allclose(gradients, [expected] * 2, rtol=1e-5, atol=1e-6 * np.abs(expected).max())
    assert len({given[2] for given in orderings}) == len(orderings) > 0
