"""The simplex method, as a user names it."""

from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.method import Method, value
from fnipm_jax.runtime.plan import Attempt


class PivotingMethod(Method):
    """A method that pivots first. `Adaptive` and crossover take the problems that its pivots leave."""

    max_pivots: int | None

    polyhedral_only = True
    takes_start = True

    def __post_init__(self) -> None:
        if self.max_pivots is not None and (
            type(self.max_pivots) is not int or not 0 <= self.max_pivots < 2**30
        ):
            raise ValueError(f"max_pivots must be a whole number below 2**30, not {self.max_pivots!r}")

    def max_iter(self, size: int) -> int:
        return Adaptive().max_iter(size)


@value()
class Simplex(PivotingMethod):
    """Pivots to an optimal vertex of an LP, and returns its `basis`.

    It starts from the basis of `start`; or in a batch with a shared A from that of the first member; or else
    from none. A member that spends its budget of pivots, or whose result fails the stopping test, is solved by
    `Adaptive` and crossover. So is a large sparse LP without a basis to start from. One that the pivots alone
    solve has 0 `iterations`, and its pivots as `outer_iterations`.

    Attributes:
        max_pivots: that budget. By default it follows what `Adaptive` and crossover would cost. If it is given,
            the pivots are tried on an LP of any size.
    """

    max_pivots: int | None = None

    attempts = Attempt.SIMPLEX, *Adaptive.attempts
