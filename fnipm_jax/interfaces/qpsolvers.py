"""The interface of the qpsolvers package to quadratic programming."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.api import solve
from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.method import Method
from fnipm_jax.ipm.prepare import Outcome
from fnipm_jax.problems.base import as_bounds, problem
from fnipm_jax.problems.precision import namespace
from fnipm_jax.problems.solution import Basis, Residuals, Result, Start
from fnipm_jax.problems.stacked import Stacked, array_of, rows_of, vector_of
from fnipm_jax.problems.status import Status
from fnipm_jax.problems.structure import SoftRows
from fnipm_jax.runtime.modes import default_modes
from fnipm_jax.runtime.plan import LinearSolver


class QPCertificate(NamedTuple):
    """Rays, zero unless the status calls for one.

    PRIMAL_INFEASIBLE has z ≥ 0, and (Gᵀz + Aᵀy)·x ≥ h·z + b·y + 1 for every x within its bounds.
    DUAL_INFEASIBLE has Px = 0, Gx ≤ 0, Ax = 0 and q·x = -1, and x points into the bounds.
    """

    x: Array
    y: Array
    z: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class QPResult(Result):
    """The result of `solve_qp`; a pytree. At an optimum Px + q + Gᵀz + Aᵀy + z_box = 0.

    Attributes:
        x: (n,); zero if there is no solution, so read `found` first.
        y: the multipliers of Ax = b.
        z: those of Gx ≤ h, not negative.
        z_box: (n,), negative at a lower bound and positive at an upper one.
        objective: ½xᵀPx + q·x and any penalties; +inf if infeasible, -inf if unbounded, NaN for invalid input.
        status, iterations, residuals, gap: as in a `Solution`.
        certificate: the rays `x`, `y` and `z`.
        basis: None, or with `crossover=True` or `ActiveSet` the active set, as in a `Solution`, with the rows
            of G first.
        violation: None, or with a `penalty` the amount by which each row of Gx exceeds h.
    """

    x: Array
    y: Array
    z: Array
    z_box: Array
    objective: Array
    status: Array
    iterations: Array
    residuals: Residuals
    gap: Array
    certificate: QPCertificate
    basis: Basis | None = dataclasses.field(default=None, kw_only=True)
    violation: Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def start(self) -> Start:
        """The part that a warm start needs."""
        return _start_of(self)

    @property
    def found(self) -> Any:
        """Whether the status is OPTIMAL."""
        return self.status == Status.OPTIMAL

    @property
    def obj(self) -> Array:
        """The objective, by its name in qpsolvers."""
        return self.objective


def _start_of(result: Any) -> Start:
    return Start(result.x, -namespace(result.x).concatenate([result.z, result.y]), -result.z_box)


@problem
class _QPForm(Stacked):
    P: Any
    c: Any
    A_ub: Any
    b_ub: Any
    A_eq: Any
    b_eq: Any
    lower: Any
    upper: Any
    penalty: Any

    axes = {"P": "nn"} | Stacked.axes | {"penalty": "k"}

    @property
    def penalties(self) -> Any:
        return self.penalty

    def soft_rows(self) -> SoftRows | None:
        soft = super().soft_rows()
        return soft and SoftRows(*(np.pad(flags, (0, self.sizes()["m"])) for flags in soft))

    def row_penalties(self) -> Array:
        return jnp.pad(self.penalty, ((0, len(self.b_eq)), (0, 0)), constant_values=np.inf)

    def report(self, outcome: Outcome) -> QPResult:
        outcome, violation = self.without_elastics(outcome)
        n, k, (x_ray, y_ray) = len(self.c), len(self.b_ub), outcome.ray
        at_lower, at_upper = self.bound_multipliers(outcome.s)
        return QPResult(
            x=outcome.v[:n],
            y=-outcome.y[k:],
            z=-outcome.y[:k],
            z_box=at_upper - at_lower,
            objective=outcome.objective,
            status=outcome.status,
            iterations=outcome.iterations,
            residuals=Residuals(outcome.errors.primal, outcome.errors.dual),
            gap=outcome.errors.gap,
            certificate=QPCertificate(x_ray[:n], -y_ray[k:], -y_ray[:k]),
            basis=outcome.basis,
            violation=None if violation is None else violation[:k],
        )


@default_modes()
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
    method: Method = Adaptive(),  # noqa: B008
    tol: Any = None,
    max_iter: Any = None,
    smoothing: Any = 0.0,
    start: QPResult | Start | None = None,
    linear_solver: LinearSolver = "auto",
    time_limit: float | None = None,
    crossover: bool = False,
    retry: bool = True,
) -> QPResult:
    """min ½xᵀPx + q·x subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub.

    Every array may be traced. For a batch use `jax.vmap`, or `solve_batch` with a `QP`.

    Args:
        P: (n, n), dense or sparse, symmetric with both triangles, and positive semidefinite.
        q: (n,).
        G, h: (k, n), dense or sparse, and (k,). An entry of h may be +inf. A vector G is one row.
        A, b: (m, n) and (m,), likewise.
        lb, ub: (n,) or one number; any entry may be infinite.
        penalty: (k,) or one number: the price of each unit by which a row of Gx exceeds h. An infinite price
            keeps a row hard, and None all.
        method, tol, max_iter, smoothing, linear_solver, time_limit, crossover, retry: as for `solve`.
        start: an earlier result for a problem of the same shape, its `start`, or an x, to start near.
    """
    q, P = vector_of("q", q), array_of("P", P, sparse=True)
    if (n := len(q)) == 0:
        raise ValueError("q must have at least one entry")
    if P.shape != (n, n):
        raise ValueError(f"P must have shape {(n, n)}, since q has {n} entries, but its shape is {P.shape}")
    rows = *_rows(("G", "h"), G, h, n), *_rows(("A", "b"), A, b, n)
    guess = _start_of(start) if hasattr(start, "z_box") else start
    bounds = _vector("lb", lb, -np.inf, n), _vector("ub", ub, np.inf, n)
    penalty = None if penalty is None else _vector("penalty", penalty, np.inf, len(rows[1]))
    form = _QPForm(P, q, *rows, *bounds, penalty)
    options: dict[str, Any] = {"start": guess, "linear_solver": linear_solver, "retry": retry}
    result: Any = solve(
        form, method, tol, max_iter, smoothing, time_limit=time_limit, crossover=crossover, **options
    )
    return result


def _rows(names: tuple[str, str], matrix: Any, rhs: Any, n: int) -> tuple[Any, Any]:
    if matrix is not None and len((matrix := array_of(names[0], matrix, sparse=True)).shape) == 1:
        matrix = matrix[None]
    matrix, rhs = rows_of(names, matrix, rhs, n)
    if matrix.shape != (len(rhs), n):
        wanted = f"{(len(rhs), n)}, to suit {names[1]} and q"
        raise ValueError(f"{names[0]} must have shape {wanted}, but its shape is {matrix.shape}")
    return matrix, rhs


def _vector(name: str, given: Any, absent: float, n: int) -> Any:
    """n entries, from as many, from one for all, or from none."""
    bound = vector_of(name, as_bounds(given, absent))
    if len(bound) not in (0, 1, n):
        raise ValueError(f"{name} must have {n} entries, or one, but it has {len(bound)}")
    return namespace(bound).broadcast_to(bound, n) if len(bound) else np.full(n, absent)
