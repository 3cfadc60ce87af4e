"""The normal equations of T A in place of A, for a T that makes the rows nearly orthogonal:

    (H + P) dv - (TA)ᵀz = f,        T A dv = T g,        dy = Tᵀz.

A D Aᵀ has the square of A's condition number, which is too much for float32 from a few hundred on. T is the
inverse of a shifted Cholesky factor of A Aᵀ, found once before the loop.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.orthant import DiagonalFrame
from fnipm_jax.kkt.base import KKT, Factorization, Regularization
from fnipm_jax.kkt.by_rows import ByRows
from fnipm_jax.kkt.linalg.factor import Factor, least_shift
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.kkt.operators.dense import Dense
from fnipm_jax.kkt.operators.quadratic import Quadratic
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree

OBLIQUE = 20.0
"""T is the identity unless a row is this many times longer than its part outside the span of earlier rows."""
DEPENDENT = 0.02
"""Nor if a row of T A is shorter than this. It is then rounding error, which must not become an equation."""


class Orthogonalized(KKT):
    """For a dense A without slacks, on a polyhedral cone. `store` gives a matrix the form that A has."""

    def __init__(
        self, A: Operator, P: Quadratic | None, kind: type[Factor], store: Callable[[Operator], Operator]
    ) -> None:
        self._A, self.P, self._kind = A, P, kind
        ones = jnp.ones_like(A.adjoint(jnp.ones((A.rows, 1), jnp.float32)))
        gram = A.gram(DiagonalFrame.weighing(ones))
        shift, lengths = 4 * least_shift(ones.dtype) * ones[0], jnp.sqrt(lanes.diagonal(gram))
        T = kind.of(gram, shift, 0 * shift).inverse()
        oblique = lanes.largest(lanes.diagonal(T) * lengths) > OBLIQUE

        def orthogonal(plain: tuple[Array, Array]) -> tuple[Array, Array]:
            product = lax.map(A.adjoint, T)
            left = jnp.where(lengths > 0, jnp.sqrt(lanes.contract(product, product, 1)), 1)
            wanted = oblique & (lanes.largest(1 / left) < 1 / DEPENDENT) & (lengths > 0)[:, None]
            # Each row keeps its length, to which the regularization is suited.
            return lanes.select(wanted, lanes.scale((lengths / left)[:, None], (T, product)), plain)

        plain = lanes.widen((jnp.eye(A.rows, dtype=T.dtype)[..., None], A.as_array()), T.shape[-1])
        self._T, self._product = (
            store(Dense.of(matrix)) for matrix in lanes.if_any(oblique, orthogonal, plain)
        )

    def factor(
        self, frame: Frame, regularization: Regularization, retry: bool = True, second: Array | None = None
    ) -> Factorization:
        system = ByRows(self._product, self.P, self._kind).factor(frame, regularization, retry, second)

        def solve(f: Tree, g: Array) -> tuple[Tree, Array]:
            dv, z = system.solve(f, self._T.apply(g))
            return dv, self._T.adjoint(z)

        return system._replace(A=self._A.in_frame(frame), solve=solve)
