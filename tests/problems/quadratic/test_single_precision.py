"""In float32 a QP's x is pursued beyond what its objective needs."""

import jax
import numpy as np

import fnipm_jax as fn


def test_a_safety_filter_finds_its_planted_point():
    rng, count = np.random.default_rng(0), 256
    G, x = 2 * rng.normal(size=(count, 8, 2)), rng.normal(size=(count, 2))
    active = np.arange(8) < rng.integers(0, 2, (count, 1))
    h = np.matvec(G, x) + np.where(active, 0, rng.uniform(0.1, 5, (count, 8)))
    q = -x - np.vecmat(active * rng.uniform(0.1, 2, (count, 8)), G)
    with jax.enable_x64(False):
        solve = jax.vmap(lambda *data: fn.solve_qp(np.eye(2, dtype=np.float32), *data))
        result = jax.device_get(solve(*(array.astype(np.float32) for array in (q, G, h))))
    assert result.x.dtype == np.float32 and result.found.all()
    assert np.abs(result.x - x).max() < 2e-4
