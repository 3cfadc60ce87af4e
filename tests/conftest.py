import contextlib
import os

import jax
import jaxlib.version
import pytest

from benchmarks.device_program import gpu_layout
from fnipm_jax.runtime import programs

jax.config.update("jax_enable_x64", True)
# Most tests spend their time compiling. Those that compute much, and most subprocesses, are optimized as a
# user's programs are. XLA's older code generator takes half the time.
jax.config.update("jax_disable_most_optimizations", True)
if jaxlib.version.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false".strip()


def pytest_addoption(parser):
    parser.addoption("--gpu-layout", action="store_true", help="solve with the plans that a GPU would get")


@pytest.fixture(autouse=True)
def gpu_layout_if_asked(request):
    with gpu_layout() if request.config.getoption("gpu_layout") else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True)
def room_for_programs():
    if programs.crowded():
        programs.watch.clear()
        jax.clear_caches()


@pytest.fixture
def quick_subprocesses(monkeypatch):
    """For a subprocess that compiles much and computes little."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")


@pytest.fixture
def optimized():
    jax.clear_caches()  # the setting is not part of their keys
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
