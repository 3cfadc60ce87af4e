"""Errors and warnings as single lines on stderr."""

import contextlib
import sys
from collections.abc import Iterator

import jax
from tqdm import tqdm

from fnipm_jax.files.errors import FileFormatError

BAD_INPUT, INTERRUPTED = 2, 130
"""The exit code after an error."""


class UsageError(ValueError):
    """A flag, or a combination of flags and data, that a command refuses."""


@contextlib.contextmanager
def checking_input() -> Iterator[None]:
    """A scope in which a ValueError from the library means bad input, and is reported as such."""
    try:
        yield
    except ValueError as error:
        raise UsageError(str(error)) from None


def cause_of(error: Exception) -> str | None:
    """The message for an error that the user can mend, or None if it is a fault of the program."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror if error.filename is None else f"{error.filename}: {error.strerror}"
    if isinstance(error, UsageError | FileFormatError | OSError | ImportError | MemoryError):
        return str(error) or ("out of memory" if isinstance(error, MemoryError) else type(error).__name__)
    exhausted = "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)
    return f"out of memory: {error}" if exhausted and isinstance(error, jax.errors.JaxRuntimeError) else None


def say(kind: str, message: object) -> None:
    """Print an "error" or a "warning", clear of any progress bar."""
    line = " ".join(part.strip() for part in str(message).splitlines())
    tqdm.write(f"fnipm: {kind}: {line}", file=sys.stderr)
