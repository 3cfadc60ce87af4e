"""Drop-in replacements for `scipy.optimize.linprog` and `qpsolvers.solve_qp`."""

from fnipm_jax.interfaces.compat import ProblemError, QPError, SolverNotFound, linprog, solve_qp

__all__ = ["ProblemError", "QPError", "SolverNotFound", "linprog", "solve_qp"]
