"""`solve_qp`, `solve_problem` and `solve_ls` of qpsolvers."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from fnipm_jax.interfaces import qpsolvers as qp_interface
from fnipm_jax.interfaces.compat.plain_calls import exactly, floats
from fnipm_jax.interfaces.compat.qp_records import Problem, Solution
from fnipm_jax.problems.precision import default_tol

try:
    from qpsolvers.exceptions import ProblemError, QPError, SolverNotFound
except ImportError:

    class QPError(Exception):  # type: ignore[no-redef]
        """The base of the errors of `solve_qp`."""

    class ProblemError(QPError):  # type: ignore[no-redef]
        """The problem is malformed."""

    class SolverNotFound(QPError):  # type: ignore[no-redef]
        """There is no solver of this name."""


_QP_SOLVERS = frozenset(
    """
    clarabel copt cvxopt daqp ecos fnipm gurobi highs hpipm jaxopt_osqp kvxopt mosek nppro osqp pdhcg piqp
    proxqp pyqpmad qpalm qpax qpmad qpoases qpswift qtqp quadprog scs sip
    """.split()  # noqa: SIM905
)
_QP_TOLERANCES = "abstol eps_abs eps_rel feastol reltol tol tol_feas tol_gap_abs tol_gap_rel".split()  # noqa: SIM905
_LEAST_TOL = 1e-12
"""A tighter tolerance is left to crossover."""
_FIELDS = ("P", "q", "G", "h", "A", "b", "lb", "ub")


class _BadProblem(ProblemError, ValueError):
    """The solvers of qpsolvers raise either."""


def solve_problem(
    problem: Problem, solver: str | None = None, initvals: Any = None, verbose: bool = False, **kwargs: Any
) -> Solution:
    """`qpsolvers.solve_problem`: the solution with its multipliers, and its active constraints met exactly.

    Each of qpsolvers' names for `solver`, or none, stands for this solver. Of the other solvers' options,
    `max_iter`, `time_limit` and a tolerance below ours are used, and the rest are ignored.
    """
    if solver is not None and solver not in _QP_SOLVERS:
        raise SolverNotFound(
            f"{solver!r} is not the name of a solver; leave it out, or use one of {sorted(_QP_SOLVERS)}"
        )
    tol = max(
        min([default_tol(np.float64), *(kwargs[name] for name in _QP_TOLERANCES if kwargs.get(name))]),
        _LEAST_TOL,
    )
    limits: dict[str, Any] = {name: kwargs.get(name) or None for name in ("max_iter", "time_limit")}
    try:
        given = dict(zip(_FIELDS, problem.unpack(), strict=True), start=initvals)
        data = {name: floats(name, array) for name, array in given.items()}
        data["P"] = data["P"] if scipy.sparse.issparse(data["P"]) else np.atleast_2d(data["P"])
        result = exactly(functools.partial(qp_interface.solve_qp, **data, tol=tol, **limits), True)
    except ValueError as error:
        raise _BadProblem(str(error)) from None
    if verbose:
        print(f"{result.status_name}: objective {result.objective:.9g} after {result.iterations} iterations")
    extras = {"status": result.status_name, "iterations": int(result.iterations)}
    if not result.found:
        return Solution(problem, extras, found=False)
    z_box = np.empty(0) if data["lb"] is None and data["ub"] is None else result.z_box
    return Solution(problem, extras, True, float(result.objective), result.x, result.y, result.z, z_box)


def solve_qp(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    solver: str | None = None,
    initvals: Any = None,
    verbose: bool = False,
    **kwargs: Any,
) -> np.ndarray | None:
    """`qpsolvers.solve_qp`: the x of `solve_problem`, or None if none is found."""
    return solve_problem(Problem(P, q, G, h, A, b, lb, ub), solver, initvals, verbose, **kwargs).x


def solve_ls(
    R: Any,
    s: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    W: Any = None,
    solver: str | None = None,
    initvals: Any = None,
    verbose: bool = False,
    sparse_conversion: bool | None = None,
    **kwargs: Any,
) -> np.ndarray | None:
    """`qpsolvers.solve_ls`: the x that minimises ½(Rx - s)ᵀW(Rx - s) under the constraints, or None.

    `sparse_conversion` makes the residual a variable, which avoids forming RᵀWR. It is the default for a
    sparse R.
    """
    R, s, W = floats("R", R), np.ravel(floats("s", s)), floats("W", W)
    R = R if scipy.sparse.issparse(R) else np.atleast_2d(R)
    m, n = R.shape
    if len(s) != m or (W is not None and W.shape != (m, m)):
        raise _BadProblem(f"R has {m} rows, so s must have {m} entries and W the shape {(m, m)}")
    W = scipy.sparse.eye_array(m, format="csr") if W is None else W
    if scipy.sparse.issparse(R) if sparse_conversion is None else sparse_conversion:
        problem = _with_residual_variables(R, s, W, Problem(None, None, G, h, A, b, lb, ub))
        initvals = None if initvals is None else np.r_[initvals, R @ np.asarray(initvals) - s]
    else:
        weighted = W @ R
        P = R.T @ weighted
        problem = Problem((P + P.T) / 2, -(weighted.T @ s), G, h, A, b, lb, ub)
    x = solve_problem(problem, solver, initvals, verbose, **kwargs).x
    return None if x is None else x[:n]


def _with_residual_variables(R: Any, s: np.ndarray, W: Any, constraints: Problem) -> Problem:
    """min ½rᵀWr over (x, r), subject to Rx - r = s and the constraints on x."""
    (m, n), (_, _, G, h, A, b, lb, ub) = R.shape, constraints.unpack()

    def widened(matrix: Any) -> Any:
        rows = scipy.sparse.csr_array(matrix if scipy.sparse.issparse(matrix) else np.atleast_2d(matrix))
        return scipy.sparse.hstack([rows, scipy.sparse.csr_array((rows.shape[0], m))])

    def bounds(side: Any, absent: float) -> Any:
        return None if side is None else np.r_[np.broadcast_to(side, n), np.full(m, absent)]

    P = scipy.sparse.block_diag([scipy.sparse.csr_array((n, n)), scipy.sparse.csr_array(W)])
    equations = scipy.sparse.hstack([scipy.sparse.csr_array(R), -scipy.sparse.eye_array(m)])
    if A is not None:
        equations, s = scipy.sparse.vstack([equations, widened(A)]), np.r_[s, b]
    G = None if G is None else widened(G)
    return Problem(P, np.zeros(n + m), G, h, equations, s, bounds(lb, -np.inf), bounds(ub, np.inf))
