import contextlib
import random
import time

import jax
import pytest

from benchmarks.device_program import forget_programs, gpu_layout
from fnipm_jax.runtime import programs

jax.config.update("jax_enable_x64", True)
BEGAN = time.monotonic()


def pytest_addoption(parser):
    parser.addoption("--gpu-layout", action="store_true", help="solve with the plans that a GPU would get")
    parser.addoption("--seconds", type=float, help="skip the tests that have not begun after this time")
    parser.addoption("--module-order", type=int, metavar="SEED", help="run the modules in a random order")


def pytest_collection_modifyitems(config, items):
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
    forget_programs()  # the setting is not part of their keys


@pytest.fixture
def quick_subprocesses(monkeypatch):
    """The same for a subprocess."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
