"""Problems with known optima, drawn in NumPy so that no device is involved."""

from typing import Any

import jax
import numpy as np

import fnipm_jax as fn


def typed(problem: Any, dtype: Any) -> Any:
    """The problem in a float type."""
    return jax.tree.map(lambda array: np.array(array, dtype), problem)


def planted_lps(m: int, n: int, count: int, shared: bool = False) -> tuple[fn.LP, np.ndarray]:
    """LPs in standard form, and their optimal values. All entries of x and s are below 1."""
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(m, n) if shared else (count, m, n)), rng.normal(size=(count, m))
    sizes, basic = rng.uniform(0.1, 1, (count, n)), np.argsort(rng.random((count, n))) < m
    x, c = sizes * basic, np.matvec(A.mT, y) + sizes * ~basic
    return fn.LP(A, np.matvec(A, x), c), (c * x).sum(1)


def planted_qps(n: int, m: int, count: int) -> tuple[fn.QP, np.ndarray]:
    """Strictly convex QPs with m rows Ax ≤ h, of which n/2 are active; and their optimal values."""
    rng = np.random.default_rng(0)
    root, A, x = rng.normal(size=(count, n, n)), rng.normal(size=(count, m, n)), rng.normal(size=(count, n))
    P, sizes, active = (
        root @ root.mT / n + 0.1 * np.eye(n),
        rng.uniform(0.1, 1, (count, m)),
        np.arange(m) < n // 2,
    )
    c = -np.matvec(P, x) - np.matvec(A.mT, sizes * active)
    problem = fn.QP((P + P.mT) / 2, A, c, None, np.matvec(A, x) + sizes * ~active, None, None)
    return problem, (x * (np.matvec(P, x) / 2 + c)).sum(1)
