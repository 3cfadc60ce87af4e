"""Solves that run in slices: a time limit, Ctrl-C, progress, and the refusal of what cannot fit."""

import io
import signal
import sys

import jax
import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from benchmarks.device_program import gpu_layout
from fnipm_jax.runtime import memory, watched
from tests.support import as_numpy, member, planted_lps

LPS, OPTIMA = planted_lps(1, 9, 21)
LP = member(LPS, 0)


@pytest.fixture(autouse=True)
def one_step_a_slice(monkeypatch):
    monkeypatch.setattr(watched, "SLICE_SECONDS", 0.0)


def test_slices_take_the_steps_of_an_unbroken_solve():
    sliced, whole = as_numpy((fn.solve(LP, time_limit=1e3), fn.solve(LP)))
    assert sliced.status == fn.Status.OPTIMAL and sliced.iterations == whole.iterations
    np.testing.assert_allclose(sliced.x, OPTIMA.x[0], atol=1e-6)


def test_the_second_solve_is_sliced_too():
    A, c = LP.A.copy(), LP.c.copy()
    A[:, 0], c[0] = 0, -1
    unbounded = fn.LP(A, A @ np.ones(21), c)
    solution = fn.solve(unbounded, time_limit=1e3)
    assert solution.status == fn.Status.DUAL_INFEASIBLE and fn.verify(unbounded, solution)
    A[0] = np.abs(A[0])
    infeasible = fn.LP(A, np.r_[-1e-3, unbounded.b[1:]], c)
    assert fn.solve(infeasible, time_limit=1e3).status == fn.Status.PRIMAL_INFEASIBLE


def test_the_time_limit_returns_the_best_iterate():
    stopped, limited = as_numpy(
        (fn.solve(LP, time_limit=1e-9), fn.solve(LP, max_iter=2, linear_solver="by_rows"))
    )
    assert stopped.status == fn.Status.MAX_ITER and stopped.iterations == 2
    np.testing.assert_allclose(stopped.x, limited.x, rtol=1e-8)


def test_a_terminal_shows_progress_and_ctrl_c_stops(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def press(line):
        line.refresh()
        signal.raise_signal(signal.SIGINT)
        monkeypatch.setattr(watched.tqdm, "update", lambda line: None)

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(watched.tqdm, "update", press)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(watched.Interrupted):
            solution = fn.solve(LP, time_limit=1e3)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert solution.status == fn.Status.MAX_ITER and solution.iterations == 2
    assert "iteration 2, mu" in sys.stderr.getvalue()


def test_a_time_limit_needs_a_plain_call_and_a_positive_number():
    with pytest.raises(ValueError, match="time_limit needs a plain call"):
        jax.jit(lambda lp: fn.solve(lp, time_limit=1.0))(LP)
    with pytest.raises(ValueError, match="time_limit must be"):
        fn.solve(LP, time_limit=-1)


def test_a_problem_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device: 2**30)
    lp = fn.LP(scipy.sparse.eye_array(30_000), np.ones(30_000), np.ones(30_000))
    with pytest.raises(MemoryError, match=r"needs about 33\.5 GiB .* 30,000 x 30,000"):
        fn.solve(lp, linear_solver="by_rows")


def test_a_time_limit_works_where_the_default_device_is_no_cpu():
    with gpu_layout() as plans:
        solved, stopped = (fn.solve(LP, time_limit=limit) for limit in (1e3, 0))
    assert plans[0].platform == "gpu"
    assert (solved.status_name, stopped.status_name) == ("OPTIMAL", "MAX_ITER")
