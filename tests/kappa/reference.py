"""Centres by damped Newton steps on the full system in NumPy, sharing no code with the package."""

import numpy as np
from scipy.optimize import minimize_scalar


def newton_matrix(A, x, s):
    m, n = A.shape
    return np.block(
        [
            [A, np.zeros((m, m + n))],
            [np.zeros((n, n)), A.T, np.eye(n)],
            [np.diag(s), np.zeros((n, m)), np.diag(x)],
        ]
    )


def centre(lp, zeta, nu):
    A, b, c = (np.asarray(part) for part in (lp.A, lp.b, lp.c))
    m, n = A.shape
    x, y, s = np.full(n, zeta), np.zeros(m), np.full(n, zeta)
    for level in np.geomspace(1, nu, 2 + int(-6 * np.log10(nu))):
        rows, costs = (1 - level) * b + level * zeta * A.sum(1), (1 - level) * c + level * zeta
        for _ in range(10):
            rhs = np.r_[rows - A @ x, costs - A.T @ y - s, level * zeta**2 - x * s]
            dx, dy, ds = np.split(np.linalg.solve(newton_matrix(A, x, s), rhs), [n, n + m])
            length = 1 / max(1, np.max(-np.r_[dx / x, ds / s]) / 0.9)
            x, y, s = x + length * dx, y + length * dy, s + length * ds
    np.testing.assert_allclose(x * s, nu * zeta**2, rtol=1e-10)
    return x, y, s


def kappa(lp, zeta, nu):
    x, _, s = centre(lp, zeta, nu)
    return np.sqrt((x @ x + s @ s) / (2 * len(x))) / zeta


def highest(lp, zeta, low, high):
    """(κ, ν) at the maximum between two values of ν."""
    best = minimize_scalar(lambda t: -kappa(lp, zeta, np.exp(t)), bounds=np.log([low, high]))
    return -best.fun, np.exp(best.x)


def delta_after_feasibility_step(lp, zeta, nu, theta):
    A, b, c = (np.asarray(part) for part in (lp.A, lp.b, lp.c))
    m, n = A.shape
    x, _, s = centre(lp, zeta, nu)
    rhs = theta * nu * np.r_[b - zeta * A.sum(1), c - zeta, np.zeros(n)]
    dx, _, ds = np.split(np.linalg.solve(newton_matrix(A, x, s), rhs), [n, n + m])
    v = np.sqrt((x + dx) * (s + ds) / ((1 - theta) * nu * zeta**2))
    return np.linalg.norm(v - 1 / v) / 2
