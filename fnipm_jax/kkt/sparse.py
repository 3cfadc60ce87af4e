"""A sparse LDLᵀ of the quasi-definite KKT matrix, for all cones but the semidefinite one.

The diagonal block of the columns A₁ is eliminated by sparse products, and a tape factors what is left:

    [ A₁ D₁ A₁ᵀ + δ     A₂   ] [ dy  ]   [ g - A₁ D₁ f₁ ]
    [ A₂ᵀ             -D₂⁻¹  ] [ dv₂ ] = [     -f₂      ],        dv₁ = D₁ (f₁ + A₁ᵀdy).

D includes the diagonal of P. The columns that its other entries couple are in A₂, and those entries join D₂⁻¹.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.nonsymmetric import NonsymmetricFrame
from fnipm_jax.cones.orthant import DiagonalFrame
from fnipm_jax.cones.product import ProductFrame
from fnipm_jax.cones.second_order import SecondOrderFrame
from fnipm_jax.kkt.analysis import Analysis
from fnipm_jax.kkt.base import KKT, Factorization, Regularization, stiffness, with_diagonal
from fnipm_jax.kkt.linalg.factor import padding
from fnipm_jax.kkt.linalg.indexing import take
from fnipm_jax.kkt.linalg.sums import Coefficients, Sums
from fnipm_jax.kkt.linalg.tape import ONE, Step, Tables, Tape
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.kkt.operators.quadratic import Quadratic
from fnipm_jax.kkt.tail import Tail
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.lanes import Tree, flatten, unflatten


class TapeLayout(NamedTuple):
    """The tables of one analysis. The matrix is a sum of terms, each two entries of A times a weight."""

    tape: Tables
    assembly: Sums
    """The `Sums` that fill the tape's slots from (D₁, -D₂⁻¹, 1, minus the weight of P)."""
    left: np.ndarray
    right: np.ndarray
    """The two entries of each term. The index after A's last stands for 1, and those of P's coupling follow."""
    diagonal: np.ndarray
    """The slot of each diagonal entry."""
    is_kept: np.ndarray
    leading: np.ndarray
    """Which rows have an entry in a kept column."""
    variables: np.ndarray
    """The kept columns that are variables. The extra ones follow them, and only help to represent D."""
    nodes: np.ndarray
    """The row of the matrix for each kept variable."""
    tail: Tail | None = None


@functools.lru_cache(maxsize=8)
def layout_of(analysis: Analysis, step: Step) -> TapeLayout:
    """The tape of an analysis, and the terms that fill it."""
    tape, matrix, kept = Tape(analysis.symbolic, analysis.signs, step), analysis.matrix, analysis.kept
    nodes, columns = np.arange(len(analysis.signs)), len(matrix.signs)
    diagonal = tape.slot_of(nodes, nodes)
    targets = np.concatenate([tape.slot_of(analysis.rows, analysis.columns), diagonal[matrix.height :], [ONE]])
    direct, coupled = np.full(len(analysis.direct), columns), np.full(len(analysis.coupled), columns + 1)
    first = np.concatenate([analysis.left, analysis.direct, len(matrix.rows) + 1 + analysis.coupled])
    assembly = Sums(
        targets, np.concatenate([analysis.weights, direct, coupled, kept, [columns]]), tape.size, step.one_call
    )
    left, right = (
        np.pad(side, (0, len(targets) - len(side)), constant_values=len(matrix.rows))
        for side in (first, analysis.right)
    )
    is_kept = np.isin(np.arange(columns), kept)
    leading = np.isin(np.arange(matrix.height), matrix.rows[analysis.direct])
    kept_nodes = np.where(is_kept, analysis.nodes, 0)[: matrix.variables]
    tail = Tail(analysis.tail, tape, analysis.signs) if analysis.tail else None
    return TapeLayout(
        tape.tables,
        assembly,
        left,
        right,
        diagonal,
        is_kept,
        leading,
        kept[kept < matrix.variables],
        kept_nodes,
        tail,
    )


class SparseLDL(KKT):
    """A tape's pivots are safe, so it never fails."""

    def __init__(self, A: Operator, P: Quadratic | None, layout: TapeLayout, analysis: Analysis) -> None:
        self._A, self.P, self._layout, self._values = A, P, layout, A.entries()
        self._squares = A.map(jnp.square)
        self._matrix = analysis.matrix if analysis.matrix.groups else None
        self._coefficients = None if self._matrix and self._matrix.extras else self._products(self._values)

    def _products(self, values: Array) -> Coefficients:
        layout, values = self._layout, jnp.pad(values, ((0, 1), (0, 0)), constant_values=1)
        if self.P is not None and self.P.coupling is not None:
            values = lanes.concatenate(values, self.P.coupling.entries())
        return layout.assembly.arrange(take(values, layout.left) * take(values, layout.right))

    def _scaling(self, frame: Frame) -> tuple[Array, Coefficients]:
        """The diagonal D of all columns, the extra ones included, and the coefficients that it multiplies."""
        if (matrix := self._matrix) is None:
            assert isinstance(frame, DiagonalFrame) and self._coefficients is not None
            return frame.diagonal, self._coefficients
        groups = zip((group for group in matrix.groups if not group.full), matrix.extras, strict=True)
        weights, extras, values = [], [], [self._values]
        for part in frame.parts if isinstance(frame, ProductFrame) else (frame,):
            if isinstance(part, DiagonalFrame):
                weights.append(part.diagonal)
                continue
            if isinstance(part, NonsymmetricFrame):
                weights.append(part.entries((0, 0), (1, 1), (2, 2)))
                extras.append(part.entries((0, 1), (0, 2), (1, 2)))
                continue
            assert isinstance(part, SecondOrderFrame)
            (first, count, *_), (entries, targets, size) = next(groups)
            diagonal, *vectors = part.low_rank()
            sums = Sums(targets, matrix.columns[entries] - first, size)
            coefficients = sums.arrange(take(self._values, entries))
            weights.append(diagonal)
            values += [sums(coefficients, lanes.as_columns(vector)) for vector in vectors]
            extras.append(jnp.asarray(np.repeat([1, -1], count)[:, None], diagonal.dtype))
        return flatten(weights + extras), self._coefficients or self._products(lanes.concatenate(*values))

    @with_diagonal
    def factor(
        self, frame: Frame, regularization: Regularization, retry: bool = True, second: Array | None = None
    ) -> Factorization:
        shift, floor, leading_floor = regularization
        layout, A, m = self._layout, self._A.in_frame(frame), self._A.rows
        variables, kept = layout.variables, len(layout.diagonal) - m
        weights, coefficients = self._scaling(frame)
        is_kept = layout.is_kept[: len(layout.nodes), None]
        solved_for = is_kept & (weights[: len(is_kept)] != 0)
        if kept:
            weights = jnp.where(layout.is_kept[:, None], -stiffness(weights), weights)
        weights = jnp.pad(weights, ((0, 1), (0, 0)), constant_values=1)
        if self.P is not None and self.P.coupling is not None:
            weights = lanes.concatenate(weights, -self.P.weight[None])
        entries = layout.assembly(coefficients, weights)
        diagonal = jnp.abs(take(entries, layout.diagonal))
        extra = padding(diagonal[:m], shift, floor)
        if kept:
            if isinstance(frame, DiagonalFrame):
                # A row whose variables all tend to their bounds has a pivot far below any fixed floor.
                whole = self._squares.apply(frame.diagonal)
                leading_floor = jnp.minimum(leading_floor, thresholds.LEADING_SHARE(whole.dtype) * whole)
            extra += jnp.where(layout.leading[:, None], jnp.maximum(leading_floor - diagonal[:m], 0), 0)
            extra = lanes.concatenate(extra, shift * diagonal[m:])
        factor = layout.tape.factor(entries, extra)
        invert: Callable[[Array], Array] = functools.partial(layout.tape.solve, factor)
        if layout.tail is not None:
            invert = layout.tail.solver(entries, factor, extra)

        def solve(f: Tree, g: Array) -> tuple[Tree, Array]:
            weighted, others = frame.weight(f), []
            if variables.size:
                weighted = unflatten(jnp.where(is_kept, 0, flatten(weighted)), f)
                others.append(-take(flatten(f), variables))
            others.append(jnp.zeros((kept - len(variables), 1), g.dtype))
            unknowns = invert(lanes.concatenate(g - A.apply(weighted), *others))
            dv = frame.weight(lanes.add(f, A.adjoint(unknowns[:m])))
            if variables.size:
                dv = unflatten(jnp.where(solved_for, take(unknowns, layout.nodes), flatten(dv)), f)
            return dv, unknowns[:m]

        return Factorization(A, solve, jnp.ones_like(shift, jnp.int32), shift, jnp.zeros_like(shift, bool))
