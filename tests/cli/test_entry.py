import os
import subprocess
import sys
import warnings

import jax
import pytest

from fnipm_jax import __version__
from fnipm_jax.cli import solve
from fnipm_jax.cli.entry import COMMANDS
from fnipm_jax.cli.failures import UsageError
from fnipm_jax.files import FileFormatError

pytestmark = pytest.mark.usefixtures("unoptimized")


def failing_with(error):
    def run(args):
        raise error

    return run


def test_version(fnipm):
    assert fnipm("--version") == (0, f"fnipm {__version__}\n", "")


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help_and_json(fnipm, command):
    run = fnipm(command, "--help")
    assert run.code == 0 and "--json" in run.out


@pytest.mark.parametrize("arguments", [[], ["optimise"], ["solve"], ["solve", "a.mps", "--to", "1"]])
def test_wrong_usage_points_to_the_help(fnipm, arguments):
    assert "--help" in fnipm(*arguments).refusal


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (UsageError("two\n  lines"), "two lines"),
        (FileFormatError("a.mps", 3, "a typo"), "a.mps:3: a typo"),
        (OSError(28, "No space left on device", "out.csv"), "out.csv: No space left on device"),
        (ImportError("install it"), "install it"),
        (MemoryError(), "out of memory"),
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 9 TB"), "out of memory: RESOURCE_EXHAUSTED: 9 TB"),
    ],
)
def test_errors_are_one_line(fnipm, monkeypatch, error, message):
    monkeypatch.setattr(solve, "run", failing_with(error))
    assert fnipm("solve", "a.mps").refusal == f"fnipm: error: {message}"


def test_an_interrupt_is_one_line(fnipm, monkeypatch):
    monkeypatch.setattr(solve, "run", failing_with(KeyboardInterrupt()))
    assert fnipm("solve", "a.mps") == (130, "", "fnipm: interrupted\n")


def test_a_warning_is_one_line(fnipm, monkeypatch):
    monkeypatch.setattr(solve, "run", lambda args: warnings.warn("take\ncare", stacklevel=1) or 0)
    assert fnipm("solve", "a.mps") == (0, "", "fnipm: warning: take care\n")


def test_float64_is_on_for_the_command_only(fnipm, monkeypatch):
    monkeypatch.setattr(solve, "run", lambda args: jax.numpy.zeros(()).dtype.itemsize)
    jax.config.update("jax_enable_x64", False)
    try:
        assert fnipm("solve", "a.mps").code == 8
        assert not jax.config.jax_enable_x64
    finally:
        jax.config.update("jax_enable_x64", True)


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    with os.fdopen(writer, "wb") as pipe:
        command = [sys.executable, "-m", "fnipm_jax", "--help"]
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, env=environment, timeout=120)
    assert (done.returncode, done.stderr) == (141, b"")
