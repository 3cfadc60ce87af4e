"""Choosing the subcommand, and turning its failures into messages and exit codes."""

import argparse
import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jax
from tqdm import tqdm

from fnipm_jax import __version__
from fnipm_jax.cli.runtime import configured

COMMANDS = {
    "solve": "solve a model from an MPS, CPLEX LP or SDPA file",
    "batch": "solve a batch of random problems, or the arrays of an .npz file",
    "kappa": "run the experiment on the condition number kappa-bar",
    "kernels": "check the kernel functions and recompute their bounds",
}
BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run `fnipm` in float64 with the arguments `argv`, by default the process's own.

    Returns:
        The exit code: 0 for a definite answer, 1 for none, 2 for bad input, 130 after Ctrl-C and 141 if the
        reader of the output has gone.
    """
    try:
        with warnings.catch_warnings(), configured(jax_enable_x64=True):
            warnings.showwarning = _show_warning
            code = _run(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return PIPE_CLOSED
    except (ValueError, OSError, ImportError, MemoryError) as error:
        _say("error", _describe(error))
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
            raise
        _say("error", f"out of memory: {error}")
    return BAD_INPUT


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _run(argv: list[str]) -> int:
    parser = _Parser(prog="fnipm", description="A full-Newton step conic solver in JAX.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"fnipm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if argv[:1] == [name]:
            module = importlib.import_module(f"fnipm_jax.cli.{name}")
            module.add_arguments(command)
            command.add_argument("--json", action="store_true", help="print the report as one JSON object")
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    return module.run(args)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return error.strerror if error.filename is None else f"{error.filename}: {error.strerror}"
    return str(error) or ("out of memory" if isinstance(error, MemoryError) else type(error).__name__)


def _say(kind: str, message: object) -> None:
    line = " ".join(part.strip() for part in str(message).splitlines())
    tqdm.write(f"fnipm: {kind}: {line}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", message)


def _discard_output() -> None:
    """Keep the interpreter's last flush from failing on a closed pipe."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except BrokenPipeError:
            with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
