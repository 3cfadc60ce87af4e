"""The optimality conditions at a point (x, y, s), row by row and column by column."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fnipm_jax.problems.conic import DualForm
from fnipm_jax.verification.findings import (
    ROUNDING,
    Finding,
    compare,
    failures,
    forbidden_part,
    in_curved_cones,
)
from fnipm_jax.verification.form import CheckedProblem, ClaimedAnswer

CURVED_CANCELLATION = 100
"""On curved cones in float64, the gap's terms may exceed the allowance by this factor if they cancel."""


class Figures(NamedTuple):
    """The relative errors, which compare with `tol`; NaN where there is no point."""

    primal: float = np.nan
    dual: float = np.nan
    gap: float = np.nan


def check_point(
    form: CheckedProblem, answer: ClaimedAnswer, tol: float, dtype: np.dtype
) -> tuple[Figures, list[Finding]]:
    """The figures and findings of a point that was computed in `dtype`."""
    A, c, m, x, y, s = form.A, form.c, form.m, answer.x, answer.y, answer.s
    eps = float(np.finfo(dtype).eps)
    share = min(1, ROUNDING * eps / tol)  # g / tol
    Px, Px_terms = form.quadratic_part(x, abs(x))
    activity, cost, cost_terms = A @ x, (Px / 2 + c) @ x, abs(c) @ abs(x)
    b = np.clip(activity, form.lower[:m], form.upper[:m])
    r_b, r_c = b - activity, Px + c - A.T @ y - s

    products = _complementarity(form, np.concatenate([b, x]), np.concatenate([y, s]))
    gap = products.sum() + abs(y @ r_b) + abs(x @ r_c)
    if form.curved and dtype == np.float64:
        gap = np.maximum(abs(products.sum() + x @ r_c - y @ r_b), gap / CURVED_CANCELLATION)
    terms = products + np.concatenate([-y * r_b, x * r_c])

    row_scales = 1 + abs(b) + share * (form.magnitudes @ abs(x))
    column_scales = (
        1 + form.sizes(c) + form.sizes(Px) + share * (form.magnitudes.T @ abs(y) + abs(s) + Px_terms)
    )
    value = cost + form.offset
    gap_scale = 1 + min(abs(cost), abs(value)) + share * cost_terms
    quadratic_terms = Px_terms @ abs(x)
    gap_scale += min(share * quadratic_terms, abs(cost) / np.sqrt(tol))
    primal, dual = np.max(abs(r_b) / row_scales, initial=0), np.max(abs(r_c) / column_scales, initial=0)
    of_rows, of_columns = "the residual", "the dual residual"
    if isinstance(form.problem, DualForm):
        primal, dual, of_rows, of_columns = dual, primal, of_columns, of_rows

    drift = tol * (1 + abs(value)) + ROUNDING * eps * (cost_terms + quadratic_terms + abs(form.offset))
    findings = [
        *failures(_memberships(form, answer, dtype)),
        *compare(abs(r_b), tol * row_scales, lambda i: f"{of_rows} of {form.place(i)} is"),
        *compare(abs(r_c), tol * column_scales, lambda j: f"{of_columns} of {form.place(m + j)} is"),
        # Beyond this, rounding could hide the dual residual of a point on an improving ray.
        *failures(
            compare(tol * share * quadratic_terms, (1 + abs(cost)) / 2, lambda _: "the objective's rounding is")
        ),
        *compare(gap, tol * gap_scale, lambda _: f"the gap{_largest_term(form, terms)} is"),
        *failures(
            compare(abs(answer.objective - value), drift, lambda _: "the objective is off its point's by")
        ),
    ]
    return Figures(float(primal), float(dual), float(np.maximum(gap, 0) / gap_scale)), findings


def _complementarity(form: CheckedProblem, values: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """The terms of x·s: on a linear entry, |multiplier| times the distance from the bound that it names."""
    bounds = form.named_bounds(multipliers)
    distances = np.where(np.isfinite(bounds), values - bounds, 0)
    return np.where(form.linear, abs(multipliers * distances), multipliers * values)


def _largest_term(form: CheckedProblem, terms: np.ndarray) -> str:
    """A curved block counts as one term, since the products of its entries cancel."""
    sizes, words = abs(terms) * form.linear, ""
    for group in form.curved:
        positions = form.m + group.indices.reshape(len(group.indices), -1)
        sizes[positions[:, 0]] = abs(terms[positions].sum(1))
    if sizes.any():
        k = int(np.argmax(sizes))
        words = f", largest at {form.place(k) if form.linear[k] else form.block(k - form.m)},"
    return words


def _memberships(form: CheckedProblem, answer: ClaimedAnswer, dtype: Any) -> Iterator[Finding]:
    """x is within its bounds and cones, and the multipliers have the signs and cones that these allow."""
    m, x, eps = form.m, answer.x, float(np.finfo(dtype).eps)
    # A solve in float32 sees the bounds as they round.
    lower, upper = form.lower[m:], form.upper[m:]
    lower, upper = np.minimum(lower, lower.astype(dtype)), np.maximum(upper, upper.astype(dtype))
    swapped = isinstance(form.problem, DualForm)
    value, multiplier = ("multiplier", "slack") if swapped else ("value", "multiplier")
    outside = np.maximum(0, np.maximum(lower - x, x - upper))
    yield from compare(outside, 0, lambda j: f"the {value} of {form.place(m + j)} is outside its bounds by")
    wrong = forbidden_part(form, np.concatenate([answer.y, answer.s]))
    yield from compare(wrong, 0, lambda k: f"the {multiplier} of {form.place(k)} has a forbidden sign, by")
    yield from in_curved_cones(form, "y" if swapped else "x", x, eps)
    yield from in_curved_cones(form, "s", answer.s, eps, dual=True)
