"""From min c·x with x and Ax + b in CBF's cones, to min c̄·v with Āv = b̄ and v in our cones.

Each of CBF's cones is the image of one of ours under an invertible map. So (x, Ax + b) = Tu for a
block-diagonal T, and v is the part of u that is neither zero nor determined by the rest.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fnipm_jax.files.affine import AffineMap
from fnipm_jax.files.records import Domain
from fnipm_jax.kkt.linalg.indexing import ranges
from fnipm_jax.problems.blocks import PSD, Block, Exponential, Free, NonNegative, Power, SecondOrder, mirror_of

MOST_CANCELLATION = 1e4
"""A row a·xⱼ + b defines xⱼ only if |a|, 1/|a| and |b/a| are within this: the substitution costs digits."""

_ZERO, _FREE, _LINEAR, _QUADRATIC, _EXPONENTIAL, _POWER, _MATRIX = range(7)
"""The kinds of entries, in the order in which they stand in v."""
_KINDS = {"L=": _ZERO, "F": _FREE, "L+": _LINEAR, "L-": _LINEAR, "Q": _QUADRATIC, "QR": _QUADRATIC}
_KINDS |= {"EXP": _EXPONENTIAL, "EXP*": _EXPONENTIAL, "POW": _POWER, "POW*": _POWER, "PSD": _MATRIX}
_DUALS = {"F": "L=", "L=": "F", "EXP": "EXP*", "EXP*": "EXP", "POW": "POW*", "POW*": "POW"}


class StandardForm(NamedTuple):
    """min c·v + constant subject to Av = b and v in the cones, whose dual is Aᵀw + z = c.

    The model that it came from has the variables x, and the multipliers y of its rows.
    """

    A: sp.csr_array
    b: np.ndarray
    c: np.ndarray
    cones: tuple[Block, ...]
    constant: float
    x_of_v: AffineMap
    y_of_w: AffineMap
    v_of_x: AffineMap
    w_of_y: AffineMap
    rows: np.ndarray
    """The model's row for each row of A."""
    positions: np.ndarray
    """The position in the model's (x, Ax + b) for each entry of v."""


def duals_of(domains: Sequence[Domain]) -> tuple[Domain, ...]:
    """The dual cones."""
    return tuple(domain._replace(name=_DUALS.get(domain.name, domain.name)) for domain in domains)


def standard_form(
    A: sp.csr_array, b: np.ndarray, c: np.ndarray, variables: Sequence[Domain], rows: Sequence[Domain]
) -> StandardForm:
    """The form of min c·x subject to x in the cones `variables` and Ax + b in the cones `rows`.

    An inequality or a row of a curved cone gets a slack. If it holds a single free variable, that slack
    replaces both the variable and the row. Free rows and variables that are fixed at zero are left out, and so
    is the lower triangle of a matrix's rows: a row stands for the mean of itself and its mirror image.
    """
    (m, n), domains = A.shape, (*variables, *rows)
    kinds = np.repeat([_KINDS[domain.name] for domain in domains], [domain.size for domain in domains])
    mirror, identity = _mirror(rows), sp.eye_array(m, format="csr")
    mean, stated = (identity + identity[mirror]) / 2, np.where(mirror < np.arange(m), _FREE, kinds[n:])
    defining, defined, slopes = _definitions(A, b, kinds[:n], stated)
    needed = np.concatenate([kinds[:n] != _ZERO, kinds[n:] > _FREE])
    needed[defined] = False
    positions = np.flatnonzero(needed)
    positions = positions[np.argsort(kinds[positions], kind="stable")]
    kept = np.setdiff1d(np.flatnonzero(stated != _FREE), defining)

    T, inverse = _change_of_basis(domains)
    spread = T[:, positions]
    slacks, solved = mean @ spread[n:], sp.csr_array((1 / slopes, (defined, defining)), shape=(n, m)) @ mean
    x_of_v = AffineMap(spread[:n] + solved @ slacks, -(solved @ b))
    matrix = (A @ x_of_v.matrix - slacks).tocsr()[kept]
    matrix.eliminate_zeros()
    chosen = mean[kept]
    free, linear = (int((kinds[positions] == kind).sum()) for kind in (_FREE, _LINEAR))
    return StandardForm(
        A=matrix,
        b=-(A @ x_of_v.constant + b)[kept],
        c=x_of_v.matrix.T @ c,
        cones=_blocks(free, linear, domains),
        constant=float(c @ x_of_v.constant),
        x_of_v=x_of_v,
        # A defining row has the multiplier that makes the reduced cost of its free variable zero.
        y_of_w=AffineMap(chosen.T - (chosen @ A @ solved).T, solved.T @ c),
        v_of_x=AffineMap(inverse[positions]).after(
            AffineMap(sp.vstack([sp.eye_array(n), A]), np.concatenate([np.zeros(n), b]))
        ),
        w_of_y=AffineMap(chosen.sign()),
        rows=kept,
        positions=positions,
    )


def _mirror(domains: Sequence[Domain]) -> np.ndarray:
    """For each entry the one across the diagonal of its matrix, or itself."""
    blocks = (PSD(math.isqrt(own.size)) if own.name == "PSD" else Free(own.size) for own in domains)
    return mirror_of((Free(0), *blocks))


def _definitions(
    A: sp.csr_array, b: np.ndarray, variable_kinds: np.ndarray, row_kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that each define one free variable by their slack; those variables; and their coefficients.

    A curved cone's row is preferred, and then the one with the least shift.
    """
    rows = np.flatnonzero((np.diff(A.indptr) == 1) & (row_kinds > _FREE))
    columns, slopes = A.indices[A.indptr[rows]], A.data[A.indptr[rows]]
    mild = (abs(slopes) <= MOST_CANCELLATION) & (np.maximum(1, abs(b[rows])) <= MOST_CANCELLATION * abs(slopes))
    usable = mild & (variable_kinds[columns] == _FREE)
    rows, columns, slopes = rows[usable], columns[usable], slopes[usable]
    order = np.lexsort((abs(b[rows] / slopes), row_kinds[rows] == _LINEAR))
    best = order[np.unique(columns[order], return_index=True)[1]]
    return rows[best], columns[best], slopes[best]


def _blocks(free: int, linear: int, domains: Sequence[Domain]) -> tuple[Block, ...]:
    quadratic = [SecondOrder(domain.size) for domain in domains if _KINDS[domain.name] == _QUADRATIC]
    exponential = sum(_KINDS[domain.name] == _EXPONENTIAL for domain in domains)
    alphas = [domain.alpha for domain in domains if _KINDS[domain.name] == _POWER]
    matrices = [PSD(math.isqrt(domain.size)) for domain in domains if domain.name == "PSD"]
    blocks = (Free(free), NonNegative(linear), *quadratic, Exponential(exponential), Power(alphas), *matrices)
    return tuple(block for block in blocks if block.size)


def _leading_map(domain: Domain) -> np.ndarray:
    """The map from the first entries of our cone to those of CBF's. The other entries are the same in both."""
    match domain.name:
        case "QR":  # 2pq ≥ ‖w‖², with p = (t + u)/√2 and q = (t − u)/√2
            return np.array([[1, 1], [1, -1]]) / math.sqrt(2)
        case "EXP":  # p ≥ q·exp(r/q), with (p, q, r) = (z, y, x)
            return np.array([[0.0, 0, 1], [0, 1, 0], [1, 0, 0]])
        case "EXP*":  # p ≥ −r·exp(q/r − 1), with (p, q, r) = (z, −x − y, −y)
            return np.array([[0.0, 0, 1], [-1, -1, 0], [0, -1, 0]])
        case "POW*":  # (p/α)^α·(q/(1 − α))^(1 − α) ≥ |r|
            return np.diag([domain.alpha, 1 - domain.alpha])
    return np.zeros((0, 0))


def _change_of_basis(domains: Sequence[Domain]) -> tuple[sp.csr_array, sp.csr_array]:
    """T and its inverse."""
    starts: dict[Domain, list[int]] = defaultdict(list)
    total = 0
    for domain in domains:
        starts[domain].append(total)
        total += domain.size
    diagonal, rows, columns, forward, backward = np.ones(total), [], [], [], []
    for domain, firsts in starts.items():
        local = _leading_map(domain)
        if domain.name == "L-":
            diagonal[ranges(np.array(firsts), np.full(len(firsts), domain.size))] = -1
        i, j = np.add.outer(firsts, np.indices(local.shape).reshape(2, -1)).swapaxes(0, 1).reshape(2, -1)
        diagonal[i] = 0
        rows.append(i)
        columns.append(j)
        forward.append(np.tile(local.ravel(), len(firsts)))
        backward.append(np.tile(np.linalg.inv(local).ravel(), len(firsts)))

    def assembled(values: list[np.ndarray]) -> sp.csr_array:
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return sp.csr_array(entries, shape=(total, total)) + sp.diags_array(diagonal, format="csr")

    return assembled(forward), assembled(backward)
