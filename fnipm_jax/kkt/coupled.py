"""The system by rows where H + P is not diagonal: two dense factors, of order N and m.

With L Lᵀ = H + P and W = L⁻¹Aᵀ,

    (WᵀW + δ) dy = g - WᵀL⁻¹f,        dv = L⁻ᵀ(L⁻¹f + W dy).
"""

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import Frame
from fnipm_jax.kkt.base import KKT, Factorization, Regularization, stiffness
from fnipm_jax.kkt.linalg.cholesky import Cholesky
from fnipm_jax.kkt.linalg.lapack import solve_lower
from fnipm_jax.kkt.operators.base import Operator, add_diagonal
from fnipm_jax.kkt.operators.quadratic import Quadratic
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


class CoupledByRows(KKT):
    """It serves any P on any cone."""

    def __init__(self, A: Operator, P: Quadratic) -> None:
        self._A, self.P = A, P
        diagonal = lanes.flatten(P.diagonal)
        matrix = jnp.zeros((0, 0, 1), diagonal.dtype) if P.coupling is None else P.coupling.as_array()
        rest = (0, len(diagonal) - len(matrix))
        self._matrix = add_diagonal(jnp.pad(matrix, (rest, rest, (0, 0))), diagonal)

    def factor(
        self, frame: Frame, regularization: Regularization, retry: bool = True, second: Array | None = None
    ) -> Factorization:
        assert self.P is not None
        A, like, (shift, floor, _) = self._A.in_frame(frame), self.P.diagonal, regularization
        count = len(shift)

        @jax.vmap
        def in_frame(row: Array) -> Array:
            return lanes.flatten(frame.covector(lanes.unflatten(row, like)))

        P = in_frame(in_frame(self.P.weight * lanes.widen(self._matrix, count)).swapaxes(0, 1))
        weights = lanes.flatten(frame.weight(lanes.widen(jax.tree.map(jnp.ones_like, like), count)))
        lower = Cholesky.of(add_diagonal(P, stiffness(weights)), shift, jnp.zeros_like(shift)).lower
        units = lanes.widen(jnp.eye(self._A.rows, dtype=shift.dtype)[..., None], count)
        W = solve_lower(lower, jax.vmap(lambda y: lanes.flatten(A.adjoint(y)))(units).T)

        def multiply(y: Array) -> Array:
            return lanes.matmul(W.mT, lanes.matmul(W, y.T[..., None]))[..., 0].T

        factor = Cholesky.corrected(lanes.matmul(W.mT, W).T, shift, floor, retry, multiply, second)
        invert = factor.solver()

        def solve(f: Tree, g: Array) -> tuple[Tree, Array]:
            half = solve_lower(lower, lanes.flatten(f).T[..., None])
            dy = invert(g - lanes.matmul(W.mT, half)[..., 0].T)
            dv = solve_lower(lower, half + lanes.matmul(W, dy.T[..., None]), transpose=True)[..., 0].T
            return lanes.unflatten(jnp.where(weights == 0, 0, dv), f), dy

        return Factorization(A, solve, factor.attempts, factor.shift, factor.failed())
