"""What the host can see of a problem before it is solved: zeros, kinds of rows and bounds, and cones."""

import contextlib
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from fnipm_jax.cones.box import Box
from fnipm_jax.cones.nonsymmetric import NonsymmetricCone
from fnipm_jax.cones.product import Product
from fnipm_jax.cones.second_order import SecondOrderCones
from fnipm_jax.cones.semidefinite import SemidefiniteCones
from fnipm_jax.cones.sides import Sides
from fnipm_jax.ipm.model import Model
from fnipm_jax.kkt.analysis import ConeGroup
from fnipm_jax.kkt.operators.base import Blocks
from fnipm_jax.kkt.operators.slacks import WithSlacks, unit_columns, without_unit_columns
from fnipm_jax.kkt.operators.sparse import Sparse
from fnipm_jax.problems.sparse import Pattern, SparseMatrix
from fnipm_jax.runtime.plan import Structure

INFINITY = 1e20
"""A bound or a right-hand side of this magnitude is infinite."""
SPARSE_SHARE = 0.2
"""A dense matrix with at most this share of non-zeros is solved as a sparse one."""
LEAST_ENTRIES = 400
"""A matrix with fewer entries is solved fastest as a dense one, whatever its zeros."""


class Kinds(NamedTuple):
    """The kinds of the rows and bounds that all members of a batch have."""

    slack_rows: tuple[int, ...]
    """The rows that are not known to be equalities."""
    slopes: tuple[int, ...] | None
    """If each of those has one side, and each variable is non-negative or free: 1 for ≤ and -1 for ≥. The
    cone is then an orthant. None for a box."""
    free: bool
    """Whether that orthant may have a free variable or an idle row."""
    sides: Sides = Sides()
    """The sides that the box keeps."""
    elastic_rows: tuple[int, ...] = ()
    """The row of each elastic: first those that may fall below a lower bound, then those above an upper one."""
    shortfalls: int = 0
    """The number of the first kind."""


def _is_known(array: Any) -> bool:
    return not isinstance(array, jax.core.Tracer) and getattr(array, "is_fully_addressable", True)


def known(array: Any) -> np.ndarray | None:
    """The values of an array, unless it is traced or lives in other processes."""
    return np.asarray(array) if _is_known(array) else None


def _in_all_members(holds: np.ndarray) -> np.ndarray:
    return holds if holds.ndim == 1 else np.asarray(holds.all(tuple(range(holds.ndim - 1))))


class RowSides(NamedTuple):
    """For each row, whether it may have each side and whether it is sure to; (m,) each."""

    may_lower: np.ndarray
    may_upper: np.ndarray
    one_sided: np.ndarray
    """A side is sure to be finite."""
    equality: np.ndarray

    @staticmethod
    def of(lower: Any, upper: Any) -> "RowSides":
        """From bounds (..., m). Traced bounds make equalities only if they are one and the same array."""
        low, high, none = known(lower), known(upper), np.zeros(np.shape(lower)[-1], bool)
        may_lower = ~none if low is None else ~_in_all_members(low <= -INFINITY)
        may_upper = ~none if high is None else ~_in_all_members(high >= INFINITY)
        sure = none | (False if low is None else _in_all_members(low > -INFINITY))
        sure |= False if high is None else _in_all_members(high < INFINITY)
        equality = none | (lower is upper) if low is None or high is None else _in_all_members(low == high)
        return RowSides(may_lower, may_upper, sure, equality)


class SoftRows(NamedTuple):
    """For each row, whether its penalty is finite in some member, and whether it is in all; (m,) each."""

    possibly: np.ndarray
    surely: np.ndarray

    @staticmethod
    def of(penalty: Any) -> "SoftRows":
        """From the penalties (..., m). A traced one may be anything."""
        if (values := known(penalty)) is None:
            return SoftRows(np.ones(penalty.shape[-1], bool), np.zeros(penalty.shape[-1], bool))
        hard = values >= INFINITY
        return SoftRows(~_in_all_members(hard), _in_all_members(~hard))


def kinds_of(rows: RowSides, lower: Any, upper: Any, soft: SoftRows | None = None) -> Kinds:
    """The kinds for these rows and the variables' bounds (..., n)."""
    slack_rows = np.flatnonzero(~rows.equality)
    soft = soft or SoftRows(*[np.zeros_like(rows.equality)] * 2)
    short, over = (np.flatnonzero(side & soft.possibly) for side in (rows.may_lower, rows.may_upper))
    elastic_rows = np.concatenate([short, over])
    elastics = tuple(elastic_rows.tolist()), len(short)
    # The elastic of a row that turns out to be hard is fixed at zero, by an upper bound.
    may_be_fixed = ~soft.surely[elastic_rows]
    low, high = known(lower), known(upper)
    if (
        (rows.may_lower & rows.may_upper)[slack_rows].any()
        or may_be_fixed.any()
        or low is None
        or high is None
        or not ((high >= INFINITY).all() and ((low == 0) | (low <= -INFINITY)).all())
    ):
        # A side is left out only for all variables or all rows, so that a new bound rarely compiles again.
        columns = RowSides.of(lower, upper)
        groups = (
            (columns.may_lower, np.ones_like(may_be_fixed), rows.may_lower[slack_rows]),
            (columns.may_upper, may_be_fixed, rows.may_upper[slack_rows]),
        )
        sides = (np.concatenate([np.full(len(may), may.any()) for may in group]) for group in groups)
        return Kinds(tuple(slack_rows.tolist()), None, False, Sides.of(*sides), *elastics)
    slopes = np.where(rows.may_lower[slack_rows], -1, 1)
    free = bool((low != 0).any() or not rows.one_sided[slack_rows].all())
    return Kinds(tuple(slack_rows.tolist()), tuple(slopes.tolist()), free, Sides(), *elastics)


def _first_member(matrix: Any) -> np.ndarray:
    with jax.ensure_compile_time_eval() if isinstance(matrix, jax.Array) else contextlib.nullcontext():
        return np.asarray(matrix[(0,) * (matrix.ndim - 2)])


def sparse_if_mostly_zeros(matrices: list[Any]) -> list[Any]:
    """Dense matrices (..., m, n) that stand one above the other, as sparse ones if that is what they are."""
    dense = [matrix for matrix in matrices if not isinstance(matrix, SparseMatrix)]
    size = sum(math.prod(matrix.shape[-2:]) for matrix in dense)
    if size < LEAST_ENTRIES or not all(_is_known(matrix) and all(matrix.shape[:-2]) for matrix in dense):
        return matrices
    # The first member settles most cases, and spares a pass over the batch and its copy from a device.
    if sum(np.count_nonzero(_first_member(matrix)) for matrix in dense) > SPARSE_SHARE * size:
        return matrices

    def as_sparse(matrix: np.ndarray) -> SparseMatrix:
        mask = np.asarray((matrix != 0).any(tuple(range(matrix.ndim - 2))))
        return SparseMatrix(matrix[..., mask], Pattern.of(mask))

    found = [given if isinstance(given, SparseMatrix) else as_sparse(np.asarray(given)) for given in matrices]
    added = sum(new.pattern.rows.size for new, given in zip(found, matrices, strict=True) if new is not given)
    return found if added <= SPARSE_SHARE * size else matrices


def dense_if_mostly_filled(matrices: list[Any]) -> list[Any]:
    """Matrices (..., m, n) that stand one above the other, as dense ones if they are small or nearly that."""
    sizes = [math.prod(matrix.shape[-2:]) for matrix in matrices]
    stored = [
        matrix.pattern.rows.size if isinstance(matrix, SparseMatrix) else size
        for matrix, size in zip(matrices, sizes, strict=True)
    ]
    if sum(sizes) >= LEAST_ENTRIES and sum(stored) <= SPARSE_SHARE * sum(sizes):
        return matrices
    return [matrix.dense() if isinstance(matrix, SparseMatrix) else matrix for matrix in matrices]


def structure_of(model: Model, with_pattern: bool) -> Structure:
    """The structure of a problem's model. A dense matrix gets a pattern only if one is asked for."""
    A, matrix, units = model.A, without_unit_columns(model.A), unit_columns(model.A)
    slacks = len(A.slack_rows) if isinstance(A, WithSlacks) else 0
    matrices = matrix.parts if isinstance(matrix, Blocks) else (matrix,)
    cones = model.cone.parts if isinstance(model.cone, Product) else (model.cone,)
    shapes = [leaf.shape[:-1] for leaf in jax.tree.leaves(model.c)]
    firsts = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    sparse = all(isinstance(part, Sparse) for part in matrices)
    coupling, on_curved = (model.P.coupling, model.P.on_curved) if model.P else (None, False)
    return Structure(
        rows=A.rows,
        variables=firsts[-1],
        slacks=slacks,
        elastics=len(units.slack_rows) - slacks if units else 0,
        entries=sum(leaf.size for leaf in jax.tree.leaves((matrix, coupling))),
        sparse=sparse,
        pattern=A.pattern_of_entries() if sparse or with_pattern else None,
        second_order=tuple(
            ConeGroup(first, shape[0], shape[1], isinstance(cone, NonsymmetricCone))
            for cone, first, shape in zip(cones, firsts, shapes, strict=False)
            if isinstance(cone, SecondOrderCones | NonsymmetricCone)
        ),
        semidefinite=any(isinstance(cone, SemidefiniteCones) for cone in cones),
        boxed=isinstance(model.cone, Box),
        coupled=coupling is not None or on_curved,
        coupling=coupling.pattern_of_entries()
        if coupling and (sparse or with_pattern) and not on_curved
        else None,
    )
