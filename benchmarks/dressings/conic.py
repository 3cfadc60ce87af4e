"""Plants an optimum, a Farkas ray or an improving ray in min c·x subject to Ax = b, x in a product of cones."""

import functools

import numpy as np
import scipy.linalg

from benchmarks.dressings import triples
from benchmarks.dressings.case import Case, Rng, amounts, coefficients, signs, slight, symmetric, three_rows
from fnipm_jax.problems.blocks import PSD, Block, Free, NonNegative, SecondOrder, Triples, mirror_of

CONDITION = 300
"""The largest condition number of the linearised optimality conditions."""


def atoms(cones: tuple[Block, ...]) -> list[Block]:
    """The irreducible cones: each curved block, which holds one cone, and each linear variable."""
    return [
        atom
        for block in cones
        for atom in ([type(block)(1)] * block.size if isinstance(block, Free | NonNegative) else [block])
    ]


def is_curved(cones: tuple[Block, ...]) -> bool:
    """Whether any block is not linear."""
    return any(isinstance(block, SecondOrder | PSD | Triples) for block in cones)


def plant(rng: Rng, kind: str, m: int, cones: tuple[Block, ...]) -> Case:
    """A problem of this kind with m rows. The last block must be non-negative."""
    kinds = {"optimal": _optimal, "infeasible": _infeasible, "unbounded": _unbounded}
    return (kinds | {"barely infeasible": _barely_infeasible})[kind](rng, m, cones)


def _reflection(rng: Rng, order: int) -> tuple[np.ndarray, float]:
    """Orthogonal dyadic columns and their common length, near 1: the Householder matrix (v·v) I - 2 v vᵀ."""
    v = signs(rng, order) * rng.integers(1, 4, order)
    unit = 2 ** np.rint(np.log2(v @ v))
    return (v @ v * np.eye(order) - 2 * np.outer(v, v)) / unit, v @ v / unit


def _frame(rng: Rng, atom: Block) -> np.ndarray:
    """The rows are mutually orthogonal extreme rays whose sum is interior: a Jordan frame, up to scale."""
    if isinstance(atom, PSD):
        return np.array([np.outer(q, q).ravel() for q in _reflection(rng, atom.size)[0]])
    if isinstance(atom, SecondOrder):
        Q, length = _reflection(rng, atom.size - 1)
        return np.array([[length, *Q[0]], [length, *-Q[0]]])
    return signs(rng, 1, 1) if isinstance(atom, Free) else np.ones((1, 1))


def _interior(rng: Rng, cones: tuple[Block, ...], dual: bool = False) -> np.ndarray:
    parts = []
    for atom in atoms(cones):
        if isinstance(atom, Triples):
            parts.append(triples.interior(rng, atom, dual))
            continue
        frame = _frame(rng, atom)
        parts.append(amounts(rng, len(frame)) @ frame * (not (dual and isinstance(atom, Free))))
    return np.concatenate(parts)


def _complementary(rng: Rng, cones: tuple[Block, ...]) -> tuple[np.ndarray, np.ndarray]:
    """A strictly complementary (x, s). In a curved first block both are on the boundary."""
    pairs: list[np.ndarray] = []
    for atom in atoms(cones):
        if isinstance(atom, Triples):
            pairs.append(triples.complementary(rng, atom, on_boundary=not pairs))
            continue
        frame = _frame(rng, atom)
        primal = (rng.random(len(frame)) < 0.5) | isinstance(atom, Free)
        if not pairs and len(frame) > 1:
            primal[:2] = True, False
        pairs.append(np.array([primal, ~primal]) * amounts(rng, len(frame)) @ frame)
    x, s = np.hstack(pairs)
    return x, s


def _product(atom: Block, part: np.ndarray, free: float) -> np.ndarray:
    """The matrix L of the Jordan product with a vector; `free` for a free variable."""
    identity = np.eye(atom.size)
    if isinstance(atom, PSD):
        matrix = part.reshape(atom.shape)
        return (np.kron(matrix, identity) + np.kron(identity, matrix)) / 2
    arrow = part[0] * identity
    arrow[0] = arrow[:, 0] = part
    return free * identity if isinstance(atom, Free) else arrow


def _linearised(cones: tuple[Block, ...], x: np.ndarray, s: np.ndarray) -> list[np.ndarray]:
    """L(s) and L(x), or what stands for them on a nonsymmetric cone."""
    blocks, start = [], 0
    for atom in atoms(cones):
        own = slice(start, start := start + atom.entries)
        if isinstance(atom, Triples):
            blocks.append(triples.linearised(atom, x[own], s[own]))
        else:
            blocks.append((_product(atom, s[own], 0), _product(atom, x[own], 1)))
    return [scipy.linalg.block_diag(*side) for side in zip(*blocks, strict=True)]


@functools.cache
def _symmetric_basis(cones: tuple[Block, ...]) -> np.ndarray:
    mirror = mirror_of(cones)
    identity = np.eye(len(mirror))
    return scipy.linalg.orth(identity + identity[mirror])


def _jacobian(A: np.ndarray, x: np.ndarray, s: np.ndarray, cones: tuple[Block, ...]) -> np.ndarray | None:
    """∂x/∂(b, c) from  A dx = db,  L(s) dx + L(x)(dc - Aᵀdy) = 0; None if that system is ill-conditioned.

    With strict complementarity it is regular exactly when both solutions are non-degenerate, and so unique.
    """
    U, (m, n) = _symmetric_basis(cones), A.shape
    Ls, Lx = (U.T @ side for side in _linearised(cones, x, s))
    system = np.block([[A @ U, np.zeros((m, m))], [Ls @ U, -Lx @ A.T]])
    spectrum = np.linalg.svd(system, compute_uv=False)
    if spectrum[0] > CONDITION * spectrum[-1]:
        return None
    jacobian = U @ np.linalg.solve(system, scipy.linalg.block_diag(np.eye(m), -Lx))[:-m]
    return jacobian[:, : m + n * is_curved(cones)]


def _matrix(rng: Rng, m: int, cones: tuple[Block, ...]) -> np.ndarray:
    return symmetric(coefficients(rng, m, sum(block.entries for block in cones)), cones)


def _case(kind: str, A: np.ndarray, b: np.ndarray, c: np.ndarray, cones: tuple[Block, ...]) -> Case:
    m, n = A.shape
    lower = np.concatenate(
        [np.full(block.entries, 0 if isinstance(block, NonNegative) else -np.inf) for block in cones]
    )
    unknown = np.zeros(n), np.zeros(m), np.zeros(n), np.zeros((n, m + n * is_curved(cones)))
    return Case(A, c, b, b, lower, np.full(n, np.inf), cones, kind, *unknown)


def _optimal(rng: Rng, m: int, cones: tuple[Block, ...]) -> Case:
    while True:
        A, (x, s) = _matrix(rng, m, cones), _complementary(rng, cones)
        if (jacobian := _jacobian(A, x, s, cones)) is not None:
            c = coefficients(rng, m) @ A + s
            return _case("optimal", A, A @ x, c, cones).replace(x=x, jacobian=jacobian)


def _infeasible(rng: Rng, m: int, cones: tuple[Block, ...]) -> Case:
    """The last row and side are set so that -Aᵀy is inside the dual cone and b·y is the margin."""
    A, b, y = _matrix(rng, m, cones), coefficients(rng, m), signs(rng, m) * amounts(rng, m) / 2
    y[-1] = np.sign(y[-1])
    A[-1] -= y[-1] * (y @ A + _interior(rng, cones, dual=True))
    b[-1] -= y[-1] * (y @ b - amounts(rng))
    c = coefficients(rng, m) @ A + _interior(rng, cones, dual=True)
    return _case("infeasible", A, b, c, cones).replace(farkas=y)


def _barely_infeasible(rng: Rng, m: int, cones: tuple[Block, ...]) -> Case:
    """The first row is a combination of two others, with a slightly different side."""
    A, y = _matrix(rng, m, cones), three_rows(rng, m)
    A[0] -= y[0] * (y @ A)
    b, c = A @ _interior(rng, cones), coefficients(rng, m) @ A + _interior(rng, cones, dual=True)
    b[0] += y[0] * slight(rng)
    return _case("barely infeasible", A, b, c, cones).replace(farkas=y)


def _unbounded(rng: Rng, m: int, cones: tuple[Block, ...]) -> Case:
    """The last column and cost are set so that Ad = 0 and -c·d is the margin. Some cones rest along d."""
    blocks = atoms(cones)
    moving = rng.random(len(blocks)) < 0.7
    moving[rng.integers(len(blocks) - 1)] = False
    d = np.repeat(moving, [atom.entries for atom in blocks]) * _interior(rng, cones) / 2
    d[-1] = 1
    while np.linalg.matrix_rank(A := _orthogonal_to(d, _matrix(rng, m, cones))) < m:
        pass
    c, x = _orthogonal_to(d, _matrix(rng, 1, cones))[0], _interior(rng, cones)
    c[-1] -= amounts(rng)
    return _case("unbounded", A, A @ x, c, cones).replace(x=x, ray=d)


def _orthogonal_to(d: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.column_stack([rows[:, :-1], -(rows[:, :-1] @ d[:-1])])
