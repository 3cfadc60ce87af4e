"""What can be shown of the GPU path without a GPU. `pytest --gpu-layout` runs any other test with its plans."""

import functools
import re

import jax
import numpy as np
import pytest

import fnipm_jax as fn
from benchmarks import device_program, hlo
from benchmarks.device_program import gpu_layout
from benchmarks.gpu_cases import CASES
from fnipm_jax.problems.structure import structure_of
from fnipm_jax.runtime import lanes, plan, planner
from tests.kkt.support import assert_verified, by_highs, general_lps, one_of
from tests.support import as_numpy, member, planted_lps, planted_sdps, relative_error

COUNT = 4096
LPS, OPTIMA = planted_lps(100, 5, 10)


def for_cuda(traced):
    lowered = traced.lower(lowering_platforms=("cuda",))
    text = lowered.as_text()
    calls = re.findall(r"custom_call @(\w+)\(.*: \(tensor<(\d+)x", text)
    assert len(calls) == text.count("stablehlo.custom_call") and "callback" not in text
    assert all(name.startswith("cu") for name, _ in calls), calls
    # Each call of a library takes a whole tile, or its window of the members that are left.
    assert all(int(count) >= COUNT // planner.RETRY_SHARE for _, count in calls), calls
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    return lowered


@pytest.mark.parametrize(
    ("name", "gradient"), [("LP", True), ("bounded", False), ("QP", False), ("path-5", True), ("SDP", True)]
)
def test_the_cuda_program_batches_its_calls_and_waits_once_an_iteration(name, gradient):
    case = (CASES[name].gradient() if gradient else CASES[name])._replace(dtype=np.float32)
    assert device_program.waits(for_cuda(case.traced(COUNT))) == 1


def test_a_large_factor_is_not_cut_into_pieces_for_cuda():
    case = CASES["LP"]._replace(shapes=((64, 128), (64,), (128,)))
    assert "cusolver" in for_cuda(case.traced(COUNT)).as_text()


def test_the_counts_of_a_known_program():
    def program(x):
        def step(x):
            x = jax.lax.fori_loop(0, 3, lambda _, x: x @ x, x)
            x = jax.lax.while_loop(lambda x: x[0, 0] > 1, lambda x: x @ x.T, x)
            return jax.lax.cond(x[0, 1] > 0, lambda x: x, lambda x: x @ x @ x, x)

        with jax.named_scope("outer"):
            return jax.lax.while_loop(lambda x: x[1, 1] > 0, step, x)

    lowered = jax.jit(program).lower(np.eye(64))
    for text in (lowered.as_text("hlo", debug_info=True), lowered.compile().as_text()):
        first, second = (hlo.Program(text).iteration("outer", rare) for rare in (False, True))
        assert first.waits == second.waits == 3
        assert first.launches > second.launches >= 4 and first.bytes >= 6 * 2 * 64 * 64 * 8


@pytest.mark.slow
def test_statuses_in_a_tile_without_branches():
    lps = general_lps(12, 10)
    with gpu_layout() as plans:
        solutions = jax.jit(functools.partial(fn.solve_batch, linear_solver="sparse"))(lps)
    assert (plans[0].width, plans[0].branches) == (24, False)
    assert_verified(lps, solutions, *np.transpose([by_highs(one_of(lps, i)) for i in range(24)]))


@pytest.mark.slow
def test_the_trace_of_a_tile_without_branches():
    with gpu_layout():
        solutions = as_numpy(jax.jit(lambda lps: fn.solve_batch(lps, trace=True, retry=False))(LPS))
    assert relative_error(solutions.objective, OPTIMA.objective).max() < 1e-6
    refined = np.nansum(solutions.trace.refined, 1) > 0
    counted = np.nanmax(solutions.trace.iterations, 1)
    assert (counted == solutions.iterations)[~refined].all() and solutions.iterations.max() < 15


@pytest.mark.slow
def test_sdps_and_their_gradients():
    sdps, optima = planted_sdps(100, 4, 4)

    def values(b):
        objective = fn.solve_batch(sdps.replace(b=b), retry=False).objective
        return objective.sum(), objective

    with gpu_layout():
        gradient, objective = jax.jit(jax.grad(values, has_aux=True))(sdps.b)
    assert relative_error(objective, optima.objective).max() < 1e-6
    assert np.median(np.abs(gradient - optima.y)) < 1e-4


def test_tiles_are_equal_and_follow_the_memory_of_the_device(monkeypatch):
    structure = structure_of(lanes.one_lane(member(LPS, 0)).model(), with_pattern=False)
    request = plan.Request(structure, itemsize=8, extra_numbers=130_000)  # just under 1 MiB a lane

    def width(gigabytes, count):
        monkeypatch.setattr(planner, "_device_bytes", lambda: gigabytes << 30)
        return planner.choose(request, count, "gpu", False).width

    assert (width(16, 4096), width(16, 4200), width(64, 4200), width(4, 4200)) == (4096, 2100, 4200, 840)


@pytest.mark.slow
def test_a_window_steps_only_the_members_that_are_left(monkeypatch):
    """The answers are those of the whole tile, with their derivative."""
    monkeypatch.setattr(planner, "WINDOW_BYTES", 1)

    def values(b):
        solution = fn.solve_batch(LPS.replace(b=b), retry=False)
        return solution.objective.sum(), solution

    found = []
    for window in (True, False):
        with gpu_layout() as plans, planner.planning_for(planner.Accelerator(window=window)):
            found.append(jax.jit(jax.grad(values, has_aux=True))(LPS.b))
        assert plans[0].window == (12 if window else None)
    (gradient, windowed), (whole_gradient, whole) = found
    assert (windowed.status == fn.Status.OPTIMAL).all()
    assert abs(windowed.iterations - whole.iterations).mean() < 0.05
    np.testing.assert_allclose(windowed.x, OPTIMA.x, atol=1e-6)
    np.testing.assert_allclose(gradient, whole_gradient, atol=1e-7)
    np.testing.assert_allclose(gradient, windowed.y, atol=1e-12)
