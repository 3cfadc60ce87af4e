"""SciPy's `linprog` and qpsolvers' `solve_qp`, with their own arguments, result types and errors.

Changing the import is the whole port. These are for plain calls in float64; for `jit`, `vmap` and `grad` use
`fnipm_jax.linprog` and `fnipm_jax.solve_qp`.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import scipy.sparse
from scipy.optimize import OptimizeResult, OptimizeWarning

from fnipm_jax.interfaces import qpsolvers as qp_interface
from fnipm_jax.interfaces import scipy as scipy_interface
from fnipm_jax.interfaces import scipy_options
from fnipm_jax.problems.precision import default_tol, refuse_masked
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime.caller import warn
from fnipm_jax.runtime.planner import LARGEST_TABLEAU

try:
    from qpsolvers.exceptions import ProblemError, QPError, SolverNotFound
except ImportError:

    class QPError(Exception):  # type: ignore[no-redef]
        """The base of the errors of `solve_qp`."""

    class ProblemError(QPError):  # type: ignore[no-redef]
        """The problem is malformed."""

    class SolverNotFound(QPError):  # type: ignore[no-redef]
        """There is no solver of this name."""


_IDLE_OPTIONS = frozenset(
    """
    alpha0 autoscale beta bland cholesky ip lstsq mast maxupdate mip_max_nodes mip_rel_gap pc permc_spec pivot
    rr rr_method simplex_dual_edge_weight_strategy sparse sym_pos
    """.split()  # noqa: SIM905
)
"""SciPy's options that steer how its solvers work, and not what they return."""
_QP_SOLVERS = frozenset(
    """
    clarabel copt cvxopt daqp ecos fnipm gurobi highs hpipm jaxopt_osqp kvxopt mosek nppro osqp pdhcg piqp
    proxqp pyqpmad qpalm qpax qpmad qpoases qpswift qtqp quadprog scs sip
    """.split()  # noqa: SIM905
)
_QP_TOLERANCES = "abstol eps_abs eps_rel feastol reltol tol tol_feas tol_gap_abs tol_gap_rel".split()  # noqa: SIM905
_LEAST_TOL = 1e-12
"""A tighter tolerance is left to crossover."""
_MESSAGES = {
    0: "Optimization terminated successfully.",
    1: "Iteration limit reached.",
    2: "The problem is infeasible.",
    3: "The problem is unbounded.",
    4: "Numerical difficulties encountered.",
}


class _BadProblem(ProblemError, ValueError):
    """The solvers of qpsolvers raise either."""


def _exactly(solve: Callable[..., Any], crossover: bool) -> Any:
    """The result at a vertex, or where crossover fails the interior one, as NumPy arrays."""
    with jax.enable_x64(True):
        result = solve(crossover=crossover)
        return jax.tree.map(np.array, solve() if crossover and result.status == Status.INACCURATE else result)


def _floats(name: str, given: Any) -> Any:
    refuse_masked(name, given)
    if given is None or scipy.sparse.issparse(given):
        return given if given is None else given.astype(float)
    return np.asarray(given, float)


def _finite(name: str, given: Any) -> Any:
    try:
        array = _floats(name, given)
    except ValueError as error:
        raise TypeError(f"Invalid input for linprog: {name} must be an array of numbers") from error
    if (
        array is not None
        and not np.isfinite(array.tocoo().data if scipy.sparse.issparse(array) else array).all()
    ):
        raise ValueError(f"Invalid input for linprog: {name} must not contain inf, nan or None")
    return array


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: str = "highs",
    callback: Any = None,
    options: Mapping[str, Any] | None = None,
    x0: Any = None,
    integrality: Any = None,
) -> OptimizeResult:
    """`scipy.optimize.linprog`, for continuous variables.

    The result has the fields that SciPy's "highs" gives, with None for the point unless the status is 0. It is
    a vertex unless the method is "interior-point" or the LP is too large for crossover. `nit` counts
    factorizations. A `callback` raises NotImplementedError, and an integer variable ValueError.
    """
    if c is None:
        raise TypeError("Invalid input for linprog: c must be an array of numbers")
    solver, method = scipy_options.method_of(method), method.lower()
    if x0 is not None and method != "revised simplex":
        warn("x0 is used only when method is 'revised simplex'.", OptimizeWarning)
    if np.any(integrality) and method != "highs":
        warn("Only method='highs' reads integrality, so it is ignored.", OptimizeWarning)
        integrality = None
    given = {"c": c, "A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq}
    data = {name: _finite(name, array) for name, array in given.items()}
    options = options and {name: value for name, value in options.items() if name not in _IDLE_OPTIONS}
    solve = functools.partial(
        scipy_interface.linprog,
        **data,
        bounds=bounds,
        method=solver,
        callback=callback,
        options=options,
        integrality=integrality,
    )
    rows = sum(data[name].size for name in ("b_ub", "b_eq") if data[name] is not None)
    result = _exactly(solve, method != "interior-point" and rows * data["c"].size <= LARGEST_TABLEAU)
    status = min(int(result.status), 4)

    def shown(array: np.ndarray) -> np.ndarray | None:
        return array + 0.0 if status == 0 else None

    sides = ("ineqlin", "eqlin", "lower", "upper")
    return OptimizeResult(
        **{name: shown(result[name]) for name in ("x", "slack", "con")},
        **{
            side: OptimizeResult({name: shown(array) for name, array in result[side].items()}) for side in sides
        },
        fun=float(result.fun) if status == 0 else None,
        status=status,
        success=status == 0,
        message=_MESSAGES[status] + (f" {result.message}" if status == 4 else ""),
        nit=int(result.nit),
        crossover_nit=0,
    )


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
    """`qpsolvers.solve_qp`: the solution x, with its active constraints met exactly, or None if none is found.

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
        given = {"P": P, "q": q, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub, "start": initvals}
        data = {name: _floats(name, array) for name, array in given.items()}
        data["P"] = data["P"] if scipy.sparse.issparse(P) else np.atleast_2d(data["P"])
        result = _exactly(functools.partial(qp_interface.solve_qp, **data, tol=tol, **limits), True)
    except ValueError as error:
        raise _BadProblem(str(error)) from None
    if verbose:
        print(f"{result.status_name}: objective {result.objective:.9g} after {result.iterations} iterations")
    return result.x if result.found else None
