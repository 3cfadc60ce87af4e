"""Drop-in replacements for `scipy.optimize.linprog` and the functions of qpsolvers."""

from fnipm_jax.interfaces.compat.qp_records import Problem, Solution
from fnipm_jax.interfaces.compat.qpsolvers import (
    ProblemError,
    QPError,
    SolverNotFound,
    solve_ls,
    solve_problem,
    solve_qp,
)
from fnipm_jax.interfaces.compat.scipy import linprog

__all__ = [
    "Problem",
    "ProblemError",
    "QPError",
    "Solution",
    "SolverNotFound",
    "linprog",
    "solve_ls",
    "solve_problem",
    "solve_qp",
]
