import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax import Status, classical
from fnipm_jax.classical import METHODS
from tests.classical.support import (
    INFEASIBLE,
    INVALID,
    PLANTED,
    SMALL_ZETA,
    UNBOUNDED,
    N,
    embedding,
    planted,
    signs,
    solved,
)
from tests.public_data import needs_data, path_of, references

pytestmark = pytest.mark.usefixtures("unoptimized")

EMBEDDED = [name for name, kind in METHODS.items() if not hasattr(kind, "zeta")]


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_planted_lps_under_jit_and_vmap(name):
    (lp, optimum), sol = planted(), solved(name)
    assert (sol.status[PLANTED] == Status.OPTIMAL).all()
    claimed = sol.status == Status.OPTIMAL
    assert claimed[SMALL_ZETA].any() and not claimed[[INFEASIBLE, UNBOUNDED]].any()
    assert abs(sol.objective - optimum.objective)[claimed].max() < 1e-6
    assert abs(np.matvec(lp.A, sol.x) - lp.b)[claimed].max() < 1e-6
    assert abs(np.vecmat(sol.y, lp.A) + sol.s - lp.c)[claimed].max() < 1e-6
    assert min(sol.x[claimed].min(), sol.s[claimed].min()) >= 0
    assert not np.isin(sol.status[SMALL_ZETA], [Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE]).any()
    assert sol.status[INFEASIBLE] != Status.DUAL_INFEASIBLE
    assert sol.status[UNBOUNDED] != Status.PRIMAL_INFEASIBLE
    assert sol.status[INVALID] == Status.INVALID_INPUT


@pytest.mark.parametrize("name", EMBEDDED)
def test_the_embedding_gives_certificates(name):
    lp, sol = planted()[0], solved(name)
    assert sol.status[INFEASIBLE] == Status.PRIMAL_INFEASIBLE
    y = sol.certificate.y[INFEASIBLE]
    assert (y @ lp.A[INFEASIBLE]).max() < 1e-8 and y @ lp.b[INFEASIBLE] == pytest.approx(1)
    assert sol.status[UNBOUNDED] == Status.DUAL_INFEASIBLE
    x = sol.certificate.x[UNBOUNDED]
    assert abs(lp.A[UNBOUNDED] @ x).max() < 1e-8 and x.min() >= 0 and x @ lp.c[UNBOUNDED] == pytest.approx(-1)


def test_mehrotra_takes_the_steps_of_its_description():
    trace = fn.solve(fn.LP(*signs()), classical.Mehrotra(), trace=True).trace
    skew, basis, z = embedding(*signs())

    def pairs(z):
        return np.array([z[: N + 1], skew[: N + 1] @ z])

    def direction(z, change):
        x, s = pairs(z)
        step = basis @ np.linalg.solve((pairs(basis) * np.array([s, x])[..., None]).sum(0), change)
        return step, 1 / (-pairs(step) / pairs(z)).max()

    for row in range(2):
        products = pairs(z).prod(0)
        predictor, reach = direction(z, -products)
        sigma = (pairs(z + min(reach, 1) * predictor).prod(0).sum() / products.sum()) ** 3
        corrector, reach = direction(z, sigma * products.mean() - products - pairs(predictor).prod(0))
        z = z + min(0.999 * reach, 1) * corrector
        assert trace.sigma[row] == pytest.approx(sigma, rel=1e-4)
        np.testing.assert_allclose(trace.x[row], z[:N] / z[N], rtol=1e-4)


def test_mehrotra_needs_the_fewest_factorizations():
    means = {name: solved(name).iterations[PLANTED].mean() for name in METHODS}
    assert min(means, key=means.get) == "mehrotra"


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", ["potra", "mehrotra"])
def test_afiro(name):
    sol = fn.solve(fn.read(path_of("netlib", "afiro")), METHODS[name]())
    assert sol.status == Status.OPTIMAL
    assert sol.objective == pytest.approx(float(references("netlib")["afiro"]["objective"]), abs=1e-6, rel=1e-8)


@pytest.mark.slow
def test_mixed_cones():
    # min t + ⟨C, X⟩ + u with t ≥ ‖(3, 4)‖, trace X = 1 and a free f = u - 1 = 1.
    cones = (fn.SecondOrder(3), fn.PSD(2), fn.NonNegative(1), fn.Free(1))
    A = np.zeros((5, 9))
    A[0, 1] = A[1, 2] = A[2, 3] = A[2, 6] = A[3, 7] = A[4, 8] = 1
    A[3, 8] = -1
    sol = fn.solve(
        fn.ConeProgram(A, [3, 4, 1, 1, 1], [1, 0, 0, 2, 1, 1, 2, 1, 0], cones),
        classical.FeasibleFullStep(scaling="hkm"),
    )
    assert sol.status == Status.OPTIMAL and sol.objective == pytest.approx(5 + 1 + 2, abs=1e-6)


@pytest.mark.parametrize("name", [name for name, kind in METHODS.items() if kind.polyhedral_only])
def test_a_method_for_lps_refuses_an_sdp(name):
    with pytest.raises(ValueError, match="linear programs only"):
        fn.solve(fn.SDP(np.eye(2)[None], [1.0], np.eye(2)), METHODS[name]())


@pytest.mark.parametrize(
    ("name", "option", "given"),
    [
        ("feasible-full-step", "theta", 1.0),
        ("feasible-full-step", "scaling", "xs"),
        ("small-update", "tau", 0.0),
        ("large-update", "theta", -0.1),
        ("kernel-barrier", "kernel", 3),
        ("wright", "sigma", 0.6),
        ("wright", "sigma", (0.1, 0.6)),
        ("wright", "sigma", (0.0, 0.5)),
        ("wright", "sigma", (0.1, 0.2, 0.3)),
        ("wright", "beta", 0.5),
        ("ye", "beta", 0.1),
        ("kojima", "beta3", 0.5),
        ("zhang", "zeta", np.inf),
        ("mizuno", "gamma", "wide"),
        ("mizuno-predictor-corrector", "beta2", 0.05),
        ("potra", "beta", 0.25),
        ("mehrotra", "fraction", 1.0),
    ],
)
def test_bad_options_are_named(name, option, given):
    with pytest.raises((ValueError, TypeError), match=f"^{option} must"):
        METHODS[name](**{option: given})
