import contextlib

import jax
import pytest

from benchmarks.device_program import forget_programs, gpu_layout
from fnipm_jax.runtime import programs

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--gpu-layout", action="store_true", help="solve with the plans that a GPU would get")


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
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
    forget_programs()  # the setting is not part of their keys


@pytest.fixture
def quick_subprocesses(monkeypatch):
    """The same for a subprocess."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
