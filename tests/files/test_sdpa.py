import numpy as np
import pytest

from fnipm_jax.files import read
from fnipm_jax.problems.conic import PSD, NonNegative
from tests.files.support import HYPERBOLA, contents, edited, refusal

pytestmark = pytest.mark.filterwarnings("error")

HEADER = "1\n2\n2 -2\n1\n"


def test_hyperbola(save):
    problem = contents(read(save(HYPERBOLA, "model.dat-s")))
    assert problem == {
        "A": [[-1, 0, 0, 0, 1, 0], [0, 0, 0, -1, 0, -1]],
        "b": [-1, -4],
        "c": [0, 1, 1, 0, 3, -0.8],
        "cones": (PSD(2), NonNegative(2)),
    }
    slack = problem["c"] - np.array([1.25, 0.8]) @ problem["A"]
    assert slack == pytest.approx([1.25, 1, 1, 0.8, 1.75, 0])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("* Minimise", '" Minimise'),
        ("2 = number of variables", "  2=mDIM"),
        ("2 = number of blocks", "2 blocks"),
        ("2 -2 =", "(2, -2) ="),
        ("1.0 4.0", "{+1.0,+4.0}"),
        ("1.0 4.0", "{\n1D0,\n\n0.4d1\n}"),
        ("0 1 1 2 -1.0", "0,1,1,2,-1.0"),
        ("0 1 1 2 -1.0", "0\t1\t2\t1\t-1.0 * the lower triangle"),
        ("0 1 1 2 -1.0", "0 1 1 2 -1.0\n0 1 2 1 -1.0"),
        ("0 1 1 2 -1.0", "0.0 1.0 1.0 2e0 -1\n1 1 1 2 0"),
    ],
)
def test_spellings_give_the_same_model(save, old, new):
    expected = contents(read(save(HYPERBOLA, "clean.dat-s")))
    assert contents(read(save(edited(HYPERBOLA, old, new), "model.dat-s"))) == expected


@pytest.mark.parametrize(
    ("section", "cause", "field"),
    [
        ("*INTEGER", "variable 1 is integer", "integer_columns"),
        ("*RANK1", "block 1 must have rank one", "rank_one_blocks"),
        (" *rank1", "block 1 must have rank one", "rank_one_blocks"),
    ],
)
def test_an_extension_is_refused_unless_relaxed(save, section, cause, field):
    path = save(HEADER + f"1 1 1 1 1\n{section}\n*1\n", "model.dat-s")
    error = refusal(path)
    assert error.line == 7 and cause in error.cause and "relax=True" in error.cause
    assert getattr(read(path, relax=True), field) == (0,)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("0\n1\n", 1, "at least 1"),
        ("1\n1.5\n", 2, "whole number"),
        ("1\n1\n0\n", 3, "must not be 0"),
        ("1\n1\n2 2\n", 3, "expected 1 block sizes"),
        ("1\n2\n2\n", 3, "after 1 of 2 block sizes"),
        ("2\n1\n2\n1\n1 1 1 1 1\n", 5, "expected 2 objective coefficients"),
        ("1\n1\n2\n1,5\n", 4, "write '1,5' with a decimal point"),
        ("1\n1\n2\ninf\n", 4, "must be finite"),
        (HEADER + "0 1 1 1 1\n", 5, "truncated"),
        (HEADER + "1 1 1", 5, "expected matrix, block, row, column and value"),
        (HEADER + "1 1 1 1 1,5\n", 5, "expected matrix, block, row, column and value"),
        (HEADER + "1 1 1 1 NaN\n", 5, "'NaN' is not a number"),
        (HEADER + "2 1 1 1 1\n", 5, "matrix '2' does not exist"),
        (HEADER + "1 0 1 1 1\n", 5, "block '0' does not exist"),
        (HEADER + "1 1 1 3 1\n", 5, "outside block 1"),
        (HEADER + "1 2 1 2 1\n", 5, "block 2 is diagonal"),
        (HEADER + "1 1 1 2 1\n1 1 1 1 1\n1 1 1 2 1\n", 7, "repeats the one on line 5"),
        (HEADER + "1 1 2 1 1\n1 1 1 2 3\n", 6, "not symmetric"),
        ("1000000000\n1\n", 1, "Limits.rows"),
        ("1\n1000000000\n", 2, "Limits.columns"),
        ("1\n1\n1000000\n", 3, "Limits.block_entries"),
        ("1\n1\n-1e300\n", 3, "Limits.block_entries"),
    ],
)
def test_errors_give_line_and_cause(save, text, line, cause):
    error = refusal(save(text, "model.dat-s"))
    assert error.line == line
    assert cause in error.cause
