"""Ctrl-C ends a command even while XLA runs."""

import os
import signal
import subprocess
import sys

import pytest

from fnipm_jax.runtime import interrupts

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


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


def test_while_xla_runs(tmp_path):
    program = """
import os, threading, jax
from fnipm_jax.runtime.interrupts import interruptible
endless = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, x)).lower(0.0).compile()
with interruptible():
    threading.Timer(0.2, os.kill, (os.getpid(), 2)).start()
    endless(0.0).block_until_ready()
"""
    assert outcome(tmp_path, "-c", program) == (-signal.SIGINT, "")


def test_importing_the_package_leaves_the_handler_alone(tmp_path):
    program = "import signal, fnipm_jax\nassert signal.getsignal(2) is signal.default_int_handler"
    assert outcome(tmp_path, "-c", program) == (0, "")


def test_the_handler_comes_back():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with interrupts.interruptible(), interrupts.noted() as pressed:
            signal.raise_signal(signal.SIGINT)
        assert pressed.is_set() and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
