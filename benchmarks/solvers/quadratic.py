"""Solvers of batches of QPs. Data that all members share are given once, where the solver allows it."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse

import fnipm_jax as fn
from benchmarks.planted import TOL, fitting
from benchmarks.qp_reference import SolvedQPs, correct_gradients, correct_points, split, variables
from benchmarks.race import OURS, Entry, Run
from benchmarks.solvers import drivers, general
from benchmarks.solvers.differentiable import DERIVATIVES, SMOOTHING, loss_weights

_DAQP_EQUALITY = 5
_CHUNK_ENTRIES = 1 << 16

Solve = Callable[[dict[str, Any]], Any]
"""A JAX function from the arrays that differ between members, by name, to x."""


def _chunk(qps: SolvedQPs) -> int:
    """How many members fit a core's cache, as dense matrices."""
    m, n = qps.shape
    return max(4, fitting(_CHUNK_ENTRIES, n * (m + n)))


def _compiled(option: str, function: Solve, **fields: Any) -> Entry:
    def data(qps: SolvedQPs) -> tuple[dict[str, Any]]:
        return ({name: getattr(qps, name) for name in variables(qps)},)

    return drivers.compiled(option, function, data=data, **{"check": correct_points} | fields)


def _differentiated(option: str, solve: Solve, mu: float, **fields: Any) -> Entry:
    def loss(data: dict[str, Any]) -> Any:
        x = solve(data)
        return (x @ loss_weights(x.shape[1])).sum()

    return _compiled(option, jax.value_and_grad(loss), check=functools.partial(correct_gradients, mu), **fields)


def _our_solve(qps: SolvedQPs, smoothing: float, data: dict[str, Any], **options: Any) -> Any:
    if "row_upper" in data and qps.equalities().all():
        data = data | {"row_lower": data["row_upper"]}
    return fn.solve_batch(qps.problem(**data), tol=TOL, smoothing=smoothing, **options).x


def _ours(qps: SolvedQPs) -> Iterator[Entry]:
    """Random dense problems are compiled ahead, as in `lp`; the others get a plain call, as in `workloads`."""

    def load(method: Any, part: SolvedQPs) -> Run:
        def run() -> Any:
            return jax.block_until_ready(fn.solve_batch(part.problem(), method)).x

        run()
        return run

    for method in (fn.Adaptive(), fn.ActiveSet()):
        name = type(method).__name__
        if qps.varies("P"):
            yield _compiled(f"{name}, jit", functools.partial(_our_solve, qps, 0.0, method=method))
        else:
            yield Entry(name, functools.partial(load, method), check=correct_points, compiles=True)


def _our_gradients(qps: SolvedQPs) -> Iterator[Entry]:
    for name, mu in DERIVATIVES.items():
        yield _differentiated(name, functools.partial(_our_solve, qps, mu), mu)


def _piqp(qps: SolvedQPs) -> Iterator[Entry]:
    def entry(way: general.Way) -> Entry:
        return Entry(
            way.option, lambda _: way.load(), check=lambda qps, run: correct_points(qps, way.read(run).x)
        )

    yield from map(entry, general.piqp_ways(qps))


def _qpax_solve(qps: SolvedQPs, solve: Callable[..., Any]) -> Solve:
    """`solve` takes one problem's (Q, q, A, b, G, h)."""
    shared = split(qps)
    rows, side = ("A", "b") if qps.equalities().all() else ("G", "h")
    fields = {"P": "P", "c": "c", "A": rows, "row_upper": side}
    return jax.vmap(lambda data: solve(*shared._replace(**{fields[name]: data[name] for name in data})))


def _qpax_primal(qps: SolvedQPs, *backends: str) -> Iterator[tuple[str, Solve]]:
    import qpax

    for backend in backends:
        options = {"backend": backend[0], "solver_tol": TOL, "target_kappa": SMOOTHING}
        yield f"jit, vmap, {backend}", _qpax_solve(qps, functools.partial(qpax.solve_qp_primal, **options))


def _qpax(qps: SolvedQPs) -> Iterator[Entry]:
    """The implicit back end is as accurate and no faster."""
    for option, solve in _qpax_primal(qps, "explicit"):
        yield _compiled(option, solve, chunk=_chunk(qps))


def _qpax_gradients(qps: SolvedQPs) -> Iterator[Entry]:
    """The explicit back end is the faster, but in qpax 0.1 its gradient in G misses the check."""
    for option, solve in _qpax_primal(qps, "explicit", "implicit"):
        yield _differentiated(f"smoothed, {option}", solve, SMOOTHING, chunk=_chunk(qps))


def _csr(matrices: np.ndarray) -> tuple[list[int], list[int], np.ndarray]:
    """The row starts and columns of the union of the patterns of (..., m, n), and the values (..., nnz)."""
    mask = (matrices != 0).reshape(-1, *matrices.shape[-2:]).any(0)
    pattern = scipy.sparse.csr_array(mask)
    return pattern.indptr.tolist(), pattern.indices.tolist(), np.ascontiguousarray(matrices[..., mask])


def _load_moreau(settings: Callable[[int], Any], qps: SolvedQPs) -> Run:
    import moreau

    P, c, A, b, G, h = split(qps)
    rows = np.vstack([A, G]) if len(A) else G
    sides = np.hstack([np.broadcast_to(side, (qps.count, side.shape[-1])) for side in (b, h)])
    c = np.ascontiguousarray(np.broadcast_to(c, qps.x.shape))
    (*P_pattern, P_values), (*A_pattern, A_values) = _csr(P), _csr(rows)
    cones = moreau.Cones(num_zero_cones=len(A), num_nonneg_cones=h.shape[-1])
    solver = moreau.CompiledSolver(
        c.shape[1], sides.shape[1], *P_pattern, *A_pattern, cones, settings(qps.count)
    )
    solver.setup(P_values, A_values)
    new_matrices = qps.varies("P", "A")

    def run() -> Any:
        if new_matrices:
            solver.setup(P_values, A_values)
        return solver.solve(c, sides).x

    return run


def _moreau(qps: SolvedQPs) -> Iterator[Entry]:
    import moreau

    def active_set(count: int) -> Any:
        tolerances = moreau.ActiveSetSettings(primal_tol=TOL)
        return moreau.Settings(
            solver="active_set", device="cpu", batch_size=count, active_set_settings=tolerances
        )

    ways = {
        f"interior point, {name}": functools.partial(drivers.moreau_settings, factorization=name)
        for name in drivers.MOREAU_FACTORIZATIONS
    }
    for option, settings in (ways | {"active set": active_set}).items():
        yield Entry(f"batch, {option}", functools.partial(_load_moreau, settings), _chunk(qps), correct_points)


def _daqp_arguments(qps: SolvedQPs, index: int) -> dict[str, Any]:
    """DAQP's min ½xᵀHx + f·x with blower ≤ (x, Ax) ≤ bupper, where x is left out if it has no bounds."""
    qp, boxed = qps.member(index), np.isfinite([qps.lower, qps.upper]).any()
    H, A = (matrix.toarray() if scipy.sparse.issparse(matrix) else matrix for matrix in (qp.P, qp.A))
    lower = np.append(qp.lower if boxed else [], qp.row_lower)
    upper = np.append(qp.upper if boxed else [], qp.row_upper)
    sense = np.where(lower == upper, _DAQP_EQUALITY, 0).astype(np.intc)
    return {"H": H, "f": qp.c, "A": A, "bupper": upper, "blower": lower, "sense": sense}


def _load_daqp_model(warm: bool, reduction: int, qps: SolvedQPs) -> Run:
    """A model keeps its factors of the data that are not updated, and its active set unless given `sense`."""
    import daqp

    members, model = [_daqp_arguments(qps, index) for index in range(qps.count)], daqp.Model()
    model.settings = {"primal_tol": TOL, "eq_reduction": reduction}
    model.setup(**members[0])
    keys = {"P": ["H"], "A": ["A"], "c": ["f"], "row_upper": ["bupper", "blower"]}
    changed = [key for name in variables(qps) for key in keys[name]] + ([] if warm else ["sense"])
    updates = [{key: member[key] for key in changed} for member in members]

    def solve(update: dict[str, Any]) -> np.ndarray:
        model.update(**update)
        return model.solve()[0]

    return lambda: [solve(update) for update in updates]


def _daqp(qps: SolvedQPs) -> Iterator[Entry]:
    import daqp

    def load(part: SolvedQPs) -> Run:
        members = [tuple(_daqp_arguments(part, index).values()) for index in range(part.count)]
        return lambda: [daqp.solve(*member, primal_tol=TOL)[0] for member in members]

    yield Entry("one call each", load, _chunk(qps), correct_points)
    reductions = {"": daqp.EQ_REDUCTION_OFF}
    if qps.equalities().any():
        reductions[", equalities eliminated"] = daqp.EQ_REDUCTION_ON
    for words, reduction in reductions.items():
        for start, warm in (("cold", False), ("last active set", True)):
            load_model = functools.partial(_load_daqp_model, warm, reduction)
            yield Entry(f"updated in place, {start}{words}", load_model, check=correct_points)


SOLVERS = {OURS: _ours, "piqp": _piqp, "qpax": _qpax, "moreau": _moreau, "daqp": _daqp}
"""By name: a function of the batch that yields the solver's entries."""
GRADIENTS = {OURS: _our_gradients, "qpax": _qpax_gradients}
"""The same for the value of the loss w·x, and its gradient in the arrays that differ between members."""
