"""The solver's thresholds that are powers of the machine's eps, each with its reason.

None of them is part of what a status promises: see `ipm.termination` and `ipm.certificates` for that.
"""

from typing import Any, NamedTuple

import numpy as np


class Threshold(NamedTuple):
    """eps to a power. Calling it with a float type gives its value."""

    exponent: float

    def __call__(self, dtype: Any) -> float:
        return float(np.finfo(dtype).eps) ** self.exponent


# Factors. A shift is a share of the diagonal.

SHIFT_BEFORE_SECOND = Threshold(0.87)
"""It exceeds the rounding errors of the pivots, which a second factor would magnify."""
SECOND_SHIFT = Threshold(0.75)
"""That of the second factor, whose matrix has been formed through the first."""
SHIFT_AFTER_BLOCKED_STEP = Threshold(0.65)
"""Up to here the shift is raised after a Newton step that finds no length. More would spoil the residuals."""
LEADING_SHARE = Threshold(0.4)
"""A leading row's floor is at most this share of its entry in ADAᵀ, so that refinement can remove it."""
SPOILT_SHIFT = Threshold(0.5)
"""Where a factorization needs more, cancellation has spoilt some row, and its diagonal with it."""

# Steps.

GREATEST_ODDS = Threshold(-0.28)
"""The largest θ/(1-θ) of a curve. A longer step would leave too few digits in the products."""
UNREFINED_GAP = Threshold(0.3)
"""Below this gap a curved cone's directions are refined. Without an interior, a miss is never made good."""
LEAST_FLOOR_SHARE = Threshold(0.45)
"""The least share of its floor that a variable keeps, so that its pivot stays above rounding."""
SLACK_FLOOR_SHARE = Threshold(1.5)
"""A slack only adds to a diagonal, and needs almost no floor."""
LEAST_WARM_MU = Threshold(0.5)
"""A warm start at a smaller μ could not move off the earlier solution's face."""
LEAST_MU = Threshold(4)
"""Below this a fall of μ is no progress, however small τ is."""
CENTRE_DECREMENT = Threshold(0.25)
"""Newton's method for a centre of a nonsymmetric cone ends here, two steps from rounding level."""

# Rays.

RAY_NOISE = Threshold(0.7)
"""A smaller entry of a projected ray, beside a largest one of 1, is what rounding has left of a zero."""
RAY_SUPPORT = Threshold(0.4)
"""A smaller entry of -Aᵀy, on the same scale, is projected to zero."""
RAY_ZERO = Threshold(2)
"""The slack that stands for such a zero. Its Hessian holds it in place, and is still finite in float32."""

# Pivots, on equilibrated data.

LEAST_PIVOT = Threshold(0.6)
"""A smaller entry of a tableau is what rounding has left of a zero."""
LEAST_PUSH_PIVOT = Threshold(0.45)
"""A push passes over smaller entries. It may miss a bound by that, which the pivots after it mend."""
LEAST_VIOLATION = Threshold(0.83)
"""A basic value or a reduced cost is never held to less, which its rounding would exceed."""
TIE_BREAK = Threshold(0.35)
"""The least perturbation of a value or a cost: far above those tolerances, and too small to lead astray."""

# The active-set method, on the user's data.

DEPENDENT = Threshold(0.7)
"""A normal depends on the active ones if no more than this share of its length lies outside their span."""
SINGULAR = Threshold(0.85)
"""P counts as singular if a variable keeps no more than this share of its curvature once the others adjust."""

# Derivatives.

LIMIT_MU = Threshold(0.55)
"""The μ, for blocks of norm 1, that stands for zero on a curved cone.

The error of the limit grows with μ and the rounding error with 1/μ.
"""
CENTRE_FLOOR = Threshold(0.4)
"""The least Hessian on the central path, as a share of μ/v². Refinement removes it in a few rounds."""
VERTEX_SHIFT, FACE_SHIFT = Threshold(0.75), Threshold(0.85)
"""The shifts at a vertex, where the weights are 0 or 1, and elsewhere, where small eigenvalues count."""
LEADING_FLOOR, QUADRATIC_LEADING_FLOOR = Threshold(0.55), Threshold(0.45)
"""A leading row adds 1/δ to the diagonal, whose rounding must not hide the small eigenvalues of H, or of P."""
SETTLED = Threshold(0.7)
"""The relative change at which rounds of refinement end."""
