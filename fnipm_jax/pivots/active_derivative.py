"""The linear system of a derivative, solved with the last factor of `ActiveSet`.

    (H + P) dv + Aᵀu = f,        A dv = g.

H is huge on the variables that are held at a bound, which therefore move by f/H, and is zero on the others.
A row whose slack and elastics are all held is active. In any other row one of them is free, and the equation
of that one gives u.
"""

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.ipm.model import Model
from fnipm_jax.kkt.operators.slacks import unit_columns
from fnipm_jax.pivots.working_set import WorkingSet
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import matmul
from fnipm_jax.runtime.xla import once

ROUNDS = 2
"""The second solve refines the first, since the factor has been through many updates."""


def solve_with_working_set(
    model: Model, P: Array, A: Array, working: WorkingSet, H: Array, f: Array, g: Array
) -> tuple[Array, Array]:
    """(dv, u) for a tile whose dense matrices are P and A."""
    n, units, held = len(P), unit_columns(model.A), H > 1
    moves, forces = once((jnp.where(held, f / H, 0), jnp.where(held, 0, f)))
    known = jnp.zeros_like(g)
    if units is not None:  # Each slope is 1 or -1.
        g, known = g - units.by_row(units.slopes * moves[n:]), units.by_row(units.slopes * forces[n:])
    dx, u, changes, reactions = lanes.by_member(_solve_member, P, A, working, forces[:n], moves[:n], g, known)
    if units is not None:
        dx = lanes.concatenate(dx, units.slopes * units.by_slack(g - changes))
        reactions = lanes.concatenate(reactions, units.slopes * units.by_slack(u))
    # The reaction on a held variable is tiny beside H, but reverse mode multiplies the quotient by H again.
    return jnp.where(held, (f - reactions) / H, dx), u


def _solve_member(
    P: Array, A: Array, working: WorkingSet, forces: Array, moves: Array, g: Array, known: Array
) -> tuple[Array, Array, Array, Array]:
    """dx, u, A dx and P dx + Aᵀu."""
    n, P = len(P), (P + P.T) / 2

    def refined(_: Array, last: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        dx, u, changes, reactions = last
        step, multipliers = working.newton_step(
            P, once(reactions - forces), once(jnp.concatenate([moves - dx, g - changes]))
        )
        dx, u = once((dx + step, u - multipliers[n:]))
        return dx, u, matmul(A, dx), matmul(P, dx) + matmul(u, A)

    return lax.fori_loop(
        0, ROUNDS, refined, (jnp.zeros_like(forces), known, jnp.zeros_like(g), matmul(known, A))
    )
