"""The .npz file that holds the solutions of a batch."""

import contextlib
import operator
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fnipm_jax.problems.solution import Basis, Certificate, Residuals, Solution
from fnipm_jax.storage.npz import Archive, open_npz, write_npz

FORMAT = "fnipm-batch"
VERSION = 2
"""Version 2 adds the basis. Solutions without one are written as version 1."""

_PLAIN = ("x", "y", "s", "objective", "status", "iterations", "outer_iterations", "gap")
_FIELDS = {name: name for name in _PLAIN} | {
    "primal_residual": "residuals.primal",
    "dual_residual": "residuals.dual",
    "certificate_x": "certificate.x",
    "certificate_y": "certificate.y",
}
"""The attribute of a `Solution` that each array holds."""
_WITH_BASIS = _FIELDS | {"basis_columns": "basis.columns", "basis_rows": "basis.rows"}


@contextlib.contextmanager
def write_solutions(path: str | os.PathLike[str], **settings: Any) -> Iterator[Callable[[Solution], None]]:
    """Yield a function to call, at least once, with consecutive parts of a batch's `Solution`.

    The file appears atomically when the block ends. `settings` are stored beside the arrays, as scalars.
    """
    scalars = {"format": FORMAT, "format_version": 1, **settings}
    with write_npz(path, scalars) as append:

        def write(part: Solution) -> None:
            scalars["format_version"], fields = (1, _FIELDS) if part.basis is None else (VERSION, _WITH_BASIS)
            append({name: np.asarray(operator.attrgetter(field)(part)) for name, field in fields.items()})

        yield write


def load_solutions(path: str | os.PathLike[str]) -> Solution:
    """Load a file written by `fnipm batch --out`.

    Returns:
        A `Solution` of NumPy arrays, each with the leading batch axis (B, ...), and no trace.

    Raises:
        FileFormatError: the file is damaged, is of another kind, or has a newer format version.
        OSError: the file cannot be opened.
    """
    with open_npz(path) as archive:
        version = _version(archive)
        stored = {name: archive.array(name) for name in (_FIELDS if version == 1 else _WITH_BASIS)}
        for name, array in stored.items():
            if not array.shape or array.shape[:1] != stored["status"].shape:
                raise archive.error(f"{name} has shape {array.shape}, but status has {stored['status'].shape}")
        arrays: dict[str, Any] = {name: array.read() for name, array in stored.items()}
    return Solution(
        **{name: arrays[name] for name in _PLAIN},
        residuals=Residuals(arrays["primal_residual"], arrays["dual_residual"]),
        certificate=Certificate(arrays["certificate_x"], arrays["certificate_y"]),
        trace=None,
        basis=None if version == 1 else Basis(arrays["basis_columns"], arrays["basis_rows"]),
    )


def _version(archive: Archive) -> int:
    if "format" not in archive.names or archive.array("format").read().tolist() != FORMAT:
        raise archive.error("not a file of solutions from fnipm batch --out")
    version = archive.array("format_version").read().tolist()
    if not isinstance(version, int) or version < 1:
        raise archive.error(f"format_version must be a positive integer, not {version!r}")
    if version > VERSION:
        raise archive.error(
            f"format version {version} is newer than version {VERSION}, the last that this release reads: "
            "upgrade fnipm-jax"
        )
    return version
