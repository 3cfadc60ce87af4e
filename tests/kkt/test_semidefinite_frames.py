"""A sparse operator in the frame of semidefinite blocks, and their proximity, against NumPy."""

import jax
import numpy as np
import pytest

from fnipm_jax.cones.semidefinite import ROUGH_ORDER, SemidefiniteCones
from fnipm_jax.kkt.operators.sparse import Sparse
from fnipm_jax.kkt.operators.sparse_schur import Places, schur_matrix
from fnipm_jax.problems.sparse import Pattern

pytestmark = pytest.mark.usefixtures("unoptimized")
ORDER, ROWS = 16, 7


def definite(rng, blocks, lanes, order=ORDER):
    roots = rng.standard_normal((blocks, order, 2 * order, lanes))
    return np.einsum("bikl,bjkl->bijl", roots, roots) / order


@pytest.mark.parametrize(("places", "lanes"), [((16,), 1), ((20, 0, 3), 2), ((5, 24), 9), ((60, 4), 1)])
def test_the_operator_is_that_of_the_congruence(places, lanes):
    rng, shape = np.random.default_rng(sum(places)), (len(places), ORDER, ORDER)
    read = np.zeros(shape, bool)
    for block, count in enumerate(places):
        read[block][tuple(rng.permutation(np.transpose(np.triu_indices(ORDER)))[:count].T)] = True
    A = rng.standard_normal((ROWS, *shape, lanes)) * (read & (rng.random((ROWS, *shape)) < 0.6))[..., None]
    A += A.swapaxes(2, 3)
    flat = A.reshape(ROWS, -1, lanes)
    pattern = Pattern.of(flat[..., 0] != 0)
    assert (Places.of(pattern, shape).rows.shape[1] > 1.5 * ORDER) == (max(places) > 1.5 * ORDER)

    @jax.jit
    def products(x, s, v, y):
        frame = SemidefiniteCones().frame(x, s)
        framed = Sparse(jax.numpy.asarray(flat[pattern.rows, pattern.columns]), pattern, shape).in_frame(frame)
        return frame.basis, framed.apply(v), framed.adjoint(y)

    x, s, v = (definite(rng, len(places), lanes) for _ in range(3))
    y = rng.standard_normal((ROWS, lanes))
    G, rows, columns = products(x, s, v, y)
    scaled = np.einsum("bpil,mbpql,bqjl->mbijl", G, A, G, optimize=True)
    np.testing.assert_allclose(rows, np.einsum("mbijl,bijl->ml", scaled, v), atol=1e-11)
    np.testing.assert_allclose(columns, np.einsum("mbijl,ml->bijl", scaled, y), atol=1e-11)


def test_the_proximity_is_that_of_the_eigenvalues():
    rng, mu = np.random.default_rng(0), np.array([0.5, 2, 1, 1])
    x, s = (definite(rng, 2, 4) for _ in range(2))
    squares = np.linalg.eigvals(np.einsum("bikl,bkjl->lbij", x, s)).real / mu[:, None, None]
    x[0, 0, 0, 2] = s[1, 5, 5, 3] = -1
    found = jax.jit(SemidefiniteCones().proximity)(x, s, mu)
    np.testing.assert_allclose(found[:2], (squares + 1 / squares - 2).sum((1, 2))[:2], rtol=1e-10)
    assert not np.isfinite(found[2:]).any()


@pytest.mark.parametrize(
    ("blocks", "lanes", "shared", "supports"),
    [
        (1, 1, True, [1] * 40),
        (1, 3, False, [1, 2, 2, 3, 5, 16, 0]),
        (3, 2, True, [2, 1, 4, 9, 0, 2]),
        (2, 3, False, [1] * 12 + [16]),
        (2, 1, True, [0, 0]),
    ],
)
def test_the_schur_matrix_is_that_of_the_dense_constraints(blocks, lanes, shared, supports):
    rng = np.random.default_rng(len(supports))
    A = np.zeros((len(supports), blocks, ORDER, ORDER, 1 if shared else lanes))
    for row, size in zip(A, supports, strict=True):
        for block in rng.integers(blocks, size=2):
            touched = rng.permutation(ORDER)[:size]
            row[block][np.ix_(touched, touched)] = rng.standard_normal((size, size, A.shape[-1]))
    A += A.swapaxes(2, 3)
    flat, P = A.reshape(len(A), -1, A.shape[-1]), np.moveaxis(definite(rng, blocks, lanes), -1, 0)
    pattern = Pattern.of(flat[..., 0] != 0)
    found = jax.jit(schur_matrix, static_argnums=1)(flat[pattern.rows, pattern.columns], pattern, P)
    each = np.broadcast_to(np.moveaxis(A, -1, 1), (len(A), *P.shape))
    np.testing.assert_allclose(found, np.einsum("ilbpq,jlbpq->ijl", each, P @ each @ P), atol=1e-9)


@pytest.mark.parametrize("mu", [1e-30, 1e-9, 1e12])
def test_a_large_block_is_measured_to_four_digits_at_any_level(mu):
    rng, cone, level = np.random.default_rng(1), SemidefiniteCones(), np.full(2, mu)
    x, s = (np.sqrt(mu) * definite(rng, 1, 2, ROUGH_ORDER + 1) for _ in range(2))
    products = np.einsum("bikl,bkjl->bijl", x, s)
    np.testing.assert_allclose(cone.cross(x, s), (products + products.swapaxes(1, 2)) / 2, atol=1e-5 * mu)
    squares = np.linalg.eigvals(products[0, ..., 0]).real / mu
    x[0, 3, 3, 1] *= -1
    found = jax.jit(cone.rough_proximity)(x, s, level)
    assert found[0] == pytest.approx((squares + 1 / squares - 2).sum(), rel=1e-4)
    assert not np.isfinite(found[1])
