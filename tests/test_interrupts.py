"""Ctrl-C ends the command with 130 and one line, wherever it falls."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import fnipm_jax as fn
from fnipm_jax.runtime import interrupts

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
ENDED = (130, "fnipm: interrupted\n")
BAKERY = Path(fn.__file__).with_name("examples") / "bakery.mps"
LAUNCHER = "import sys\nfrom fnipm_jax.cli import main\nsys.exit(main())"


def outcome(folder, *arguments):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), *sys.path])}
    done = subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        text=True,
        timeout=120,
        env=environment,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    return done.returncode, done.stderr


@pytest.fixture
def pressed_in_an_import(tmp_path):
    """A JAX that is interrupted while it loads, and swallows the exception."""
    (tmp_path / "jax.py").write_text(
        "import signal\ntry:\n    signal.raise_signal(2)\nexcept KeyboardInterrupt:\n    raise SystemExit(0)"
    )
    return tmp_path


@pytest.mark.parametrize("as_module", [False, True])
def test_while_the_command_imports(pressed_in_an_import, as_module):
    (script := pressed_in_an_import / "fnipm").write_text(LAUNCHER)
    command = ["-m", "fnipm_jax"] if as_module else [script]
    assert outcome(pressed_in_an_import, *command, "solve", BAKERY) == ENDED


def test_another_program_keeps_its_exception(pressed_in_an_import):
    assert outcome(pressed_in_an_import, "-c", "import fnipm_jax") == (0, "")


def test_while_xla_runs(tmp_path):
    program = """
import os, threading, jax
from fnipm_jax.runtime.interrupts import interruptible
endless = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, x)).lower(0.0).compile()
with interruptible():
    threading.Timer(0.2, os.kill, (os.getpid(), 2)).start()
    endless(0.0).block_until_ready()
"""
    assert outcome(tmp_path, "-c", program) == ENDED


def test_in_a_finalizer(tmp_path):
    (script := tmp_path / "fnipm").write_text(
        "import signal\nfrom fnipm_jax.runtime import interrupts\ninterrupts.started()\n"
        "type('Garbage', (), {'__del__': lambda _: signal.raise_signal(2)})()"
    )
    assert outcome(tmp_path, script) == ENDED


def test_the_handler_comes_back():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with interrupts.interruptible(), interrupts.noted() as pressed:
            signal.raise_signal(signal.SIGINT)
        assert pressed.is_set() and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        assert signal.set_wakeup_fd(-1) == -1
    finally:
        signal.signal(signal.SIGINT, before)
