import gzip

import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.files import Limits, read
from fnipm_jax.problems.conic import DualForm
from tests.files.cbf_support import DUALS, cbf_text, inside, solve_with_clarabel, violation
from tests.files.support import DISC, contents, edited, line_of, refusal
from tests.public_data import needs_data, path_of, references

CONES = ["F", "L=", "L+", "L-", "Q", "QR", "EXP", "EXP*", "@1:POW", "@0:POW*"]
POWER = edited(edited(DISC, "OBJSENSE", "POWCONES\n1 2\n2\n1.5\n4.5\nOBJSENSE"), "QR 3", "@0:POW 3")


def solved_by_the_definitions(save, A, variables, rows, sense):
    """Read a model with interior points, and check Clarabel's answer by the format's own cones."""
    sign, duals = -1 if sense == "MAX" else 1, [DUALS.get(name, name) for name in (*variables, *rows)]
    x, values = np.split(np.concatenate([inside(name) for name in (*variables, *rows)]), [A.shape[1]])
    s, y = np.split(np.concatenate([inside(name) for name in duals]), [A.shape[1]])
    b, c = values - A @ x, sign * (s + A.T @ y)
    problem = read(save(cbf_text(A, b, c, variables, rows, sense, offset=7.0), "model.cbf"))
    objective, x, y = solve_with_clarabel(problem)
    for names, vector in (((*variables, *rows), [*x, *(A @ x + b)]), (duals, sign * np.r_[c - A.T @ y, y])):
        assert max(map(violation, names, np.reshape(vector, (-1, 3)))) < 1e-5
    assert [c @ x + 7, 7 - b @ y] == pytest.approx([objective] * 2, abs=1e-6)
    return problem


@pytest.mark.parametrize("sense", ["MIN", "MAX"])
@pytest.mark.parametrize("cone", CONES)
def test_each_cone_as_variables_and_as_rows(save, cone, sense):
    A = np.random.default_rng(0).normal(size=(6, 9))
    problem = solved_by_the_definitions(save, A, [cone, "F", "L+"], ["Q", cone], sense)
    assert not isinstance(problem, DualForm)


@pytest.mark.parametrize("cone", CONES[2:])
def test_rows_that_hold_one_free_variable_replace_it(save, cone):
    A = np.vstack([np.diag([2, -1, 0.5, 0, 0, 0])[:3], np.random.default_rng(1).normal(size=(3, 6))])
    problem = solved_by_the_definitions(save, A, ["F", "L+"], [cone, "L="], "MAX")
    assert problem.A.shape == (3, 6) and not isinstance(problem.cones[0], fn.Free)


@pytest.mark.parametrize("sense", ["MIN", "MAX"])
@pytest.mark.parametrize("cone", CONES)
def test_a_tall_model_is_solved_by_its_dual(save, cone, sense):
    A = np.random.default_rng(2).normal(size=(33, 6))
    problem = solved_by_the_definitions(save, A, ["F", cone], ["L+", "Q", *CONES[2:], "F"], sense)
    assert isinstance(problem, DualForm) and problem.A.shape[0] <= 6


def test_a_distant_bound_stays_a_row(save):
    assert read(save(DISC, "a.cbf")).A.shape == (4, 7)
    assert read(save(edited(DISC, "1 -1.0\n3", "1 -1e9\n3"), "a.cbf")).A.shape == (5, 8)


@needs_data
@pytest.mark.parametrize("name", ["demb762", "gptest", "sambal", "HMCR-n20-m400"])
def test_cblib(name):
    reference, problem = references("cblib")[name], read(path_of("cblib", name))
    objective, x, y = solve_with_clarabel(problem)
    assert objective == pytest.approx(float(reference["objective"]), rel=1e-5)
    assert (len(y), len(x)) == (int(reference["rows"]), int(reference["cols"]))


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("model.CBF.gz", gzip.compress(DISC.encode())),
        ("sniffed", DISC),
        ("model.cbf", DISC.replace("\n", "\r\n").encode("utf-16")),
        ("model.cbf", DISC.lower().replace(" ", "\t").replace("\n", "  # é\n ")),
        ("model.cbf", DISC.replace("\n\n", "\n").rstrip()),
    ],
    ids=range(5),
)
def test_spellings(save, name, data):
    problem, plain = read(save(data, name)), read(save(DISC, "plain.cbf"))
    assert contents(problem) == contents(plain) and problem.terms == plain.terms


def test_integer_variables_are_refused_unless_relaxed(save):
    text = edited(DISC, "CON\n", "INT\n2\n4\n0\nCON\n")
    error, relaxed = refusal(save(text, "model.cbf")), read(save(text, "model.cbf"), relax=True)
    assert error.line == line_of(text, "INT") + 2 and "variable 4 is integer (and 1 more)" in error.cause
    assert contents(relaxed) == contents(read(save(DISC, "plain.cbf"))) and relaxed.integer_columns == (0, 4)


@pytest.mark.parametrize(
    ("old", "new", "at", "cause"),
    [
        ("VER\n3", "", "POWCONES", "expected VER"),
        ("VER\n3", "VER\n77", "77", "version 77 is not supported"),
        ("MAX", "MOST", "MOST", "must be MIN or MAX"),
        ("5 -2.0\n", "5 -2.0\nCHANGE\n", "CHANGE", "CHANGE section"),
        ("OBJBCOORD", "OFFSET", "OFFSET", "expected a section keyword"),
        ("10.0", "10.0\nobjbcoord\n1", "objbcoord", "OBJBCOORD section repeats the one on line"),
        ("Q 3", "ONENORM 3", "ONENORM", "cone 'ONENORM' is not supported"),
        ("Q 3", "EXP 4", "EXP", "must have size 3"),
        ("L- 1", "QR 1", "QR 1", "at least 2"),
        ("L- 1", "L- -1", "L- -1", "must not be negative"),
        ("L- 1", "L- 2", "6 3", "announces 6 rows, but its cones cover 7"),
        ("@0:POW 3", "@0:POW 4", "@0", "only size 3 with 2 weights"),
        ("1 2\n2\n1.5", "1 3\n3\n1\n1.5", "@0", "only size 3 with 2 weights"),
        ("@0:POW 3", "@0:POW* 3", "@0", "POW*CONES declares 0"),
        ("1 2\n2\n", "1 9\n2\n", "1 9", "announces 9 weights, but lists 2"),
        ("4.5", "-4.5", "-4.5", "must be positive"),
        ("4.5", "1e-30", "@0", "lost in rounding"),
        ("5 4 1.0", "6 4 1.0", "6 4", "row '6' does not exist"),
        ("5 4 1.0", "5 -4 1.0", "5 -4", "variable '-4' does not exist"),
        ("5 4 1.0", "1 0 7.0", "1 0 7", "repeats the one on line"),
        ("5 4 1.0", "5 4 1,5", "5 4", "write a decimal point"),
        ("5 4 1.0", "5 4 1e30", "5 4", "must be finite"),
        ("ACOORD\n5", "ACOORD\n4", "5 4", "ACOORD has more lines than it announces"),
        ("ACOORD\n5", "ACOORD\n6", "BCOORD\n5", "expected a row, a variable and a value in ACOORD"),
        ("5 -2.0\n", "", "4 -1.0", "ends within BCOORD: it is truncated"),
        ("OBJSENSE\nMAX", "", "5 -2.0", "no OBJSENSE section"),
        ("CON\n6 3\nQ 3\nL- 1\nL= 2", "", "1 0 1.0", "no CON section precedes"),
    ],
)
def test_refusals(save, old, new, at, cause):
    text = edited(POWER, old, new)
    error = refusal(save(text, "model.cbf"))
    assert cause in error.cause and error.line == line_of(text, f"\n{at}") + 1


@pytest.mark.parametrize(("field", "count"), [("rows", 6), ("columns", 5), ("nonzeros", 13)])
def test_limits(save, field, count):
    path = save(DISC, "model.cbf")
    read(path, limits=Limits(**{field: count}))
    assert f"Limits.{field}" in refusal(path, limits=Limits(**{field: count - 1})).cause
