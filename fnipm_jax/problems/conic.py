"""Semidefinite programs, and programs over a product of cones."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.cones.base import Cone
from fnipm_jax.cones.exponential import ExponentialCones
from fnipm_jax.cones.orthant import Orthant, OrthantWithFree
from fnipm_jax.cones.power import PowerCones
from fnipm_jax.cones.product import Product
from fnipm_jax.cones.second_order import SecondOrderCones
from fnipm_jax.cones.semidefinite import SemidefiniteCones
from fnipm_jax.ipm.model import Guess, Model
from fnipm_jax.ipm.prepare import Outcome
from fnipm_jax.kkt.linalg.indexing import take
from fnipm_jax.kkt.operators.base import Blocks, Operator
from fnipm_jax.kkt.operators.dense import Dense
from fnipm_jax.kkt.operators.quadratic import Quadratic
from fnipm_jax.kkt.operators.sparse import Sparse
from fnipm_jax.problems.base import Problem, as_operator, problem
from fnipm_jax.problems.blocks import (
    PSD,
    Block,
    Exponential,
    Group,
    NonNegative,
    Power,
    SecondOrder,
    Triples,
    groups_of,
    mirror_of,
)
from fnipm_jax.problems.hessian import in_model
from fnipm_jax.problems.solution import Residuals, Solution
from fnipm_jax.problems.sparse import Pattern, SparseMatrix
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


def _asymmetry(entries: Any, mirrored: Any, axis: Any) -> Any:
    """Whether entries differ from their mirror images by more than single-precision rounding would explain."""
    size = abs(entries).max(axis=axis, initial=0, keepdims=True)
    return (abs(entries - mirrored) > 1e-5 * size).any(axis=axis)


def _known(data: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(data))


def _refuse_asymmetry(name: str, asymmetric: np.ndarray) -> None:
    if asymmetric.any():
        which = f"[{np.flatnonzero(asymmetric)[0]}]" if asymmetric.ndim else ""
        raise ValueError(f"{name}{which} is not symmetric: give each matrix in full, with both triangles")


@problem
class SDP(Problem):
    """min ⟨C, X⟩ subject to ⟨Aᵢ, X⟩ = bᵢ, X ⪰ 0; its dual is max b·y subject to Σ yᵢAᵢ + S = C, S ⪰ 0.

    A pytree. The solution's x and s are the matrices X and S, (n, n).

    Attributes:
        A: (m, n, n), full symmetric matrices.
        b: (m,).
        C: (n, n), symmetric.
    """

    A: Any
    b: Any
    C: Any

    axes = {"A": "mnn", "b": "m", "C": "nn"}

    @property
    def polyhedral(self) -> bool:
        return False

    @property
    def has_matrices(self) -> bool:
        return True

    def solution_shapes(self) -> tuple[tuple[int, ...], ...]:
        sizes = self.sizes()
        return (sizes["n"],) * 2, (sizes["m"],), (sizes["n"],) * 2

    def check_values(self) -> None:
        for name, batch in self.batch_shapes().items():
            if name != "b" and not batch and _known(getattr(self, name)):
                matrices = np.asarray(getattr(self, name), float)
                _refuse_asymmetry(name, _asymmetry(matrices, matrices.mT, (-2, -1)))

    def is_valid(self, model: Model) -> Array:
        A, C = (jnp.moveaxis(matrices, -1, 0) for matrices in (self.A, self.C))
        asymmetric = _asymmetry(A, A.mT, (-2, -1)).any(1) | _asymmetry(C, C.mT, (-2, -1))
        return super().is_valid(model) & ~asymmetric

    def model(self) -> Model:
        A, C = (self.A + self.A.swapaxes(1, 2)) / 2, (self.C + self.C.swapaxes(0, 1)) / 2
        return Model(Dense.of(A[:, None]), self.b, C[None], SemidefiniteCones())

    def guess(self, model: Model, x: Array, y: Array, s: Array) -> Guess:
        return Guess(x[None], y, s[None])

    def present(self, v: Array, y: Array, s: Array) -> tuple[Array, Array, Array]:
        return v[0], y, s[0]


@problem
class ConeProgram(Problem):
    """min ½xᵀPx + c·x subject to Ax = b, with x in a product of cones. A pytree.

    The multipliers have Aᵀy + s = Px + c, with s in the dual cones, and zero on the free variables. Only
    `Exponential` and `Power` differ from their duals.

    Attributes:
        A: (m, n), dense or sparse.
        b: (m,).
        c: (n,).
        cones: the blocks of x in order: `Free`, `NonNegative`, `SecondOrder`, `PSD`, `Exponential` and
            `Power`. A `PSD(p)` block takes p² entries, the full matrix row by row, and must be symmetric in c
            and in each row of A.
        P: None, or (n, n) as for `QP`.
        integer_columns, rank_one_blocks: what the file of which this is the relaxation asked to be integer or
            of rank one, counted from 0. No solve uses them.
    """

    A: Any
    b: Any
    c: Any
    cones: tuple[Block, ...]
    P: Any = None
    integer_columns: tuple[int, ...] = dataclasses.field(default=(), kw_only=True)
    rank_one_blocks: tuple[int, ...] = dataclasses.field(default=(), kw_only=True)

    axes = {"A": "mn", "b": "m", "c": "n", "P": "nn"}

    def __post_init__(self) -> None:
        cones = tuple(self.cones) if isinstance(self.cones, list | tuple) else (self.cones,)
        if not all(isinstance(block, Block) for block in cones):
            raise ValueError(
                "cones must hold Free, NonNegative, SecondOrder, PSD, Exponential or Power blocks, "
                f"not {cones!r}"
            )
        object.__setattr__(self, "cones", cones)
        super().__post_init__()

    def sizes(self) -> dict[str, int]:
        sizes, covered = super().sizes(), sum(block.entries for block in self.cones)
        if covered != sizes["n"]:
            raise ValueError(f"cones cover {covered} variables, but c has {sizes['n']}")
        return sizes

    @property
    def polyhedral(self) -> bool:
        return all(group.kind is NonNegative for group in groups_of(self.cones))

    def rank(self) -> int:
        return sum(block.entries if isinstance(block, Triples) else block.size for block in self.cones)

    @property
    def nonsymmetric(self) -> tuple[str, ...]:
        return tuple(group.kind.__name__ for group in groups_of(self.cones) if issubclass(group.kind, Triples))

    def split(self, vector: Any) -> list[Any]:
        """A vector (..., n), such as a solution's x or s, as one array a block.

        `PSD` blocks are (..., p, p), and `Exponential` and `Power` blocks (..., count, 3).
        """
        ends = np.cumsum([block.entries for block in self.cones])
        return [
            vector[..., end - block.entries : end].reshape(*vector.shape[:-1], *block.shape)
            for block, end in zip(self.cones, ends, strict=True)
        ]

    def _mirrored(self, data: Any, gather: Any) -> tuple[Any, Any]:
        """The entries of A or c, with the variables on the first axis, and their mirror images."""
        if not isinstance(data, SparseMatrix):
            # By transposes, since a table with an index for each entry would be a constant of the program.
            parts = ((gather(data, group.indices), group.kind is PSD) for group in groups_of(self.cones))
            return data, self._ungrouped(
                [own.swapaxes(1, 2) if square else own for own, square in parts], gather
            )
        mirror = mirror_of(self.cones)
        rows, columns, n = data.pattern.rows.astype(np.int64), data.pattern.columns, len(mirror)
        keys, wanted = rows * n + columns, rows * n + mirror[columns]
        order = np.argsort(keys)
        partner = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
        stored = (keys[partner] == wanted).reshape(-1, *[1] * (data.values.ndim - 1))
        return data.values, gather(data.values, partner) * stored

    def check_values(self) -> None:
        super().check_values()
        for name, batch in self.batch_shapes().items():
            data = getattr(self, name)
            if name in "Ac" and not batch and _known(data) and self.has_matrices:
                data = jax.tree.map(lambda leaf: np.asarray(leaf, float).T, data)
                _refuse_asymmetry(name, _asymmetry(*self._mirrored(data, operator.getitem), 0))

    @property
    def has_matrices(self) -> bool:
        return any(group.kind is PSD for group in groups_of(self.cones))

    def _by_variable(self) -> Any:
        return self.A if isinstance(self.A, SparseMatrix) else self.A.swapaxes(0, 1)

    def is_valid(self, model: Model) -> Array:
        valid = super().is_valid(model)
        for data in (self._by_variable(), self.c) if self.has_matrices else ():
            asymmetric = _asymmetry(*self._mirrored(data, take), 0)
            valid &= ~asymmetric.any(tuple(range(asymmetric.ndim - 1)))
        return valid

    def model(self) -> Model:
        A, c = self._by_variable(), self.c
        if self.has_matrices:
            A, c = (lanes.summed(self._mirrored(data, take)) / 2 for data in (A, c))
        elif isinstance(A, SparseMatrix):
            A = A.values
        groups = groups_of(self.cones)
        operators = tuple(self._operator(A, group) for group in groups)
        cones = tuple(_cone(group, c.dtype) for group in groups)
        if self.polyhedral:
            return Model(operators[0], self.b, c, cones[0], P=self._quadratic(c))
        c = self._grouped(c)
        return Model(Blocks(operators), self.b, c, Product.of(cones), P=self._quadratic(c))

    def _touches(self, *kinds: type[Block]) -> bool:
        """Whether P may have an entry in a block of these kinds."""
        own = [group.indices.ravel() for group in groups_of(self.cones) if group.kind in kinds]
        if not own or not isinstance(self.P, SparseMatrix):
            return bool(own)
        return bool(np.isin([self.P.pattern.rows, self.P.pattern.columns], np.concatenate(own)).any())

    def _quadratic(self, like: Tree) -> Quadratic | None:
        """P with the variables in the order of the groups. On a matrix it sees only the symmetric part."""
        if (P := self.P) is None:
            return None
        order = np.concatenate([group.indices.ravel() for group in groups_of(self.cones)])
        if isinstance(P, SparseMatrix) and not self._touches(PSD):
            place = np.argsort(order)
            P = SparseMatrix(
                P.values, Pattern(place[P.pattern.rows], place[P.pattern.columns], P.pattern.shape)
            )
        else:
            P = as_operator(P).as_array()
            for axis in (0, 1):
                P = take((P + take(P, mirror_of(self.cones), axis)) / 2, order, axis)
        return in_model(P, like, self._touches(PSD, SecondOrder, Exponential, Power))

    def _operator(self, entries: Array, group: Group) -> Operator:
        if not isinstance(self.A, SparseMatrix):
            return Dense.of(jnp.moveaxis(take(entries, group.indices), -2, 0))
        pattern = self.A.pattern
        place = np.full(pattern.shape[1], -1)
        place[group.indices.ravel()] = np.arange(group.indices.size)
        own = np.flatnonzero(place[pattern.columns] >= 0)
        part = Pattern(pattern.rows[own], place[pattern.columns[own]], (pattern.shape[0], group.indices.size))
        return Sparse(take(entries, own), part, group.indices.shape)

    def _grouped(self, vector: Array) -> Tree:
        if self.polyhedral:
            return vector
        return tuple(take(vector, group.indices) for group in groups_of(self.cones))

    def _ungrouped(self, parts: Tree, gather: Any = take) -> Any:
        """The inverse of `_grouped`, also for NumPy's arrays."""
        indices = [group.indices for group in groups_of(self.cones)]
        pairs = zip(parts, indices, strict=True)
        flat = [part.reshape(own.size, *part.shape[own.ndim :]) for part, own in pairs]
        order = np.argsort(np.concatenate([own.ravel() for own in indices]), kind="stable")
        return gather((jnp if gather is take else np).concatenate(flat), order)

    def guess(self, model: Model, x: Array, y: Array, s: Array) -> Guess:
        return Guess(self._grouped(x), y, self._grouped(s))

    def present(self, v: Tree, y: Array, s: Tree) -> tuple[Array, Array, Array]:
        if self.polyhedral:
            return v, y, s
        x, s = self._ungrouped(v), self._ungrouped(s)
        if self.P is not None and self.has_matrices:  # the two triangles of Px round differently
            s = lanes.summed(self._mirrored(s, take)) / 2
        return x, y, s


def _cone(group: Group, dtype: Any) -> Cone:
    if group.kind is Exponential:
        return ExponentialCones()
    if group.kind is Power:
        return PowerCones(jnp.asarray(np.array(group.alpha)[:, None], dtype))
    if group.kind is not NonNegative:
        return SemidefiniteCones() if group.kind is PSD else SecondOrderCones()
    if not group.free.any():
        return Orthant()
    return OrthantWithFree(jnp.asarray(~group.free[:, None], dtype))


@problem
class DualForm(ConeProgram):
    """A cone program that is reported from its dual side: min -b·x subject to s = c - Aᵀx in the cones.

    The solution's x (m,) and s (n,) are that problem's variables and slacks, and y (n,) is their multiplier.
    """

    has_vertices = False

    def equations(self, model: Model) -> Tree:
        return None  # b holds the costs

    def guess(self, model: Model, x: Array, y: Array, s: Array) -> Guess:
        return super().guess(model, y, x, s)

    def solution_shapes(self) -> tuple[tuple[int, ...], ...]:
        x, y, s = super().solution_shapes()
        return y, x, s

    def present(self, v: Tree, y: Array, s: Tree) -> tuple[Array, Array, Array]:
        multiplier, x, slack = super().present(v, y, s)
        return x, multiplier, slack

    def report(self, outcome: Outcome) -> Solution:
        solution = super().report(outcome)
        if (trace := solution.trace) is not None:
            trace["primal_residual"], trace["dual_residual"] = trace["dual_residual"], trace["primal_residual"]
        status = outcome.status
        swapped = (status == Status.PRIMAL_INFEASIBLE) | (status == Status.DUAL_INFEASIBLE)
        return dataclasses.replace(
            solution,
            objective=-outcome.objective,
            status=jnp.where(swapped, Status.PRIMAL_INFEASIBLE + Status.DUAL_INFEASIBLE - status, status),
            residuals=Residuals(*reversed(solution.residuals)),
        )
