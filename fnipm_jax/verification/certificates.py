"""Farkas rays and improving rays. Their conditions do not depend on `tol`, or on the length of the ray."""

from collections.abc import Iterator

import numpy as np

from fnipm_jax.verification.findings import Finding, compare, failures, forbidden_part, in_curved_cones
from fnipm_jax.verification.form import CheckedProblem

GAIN_ROUNDING = 4
"""How many units of rounding, beside the magnitudes of its terms, the value of a ray must exceed."""


def _precision(dtype: np.dtype) -> tuple[float, float]:
    """eps, and the relative change e in the entries of A for which a ray must be exact."""
    return float(np.finfo(dtype).eps), 1e-8 if dtype == np.float64 else 1e-5


def check_farkas(form: CheckedProblem, y: np.ndarray, dtype: np.dtype) -> Iterator[Finding]:
    """With z = -Aᵀy, a feasible x has 0 = y·Ax + z·x ≥ Σ multiplier · named bound. The sum must be positive."""
    eps, e = _precision(dtype)
    z, noise = -(form.A.T @ y), e * (form.magnitudes.T @ abs(y))
    multipliers, allowed = np.concatenate([y, z]), np.concatenate([np.zeros_like(y), noise])
    wrong = forbidden_part(form, multipliers)
    yield from compare(wrong, allowed, lambda k: f"the certificate has a forbidden sign at {form.place(k)}, by")
    yield from in_curved_cones(form, "the certificate's slack", z, eps, noise, dual=True)
    bounds = form.named_bounds(multipliers)
    terms = multipliers * np.where(np.isfinite(bounds), bounds, 0)
    counted = (terms > 0) | (abs(multipliers) > allowed)
    # Multipliers that are taken for zero change A by this share, which must not explain the value.
    neglected = ~counted & (multipliers != 0) & (bounds != 0) & form.linear
    change = np.max(e * abs(multipliers[neglected]) / allowed[neglected], initial=0)
    words = "the certificate's value is"
    exact = _gain(terms, eps, words)
    yield exact if exact.ok else _gain(terms[counted], max(eps, change / GAIN_ROUNDING - 8 * eps), words)


def check_ray(form: CheckedProblem, x: np.ndarray, dtype: np.dtype) -> Iterator[Finding]:
    """(Ax, x) moves towards no finite bound, Px = 0, and c·x < 0."""
    eps, e = _precision(dtype)
    motion = np.concatenate([form.A @ x, x])
    allowed = np.concatenate([e * (form.magnitudes @ form.sizes(x)), np.zeros_like(x)])
    blocked = np.where(np.isfinite(form.named_bounds(-motion)), abs(motion), 0)
    yield from compare(blocked, allowed, lambda k: f"the certificate moves {form.place(k)} against a bound by")
    if form.P is not None:
        Px, terms = form.quadratic_part(x, form.sizes(x))
        yield from compare(abs(Px), e * terms, lambda j: f"the certificate's Px at {form.place(form.m + j)} is")
    yield from failures(in_curved_cones(form, "the certificate", x, eps))
    yield _gain(-form.c * x, eps, "the certificate's gain is")


def _gain(terms: np.ndarray, eps: float, words: str) -> Finding:
    gain, needed = terms.sum() + 0.0, GAIN_ROUNDING * eps * abs(terms).sum()
    excess = needed / gain if 0 < gain < np.inf else np.inf
    return Finding(bool(gain > needed), float(excess), f"{words} {gain:.2e}, and must exceed {needed:.2e}")
