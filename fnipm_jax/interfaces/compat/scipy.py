"""SciPy's `linprog`."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import OptimizeResult, OptimizeWarning

from fnipm_jax.interfaces import scipy as scipy_interface
from fnipm_jax.interfaces import scipy_options
from fnipm_jax.interfaces.compat.plain_calls import exactly, floats
from fnipm_jax.runtime.caller import warn
from fnipm_jax.runtime.planner import LARGEST_TABLEAU

_IDLE_OPTIONS = frozenset(
    """
    alpha0 autoscale beta bland cholesky ip lstsq mast maxupdate mip_max_nodes mip_rel_gap pc permc_spec pivot
    rr rr_method simplex_dual_edge_weight_strategy sparse sym_pos
    """.split()  # noqa: SIM905
)
"""SciPy's options that steer how its solvers work, and not what they return."""
_MESSAGES = {
    0: "Optimization terminated successfully.",
    1: "Iteration limit reached.",
    2: "The problem is infeasible.",
    3: "The problem is unbounded.",
    4: "Numerical difficulties encountered.",
}


def _finite(name: str, given: Any) -> Any:
    try:
        array = floats(name, given)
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
    result = exactly(solve, method != "interior-point" and rows * data["c"].size <= LARGEST_TABLEAU)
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
