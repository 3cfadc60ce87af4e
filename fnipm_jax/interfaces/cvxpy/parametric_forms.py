"""The forms of `forms.py` for a program with parameters. Each choice is made once, and holds for every θ."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array

from fnipm_jax.interfaces.cvxpy.affine import Affine
from fnipm_jax.interfaces.cvxpy.forms import (
    Canonical,
    Substitution,
    infinite_rows,
    primal_substitution,
    single_entries,
    unpacking,
)
from fnipm_jax.interfaces.cvxpy.reduction import Parametric
from fnipm_jax.problems.base import Problem, problem
from fnipm_jax.problems.blocks import Free, NonNegative
from fnipm_jax.problems.conic import ConeProgram, DualForm
from fnipm_jax.problems.precision import namespace
from fnipm_jax.problems.stacked import Stacked
from fnipm_jax.problems.structure import INFINITY, dense_if_mostly_filled
from fnipm_jax.runtime.lanes import Tree


class ParametricForm(NamedTuple):
    """A problem as a function of θ, and the way back from its solution."""

    build: Callable[..., Problem]
    """Builds the problem from its matrices and vectors, given by name."""
    matrices: dict[str, Affine]
    vectors: dict[str, Affine]
    offset: Affine
    """The constant that the problem's objective leaves out."""
    x: Affine
    """The program's x, with the solution's x in the place of θ."""
    z: Affine
    """The program's z, with the solution's y and s in the place of θ."""
    solution_sizes: tuple[int, int, int]
    """The lengths of the solution's x, y and s."""
    curved: bool = True


def parametric_form(program: Parametric) -> ParametricForm:
    """An LP or QP if no cone is curved; else the cone program or its dual, by fewest rows."""
    emptied, signs = infinite_rows(program.known())
    keep = sp.diags_array(~emptied, dtype=float)
    program = program._replace(A=program.A.left(keep), b=program.b.left(keep) + Affine.of(signs))
    known = program.known()
    if not known.curved:
        return _linear_form(program, known)
    substitution = primal_substitution(known)
    return _dual_form(program, known) if substitution is None else _primal_form(program, known, substitution)


@problem
class LinearForm(Stacked):
    """An LP or QP. The solution's s (2n,) holds the multipliers of the lower bounds, then of the upper ones.

    Their difference would not do: on the central path both are positive.
    """

    c: Any
    A_ub: Any
    b_ub: Any
    A_eq: Any
    b_eq: Any
    lower: Any
    upper: Any
    P: Any = None

    axes = {"P": "nn"} | Stacked.axes

    def present(self, v: Array, y: Array, s: Tree) -> tuple[Array, Array, Array]:
        return v[: len(self.c)], y, namespace(y).concatenate(self.bound_multipliers(s))


def start_from(form: Problem, x: Any, y: Any, s: Any) -> tuple[Any, Any, Any]:
    """The `start` for a problem, from the solution of an earlier one."""
    if isinstance(form, LinearForm):
        s = s[..., : s.shape[-1] // 2] - s[..., s.shape[-1] // 2 :]
    return x, y, s


def _linear_form(program: Parametric, known: Canonical) -> ParametricForm:
    """The first inequality on each side of one variable becomes its bound. Empty rows that hold are dropped."""
    (m, n), b = known.A.shape, known.b
    equality = np.arange(m) < known.zero
    rows, columns, slopes = single_entries(known.A)
    # A quotient of INFINITY or more would turn a finite row into an infinite bound.
    allowed = np.flatnonzero(~equality[rows] & ~(abs(b[rows]) / INFINITY >= abs(slopes)))
    sides, first = np.unique((columns + n * (slopes > 0))[allowed], return_index=True)
    rows, slopes = rows[allowed[first]], slopes[allowed[first]]
    to_bounds = sp.csr_array((1 / slopes, (sides, rows)), shape=(2 * n, m))
    absent = np.repeat([-np.inf, np.inf], n)
    absent[sides] = 0
    bounds = program.b.left(to_bounds) + Affine.of(absent)

    idle = (np.diff(known.A.indptr) == 0) & np.where(equality, b == 0, b >= 0)
    kept = np.setdiff1d(np.flatnonzero(~idle), rows)
    ub, eq = kept[~equality[kept]], kept[equality[kept]]
    matrices = {"A_ub": program.A.take(ub), "A_eq": program.A.take(eq)}
    vectors = {"c": program.c, "b_ub": program.b.take(ub), "b_eq": program.b.take(eq)}
    vectors |= {"lower": bounds.take(np.arange(n)), "upper": bounds.take(n + np.arange(n))}
    # z = -y for a row that is kept, and |aᵢⱼ| zᵢ is the multiplier of the bound that row i became.
    z = sp.hstack([-sp.eye_array(m, format="csc")[:, np.concatenate([ub, eq])], abs(to_bounds).T])
    matrices |= {} if known.P is None else {"P": program.P}
    x = Affine.times_theta(sp.eye_array(n))
    sizes = n, len(kept), 2 * n
    return ParametricForm(
        _linear_problem, matrices, vectors, program.offset, x, Affine.times_theta(z), sizes, curved=False
    )


def _linear_problem(lower: Any, upper: Any, **fields: Any) -> LinearForm:
    """Bounds that cross only by rounding, as those of x ≥ 0.1 and 3x ≤ 0.3 do, are made equal."""
    if isinstance(lower, jax.Array):
        lower = lower - _rounding(jax.lax.stop_gradient(lower), jax.lax.stop_gradient(upper))
    else:
        upper = upper + _rounding(
            lower, jax.lax.stop_gradient(upper) if isinstance(upper, jax.Array) else upper
        )
    return LinearForm(lower=lower, upper=upper, **fields)


def _rounding(lower: Any, upper: Any) -> Any:
    """lower - upper where that is a few units in the last place, and else 0. It is exact."""
    with np.errstate(invalid="ignore"):
        excess = lower - upper
    small = (excess > 0) & (excess < 8 * np.finfo(excess.dtype).eps * abs(lower))
    return namespace(excess).where(small, excess, 0)


def _dual_form(program: Parametric, known: Canonical) -> ParametricForm:
    cones = (Free(known.zero), NonNegative(known.nonneg), *known.curved)
    unpack = unpacking(cones, dual=True)
    return ParametricForm(
        functools.partial(_cone_problem, DualForm, cones),
        {"A": program.A.left(unpack).T},
        {"b": program.c * -1, "c": program.b.left(unpack)},
        program.offset,
        Affine.times_theta(sp.eye_array(len(known.c))),
        Affine.times_theta(unpack.T),
        (len(known.c), unpack.shape[0], unpack.shape[0]),
    )


def _primal_form(program: Parametric, known: Canonical, substitution: Substitution) -> ParametricForm:
    cones, origin, to_x, to_slacks, kept = substitution
    column = sp.csr_array(origin[:, None])
    matrices = {"A": (program.A.right(to_x) + Affine.of(to_slacks)).take(kept)}
    matrices |= {} if known.P is None else {"P": program.P.right(to_x).left(to_x.T)}
    # The equalities are the first rows that are kept, and have z = -y. The others have z = to_slacks s.
    equalities = sp.diags_array(np.arange(len(known.b)) < known.zero, dtype=float, format="csc")[:, kept]
    return ParametricForm(
        functools.partial(_cone_problem, ConeProgram, cones),
        matrices,
        {"b": (program.b + program.A.right(-column)).take(kept), "c": program.c.left(to_x.T)},
        program.offset + program.c.left(column.T),  # P origin = 0
        Affine.times_theta(to_x) + Affine.of(origin),
        Affine.times_theta(sp.hstack([-equalities, to_slacks])),
        (to_x.shape[1], len(kept), to_x.shape[1]),
    )


def _cone_problem(kind: type[ConeProgram], cones: Sequence[Any], A: Any, **fields: Any) -> ConeProgram:
    # Beside a PSD block the solver keeps a sparse matrix as it is.
    return kind(dense_if_mostly_filled([A])[0], cones=tuple(cones), **fields)
