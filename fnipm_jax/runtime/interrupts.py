"""Ctrl-C where `KeyboardInterrupt` does not serve.

Python raises it only between its own instructions, so not while XLA compiles or runs. And it is lost, or
becomes another error, if it is raised in a finalizer or in the import of an extension.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from typing import Any

EXIT_CODE, MESSAGE = 130, "fnipm: interrupted"
_ending = threading.Lock()


def _end(*_: Any) -> None:
    if not _ending.acquire(blocking=False):  # another thread has the last word
        return
    with contextlib.suppress(OSError):
        os.write(2, f"{MESSAGE}\n".encode())
    os._exit(EXIT_CODE)


def _handled_by(*handlers: Any) -> bool:
    """Whether Ctrl-C has one of these handlers, and this thread may change that."""
    return threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGINT) in handlers


def _is_the_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # Python is still looking for the module, whose name precedes the arguments
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "fnipm_jax"
    return bool(sys.argv) and os.path.basename(sys.argv[0]) in ("fnipm", "fnipm.exe")


def started() -> None:
    """End the command's start-up: from here on Ctrl-C raises, so that files are cleaned up."""
    if not _handled_by(_end):
        return
    report = sys.unraisablehook
    sys.unraisablehook = lambda lost: _end() if lost.exc_type is KeyboardInterrupt else report(lost)
    signal.signal(signal.SIGINT, signal.default_int_handler)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C end the command at once, for a block that leaves nothing to clean up."""
    if not _handled_by(signal.default_int_handler):
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch() -> None:
        with reader:
            while numbers := reader.recv(64):
                if signal.SIGINT in numbers:
                    _end()

    threading.Thread(target=watch, daemon=True).start()
    signal.signal(signal.SIGINT, _end)
    before = signal.set_wakeup_fd(writer.fileno())
    try:
        yield
    finally:
        signal.set_wakeup_fd(before)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        writer.close()


@contextlib.contextmanager
def noted() -> Iterator[threading.Event]:
    """An event that the first Ctrl-C sets, in place of its usual effect. A program's own handler stays."""
    event, before = threading.Event(), signal.getsignal(signal.SIGINT)
    if not _handled_by(signal.default_int_handler, signal.SIG_DFL, _end):
        yield event
        return
    watcher = signal.set_wakeup_fd(-1) if before is _end else None

    def restore() -> None:
        signal.signal(signal.SIGINT, before)
        if watcher is not None:
            signal.set_wakeup_fd(watcher)

    def note(*_: Any) -> None:
        event.set()
        restore()

    signal.signal(signal.SIGINT, note)
    try:
        yield event
    finally:
        restore()


# The command imports the package, and with it JAX, before any of its own code runs.
if _is_the_command() and _handled_by(signal.default_int_handler):
    signal.signal(signal.SIGINT, _end)
