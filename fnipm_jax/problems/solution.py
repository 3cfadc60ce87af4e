"""What a solve returns."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.problems.status import Status


class Record(dict[str, Any]):
    """A dictionary whose entries are attributes too, and a pytree."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"no field {name!r}; there are {', '.join(self)}") from None


jax.tree_util.register_pytree_with_keys(
    Record,
    lambda record: (
        [(jax.tree_util.DictKey(key), record[key]) for key in sorted(record)],
        tuple(sorted(record)),
    ),
    lambda keys, values: Record(zip(keys, values, strict=True)),
)


class Residuals(NamedTuple):
    """The largest residual of any constraint, relative to the size of that constraint's own terms."""

    primal: Array
    dual: Array


class Certificate(NamedTuple):
    """Farkas rays, zero unless the status calls for one.

    For `LP`: PRIMAL_INFEASIBLE has Aᵀy ≤ 0 with b·y = 1, and DUAL_INFEASIBLE has Ax = 0, x ≥ 0 with c·x = -1.
    """

    x: Array
    y: Array


AT_LOWER, BASIC, AT_UPPER, AT_ZERO, NO_BASIS = 0, 1, 2, 3, -1


class Basis(NamedTuple):
    """Where each variable and each row stands, in HiGHS's codes; all -1 unless the status is OPTIMAL.

    0 is at the lower bound, 1 basic, 2 at the upper bound, and 3 free and at zero. An LP has m basic ones. In a
    QP, 1 marks all that are not held at a bound.
    """

    columns: Array
    rows: Array


class Start(NamedTuple):
    """A point to pass as `start=`, in the conventions of a `Solution`. It suits the carry of a `scan`.

    `Start.cold` gives the first one, and the attribute `start` of any result gives the next.
    """

    x: Array
    y: Array
    s: Array

    @staticmethod
    def cold(variables: int, rows: int, dtype: Any = None) -> "Start":
        """Zeros, from which a method begins as it would without a start. `rows` counts all constraint rows."""
        return Start(*(jnp.zeros(length, dtype) for length in (variables, rows, variables)))


class Result:
    """What all results share: the name of the status, and the members of a batch."""

    status: Array

    @property
    def status_name(self) -> Any:
        """Such as "OPTIMAL"; for a batch an array of names. It cannot be traced."""
        names = np.array([status.name for status in Status], object)
        return names[np.array(self.status.tolist() if hasattr(self.status, "tolist") else self.status, int)]

    def __getitem__(self, index: Any) -> Self:
        """One member of a batch, or several."""
        if not (batch := tuple(np.shape(self.status))):
            raise TypeError("this is the result of one problem, and has no members")
        if not any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(index)):
            np.broadcast_to(0, batch)[index]  # raises out of range, where JAX would take the nearest member
        index = np.array(index) if isinstance(index, list) else index
        return jax.tree.map(lambda leaf: leaf[index], self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution(Result):
    """The result of a solve; a pytree. In a batch every field gains a leading axis, and `solution[i]`
    is one member.

    Attributes:
        x: the variables, in the shape of c.
        y: the multipliers of the constraints, (m,).
        s: the dual slacks, or reduced costs, in the shape of c.
        objective: (); +inf if a minimisation is infeasible, -inf if unbounded, NaN for invalid input. In
            these three cases x, y and s are zero.
        status: () integer, a `Status`.
        iterations: (), the number of factorizations.
        outer_iterations: (), the number of times that μ was lowered.
        residuals: the relative `primal` and `dual` residuals, each ().
        gap: (), the relative duality gap.
        certificate: the rays `x` and `y`.
        trace: None, or with `trace=True` one array a quantity, with a row for each outer iteration and NaN
            in the unused rows. Read them as `trace.mu` or `trace["mu"]`.
        basis: None, or with `crossover=True`, `Simplex` or `ActiveSet` the codes of the `columns` (n,) and the
            `rows` (m,). A violated soft row counts as basic.
        violation: None, or with a `row_penalty` the amount by which each row misses its bounds, (m,).
    """

    x: Array
    y: Array
    s: Array
    objective: Array
    status: Array
    iterations: Array
    outer_iterations: Array
    residuals: Residuals
    gap: Array
    certificate: Certificate
    trace: Record | None
    basis: Basis | None = dataclasses.field(default=None, kw_only=True)
    violation: Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def start(self) -> Start:
        """The part that a warm start needs."""
        return Start(self.x, self.y, self.s)

    def __repr__(self) -> str:
        if not isinstance(self.status, np.ndarray | jax.Array) or isinstance(self.status, jax.core.Tracer):
            return f"Solution(status={self.status!r}, ...)"
        status, iterations = np.asarray(self.status), np.asarray(self.iterations)
        if status.ndim == 0:
            return (
                f"Solution({Status(int(status)).name}, objective={self.objective:.9g}, "
                f"iterations={iterations}, residuals={self.residuals.primal:.1e}/{self.residuals.dual:.1e}, "
                f"gap={self.gap:.1e})"
            )
        parts = [f"batch of {'x'.join(map(str, status.shape))}"]
        parts += [f"{count} {name.upper()}" for name, count in count_statuses(status).items()]
        if status.size:
            parts.append(f"iterations mean {iterations.mean():.1f}, max {iterations.max()}")
        return f"Solution({', '.join(parts)})"


def count_statuses(status: Any) -> dict[str, int]:
    """How often each status occurs, by lower-case name."""
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return {Status(int(code)).name.lower(): int(count) for code, count in zip(codes, counts, strict=True)}
