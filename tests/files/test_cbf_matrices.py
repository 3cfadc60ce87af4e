"""Semidefinite variables and constraints in CBF files."""

import json

import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.cli import main
from fnipm_jax.files import Limits, read
from fnipm_jax.problems.conic import DualForm
from tests.files.cbf_support import solve_with_clarabel
from tests.files.support import edited, line_of, refusal

# The least eigenvalue of [[2, 1], [1, 2]], which is 1, in its two forms.
VARIABLE = """VER\n3\nOBJSENSE\nMIN\nPSDVAR\n1\n2\nCON\n1 1\nL= 1
OBJFCOORD\n3\n0 0 0 2.0\n0 1 0 1.0\n0 1 1 2.0\nFCOORD\n2\n0 0 0 0 1.0\n0 0 1 1 1.0\nBCOORD\n1\n0 -1.0
"""
CONSTRAINT = """VER\n3\nOBJSENSE\nMAX\nVAR\n1 1\nF 1\nPSDCON\n1\n2\nOBJACOORD\n1\n0 1.0
HCOORD\n2\n0 0 0 0 -1.0\n0 0 1 1 -1.0\nDCOORD\n3\n0 0 0 2.0\n0 1 0 1.0\n0 1 1 2.0
"""


def symmetric(rng, order, *shape):
    array = rng.normal(size=(*shape, order, order)) * (rng.random((*shape, order, order)) < 0.7)
    return array + np.swapaxes(array, -1, -2)


def section(name, arrays, place=None):
    """The entries of an array, or of one array for each matrix, whose number stands at this place."""
    lines = []
    for number, array in enumerate(arrays):
        for index in np.argwhere(array if place is None else np.tril(array)).tolist():
            numbered = index if place is None else [*index[:place], number, *index[place:]]
            lines.append(" ".join(map(str, [*numbered, array[tuple(index)]])))
    return [name, len(lines), *lines]


@pytest.mark.parametrize("sense", ["MIN", "MAX"])
@pytest.mark.parametrize(
    ("variables", "constraints"), [([3, 1, 2], []), ([], [5, 2]), ([2, 3], [3, 1]), ([2], [7])]
)
def test_the_answer_meets_the_conditions_of_the_format(save, variables, constraints, sense):
    rng, (m, n), sign = np.random.default_rng(0), (2, 3), -1 if sense == "MAX" else 1
    A, F = rng.normal(size=(m, n)), [symmetric(rng, p, m) for p in variables]
    H = [symmetric(rng, p, n) for p in constraints]
    # x = 1, X = I, y = 1 and Y = I are interior.
    b = 1 - A.sum(1) - sum(np.einsum("ijj->i", own) for own in F)
    c = sign * (A.sum(0) + sum(np.einsum("ijj->i", own) for own in H))
    C, D = [sign * (np.eye(own.shape[1]) + own.sum(0)) for own in F], [np.eye(h.shape[1]) - h.sum(0) for h in H]
    lines = ["VER", 3, "OBJSENSE", sense, "PSDVAR", len(F), *variables, "VAR", "3 1", "F 3"]
    lines += ["PSDCON", len(H), *constraints, "CON", "2 1", "L+ 2", *section("OBJFCOORD", C, 0)]
    lines += [*section("OBJACOORD", [c]), *section("FCOORD", F, 1), *section("ACOORD", [A])]
    lines += [*section("BCOORD", [b]), *section("HCOORD", H, 0), *section("DCOORD", D, 0)]
    problem = read(save("".join(f"{line}\n" for line in lines), "model.cbf"))
    assert isinstance(problem, DualForm) == (max(constraints, default=0) > 3)
    objective, x, y = solve_with_clarabel(problem)

    def parts(vector, scalars, orders):
        first, *rest, _ = np.split(vector, np.cumsum([scalars, *(p * p for p in orders)]))
        return first, [own.reshape(p, p) for own, p in zip(rest, orders, strict=True)]

    def inner(left, right):
        return sum(np.tensordot(one, other) for one, other in zip(left, right, strict=True))

    (x, X), (y, Y) = parts(x, n, variables), parts(y, m, constraints)
    slacks = [np.tensordot(x, h, 1) + d for h, d in zip(H, D, strict=True)]
    duals = [sign * own for own in (*Y, *(own - np.tensordot(y, f, 1) for own, f in zip(C, F, strict=True)))]
    for matrix in (*X, *slacks, *duals):
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-7)
        assert np.linalg.eigvalsh(matrix)[0] > -1e-6
    assert min(*(A @ x + inner(F, X) + b), *(sign * y)) > -1e-6
    np.testing.assert_allclose(A.T @ y + inner(H, Y), c, atol=1e-6)
    assert [c @ x + inner(C, X), -b @ y - inner(D, Y)] == pytest.approx([objective] * 2, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("text", "table", "name"), [(VARIABLE, "columns", "X0"), (CONSTRAINT, "rows", "G0")])
def test_the_command_solves_and_names_the_entries(save, tmp_path, text, table, name):
    path, out = save(text, "model.cbf"), tmp_path / "out.json"
    assert main(["solve", str(path), "--out", str(out)]) == 0
    stored = json.loads(out.read_text())
    assert stored["objective"] == pytest.approx(1)
    expected = np.array([0.5, -0.5, -0.5, 0.5] if text == VARIABLE else [1, 1, 1, 1])
    assert [own["name"] for own in stored[table]] == [f"{name}[{i},{j}]" for i, j in np.ndindex(2, 2)]
    assert [own["value"] for own in stored[table]] == pytest.approx(expected, abs=1e-4)
    problem = read(path)
    assert fn.verify(problem, fn.solve(problem))


@pytest.mark.parametrize(
    ("old", "new", "at", "cause"),
    [
        ("0 1 0 1.0", "0 2 0 1.0", "0 2 0", "outside a matrix of order 2"),
        ("0 1 0 1.0", "1 1 0 1.0", "1 1 0", "matrix variable '1' does not exist"),
        ("0 1 1 2.0", "0 0 1 2.0", "0 0 1 2", "repeats the one on line"),
        ("PSDVAR\n1\n2", "PSDVAR\n1\n00", "00", "at least 1"),
        ("PSDVAR\n1\n2", "PSDVAR\n1\n99999", "99999", "Limits.block_entries"),
        ("PSDVAR\n1\n2\n", "", "0 0 0 2", "no PSDVAR section precedes"),
    ],
)
def test_refusals(save, old, new, at, cause):
    text = edited(VARIABLE, old, new)
    error = refusal(save(text, "model.cbf"))
    assert cause in error.cause and error.line == line_of(text, f"\n{at}") + 1


def test_entries_count_towards_the_limit(save):
    read(save(CONSTRAINT, "model.cbf"), limits=Limits(block_entries=4))
    assert (
        "Limits.block_entries" in refusal(save(CONSTRAINT, "model.cbf"), limits=Limits(block_entries=3)).cause
    )
