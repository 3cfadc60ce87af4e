"""Ctrl-C where `KeyboardInterrupt` does not serve.

Python raises it only between its own instructions, so not while XLA compiles or runs.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def _handled_by(handler: Any) -> Iterator[None]:
    """Give Ctrl-C this handler for a block, unless the program has its own or this is another thread."""
    before = signal.getsignal(signal.SIGINT)
    is_usual = before in (signal.default_int_handler, signal.SIG_DFL)
    if not is_usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def interruptible() -> contextlib.AbstractContextManager[None]:
    """Let Ctrl-C end the process at once, for a block that leaves nothing to clean up."""
    return _handled_by(signal.SIG_DFL)


@contextlib.contextmanager
def noted() -> Iterator[threading.Event]:
    """An event that the first Ctrl-C sets. A second one has its usual effect."""
    event, before = threading.Event(), signal.getsignal(signal.SIGINT)

    def note(*_: Any) -> None:
        event.set()
        signal.signal(signal.SIGINT, before)

    with _handled_by(note):
        yield event
