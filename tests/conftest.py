import jax
import pytest

from fnipm_jax import programs

jax.config.update("jax_enable_x64", True)
# Most tests spend their time compiling. Those that compute much, and every subprocess, compile as a user does.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True)
def room_for_programs():
    if programs.crowded():
        jax.clear_caches()


@pytest.fixture
def optimized():
    jax.clear_caches()  # the setting is not part of their keys
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
