"""SciPy's interface to linear programming."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.api import is_exact, solve
from fnipm_jax.interfaces import scipy_options
from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.method import Method
from fnipm_jax.ipm.prepare import Outcome
from fnipm_jax.problems.base import as_operator, problem
from fnipm_jax.problems.bounded import with_infinities
from fnipm_jax.problems.precision import default_tol, is_traced, namespace, refuse_masked, with_precision
from fnipm_jax.problems.solution import Basis, Certificate, Record, Result, Start
from fnipm_jax.problems.sparse import is_sparse
from fnipm_jax.problems.stacked import Stacked, rows_of, vector_of
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.modes import default_modes
from fnipm_jax.runtime.plan import LinearSolver
from fnipm_jax.runtime.vertices import fits_tableau


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LinprogResult(Result, Mapping[str, Any]):
    """SciPy's fields as arrays; a pytree, and a mapping. Read them as `result.x` or `result["x"]`.

    Attributes:
        x: (n,); zero, where SciPy has None, if there is no solution.
        fun: (); +inf if infeasible, -inf if unbounded.
        status: (), a `Status`: 0 optimal, 1 iteration limit, 2 infeasible, 3 unbounded, 4 and up no answer.
        success: (), whether the status is 0.
        nit: (), the number of factorizations.
        slack: b_ub - A_ub x.
        con: b_eq - A_eq x.
        ineqlin, eqlin, lower, upper: each has a `residual`, and `marginals`, the derivatives of `fun` with
            respect to b_ub, b_eq and the bounds.
        certificate: for status 2, `y` has a multiplier for each row of A_ub and then of A_eq; for status 3,
            `x` is a ray.
        basis: None, or as in a `Solution`, with the rows of A_ub first.
    """

    x: Array
    fun: Array
    status: Array
    success: Array
    nit: Array
    slack: Array
    con: Array
    ineqlin: Record
    eqlin: Record
    lower: Record
    upper: Record
    certificate: Certificate
    basis: Basis | None = dataclasses.field(default=None, kw_only=True)

    # A Mapping would compare its arrays, and have no hash.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __iter__(self) -> Iterator[str]:
        yield from (field.name for field in dataclasses.fields(self) if getattr(self, field.name) is not None)
        if np.ndim(self.status) == 0 and not isinstance(self.status, jax.core.Tracer):
            yield "message"

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: Any) -> Any:
        if not isinstance(name, str) and np.ndim(self.status):
            return super().__getitem__(name)
        if name not in iter(self):
            raise KeyError(name)
        return getattr(self, name)

    @property
    def start(self) -> Start:
        """The part that a warm start needs."""
        return _start_of(self)

    @property
    def message(self) -> str:
        """The status of one problem in words."""
        return Status(int(self.status)).message


def _start_of(result: Any) -> Start:
    y = namespace(result.x).concatenate([result.ineqlin.marginals, result.eqlin.marginals])
    return Start(result.x, y, result.lower.marginals + result.upper.marginals)


@problem
class _SciPyForm(Stacked):
    c: Any
    A_ub: Any
    b_ub: Any
    A_eq: Any
    b_eq: Any
    lower: Any
    upper: Any

    def report(self, outcome: Outcome) -> LinprogResult:
        n, k, xp = len(self.c), len(self.b_ub), namespace(outcome.v)
        x, has_point = outcome.v[:n], xp.isfinite(outcome.objective)

        def residual(difference: Array) -> Array:
            return xp.where(has_point, difference, 0)

        def times_x(matrix: Any) -> Array:
            matrix = jax.tree.map(lambda leaf: xp.where(xp.isfinite(leaf), leaf, 0), matrix)
            if xp is np:
                return (matrix.to_scipy() if is_sparse(matrix) else matrix) @ x
            return as_operator(lanes.one_lane(matrix)).apply(x[:, None])[:, 0]

        slack, con = (
            residual(with_infinities(self.b_ub) - times_x(self.A_ub)),
            residual(self.b_eq - times_x(self.A_eq)),
        )
        at_lower, at_upper = self.bound_multipliers(outcome.s)
        return LinprogResult(
            x=x,
            fun=outcome.objective,
            status=outcome.status,
            success=outcome.status == Status.OPTIMAL,
            nit=outcome.iterations,
            slack=slack,
            con=con,
            ineqlin=Record(residual=slack, marginals=outcome.y[:k]),
            eqlin=Record(residual=con, marginals=outcome.y[k:]),
            lower=Record(residual=residual(x - with_infinities(self.lower)), marginals=at_lower),
            upper=Record(residual=residual(with_infinities(self.upper) - x), marginals=-at_upper),
            certificate=Certificate(outcome.ray[0][:n], outcome.ray[1]),
            basis=outcome.basis,
        )


@default_modes()
def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: Method | str = Adaptive(),  # noqa: B008
    callback: None = None,
    options: Mapping[str, Any] | None = None,
    x0: Any = None,
    integrality: Any = None,
    *,
    tol: Any = None,
    max_iter: Any = None,
    smoothing: Any = 0.0,
    start: LinprogResult | Start | None = None,
    linear_solver: LinearSolver = "auto",
    time_limit: float | None = None,
    crossover: bool = False,
    retry: bool = True,
) -> LinprogResult:
    """min c·x subject to A_ub x ≤ b_ub, A_eq x = b_eq and bounds, as in `scipy.optimize.linprog`.

    Every array may be traced. For a batch use `jax.vmap`, which takes the same tiled path as `solve_batch`.

    Args:
        c: (n,).
        A_ub, b_ub: (k, n), dense or sparse, and (k,). An entry of b_ub may be +inf, as 1e20 or more is.
        A_eq, b_eq: (m, n), dense or sparse, and (m,).
        bounds: one (lower, upper) pair, or n of them, or a `scipy.optimize.Bounds`. None or an infinity means
            no bound. So does NaN in a list or NumPy array, as in SciPy; in a JAX array it is INVALID_INPUT.
        method: as for `solve`. Each of SciPy's names, such as "highs", stands for the default. Those
            of its simplex methods add crossover, unless there is `smoothing` or the LP is too large for it.
        callback: must be None.
        options: SciPy's `maxiter`, `time_limit`, `disp`, `presolve` and tolerances. The least of its three
            tolerances is `tol`, and one that is left out counts with our default. Any other option is ignored
            with an `OptimizeWarning`.
        x0: ignored with that warning, as by SciPy's default method; see `start`.
        integrality: must be None or zero.
        tol, max_iter, smoothing, linear_solver, time_limit, crossover, retry: as for `solve`.
        start: an earlier result for a problem of the same shape, its `start`, or an x, to start near.
    """
    scipy_options.check_extras(callback, x0, integrality)
    c = vector_of("c", c)
    if c.shape[0] == 0:
        raise ValueError("c must have at least one entry")
    rows = (*rows_of(("A_ub", "b_ub"), A_ub, b_ub, len(c)), *rows_of(("A_eq", "b_eq"), A_eq, b_eq, len(c)))
    lower, upper = bounds_table(bounds, len(c)).T
    form = _SciPyForm(c, *rows, lower, upper)
    default = functools.partial(with_precision, form.precision_data(), default_tol)
    limits = scipy_options.with_options(options, default, tol=tol, max_iter=max_iter, time_limit=time_limit)
    guess: Any = start
    if hasattr(start, "ineqlin"):
        guess = Record(_start_of(start)._asdict(), basis=getattr(start, "basis", None))
    result: Any = solve(
        form,
        scipy_options.method_of(method),
        smoothing=smoothing,
        start=guess,
        linear_solver=linear_solver,
        retry=retry,
        crossover=crossover
        or (scipy_options.is_simplex(method) and is_exact(smoothing) and fits_tableau(form)),
        **limits,
    )
    if options and options.get("disp"):
        display = functools.partial(jax.debug.callback, _display) if is_traced(result) else _display
        display(result.status, result.fun, result.nit)
    return result


def _display(status: Any, objective: Any, iterations: Any) -> None:
    print(f"{Status(int(status)).message} Objective {float(objective):.9g} after {iterations} iterations.")


def bounds_table(bounds: Any, n: int) -> Any:
    """The bounds as an array (n, 2)."""
    refuse_masked("bounds", bounds)
    wrong = f"bounds must be one (lower, upper) pair or {n} of them"
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), -1)
    in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(bounds))
    try:
        table = (
            jnp.asarray(_without_none(bounds)) if in_jax else np.array([] if bounds is None else bounds, float)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{wrong}: {error}") from None
    if table.size == 0:
        table = np.array([0, np.inf])
    if table.size == 2 and table.ndim <= 2:
        table = table.reshape(1, 2).repeat(n, 0)
    if table.shape != (n, 2):
        raise ValueError(f"{wrong}, but its shape is {table.shape}")
    return table if in_jax else np.where(np.isnan(np.asarray(table)), [-np.inf, np.inf], table)


def _without_none(bounds: Any) -> Any:
    """Nested pairs, with an infinity in place of each None."""
    if not isinstance(bounds, list | tuple):
        return bounds
    return [
        (np.inf if i else -np.inf) if side is None else _without_none(side) for i, side in enumerate(bounds)
    ]
