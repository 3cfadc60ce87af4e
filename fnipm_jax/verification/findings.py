"""What one condition finds, and the conditions that points and rays share."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fnipm_jax.problems.blocks import PSD, Group, Triples
from fnipm_jax.verification.form import CheckedProblem
from fnipm_jax.verification.triples import most_dual, shortfall

ROUNDING = 16
"""How many units of rounding a sum may lose, beside the magnitudes of its terms."""


class Finding(NamedTuple):
    """The worst case of one condition."""

    ok: bool
    excess: float
    """The violation over what was allowed."""
    text: str


def failure(text: str) -> Finding:
    """A finding against which no allowance helps."""
    return Finding(False, np.inf, text)


def compare(violations: Any, allowed: Any, words: Callable[[int], str]) -> Iterator[Finding]:
    """The entry that is worst for its allowance, if there are any. `words` of its index precede the amount."""
    violations, allowed = np.broadcast_arrays(np.atleast_1d(violations), allowed)
    if not violations.size:
        return
    sound = np.isfinite(violations) & np.isfinite(allowed)
    excess = np.where(sound, np.where(violations > 0, violations / allowed, 0), np.inf)
    worst = excess == excess.max()
    k = int(np.argmax(np.where(worst, violations, -np.inf)))
    limit = f"{allowed[k]:.2e}" if allowed[k] else "none"
    text = f"{words(k)} {abs(np.maximum(violations[k], 0)):.2e}, where {limit} is allowed"
    yield Finding(bool((sound & (violations <= allowed)).all()), float(excess[k]), text)


def failures(findings: Iterator[Finding]) -> Iterator[Finding]:
    """Only those that fail, for a condition that says nothing of accuracy when it holds."""
    return (finding for finding in findings if not finding.ok)


def _spectra(group: Group, vector: np.ndarray, dual: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each block, how far it is outside its cone, and the largest magnitude of its eigenvalues."""
    blocks = vector[group.indices]
    if issubclass(group.kind, Triples):
        return shortfall(group, blocks, dual), abs(blocks).max(1)
    if group.kind is not PSD:
        radius = np.hypot.reduce(blocks[:, 1:], axis=1, initial=0)
        return radius - blocks[:, 0], abs(blocks[:, 0]) + radius
    if not np.isfinite(blocks).all():
        return np.full(len(blocks), np.inf), np.zeros(len(blocks))
    eigenvalues = np.linalg.eigvalsh(blocks / 2 + blocks.mT / 2)
    asymmetry = abs(blocks / 2 - blocks.mT / 2).max((1, 2))
    return np.maximum(-eigenvalues[:, 0], asymmetry), abs(eigenvalues).max(1)


def in_curved_cones(
    form: CheckedProblem,
    what: str,
    vector: np.ndarray,
    eps: float,
    allowances: np.ndarray | None = None,
    dual: bool = False,
) -> Iterator[Finding]:
    """-λ_min of each block is at most the 2-norm of its entries' allowances, or without them, rounding.

    The eigenvalues of a second-order block (t, u) are t ± ‖u‖, and its order is its size. A multiplier is
    checked against the `dual` cones. In an exponential or power cone each entry has its own allowance.
    """
    for group in form.curved:
        outside, largest = _spectra(group, vector, dual)
        columns = group.indices.reshape(len(outside), -1)
        if allowances is None:
            allowed = ROUNDING * eps * group.indices.shape[1] * largest
        elif issubclass(group.kind, Triples):
            best = most_dual(group, vector[columns], allowances[columns])
            outside, allowed = shortfall(group, best, dual), np.zeros(len(best))
        else:
            allowed = np.hypot.reduce(allowances[columns], axis=1)

        def words(k: int, columns: np.ndarray = columns) -> str:
            return f"{form.block(columns[k, 0])} of {what} is outside its cone by"

        yield from compare(outside, allowed, words)


def forbidden_part(form: CheckedProblem, multipliers: np.ndarray) -> np.ndarray:
    """The magnitude of each linear multiplier, (m + n,), whose sign names an infinite bound."""
    return np.where(form.linear & np.isinf(form.named_bounds(multipliers)), abs(multipliers), 0)
