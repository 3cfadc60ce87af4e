import numpy as np
import pytest

from tests.support import kkt_error, planted_lps, planted_sdps


@pytest.mark.parametrize(
    ("options", "positive"),
    [({}, 5), ({"degeneracy": 0.4}, 3), ({"distribution": "uniform"}, 5), ({"condition": 1e6}, 5)],
)
def test_the_planted_lp_optimum_is_optimal(options, positive):
    lps, optima = planted_lps(20, 5, 10, **options)
    assert kkt_error(lps, optima).max() < 1e-12
    assert ((optima.x > 0).sum(1) == positive).all() and ((optima.s > 0).sum(1) == positive).all()
    if "condition" in options:
        np.testing.assert_allclose(np.linalg.cond(lps.A), 1e6, rtol=1e-6)


def test_the_planted_sdp_optimum_is_optimal():
    sdps, optima = planted_sdps(20, 6, 5)
    np.testing.assert_allclose(np.einsum("bmij,bij->bm", sdps.A, optima.x), sdps.b, atol=1e-12)
    np.testing.assert_allclose(np.einsum("bmij,bm->bij", sdps.A, optima.y) + optima.s, sdps.C, atol=1e-12)
    np.testing.assert_allclose(optima.x @ optima.s, 0, atol=1e-12)
    assert np.linalg.eigvalsh([optima.x, optima.s]).min() > -1e-12
    assert (np.linalg.matrix_rank(optima.x, 1e-10) == 3).all()
