import jax
import pytest

jax.config.update("jax_enable_x64", True)
# Most tests spend their time compiling. Those that compute much, and every subprocess, compile as a user does.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def optimized():
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
