import jax.monitoring
import pytest

from fnipm_jax.runtime import programs

_SEEN = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: _SEEN.append(event) if "backend_compile" in event else None
)


@pytest.fixture
def compilations():
    """Returns how many programs were compiled since it was last called. No earlier work counts."""
    programs.watch.clear()
    _SEEN.clear()

    def count():
        found = len(_SEEN)
        _SEEN.clear()
        return found

    return count
