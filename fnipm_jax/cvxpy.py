"""CVXPY's problems: solved by `problem.solve(solver=FNIPM())`, or as a JAX function by `Layer`."""

try:
    import cvxpy  # noqa: F401
except ImportError as error:
    raise ImportError("this interface needs cvxpy; install it with: pip install cvxpy") from error

from fnipm_jax.interfaces.cvxpy.layer import Layer, LayerResult
from fnipm_jax.interfaces.cvxpy.solver import FNIPM

__all__ = ["FNIPM", "Layer", "LayerResult"]
