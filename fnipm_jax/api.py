"""`solve` and `solve_batch`: they check arguments, and put precision, batching and derivatives together."""

import functools
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.method import Method, require
from fnipm_jax.ipm.prepare import Settings
from fnipm_jax.pivots.active_set import ActiveSet
from fnipm_jax.pivots.simplex import PivotingMethod, Simplex
from fnipm_jax.problems.base import Problem, as_array
from fnipm_jax.problems.precision import cast, default_tol, is_traced, refuse_masked, with_precision
from fnipm_jax.problems.solution import Basis, Solution
from fnipm_jax.runtime.call import solve_plainly, solve_small, solve_traced
from fnipm_jax.runtime.lists import Solvers, solve_list
from fnipm_jax.runtime.modes import default_modes
from fnipm_jax.runtime.padding import padded_shape
from fnipm_jax.runtime.plan import LINEAR_SOLVERS, LinearSolver
from fnipm_jax.runtime.shards import on_one_cpu
from fnipm_jax.runtime.signature import Options, signature_of
from fnipm_jax.runtime.vertices import wants_vertex


@default_modes()
def solve(
    problem: Problem,
    method: Method = Adaptive(),  # noqa: B008
    tol: Any = None,
    max_iter: Any = None,
    smoothing: Any = 0.0,
    trace: bool = False,
    *,
    start: Any = None,
    linear_solver: LinearSolver = "auto",
    time_limit: float | None = None,
    crossover: bool = False,
    retry: bool = True,
) -> Solution:
    """Solve one problem. Works under `jit`, `vmap`, `scan` and both modes of differentiation.

    Args:
        problem: an `LP`, `GeneralLP`, `QP`, `SDP` or `ConeProgram`, or what `read` returns.
        method: `Adaptive()`, `FullNewton()`, `Simplex()`, `ActiveSet()`, or one from `fnipm_jax.classical`.
        tol: the relative accuracy; by default 1e-8 in float64 (1e-7 on curved cones) and 1e-4 in float32.
            May be traced.
        max_iter: the limit on factorizations; by default the method's own. May be traced without `trace`.
        smoothing: a μ > 0 gives the point of the central path with xs = μe in place of the optimum, and that
            point's derivative. May be traced.
        trace: whether to record each outer iteration in `Solution.trace`.
        start: an earlier `Solution` of a problem of the same shape, or its `start` (x, y, s), to start near. A
            bare x gives `ActiveSet` the constraints that it meets, but saves `Adaptive` nothing.
        linear_solver: how the Newton system is solved: "by_rows", "by_variables" or "sparse". "auto" takes
            the one of least estimated cost.
        time_limit: seconds, without compilation, after which a plain call ends as at `max_iter`.
        crossover: whether to go on to an optimal vertex of an LP, or to the exact active set of a QP, and
            return its `basis`.
        retry: whether a problem that the first attempt leaves is solved again, with every safeguard. False
            gives the smallest program under `jit`. Such a problem then ends as INACCURATE or NUMERICAL_ERROR.

    Returns:
        A `Solution`. Bad values in the data give a status; only wrong shapes and options raise.
    """
    _check(problem, method, tol, max_iter, smoothing, trace)
    for name, batch in problem.batch_shapes().items():
        if batch:
            raise ValueError(f"{name} has the leading axes {batch}: use solve_batch, or jax.vmap, for a batch")
    options = _options(problem, method, max_iter, smoothing, trace, linear_solver, crossover, retry)
    return _dispatch(problem, Settings(method, tol, max_iter, smoothing), start, options, None, time_limit)


@default_modes()
def solve_batch(
    problem: Problem | Sequence[Problem],
    method: Method = Adaptive(),  # noqa: B008
    tol: Any = None,
    max_iter: Any = None,
    smoothing: Any = 0.0,
    trace: bool = False,
    *,
    start: Any = None,
    tile: int | None = None,
    linear_solver: LinearSolver = "auto",
    crossover: bool = False,
    retry: bool = True,
) -> Any:
    """Solve a batch: any of the problem's arrays has a leading axis (B, ...), and the others are shared.

    The arguments are those of `solve`. `tol`, `max_iter`, `smoothing`, `start` and a method's numbers may have
    the batch axis too. Members are solved `tile` at a time, by default as many as suit the device, so working
    memory does not grow with B. The batch is spread over all local devices, or as its arrays already are.

    `problem` may also be a list of LPs or QPs of any sizes, which are padded to a few shapes. Then `start` is a
    list of solutions too, and so is the result.

    Returns:
        A `Solution` whose fields have the leading axis B. A member that fails does not affect the others.
    """
    if isinstance(problem, Sequence) and not isinstance(problem, str):
        common = {"trace": trace, "linear_solver": linear_solver, "crossover": crossover, "retry": retry}
        return _solve_list(problem, Settings(method, tol, max_iter, smoothing), start, tile, common)
    problem = _check(problem, method, tol, max_iter, smoothing, trace)
    if tile is not None and (not isinstance(tile, numbers.Integral) or tile < 1):
        raise ValueError(f"tile must be a positive integer, not {tile!r}")
    batches = {name: batch for name, batch in problem.batch_shapes().items() if batch}
    if not batches:
        raise ValueError(f"none of {', '.join(problem.axes)} has a batch axis: use solve for one problem")
    if len(set(batches.values())) > 1 or any(len(batch) > 1 for batch in batches.values()):
        found = ", ".join(f"{name} has {batch}" for name, batch in batches.items())
        raise ValueError(f"the arrays must share one leading batch axis, but {found}")
    count = next(iter(batches.values()))[0]
    options = _options(problem, method, max_iter, smoothing, trace, linear_solver, crossover, retry)
    return _dispatch(
        problem, Settings(method, tol, max_iter, smoothing), start, options._replace(tile=tile), count
    )


def _solve_list(
    problems: Sequence[Any], given: Settings, starts: Any, tile: int | None, options: dict[str, Any]
) -> list[Solution]:
    per_call = dict(zip(given._fields[1:], given[1:], strict=True))
    for name, setting in per_call.items():
        if np.shape(setting) not in ((), (len(problems),)):
            raise ValueError(
                f"{name} must be a number, or have an entry for each of the {len(problems)} problems"
            )
    arrays = {
        name: jnp.asarray(value) if is_traced(value) else np.asarray(value)
        for name, value in per_call.items()
        if np.ndim(value)
    }

    def solver(function: Any, problem: Problem, members: Any, start: Any) -> Solution:
        settings = per_call | {name: array[members] for name, array in arrays.items()}
        return function(problem, given.method, start=start, **settings, **options)

    of_batch = functools.partial(solve_batch, tile=tile)
    solvers = Solvers(functools.partial(solver, solve), functools.partial(solver, of_batch))
    return solve_list(problems, starts, solvers, definite=isinstance(given.method, ActiveSet))


def _check(problem: Any, method: Any, tol: Any, max_iter: Any, smoothing: Any, trace: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be an LP, GeneralLP, QP, SDP or ConeProgram, not {type(problem).__name__}"
        )
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method such as fn.Adaptive() or fn.FullNewton(), not {method!r}")
    if problem.nonsymmetric and not method.takes_nonsymmetric:
        kinds = " or ".join(problem.nonsymmetric)
        raise ValueError(f"method {type(method).__name__} cannot take {kinds} cones; use Adaptive")
    if method.polyhedral_only and not problem.polyhedral:
        solved = "LPs and QPs" if method.takes_quadratic else "linear programs"
        raise ValueError(f"method {type(method).__name__} solves {solved} only; use Adaptive or FullNewton")
    if problem.quadratic is not None and not method.takes_quadratic:
        raise ValueError(f"method {type(method).__name__} cannot take a quadratic objective P; use Adaptive")
    require("tol", tol, lambda tol: (tol > 0) & (tol < np.inf), "positive and finite")
    require("max_iter", max_iter, lambda limit: (limit >= 0) & (limit % 1 == 0), "a whole number")
    require("smoothing", smoothing, lambda mu: (mu >= 0) & (mu < np.inf), "zero or positive, and finite")
    if not isinstance(trace, bool | np.bool_):
        raise TypeError(f"trace must be True or False, and static under jit, not {trace!r}")
    if trace and isinstance(max_iter, jax.core.Tracer):
        raise ValueError("max_iter sets the length of the trace, so with trace=True it cannot be traced")
    problem.check_values()
    return problem


def _options(
    problem: Problem,
    method: Method,
    max_iter: Any,
    smoothing: Any,
    trace: bool,
    linear_solver: LinearSolver,
    crossover: bool,
    retry: bool,
) -> Options:
    if not isinstance(linear_solver, str) or linear_solver not in LINEAR_SOLVERS:
        raise ValueError(f"linear_solver must be one of {', '.join(LINEAR_SOLVERS)}, not {linear_solver!r}")
    if not isinstance(retry, bool | np.bool_):
        raise TypeError(f"retry must be True or False, and static under jit, not {retry!r}")
    if linear_solver == "sparse" and problem.has_matrices:
        raise ValueError('linear_solver="sparse" takes no semidefinite cone; a PSD block needs "by_rows"')
    trace_rows = int(np.max(max_iter)) if trace and max_iter is not None else None
    vertex = wants_vertex(problem, method, crossover)
    pivots, name = isinstance(method, PivotingMethod), type(method).__name__
    if vertex and not is_exact(smoothing):
        remedy = f"it needs the interior-point method Adaptive, not {name}" if pivots else "leave out crossover"
        raise ValueError(
            f"smoothing asks for a point of the central path, so it cannot go with a vertex: {remedy}"
        )
    if pivots and trace:
        raise ValueError(f"{name} has no iterates to trace; use Adaptive with crossover=True")
    return Options(linear_solver, bool(trace), trace_rows, vertex=vertex, retry=bool(retry))


def is_exact(smoothing: Any) -> bool:
    """Whether the optimum is wanted, whatever the values that are traced."""
    return smoothing is None or (isinstance(smoothing, numbers.Real) and smoothing == 0)


def _dispatch(
    problem: Problem,
    given: Settings,
    start: Any,
    options: Options,
    count: int | None,
    time_limit: float | None = None,
) -> Any:
    method, tol, max_iter, smoothing = given
    if start is not None:
        if not method.takes_start:
            raise ValueError(f"start cannot be used with method {type(method).__name__}, which has its own")
        start = _start_arrays(problem, start, isinstance(method, Simplex))
    traced = is_traced((problem, method, tol, max_iter, smoothing, start))
    if time_limit is not None and traced:
        raise ValueError("time_limit needs a plain call, outside jit, vmap and grad; max_iter works there")
    require("time_limit", time_limit, lambda seconds: seconds >= 0, "zero or more seconds")
    shares_program = not traced and count is None and time_limit is None and _may_pad(method, options)
    shape = (
        padded_shape(problem)
        if shares_program and on_one_cpu(jax.tree.leaves((problem, given, start)))
        else None
    )
    stored = problem.without_names()
    stored = stored if shape else stored.analyzed(keep_sparse=options.linear_solver == "sparse")

    def compute(dtype: np.dtype) -> Any:
        limit = method.max_iter(problem.rank()) if max_iter is None else max_iter
        limit = limit if isinstance(limit, jax.Array) else np.minimum(limit, 2**30)
        settings = Settings(
            cast(method, dtype),
            cast(default_tol(dtype, problem.polyhedral) if tol is None else tol, dtype),
            cast(limit, np.dtype(np.int32)),
            None if is_exact(smoothing) else cast(smoothing, dtype),
        )
        # A call outside `jit` copies its data later, unless it has solved them by the time it returns.
        arguments = (cast(stored, dtype, copy=traced), settings, cast(start, dtype))
        batched = _batched_leaves(*arguments, count)
        if shape:
            return solve_small(options, arguments, shape)
        own_matrices = isinstance(method, Simplex) and any(
            stored.batch_shapes()[name] for name in stored.matrices
        )
        known = options._replace(alone=count is None and not traced, own_matrices=own_matrices)
        signature = signature_of(known, arguments, batched)
        if traced:
            return solve_traced(signature, arguments, batched, count)
        return solve_plainly(signature, arguments, batched, count, time_limit)

    return with_precision(problem.precision_data(), compute, problem.was_float64, traced)


def _may_pad(method: Method, options: Options) -> bool:
    """A trace, a basis, a named linear solver and the thesis's methods need the problem as it is stated."""
    return isinstance(method, Adaptive) and options == Options("auto", retry=options.retry)


def _start_arrays(problem: Problem, start: Any, with_basis: bool) -> tuple[Any, ...]:
    basis = getattr(start, "basis", None) if with_basis else None
    if all(hasattr(start, name) for name in "xys"):
        start = (start.x, start.y, start.s)
    elif hasattr(start, "shape") or (isinstance(start, tuple | list) and not any(map(np.ndim, start))):
        start = (as_array("start", start), *map(np.zeros, problem.solution_shapes()[1:]))
    if not isinstance(start, tuple | list) or len(start) != 3:
        raise TypeError(f"start must be a Solution, its (x, y, s) or an x, not {type(start).__name__}")
    refuse_masked("start", start)
    x, y, s, *codes = (
        part if isinstance(part, jax.Array) else np.asarray(part) for part in (*start, *(basis or ()))
    )
    return (x, y, s, Basis._make(codes)) if codes else (x, y, s)


def _batched_leaves(problem: Problem, settings: Settings, start: Any, count: int | None) -> tuple[bool, ...]:
    """Which leaves of the arguments have the batch axis. Raises if an option has any other shape."""

    def has_axis(name: str, leaf: Any, shape: tuple[int, ...]) -> bool:
        if leaf.shape not in (shape, (count, *shape)):
            wanted = f"{shape}" if count is None else f"{shape} or {(count, *shape)}"
            raise ValueError(f"{name} must have shape {wanted}, but its shape is {leaf.shape}")
        return leaf.shape != shape

    batched = [bool(batch) for batch in problem.batch_shapes().values()]
    for path, leaf in jax.tree.leaves_with_path(settings):
        batched.append(has_axis(jax.tree_util.keystr(path).lstrip("."), leaf, ()))
    if start is not None:
        shapes = problem.solution_shapes()
        parts = zip(
            ("x", "y", "s", "basis.columns", "basis.rows"),
            jax.tree.leaves(start),
            (*shapes, *shapes),
            strict=False,
        )
        batched += [has_axis(f"start.{name}", *pair) for name, *pair in parts]
    return tuple(batched)
