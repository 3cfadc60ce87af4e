"""How far the costs and the active bounds of an LP can move before its optimal basis changes."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.ipm.scaling import power_of_two
from fnipm_jax.problems.bounded import with_infinities
from fnipm_jax.problems.linear import LP, GeneralLP
from fnipm_jax.problems.precision import cast, is_traced, with_precision
from fnipm_jax.problems.solution import AT_LOWER, AT_UPPER, BASIC, NO_BASIS, Solution
from fnipm_jax.problems.sparse import SparseMatrix
from fnipm_jax.runtime import thresholds
from fnipm_jax.runtime.lanes import matmul
from fnipm_jax.runtime.modes import default_modes

BALANCING_PASSES = 4


class Range(NamedTuple):
    """The least and the greatest value."""

    lower: Array
    upper: Array


class Ranging(NamedTuple):
    """The ranges of the `costs` (n,), and of the active bound of the `columns` (n,) and the `rows` (m,)."""

    costs: Range
    columns: Range
    rows: Range


@default_modes()
def ranging(problem: LP | GeneralLP, solution: Solution) -> Ranging:
    """The values that each cost, and each active bound, can take while the basis stays optimal.

    One datum moves at a time, both sides of an equality together. Within its range a cost leaves x as it is,
    and a bound y and s. At a degenerate vertex these may last beyond it, with another basis. It works under
    `jit` and `vmap`.

    Args:
        problem: an `LP` or a `GeneralLP`; one, or a batch.
        solution: its solution, from `Simplex` or `crossover=True`.

    Returns:
        `costs`, `columns` and `rows`, each with the arrays `lower` and `upper`. A row that does not bind has
        the range of its nearer limit, from its activity on. They are NaN for a column that is at no bound, for
        a row without limits, and for a member without a basis.
    """
    if not isinstance(problem, LP | GeneralLP):
        raise TypeError(f"problem must be an LP or a GeneralLP, not {type(problem).__name__}")
    if problem.penalties is not None:
        raise ValueError("ranging takes no row_penalty: state each violation as a column with its own cost")
    if not isinstance(solution, Solution) or solution.basis is None:
        raise ValueError("solution must have a basis: solve with crossover=True, or with fn.Simplex()")
    batch, batches, sizes = np.shape(solution.status), problem.batch_shapes(), problem.sizes()
    for name, codes, length in zip(("columns", "rows"), solution.basis, (sizes["n"], sizes["m"]), strict=True):
        if np.shape(codes) != (wanted := (*batch, length)):
            raise ValueError(
                f"solution.basis.{name} must have shape {wanted} for this problem, not {np.shape(codes)}"
            )
    if wrong := [name for name, own in batches.items() if own not in ((), batch)]:
        raise ValueError(f"{wrong[0]} has the leading axes {batches[wrong[0]]}, but the solution has {batch}")
    given = solution.x, solution.y, solution.s, *solution.basis

    def compute(dtype: np.dtype) -> Ranging:
        # Float32 cannot tell a small rate from a zero, and a rate that is lost makes an end infinite.
        data = cast((problem, given), dtype)
        with jax.enable_x64(True):
            return cast(_of_batch(*cast(data, np.dtype(np.float64)), batch), dtype)

    return with_precision(problem, compute, problem.was_float64, is_traced((problem, given)))


@functools.partial(jax.jit, static_argnums=2)
def _of_batch(problem: LP | GeneralLP, given: tuple[Array, ...], batch: tuple[int, ...]) -> Ranging:
    """One member at a time, so that there is one tableau in memory."""
    if not batch:
        return _of_member(problem, *given)
    own = {name: getattr(problem, name) for name, axes in problem.batch_shapes().items() if axes}
    return lax.map(lambda part: _of_batch(problem.replace(**part[0]), part[1], batch[1:]), (own, given))


def _of_member(problem: Any, x: Array, y: Array, s: Array, columns: Array, rows: Array) -> Ranging:
    A, n = problem.A.dense() if isinstance(problem.A, SparseMatrix) else problem.A, len(x)
    sides = (
        [(jnp.zeros_like(x), problem.b), (jnp.full_like(x, jnp.inf), problem.b)]
        if isinstance(problem, LP)
        else [(problem.lower, problem.row_lower), (problem.upper, problem.row_upper)]
    )
    lower, upper = (with_infinities(jnp.concatenate(side)) for side in sides)
    codes, sign = jnp.append(columns, rows), -1 if problem.maximize else 1
    basic, at_lower, at_upper, fixed = codes == BASIC, codes == AT_LOWER, codes == AT_UPPER, lower == upper
    z = jnp.where(at_lower, lower, jnp.where(at_upper, upper, jnp.append(x, matmul(A, x))))
    order = jnp.argsort(~basic, stable=True)[: len(y)]
    tableau, w = _tableau(A, order), sign * jnp.append(s, y)

    # The reduced costs keep their signs. A basic variable's cost moves them by its row of the tableau.
    least, most = (
        jnp.where(basic | fixed | own, far, -w) for own, far in ((at_upper, -jnp.inf), (at_lower, jnp.inf))
    )
    steps = _steps(tableau, least, most, 1)
    down, up = (
        own.at[order].set(jnp.where(basic[order], step, own[order]))[:n]
        for own, step in zip((least, most), steps, strict=True)
    )
    costs = Range(*(problem.c + sign * step for step in (down, up)[::sign]))

    # The basic values keep their bounds, and a bound does not cross its opposite.
    down, up = _steps(tableau, (lower - z)[order, None], (upper - z)[order, None], 0)
    least = jnp.maximum(z + down, jnp.where(at_upper & ~fixed, lower, -jnp.inf))
    most = jnp.minimum(z + up, jnp.where(at_lower & ~fixed, upper, jnp.inf))
    least, most = (jnp.where(at_lower | at_upper, end, jnp.nan) for end in (least, most))

    # The limit of a basic row can move outwards at will, and inwards until it meets the row's activity.
    loose = basic & (jnp.arange(len(z)) >= n) & (jnp.isfinite(lower) | jnp.isfinite(upper))
    activity, upper_is_nearer = jnp.clip(z, lower, upper), upper - z <= z - lower
    least = jnp.where(loose, jnp.where(upper_is_nearer | fixed, activity, -jnp.inf), least)
    most = jnp.where(loose, jnp.where(upper_is_nearer & ~fixed, jnp.inf, activity), most)
    found = Ranging(costs, Range(least[:n], most[:n]), Range(least[n:], most[n:]))
    return jax.tree.map(lambda own: jnp.where((codes == NO_BASIS).any(), jnp.nan, own), found)


def _tableau(A: Array, basic: Array) -> Array:
    """The rates (m, n + m) of the basic variables in the others. Zeros are found in balanced units."""
    rows, columns = (jnp.ones(length, A.dtype) for length in A.shape)
    for _ in range(BALANCING_PASSES):
        rows = power_of_two((A != 0).sum(1).astype(A.dtype) / matmul(jnp.abs(A), columns))
        columns = power_of_two((A != 0).sum(0).astype(A.dtype) / matmul(rows, jnp.abs(A)))
    full, units = (
        jnp.hstack([rows[:, None] * A * columns, -jnp.eye(len(A), dtype=A.dtype)]),
        jnp.append(columns, 1 / rows),
    )
    tableau = -jnp.linalg.solve(full[:, basic], full)
    return jnp.where(
        jnp.abs(tableau) > thresholds.LEAST_PIVOT(A.dtype), units[basic, None] * tableau / units, 0
    )


def _steps(rates: Array, least: Array, most: Array, axis: int) -> tuple[Array, Array]:
    """The least and the greatest t with least ≤ t · rates ≤ most along an axis. 0 is always allowed."""
    ends = jnp.minimum(least, 0) / rates, jnp.maximum(most, 0) / rates
    down, up = (
        jnp.where(rates == 0, -jnp.inf, jnp.minimum(*ends)),
        jnp.where(rates == 0, jnp.inf, jnp.maximum(*ends)),
    )
    return down.max(axis, initial=-jnp.inf), up.min(axis, initial=jnp.inf)
