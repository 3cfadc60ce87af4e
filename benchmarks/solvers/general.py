"""Solvers of a `Workload`. A peer solves the members in turn, and is told only what differs between them."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import fnipm_jax as fn
from benchmarks.models import Member, Workload
from benchmarks.planted import TOL
from benchmarks.race import OURS, Run
from benchmarks.solvers import drivers

_DENSE_COLUMNS = 200
"""PIQP's dense solver factorizes an n x n matrix, and is not tried on more columns than this."""
_STAGE_COLUMNS = 64
"""PIQP's multistage solver needs a banded matrix, and is not tried if a row spans more columns than this."""


class Answers(NamedTuple):
    """What a solver said of each member."""

    status: np.ndarray
    """(B,) codes of `fn.Status`."""
    x: np.ndarray
    """(B, n)."""
    factorizations: np.ndarray | None = None
    """(B,), for an interior-point method."""


class Way(NamedTuple):
    """One way of running one solver."""

    option: str
    load: Callable[[], Run]
    """Converts the data, untimed. The timed call that it returns solves the batch."""
    read: Callable[[Any], Answers]
    """Converts what that call returns, untimed."""


def our_ways(workload: Workload, **settings: Any) -> Iterator[Way]:
    """A plain `solve_batch` with these settings."""

    def run() -> fn.Solution:
        return jax.block_until_ready(fn.solve_batch(workload.problem(), **settings))

    def read(solution: fn.Solution) -> Answers:
        return Answers(*map(np.asarray, (solution.status, solution.x, solution.iterations)))

    yield Way("solve_batch", lambda: run, read)


def value_and_gradient(workload: Workload) -> Run | None:
    """The call that differentiates a linear function of the optimal members' x.

    The variables are whichever of c and the right-hand side differ between members; None if neither does.
    """
    equal, weights = workload.equalities(), np.random.default_rng(0).standard_normal(workload.shape[1])
    data = {name: getattr(workload, name) for name in ("c", "row_lower", "row_upper") if workload.varies(name)}
    absent = (np.isinf(np.atleast_2d(side)).all(0) for side in (workload.row_lower, workload.row_upper))
    senses = "".join(np.select([equal, *absent], list("ELG"), "R"))
    tied = "row_upper" in data and equal.any()
    if tied:
        del data["row_lower"]

    def loss(data: dict[str, Any]) -> Any:
        if tied:  # an equality's two sides move together
            b = data["row_upper"]
            data = data | {"row_lower": b if equal.all() else jnp.where(equal, b, workload.row_lower)}
        solution = fn.solve_batch(dataclasses.replace(workload.problem(**data), row_senses=senses))
        return jnp.where(solution.status == fn.Status.OPTIMAL, solution.x @ weights, 0).sum()

    jitted = jax.jit(jax.value_and_grad(loss))
    return (lambda: jax.block_until_ready(jitted(data))) if data else None


def _read(statuses: dict[str, fn.Status], results: Sequence[tuple[Any, ...]]) -> Answers:
    """A peer's (status, x) or (status, x, factorizations) for each member. Other statuses are failures."""
    found, *others = zip(*results, strict=True)
    codes = [statuses.get(status.name, fn.Status.NUMERICAL_ERROR) for status in found]
    return Answers(np.array(codes), *map(np.array, others))


_read_piqp = functools.partial(
    _read,
    {
        "PIQP_SOLVED": fn.Status.OPTIMAL,
        "PIQP_PRIMAL_INFEASIBLE": fn.Status.PRIMAL_INFEASIBLE,
        "PIQP_DUAL_INFEASIBLE": fn.Status.DUAL_INFEASIBLE,
    },
)
_read_highs = functools.partial(
    _read,
    {
        "kOptimal": fn.Status.OPTIMAL,
        "kInfeasible": fn.Status.PRIMAL_INFEASIBLE,
        "kUnbounded": fn.Status.DUAL_INFEASIBLE,
    },
)


def _load_piqp(workload: Workload, factorization: str, strict: bool) -> Run:
    import piqp

    dense, equal, n = factorization.startswith("dense"), workload.equalities(), workload.shape[1]

    def matrix(A: Any) -> Any:
        columns = scipy.sparse.csc_matrix(A)
        return columns.toarray(order="F") if dense else columns

    def arguments(lp: Member, wanted: Callable[[str], bool]) -> dict[str, Any]:
        """PIQP's min ½xᵀPx + c·x with Ax = b, h_l ≤ Gx ≤ h_u and x_l ≤ x ≤ x_u, from the wanted arrays."""
        given = {"c": lp.c} if wanted("c") else {}
        if wanted("P"):
            given["P"] = matrix((n, n) if lp.P is None else lp.P)
        if wanted("lower") or wanted("upper"):
            given |= {"x_l": lp.lower, "x_u": lp.upper}
        for rows, name, sides in ((equal, "A", ["b"]), (~equal, "G", ["h_u", "h_l"])):
            if rows.any() and wanted("A"):
                given[name] = matrix(lp.A[rows])
            if rows.any() and (wanted("row_lower") or wanted("row_upper")):
                given |= zip(sides, (lp.row_upper[rows], lp.row_lower[rows]), strict=False)
        return given

    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = TOL
    settings.kkt_solver = getattr(piqp.KKTSolver, factorization)
    if strict:
        settings.eps_primal_inf = 1e-12
    solver.setup(**arguments(workload.member(0), lambda name: True))
    updates = [arguments(workload.member(index), workload.varies) for index in range(workload.count)]

    def solve(update: dict[str, Any]) -> tuple[Any, ...]:
        solver.update(**update)
        status, result = solver.solve(), solver.result
        return status, result.x.copy(), result.info.iter

    return lambda: [solve(update) for update in updates]


def piqp_ways(workload: Workload) -> Iterator[Way]:
    """One PIQP object with each factorization that suits the batch."""
    entries = scipy.sparse.coo_array(workload.member(0).A)
    span = max(np.ptp(entries.col[entries.row == row]) for row in np.unique(entries.row))
    sparse = not isinstance(workload.A, np.ndarray)
    suits = {
        "dense_cholesky": workload.shape[1] <= _DENSE_COLUMNS,
        "sparse_ldlt": sparse,
        "sparse_ldlt_ineq_cond": sparse and not workload.equalities().all(),
        "sparse_multistage": sparse and span <= _STAGE_COLUMNS,
    }
    # Its default test for infeasibility stops some feasible members; a strict one delays the infeasible.
    for name, strict in itertools.product(filter(suits.get, suits), (False, True)):
        load = functools.partial(_load_piqp, workload, name, strict)
        yield Way(f"{name}, updated in place{', strict rays' if strict else ''}", load, _read_piqp)


def _model(lp: Member) -> Any:
    return drivers.highs_model(lp.A, lp.c, (lp.row_lower, lp.row_upper), (lp.lower, lp.upper))


def _run_highs(highs: Any) -> tuple[Any, ...]:
    highs.run()
    return highs.getModelStatus(), highs.getSolution().col_value


def _load_edited(workload: Workload, strategy: int) -> Run:
    """HiGHS keeps its basis and that basis's factors when costs and bounds change."""
    highs = drivers.highs_solver(presolve="off", simplex_strategy=strategy)
    highs.passModel(_model(workload.member(0)))
    edits: list[list[Run]] = [[] for _ in range(workload.count)]
    for change, names in (
        (highs.changeColsCost, ["c"]),
        (highs.changeColsBounds, ["lower", "upper"]),
        (highs.changeRowsBounds, ["row_lower", "row_upper"]),
    ):
        if workload.varies(*names):
            table = np.stack(np.broadcast_arrays(*(getattr(workload, name) for name in names)), axis=1)
            places = np.flatnonzero((table != table[0]).any((0, 1))).astype(np.int32)
            for member, values in zip(edits, np.ascontiguousarray(table[..., places]), strict=True):
                member.append(functools.partial(change, len(places), places, *values))

    def solve(member: list[Run]) -> tuple[Any, ...]:
        for edit in member:
            edit()
        return _run_highs(highs)

    return lambda: [solve(member) for member in edits]


def _load_replaced(workload: Workload, keep_basis: bool, **options: Any) -> Run:
    """A new matrix takes a new model, which may be given the last one's basis."""
    highs = drivers.highs_solver(**options)
    models = [_model(workload.member(index)) for index in range(workload.count)]

    def solve(model: Any) -> tuple[Any, ...]:
        basis = highs.getBasis() if keep_basis else None
        highs.passModel(model)
        if keep_basis and basis.valid:
            highs.setBasis(basis)
        return _run_highs(highs)

    return lambda: [solve(model) for model in models]


def _highs(workload: Workload) -> Iterator[Way]:
    if workload.varies("A"):
        for start, keep in (("last basis", True), ("no basis", False)):
            load = functools.partial(_load_replaced, workload, keep, presolve="off")
            yield Way(f"dual simplex, new model, {start}", load, _read_highs)
        return
    # The last basis stays primal feasible if only costs change, and dual feasible if only bounds do.
    for method, strategy in {"dual": 1, **({"primal": 4} if workload.varies("c") else {})}.items():
        load = functools.partial(_load_edited, workload, strategy)
        yield Way(f"{method} simplex, edited in place", load, _read_highs)


def reference(workload: Workload) -> Answers:
    """The answers of HiGHS from a cold start, at tolerances well below those of the check."""
    tolerances = dict.fromkeys(("primal_feasibility_tolerance", "dual_feasibility_tolerance"), 1e-9)
    results = _load_replaced(workload, False, **tolerances)()
    answers = _read_highs(results)
    if (unsettled := np.flatnonzero(answers.status == fn.Status.NUMERICAL_ERROR)).size:
        raise ArithmeticError(f"the reference did not settle members {unsettled.tolist()}")
    return answers


SOLVERS = {OURS: our_ways, "piqp": piqp_ways, "highs": _highs}
"""By name: a function of the workload that yields the ways to run the solver."""
