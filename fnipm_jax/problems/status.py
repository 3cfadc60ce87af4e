"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """The outcome of a solve. It compares with the integer arrays in `Solution.status`.

    Codes 0 to 4 are those of `scipy.optimize.linprog`.
    """

    OPTIMAL = 0
    MAX_ITER = 1
    PRIMAL_INFEASIBLE = 2
    DUAL_INFEASIBLE = 3
    NUMERICAL_ERROR = 4
    INACCURATE = 5
    INVALID_INPUT = 6
    ZETA_TOO_SMALL = 7

    @property
    def message(self) -> str:
        """One sentence on what the status means, with a remedy where there is one."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OPTIMAL: "Solved to the tolerance.",
    Status.MAX_ITER: "Stopped at the iteration limit or the time limit, with the best iterate; raise max_iter.",
    Status.PRIMAL_INFEASIBLE: "No point meets the constraints; certificate.y proves it.",
    Status.DUAL_INFEASIBLE: "The objective improves without limit along certificate.x.",
    Status.NUMERICAL_ERROR: "The solve broke down far from a solution; allow a retry, rescale or use float64.",
    Status.INACCURATE: "Progress ended between tol and its square root; check the residuals, or raise tol.",
    Status.INVALID_INPUT: "The data hold a NaN, a misplaced infinity, a negative penalty, an asymmetric matrix "
    "or an indefinite P.",
    Status.ZETA_TOO_SMALL: "No optimal pair lies within zeta; raise it, or test feasibility with Adaptive.",
}

RUNNING = -1
"""The status of a member whose loop has not ended. It never reaches a user."""
