"""The dressings. Each brings in numbers of a given size, and keeps the status and the original variables.

A size has eight significant bits, so its products with the planted data are exact.
"""

import functools
from collections.abc import Callable

import numpy as np

from benchmarks.dressings.case import Case, Rng, amounts, coefficients, signs, symmetric
from benchmarks.dressings.conic import atoms
from fnipm_jax.problems.blocks import Free, NonNegative

EXTRA_ROWS = 3
EXTRA_COLUMNS = 6
LARGEST_SHIFT = 1e12
"""Sides and costs are multiples of 1/64, so A·shift and c·shift are exact only while they are below 2⁴⁷."""


def _penalty(rng: Rng, case: Case, size: float) -> Case:
    """Columns too dear to use, elastic or dense. With a·y ≤ 0 they do not mend an infeasible problem."""
    m = len(case.A)
    for _ in range(rng.integers(1, EXTRA_COLUMNS - EXTRA_ROWS + 1)):
        column = signs(rng) * np.eye(m)[rng.integers(m)] if rng.random() < 0.5 else coefficients(rng, m)
        case = case.with_column(-column if column @ case.farkas > 0 else column, size * amounts(rng))
    return case


def _far_bounds(rng: Rng, case: Case, size: float) -> Case:
    """Far bounds in place of infinite ones, on sides that the ray does not meet."""
    if case.cones:
        identity = np.eye(len(case.c))
        normals = symmetric(np.vstack([identity, -identity[np.isinf(case.lower)]]), case.cones)
        normals = normals[normals.any(1) & (normals @ case.ray <= 0)]
        for normal in rng.permutation(normals)[: rng.integers(1, EXTRA_ROWS + 1)]:
            case = case.with_slack_row(normal, size * amounts(rng))
        return case
    m, motion = len(case.A), np.concatenate([case.A @ case.ray, case.ray])
    reach = np.concatenate([-case.row_lower, -case.lower, case.row_upper, case.upper])
    open_sides = np.flatnonzero(np.isinf(reach) & (np.concatenate([-motion, motion]) <= 0))
    if not open_sides.size:
        return _idle_rows(rng, case, size)
    chosen = rng.permutation(open_sides)[: rng.integers(1, open_sides.size + 1)]
    reach[chosen] = size * amounts(rng, len(chosen))
    below, above = reach.reshape(2, -1)
    return case.replace(row_lower=-below[:m], lower=-below[m:], row_upper=above[:m], upper=above[m:])


def _idle_rows(rng: Rng, case: Case, size: float) -> Case:
    """Dense inequalities whose sides are far away, and which the ray does not meet."""
    n = len(case.c)
    for row in symmetric(coefficients(rng, int(rng.integers(1, EXTRA_ROWS + 1)), n), case.cones):
        row = -row if row @ case.ray[:n] > 0 else row
        upper = size * amounts(rng)
        lower = -size * amounts(rng) if row @ case.ray[:n] == 0 and rng.random() < 0.5 else -np.inf
        if case.cones:
            case = case.with_slack_row(row, upper)
        elif rng.random() < 0.5:
            case = case.with_row(row, lower, upper)
        else:
            case = case.with_row(-row, -upper, -lower)
    return case


def _block(b_power: int, c_power: int | None, rng: Rng, case: Case, size: float) -> Case:
    """An unrelated, bounded 2x4 LP, with b and c times these powers of the size; no cost for None."""
    while True:
        B = np.vstack([amounts(rng, 4), coefficients(rng, 4)])
        if abs(np.linalg.det(B[:, :2])) >= 0.5:
            break
    basic = np.arange(4) < 2
    x = basic * amounts(rng, 4) * size**b_power
    c = (coefficients(rng, 2) @ B + ~basic * amounts(rng, 4)) * (0 if c_power is None else size**c_power)
    before = np.zeros(len(case.c))
    for cost, value in zip(c, x, strict=True):
        case = case.with_column(np.zeros(0), cost, value)
    for row in B:
        case = case.with_row(np.concatenate([before, row]), row @ x, row @ x)
    return case


def _factors(rng: Rng, count: int, size: float) -> np.ndarray:
    """Powers of two that reach from 1/√size to √size."""
    places = rng.permutation([-0.5, 0.5, *rng.uniform(-0.5, 0.5, count - 2)])
    return 2 ** np.rint(places * np.log2(size))


def _units(rng: Rng, case: Case, size: float) -> Case:
    """Other units for each row, each linear variable and each curved block."""
    m, n = case.A.shape
    entries = [atom.entries for atom in atoms(case.cones or (Free(n),))]
    rows, columns = _factors(rng, m, size), np.repeat(_factors(rng, len(entries), size), entries)
    return case.replace(
        A=rows[:, None] * case.A * columns,
        c=case.c * columns,
        P=None if case.P is None else columns[:, None] * case.P * columns,
        row_lower=case.row_lower * rows,
        row_upper=case.row_upper * rows,
        **{name: getattr(case, name) / columns for name in ("lower", "upper", "x", "ray")},
        farkas=case.farkas / rows,
        row_units=rows,
        column_units=columns,
    )


def _shift(rng: Rng, case: Case, size: float) -> Case:
    """Another origin for some or all variables, a whole number away. The offset keeps the optimal value."""
    n = len(case.c)
    moved = rng.permutation(n) < rng.integers(1, n + 1)
    shift = moved * signs(rng, n) * np.rint(size * rng.uniform(0.25, 1, n))
    return case.replace(
        row_lower=case.row_lower + case.A @ shift,
        row_upper=case.row_upper + case.A @ shift,
        **{name: getattr(case, name) + shift for name in ("lower", "upper", "x")},
        offset=-(case.c @ shift),
        shift=shift,
    )


DRESSINGS: dict[str, Callable[[Rng, Case, float], Case]] = {
    "none": lambda rng, case, size: case,
    "penalty columns": _penalty,
    "far bounds": _far_bounds,
    "idle rows": _idle_rows,
    "block, large b": functools.partial(_block, 1, 0),
    "block, large c": functools.partial(_block, 0, 1),
    "block, large b and c": functools.partial(_block, 1, 1),
    "block, large b, no cost": functools.partial(_block, 1, None),
    "units": _units,
    "shift": _shift,
}
"""By name. "none" is the control, and "shift" is for general LPs with a wide margin alone."""


def padded(case: Case, m: int, n: int) -> Case:
    """The case with the extra rows and columns that its original of shape (m, n) still has room for.

    A padding row sets a variable of its own to 1 at no cost, and a padding column is empty and costs 1.
    """
    while len(case.A) < m + EXTRA_ROWS:
        case = case.with_slack_row(np.zeros(0), 1.0)
    while len(case.c) < n + EXTRA_COLUMNS:
        case = case.with_column(np.zeros(0), 1.0)
    return case.replace(cones=case.cones and (*case.cones, NonNegative(EXTRA_COLUMNS)))
