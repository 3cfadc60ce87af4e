"""The normal equations  (A D Aᵀ + δ) dy = g - A D f,  with D = (H + P)⁻¹ for a diagonal P. Their order is m."""

from jax import Array

from fnipm_jax.cones.base import Frame
from fnipm_jax.cones.orthant import DiagonalFrame
from fnipm_jax.kkt.base import KKT, Factorization, Regularization, with_diagonal
from fnipm_jax.kkt.linalg.factor import Factor
from fnipm_jax.kkt.linalg.mixed import mixed_factor, narrowed
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.kkt.operators.quadratic import Quadratic
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


class ByRows(KKT):
    """Eliminates every variable. It serves all cones, and suits a matrix with few rows."""

    def __init__(self, A: Operator, P: Quadratic | None, kind: type[Factor], mixed: bool = False) -> None:
        self._A, self.P, self._kind = A, P, kind
        self._narrow = narrowed(A) if mixed else None

    @with_diagonal
    def factor(
        self, frame: Frame, regularization: Regularization, retry: bool = True, second: Array | None = None
    ) -> Factorization:
        A, gram = self._A.normal_matrix(frame)
        shift, floor, _ = regularization

        def multiply(y: Array) -> Array:
            return A.apply(frame.weight(A.adjoint(y)))

        def exact(gram: Array) -> Factor:
            return self._kind.corrected(gram, shift, floor, retry, multiply, second)

        if self._narrow is None:
            invert = (factor := exact(gram)).solver()
        else:
            assert isinstance(frame, DiagonalFrame)
            rough = self._narrow.gram(DiagonalFrame.weighing(narrowed(frame.diagonal)))
            factor, invert = mixed_factor(
                self._kind, rough, lambda: exact(self._A.gram(frame)), multiply, shift, second
            )

        def solve(f: Tree, g: Array) -> tuple[Tree, Array]:
            dy = invert(g - A.apply(frame.weight(f)))
            return frame.weight(lanes.add(f, A.adjoint(dy))), dy

        return Factorization(A, solve, factor.attempts, factor.shift, factor.failed())
