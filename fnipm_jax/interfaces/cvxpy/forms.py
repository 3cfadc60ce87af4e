"""Writes CVXPY's canonical program as a `GeneralLP` or `QP`, or as the cone program with the fewest rows.

A linear program has a row for each constraint on two or more variables, and the others become bounds. Of
several on one side the tightest gets the dual; in a tie an equality comes first, then the earliest inequality,
then the variable's own attribute. Bounds that cross stay rows, so that there is a Farkas ray.

A cone program has a row for each constraint, less those that only put in a cone a variable that P does not
touch, or give a variable its sign. Its dual has a row for each variable.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fnipm_jax.problems.base import Problem
from fnipm_jax.problems.blocks import PSD, Block, Exponential, Free, NonNegative, Power
from fnipm_jax.problems.conic import ConeProgram, DualForm
from fnipm_jax.problems.linear import GeneralLP
from fnipm_jax.problems.quadratic import QP
from fnipm_jax.problems.solution import Solution
from fnipm_jax.problems.sparse import as_sparse
from fnipm_jax.problems.status import Status
from fnipm_jax.problems.structure import INFINITY, dense_if_mostly_filled


class Canonical(NamedTuple):
    """min ½xᵀPx + c·x subject to Ax + s = b and lower ≤ x ≤ upper, with A (m, n).

    The slacks s are `zero` zeros, then `nonneg` non-negative numbers, then the `curved` blocks. A `PSD` block
    is its lower triangle row by row, times √2 off the diagonal. The multipliers z have Px + c + Aᵀz = 0,
    bounds aside. P is None for a linear objective, and otherwise symmetric, with no stored zero.
    """

    A: sp.csr_array
    b: np.ndarray
    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    zero: int
    nonneg: int
    curved: tuple[Block, ...]
    P: sp.csr_array | None = None

    def objective(self, x: np.ndarray) -> float:
        """The value at x (n,)."""
        return float(x @ (self.c if self.P is None else self.c + self.P @ x / 2))


class SolvedForm(NamedTuple):
    """A problem, and the way back from its solution."""

    problem: Problem
    recover: Callable[[Solution], tuple[np.ndarray, np.ndarray]]
    """Gives x (n,) and z (m,). If the program is infeasible, z is the Farkas ray."""


class Substitution(NamedTuple):
    """x = origin + to_x v and s = to_slacks v, for v in `cones`. The rows that are not `kept` then hold."""

    cones: tuple[Block, ...]
    origin: np.ndarray
    to_x: sp.csr_array
    to_slacks: sp.csr_array
    kept: np.ndarray


def best_form(program: Canonical) -> SolvedForm:
    """A `GeneralLP` or `QP` if no cone is curved; else the cone program or its dual, by fewest rows.

    The dual form is for a linear objective only.
    """
    if not program.curved:
        return _linear_form(_with_finite_sides(program))
    conic, bound_rows = _with_bounds_as_rows(program)
    conic = _with_finite_sides(conic)
    substitution = primal_substitution(conic)
    form = _dual_form(conic) if substitution is None else _primal_form(conic, substitution)

    def recover(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        x, z = form.recover(solution)
        return x, np.delete(z, bound_rows)

    return SolvedForm(form.problem, recover)


def _linear_form(program: Canonical) -> SolvedForm:
    """Rows with one variable become bounds, and empty rows that hold are left out."""
    b, equality = program.b, np.arange(len(program.b)) < program.zero
    rows, columns, slopes = single_entries(program.A)
    # A quotient of INFINITY or more would turn a finite row into an infinite bound.
    finite = abs(b[rows]) / INFINITY < abs(slopes)
    rows, columns, slopes = rows[finite], columns[finite], slopes[finite]
    values = b[rows] / slopes
    lower, lower_sources = _tightest(program.lower, columns, values, equality[rows] | (slopes < 0))
    upper, upper_sources = _tightest(-program.upper, columns, -values, equality[rows] | (slopes > 0))
    upper = -upper

    # Rows whose bounds cross stay rows: rounding may be the cause, and if not, they carry the Farkas ray.
    crossed = lower > upper
    lower, upper = np.where(crossed, program.lower, lower), np.where(crossed, program.upper, upper)
    idle = (np.diff(program.A.indptr) == 0) & np.where(equality, b == 0, b >= 0)
    kept = np.setdiff1d(np.flatnonzero(~idle), rows[~crossed[columns]])
    A = program.A[kept]

    def recover(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        y, z = _multipliers(solution), np.zeros(len(b))
        z[kept] = -y
        # The reduced cost sⱼ belongs to the bound that its sign names. If a row gave that, aᵢⱼzᵢ = -sⱼ.
        s = -(A.T @ y) if solution.status == Status.PRIMAL_INFEASIBLE else np.asarray(solution.s)
        sources = np.where(s > 0, lower_sources, upper_sources)
        sources = sources[(sources >= 0) & (s != 0) & ~crossed]
        z[rows[sources]] = -s[columns[sources]] / slopes[sources]
        return np.asarray(solution.x), z

    data = A, program.c, np.where(equality, b, -np.inf)[kept], b[kept], lower, upper
    return SolvedForm(GeneralLP(*data) if program.P is None else QP(program.P, *data), recover)


def single_entries(A: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, column and value of each non-zero, other than NaN, that is the only stored entry of its row."""
    rows = np.flatnonzero(np.diff(A.indptr) == 1)
    rows = rows[abs(A.data[A.indptr[rows]]) > 0]
    return rows, A.indices[A.indptr[rows]], A.data[A.indptr[rows]]


def _tightest(
    given: np.ndarray, columns: np.ndarray, values: np.ndarray, applies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's greatest lower bound (n,), and its index in `values`, or -1 if it is the `given` one.

    `values[k]` bounds the variable `columns[k]` if `applies[k]`. Of equal bounds, the first in `values` counts.
    """
    candidates = np.flatnonzero(applies & (values >= given[columns]))
    candidates = candidates[np.argsort(-values[candidates], kind="stable")]
    bounded, first = np.unique(columns[candidates], return_index=True)
    bounds, sources = given.copy(), np.full(len(given), -1)
    bounds[bounded], sources[bounded] = values[candidates[first]], candidates[first]
    return bounds, sources


def _dual_form(program: Canonical) -> SolvedForm:
    """The dual program. It has a row for each entry of x, and the multipliers z are its variables."""
    cones = (Free(program.zero), NonNegative(program.nonneg), *program.curved)
    unpack = unpacking(cones, dual=True)
    problem = DualForm(_stored((unpack @ program.A).T), -program.c, unpack @ program.b, cones)
    return SolvedForm(problem, lambda solution: (np.asarray(solution.x), unpack.T @ _multipliers(solution)))


def primal_substitution(program: Canonical) -> Substitution | None:
    """The primal form's variables: the slacks, and the entries of x that no row gives in terms of them.

    None if the dual form is to be solved. The substitution holds whatever values the NaN entries take.
    """
    A, zero, defining = program.A, program.zero, _defining_rows(program)
    (m, n), definitions = A.shape, A[defining]
    if program.P is None and not 0 < m - len(defining) < n:
        return None
    free = np.setdiff1d(np.arange(n), definitions.indices)
    cones = (Free(len(free)), NonNegative(program.nonneg), *program.curved)
    pack = unpacking(cones).T.tocsr()
    to_slacks = sp.vstack([sp.csr_array((zero, pack.shape[1])), pack[len(free) :]], format="csr")
    inverse = sp.csr_array((1 / definitions.data, (definitions.indices, defining)), shape=(n, m))
    to_x = sp.eye_array(n, format="csc")[:, free] @ pack[: len(free)] - inverse @ to_slacks
    return Substitution(cones, inverse @ program.b, to_x, to_slacks, np.setdiff1d(np.arange(m), defining))


def _primal_form(program: Canonical, substitution: Substitution) -> SolvedForm:
    A, b, zero = program.A, program.b, program.zero
    cones, origin, to_x, to_slacks, kept = substitution
    matrix = (A @ to_x + to_slacks).tocsr()[kept]

    def recover(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        y = _multipliers(solution)
        z = to_slacks @ (-matrix.T @ y if solution.status == Status.PRIMAL_INFEASIBLE else solution.s)
        z[:zero] = -y[:zero]
        return origin + to_x @ solution.x, z

    # P origin = 0, so c gains no term. P stays sparse: its pattern shows that it touches no curved block.
    P = None if program.P is None else to_x.T @ program.P @ to_x
    return SolvedForm(
        ConeProgram(_stored(matrix), (b - A @ origin)[kept], to_x.T @ program.c, cones, P), recover
    )


def _multipliers(solution: Solution) -> np.ndarray:
    return np.asarray(solution.certificate.y if solution.status == Status.PRIMAL_INFEASIBLE else solution.y)


def _with_finite_sides(program: Canonical) -> Canonical:
    """The program without entries of b that are infinite, as those of magnitude INFINITY or more are."""
    emptied, signs = infinite_rows(program)
    if not emptied.any():
        return program
    A = program.A.copy()
    A.data[np.repeat(emptied, np.diff(A.indptr))] = 0
    A.eliminate_zeros()
    return program._replace(A=A, b=np.where(emptied, signs, program.b))


def infinite_rows(program: Canonical) -> tuple[np.ndarray, np.ndarray]:
    """Which rows of A an infinite entry of b empties, and the finite b that they get, 0 elsewhere; (m,) each.

    An infinite diagonal entry decides by its sign alone whether its constraint holds. So it becomes ±1, and
    the entries that it bounds become 0. A constraint with an infinite entry between finite diagonal ones fails.
    """
    infinite = abs(program.b) >= INFINITY
    if not infinite.any():
        return infinite, np.zeros_like(program.b)
    first, second = _diagonal_rows(program)
    signs = np.where(infinite, np.sign(program.b), 0)
    signs[first[infinite & ~infinite[first] & ~infinite[second]]] = -1
    signs[first != np.arange(len(first))] = 0
    return (signs[first] != 0) | (signs[second] != 0), signs


def _diagonal_rows(program: Canonical) -> np.ndarray:
    """For each slack, the rows of the two diagonal entries that bound it, (2, m).

    These are (i, i) and (j, j) for a matrix's (i, j). A second-order cone has its first entry for both, and a
    linear row has itself. Exponential and power cones have no infinite entry.
    """
    start = program.zero + program.nonneg
    parts = [np.tile(np.arange(start), (2, 1))]
    for block in program.curved:
        indices = (
            np.array(np.tril_indices(block.size))
            if isinstance(block, PSD)
            else np.zeros((2, block.entries), int)
        )
        parts.append(start + indices * (indices + 3) // 2)
        start += indices.shape[1]
    return np.concatenate(parts, axis=1)


def _with_bounds_as_rows(program: Canonical) -> tuple[Canonical, np.ndarray]:
    """The program with its bounds as the first inequalities, and the positions of those rows."""
    identity, sides = sp.eye_array(len(program.c)), np.concatenate([-program.lower, program.upper])
    present, zero = np.flatnonzero(sides < INFINITY), program.zero
    rows = sp.vstack([-identity, identity], format="csr")[present]
    unbounded = np.full(len(program.c), np.inf)
    conic = program._replace(
        A=sp.vstack([program.A[:zero], rows, program.A[zero:]], format="csr"),
        b=np.insert(program.b, zero, sides[present]),
        lower=-unbounded,
        upper=unbounded,
        nonneg=program.nonneg + len(present),
    )
    return conic, zero + np.arange(len(present))


def _defining_rows(program: Canonical) -> np.ndarray:
    """Rows with a slack and one variable, at most one for each variable, the curved cones' by preference.

    A variable that P touches is defined only by its sign. P on a curved block would need a dense solver, and a
    shift would add a constant to the objective, against which the gap is measured.
    """
    rows, columns, slopes = single_entries(program.A[program.zero :])
    allowed = ~np.isnan(program.b[program.zero + rows])
    if program.P is not None:
        signs = (rows < program.nonneg) & (program.b[program.zero + rows] == 0)
        allowed &= signs | ~np.isin(columns, program.P.indices)
    rows, columns, slopes = rows[allowed], columns[allowed], slopes[allowed]
    # The nearest bound defines a variable: subtracting a distant one would cancel its digits.
    order = np.lexsort((abs(program.b[program.zero + rows] / slopes), rows < program.nonneg))
    return program.zero + np.sort(rows[order][np.unique(columns[order], return_index=True)[1]])


def unpacking(cones: tuple[Block, ...], dual: bool = False) -> sp.csr_array:
    """The isometry from scaled triangles to full matrices.

    It leaves the other blocks as they are, or with `dual` is the symmetric map of each cone onto its dual.
    """

    def of_block(block: Block) -> Any:
        if dual and isinstance(block, Exponential):
            return sp.kron(sp.eye_array(block.size), [[0, -1, 0], [-1, -1, 0], [0, 0, 1]], format="csr")
        if dual and isinstance(block, Power):
            return sp.diags_array(np.ravel([(alpha, 1 - alpha, 1) for alpha in block.alpha]))
        if not isinstance(block, PSD):
            return sp.eye_array(block.entries)
        rows, columns = np.indices(block.shape).reshape(2, -1)
        high, low = np.maximum(rows, columns), np.minimum(rows, columns)
        positions = (np.arange(block.entries), high * (high + 1) // 2 + low)
        return sp.coo_array((np.where(high == low, 1, np.sqrt(0.5)), positions))

    return sp.block_diag([of_block(block) for block in cones], format="csr")


def _stored(matrix: Any) -> Any:
    """The matrix, made dense if it is small or mostly filled. With a PSD block the solver would not do so."""
    return dense_if_mostly_filled([as_sparse("A", matrix)])[0]
