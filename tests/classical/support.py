"""Batches that the tests share, so that each method compiles once, and NumPy versions of the formulas."""

import functools

import jax
import numpy as np
from scipy.linalg import null_space

import fnipm_jax as fn
from fnipm_jax.classical import METHODS

M, N = 5, 10
PLANTED = slice(100)
SMALL_ZETA = slice(100, 125)
INFEASIBLE, UNBOUNDED, INVALID = 125, 126, 127
ZETA = np.full(128, 100.0)
ZETA[SMALL_ZETA] = np.geomspace(0.03, 1, 25)  # so that the conditions on the residuals come into play


def signs():
    """(A, b, c) with entries of one size each, which equilibration leaves as they are."""
    table = np.random.default_rng(0).choice([-1.0, 1.0], (M + 1, N + 1))
    return table[:M, :N], 1.5 * table[:M, N], 1.5 * table[M, :N]


def embedding(A, b, c):
    """The self-dual embedding written out: its matrix, a basis of its feasible directions, and its start.

    The matrix is skew-symmetric, and takes a feasible (x, τ, y, θ) to (s, κ, 0, -n-1).
    """
    upper = np.zeros((N + M + 2, N + M + 2))
    upper[:N, N], upper[:N, N + 1 : -1], upper[:N, -1] = c, -A.T, 1 - c
    upper[N, N + 1 : -1], upper[N, -1], upper[N + 1 : -1, -1] = b, c.sum() + 1, b - A.sum(1)
    skew = upper - upper.T
    return skew, null_space(skew[N + 1 :]), np.r_[np.ones(N + 1), np.zeros(M), 1]


@functools.cache
def planted():
    keys = jax.random.split(jax.random.key(0), len(ZETA))
    lp, optimum = jax.tree.map(np.array, jax.vmap(lambda key: fn.random_lp(key, M, N))(keys))
    lp.A[INFEASIBLE], lp.b[INFEASIBLE], lp.c[INFEASIBLE] = signs()
    lp.A[INFEASIBLE, 0], lp.b[INFEASIBLE, 0] = 1, -1
    lp.b[UNBOUNDED] -= lp.A[UNBOUNDED, :, 0] * optimum.x[UNBOUNDED, 0]
    lp.A[UNBOUNDED, :, 0], lp.c[UNBOUNDED, 0] = 0, -1
    lp.c[INVALID, 0] = np.nan
    return lp, optimum


@functools.cache
def solved(name):
    kind = METHODS[name]

    def solve(lp, zeta):
        return fn.solve(lp, kind(zeta=zeta) if hasattr(kind, "zeta") else kind(), trace=True)

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(solve))(planted()[0], ZETA))


def newton(A, x, s, primal, dual, change):
    """The solution of A dx = primal, Aᵀdy + ds = dual, s dx + x ds = change, for stacks of problems."""
    matrix = A * (x / s)[..., None, :] @ A.mT
    dy = np.linalg.solve(matrix, (primal - np.matvec(A, (change - x * dual) / s))[..., None])[..., 0]
    ds = dual - np.vecmat(dy, A)
    return (change - x * ds) / s, dy, ds


def delta(products, mu):
    v = np.sqrt(products / np.asarray(mu)[..., None])
    return np.linalg.norm(v - 1 / v, axis=-1) / 2
