import json
from typing import NamedTuple

import pytest

from fnipm_jax.cli import main


@pytest.fixture(autouse=True, scope="package")
def private_cache(tmp_path_factory):
    """Keep the compilation cache of every command, and of its child processes, out of the user's own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
        yield


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def report(self):
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def refusal(self):
        """The message of a run that ended as bad input must: exit 2, one line on stderr and no report."""
        assert (self.code, self.out) == (2, "")
        (line,) = self.err.splitlines()
        assert line.startswith("fnipm: error: ")
        return line


@pytest.fixture
def fnipm(capsys, tmp_path, monkeypatch):
    """Run the command in this process, from an empty directory."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: Run(main([str(argument) for argument in arguments]), *capsys.readouterr())
