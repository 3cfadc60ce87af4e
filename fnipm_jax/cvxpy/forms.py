"""Writes CVXPY's canonical program as whichever of our problems has the smallest Newton system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fnipm_jax.problems.base import Problem
from fnipm_jax.problems.blocks import PSD, Block, Free, NonNegative
from fnipm_jax.problems.conic import ConeProgram, DualForm
from fnipm_jax.problems.linear import GeneralLP
from fnipm_jax.solution import Solution
from fnipm_jax.status import Status

_SMALL_ENTRIES = 4096
_DENSE_SHARE = 0.3


class Canonical(NamedTuple):
    """min c·x subject to Ax + s = b and lower ≤ x ≤ upper, with A (m, n).

    The slacks s are `zero` zeros, then `nonneg` non-negative numbers, then the `curved` blocks. A `PSD` block
    is its lower triangle row by row, times √2 off the diagonal. The multipliers z have c + Aᵀz = 0, bounds
    aside.
    """

    A: sp.csr_array
    b: np.ndarray
    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    zero: int
    nonneg: int
    curved: tuple[Block, ...]


class Form(NamedTuple):
    """A problem, and the way back from its solution."""

    problem: Problem
    recover: Callable[[Solution], tuple[np.ndarray, np.ndarray]]
    """Gives x (n,) and z (m,). If the program is infeasible, z is the Farkas ray."""


def best_form(program: Canonical) -> Form:
    """The form with the fewest rows."""
    program = _with_finite_sides(program)
    conic, bound_rows = _with_bounds_as_rows(program)
    defining = _defining_rows(conic)
    primal_rows, dual_rows = len(conic.b) - len(defining), len(conic.c)
    if not program.curved and len(program.b) <= min(primal_rows, dual_rows):
        return _linear_form(program)
    form = _primal_form(conic, defining) if 0 < primal_rows < dual_rows else _dual_form(conic)

    def recover(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        x, z = form.recover(solution)
        return x, np.delete(z, bound_rows)

    return Form(form.problem, recover)


def _linear_form(program: Canonical) -> Form:
    row_lower = np.where(np.arange(len(program.b)) < program.zero, program.b, -np.inf)
    problem = GeneralLP(_stored(program.A), program.c, row_lower, program.b, program.lower, program.upper)
    return Form(problem, lambda solution: (np.asarray(solution.x), -_multipliers(solution)))


def _dual_form(program: Canonical) -> Form:
    """One row for each variable."""
    cones = (Free(program.zero), NonNegative(program.nonneg), *program.curved)
    unpack = _unpacking(cones)
    problem = DualForm(_stored((unpack @ program.A).T), -program.c, unpack @ program.b, cones)
    return Form(problem, lambda solution: (np.asarray(solution.x), unpack.T @ _multipliers(solution)))


def _primal_form(program: Canonical, defining: np.ndarray) -> Form:
    """The variables are the slacks, and the entries of x that no `defining` row gives in terms of them."""
    A, b, zero = program.A, program.b, program.zero
    (m, n), definitions = A.shape, A[defining]
    free = np.setdiff1d(np.arange(n), definitions.indices)
    cones = (Free(len(free)), NonNegative(program.nonneg), *program.curved)
    pack = _unpacking(cones).T.tocsr()
    to_slacks = sp.vstack([sp.csr_array((zero, pack.shape[1])), pack[len(free) :]], format="csr")
    inverse = sp.csr_array((1 / definitions.data, (definitions.indices, defining)), shape=(n, m))
    to_x = sp.eye_array(n, format="csc")[:, free] @ pack[: len(free)] - inverse @ to_slacks
    origin = inverse @ b
    kept = np.setdiff1d(np.arange(m), defining)
    matrix = (A @ to_x + to_slacks).tocsr()[kept]

    def recover(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        y = _multipliers(solution)
        z = to_slacks @ (-matrix.T @ y if solution.status == Status.PRIMAL_INFEASIBLE else solution.s)
        z[:zero] = -y[:zero]
        return origin + to_x @ solution.x, z

    return Form(ConeProgram(_stored(matrix), (b - A @ origin)[kept], to_x.T @ program.c, cones), recover)


def _multipliers(solution: Solution) -> np.ndarray:
    return np.asarray(solution.certificate.y if solution.status == Status.PRIMAL_INFEASIBLE else solution.y)


def _with_finite_sides(program: Canonical) -> Canonical:
    """A linear row with an infinite side holds always or never, as does the empty row with its sign."""
    infinite = np.isinf(program.b) & (np.arange(len(program.b)) < program.zero + program.nonneg)
    if not infinite.any():
        return program
    A = (sp.diags_array(1.0 - infinite) @ program.A).tocsr()
    return program._replace(A=A, b=np.where(infinite, np.sign(program.b), program.b))


def _with_bounds_as_rows(program: Canonical) -> tuple[Canonical, np.ndarray]:
    """The program with its bounds as the first inequalities, and the positions of those rows."""
    identity, sides = sp.eye_array(len(program.c)), np.concatenate([-program.lower, program.upper])
    present, zero = np.flatnonzero(sides < np.inf), program.zero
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
    """Rows with a slack and one variable, at most one for each variable, the curved cones' by preference."""
    A = program.A
    rows = np.flatnonzero(np.diff(A.indptr) == 1)
    rows = rows[(rows >= program.zero) & (A.data[A.indptr[rows]] != 0)]
    # The nearest bound defines a variable: subtracting a distant one would cancel its digits.
    distance = abs(program.b[rows] / A.data[A.indptr[rows]])
    rows = rows[np.lexsort((distance, rows < program.zero + program.nonneg))]
    return np.sort(rows[np.unique(A.indices[A.indptr[rows]], return_index=True)[1]])


def _unpacking(cones: tuple[Block, ...]) -> sp.csr_array:
    """The isometry from scaled triangles to full matrices. It leaves the other blocks as they are."""

    def of_block(block: Block) -> Any:
        if not isinstance(block, PSD):
            return sp.eye_array(block.size)
        rows, columns = np.indices(block.shape).reshape(2, -1)
        high, low = np.maximum(rows, columns), np.minimum(rows, columns)
        positions = (np.arange(block.entries), high * (high + 1) // 2 + low)
        return sp.coo_array((np.where(high == low, 1, np.sqrt(0.5)), positions))

    return sp.block_diag([of_block(block) for block in cones], format="csr")


def _stored(matrix: Any) -> Any:
    """Dense if small or full, since dense problems of one shape share their compiled program."""
    entries = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if entries <= _SMALL_ENTRIES or matrix.nnz >= _DENSE_SHARE * entries else matrix
