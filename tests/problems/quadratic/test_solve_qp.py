"""`solve_qp`: its blocks, and the signs of its multipliers and certificates."""

import jax
import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from tests.problems.quadratic.support import INF, gram, planted

pytestmark = pytest.mark.usefixtures("unoptimized")

slow = pytest.mark.slow


def arguments(seed=0):
    rng = np.random.default_rng(seed)
    qp, optimum = planted(rng, gram(rng, 6, 12), None, "u<f==", "lUb=>f")
    rows = {"G": qp.A[:3], "h": qp.row_upper[:3], "A": qp.A[3:], "b": qp.row_upper[3:]}
    return {"P": qp.P, "q": qp.c, **rows, "lb": qp.lower, "ub": qp.upper}, optimum


def assert_planted(result, x, y, s, objective):
    assert np.all(result.found) and (result.z >= 0).all()
    found = np.r_[result.x, result.z, result.y, result.z_box, result.obj]
    np.testing.assert_allclose(found, np.r_[x, -y, -s, objective], atol=1e-6)


@pytest.mark.parametrize("layout", [np.array, np.ndarray.tolist, scipy.sparse.csc_matrix])
def test_the_multipliers_have_the_signs_of_qpsolvers(layout):
    data, optimum = arguments()
    assert_planted(fn.solve_qp(**data | {name: layout(data[name]) for name in "PGA"}, tol=1e-12), *optimum)


@slow
def test_a_warm_start():
    data, optimum = arguments()
    cold = fn.solve_qp(**data, tol=1e-12)
    warm = fn.solve_qp(**data, start=cold, tol=1e-12)
    assert_planted(warm, *optimum)
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize(
    "blocks",
    [
        {},
        {"G": np.zeros((0, 2)), "h": [], "A": [], "b": [], "lb": [], "ub": []},
        {"lb": -INF, "ub": [INF, 1e20]},
    ],
)
def test_absent_and_empty_blocks(blocks):
    result = fn.solve_qp([[2, 1], [1, 2]], [-3, 0], **blocks)
    assert result.y.shape == result.z.shape == (0,)
    assert_planted(result, [2, -1], np.zeros(0), np.zeros(2), -3)


@slow
@pytest.mark.parametrize(("P", "q", "x"), [(2, -1, 0.5), (2, -6, 1), (2, 6, -1), (0, 1, -1)])
def test_one_variable(P, q, x):
    result = fn.solve_qp([[P]], q, lb=-1, ub=1)
    assert_planted(result, x, np.zeros(0), P * x + q, P * x * x / 2 + q * x)


@slow
@pytest.mark.parametrize("size", [1e-3, 1, 3e4, 1e7, 1e10])
def test_a_projection_of_any_size(size):
    result = fn.solve_qp(2 * np.eye(2), [-6 * size, 2 * size], A=[1, 1], b=size, lb=0)
    assert result.found and result.obj == pytest.approx(-5 * size**2, rel=1e-7, abs=1e-8)


def test_a_status_and_a_certificate_for_each_member():
    data, optimum = arguments()
    batch = {name: np.stack([array] * 3) for name, array in data.items()}
    batch["G"][1, 1], batch["h"][1, 1] = data["A"][0] - data["G"][0], data["b"][0] - data["h"][0] - 1
    ray = np.array([1.0, 0, 0, 0, 2, -1])
    across = np.eye(6) - np.outer(ray, ray) / (ray @ ray)
    batch["P"][2], batch["q"][2] = across @ data["P"] @ across, -ray
    batch["A"][2], batch["G"][2] = data["A"] @ across, data["G"] @ across - ray
    batch["b"][2] = batch["A"][2] @ optimum[0]
    result = jax.vmap(lambda data: fn.solve_qp(**data, tol=1e-12))(batch)
    assert result.status.tolist() == [0, 2, 3] and result.objective[1:].tolist() == [INF, -INF]
    assert_planted(jax.tree.map(lambda leaf: leaf[0], result), *optimum)

    x, y, z = map(np.array, result.certificate)
    assert not (x[:2].any() or y[::2].any() or z[::2].any() or result.x[1:].any())
    slope = batch["G"][1].T @ z[1] + data["A"].T @ y[1]
    corner = np.where(slope > 0, data["lb"], data["ub"])
    finite = np.isfinite(corner)
    assert (z[1] >= 0).all() and z[1, 2] == 0 and abs(slope[~finite]).max(initial=0) < 1e-7
    assert slope[finite] @ corner[finite] >= batch["h"][1, :2] @ z[1, :2] + data["b"] @ y[1] + 1 - 1e-6
    np.testing.assert_allclose(x[2], ray / (ray @ ray), atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"P": np.eye(5)}, r"P must have shape \(6, 6\)"),
        ({"P": np.ones(6)}, r"P must have shape \(6, 6\)"),
        ({"P": None}, "P must"),
        ({"q": []}, "q must have at least one entry"),
        ({"q": np.ones((2, 6))}, "for a batch use jax.vmap"),
        ({"h": None}, "G was given without h"),
        ({"A": None}, "b was given without A"),
        ({"h": [1, 2]}, r"G must have shape \(2, 6\)"),
        ({"lb": [0, 0]}, "lb must have 6 entries, or one"),
    ],
)
def test_wrong_shapes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        fn.solve_qp(**arguments()[0] | change)
