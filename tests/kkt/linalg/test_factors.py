"""Each kind of dense factor solves what NumPy solves, whichever of its operands the lanes share."""

import jax
import numpy as np
import pytest

from fnipm_jax.kkt.linalg.bordered import Bordered
from fnipm_jax.kkt.linalg.cholesky import Cholesky, InvertedCholesky, WholeInverse
from fnipm_jax.kkt.linalg.inverse_factor import InverseFactor

LANES = [(1, 1), (1, 3), (3, 1), (3, 3)]
KINDS = [Cholesky, InvertedCholesky, WholeInverse, InverseFactor]
CASES = [(kind, *lanes) for kind in KINDS for lanes in LANES] + [(Bordered, 1, 1), (Bordered, 1, 3)]


@pytest.mark.usefixtures("unoptimized")
@pytest.mark.parametrize("order", [3, 9])
@pytest.mark.parametrize(("kind", "matrices", "sides"), CASES)
def test_shared_matrices_and_shared_right_sides(kind, matrices, sides, order):
    rng = np.random.default_rng(order)
    roots = rng.normal(size=(matrices, order, 2 * order))
    stack, rhs = roots @ roots.mT, rng.normal(size=(order, sides))
    tiny = np.full(1, 1e-30)
    found = jax.jit(lambda matrix: kind.of(matrix, tiny, tiny).solver()(rhs))(np.moveaxis(stack, 0, -1))
    np.testing.assert_allclose(found, np.linalg.solve(stack, rhs.T[..., None])[..., 0].T, rtol=1e-9)
