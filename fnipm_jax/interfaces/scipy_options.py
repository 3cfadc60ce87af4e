"""The arguments with which SciPy's `linprog` steers its solvers, in the terms of `solve`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.method import Method, require
from fnipm_jax.runtime.caller import warn

_METHODS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex", "simplex")
_TOLERANCES = ("tol", "primal_feasibility_tolerance", "dual_feasibility_tolerance", "ipm_optimality_tolerance")
_KEYWORDS = {"maxiter": "max_iter", "time_limit": "time_limit"} | dict.fromkeys(_TOLERANCES, "tol")


def method_of(method: Method | str) -> Method:
    """Each of SciPy's names stands for the default method."""
    if not isinstance(method, str):
        return method
    if method.lower() not in _METHODS:
        raise ValueError(f"method must be one such as fn.Adaptive(), or one of {_METHODS}, not {method!r}")
    return Adaptive()


def is_simplex(method: Method | str) -> bool:
    """Whether this is SciPy's name for a simplex method, whose callers expect a vertex."""
    return isinstance(method, str) and method.lower() in ("highs-ds", "revised simplex", "simplex")


def check_extras(callback: Any, x0: Any, integrality: Any) -> None:
    """Refuse what would change the meaning of the call if it were ignored, and warn of what would not."""
    if callback is not None:
        raise NotImplementedError("callback is not supported; solve(..., trace=True) records the iterates")
    if integrality is not None and np.any(integrality):
        raise ValueError("integrality is not supported: leave it out to solve the continuous relaxation")
    if x0 is not None:
        _warn("x0 is ignored; to begin near an earlier result, pass that result as start")


def with_options(
    options: Mapping[str, Any] | None, default_tol: Callable[[], Any], **keywords: Any
) -> dict[str, Any]:
    """The keywords `tol`, `max_iter` and `time_limit`, with what SciPy's options say of them."""
    if options is None:
        return keywords
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dictionary, not {type(options).__name__}")
    if unknown := [str(name) for name in options if name not in (*_KEYWORDS, "disp", "presolve")]:
        _warn(f"Unknown solver options: {', '.join(unknown)}")
    given = {name: options[name] for name in _KEYWORDS if options.get(name) is not None}
    for name, value in given.items():
        if keywords[_KEYWORDS[name]] is not None:
            raise ValueError(f"give {_KEYWORDS[name]} or options[{name!r}], not both")
        if name in _TOLERANCES:
            require(f"options[{name!r}]", value, lambda tol: (tol > 0) & (tol < np.inf), "positive and finite")
    complete = "tol" in given or given.keys() >= set(_TOLERANCES[1:])
    if tolerances := [given.pop(name) for name in _TOLERANCES if name in given]:
        # One tolerance bounds both residuals and the gap, so one that is not given must keep its default.
        tolerances += [] if complete else [default_tol()]
        in_jax = any(isinstance(tol, Array) for tol in tolerances)
        given["tol"] = jnp.min(jnp.array(tolerances)) if in_jax else min(tolerances)
    # Infinity is SciPy's way to set no limit.
    limits = {name: value for name, value in given.items() if not isinstance(value, float) or value != math.inf}
    return keywords | {_KEYWORDS[name]: value for name, value in limits.items()}


def _warn(message: str) -> None:
    from scipy.optimize import OptimizeWarning  # slow to import

    warn(message, OptimizeWarning)
