"""The linear system of a derivative:  (H + P) dv + Aᵀu = f,  A dv = g,  with H = GᵀQ(w)G.

At a degenerate optimum the system is singular. It is therefore solved by a few rounds of refinement with a
regularised factor. Every round adds the same multiple of the null space, while the true corrections shrink, so
weights that sum to zero cancel it. What is left is the least-squares solution of least norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.cones.base import Cone, SymmetricCone
from fnipm_jax.kkt.base import KKT, Regularization
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.lanes import Tree

WEIGHTS = (1, 1, 1, 1, 1, -5)
MOST_ROUNDS = 100
"""P and a nonsymmetric cone may have eigenvalues near the regularization, so rounds go on while they gain."""

Round = Callable[[Tree], tuple[Tree, Tree]]
"""From a residual to the next one, and the correction."""


def solve_sensitivity(
    kkt: KKT, cone: Cone, w: Tree, v: Tree, mu: Array, f: Tree, g: Array
) -> tuple[Tree, Array]:
    """(dv, u) at the equilibrated solution v. `mu` is the level of the central path, and 0 at its limit."""
    eps = float(jnp.finfo(g.dtype).eps)
    curved = jnp.zeros_like(mu, bool) if kkt.P is None else lanes.largest(kkt.P.diagonal) > 0
    # At a vertex H is 0 or infinite. Any floor in place of 0 is then refined away in one round.
    vertex = (mu == 0) & cone.polyhedral & ~curved
    at_limit = jnp.where(vertex, 1, thresholds.LIMIT_MU(g.dtype))
    floor = jax.tree.map(
        lambda v: jnp.where(mu > 0, mu * thresholds.CENTRE_FLOOR(g.dtype) / (1 + v**2), at_limit), v
    )
    shift = jnp.where(
        vertex & (eps < 1e-10), thresholds.VERTEX_SHIFT(g.dtype), thresholds.FACE_SHIFT(g.dtype)
    ).astype(g.dtype)
    frame = cone.frame(cone.inverse(w), w, floor)
    level = jnp.where(mu > 0, jnp.minimum(mu, 1), 1)
    leading = level * thresholds.LEADING_FLOOR(g.dtype)
    if kkt.P is not None and cone.polyhedral:
        # Nor must the shift of a leading row's 1/δ hide P's small eigenvalues.
        shift, leading = (
            jnp.where(curved, 4 * eps, shift),
            jnp.where(curved, thresholds.QUADRATIC_LEADING_FLOOR(g.dtype), leading),
        )
    system = kkt.factor(frame, Regularization(shift, level * shift, leading))

    def refine(residual: Tree) -> tuple[Tree, Tree]:
        f, g = residual
        dv, dy = system.solve(f, g)
        return (lanes.subtract(f, kkt.dual_side(system, frame, dv, dy)), g - system.A.apply(dv)), (dv, -dy)

    rhs = lanes.widen((frame.covector(f), g), lanes.width((w, f, g)))
    fixed = kkt.P is None and isinstance(cone, SymmetricCone)
    dv, u = (_in_fixed_rounds if fixed else _until_settled)(refine, rhs)
    return frame.primal(dv), u


def _in_fixed_rounds(refine: Round, rhs: Tree) -> Tree:
    def weighted(carry: tuple[Tree, Tree], weight: Array) -> tuple[tuple[Tree, Tree], None]:
        residual, correction = refine(carry[0])
        return (residual, lanes.move(carry[1], weight, correction)), None

    return lax.scan(weighted, (rhs, lanes.zeros_like(rhs)), jnp.asarray(WEIGHTS, rhs[1].dtype))[0][1]


class _Rounds(NamedTuple):
    residual: Tree
    correction: Tree
    answer: Tree
    """With the weights (1, ..., 1, 1 - done)."""
    change: Array
    """The size of the difference of the last two corrections."""
    done: Array
    going: Array


def _until_settled(refine: Round, rhs: Tree) -> Tree:
    zeros, none = lanes.zeros_like(rhs), jnp.zeros_like(lanes.largest(rhs))
    accuracy = thresholds.SETTLED(none.dtype)

    def one_more(last: _Rounds) -> _Rounds:
        residual, correction = refine(last.residual)
        difference = lanes.subtract(last.correction, correction)
        answer, change = lanes.move(last.answer, last.done, difference), lanes.largest(difference)
        count, gains = last.done + 1, change < last.change
        going = (count < len(WEIGHTS)) | (gains & (count < MOST_ROUNDS))
        going &= count * change > accuracy * lanes.largest(answer)
        return _Rounds(residual, correction, answer, change, count, going)

    first = _Rounds(rhs, zeros, zeros, none, none, none == 0)
    return lanes.while_loop(lambda rounds: rounds.going, one_more, first).answer
