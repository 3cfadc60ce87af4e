"""The public collections: their files, the right answers, and the verdict on a solver's answer."""

import csv
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import fnipm_jax as fn
from benchmarks.checks import ACCURACY

COLLECTIONS = ("netlib", "infeasible", "sdplib", "formats", "maros", "kennington", "cblib")
DEFAULT_FOLDER = Path(os.environ.get("FNIPM_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))

_STATUSES = {"infeasible": "primal_infeasible", "unbounded": "dual_infeasible"}
_DEFINITE = ("optimal", "primal_infeasible", "dual_infeasible")
_CHOSEN_BOUNDS = {("infeasible", "greenbea.mps.gz"): "80BOUND"}
"""For a file whose sets of bounds disagree, the first set."""
_UNSETTLED = ("hinf12", "hinf13", "hinf15", "cplex2")
"""No reliable value is known for the first three. The last is infeasible by less than usual tolerances."""


class Reference(NamedTuple):
    """One problem. For an SDP, `columns` is the order."""

    name: str
    path: Path
    rows: int
    columns: int
    status: str
    objective: float | None
    last_digit: float
    """The uncertainty of the published objective, from its digits or from a note in the table."""


def load(folder: Path, collection: str) -> list[Reference]:
    """The problems that a collection's reference.csv lists."""
    folder = folder.resolve() / collection
    with (folder / "reference.csv").open(encoding="utf-8", newline="") as table:
        return [_reference(folder, row) for row in csv.DictReader(table)]


def _reference(folder: Path, row: dict[str, str]) -> Reference:
    name, trusted = row["name"], re.search(r"trust it to (\S+)", row.get("note") or "")
    objective = float(row["objective"]) if row["objective"] else None
    doubt = float(trusted[1]) * max(1, abs(objective or 0)) if trusted else 0
    return Reference(
        name,
        next(folder.glob(f"{name}.*"), folder / name),
        int(row.get("rows") or row["m"]),
        int(row.get("cols") or row["n"]),
        _STATUSES.get(row["status"], row["status"]),
        objective,
        float(row.get("last_digit_unit") or doubt),
    )


def read(path: Path) -> Any:
    """The problem that a file's reference is for, which is the relaxation if it has integer variables."""
    return fn.read(path, relax=True, bounds=_CHOSEN_BOUNDS.get((path.parent.name, path.name)))


def main_group(collection: str, problem: Reference) -> bool:
    """Whether the solver is meant to solve this problem, as opposed to one whose result is only reported."""
    if collection == "sdplib":
        return problem.rows <= 1200 and problem.columns <= 700 and not problem.name.startswith("hinf")
    return problem.name not in _UNSETTLED


def main_group_title(collection: str) -> str:
    """`main_group` in words."""
    titles = {"sdplib": "m ≤ 1,200 and order ≤ 700, hinf aside", "infeasible": "All but cplex2"}
    return titles.get(collection, "All")


def relative_error(problem: Reference, objective: float | None) -> float | None:
    """The error of an objective, relative to the reference or to 1 if that is smaller."""
    if problem.objective is None or objective is None:
        return None
    return abs(objective - problem.objective) / max(1, abs(problem.objective))


def verdict(problem: Reference, answer: Mapping[str, Any]) -> str:
    """One of "right", "wrong", "bad ray", "no answer" and "unsettled".

    An objective is right to 1e-6 relative or one unit of the reference's last digit, whichever is larger. An
    optimum that `fn.verify` refuses is wrong whatever its objective, also where the reference is in doubt.
    """
    if answer["status"] not in _DEFINITE:
        return "no answer"
    if answer.get("verified") is False:
        return "wrong"
    right = answer["status"] == problem.status
    if right and problem.objective is not None:
        allowed = max(ACCURACY * max(1, abs(problem.objective)), problem.last_digit)
        right = answer["objective"] is not None and abs(answer["objective"] - problem.objective) <= allowed
    if right:
        return "bad ray" if answer.get("ray") is False else "right"
    return "unsettled" if problem.name in _UNSETTLED and answer["status"] == "optimal" else "wrong"
