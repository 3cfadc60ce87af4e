"""The system in the variables: one dense matrix of order n, which suits many inequalities in few variables.

Eliminating the slack r of a row  a·x + σr = b  leaves the pivot E = σ²/H_r on that row, and an equality has
the regularization in its place. The elastics of a soft row add their own terms to E. With
g' = g - σ f_r/H_r,

    (H + P + AᵀE⁻¹A) dx = f + AᵀE⁻¹g',        dy = E⁻¹(g' - A dx).
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.orthant import DiagonalFrame
from fnipm_jax.kkt.base import KKT, Factorization, Regularization, stiffness, with_diagonal
from fnipm_jax.kkt.linalg.factor import Factor
from fnipm_jax.kkt.linalg.mixed import mixed_factor, narrowed
from fnipm_jax.kkt.operators.base import Operator, add_diagonal
from fnipm_jax.kkt.operators.quadratic import Quadratic
from fnipm_jax.kkt.operators.slacks import unit_columns, without_unit_columns
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.xla import once


class ByVariables(KKT):
    """Eliminates every slack and every row of a program with a polyhedral cone."""

    def __init__(self, A: Operator, P: Quadratic | None, kind: type[Factor], mixed: bool = False) -> None:
        self._A, self.P, self._kind = A, P, kind
        self._coupling = None if P is None or P.coupling is None else P.coupling.as_array()
        self._slacks, self._transpose = unit_columns(A), without_unit_columns(A).transposed()
        self._narrow = narrowed(self._transpose) if mixed else None

    @with_diagonal
    def factor(
        self, frame: Frame, regularization: Regularization, retry: bool = True, second: Array | None = None
    ) -> Factorization:
        assert isinstance(frame, DiagonalFrame)
        A, slacks, (shift, _, floor) = self._A.in_frame(frame), self._slacks, regularization
        weights = frame.diagonal
        pivots = jnp.broadcast_to(floor, (self._A.rows, len(shift)))
        if slacks is not None:
            weights, slack_weights = slacks.split(weights)
            pivots = jnp.maximum(pivots, slacks.by_row(slacks.slopes**2 * slack_weights))
        transpose, inverse, H = self._transpose, 1 / pivots, stiffness(weights)

        def formed(transpose: Operator, cast: Callable[[Array], Array]) -> Array:
            gram = add_diagonal(transpose.gram(DiagonalFrame.weighing(cast(inverse))), cast(H))
            return (
                gram
                if self.P is None or self._coupling is None
                else gram + cast(self.P.weight * self._coupling)
            )

        def multiply(v: Array) -> Array:
            product = H * v + transpose.apply(inverse * transpose.adjoint(v))
            return product + self.P.weight * self.P.coupling.apply(v) if self.P and self.P.coupling else product

        def exact() -> Factor:
            gram = formed(transpose, jnp.asarray)
            return self._kind.corrected(gram, shift, jnp.zeros_like(shift), retry, multiply, second)

        if self._narrow is None:
            invert = (factor := exact()).solver()
        else:
            factor, invert = mixed_factor(
                self._kind, formed(self._narrow, narrowed), exact, multiply, shift, second
            )

        def solve(f: Array, g: Array) -> tuple[Array, Array]:
            of_columns = f
            if slacks is not None:
                of_columns, of_slacks = slacks.split(of_columns)
                g -= slacks.by_row(slacks.slopes * slack_weights * of_slacks)
            dv = jnp.where(weights == 0, 0, invert(of_columns + transpose.apply(once(g * inverse))))
            dy = once((g - transpose.adjoint(dv)) * inverse)
            if slacks is not None:
                dv = lanes.concatenate(dv, slack_weights * (of_slacks + slacks.slopes * slacks.by_slack(dy)))
            return dv, dy

        return Factorization(A, solve, factor.attempts, factor.shift, factor.failed())
