"""A batched, differentiable solver for linear, quadratic and cone programs, in pure JAX."""

from fnipm_jax import classical, kernels
from fnipm_jax.api import solve, solve_batch
from fnipm_jax.conflicts import conflict
from fnipm_jax.files import FileFormatError, read
from fnipm_jax.interfaces.qpsolvers import solve_qp
from fnipm_jax.interfaces.scipy import linprog
from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.full_newton import FullNewton
from fnipm_jax.kappa import kappa_bar, kappa_curve
from fnipm_jax.pivots.active_set import ActiveSet
from fnipm_jax.pivots.ranging import ranging
from fnipm_jax.pivots.simplex import Simplex
from fnipm_jax.problems.blocks import PSD, Exponential, Free, NonNegative, Power, SecondOrder
from fnipm_jax.problems.conic import SDP, ConeProgram
from fnipm_jax.problems.linear import LP, GeneralLP
from fnipm_jax.problems.quadratic import QP
from fnipm_jax.problems.random import random_lp, random_sdp
from fnipm_jax.problems.solution import Solution, Start
from fnipm_jax.problems.status import Status
from fnipm_jax.verification import verify

__version__ = "0.1.0"

__all__ = [
    "LP",
    "PSD",
    "QP",
    "SDP",
    "ActiveSet",
    "Adaptive",
    "ConeProgram",
    "Exponential",
    "FileFormatError",
    "Free",
    "FullNewton",
    "GeneralLP",
    "NonNegative",
    "Power",
    "SecondOrder",
    "Simplex",
    "Solution",
    "Start",
    "Status",
    "classical",
    "conflict",
    "kappa_bar",
    "kappa_curve",
    "kernels",
    "linprog",
    "random_lp",
    "random_sdp",
    "ranging",
    "read",
    "solve",
    "solve_batch",
    "solve_qp",
    "verify",
]
