"""Figure 3.1, the scalings of Table 3.1 and the lemmas of Section 3.2.2."""

import functools
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax import Status
from fnipm_jax.classical import FeasibleFullStep

pytestmark = pytest.mark.usefixtures("unoptimized")

COUNT, M, N = 8, 5, 4
THETA = 1 / np.sqrt(2 * N)
SCALINGS = ["nt", *(pytest.param(name, marks=pytest.mark.slow) for name in ("hkm", "dual_hkm", "aho"))]


def symmetric(matrix):
    return (matrix + matrix.mT) / 2


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values[..., None, :] ** exponent @ vectors.mT


def nesterov_todd(X, S):
    root = power(X, 0.5)
    return root @ power(root @ S @ root, -0.5) @ root


TABLE = {
    "nt": lambda X, S: power(nesterov_todd(X, S), -0.5),
    "hkm": lambda X, S: power(S, 0.5),
    "dual_hkm": lambda X, S: power(X, -0.5),
    "aho": lambda X, S: np.eye(N),
}


def delta(X, S, mu):
    v = np.sqrt(np.linalg.eigvals(X @ S).real / mu[:, None])
    return np.linalg.norm(v - 1 / v, axis=1) / 2


@functools.cache
def interior():
    rng = np.random.default_rng(0)
    A, y = symmetric(rng.normal(size=(COUNT, M, N, N))), rng.normal(size=(COUNT, M))
    factor, noise = rng.normal(size=(2, COUNT, N, N))
    X = factor @ factor.mT + np.eye(N)
    S = symmetric(power(X, -0.5) @ (np.eye(N) + 0.15 * symmetric(noise)) @ power(X, -0.5))
    return fn.SDP(A, np.einsum("lmij,lij->lm", A, X), np.einsum("lmij,lm->lij", A, y) + S), (X, y, S)


@functools.cache
def run(scaling):
    sdp, (X0, y0, S0) = interior()
    sol = fn.solve_batch(sdp, FeasibleFullStep(scaling=scaling), trace=True, start=(X0, y0, S0))
    sol = jax.tree.map(np.asarray, sol)
    member, row = np.nonzero(sol.trace.gap > 1e-5)
    X, S = (np.concatenate([first[:, None], sol.trace[key]], 1) for first, key in ((X0, "x"), (S0, "s")))
    return SimpleNamespace(
        sol=sol,
        row=row,
        before=(X[member, row], S[member, row]),
        after=(X[member, row + 1], S[member, row + 1]),
        mu=((X0 * S0).sum((1, 2)) / N)[member] * (1 - THETA) ** (row + 1),
        delta_before=sol.trace.delta_before[member, row],
    )


@pytest.mark.parametrize("scaling", SCALINGS)
def test_theorem_3_2_10(scaling):
    (sdp, (X0, _, S0)), sol, eps = interior(), run(scaling).sol, 1e-5
    assert (sol.status == Status.OPTIMAL).all()
    assert abs(sol.objective - np.vecdot(sdp.b, sol.y)).max() < 1e-6
    assert np.nanmax(sol.trace.primal_residual + sol.trace.dual_residual) < 1e-7
    assert np.linalg.eigvalsh([sol.x, sol.s]).min() > 0
    assert ((sol.trace.gap > eps).sum(1) + 1 <= np.sqrt(2 * N) * np.log((X0 * S0).sum((1, 2)) / eps)).all()


@pytest.mark.parametrize("scaling", SCALINGS)
def test_each_step_solves_the_equation_of_its_own_scaling_and_no_other(scaling):
    path = run(scaling)
    (X, S), (X1, S1), mu = path.before, path.after, path.mu[:, None, None]
    linearised = ((X1 - X) @ S + X @ (S1 - S) + X @ S) / mu - np.eye(N)
    for name, matrix in TABLE.items():
        P = matrix(X, S)
        errors = abs(symmetric(P @ linearised @ np.linalg.inv(P))).max((1, 2))
        assert errors.max() < 1e-6 if name == scaling else errors[path.row == 0].min() > 1e-4, name


@pytest.mark.parametrize("scaling", SCALINGS)
def test_lemma_3_2_1(scaling):
    path = run(scaling)
    np.testing.assert_allclose(np.multiply(*path.after).sum((1, 2)), N * path.mu, rtol=1e-7)


def test_lemma_3_2_2():
    path = run("nt")
    expected = N * THETA**2 / (4 * (1 - THETA)) + (1 - THETA) * delta(*path.before, path.mu / (1 - THETA)) ** 2
    np.testing.assert_allclose(path.delta_before**2, expected, rtol=1e-6)


def test_lemma_3_2_8():
    path = run("nt")
    before, after = delta(*path.before, path.mu), delta(*path.after, path.mu)
    assert 0.4 < before.max() < 1 / np.sqrt(2)
    assert (after <= before**2 / np.sqrt(2 * (1 - before**2))).all()
