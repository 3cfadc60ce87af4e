import csv
import dataclasses
import json
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.problems.solution import Certificate, Residuals
from fnipm_jax.storage.results import write_result

STORED = Path(__file__).parent / "version_1"


def optimal(x, y, s, objective):
    x, y, s = (np.array(part, float) for part in (x, y, s))
    rays = Certificate(0 * x, 0 * y)
    return fn.Solution(x, y, s, objective, fn.Status.OPTIMAL, 5, 5, Residuals(1e-12, 2e-12), 3e-12, rays, None)


def example(name):
    examples = files("fnipm_jax") / "examples"
    if name == "bakery":
        return fn.read(examples / "bakery.mps"), optimal(
            [16, 10, 8], [36 / 7, 0, 30 / 7], [0, 0, 188 / 7], 1020
        )
    Y, X = [1, -1.25, -1.25, 1.5625, 0, 2.4375], [1.25, 1, 1, 0.8, 1.75, 0]
    return fn.read(examples / "hyperbola.dat-s"), optimal([1.25, 0.8], Y, X, 4.45)


def opened(path):
    with open(path, encoding="utf-8", newline="") as file:
        return (
            list(csv.DictReader(file)) if path.suffix == ".csv" else json.load(file, parse_constant=pytest.fail)
        )


def test_stored_files_of_version_1_open():
    result, table = opened(STORED / "bakery.json"), opened(STORED / "hyperbola.csv")
    assert (result["format"], result["format_version"], result["objective"]) == ("fnipm-solution", 1, 1020)
    assert result["columns"][0] == {"name": "BREAD", "value": 16, "reduced_cost": 0}
    assert list(table[0].values())[:3] == ["format", "fnipm-solution", "1"]
    X = {(row["block"], row["row"], row["column"]): float(row["value"]) for row in table if row["kind"] == "X"}
    assert {tuple("111"): 1.25, tuple("112"): 1, tuple("122"): 0.8, tuple("211"): 1.75, tuple("222"): 0} == X


@pytest.mark.parametrize("name", ["bakery.json", "bakery.csv", "hyperbola.json", "hyperbola.csv"])
def test_version_1_is_still_what_is_written(tmp_path, name):
    write_result(tmp_path / name, *example(Path(name).stem))
    assert opened(tmp_path / name) == opened(STORED / name)


def test_names_stay_text(tmp_path):
    lp, solution = example("bakery")
    names = ("=1+1", "@SUM(A1)", "-x", "+y", "'quoted", 'crème, "brûlée"')
    lp = lp.replace(column_names=names[:3], row_names=names[3:])
    for suffix in ("csv", "json"):
        write_result(tmp_path / f"out.{suffix}", lp, solution)
    written = [row["name"] for row in opened(tmp_path / "out.csv")[-6:]]
    assert written == [*(f"'{name}" for name in names[:5]), names[5]]
    assert opened(tmp_path / "out.json")["columns"][0]["name"] == "=1+1"


def test_numbers_that_are_not_finite_are_null_or_empty(tmp_path):
    lp, solution = example("bakery")
    broken = {"status": fn.Status.NUMERICAL_ERROR, "x": np.array([np.nan, np.inf, 1]), "gap": np.inf}
    for suffix in ("csv", "json"):
        write_result(tmp_path / f"out.{suffix}", lp, dataclasses.replace(solution, **broken))
    result = opened(tmp_path / "out.json")
    assert result["gap"] is None and [entry["value"] for entry in result["columns"]] == [None, None, 1]
    assert [row["value"] for row in opened(tmp_path / "out.csv") if row["kind"] == "column"] == ["", "", "1.0"]


@pytest.mark.parametrize(
    ("name", "status", "kinds"),
    [
        ("bakery", fn.Status.PRIMAL_INFEASIBLE, ["certificate_row"] * 3),
        ("bakery", fn.Status.DUAL_INFEASIBLE, ["certificate_column"] * 3),
        ("bakery", fn.Status.INVALID_INPUT, []),
        ("hyperbola", fn.Status.PRIMAL_INFEASIBLE, ["certificate_Y"] * 5),
        ("hyperbola", fn.Status.DUAL_INFEASIBLE, ["certificate_x"] * 2),
    ],
)
def test_a_certificate_takes_the_place_of_the_values(tmp_path, name, status, kinds):
    problem, solution = example(name)
    write_result(tmp_path / "out.csv", problem, dataclasses.replace(solution, status=status, objective=np.inf))
    assert [row["kind"] for row in opened(tmp_path / "out.csv")[8:]] == kinds
