"""The result for one model file, in the file's own names and convention, as JSON or CSV."""

import codecs
import csv
import json
import math
import os
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

import numpy as np

from fnipm_jax.files.conic_model import ConicModel
from fnipm_jax.problems.conic import ConeProgram
from fnipm_jax.problems.linear import GeneralLP
from fnipm_jax.problems.quadratic import QP
from fnipm_jax.problems.solution import Solution
from fnipm_jax.problems.sparse import SparseMatrix
from fnipm_jax.problems.status import Status
from fnipm_jax.storage.atomic import atomic_write

FORMAT = "fnipm-solution"
"""Version 2 adds the basis, 3 what was relaxed, and 4 the violations of soft rows. A result has the lowest
version that holds it."""
SUFFIXES = (".csv", ".json")

_WITHOUT_POINT = (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE, Status.INVALID_INPUT)
_MEASURES = ("objective", "iterations", "outer_iterations", "primal_residual", "dual_residual", "gap")
_LINEAR_HEADER = ("kind", "name", "value", "reduced_cost", "dual")
_SEMIDEFINITE_HEADER = ("kind", "name", "value", "block", "row", "column")
_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


def summarize(solution: Solution) -> dict[str, Any]:
    """The status and scalars of one solution, with None for those that are not finite or have no meaning."""
    status = Status(int(solution.status))
    errors = {"primal_residual": solution.residuals.primal, "dual_residual": solution.residuals.dual}
    errors["gap"] = solution.gap
    return {
        "status": status.name.lower(),
        "objective": _numbers(solution.objective),
        "iterations": int(solution.iterations),
        "outer_iterations": int(solution.outer_iterations),
    } | {name: None if status in _WITHOUT_POINT else _numbers(error) for name, error in errors.items()}


def relaxed(problem: GeneralLP | QP | ConeProgram) -> dict[str, Any]:
    """The field that says what a relaxation dropped, in the file's own names. Other problems have none."""
    columns, blocks = problem.integer_columns, getattr(problem, "rank_one_blocks", ())
    if not columns and not blocks:
        return {}
    names: list[Any]
    if isinstance(problem, GeneralLP | QP):
        names = [problem.column_names[column] for column in columns]
    else:  # CBF counts from 0, and SDPA from 1.
        names = [str(column) if isinstance(problem, ConicModel) else column + 1 for column in columns]
    return {"relaxed": {"integer_columns": names, "rank_one_blocks": [block + 1 for block in blocks]}}


def write_result(
    path: str | os.PathLike[str], problem: GeneralLP | QP | ConeProgram, solution: Solution
) -> None:
    """Write the solution of a problem from `read` atomically: as CSV if the suffix is .csv, else as JSON."""
    header: tuple[str, ...]
    if isinstance(problem, GeneralLP | QP | ConicModel):
        header, values = _LINEAR_HEADER, _columns_and_rows(problem, solution)
    else:
        header, values = _SEMIDEFINITE_HEADER, _semidefinite(problem, solution)
    header, version = (header, 1) if solution.basis is None else ((*header, "basis"), 2)
    if dropped := relaxed(problem):
        version = 3
    if solution.violation is not None:
        header, version = (*header, "violation"), 4
    result = {"format": FORMAT, "format_version": version}
    result |= summarize(solution) | dropped | values
    with atomic_write(path) as file:
        text = codecs.getwriter("utf-8")(file, "backslashreplace")
        if PurePath(path).suffix.lower() == ".csv":
            table = csv.DictWriter(text, header)
            table.writeheader()
            table.writerows(row | {"name": _as_text(row.get("name", ""))} for row in _table(result))
        else:
            json.dump(result, text, indent=1, ensure_ascii=False, allow_nan=False)
            text.write("\n")


def _columns_and_rows(problem: GeneralLP | QP | ConicModel, solution: Solution) -> dict[str, Any]:
    def named(names: tuple[str, ...], **fields: Any) -> list[dict[str, Any]]:
        entries = zip(names, *map(_numbers, fields.values()), strict=True)
        return [dict(zip(["name", *fields], entry, strict=True)) for entry in entries]

    if isinstance(problem, ConicModel):
        rows, columns = problem.names()
        row_values = problem.terms.row_values(solution.x)
    else:
        rows, columns = problem.row_names, problem.column_names
        A = problem.A.to_scipy() if isinstance(problem.A, SparseMatrix) else problem.A
        row_values = A @ np.asarray(solution.x)
    status = Status(int(solution.status))
    result: dict[str, Any] = {"columns": None, "rows": None, "certificate": None}
    if status == Status.PRIMAL_INFEASIBLE:
        result["certificate"] = {"rows": named(rows, value=solution.certificate.y)}
    elif status == Status.DUAL_INFEASIBLE:
        result["certificate"] = {"columns": named(columns, value=solution.certificate.x)}
    elif status not in _WITHOUT_POINT:
        result["columns"] = named(columns, value=solution.x, reduced_cost=solution.s)
        soft = {} if solution.violation is None else {"violation": solution.violation}
        result["rows"] = named(rows, value=row_values, dual=solution.y, **soft)
        for field, codes in zip(("columns", "rows"), solution.basis or (), strict=False):
            for entry, code in zip(result[field], np.asarray(codes).tolist(), strict=True):
                entry["basis"] = code
    return result


def _semidefinite(problem: ConeProgram, solution: Solution) -> dict[str, Any]:
    def blocks(vector: Any) -> list[Any]:
        return [_numbers(block) for block in problem.split(np.asarray(vector))]

    status = Status(int(solution.status))
    result: dict[str, Any] = {"x": None, "X": None, "Y": None, "certificate": None}
    if status == Status.PRIMAL_INFEASIBLE:
        result["certificate"] = {"Y": blocks(solution.certificate.y)}
    elif status == Status.DUAL_INFEASIBLE:
        result["certificate"] = {"x": _numbers(solution.certificate.x)}
    elif status not in _WITHOUT_POINT:
        result |= {"x": _numbers(solution.x), "X": blocks(solution.s), "Y": blocks(solution.y)}
    return result


def _numbers(array: Any) -> Any:
    """A float or nested lists of floats, with None for NaN and infinity, and no negative zero."""
    values = np.asarray(array, np.float64) + 0.0
    if values.ndim == 0:
        return float(values) if math.isfinite(values) else None
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()


def _table(result: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield {"kind": "format", "name": result["format"], "value": result["format_version"]}
    yield {"kind": "status", "name": result["status"], "value": int(Status[result["status"].upper()])}
    yield from ({"kind": name, "value": result[name]} for name in _MEASURES)
    for field, names in result.get("relaxed", {}).items():
        yield from ({"kind": "relaxed_" + field.removesuffix("s"), "name": str(name)} for name in names)
    for prefix, part in (("", result), ("certificate_", result["certificate"] or {})):
        for field, kind in (("columns", "column"), ("rows", "row")):
            yield from ({"kind": prefix + kind} | entry for entry in part.get(field) or ())
        for row, value in enumerate(part.get("x") or (), 1):
            yield {"kind": prefix + "x", "row": row, "value": value}
        for field in ("X", "Y"):
            yield from _upper_triangles(prefix + field, part.get(field) or [])


def _upper_triangles(kind: str, blocks: list[Any]) -> Iterator[dict[str, Any]]:
    for number, block in enumerate(blocks, 1):
        for row, entries in enumerate(block, 1):
            for column, value in enumerate(entries[row - 1 :] if isinstance(entries, list) else [entries], row):
                yield {"kind": kind, "block": number, "row": row, "column": column, "value": value}


def _as_text(name: str) -> str:
    """A name that no spreadsheet takes for a formula. Dropping one leading apostrophe gives it back."""
    return f"'{name}" if name.lstrip().startswith((*_FORMULA_STARTS, "'")) else name
