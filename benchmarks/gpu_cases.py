"""Each kind of solve as a function of one member's arrays, for the GPU's compiler."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import fnipm_jax as fn
from benchmarks import models
from benchmarks.planted import TOL


class Case(NamedTuple):
    """A function of one member's arrays, and their shapes."""

    solve: Callable[..., Any]
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any = np.float64

    def gradient(self) -> "Case":
        """That of the result's sum, in the first array."""
        return self._replace(solve=jax.grad(lambda *data: self.solve(*data).sum()))

    def batch(self, count: int) -> tuple[Any, ...]:
        """The function of a batch, and then its arguments' shapes."""
        return jax.vmap(self.solve), *(jax.ShapeDtypeStruct((count, *own), self.dtype) for own in self.shapes)

    def traced(self, count: int) -> Any:
        """The program of a batch."""
        function, *shapes = self.batch(count)
        return jax.jit(function).trace(*shapes)


def _lp(method: Any = fn.Adaptive(), **options: Any) -> Case:  # noqa: B008
    return Case(lambda *data: fn.solve(fn.LP(*data), method, **options).x, ((16, 32), (16,), (32,)))


def _path(side: int) -> Case:
    A = models.path(np.random.default_rng(0), side, 1).A
    return Case(lambda b, c: fn.solve(fn.LP(A.astype(b.dtype), b, c)).x, ((A.shape[0],), (A.shape[1],)))


def _battery(hours: int) -> Case:
    workload = models.battery(np.random.default_rng(0), hours, 1)
    return Case(lambda c: fn.solve(workload.problem(c=c)).x, ((workload.shape[1],),))


def _cones(*cones: Any) -> Case:
    n = sum(block.entries for block in cones)
    return Case(lambda *data: fn.solve(fn.ConeProgram(*data, cones)).x, ((6, n), (6,), (n,)))


def _max_cut(order: int) -> Case:
    A = scipy.sparse.eye_array(order**2, format="csr")[:: order + 1]
    return Case(lambda c: fn.solve(fn.ConeProgram(A, np.ones(order), c, [fn.PSD(order)])).x, ((order**2,),))


@functools.cache
def _projection_layer() -> Any:
    import cvxpy as cp

    from fnipm_jax.cvxpy import Layer

    x, point = cp.Variable(16), cp.Parameter(16)
    return Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x >= 0, cp.sum(x) == 1]), [point], [x])


def _qpax(P: Any, q: Any, G: Any, h: Any, *equalities: Any) -> Any:
    import qpax

    A, b = equalities or (np.zeros((0, len(q))), np.zeros(0))
    return qpax.solve_qp(P, q, A, b, G, h, solver_tol=TOL)[0]


def _mpax(A: Any, b: Any, c: Any) -> Any:
    """MPAX takes no QP under `vmap` in P, since it asks whether P is zero."""
    import mpax

    box = jnp.zeros_like(c), jnp.full_like(c, jnp.inf)
    problem = mpax.create_lp(c, A, b, A[:0], b[:0], *box, use_sparse_matrix=False)
    return mpax.r2HPDHG(eps_abs=TOL, eps_rel=TOL).optimize(problem).primal_solution


LP, QP = _lp(), Case(lambda *data: fn.solve_qp(*data).x, ((16, 16), (16,), (32, 16), (32,)))
CASES = {
    "LP": LP,
    "LP, float32": LP._replace(dtype=np.float32),
    "LP, mixed precision": _lp(fn.Adaptive(mixed_precision=True)),
    "LP, gradient": LP.gradient(),
    "bounded": LP._replace(solve=lambda A, b, c: fn.linprog(c, A, b, bounds=(0, 1)).x),
    "QP": QP,
    "path-5": _path(5),
    "battery-168": _battery(168),
    "path-20": _path(20),
    "SOCP": _cones(fn.NonNegative(4), *[fn.SecondOrder(4)] * 3),
    "SDP": Case(lambda *data: fn.solve(fn.SDP(*data)).x, ((6, 5, 5), (6,), (5, 5))),
    "max-cut": _max_cut(80),
    "exponential": _cones(fn.Exponential(5)),
    "power": _cones(fn.Power([0.3] * 5)),
    "Layer": Case(lambda point: _projection_layer()(point)[0], ((16,),)),
    "LP, first attempt": _lp(retry=False),
    "QP, first attempt": QP._replace(solve=lambda *data: fn.solve_qp(*data, retry=False).x),
    "Simplex": _lp(fn.Simplex(), retry=False),
    "ActiveSet": QP._replace(solve=lambda *data: fn.solve_qp(*data, method=fn.ActiveSet(), retry=False).x),
    "FullNewton": _lp(fn.FullNewton(zeta=10.0)),
    "kappa": LP._replace(solve=lambda *data: fn.kappa_bar(fn.LP(*data), 10.0)),
}
PEERS = {
    "LP, qpax": LP._replace(
        solve=lambda A, b, c: _qpax(np.zeros((32, 32)), c, -np.eye(32), np.zeros(32), A, b)
    ),
    "QP, qpax": QP._replace(solve=_qpax),
    "LP, MPAX": LP._replace(solve=_mpax),
}
