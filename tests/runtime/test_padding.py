"""One small problem outside `jit` shares its program with others of a like size."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import fnipm_jax as fn
from benchmarks.dressings import dressed, judge
from tests.kkt.support import by_highs, general_lps, one_of


def planning(rows, columns=20, seed=0):
    rng = np.random.default_rng([rows, seed])
    A = rng.uniform(0, 1, (rows, columns)) * (rng.random((rows, columns)) < 0.5)
    return A, rng.uniform(1, 2, columns), A.sum(1) / 2


def test_a_change_of_structure_compiles_nothing(compilations):
    A, c, b = planning(12)
    fn.solve(fn.GeneralLP(A, c, b, None, 0, None))
    compilations()
    zeroed, (more, _, longer) = np.where(A > 0.2, A, 0), planning(13)
    for lp in [
        fn.GeneralLP(A, c, b, None, 0, None, row_names=[f"need {i}" for i in range(12)]),
        fn.GeneralLP(more, c, longer, None, 0, None),
        fn.GeneralLP(zeroed, c, b / 2, None, 0, None),
        fn.GeneralLP(A, c, b, b, -1, 1),
        fn.GeneralLP(A, c, b, 2 * b, np.where(c > 1.9, -np.inf, 0), 3),
        fn.LP(A, b, c),
    ]:
        solution = fn.solve(lp)
        assert fn.verify(lp, solution) and float(solution.objective) == pytest.approx(by_highs(lp)[1], rel=1e-7)
    ours, theirs = (solve(c, -scipy.sparse.csr_array(A), -b) for solve in (fn.linprog, scipy.optimize.linprog))
    np.testing.assert_allclose(ours.ineqlin.marginals, theirs.ineqlin.marginals, atol=1e-6)
    assert compilations() == 0


def test_a_growing_qp_compiles_once(compilations):
    for rows in range(30, 46):
        A, c, b = planning(rows)
        qp = fn.QP(np.diag(c) + 0.1 * (rows % 2), A, c, b, None, 0, None)
        assert fn.verify(qp, fn.solve(qp))
    assert compilations() <= 3  # The first solve of a process also compiles two probes of XLA.


def test_every_kind_of_row_and_bound_and_every_status():
    lps = general_lps(12, 10)
    for lp in (one_of(lps, index) for index in range(24)):
        solution, (status, objective) = fn.solve(lp), by_highs(lp)
        assert solution.status == status and fn.verify(lp, solution)
        assert float(solution.objective) == pytest.approx(objective, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["GeneralLP", "QP"])
def test_badly_scaled_problems_one_by_one(family):
    batch = dressed(family, 400, 0)
    solutions = [fn.solve(one_of(batch.problem, index)) for index in range(len(batch))]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)
    counts = judge(batch, stacked).counts(np.ones(len(batch), bool))
    assert counts["false_status"] == counts["wrong_value"] == counts["unverified"] == 0
    assert counts["no_answer"] <= 2
