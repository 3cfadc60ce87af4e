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
VERSION = 3
"""Version 2 adds the basis. Version 3 adds the violations of soft rows, with or without a basis. A file has the
lowest version that holds its solutions."""

_PLAIN = ("x", "y", "s", "objective", "status", "iterations", "outer_iterations", "gap")
_FIELDS = {name: name for name in _PLAIN} | {
    "primal_residual": "residuals.primal",
    "dual_residual": "residuals.dual",
    "certificate_x": "certificate.x",
    "certificate_y": "certificate.y",
}
"""The attribute of a `Solution` that each array holds."""
_BASIS = {"basis_columns": "basis.columns", "basis_rows": "basis.rows"}


def _fields(with_basis: bool, with_violation: bool) -> dict[str, str]:
    return _FIELDS | (_BASIS if with_basis else {}) | ({"violation": "violation"} if with_violation else {})


@contextlib.contextmanager
def write_solutions(path: str | os.PathLike[str], **settings: Any) -> Iterator[Callable[[Solution], None]]:
    """Yield a function to call, at least once, with consecutive parts of a batch's `Solution`.

    The file appears atomically when the block ends. `settings` are stored beside the arrays, as scalars.
    """
    scalars = {"format": FORMAT, "format_version": 1, **settings}
    with write_npz(path, scalars) as append:

        def write(part: Solution) -> None:
            with_basis, with_violation = part.basis is not None, part.violation is not None
            scalars["format_version"] = 3 if with_violation else 2 if with_basis else 1
            fields = _fields(with_basis, with_violation)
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
        with_basis = version == 2 or (version > 2 and "basis_rows" in archive.names)
        stored = {name: archive.array(name) for name in _fields(with_basis, version > 2)}
        for name, array in stored.items():
            if not array.shape or array.shape[:1] != stored["status"].shape:
                raise archive.error(f"{name} has shape {array.shape}, but status has {stored['status'].shape}")
        arrays: dict[str, Any] = {name: array.read() for name, array in stored.items()}
    return Solution(
        **{name: arrays[name] for name in _PLAIN},
        residuals=Residuals(arrays["primal_residual"], arrays["dual_residual"]),
        certificate=Certificate(arrays["certificate_x"], arrays["certificate_y"]),
        trace=None,
        basis=Basis(arrays["basis_columns"], arrays["basis_rows"]) if with_basis else None,
        violation=arrays.get("violation"),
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
