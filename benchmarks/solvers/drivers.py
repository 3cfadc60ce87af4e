"""The kinds of interface that several solvers share."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.checks import matrix_of
from benchmarks.planted import TOL, Planted, fitting
from benchmarks.race import Entry, Run

_LOOP_CHUNK = 4
_CACHE_ENTRIES = 1 << 16
MOREAU_FACTORIZATIONS = ("qdldl", "faer-1t")


def cache_chunk(problems: Planted) -> int:
    """How many members fit a core's cache. A whole batch at once is slower for the batched peers."""
    return max(_LOOP_CHUNK, fitting(_CACHE_ENTRIES, problems.A[0].size))


def _data(problems: Planted) -> tuple[Any, ...]:
    return problems.A, problems.b, problems.c


def compiled(
    option: str,
    function: Callable[..., Any],
    *,
    data: Callable[[Planted], tuple[Any, ...]] = _data,
    device: Any = None,
    **fields: Any,
) -> Entry:
    """An entry for a JAX function of a batch's (A, b, c), compiled ahead with its data on the device."""
    jitted = jax.jit(function)

    def load(problems: Planted) -> Run:
        arguments = jax.device_put(data(problems), device)
        jitted.lower(*arguments).compile()
        return lambda: jax.block_until_ready(jitted(*arguments))

    return Entry(option, load, compiles=True, **fields)


def one_by_one(option: str, convert: Callable[..., Any], solve: Callable[[Any], Any], **fields: Any) -> Entry:
    """An entry for a solver without a batch interface. Only `solve(convert(A, b, c))`'s outer call is timed."""

    def load(problems: Planted) -> Run:
        members = [convert(*member) for member in zip(*_data(problems), strict=True)]
        return lambda: [solve(member) for member in members]

    return Entry(option, load, _LOOP_CHUNK, **fields)


def moreau_settings(count: int, factorization: str, gradients: bool = False) -> Any:
    """Settings for Moreau's interior-point method on `count` problems."""
    import moreau

    tolerances = moreau.IPMSettings(
        tol_gap_abs=TOL, tol_gap_rel=TOL, tol_feas=TOL, direct_solve_method=factorization
    )
    device = "cuda" if factorization == "cudss" else "cpu"
    return moreau.Settings(
        solver="ipm", device=device, batch_size=count, enable_grad=gradients, ipm_settings=tolerances
    )


def moreau_batch(
    A: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    cones: Any,
    factorization: str = "qdldl",
    gradients: bool = False,
) -> tuple[Any, Run]:
    """Moreau's batch solver for min c·x with Ax + s = b, and the call that gives it the data and solves."""
    import moreau

    count, m, n = A.shape
    settings = moreau_settings(count, factorization, gradients)
    pattern = [0] * (n + 1), [], list(range(0, m * n + 1, n)), list(range(n)) * m
    solver = moreau.CompiledSolver(n, m, *pattern, cones=cones, settings=settings)
    quadratic, values, b, c = map(np.ascontiguousarray, (np.zeros((count, 0)), A.reshape(count, -1), b, c))

    def run() -> Any:
        solver.setup(quadratic, values)
        return solver.solve(c, b)

    return solver, run


def moreau_orthant(m: int, n: int) -> Any:
    """Moreau's cones for m equalities and x ≥ 0, without rows for the bounds."""
    import moreau

    orthant = moreau.DirectConeSpec(kind="nonneg", indices=list(range(n)))
    return moreau.Cones(num_zero_cones=m, dir_cones=[orthant])


def qpax_arguments(A: Any, b: Any, c: Any) -> tuple[Any, ...]:
    """One LP as qpax's (Q, q, A, b, G, h)."""
    n = len(c)
    return np.zeros((n, n)), c, A, b, -np.eye(n), np.zeros(n)


def highs_solver(**options: Any) -> Any:
    """A silent HiGHS on one thread."""
    import highspy

    highspy.Highs.resetGlobalScheduler(True)  # or it refuses another number of threads than it last ran with
    highs = highspy.Highs()
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        highs.setOptionValue(name, value)
    return highs


def highs_model(A: Any, c: np.ndarray, rows: tuple[Any, Any], bounds: tuple[Any, Any]) -> Any:
    """HiGHS's model of min c·x with Ax between `rows` and x between `bounds`."""
    import highspy
    import scipy.sparse

    model, columns = highspy.HighsLp(), scipy.sparse.csc_array(A)
    model.num_row_, model.num_col_ = A.shape
    model.col_cost_ = c
    (model.row_lower_, model.row_upper_), (model.col_lower_, model.col_upper_) = rows, bounds
    matrix = model.a_matrix_
    matrix.start_, matrix.index_, matrix.value_ = columns.indptr, columns.indices, columns.data
    return model


def highs_pivots(lp: Any, basis: Any) -> int | None:
    """The pivots that HiGHS takes from our basis of a `GeneralLP` to an optimum; None if it finds none."""
    import highspy

    highs, theirs, c = highs_solver(presolve="off"), highspy.HighsBasis(), -lp.c if lp.maximize else lp.c
    highs.passModel(highs_model(matrix_of(lp), c, (lp.row_lower, lp.row_upper), (lp.lower, lp.upper)))
    theirs.col_status, theirs.row_status = (
        [highspy.HighsBasisStatus(int(code)) for code in own] for own in basis
    )
    theirs.valid = True
    if highs.setBasis(theirs).name != "kOk":
        return None
    highs.run()
    return highs.getInfo().simplex_iteration_count if highs.getModelStatus().name == "kOptimal" else None


def clarabel_settings(**options: Any) -> Any:
    """Settings for a silent Clarabel on one thread."""
    import clarabel

    settings = clarabel.DefaultSettings()
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), TOL)
    for name, value in {"verbose": False, "max_threads": 1, **tolerances, **options}.items():
        setattr(settings, name, value)
    return settings
