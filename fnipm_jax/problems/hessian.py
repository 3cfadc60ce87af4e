"""The user's P: how it is stored, its place in the model, and the checks that it is symmetric and convex.

P counts as convex if P + E is positive definite, where E is the diagonal that bounds a change of every entry
in its seventh digit, plus 16 eps times the largest entry for what cancellation leaves. So the test passes a
Gram matrix that was rounded, and only that last term depends on the units of x.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy.sparse.linalg import splu

from fnipm_jax.kkt.linalg.definite import dense_is_definite, sparse_is_definite
from fnipm_jax.kkt.linalg.indexing import take
from fnipm_jax.kkt.operators.base import Operator, add_diagonal
from fnipm_jax.kkt.operators.dense import Dense
from fnipm_jax.kkt.operators.quadratic import Quadratic
from fnipm_jax.kkt.operators.sparse import Sparse
from fnipm_jax.problems.sparse import Pattern, SparseMatrix
from fnipm_jax.problems.structure import known
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree

ASYMMETRY = 1e-5
"""Pᵢⱼ and Pⱼᵢ may differ by this share of √(Pᵢᵢ Pⱼⱼ)."""
ROUNDING = 5e-7
"""The relative error of an entry that was written with seven digits."""
REMEMBERED = 1 << 14
"""A P of up to this many entries is checked once, since a controller brings the same one to every call."""


def is_diagonal(P: Any) -> bool:
    """Whether a matrix is stored by its diagonal alone."""
    return isinstance(P, SparseMatrix) and bool((P.pattern.rows == P.pattern.columns).all())


def diagonal_if_possible(P: Any) -> Any:
    """P (..., n, n), stored by its diagonal if it is known to have no other entry."""
    if isinstance(P, SparseMatrix) or (values := known(P)) is None:
        return P
    # The first member settles most cases.
    for part in (values.reshape(-1, *values.shape[-2:])[:1] if values.size else values, values):
        if np.count_nonzero(part) != np.count_nonzero(np.diagonal(part, 0, -2, -1)):
            return P
    diagonal = np.diagonal(values, 0, -2, -1)
    used = np.flatnonzero((diagonal != 0).any(tuple(range(diagonal.ndim - 1))))
    return SparseMatrix(diagonal[..., used], Pattern(used, used, values.shape[-2:]))


@functools.lru_cache(maxsize=16)
def _mirrored(pattern: Pattern) -> tuple[np.ndarray, Pattern, np.ndarray, np.ndarray]:
    """The entry for each diagonal place; the symmetric pattern of the rest; its entries, and their mirrors.

    The index after the last entry stands for 0.
    """
    n, rows, columns = pattern.shape[0], pattern.rows.astype(np.int64), pattern.columns.astype(np.int64)
    keys = np.append(rows * n + columns, n * n)
    order = np.argsort(keys)

    def entry(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        found = order[np.searchsorted(keys, i * n + j, sorter=order)]
        return np.where(keys[found] == i * n + j, found, len(rows))

    off = rows != columns
    i, j = np.divmod(np.union1d(keys[:-1][off], (columns * n + rows)[off]), max(n, 1))
    return entry(np.arange(n), np.arange(n)), Pattern(i, j, (n, n)), entry(i, j), entry(j, i)


def _parts(P: Any) -> tuple[Array, Operator | None, Operator | None]:
    """A tile's P as its diagonal (n, L), and the symmetric and the antisymmetric part of the rest."""
    if not isinstance(P, SparseMatrix):
        rest = jnp.where(np.eye(len(P), dtype=bool)[..., None], 0, P)
        return lanes.diagonal(P), *(Dense.of((rest + sign * rest.swapaxes(0, 1)) / 2) for sign in (1, -1))  # type: ignore[return-value]
    diagonal, pattern, *sides = _mirrored(P.pattern)
    values = jnp.pad(P.values, ((0, 1), (0, 0)))
    if not pattern.rows.size:
        return take(values, diagonal), None, None
    own, mirrored = (take(values, side) for side in sides)
    symmetric, antisymmetric = (
        Sparse((own + sign * mirrored) / 2, pattern, pattern.shape[1:]) for sign in (1, -1)
    )
    return take(values, diagonal), symmetric, antisymmetric


def in_model(P: Any, like: Tree, on_curved: bool = False) -> Quadratic:
    """A tile's P, whose variables are the first of `like`. It is linear in P."""
    diagonal, coupling, _ = _parts(P)
    diagonal = jnp.pad(diagonal, ((0, len(lanes.flatten(like)) - len(diagonal)), (0, 0)))
    return Quadratic(lanes.unflatten(diagonal, like), coupling, jnp.ones(1, diagonal.dtype), on_curved)


def _allowances(dtype: Any) -> tuple[float, float]:
    """The shares of its own row, and of the largest entry, by which a diagonal entry is raised."""
    eps = float(np.finfo(dtype).eps)
    return max(ROUNDING, 16 * eps), 16 * eps


def is_convex(P: Any) -> Array:
    """Whether a tile's P is symmetric and positive semidefinite, given that it is finite, (L,)."""
    diagonal, coupling, skew = _parts(P)
    relative, absolute = _allowances(diagonal.dtype)
    floor = absolute * lanes.largest(diagonal) + jnp.finfo(diagonal.dtype).tiny ** 0.5
    if coupling is None or not len(diagonal):
        return ~lanes.anywhere(~(diagonal >= -floor))[0]
    root = jnp.sqrt(jnp.abs(diagonal) + floor)
    raised = (diagonal + floor) / root**2
    if isinstance(coupling, Sparse):
        assert isinstance(skew, Sparse)
        unit, skew = (part.rescale(1 / root, 1 / root) for part in (coupling, skew))
        raised += relative * (1 + unit.map(jnp.abs).apply(jnp.ones_like(root)))
        return sparse_is_definite(raised, unit.values, unit.pattern) & (
            2 * lanes.largest(skew.values) <= ASYMMETRY
        )
    assert skew is not None
    matrix, difference = (part.as_array() / (root * root[:, None]) for part in (coupling, skew))
    raised += relative * (1 + lanes.contract(jnp.abs(matrix), jnp.ones_like(root), 1))
    symmetric = 2 * lanes.largest(difference) <= ASYMMETRY
    return dense_is_definite(add_diagonal(matrix, raised)) & symmetric


def is_known_matrix(P: Any) -> bool:
    """Whether P is one matrix whose values the host has, so that `refuse_faults` decides on it."""
    values = known(jax.tree.leaves(P)[0]) if len(P.shape) == 2 else None
    return values is not None and bool(np.isfinite(values).all())


def refuse_faults(P: Any, maximize: bool) -> None:
    """Raise unless one known P passes the test of `is_convex`, to six digits if it has no more."""
    (values,), tree = jax.tree.flatten(P)
    if values.size > REMEMBERED:
        return _refuse_faults(P, maximize)
    return _refuse_faults_once(np.asarray(values).tobytes(), values.dtype, values.shape, tree, maximize)


@functools.lru_cache(maxsize=16)
def _refuse_faults_once(
    entries: bytes, dtype: np.dtype, shape: tuple[int, ...], tree: Any, maximize: bool
) -> None:
    _refuse_faults(tree.unflatten([np.frombuffer(entries, dtype).reshape(shape)]), maximize)


def _refuse_faults(P: Any, maximize: bool) -> None:
    given = jax.tree.leaves(P)[0].dtype
    relative, absolute = _allowances(given if given == np.float32 else np.float64)
    matrix = (-1.0 if maximize else 1.0) * (
        P.to_scipy() if isinstance(P, SparseMatrix) else np.asarray(P)
    ).astype(float)
    if not matrix.shape[0]:
        return
    diagonal = matrix.diagonal()
    floor = absolute * np.abs(diagonal).max() + np.finfo(float).tiny ** 0.25
    scale = 1 / np.sqrt(np.abs(diagonal) + floor)
    unit = matrix * scale * scale[:, None]
    if (skew := abs(unit - unit.T)).max() > ASYMMETRY:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        rows, columns = unit.nonzero()
        if not ((rows > columns).any() and (rows < columns).any()):
            raise ValueError("P has only one triangle; give it in full, as P + P.T - diag(P)")
        raise ValueError(f"P is not symmetric, as at [{i}, {j}]; (P + P.T) / 2 has the same objective")
    symmetric, sums = (unit + unit.T) / 2, np.maximum(abs(unit).sum(1), 1)

    def passes(relative: float) -> bool:
        return _is_definite(symmetric, floor * scale**2 + relative * sums)

    entries = np.asarray(matrix.data if sp.issparse(matrix) else matrix)
    if not (passes(relative) or (_has_six_digits(entries) and passes(10 * ROUNDING))):
        sense = "negative semidefinite, as maximize=True needs" if maximize else "positive semidefinite"
        raise ValueError(f"P is not {sense}, so the problem is not convex")


def _has_six_digits(entries: np.ndarray) -> bool:
    """Whether the entries could all have been printed with %g, as in many model files."""
    sizes = np.abs(entries[np.abs(entries) > 1e-300])
    mantissas = sizes / 10.0 ** (np.floor(np.log10(sizes)) - 5)
    return bool((np.abs(mantissas - np.rint(mantissas)) < 1e-8).all())


def _is_definite(matrix: Any, raised: np.ndarray) -> bool:
    if (matrix.diagonal() + np.abs(matrix.diagonal()) + raised > abs(matrix).sum(1)).all():  # Gershgorin
        return True
    try:
        if not sp.issparse(matrix):
            return bool(np.isfinite(np.linalg.cholesky(matrix + np.diag(raised))).all())
        options = {"SymmetricMode": True}
        factor = splu((matrix + sp.diags_array(raised)).tocsc(), "MMD_AT_PLUS_A", 0, options=options)
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    return bool((factor.perm_r == factor.perm_c).all() and (factor.U.diagonal() > 0).all())
