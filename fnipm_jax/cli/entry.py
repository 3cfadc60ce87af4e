"""Choosing the subcommand, and turning its failures into messages and exit codes."""

import argparse
import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from fnipm_jax import __version__
from fnipm_jax.cli.failures import BAD_INPUT, INTERRUPTED, UsageError, cause_of, say
from fnipm_jax.cli.runtime import configured

COMMANDS = {
    "solve": "solve the models in MPS, QPS, CPLEX LP, CBF or SDPA files",
    "batch": "solve a batch of random problems, or the LPs, QPs or SDPs of an .npz file",
    "kappa": "run the experiment on the condition number kappa-bar",
    "kernels": "check the kernel functions and recompute their bounds",
}
PIPE_CLOSED = 141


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
        print("fnipm: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return PIPE_CLOSED
    except Exception as error:
        if (cause := cause_of(error)) is None:
            raise
        say("error", cause)
    return BAD_INPUT


class _ArgumentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def _run(argv: list[str]) -> int:
    parser = _ArgumentParser(
        prog="fnipm", description="A full-Newton step conic solver in JAX.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"fnipm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if argv[:1] == [name]:
            module = importlib.import_module(f"fnipm_jax.cli.{name}")
            module.add_arguments(command)
            command.add_argument("--json", action="store_true", help="print each report as one JSON object")
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    return module.run(args)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say("warning", message)


def _discard_output() -> None:
    """Keep the interpreter's last flush from failing on a closed pipe."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except BrokenPipeError:
            with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
