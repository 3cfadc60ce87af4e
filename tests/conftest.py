import contextlib
import gc
import random
import time
from pathlib import Path

import jax
import pytest

from benchmarks.device_program import forget_programs, gpu_layout
from fnipm_jax.runtime import programs

jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000)  # Tracing makes millions of objects, and few of them are garbage.
BEGAN = time.monotonic()
THOROUGH = """
    classical/test_answers ipm/test_scaled runtime/test_buffers runtime/test_combinations
    classical/test_feasible classical/test_kernel_barrier classical/test_plots classical/test_solvability
    cones/nonsymmetric/test_derivatives cones/nonsymmetric/test_solves cvxpy/test_solves
    derivatives/test_general runtime/test_lists runtime/test_watched files/test_conic_model
    ipm/test_large_blocks kkt/test_precision kkt/test_solvers problems/quadratic/test_bad_input
    problems/quadratic/test_derivatives problems/quadratic/test_rays problems/quadratic/test_single_precision
    problems/quadratic/test_solve_qp problems/test_conic problems/test_random problems/test_senses
    runtime/test_gpu_programs runtime/test_modes runtime/test_transforms test_compat test_linprog_against_scipy
    test_results test_torch test_torch_transforms cvxpy/test_solver classical/test_infeasible
    cli/test_solve cli/test_batch test_conflicts test_docs test_linprog runtime/test_padding
""".split()  # noqa: SIM905
"""The modules that compile most for their few tests. Those share programs, so a module is left out whole."""
SMOKE = """
    test_planted_optima_are_found_exactly[float64-1e-11] test_lps_agree_with_highs[{}]
    test_only_the_zero_gradient_of_x_in_the_costs_warns test_a_scan_starts_cold_and_factors_once
    test_names_and_signatures_are_as_released test_imports_run_one_way test_examples_run[README.md]
""".split()  # noqa: SIM905
"""With the README's examples, these cover both kinds of method, a batch, a gradient and the command."""


def pytest_addoption(parser):
    parser.addoption("--gpu-layout", action="store_true", help="solve with the plans that a GPU would get")
    parser.addoption("--seconds", type=float, help="skip the tests that have not begun after this time")
    parser.addoption("--module-order", type=int, metavar="SEED", help="run the modules in a random order")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    thorough = {Path(__file__).parent / f"{name}.py" for name in THOROUGH}
    for item in items:
        if item.path in thorough:
            item.add_marker("thorough")
        if item.name in SMOKE:
            item.add_marker("smoke")
    if (seed := config.getoption("module_order")) is not None:
        items.sort(key=lambda item: random.Random(f"{seed} {item.nodeid.partition('::')[0]}").random())


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if (seconds := item.config.getoption("seconds")) is not None and time.monotonic() - BEGAN > seconds:
        pytest.skip(f"the {seconds:g} seconds of this run are spent")


@pytest.fixture(autouse=True)
def gpu_layout_if_asked(request):
    with gpu_layout() if request.config.getoption("gpu_layout") else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True)
def room_for_programs():
    if programs.crowded():
        forget_programs()


@pytest.fixture(scope="module")
def unoptimized():
    """For a module that compiles many programs to test what surrounds the solver, and not its arithmetic."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
    if not before:
        forget_programs()  # The setting is not part of their keys.


@pytest.fixture
def quick_subprocesses(monkeypatch):
    """The same for a subprocess."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
