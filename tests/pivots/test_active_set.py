"""`ActiveSet`, against planted optima, the optimality conditions in NumPy, and HiGHS's verdicts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from benchmarks.dressings import dressed
from tests.pivots import support as lps
from tests.problems.quadratic import support as qps
from tests.support import as_numpy, farkas_margin, member

ALONE = {"method": fn.ActiveSet(), "retry": False}
N = len(qps.COLUMNS)


def definite(rng, count, n=N):
    return np.array([qps.gram(rng, n, 2 * n) for _ in range(count)])


def with_hessians(batch, seed=0):
    P = definite(np.random.default_rng(seed), len(batch.c), lps.N)
    return fn.QP(P, *(getattr(batch, name) for name in batch.axes))


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-11), (np.float32, 2e-4)])
def test_planted_optima_are_found_exactly(dtype, accuracy):
    rng = np.random.default_rng(0)
    qp, (x, y, s, _) = qps.planted(rng, definite(rng, 200), 200)
    qp = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), qp)
    solution = fn.solve_batch(qp, **ALONE)
    assert (solution.status == fn.Status.OPTIMAL).all() and solution.x.dtype == dtype
    assert not solution.iterations.any() and solution.outer_iterations.all()
    np.testing.assert_allclose(solution.x, x, atol=accuracy)
    np.testing.assert_array_equal(np.c_[solution.basis.rows, solution.basis.columns] != 1, np.c_[y, s] != 0)
    assert fn.verify(qp, solution)


def test_dependent_and_degenerate_constraints_and_certificates():
    batch = lps.drawn(lps.whole, 600)
    qp = with_hessians(batch)
    solution = as_numpy(fn.solve_batch(qp, **ALONE))
    statuses = [lps.highs(lps.member_of(batch.replace(c=0 * batch.c), i)).getModelStatus() for i in range(601)]
    infeasible = np.array([status.name == "kInfeasible" for status in statuses])
    assert infeasible.sum() > 10
    np.testing.assert_array_equal(solution.status, np.where(infeasible, 2, 0))
    assert fn.verify(qp, solution)
    assert qps.kkt_error(qp, solution)[~infeasible].max() < 1e-10
    for index in np.flatnonzero(infeasible):
        one = lps.member_of(qp, index)
        value, violation = farkas_margin(
            one.A, solution.certificate.y[index], *(getattr(one, n) for n in qps.BOUNDS)
        )
        assert value > 0.99 and violation < 1e-10


@pytest.mark.parametrize("size", [1e-12, 1e6])
def test_the_answer_follows_the_units(size):
    qp = with_hessians(lps.drawn(lps.generic, 50))
    scaled = qp.replace(**{name: size * getattr(qp, name) for name in ("c", *qps.BOUNDS)})
    x = fn.solve_batch(qp, **ALONE).x
    np.testing.assert_allclose(fn.solve_batch(scaled, **ALONE).x / size, x, atol=1e-9)


def test_bad_members_get_a_truthful_status_of_their_own():
    qp = with_hessians(lps.drawn(lps.generic, 5))
    qp.P[0], qp.c[2, 0], qp.lower[3, 0] = 0, np.nan, 9
    qp.P[1, 0, 1] += 1
    solution = fn.solve_batch(qp, **ALONE)
    assert list(solution.status_name) == [
        *["NUMERICAL_ERROR"] * 2,
        "INVALID_INPUT",
        "PRIMAL_INFEASIBLE",
        *["OPTIMAL"] * 2,
    ]
    assert np.isfinite(solution.x).all()


def test_a_start_gives_its_active_set():
    qp = with_hessians(lps.drawn(lps.generic, 100))
    cold = fn.solve_batch(qp, **ALONE)
    from_all, from_x = (
        fn.solve_batch(qp, start=start, **ALONE)
        for start in (cold, cold.start._replace(y=0 * cold.y, s=0 * cold.s))
    )
    assert cold.outer_iterations.mean() > 3
    assert not from_all.outer_iterations.any() and not from_x.outer_iterations.any()
    misled = fn.solve_batch(qp, start=member(cold, np.roll(np.arange(101), 1)), **ALONE)
    from_zeros = fn.solve_batch(qp, start=jax.tree.map(np.zeros_like, cold.start), **ALONE)
    np.testing.assert_array_equal(from_zeros.outer_iterations, cold.outer_iterations)
    for solution in (from_all, from_x, misled):
        np.testing.assert_allclose(solution.x, cold.x, atol=1e-11)


def test_shared_sparse_matrices_and_a_maximisation():
    rng = np.random.default_rng(1)
    n, rows = 30, "==" + qps.ROWS * 4
    A = np.eye(len(rows), n) + np.eye(len(rows), n, 5) * rng.normal(size=n)
    qp, (x, *_, objective) = qps.planted(rng, qps.banded(rng, n), 20, rows, "bf" * 13 + "lU=f", A)
    flipped = fn.QP(
        scipy.sparse.csr_array(-qp.P), A, -qp.c, *(getattr(qp, n) for n in qps.BOUNDS), maximize=True
    )
    solution = fn.solve_batch(flipped, **ALONE)
    qps.assert_solved(flipped, solution, -objective, 1e-10)
    np.testing.assert_allclose(solution.x, x, atol=1e-8)


def test_derivatives_in_both_modes_come_from_its_own_factor():
    rng = np.random.default_rng(2)
    qp, (x, y, s, _) = qps.planted(rng, definite(rng, 8), 8)
    qp = qp.replace(offset=np.zeros(8))
    change, weights = (
        qps.direction(rng, qp),
        (*(rng.normal(size=a.shape) for a in (x, y, s)), rng.normal(size=8)),
    )

    def solved(qp):
        solution = fn.solve_batch(qp, **ALONE)
        return solution.x, solution.y, solution.s, solution.objective

    both = jax.jit(lambda qp: (jax.jvp(solved, [qp], [change])[1], jax.vjp(solved, qp)[1](weights)[0]))
    lowered = both.lower(qp)
    assert "iterations" not in lowered.as_text(debug_info=True).replace("outer_iterations", "").replace(
        ".iterations", ""
    )
    tangents, gradient = lowered.compile()(qp)
    exact = qps.stack([qps.implicit_derivative(*member((qp, change, x, y, s), i)) for i in range(8)])
    for found, wanted in zip(tangents, exact, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-8)
    products = [
        sum(map(np.vdot, *map(jax.tree.leaves, pair))) for pair in ((gradient, change), (weights, exact))
    ]
    np.testing.assert_allclose(*products, rtol=1e-9)


def test_a_scan_starts_cold_and_factors_once():
    rng = np.random.default_rng(3)
    P, G, costs = qps.gram(rng, 4, 8), rng.normal(size=(6, 4)), 5 + 0.01 * rng.normal(size=(9, 4))

    def rollout(P, costs):
        def step(start, q):
            result = fn.solve_qp(P, q, G, np.full(6, 0.1), start=start, **ALONE)
            return result.start, result

        return jax.lax.scan(step, fn.Start.cold(4, 6), costs)[1]

    program = jax.jit(rollout).lower(P, costs).compile()
    result, text = program(P, costs), program.as_text()
    assert result.found.all() and (result.z > 0).any()
    np.testing.assert_allclose(result.x @ P + costs + result.z @ G, 0, atol=1e-12)
    if jax.__version_info__ >= (0, 12):
        assert text.count("potrf_ffi") == text.partition("ENTRY")[2].count("potrf_ffi") == 1


@pytest.mark.slow
def test_a_singular_p_goes_on_to_the_interior_point_method_with_its_derivative():
    rng = np.random.default_rng(4)
    P = definite(rng, 4)
    P[::2] = [qps.gram(rng, N, N - 2) for _ in range(2)]
    qp, (x, y, s, objective) = qps.planted(rng, P, 4)
    solution = fn.solve_batch(qp, fn.ActiveSet())
    qps.assert_solved(qp, solution, objective)
    np.testing.assert_array_equal(solution.iterations > 0, [True, False] * 2)
    change = jax.tree.map(np.zeros_like, qp.replace(offset=np.zeros(4))).replace(c=rng.normal(size=x.shape))
    tangent = jax.jvp(lambda c: fn.solve_batch(qp.replace(c=c), fn.ActiveSet()).x, [qp.c], [change.c])[1]
    data = qp.replace(offset=np.zeros(4)), change, x, y, s
    np.testing.assert_allclose(
        tangent, [qps.implicit_derivative(*member(data, i))[0] for i in range(4)], atol=1e-6
    )


@pytest.mark.slow
def test_second_derivatives_and_a_problem_without_rows():
    P = qps.gram(np.random.default_rng(5), 3, 6)
    value = functools.partial(lambda q: fn.solve_qp(P, q, lb=jnp.array([1.0, -9, -9]), **ALONE).objective)
    wanted = np.pad(-np.linalg.inv(P[1:, 1:]), (1, 0))
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(jnp.ones(3)), wanted, atol=1e-10)


def test_options_that_need_iterates_are_refused():
    qp = lps.member_of(with_hessians(lps.drawn(lps.generic, 1)), 0)
    with pytest.raises(ValueError, match="needs the interior-point method Adaptive, not ActiveSet"):
        fn.solve(qp, fn.ActiveSet(), smoothing=0.1)
    with pytest.raises(ValueError, match="ActiveSet has no iterates"):
        fn.solve(qp, fn.ActiveSet(), trace=True)
    with pytest.raises(ValueError, match="ActiveSet solves LPs and QPs only"):
        fn.solve(fn.SDP(np.eye(2)[None], np.ones(1), np.eye(2)), fn.ActiveSet())
    with pytest.raises(ValueError, match="max_pivots"):
        fn.ActiveSet(-1)


@pytest.mark.slow
def test_no_false_status_on_badly_scaled_problems():
    """Their P is made definite, which leaves the infeasible ones infeasible and gives the others an optimum."""
    batch = dressed("QP", 3000)
    diagonal = np.diagonal(batch.problem.P, 0, 1, 2)
    qp = batch.problem.replace(
        P=batch.problem.P + np.where(diagonal > 0, diagonal / 10, 1)[:, None] * np.eye(diagonal.shape[1])
    )
    solution = as_numpy(fn.solve_batch(qp, **ALONE))
    answered = solution.status != fn.Status.NUMERICAL_ERROR
    assert answered.mean() > 0.5 and fn.verify(qp, solution).passed[answered].all()
    np.testing.assert_array_equal(solution.status[answered], np.where(batch.status == 2, 2, 0)[answered])
