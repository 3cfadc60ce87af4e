"""The dual active-set method, as a user names it."""

from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.method import value
from fnipm_jax.pivots.simplex import PivotingMethod
from fnipm_jax.runtime.plan import Attempt


@value()
class ActiveSet(PivotingMethod):
    """Goldfarb and Idnani's dual active-set method, for small and medium dense QPs with a definite P.

    It meets the active constraints exactly and returns them as `basis`. It starts from those of `start`, and
    factors a P that a batch or a `scan` shares only once. A problem that it cannot answer, as with a singular
    P, is solved by `Adaptive` and crossover. One that it answers by itself has 0 `iterations`, and its pivots
    as `outer_iterations`. A pivot adds one constraint to the active set, or drops one.

    Attributes:
        max_pivots: the pivots after which it gives up. By default that is five for each row and variable.
    """

    max_pivots: int | None = None

    attempts = Attempt.ACTIVE_SET, *Adaptive.attempts
    takes_quadratic = True
