"""The checks. Each solves a few problems on the default device, and raises unless the answers are right.

`fn.verify` judges them in NumPy. A check takes the float type and the size of its batch.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse

import fnipm_jax as fn
from benchmarks.gpu_check.problems import planted_lps, planted_qps, typed
from fnipm_jax import compat
from fnipm_jax.runtime import planner

Check = Callable[[Any, int], None]
M, N = 8, 16


def _accuracy(dtype: Any) -> float:
    return 1e-6 if dtype == np.float64 else 5e-3


def _require_answers(problem: Any, solution: fn.Solution, statuses: Any = fn.Status.OPTIMAL) -> None:
    """Every answer passes `fn.verify` and has the true status. In float32 one in twenty may be missing."""
    status, single = np.asarray(solution.status), solution.x.dtype == np.float32
    answered = np.isin(status, [fn.Status.OPTIMAL, fn.Status.PRIMAL_INFEASIBLE, fn.Status.DUAL_INFEASIBLE])
    if (~answered).sum() > (-(-status.size // 20) if single else 0):
        raise AssertionError(f"too many have no answer: {solution}")
    np.testing.assert_array_equal(status[answered], np.broadcast_to(statuses, status.shape)[answered])
    report = fn.verify(problem, solution)
    if (wrong := np.flatnonzero(answered & ~report.passed)).size:
        raise AssertionError(f"member {wrong[0]} fails fn.verify: {report[int(wrong[0])].worst}")


def _solves(make: Callable[[int], Any], dtype: Any, count: int, **options: Any) -> None:
    problem = typed(make(count), dtype)
    _require_answers(problem, fn.solve_batch(problem, **options))


def _lps(count: int, shared: bool = False) -> fn.LP:
    return planted_lps(M, N, count, shared)[0]


def _cones(cones: list[Any], inside: list[float], dual_inside: list[float], count: int) -> fn.ConeProgram:
    """Programs with a point inside the cones and one inside their duals, and so with an optimum."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(count, 3, len(inside)))
    return fn.ConeProgram(A, A @ inside, np.matvec(A.mT, rng.normal(size=(count, 3))) + dual_inside, cones)


def _sdps(count: int) -> fn.SDP:
    A = np.random.default_rng(0).normal(size=(count, 4, 4, 4))
    return fn.SDP(A + A.mT, 2 * np.trace(A, axis1=-2, axis2=-1), np.eye(4))


def _schedules(count: int, hours: int = 24) -> fn.GeneralLP:
    """A battery's charge, discharge and level in each hour, under each member's prices."""
    eye, prices = scipy.sparse.eye_array(hours), np.random.default_rng(0).uniform(1, 2, (count, hours))
    A = scipy.sparse.hstack([-0.9 * eye, eye / 0.9, eye - scipy.sparse.eye_array(hours, k=-1)])
    return fn.GeneralLP(A, np.c_[prices, -prices, 0 * prices], 0, 0, 0, np.repeat([1.0, 1, 4], hours))


def _qps(count: int) -> fn.QP:
    return planted_qps(M, N, count)[0]


def _soft_qps(count: int) -> fn.QP:
    return _qps(count).replace(row_penalty=np.full(N, 0.5))


def _with_an_infeasible_member(lps: fn.LP) -> fn.LP:
    lps.A[1, 0], lps.b[1, 0] = abs(lps.A[1, 0]), -1
    return lps


def _infeasible_members(dtype: Any, count: int) -> None:
    lps = typed(_with_an_infeasible_member(_lps(count)), dtype)
    _require_answers(lps, fn.solve_batch(lps), np.where(np.arange(count) == 1, fn.Status.PRIMAL_INFEASIBLE, 0))


def _a_hard_member(dtype: Any, count: int) -> None:
    """An unbounded LP is left to the careful attempt, which under `jit` gathers it on the device."""
    lps = _lps(count)
    lps.A[2, :, 0], lps.c[2, 0] = 0, -1
    lps.b[2] = lps.A[2].sum(1)
    solution = jax.jit(fn.solve_batch)(lps := typed(lps, dtype))
    _require_answers(lps, solution, np.where(np.arange(count) == 2, fn.Status.DUAL_INFEASIBLE, 0))


def _full_newton(dtype: Any, count: int) -> None:
    """The thesis's method stops on an absolute test, so its objective is compared with the planted one."""
    lps, optimum = planted_lps(M, N, count)
    solution = fn.solve_batch(
        typed(lps, dtype), fn.FullNewton(zeta=10.0), tol=None if dtype == np.float64 else 1e-2
    )
    np.testing.assert_allclose(solution.objective, optimum, atol=10 * _accuracy(dtype))


def _gradient(make: Callable[[int], Any], dtype: Any, count: int, **options: Any) -> None:
    """The derivative of x in the costs or the right-hand sides, against a NumPy solve on the active set."""
    problem = typed(make(count), dtype)
    name = "b" if isinstance(problem, fn.LP) else "row_upper"

    def first_entries(sides: Any) -> Any:
        solution = fn.solve_batch(problem.replace(**{name: sides}), retry=False, **options)
        return solution.x.sum(), solution

    gradient, solution = jax.device_get(jax.jit(jax.grad(first_entries, has_aux=True))(getattr(problem, name)))
    errors = []
    for index in np.flatnonzero(solution.status == fn.Status.OPTIMAL):
        A, x, y = problem.A[index].astype(float), solution.x[index], solution.y[index]
        if isinstance(problem, fn.LP):
            exact = np.linalg.solve(A[:, np.argsort(x)[-M:]].T, np.ones(M))
        else:
            active, exact = abs(y) > 0.05, np.zeros(len(y))
            directions = np.linalg.solve(problem.P[index], A[active].T)
            exact[active] = np.linalg.solve(A[active] @ directions, directions.sum(0))
        errors.append(abs(gradient[index] - exact).max() / (1 + abs(exact).max()))
    if len(errors) < 0.75 * count or np.quantile(errors, 0.75) > 10 * _accuracy(dtype):
        raise AssertionError(
            f"{len(errors)} of {count} are solved, with errors up to {max(errors, default=0):.1e}"
        )


def _kappa(dtype: Any, count: int) -> None:
    """κ̄ is 1 on random LPs whose ζ bounds the optimum, as in the thesis."""
    values = jax.vmap(fn.kappa_bar, (0, None))(typed(_lps(count), dtype), 2.0)
    np.testing.assert_allclose(values, 1, atol=_accuracy(dtype))


def _drop_ins(*_: Any) -> None:
    lp = jax.tree.map(lambda array: array[0], _lps(1))
    ours = compat.linprog(lp.c, A_eq=lp.A, b_eq=lp.b, options={"time_limit": 100})
    np.testing.assert_allclose(ours.x, scipy.optimize.linprog(lp.c, A_eq=lp.A, b_eq=lp.b).x, atol=1e-8)
    nearest = compat.solve_qp(np.eye(2), [-3, 1], A=[[1, 1]], b=[1], lb=[0, 0], time_limit=100)
    np.testing.assert_allclose(nearest, [1, 0], atol=1e-8)


def _tensors(dtype: Any, count: int) -> None:
    """A projection on x ≥ 0, whose scores are a slice that XLA could not read where it lies."""
    import torch

    from fnipm_jax.torch import solve_qp

    device = "cuda" if torch.cuda.is_available() and jax.default_backend() == "gpu" else "cpu"
    values = np.random.default_rng(0).choice([-1.0, 1.0], (count + 1, 3)).astype(dtype)
    scores = torch.tensor(values, device=device, requires_grad=True)
    x = solve_qp(torch.eye(3), -scores[1:], lb=0, retry=False).x
    x.backward(torch.ones_like(scores)[1:])
    assert x.device == scores.device
    for found in (x.detach(), scores.grad[1:]):
        np.testing.assert_allclose(found.cpu(), values[1:] > 0, atol=_accuracy(dtype))


def _captured(dtype: Any, count: int) -> None:
    """The first attempt as one CUDA graph."""
    lps = typed(_with_an_infeasible_member(_lps(count)), dtype)
    options: Any = planner.CAPTURE_OPTIONS if jax.default_backend() == "gpu" else None
    with planner.planning_for(planner.Accelerator(own_factor=True)):
        solution = jax.jit(functools.partial(fn.solve_batch, retry=False), compiler_options=options)(lps)
    _require_answers(lps, solution, np.where(np.arange(count) == 1, fn.Status.PRIMAL_INFEASIBLE, 0))


def _solving(make: Callable[[int], Any], **options: Any) -> Check:
    return functools.partial(_solves, make, **options)


_ROUND = [2, 0.5, 0.5, 0.5] * 2
CHECKS: dict[str, Check] = {
    "LP": _solving(_lps),
    "LP, shared matrix": _solving(functools.partial(_lps, shared=True)),
    "LP, sparse": _solving(_schedules, linear_solver="sparse"),
    "LP, infeasible member": _infeasible_members,
    "LP, hard member": _a_hard_member,
    "LP, captured": _captured,
    "QP": _solving(_qps),
    "SOCP": _solving(functools.partial(_cones, [fn.SecondOrder(4)] * 2, _ROUND, _ROUND)),
    "SDP": _solving(_sdps),
    "exponential": _solving(functools.partial(_cones, [fn.Exponential(2)], [-1, 1, 1] * 2, [-1, 1, 1] * 2)),
    "power": _solving(functools.partial(_cones, [fn.Power([0.3, 0.6])], [1, 1, 0.1] * 2, [1, 1, 0.1] * 2)),
    "Simplex": _solving(_lps, method=fn.Simplex()),
    "crossover": _solving(_lps, crossover=True),
    "ActiveSet, soft rows": _solving(_soft_qps, method=fn.ActiveSet()),
    "FullNewton": _full_newton,
    "Mehrotra": _solving(_lps, method=fn.classical.Mehrotra()),
    "gradient, LP": functools.partial(_gradient, _lps),
    "gradient, ActiveSet": functools.partial(_gradient, _qps, method=fn.ActiveSet()),
    "kappa": _kappa,
    "PyTorch": _tensors,
    "mixed precision": _solving(_lps, method=fn.Adaptive(mixed_precision=True)),
    "drop-ins": _drop_ins,
}
ONLY_FLOAT64 = ("mixed precision", "drop-ins")
