import pytest


@pytest.fixture(autouse=True, scope="package")
def private_cache(tmp_path_factory):
    """Keep the compilation cache of every command, and of its child processes, out of the user's own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
        yield
