"""`solve_qp`, `linprog` and `Layer` for tensors."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import torch
from torch import Tensor

from fnipm_jax.api import is_exact
from fnipm_jax.interfaces import qpsolvers as qp_interface
from fnipm_jax.interfaces import scipy as scipy_interface
from fnipm_jax.interfaces.qpsolvers import QPResult
from fnipm_jax.interfaces.scipy import LinprogResult
from fnipm_jax.interfaces.torch.bridge import Argument, argument, call
from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.method import Method
from fnipm_jax.problems.solution import Start

_SETTINGS = ("method", "tol", "max_iter", "linear_solver", "crossover", "retry")


def _call(function: Any, arrays: dict[str, tuple[Any, int]], options: dict[str, Any], **fixed: Any) -> Any:
    """`arrays` has each with the number of axes that it has for one member."""
    if unknown := sorted(set(options) - {"smoothing", "start", *_SETTINGS}):
        raise TypeError(
            f"there is no option {', '.join(unknown)}; there are smoothing, start, {', '.join(_SETTINGS)}"
        )
    arguments = {name: argument(name, *own) for name, own in arrays.items()}
    if not is_exact(smoothing := options.pop("smoothing", None)):
        if not isinstance(smoothing, Tensor) and not np.all(np.asarray(smoothing) >= 0):
            raise ValueError(f"smoothing must be zero or positive, not {smoothing!r}")
        arguments["smoothing"] = argument("smoothing", smoothing, 0)
    if hasattr(start := options.pop("start", None), "status") or isinstance(start, Start):
        is_batch = start.x.ndim > 1 if isinstance(start, Start) else start.status.ndim > 0
        arguments["start"] = Argument(
            jax.tree.map(lambda leaf: torch.as_tensor(leaf).detach(), start), is_batch
        )
    elif start is not None:
        arguments["start"] = argument("start", start, 1)
    return call(function, arguments, options | fixed)


@torch.compiler.disable
def solve_qp(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    penalty: Any = None,
    **options: Any,
) -> QPResult:
    """min ½xᵀPx + q·x subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub, as `fnipm_jax.solve_qp`.

    An argument with one more leading axis is a batch, and the others are shared. The result holds tensors of
    the arguments' type and device, with a `status` for each member. A member without a solution has x = 0 and
    no gradient.

    Args:
        P, q, G, h, A, b, lb, ub, penalty: tensors, or arrays that need no gradient.
        options: `smoothing`, `start`, `method`, `tol`, `max_iter`, `linear_solver`, `crossover` and `retry`.
    """
    arrays = {
        "P": (P, 2),
        "q": (q, 1),
        "G": (G, 2),
        "h": (h, 1),
        "A": (A, 2),
        "b": (b, 1),
        "lb": (lb, 1),
        "ub": (ub, 1),
        "penalty": (penalty, 1),
    }
    return _call(qp_interface.solve_qp, arrays, options)


@torch.compiler.disable
def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    **options: Any,
) -> LinprogResult:
    """min c·x subject to A_ub x ≤ b_ub, A_eq x = b_eq and bounds, as `fnipm_jax.linprog`.

    Batches, results and options are as for `solve_qp`. An LP's x has the gradient 0 in c, unless there is
    `smoothing`. `bounds` is as in SciPy, or a tensor (n, 2) or (B, n, 2), or a pair (lower, upper) of tensors.
    """
    arrays = {"c": (c, 1), "A_ub": (A_ub, 2), "b_ub": (b_ub, 1), "A_eq": (A_eq, 2), "b_eq": (b_eq, 1)}
    if (
        isinstance(bounds, list | tuple)
        and len(bounds) == 2
        and any(isinstance(side, Tensor) for side in bounds)
    ):
        like = next(side for side in bounds if isinstance(side, Tensor))
        like = like if like.is_floating_point() else like.to(torch.get_default_dtype())
        pairs = zip(bounds, (-np.inf, np.inf), strict=True)
        sides = (
            torch.as_tensor(far if side is None else side, dtype=like.dtype, device=like.device)
            for side, far in pairs
        )
        bounds = torch.stack(torch.broadcast_tensors(*sides), -1)
    if isinstance(bounds, Tensor):
        return _call(scipy_interface.linprog, arrays | {"bounds": (bounds, 2)}, options)
    # Known bounds are part of the program, which is then that of their structure.
    table = scipy_interface.bounds_table(bounds, np.shape(c)[-1])
    return _call(scipy_interface.linprog, arrays, options, bounds=tuple(map(tuple, table.tolist())))


def _by_name(function: Any, **given: Any) -> Any:
    values = [given.pop(name) for name in sorted(given) if name.startswith("parameter ")]
    return function(*values, **given)


class Layer(torch.nn.Module):
    """A CVXPY problem as a module from its parameters to its variables: `x, = layer(A, b)`.

    The arguments are those of `fnipm_jax.cvxpy.Layer`, and so are those of a call and of `solve`.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Iterable[Any],
        variables: Iterable[Any],
        *,
        gp: bool = False,
        method: Method = Adaptive(),  # noqa: B008
    ) -> None:
        from fnipm_jax import cvxpy

        super().__init__()
        self._layer = cvxpy.Layer(problem, parameters, variables, gp=gp, method=method)
        self._variables, self._result = (
            functools.partial(_by_name, own) for own in (self._layer, self._layer.solve)
        )

    @torch.compiler.disable
    def _run(self, function: Any, values: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if len(values) != len(parameters := self._layer.parameters):
            names = ", ".join(parameter.name() for parameter in parameters)
            raise TypeError(f"the layer takes {len(parameters)} values ({names}), but was given {len(values)}")
        digits, pairs = len(str(len(values))), enumerate(zip(parameters, values, strict=True))
        arrays = {f"parameter {i:0{digits}} ({own.name()})": (value, own.ndim) for i, (own, value) in pairs}
        return _call(function, arrays, options)

    def forward(self, *values: Any, **options: Any) -> tuple[Tensor, ...]:
        """The variables at the solution. Those of a member without one are NaN."""
        return self._run(self._variables, values, options)

    def solve(self, *values: Any, **options: Any) -> Any:
        """A `LayerResult` of tensors: the variables, with the duals, the objective and each member's status."""
        return self._run(self._result, values, options)

    def extra_repr(self) -> str:
        """The parameters and the variables."""
        return repr(self._layer).removeprefix("Layer(").removesuffix(")")
