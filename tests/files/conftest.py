import pytest


@pytest.fixture
def save(tmp_path):
    """Write text or bytes, unchanged, to a file and return its path."""

    def write(data, name="model.mps"):
        path = tmp_path / name
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return path

    return write
