"""`read`: from a path to a problem."""

import functools
import os
import warnings
from collections.abc import Callable
from typing import get_args

from fnipm_jax.files.cbf import parse_cbf
from fnipm_jax.files.conic_model import ConicModel, conic_model
from fnipm_jax.files.cplex_lp import parse_cplex_lp
from fnipm_jax.files.errors import located, quoted
from fnipm_jax.files.formats import Format, detect_format
from fnipm_jax.files.limits import Limits
from fnipm_jax.files.mps import parse_mps
from fnipm_jax.files.records import FirstLines, LinearRecord, Note, SemidefiniteRecord
from fnipm_jax.files.sdpa import parse_sdpa
from fnipm_jax.files.source import Source, load
from fnipm_jax.problems.blocks import PSD, NonNegative
from fnipm_jax.problems.conic import DualForm
from fnipm_jax.problems.linear import GeneralLP
from fnipm_jax.problems.quadratic import QP


def read(
    path: str | os.PathLike[str],
    *,
    format: Format | None = None,
    encoding: str | None = None,
    rhs: str | None = None,
    ranges: str | None = None,
    bounds: str | None = None,
    limits: Limits | None = None,
    relax: bool = False,
) -> GeneralLP | QP | DualForm | ConicModel:
    """Read an MPS, QPS, SDPA sparse, CBF or CPLEX LP file, plain or compressed with gzip, bzip2 or xz.

    The problem is in float64, and `solve` reports on it in the file's own variables, sense and convention.

    Args:
        path: the file.
        format: "mps" (which includes QPS), "sdpa", "cbf" or "lp". By default the suffix decides, or else
            the contents.
        encoding: the text encoding. By default UTF-8, -16 and -32 are recognised, and anything else is
            taken as Windows-1252.
        rhs, ranges, bounds: the set to use from that section of an MPS file. By default all, if they agree.
        limits: the largest file and problem to accept. By default `Limits()`.
        relax: whether to accept integer variables and blocks of rank one, and drop those demands. The
            problem lists them in `integer_columns` and `rank_one_blocks`.

    Returns:
        For MPS and CPLEX LP, a `QP` if the objective has a quadratic term, and otherwise a `GeneralLP`.
        For SDPA, a `DualForm`. For CBF, a `ConeProgram` that maps its solution back to the file's model.

    Raises:
        FileFormatError: the file is malformed, truncated or too large, or has unsupported or ambiguous parts.
        OSError: the file cannot be opened.
    """
    if format not in (None, *get_args(Format)):
        raise ValueError(f"format must be None or one of {get_args(Format)}, not {format!r}")
    limits = limits or Limits()
    source = load(os.fspath(path), limits, encoding)
    format = format or detect_format(source)
    choices = {"RHS": rhs, "RANGES": ranges, "BOUNDS": bounds}
    sets = {section: name for section, name in choices.items() if name is not None}
    if sets and format != "mps":
        raise source.error(None, "rhs, ranges and bounds choose sets of an MPS file, and this is not one")

    def refuse_unless_relaxed(marked: FirstLines, demand: Callable[[int], str]) -> None:
        if marked and not relax:
            first = min(marked, key=marked.__getitem__)
            others = f" (and {len(marked) - 1} more)" if len(marked) > 1 else ""
            remedy = "for the relaxation, whose optimum may differ, use read(..., relax=True)"
            raise source.error(marked[first], f"{demand(first)}{others}, which is not supported; {remedy}")

    if format == "cbf":
        conic = parse_cbf(source, limits)
        refuse_unless_relaxed(conic.integers, lambda index: f"variable {index} is integer")
        return conic_model(conic)
    if format == "sdpa":
        sdp = parse_sdpa(source, limits)
        refuse_unless_relaxed(sdp.integers, lambda index: f"variable {index + 1} is integer")
        refuse_unless_relaxed(sdp.rank_one_blocks, lambda index: f"block {index + 1} must have rank one")
        return _semidefinite_problem(sdp)
    lp = parse_mps(source, limits, sets) if format == "mps" else parse_cplex_lp(source, limits)
    refuse_unless_relaxed(lp.integers, lambda index: f"variable {quoted(lp.column_names[index])} is integer")
    _warn(source, lp.notes + _encoding_notes(source, lp))
    return _general_problem(lp)


def _warn(source: Source, notes: tuple[Note, ...]) -> None:
    for line, message in notes:
        warnings.warn(located(source.path, line, message), stacklevel=3)


def _encoding_notes(source: Source, lp: LinearRecord) -> tuple[Note, ...]:
    """Warn if a code page was assumed and a name depends on it, since nothing else can."""
    if source.assumed_encoding:
        for name in (*lp.row_names, *lp.column_names):
            if not name.isascii():
                message = (
                    f"bytes that are not UTF-8 were read as {source.assumed_encoding}; "
                    f"if the name {quoted(name)} is wrong, use read(..., encoding=...)"
                )
                return ((None, message),)
    return ()


def _general_problem(lp: LinearRecord) -> GeneralLP | QP:
    kind = functools.partial(QP, lp.P) if lp.P.nnz else GeneralLP
    return kind(
        lp.A,
        lp.c,
        lp.row_lower,
        lp.row_upper,
        lp.lower,
        lp.upper,
        offset=lp.offset,
        maximize=lp.maximize,
        row_names=lp.row_names,
        column_names=lp.column_names,
        name=lp.name,
        integer_columns=tuple(sorted(lp.integers)),
    )


def _semidefinite_problem(sdp: SemidefiniteRecord) -> DualForm:
    """SDPA's primal is the dual of the standard form with A = −F, b = −c and C = −F₀."""
    cones = tuple(PSD(size) if size > 0 else NonNegative(-size) for size in sdp.block_sizes)
    integers, blocks = tuple(sorted(sdp.integers)), tuple(sorted(sdp.rank_one_blocks))
    return DualForm(-sdp.F, -sdp.c, -sdp.F0, cones, integer_columns=integers, rank_one_blocks=blocks)
