"""Section 2.4: whether a linear program with integer data has an optimum, by one run from ζ = 2^L."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from fnipm_jax.api import solve
from fnipm_jax.ipm.full_newton import FullNewton
from fnipm_jax.ipm.method import Notes, State, value
from fnipm_jax.ipm.model import LinearResiduals, Model, Point
from fnipm_jax.problems.linear import LP
from fnipm_jax.problems.precision import is_traced
from fnipm_jax.problems.sparse import SparseMatrix
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.modes import default_modes

LEAST_NU = 2.0**-40
"""The residuals νr⁰ carry rounding errors of some eps·‖r⁰‖. A run may have to reach this ν, 4096 eps."""


@default_modes()
def has_optimum(lp: LP) -> bool:
    """Whether an LP with integer data has an optimum. False means that it is infeasible or unbounded.

    If there is an optimum, there is one with ‖x* + s*‖∞ ≤ 2^L. So Figure 2.2, started at ζ = 2^L, either
    removes the residuals or fails its test δ ≤ 1/√2. The run is in float64, and its last iterate must prove the
    answer in rational arithmetic, so rounding cannot make it wrong. It takes known values, outside a transform.

    Args:
        lp: one `LP`, dense or sparse, whose rows are independent.

    Raises:
        ValueError: if the data are not integers, the rows are dependent, or 2^L is past the precision.
    """
    A, b, c = _integer_data(lp)
    m, n = A.shape
    # By Cramer's rule each entry of a basic x, y or s is a minor of [A b] or of [A; c] over a nonzero integer.
    with_b, with_c = scipy.sparse.hstack([A, b[:, None]]), scipy.sparse.vstack([A, c[None]])
    L, ray_bits = max(_minor_bits(with_b), _minor_bits(with_c)), _minor_bits(A)
    too_large = f"lp is past the precision of float64: it needs zeta = 2^{L}"
    # ‖r‖ ≤ tol gives ‖r‖₁ ≤ 2^-ray_bits/2. It takes ν = tol/‖r⁰‖, where ‖r⁰‖ is about ζ‖(|A|e, e)‖.
    tol = 2.0**-ray_bits / (2 * math.sqrt(max(m, n, 1)))
    if tol * 2.0**-L < LEAST_NU * np.hypot.reduce(np.r_[abs(A).sum(1), np.ones(n), 1]):
        raise ValueError(f"{too_large}; fn.solve gives a certificate for data of any size")
    dense = LP(A.toarray(), b, c)
    if (rank := np.linalg.matrix_rank(dense.A) if m * n else 0) < m:
        raise ValueError(f"lp.A must have independent rows, but its {m} rows have rank {rank}")

    end = solve(dense, _UntilFeasible(2.0**L), tol=tol)
    point = [np.asarray(part) for part in (end.x, end.y, end.s)]
    if np.isfinite(np.concatenate(point)).all() and (point[0] >= 0).all() and (point[2] >= 0).all():
        exact = [_rational(part) for part in (dense.A, b, c, *point)]
        if _proves_feasibility(*exact, ray_bound=2**ray_bits):
            return True
        if int(end.status) == Status.ZETA_TOO_SMALL and _excludes_optimum(*exact, zeta=2**L):
            return False
    raise ValueError(f"{too_large}, and rounding left the run without a proof; fn.solve gives a certificate")


@value("zeta", "theta", "tau")
class _UntilFeasible(FullNewton):
    """Figure 2.2 until the residuals alone are below tol. After a failed step it keeps the iterate before."""

    def error(self, model: Model, point: Point, residuals: LinearResiduals, relative: Array) -> Array:
        return jnp.maximum(residuals.primal_norm(), residuals.dual_norm())

    def step(self, model: Model, state: State, residuals: LinearResiduals, tol: Array) -> tuple[State, Notes]:
        after, notes = super().step(model, state, residuals, tol)
        return after._replace(point=lanes.select(after.status == RUNNING, after.point, state.point)), notes


def _integer_data(lp: LP) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]:
    """(A, b, c) on the host, in float64."""
    if not isinstance(lp, LP):
        raise TypeError(f"lp must be an LP, min c·x subject to Ax = b and x ≥ 0, not {type(lp).__name__}")
    if is_traced(lp):
        raise ValueError("lp must have known values: call has_optimum outside jit, vmap and grad")
    for name, batch in lp.batch_shapes().items():
        if batch:
            raise ValueError(f"lp must be one problem, but lp.{name} has the leading axes {batch}")
    lp = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), lp)
    A = lp.A.to_scipy() if isinstance(lp.A, SparseMatrix) else scipy.sparse.csr_array(lp.A)
    for name, entries in (("A", A.data), ("b", lp.b), ("c", lp.c)):
        if (bad := entries[~np.isfinite(entries) | (entries != np.round(entries))]).size:
            raise ValueError(f"lp.{name} must hold integers, but it has the entry {bad[0]}")
    return A, lp.b, lp.c


def _minor_bits(matrix: scipy.sparse.sparray) -> int:
    """A whole number k with |det| < 2^k for every square submatrix.

    By Hadamard's inequality |det| is at most the product of the norms of the rows, and of those of the columns.
    """
    entries, logs = matrix.tocoo(), []
    for index, count in zip((entries.row, entries.col), matrix.shape, strict=True):
        squares = np.full(count, -np.inf)  # as logarithms, which cannot overflow
        np.logaddexp2.at(squares, index, 2 * np.log2(np.maximum(abs(entries.data), 2.0**-64)))
        logs.append(np.sort(np.maximum(squares, 0))[::-1][: min(matrix.shape)].sum() / 2)
    return math.floor(min(logs) + 1e-9) + 1


def _rational(array: np.ndarray) -> np.ndarray:
    return np.frompyfunc(Fraction, 1, 1)(array)


def _proves_feasibility(*data_and_point: np.ndarray, ray_bound: int) -> bool:
    """Whether (P) and (D) are both feasible, given x, s ≥ 0.

    If (P) is not, there is an integer u with Aᵀu ≤ 0 and b·u ≥ 1, so r_b·u ≥ 1. If (D) is not, there is an
    integer d ≥ 0 with Ad = 0 and c·d ≤ -1, so r_c·d ≤ -1. The entries of such extreme rays are minors of A.
    """
    A, b, c, x, y, s = data_and_point
    return bool(ray_bound * max(abs(b - A @ x).sum(), abs(c - y @ A - s).sum()) < 1)


def _excludes_optimum(*data_and_point: np.ndarray, zeta: int) -> bool:
    """Whether no optimum has x* + s* ≤ ζe and |y*| ≤ ζe, given x, s ≥ 0.

    With one, Section 2.3.4 shows that νζ e·(x + s) ≤ x·s + νnζ² wherever r = νr⁰ and 0 ≤ ν ≤ 1. For
    r = νr⁰ + (e_b, e_c) the right side gains |e_b|·(|y| + ζe) + |e_c|·(x + ζe).
    """
    A, b, c, x, y, s = data_and_point
    first, left = np.r_[b - zeta * A.sum(1), c - zeta], np.r_[b - A @ x, c - y @ A - s]
    nu = min(max((left @ first) / max(first @ first, 1), 0), 1)
    rounding = abs(left - nu * first) @ (np.r_[abs(y), x] + zeta)
    return bool(nu * zeta * (x + s).sum() > x @ s + nu * len(x) * zeta**2 + rounding)
