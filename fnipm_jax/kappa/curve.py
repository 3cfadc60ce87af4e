"""The curve κ(ζ, ν) of Section 2.3.3 of the thesis, and its maximum κ̄(ζ)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.ipm.method import require
from fnipm_jax.kappa.centres import Centre, Path
from fnipm_jax.kappa.peak import Bracket, Peak
from fnipm_jax.kappa.safe_step import largest_safe_theta
from fnipm_jax.problems.base import as_array
from fnipm_jax.problems.linear import LP
from fnipm_jax.problems.precision import cast, default_tol, is_traced, with_precision
from fnipm_jax.problems.structure import structure_of
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.modes import default_modes
from fnipm_jax.runtime.plan import Plan, Request
from fnipm_jax.runtime.tiles import Tiled

GRID = np.array([10 ** (-k / 4) for k in (*range(13), 14)] + [1e-4, 1e-5, 1e-6, 1e-7, 1e-8])
"""The default values of ν. They thin out where the path has become nearly straight."""
STEP_LIMIT = 200
"""The most steps between two values of ν."""
REFINEMENTS = 4
"""The most centres spent on locating the peak."""


class KappaCurve(NamedTuple):
    """κ along the path of one LP. Entries are NaN from where the path was lost, and then so are the scalars.

    Attributes:
        nu: (K,), the values of ν.
        kappa: (K,), κ(ζ, ν) = √(‖x(ν)‖² + ‖s(ν)‖²) / (ζ√(2n)).
        delta: (K,), the proximity δ(x, s; νζ²) of the points at which κ was measured.
        theta: (K,), the largest θ for which the feasibility step (2.15)-(2.17) from there keeps δ ≤ 1/√2.
        peak: (), the largest κ away from ν = 1: the highest local maximum, or the last value if that is higher.
        peak_nu: (), the ν of the peak.
        kappa_bar: (), max(1, peak), the maximum of κ from the last ν to 1.
    """

    nu: Array
    kappa: Array
    delta: Array
    theta: Array
    peak: Array
    peak_nu: Array
    kappa_bar: Array


def kappa_bar(lp: LP, zeta: Any) -> Array:
    """κ̄(ζ), the maximum of κ(ζ, ν) over 1e-8 ≤ ν ≤ 1 (from 1e-4 in float32). Works under `jit` and `vmap`.

    Args:
        lp: an `LP` with A (m, n).
        zeta: (), the ζ > 0 of the start ζ(e, 0, e). May be traced.

    Returns:
        A scalar of at least 1, or NaN if the path could not be followed, as for an LP without an optimum.
    """
    return kappa_curve(lp, zeta).kappa_bar


@default_modes()
def kappa_curve(lp: LP, zeta: Any, nu: Any = None) -> KappaCurve:
    """κ(ζ, ν) on the centres of the perturbed problems. Works under `jit` and `vmap`; has no derivative.

    Every centre is verified: δ ≤ 1e-8, and each residual is below 2e-12 of the terms of its equation (1e-4 and
    7e-6 in float32).

    Args:
        lp: an `LP` with A (m, n).
        zeta: (), the ζ > 0 of the start ζ(e, 0, e). May be traced.
        nu: (K,), decreasing values in (0, 1]. By default 19 from 1 to 1e-8, or in float32 the 15 down to 1e-4.
            May be traced.
    """
    zeta, nu = as_array("zeta", zeta), as_array("nu", nu)
    _check(lp, zeta, nu)

    def compute(dtype: np.dtype) -> KappaCurve:
        grid = GRID[default_tol(dtype) <= GRID] if nu is None else nu
        return _curve(*cast((lp, zeta, grid), dtype))

    return with_precision(lp, compute, lp.was_float64, is_traced((zeta, nu)))


def _check(lp: Any, zeta: Any, nu: Any) -> None:
    if not isinstance(lp, LP):
        raise TypeError(f"lp must be an LP, in standard form, not {type(lp).__name__}")
    for name, batch in lp.batch_shapes().items():
        if batch:
            raise ValueError(f"{name} has the leading axes {batch}: use jax.vmap for a batch")
    if not lp.sizes()["n"]:
        raise ValueError("lp must have at least one variable")
    if zeta is None or np.shape(zeta):
        raise ValueError(f"zeta must be one number, not {zeta!r}: use jax.vmap for several")
    require("zeta", zeta, lambda zeta: (zeta > 0) & (zeta < np.inf), "positive and finite")
    if nu is not None:
        if np.ndim(nu) != 1 or not len(nu):
            raise ValueError(f"nu must have shape (K,) with K ≥ 1, but its shape is {np.shape(nu)}")
        require("nu", nu, lambda nu: (nu > 0) & (np.diff(nu, prepend=1) <= 0), "decreasing and in (0, 1]")


@jax.jit
def _curve(lp: LP, zeta: Array, nu: Array) -> KappaCurve:
    structure = structure_of(lanes.one_lane(lp).model(), with_pattern=False)
    expansions = 16 * (structure.rows + structure.variables)
    request = Request(structure, nu.dtype.itemsize, "by_rows", extra_numbers=expansions)
    return Tiled(_follow, request, (lp, zeta, nu), KappaCurve(nu, nu, nu, nu, zeta, zeta, zeta))(lp, zeta, nu)


class _Walk(NamedTuple):
    centre: Centre
    peak: Peak
    bracket: Bracket


def _follow(plan: Plan, lp: LP, zeta: Array, grid: Array) -> KappaCurve:
    """Visit ν = 1, the grid, and then the guesses at the peak, all with one compiled step."""
    zeta, grid = lanes.widen((zeta, grid), plan.width)
    path = Path(lp.model().planned(plan).with_kkt(), zeta)
    count = len(grid)

    def visit(walk: _Walk, stop: Array) -> tuple[_Walk, tuple[Array, Array, Array]]:
        centre, peak, bracket = walk
        refining = stop > count
        promising = refining & (bracket.height >= (1 - 1e-3) * peak.height) & ~jnp.isnan(centre.delta)
        listed = jnp.where(stop == 0, 1, grid[jnp.clip(stop - 1, 0, count - 1)])
        target = jnp.where(refining, jnp.where(promising, bracket.guess, centre.nu), listed)
        start = walk._replace(centre=lanes.select(promising, bracket.centre, centre))
        centre, peak, found = _walk_to(path, start, target)
        bracket = lanes.select(
            promising, bracket.narrowed(path, centre), lanes.select(refining, bracket, found)
        )
        peak = lanes.select(stop == count, peak.including(path, centre, True), peak)
        kappa = jnp.sqrt(path.squared_kappa(centre)[0])
        return _Walk(centre, peak, bracket), (kappa, centre.delta, centre.feasibility)

    first = path.start()
    start = _Walk(first, Peak(jnp.zeros_like(zeta), first.nu), Bracket.empty(first))
    (last, peak, _), rows = lax.scan(visit, start, jnp.arange(1 + count + REFINEMENTS))
    kappa, delta, directions = (row[1 : 1 + count] for row in rows)
    curves = (kappa, delta, lax.map(largest_safe_theta, directions))
    height = jnp.sqrt(peak.height)
    scalars = (height, peak.nu, jnp.maximum(height, 1))
    return KappaCurve(
        grid,
        *(jnp.where(jnp.isnan(delta), jnp.nan, curve) for curve in curves),
        *(jnp.where(jnp.isnan(last.delta), jnp.nan, scalar) for scalar in scalars),
    )


def _walk_to(path: Path, walk: _Walk, target: Array) -> _Walk:
    """Step until ν = `target`, watching for the peak on the way. A lane that does not arrive is lost."""

    def under_way(carry: tuple[_Walk, Array]) -> Array:
        centre = carry[0].centre
        return ((centre.nu != target) | jnp.isinf(centre.delta)) & ~jnp.isnan(centre.delta)

    def step(carry: tuple[_Walk, Array]) -> tuple[_Walk, Array]:
        (before, peak, bracket), steps = carry
        after = path.step(before, target, under_way(carry))
        after = after._replace(delta=jnp.where(steps < STEP_LIMIT, after.delta, jnp.nan))
        return _Walk(after, peak.including(path, after), bracket.including(path, before, after)), steps + 1

    return lanes.while_loop(under_way, step, (walk, jnp.zeros_like(target, jnp.int32)))[0]
