"""Short ways to write a model, and to read its result."""

import jax
import numpy as np
import pytest

import fnipm_jax as fn

pytestmark = pytest.mark.usefixtures("unoptimized")

LP = fn.GeneralLP([[1.0, 2]], [-3.0, -1], None, 4, 0, 3)


def test_a_number_or_none_is_a_bound():
    assert [own.tolist() for own in (LP.row_lower, LP.row_upper, LP.lower)] == [[-np.inf], [4], [0, 0]]
    qp = fn.QP(np.eye(2), [[1.0, 2]], [0.0, 0], 1, None, None, 2.5)
    assert [own.tolist() for own in (qp.row_upper, qp.lower, qp.upper)] == [[np.inf], 2 * [-np.inf], [2.5, 2.5]]


@pytest.mark.parametrize("x", [[2.9, 0.4], np.array([2.9, 0.4])])
def test_a_bare_x_is_a_start(x):
    assert fn.solve(LP, start=x).x == pytest.approx([3, 0.5], abs=1e-6)


def test_a_batch_has_members_and_its_statuses_have_names():
    batch = fn.solve_batch(LP.replace(row_upper=np.array([[4.0], [-1], [2]])))
    assert batch.status_name.tolist() == ["OPTIMAL", "PRIMAL_INFEASIBLE", "OPTIMAL"]
    assert batch[-1].x == pytest.approx([2, 0], abs=1e-6) and batch[0].status_name == "OPTIMAL"
    assert batch[batch.status == 0].x.shape == batch[[0, 1]].x.shape == (2, 2) and len(list(batch)) == 3
    assert batch and batch[1] and jax.tree.structure(batch[0]) == jax.tree.structure(batch)
    with pytest.raises(IndexError):
        batch[3]
    with pytest.raises(TypeError, match="no members"):
        batch[0][0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"A": np.array([[1, np.nan]])}, "A[0, 1] is nan"),
        ({"c": np.array([np.inf, 1])}, "c[0] is inf"),
        ({"upper": np.array([1, np.nan])}, "upper[1] is nan"),
    ],
)
def test_verify_names_the_invalid_entry(changes, words):
    problem = LP.replace(**changes)
    solution = jax.jit(fn.solve)(problem)
    assert solution.status_name == "INVALID_INPUT" and words in str(fn.verify(problem, solution))
