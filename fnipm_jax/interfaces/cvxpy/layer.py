"""A CVXPY problem as a JAX function of its parameters."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax import api
from fnipm_jax.interfaces.cvxpy import parameters as parameter_values
from fnipm_jax.interfaces.cvxpy.affine import Evaluator
from fnipm_jax.interfaces.cvxpy.parametric_forms import parametric_form, start_from
from fnipm_jax.interfaces.cvxpy.reduction import ArrayLayout, Reduction
from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.method import Method
from fnipm_jax.problems.base import Problem
from fnipm_jax.problems.conic import DualForm
from fnipm_jax.problems.precision import cast, is_traced, with_precision
from fnipm_jax.problems.solution import Basis, Record, Result, Solution
from fnipm_jax.problems.sparse import SparseMatrix
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime.modes import default_modes

_OPTIONS = ("smoothing", "start", "tol", "max_iter", "linear_solver", "crossover", "retry")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LayerResult(Result):
    """The result of `Layer.solve`; a pytree. In a batch every array gains a leading axis.

    Attributes:
        variables: an array for each of the layer's variables. They are NaN unless the status is OPTIMAL,
            INACCURATE or MAX_ITER.
        duals: for each of the problem's constraints, what CVXPY gives as its `dual_value`: an array, a tuple of
            them for a cone with several arguments, or None. They are NaN where the variables are.
        objective: (), the problem's value. It is infinite if the problem is infeasible or unbounded, and NaN
            for any other status than OPTIMAL and INACCURATE.
        status: () integer, a `Status`.
        iterations: (), the number of factorizations.
        point: the solution of the form that was solved, from which a warm start begins.
        basis: that form's basis, if a vertex was asked for, from which `Simplex` begins.
    """

    variables: tuple[Array, ...]
    duals: tuple[Any, ...]
    objective: Array
    status: Array
    iterations: Array
    point: tuple[Array, Array, Array]
    basis: Basis | None = dataclasses.field(default=None, kw_only=True)


class Layer:
    """A DPP problem as a function from its parameters to its variables: `x, = layer(A, b)`.

    The problem is canonicalised once, here. A call runs wholly in JAX, and works under `jit`, `vmap`, `scan`
    and both modes of differentiation.

    Args:
        problem: a continuous CVXPY problem that follows the DPP rules. Its parameters' values are ignored.
        parameters: all of its parameters, in the order in which a call gives their values.
        variables: the variables that a call returns.
        gp: whether it is a geometric program, as in `problem.solve`.
        method: as for `fnipm_jax.solve`.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Iterable[cp.Parameter],
        variables: Iterable[cp.Variable],
        *,
        gp: bool = False,
        method: Method = Adaptive(),  # noqa: B008
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}")
        if not isinstance(method, Method):
            raise TypeError(f"method must be a method such as fn.Adaptive() or fn.FullNewton(), not {method!r}")
        if not problem.variables():
            raise ValueError("the problem has no variable")
        self.parameters = _leaves("parameters", parameters, problem.parameters())
        self.variables = _leaves("variables", variables, problem.variables())
        listed = {parameter.id for parameter in self.parameters}
        if missing := [parameter.name() for parameter in problem.parameters() if parameter.id not in listed]:
            raise ValueError(f"parameters must list all those of the problem, but lacks {', '.join(missing)}")
        self._gp, self._method = gp, method
        self._sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        self._reduction = Reduction(problem, self.parameters, gp, method)
        self._form, sizes = parametric_form(self._reduction.program), self._reduction.sizes
        self._matrices = {name: matrix.as_matrix(sizes) for name, matrix in self._form.matrices.items()}
        self._vectors = {name: vector.as_vector(sizes) for name, vector in self._form.vectors.items()}
        self._offset = self._form.offset.as_vector(sizes)
        self._layouts, from_x = self._reduction.variables(self.variables)
        self._to_variables = self._form.x.left(from_x).as_vector(self._form.solution_sizes[:1])

    def __repr__(self) -> str:
        given, found = (
            ", ".join(leaf.name() for leaf in leaves) for leaves in (self.parameters, self.variables)
        )
        return f"Layer({given} -> {found})"

    def __call__(self, *values: Any, **options: Any) -> tuple[Array, ...]:
        """The variables at the solution. The arguments are those of `solve`.

        No status is returned, so a member's variables are NaN unless it is OPTIMAL or INACCURATE.
        """

        def report(problem: Problem, solution: Solution, offset: Any) -> tuple[Array, ...]:
            return self._variables(solution, _is_solved(solution.status))

        return self._run(values, options, report)

    def solve(self, *values: Any, **options: Any) -> LayerResult:
        """The variables, with the duals, the objective and the status.

        Args:
            values: one for each parameter, in its shape or with a leading batch axis. The others are shared.
            options: `smoothing`, `tol`, `max_iter`, `linear_solver`, `crossover` and `retry`, as for
                `fnipm_jax.solve`; and `start`, an earlier result of this layer to start near.

        Returns:
            A `LayerResult`. A value that lacks its parameter's attributes gives that member INVALID_INPUT.
        """

        def report(problem: Problem, solution: Solution, offset: Any) -> LayerResult:
            shown = _is_solved(solution.status) | (solution.status == Status.MAX_ITER)
            return LayerResult(
                self._variables(solution, shown),
                self._duals(solution, shown),
                self._objective(problem, solution, offset, options.get("smoothing")),
                solution.status,
                solution.iterations,
                start_from(problem, solution.x, solution.y, solution.s),
                basis=solution.basis,
            )

        return self._run(values, options, report)

    @default_modes()
    def _run(self, given: Sequence[Any], options: dict[str, Any], report: Callable[..., Any]) -> Any:
        if unknown := sorted(set(options) - set(_OPTIONS)):
            raise TypeError(f"a layer has no option {', '.join(unknown)}; it takes {', '.join(_OPTIONS)}")
        if (start := options.get("start")) is not None:
            if not isinstance(start, LayerResult):
                raise TypeError(f"start must be a result of this layer's solve, not {type(start).__name__}")
            options = options | {"start": Record(zip("xys", start.point, strict=True), basis=start.basis)}
        values, count = parameter_values.read(self.parameters, given)

        def compute(dtype: np.dtype) -> Any:
            problem, offset, valid = self._problem(cast(values, dtype), dtype)
            if count is not None and not any(problem.batch_shapes().values()):
                # The batch is only in the objective's constant.
                problem = problem.replace(c=_namespace(problem.c).tile(problem.c, (count, 1)))
            solution = (api.solve if count is None else api.solve_batch)(problem, self._method, **options)
            status = _namespace(valid, solution.status).where(valid, solution.status, int(Status.INVALID_INPUT))
            return report(problem, dataclasses.replace(solution, status=status), offset)

        return with_precision(values, compute, traced=is_traced((values, options)))

    def _problem(self, values: Sequence[tuple[Any, ...]], dtype: np.dtype) -> tuple[Any, Any, Any]:
        """The problem to solve, what its objective lacks, and whether the values are valid."""
        theta: list[Any] = []
        valid = np.True_
        for parameter, value in zip(self.parameters, values, strict=True):
            parts, holds = parameter_values.parts_of(parameter, value, self._gp, finite=self._form.curved)
            theta, valid = [*theta, *parts], valid & holds
        fields = {name: vector(theta, dtype) for name, vector in self._vectors.items()}
        for name, matrix in self._matrices.items():
            fields[name] = SparseMatrix(matrix.values(theta, dtype), matrix.pattern)
        return self._form.build(**fields), self._offset(theta, dtype)[..., 0], valid

    @functools.cached_property
    def _to_duals(self) -> Evaluator:
        return self._form.z.left(self._reduction.duals[1]).as_vector(self._form.solution_sizes[1:])

    def _variables(self, solution: Solution, shown: Any) -> tuple[Array, ...]:
        entries = self._to_variables([solution.x], solution.x.dtype)
        xp = _namespace(entries, shown)
        entries = xp.where(shown[..., None], entries, 0)
        return _arrays(xp.exp(entries) if self._gp else entries, shown, self._layouts)

    def _duals(self, solution: Solution, shown: Any) -> tuple[Any, ...]:
        layouts = self._reduction.duals[0]
        entries = self._to_duals([solution.y, solution.s], solution.x.dtype)
        arrays = iter(_arrays(entries, shown, [layout for own in layouts for layout in own]))
        duals = [tuple(next(arrays) for _ in own) for own in layouts]
        return tuple(own[0] if len(own) == 1 else own or None for own in duals)

    def _objective(self, problem: Problem, solution: Solution, offset: Any, smoothing: Any) -> Array:
        xp, status, value = (
            _namespace(solution.objective, solution.status, offset),
            solution.status,
            solution.objective,
        )
        solved = _is_solved(status)
        if isinstance(problem, DualForm) and smoothing is not None:
            # The solver's objective is the dual's, which is not the cost of x at a point of the central path.
            value = xp.where(smoothing > 0, -(problem.b * solution.x).sum(-1), value)
        value = self._sign * xp.where(solved, value + offset, 0)
        limit = xp.select(
            [status == Status.PRIMAL_INFEASIBLE, status == Status.DUAL_INFEASIBLE],
            [self._sign * np.inf, -self._sign * np.inf],
            np.nan,
        ).astype(value.dtype)
        return xp.where(solved, xp.exp(value), xp.exp(limit)) if self._gp else xp.where(solved, value, limit)


def _leaves(name: str, given: Any, own: Sequence[Any]) -> tuple[Any, ...]:
    """The parameters or variables of a layer, which must be distinct and the problem's own."""
    if isinstance(given, cp.Expression) or not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list, not {type(given).__name__}")
    leaves, unseen = tuple(given), {id(leaf) for leaf in own}
    for leaf in leaves:
        if id(leaf) not in unseen:
            twice = any(leaf is other for other in own)
            raise ValueError(
                f"{name} lists {leaf}" + (" twice" if twice else f", which is not among the problem's {name}")
            )
        unseen.remove(id(leaf))
    return leaves


def _namespace(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _is_solved(status: Any) -> Any:
    return (status == Status.OPTIMAL) | (status == Status.INACCURATE)


def _arrays(entries: Any, shown: Any, layouts: Sequence[ArrayLayout]) -> tuple[Array, ...]:
    """Results (..., length) as their arrays. Members not `shown` (...) are NaN, with zero derivatives."""
    entries, arrays, first = _namespace(entries, shown).where(shown[..., None], entries, np.nan), [], 0
    for layout in layouts:
        own, first = entries[..., first : first + layout.size], first + layout.size
        if layout.is_complex:
            own = own[..., : layout.size // 2] + 1j * own[..., layout.size // 2 :]
        arrays.append(own.reshape((*shown.shape, *layout.shape)))
    return tuple(arrays)
