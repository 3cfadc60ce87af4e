"""Dyadic points of an exponential or a power cone, and the linearised complementarity on its boundary."""

import numpy as np
import scipy.linalg

from benchmarks.dressings.case import Rng, amounts, signs
from fnipm_jax.problems.blocks import Block, Power

ALPHA = 0.25
"""The one exponent, so that 16^α is exact."""


def boundary(rng: Rng, atom: Block) -> tuple[np.ndarray, np.ndarray]:
    """A point of the boundary, and the normal there."""
    if not isinstance(atom, Power):
        return amounts(rng) * np.array([0.0, 1, 1]), amounts(rng) * np.array([-1.0, -1, 1])
    root = 2.0 ** rng.integers(-1, 2)
    x = np.array([root**4, 1, signs(rng) * root]) / max(root**2, 1)
    return amounts(rng) * x, amounts(rng) * np.array([ALPHA, 1 - ALPHA, -1]) / x * min(root**2, 1)


def interior(rng: Rng, atom: Block, dual: bool) -> np.ndarray:
    """A point inside the cone or its dual: one of the boundary, moved inwards."""
    return boundary(rng, atom)[dual] + amounts(rng) * np.array(
        [1.0, 1, 0] if isinstance(atom, Power) else [0, 0, 1]
    )


def complementary(rng: Rng, atom: Block, on_boundary: bool) -> np.ndarray:
    """A strictly complementary (x, s), as two rows."""
    if on_boundary or rng.random() < 0.5:
        return np.array(boundary(rng, atom))
    dual = bool(rng.integers(2))
    return np.outer([not dual, dual], interior(rng, atom, dual))


def linearised(atom: Block, x: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(M, N) such that the pair stays complementary along M dx + N ds = 0.

    On the boundary g(x) = 0 of a cone g ≤ 0, s = -λ∇g. So s·dx = 0, and ds + λ∇²g dx is parallel to s.
    """
    if not (x.any() and s.any()):
        return s.any() * np.eye(3), x.any() * np.eye(3)
    if isinstance(atom, Power):  # g = |z| - x^α y^(1-α)
        u = np.array([1 / x[0], -1 / x[1], 0])
        curvature = abs(s[2] * x[2]) * ALPHA * (1 - ALPHA) * np.outer(u, u)
    else:  # g = y exp(x/y) - z, at x = 0
        curvature = np.diag([s[2] / x[1], 0, 0])
    across = scipy.linalg.null_space(s[None]).T
    return np.vstack([s, across @ curvature]), np.vstack([np.zeros(3), across])
