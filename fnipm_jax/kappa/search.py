"""A search for LPs with κ̄ > 1, by gradient ascent through the centre."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.api import solve
from fnipm_jax.ipm.method import require
from fnipm_jax.kappa.curve import KappaCurve, kappa_curve
from fnipm_jax.kappa.instances import Instance, planted, require_integer
from fnipm_jax.problems.linear import LP
from fnipm_jax.problems.precision import cast, with_precision
from fnipm_jax.problems.random import Optimum
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime.lanes import matmul
from fnipm_jax.runtime.modes import default_modes

RATE = 0.03
"""Adam's step size at the start, from which it falls to zero along a cosine."""
DECAYS = (0.9, 0.99)
"""Adam's memory for the gradient and for its square."""
SMALLEST = 1e-2
"""The positive entries of x* and s* stay between this share of ζ and ζ, so that the optimum stays unique."""


class Ascent(NamedTuple):
    """What a search found.

    Attributes:
        found: the `Instance` with the largest κ(ζ, ν) on the way.
        history: (steps,), κ(ζ, ν) before each step; NaN where the centre was not found.
        before, after: the `KappaCurve` of the start and of `found`.
    """

    found: Instance
    history: Array
    before: KappaCurve
    after: KappaCurve


class _Design(NamedTuple):
    A: Array
    sizes: Array
    """x* + s*, (n,)."""


@default_modes()
def ascend(start: Instance, nu: float = 0.03, steps: int = 300) -> Ascent:
    """Raise κ(ζ, ν) at one ν by changing A, x* and s*, with ζ = ‖x* + s*‖∞. Works under `jit` and `vmap`.

    κ̄ itself is flat wherever it equals 1, so it cannot serve as the objective. The supports of x* and s* are
    kept, and b and c follow from them, so the planted point stays optimal.

    Args:
        start: an `Instance` with A (m, n), as `instance` returns it.
        nu: (), where on the path to raise κ, between 0 and 1.
        steps: the number of gradient steps; static under `jit`.
    """
    require("nu", nu, lambda nu: (nu > 0) & (nu < 1), "between 0 and 1")
    require_integer("steps", steps, 1)
    return with_precision(start, lambda dtype: _ascend(*cast((start, nu), dtype), steps), start.lp.was_float64)


@functools.partial(jax.jit, static_argnums=2)
def _ascend(start: Instance, nu: Array, steps: int) -> Ascent:
    gradient = jax.value_and_grad(lambda design: _kappa(_build(start, design), nu), has_aux=True)

    def step(carry: tuple, count: Array) -> tuple[tuple, Array]:
        design, moments, best = carry
        (kappa, centred), slope = gradient(design)
        kappa = jnp.where(centred, kappa, jnp.nan)
        best = jax.tree.map(lambda new, old: jnp.where(kappa > best[0], new, old), (kappa, design), best)
        moments, move = _adam(moments, slope, count)
        rate = RATE * jnp.cos(jnp.pi / 2 * (count - 1) / steps)
        sizes = jnp.clip(design.sizes + rate * start.zeta * move.sizes, SMALLEST * start.zeta, start.zeta)
        return (_Design(design.A + rate * move.A, sizes), moments, best), kappa

    first = _Design(start.lp.A, start.optimum.x + start.optimum.s)
    zero = jax.tree.map(jnp.zeros_like, first)
    counts = jnp.arange(1, steps + 1, dtype=nu.dtype)
    (_, _, (_, best)), history = lax.scan(step, (first, (zero, zero), (jnp.zeros_like(nu), first)), counts)
    found = _build(start, best)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), start, found)
    curves = jax.vmap(kappa_curve)(both.lp, both.zeta)
    return Ascent(found, history, *(KappaCurve(*(field[i] for field in curves)) for i in range(2)))


def _build(start: Instance, design: _Design) -> Instance:
    x, s = (jnp.where(part > 0, design.sizes, 0) for part in (start.optimum.x, start.optimum.s))
    y = start.optimum.y
    c = matmul(y, design.A) + s
    return planted(LP(design.A, matmul(design.A, x), c), Optimum(x, y, s, matmul(c, x)))


def _kappa(given: Instance, nu: Array) -> tuple[Array, Array]:
    """κ(ζ, ν) with a derivative, and whether the centre was found."""
    lp, _, zeta = given
    perturbed = LP(lp.A, (1 - nu) * lp.b + nu * zeta * lp.A.sum(1), (1 - nu) * lp.c + nu * zeta)
    centre = solve(perturbed, smoothing=nu * zeta**2)
    return jnp.sqrt((centre.x**2 + centre.s**2).mean() / 2) / zeta, centre.status == Status.OPTIMAL


def _adam(moments: tuple[_Design, _Design], slope: _Design, count: Array) -> tuple[tuple, _Design]:
    """The new moments, and a direction whose entries are of order 1."""
    fast, slow = DECAYS
    tiny = np.finfo(count.dtype).eps
    slope = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), slope)
    mean = jax.tree.map(lambda old, g: fast * old + (1 - fast) * g, moments[0], slope)
    power = jax.tree.map(lambda old, g: slow * old + (1 - slow) * g * g, moments[1], slope)
    move = jax.tree.map(
        lambda a, b: a / (1 - fast**count) / (jnp.sqrt(b / (1 - slow**count)) + tiny), mean, power
    )
    return (mean, power), move
