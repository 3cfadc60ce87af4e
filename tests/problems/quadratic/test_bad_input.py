"""A P that is not symmetric, convex or finite; and one that fails to be so only by rounding."""

import jax
import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from fnipm_jax import classical
from fnipm_jax.problems import hessian
from fnipm_jax.runtime import lanes
from tests.problems.quadratic.support import INF, banded, gram, stored

pytestmark = pytest.mark.usefixtures("unoptimized")

slow = pytest.mark.slow
each_layout = pytest.mark.parametrize("layout", [np.array, scipy.sparse.csr_array])


def boxed(P, **fields):
    n = P.shape[-1]
    c, ones = np.linspace(-1, 1, n), np.ones(n)
    return fn.QP(P, ones[None], c, [-INF], [1.0], -ones, ones, **fields)


def with_entry(P, i, j, value):
    P = P.copy()
    P[i, j] = value
    return P


def faults(n):
    """Tridiagonal matrices, each with what the error says of it."""
    P = banded(np.random.default_rng(0), n)
    units = np.geomspace(1e-2, 1e2, n)
    slightly = P - 1.001 * np.linalg.eigvalsh(P)[0] * np.eye(n)
    indefinite = [-P, slightly, units * slightly * units[:, None], 1e-30 * slightly, with_entry(P, 1, 1, 0)]
    indefinite += [P - np.diag(np.diag(P)), with_entry(np.eye(n), 2, 2, -1e-6)]
    return [
        (np.triu(P), "only one triangle"),
        (np.tril(P), "only one triangle"),
        (with_entry(P, 0, 1, 1.01 * P[0, 1]), r"not symmetric, as at \[0, 1\]"),
        *((matrix, "not positive semidefinite") for matrix in indefinite),
    ]


def rounded_grams(n):
    """Rank-deficient, and indefinite by rounding: formed in either precision, or written with seven digits."""
    rng = np.random.default_rng(1)
    for rank in (1, 2, n // 2, n - 1):
        yield gram(rng, n, rank)
        yield gram(rng, n, rank, np.float32)
        yield np.char.mod("%.6e", gram(rng, n, rank)).astype(float)
        samples = (rng.normal(size=(2000, rank)) @ rng.normal(size=(rank, n))).astype(np.float32)
        yield samples.T @ (samples * rng.uniform(0, 1e-3, (2000, 1)).astype(np.float32))


@each_layout
@pytest.mark.parametrize("n", [4, 40])
def test_one_known_matrix_is_refused_with_the_reason(layout, n):
    for P, message in faults(n):
        for refused in (
            lambda P: fn.solve(boxed(P)),
            lambda P: fn.solve_batch(boxed(P).replace(c=np.ones((2, n)))),
            lambda P: fn.solve_qp(P, np.ones(n)),
            lambda P: jax.jit(lambda q: fn.solve_qp(P, q))(np.ones(n)),
            lambda P: fn.solve(fn.ConeProgram(np.ones((1, n)), [1], np.ones(n), fn.SecondOrder(n), P)),
        ):
            with pytest.raises(ValueError, match=message):
                refused(layout(P))
    with pytest.raises(ValueError, match="not negative semidefinite, as maximize=True needs"):
        fn.solve(boxed(layout(np.eye(n)), maximize=True))


@each_layout
@pytest.mark.parametrize("n", [4, 40, 200])
def test_the_host_passes_a_rounded_gram_matrix(layout, n):
    for P in rounded_grams(n):
        boxed(layout(P)).check_values()


@each_layout
def test_beside_the_largest_entry_only_its_rounding_error_is_forgiven(layout):
    boxed(layout(np.diag([1, -1e-15]))).check_values()
    with pytest.raises(ValueError, match="not positive semidefinite"):
        boxed(layout(np.diag([1, -1e-14]))).check_values()


@pytest.mark.parametrize("value", [np.nan, INF])
def test_one_matrix_that_is_not_finite_is_invalid(value):
    solution = fn.solve(boxed(with_entry(banded(np.random.default_rng(0), 4), 1, 1, value)))
    assert solution.status == fn.Status.INVALID_INPUT and np.isnan(solution.objective)


def good_and_bad(n):
    P = banded(np.random.default_rng(0), n)
    bad = [matrix for matrix, _ in faults(n)]
    bad += [with_entry(P, 1, j, value) for j in (1, 2) for value in (np.nan, INF, -INF)]
    return [P, 0 * P, 1e-30 * P, 1e30 * P, with_entry(np.eye(n), 0, 0, 0)], bad


@pytest.mark.parametrize(
    ("n", "layout", "together"),
    [
        (4, np.array, False),
        (4, stored, True),
        (40, stored, False),
        (40, np.array, True),
        pytest.param(40, np.array, False, marks=slow),
        pytest.param(100, np.array, False, marks=slow),
    ],
)
def test_the_program_judges_as_the_host_does(n, layout, together):
    good, bad = good_and_bad(n)
    good += rounded_grams(n)
    tile = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), layout(np.array(good + bad, float)))
    judge, wanted = jax.jit(hessian.is_convex), [True] * len(good) + [False] * len(bad)
    if together:
        assert judge(tile).tolist() == wanted
    else:
        alone = (jax.tree.map(lambda leaf, i=i: leaf[..., i : i + 1], tile) for i in range(lanes.width(tile)))
        assert [judge(lane).item() for lane in alone] == wanted


@pytest.mark.parametrize("form", ["dense", "diagonal"])
def test_in_a_batch_only_the_bad_member_is_invalid(form):
    good, bad = good_and_bad(6)
    if form == "dense":
        good += rounded_grams(6)
    if form == "diagonal":
        good = [np.diag(np.diag(P)) for P in good]
        bad = [with_entry(np.eye(6), 1, 1, value) for value in (-1e-6, np.nan, INF, -INF)]
    P = np.array(good + bad, float)
    qp = boxed(P)
    solution = fn.solve_batch(qp)
    assert solution.status.tolist() == [fn.Status.OPTIMAL] * len(good) + [fn.Status.INVALID_INPUT] * len(bad)
    assert fn.verify(qp, solution).passed[: len(good)].all()


def test_every_other_method_refuses_p_by_name():
    kinds = [
        kind for kind in vars(classical).values() if isinstance(kind, type) and hasattr(kind, "takes_quadratic")
    ]
    assert len(kinds) > 5
    for kind in [fn.FullNewton, *kinds]:
        with pytest.raises(ValueError, match=f"method {kind.__name__} cannot take a quadratic objective P"):
            fn.solve_qp(np.eye(2), [1, 1], method=kind())
