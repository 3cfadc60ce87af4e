"""Random models with awkward names, written as several programs write them, are read back exactly."""

import numpy as np
import pytest

from fnipm_jax.files import read
from tests.files.support import contents

KEYWORDS = "st ST s.t. st. end End gen bin int bound bounds Binary general free min max semi sos RHS MARKER"
PUNCTUATED = "kg/day /h x(1,2) y[1,2] z[a-b] (w) {v} u; a;b n#1 it's $cost a.b e1 E _ ~r_1 p|q thé"
NAMES = (KEYWORDS + " " + PUNCTUATED).split()


def random_model(rng):
    m, n = rng.integers(1, 6, 2)
    A = rng.choice([-2.5, -1, 0, 1, 1, 3], (m, n))
    A[np.arange(m), rng.integers(n, size=m)] = 1
    return {
        "A": A.tolist(),
        "c": rng.choice([-1, 1, 1, 2.5], n).tolist(),
        "row_lower": rng.integers(-5, 5, m).tolist(),
        "lower": rng.choice([-np.inf, -2, 0, 1], n).tolist(),
        "upper": rng.choice([4, np.inf], n).tolist(),
        "maximize": bool(rng.integers(2)),
        "column_names": tuple(rng.choice(NAMES, n, replace=False).tolist()),
        "row_names": tuple(f"{name}_" for name in rng.choice(KEYWORDS.split(), m, replace=False)),
    }


def lp_file(model, headings, label, indent, between, every_number):
    """`between` separates the terms. Without `every_number` a 1 is left out, and so is a first plus."""

    def terms(values):
        parts = [
            f"{'-' if value < 0 else '+'} {f'{abs(value)} ' if every_number or abs(value) != 1 else ''}{name}"
            for value, name in zip(values, model["column_names"], strict=True)
            if value
        ]
        return between.join(parts).removeprefix("" if every_number else "+ ")

    minimize, maximize, subject_to, bounds, end = headings.split("|")
    lines = [
        maximize if model["maximize"] else minimize,
        indent + "obj: " * label + terms(model["c"]),
        subject_to,
    ]
    for name, row, side in zip(model["row_names"], model["A"], model["row_lower"], strict=True):
        lines.append(f"{indent}{f'{name}: ' * label}{terms(row)} >= {side}")
    lines.append(bounds)
    for name, lower, upper in zip(model["column_names"], model["lower"], model["upper"], strict=True):
        if lower == 0:
            lines.append(f"{indent}{name} <= {upper}")
        else:
            lines.append(indent + (f"{name} free" if -lower == upper else f"{lower} <= {name} <= {upper}"))
    return "\n".join([*lines, end, ""])


def mps_file(model):
    lines = [f"*SENSE:{'Maximize' if model['maximize'] else 'Minimize'}", "NAME m", "ROWS", " N obj"]
    lines += [*(f" G {name}" for name in model["row_names"]), "COLUMNS"]
    for name, values in zip(model["column_names"], np.transpose([model["c"], *model["A"]]), strict=True):
        lines += [
            f" {name} {row} {value}" for row, value in zip(("obj", *model["row_names"]), values, strict=True)
        ]
    sides = zip(model["row_names"], model["row_lower"], strict=True)
    lines += ["RHS", *(f" RHS {name} {side}" for name, side in sides), "BOUNDS"]
    for name, lower, upper in zip(model["column_names"], model["lower"], model["upper"], strict=True):
        lines += [f" LO BND {name} {lower}", f" UP BND {name} {upper}"]
    return "\n".join([*lines, "ENDATA", ""])


LONG, SHORT = "Minimize|Maximize|Subject To|Bounds|End", "min|max|st|bounds|end"
DIALECTS = {
    "CPLEX": lambda model: lp_file(model, LONG, True, " ", " ", False),
    "PuLP": lambda model: lp_file(model, LONG, True, "", " ", False),
    "GLPK": lambda model: lp_file(model, LONG, True, " ", " ", True),
    "HiGHS": lambda model: lp_file(model, SHORT, True, " ", " ", True),
    "Pyomo": lambda model: lp_file(model, "min|max|s.t.|bounds|end", True, "", "\n", True),
    "by hand": lambda model: lp_file(model, SHORT, False, " ", " ", False),
    "MPS": mps_file,
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_written_model_is_read_back(save, dialect):
    for seed in range(300):
        model = random_model(np.random.default_rng(seed))
        found = contents(read(save(text := DIALECTS[dialect](model), "model")))
        if dialect == "by hand":
            del model["row_names"]
        assert {key: found[key] for key in model} == model, text
