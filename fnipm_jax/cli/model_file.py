"""The reader's options as flags."""

import argparse
import dataclasses
import re
import warnings
from typing import get_args

from fnipm_jax.cli.failures import UsageError
from fnipm_jax.cli.solver_options import whole_number
from fnipm_jax.files import FileFormatError, Limits, read
from fnipm_jax.files.formats import Format
from fnipm_jax.problems.conic import ConeProgram
from fnipm_jax.problems.linear import GeneralLP
from fnipm_jax.problems.quadratic import QP

_LIMITS = [field.name for field in dataclasses.fields(Limits)]
_AS_FLAGS = (
    (r"raise fnipm_jax\.files\.Limits\.(\w+)", r"use --limit \1=N"),
    (r"read\(\.\.\., (\w+)=(?:\.\.\.|NAME)\)", r"--\1 NAME"),
    (r"read\(\.\.\., relax=True\)", "--relax"),
    (r"\brhs, ranges and bounds", "--rhs, --ranges and --bounds"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the model files and the options for reading them."""
    kinds = "MPS, QPS, CPLEX LP, CBF or SDPA, plain or compressed; "
    kinds += "several get a row each, without -v, --out or --plot"
    parser.add_argument("files", nargs="+", metavar="FILE", help=kinds)
    add = parser.add_argument_group("reading").add_argument
    add("--format", choices=get_args(Format), help="the file's format (default: by suffix, then contents)")
    add("--encoding", type=_encoding, metavar="NAME", help="the file's text encoding (default: detected)")
    for section in ("rhs", "ranges", "bounds"):
        add(f"--{section}", metavar="SET", help=f"the {section.upper()} set of an MPS file (default: all)")
    add("--relax", action="store_true", help="solve the relaxation of a model with integer variables")
    limits = f"change a limit on the file's size: {', '.join(_LIMITS)}"
    add("--limit", type=_limit, action="append", default=[], metavar="NAME=N", help=limits)


def read_model(path: str, args: argparse.Namespace) -> GeneralLP | QP | ConeProgram:
    """Read the file. Where the reader's errors and warnings suggest a Python argument, they name the flag."""
    limits = Limits(**dict(args.limit))
    options = {name: getattr(args, name) for name in ("format", "encoding", "rhs", "ranges", "bounds", "relax")}
    try:
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always", UserWarning)
            problem = read(path, limits=limits, **options)
    except FileFormatError as error:
        raise UsageError(_with_flags(error)) from None
    for note in notes:
        warnings.warn(_with_flags(note.message), note.category, stacklevel=2)
    return problem


def _with_flags(message: object) -> str:
    text = str(message)
    for pattern, flag in _AS_FLAGS:
        text = re.sub(pattern, flag, text)
    return text


def _encoding(name: str) -> str:
    try:
        "text".encode(name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{name!r} is not a text encoding, such as utf-8 or cp1252") from None
    return name


def _limit(text: str) -> tuple[str, int]:
    name, _, number = text.partition("=")
    name = name.replace("-", "_")
    if name not in _LIMITS:
        raise argparse.ArgumentTypeError(f"must be NAME=N with one of {', '.join(_LIMITS)}, not {text!r}")
    return name, whole_number(0, 2**62)(number)
