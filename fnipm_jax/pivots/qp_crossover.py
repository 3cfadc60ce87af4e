"""A QP's answer with its active constraints met exactly, by a primal-dual active-set method.

A round puts the active variables at their bounds, and takes the Newton step for the others. It then frees those
whose multiplier has the wrong sign, and holds those that have left their bounds. From an interior answer one
round usually suffices. The step is the least one, so a singular P or dependent constraints do no harm.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fnipm_jax.derivatives.sensitivity import solve_sensitivity
from fnipm_jax.pivots.form import VertexForm
from fnipm_jax.pivots.pushes import Hint
from fnipm_jax.runtime import lanes

ROUNDS = 10


class _ActiveRound(NamedTuple):
    z: Array
    w: Array
    held: Array
    left: Array


def exact_pair(form: VertexForm, hint: Hint, wanted: Array) -> tuple[Array, Array, Array]:
    """z, w and which variables are held at a bound, in the lanes that are wanted."""
    model, cone, (primal, dual) = form.test.model, form.cone, form.tolerances

    def one_round(last: _ActiveRound) -> _ActiveRound:
        at_upper = last.z == form.upper
        sides = form.reduced(jnp.where(last.held, jnp.where(at_upper, -1, 1), 0).astype(last.z.dtype))
        v, y, face = form.variables(last.z), last.w[form.n :], cone.dual_part(sides, sides)
        f = cone.dual_residual(jnp.where(sides == 0, model.A.adjoint(y) - model.gradient(v), 0), 0 * face)
        dv, minus_dy = solve_sensitivity(
            model.solver, cone, cone.limit(v, face, face)[0], v, 0 * primal, f, model.b - model.A.apply(v)
        )
        v, y = v + dv, y - minus_dy
        z, w = form.pair(v, y, model.gradient(v) - model.A.adjoint(y))
        z, w = jnp.where(last.held, last.z, z), jnp.where(last.held, w, 0)
        freed = (jnp.where(at_upper, w, -w) > dual) & (form.lower < form.upper)
        outside = jnp.maximum(form.lower - z, z - form.upper) > primal
        left = jnp.where(lanes.anywhere(freed | outside)[0], last.left - 1, 0)
        return _ActiveRound(jnp.clip(z, form.lower, form.upper), w, (last.held & ~freed) | outside, left)

    first = _ActiveRound(hint.z, hint.w, hint.held, jnp.where(wanted, jnp.int32(ROUNDS), 0))
    return lanes.while_loop(lambda own: own.left > 0, one_round, first)[:3]
