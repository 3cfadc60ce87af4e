"""The timings, on LPs of 16x32 and on QPs of 16 variables and 32 rows. Every answer is checked."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fnipm_jax as fn
from benchmarks import gpu_cases, hlo
from benchmarks.gpu_check.problems import planted_lps, planted_qps
from fnipm_jax.runtime import planner
from fnipm_jax.runtime.memory import request_of
from fnipm_jax.runtime.plan import Attempt

DISTINCT = 4096
"""A larger batch repeats this many problems."""
REPEATS = 5


class Way(NamedTuple):
    """One way to solve a batch. `solve` takes its arrays, and returns x and the iterations if it has them."""

    solve: Callable[..., tuple[Any, Any]]
    quadratic: bool = False
    dtype: Any = np.float64
    jitted: bool = True
    accelerator: planner.Accelerator = planner.Accelerator()


def _lps(*data: Any, **options: Any) -> tuple[Any, Any]:
    solution = fn.solve_batch(fn.LP(*data), **options)
    return solution.x, solution.iterations


def _qps(*data: Any, **options: Any) -> tuple[Any, Any]:
    return jax.vmap(functools.partial(fn.solve_qp, **options))(*data).x, None


def _peer(name: str) -> Callable[..., tuple[Any, Any]]:
    return lambda *data: (jax.vmap(gpu_cases.PEERS[name].solve)(*data), None)


_first_attempt = functools.partial(_lps, retry=False)
WAYS = {
    "LP, jit": Way(_lps),
    "LP, outside jit": Way(_lps, jitted=False),
    "LP, first attempt": Way(_first_attempt),
    "LP, captured": Way(_first_attempt, accelerator=planner.Accelerator(own_factor=True)),
    "LP, no window": Way(_first_attempt, accelerator=planner.Accelerator(window=False)),
    "LP, float32": Way(_lps, dtype=np.float32),
    "LP, qpax": Way(_peer("LP, qpax")),
    "LP, MPAX": Way(_peer("LP, MPAX")),
    "QP, first attempt": Way(functools.partial(_qps, retry=False), True),
    "QP, ActiveSet": Way(functools.partial(_qps, method=fn.ActiveSet(), retry=False), True),
    "QP, qpax": Way(_peer("QP, qpax"), True),
}


class Timed:
    """One way at one batch size. Building it compiles, and `measure` then needs the device to itself."""

    def __init__(self, way: Way, count: int) -> None:
        self._way, self._count = way, count
        planted = (planted_qps if way.quadratic else planted_lps)(16, 32, min(count, DISTINCT))
        self._problem, self._optimum = planted
        names = ("P", "c", "A", "row_upper") if way.quadratic else ("A", "b", "c")
        self._data = [getattr(self._problem, name).astype(way.dtype) for name in names]
        self._program: Any = way.solve
        began = time.perf_counter()
        if way.jitted:
            captured = way.accelerator.own_factor and jax.default_backend() == "gpu"
            shapes = [jax.ShapeDtypeStruct((count, *array.shape[1:]), way.dtype) for array in self._data]
            with planner.planning_for(way.accelerator):
                lowered = jax.jit(way.solve).lower(*shapes)
            self._program = lowered.compile(planner.CAPTURE_OPTIONS if captured else None)
        self._compile_seconds = time.perf_counter() - began

    def measure(self) -> dict[str, Any]:
        """The problems a second, from the median of a few runs; and the share of right answers."""
        members = np.arange(self._count) % len(self._optimum)
        data = jax.block_until_ready([jnp.asarray(array)[members] for array in self._data])
        first, (x, iterations) = _timed(self._program, *data)
        seconds = float(
            np.median([_timed(self._program, *data)[0] for _ in range(REPEATS if first < 2 else 1)])
        )
        figures = {"per_second": self._count / seconds, "right": self._share_right(np.asarray(x, float))}
        figures["compile_seconds"] = self._compile_seconds + max(first - seconds, 0)
        if self._way.jitted and iterations is not None and jax.default_backend() == "gpu":
            figures["bandwidth_share"] = self._moved_bytes(float(iterations.sum())) / seconds / _bandwidth()
        return figures

    def _share_right(self, points: np.ndarray) -> float:
        problem, accuracy, right = self._problem, 1e-6 if self._way.dtype == np.float64 else 1e-3, 0
        for first in range(0, self._count, len(self._optimum)):
            x = np.resize(part := points[first : first + len(self._optimum)], problem.c.shape)
            activity, value = np.matvec(problem.A, x), (problem.c * x).sum(1)
            if self._way.quadratic:
                value += (np.matvec(problem.P, x) * x).sum(1) / 2
                missed = (activity - problem.row_upper) / (1 + abs(problem.row_upper))
            else:
                missed = np.c_[abs(activity - problem.b) / (1 + abs(problem.b)), -x]
            errors = np.maximum(missed.max(1), abs(value - self._optimum) / (1 + abs(self._optimum)))
            right += np.count_nonzero(errors[: len(part)] <= accuracy)
        return right / self._count

    def _moved_bytes(self, iterations: float) -> float:
        """Those of the iterations that the members needed, as counted in the compiled program."""
        step = hlo.Program(self._program.as_text()).iteration("iterations", rare=False)
        member = jax.tree.map(lambda array: np.asarray(array[0], self._way.dtype), self._problem)
        with planner.planning_for(self._way.accelerator):
            request = request_of(member, "auto", self._way.dtype)._replace(attempt=Attempt.LEAN)
            plan = planner.choose(request, self._count, "gpu", False)
        return iterations * step.bytes / (plan.window or plan.width)


def _timed(function: Callable[..., Any], *data: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*data))
    return time.perf_counter() - began, result


def _bandwidth() -> float:
    """The bytes a second that the device reads and writes in one pass over a large array."""
    array, shift = jnp.arange(1 << 27, dtype=np.float32), jax.jit(lambda array: array + 1)
    return 2 * array.nbytes / min(_timed(shift, array)[0] for _ in range(REPEATS))
