"""A sparse operator in the frame of semidefinite blocks, and their proximity, against NumPy."""

import jax
import numpy as np
import pytest

from fnipm_jax.cones.semidefinite import SemidefiniteCones
from fnipm_jax.operators.sparse import Sparse
from fnipm_jax.operators.sparse_schur import Places
from fnipm_jax.sparse import Pattern

pytestmark = pytest.mark.usefixtures("unoptimized")
ORDER, ROWS = 16, 7


def definite(rng, blocks, lanes):
    roots = rng.standard_normal((blocks, ORDER, 2 * ORDER, lanes))
    return np.einsum("bikl,bjkl->bijl", roots, roots) / ORDER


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
