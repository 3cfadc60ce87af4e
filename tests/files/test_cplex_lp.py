from math import inf

import numpy as np
import pytest
from scipy.sparse import csc_array

from fnipm_jax.files import Limits, read
from tests.files.support import BAKERY, BAKERY_LP, contents, edited, refusal, solve_with_scipy

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", ["model.lp", "model"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_agrees_with_the_mps_file(save, capfd, name, encoding):
    expected = contents(read(save(BAKERY))) | {"row_lower": [-inf] * 3}
    assert contents(read(save(BAKERY_LP.encode(encoding), name))) == expected
    assert capfd.readouterr() == ("", "")


def test_british_spelling(save):
    assert read(save(edited(BAKERY_LP, "Maximize", "Maximise"), "model.lp")).maximize


@pytest.mark.parametrize("heading", ["General", "int"])
def test_integers_are_refused_unless_relaxed(save, heading):
    path = save(edited(BAKERY_LP, "End", f"{heading}\n CAKE\nBinary\n BREAD\nEnd"), "model.lp")
    error, lp = refusal(path), read(path, relax=True)
    assert error.line == 12 and "'CAKE' is integer (and 1 more)" in error.cause
    assert contents(lp)["upper"] == [1, inf, 8] and lp.integer_columns == (0, 2)


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("End\n", "", 10, "truncated"),
        ("Maximize", "Best", 2, "expected Minimize or Maximize"),
        ("4 CAKE", "[ CAKE ^ 2 ]", 6, "quadratic constraints are not supported"),
        ("4 CAKE", "[ CAKE *\n BREAD ]", 6, "quadratic constraints are not supported"),
        ("- 100", "- CAKE ^ 2", 3, "quadratic terms must be inside"),
        ("- 100", "- [ CAKE ^ 3 ] / 2", 3, "expected 2 as the exponent"),
        ("- 100", "- [ CAKE ^ 2 ] / 4", 3, "expected 2 as the divisor"),
        ("- 100", "- [ CAKE ^ 2\n+1e30 ROLLS^2 ] / 2", 4, "infinite"),
        ("- 100", "- [ nan CAKE ^ 2 ] / 2", 3, "must be finite"),
        ("- 100", "- [1,5 CAKE ^ 2 ] / 2", 3, "decimal point"),
        ("End", "SOS\n s: S1:: BREAD:1 CAKE:2\nEnd", 11, "SOS"),
        ("End", "Semi-continuous\n CAKE\nEnd", 11, "semi-continuous"),
        ("OVEN:", "OVEN: CAKE = 1 ->", 6, "indicator"),
        ("4 CAKE", "4,5 CAKE", 6, "decimal point"),
        ("<= 75", "<= <=", 6, "expected a number"),
        ("<= 8", "<=\n\n\\ unknown\n nan", 13, "nan"),
        ("30 BREAD", "1e30 BREAD", 3, "infinite"),
        ("ROLLS + 4 CAKE", "3 (ROLLS + CAKE)", 6, "parentheses do not group terms"),
        ("4 CAKE", "4 (CAKE)", 6, "would be another variable than 'CAKE'"),
        ("4 CAKE", "CAKE/4", 6, "would be another variable than 'CAKE'"),
        ("50 CAKE - 100", "50 CAKE;", 3, "would be another variable than 'CAKE'"),
        ("ROLLS + 4 CAKE", "ROLLS 4 CAKE", 6, "found '4'"),
        ("ROLLS + 4 CAKE", "ROLLS−CAKE", 6, "U+2212"),
        ("<= 75", "<= 70 + 5", 6, "one number"),
        ("<= 75", "<= 75 CAKE", 6, "one number"),
        ("<= 75", "<= CAKE", 6, "variables go on the left"),
        ("<= 75", "<= 75;", 6, "no punctuation"),
        ("OVEN:", "OVEN: 1 >=", 6, "must both be"),
        ("Bounds\n", "Bounds:", 8, "on a line of its own"),
        ("CAKE <= 8", "2 CAKE <= 8", 10, "expected a variable"),
        ("CAKE <= 8", "CAKE >= inf", 10, "no value can meet"),
        ("End\n", "End\nMinimize\n", 12, "one model"),
    ],
)
def test_errors(save, old, new, line, cause):
    error = refusal(save(edited(BAKERY_LP, old, new), "model.lp"))
    assert error.line == line
    assert cause in error.cause


def test_limits_apply(save):
    assert "Limits.rows" in refusal(save(BAKERY_LP, "model.lp"), limits=Limits(rows=2)).cause


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("min\n cover\nst\n need: cover - 2 >= 5\nend", 7),
        ("min\n x + y\nst\n x + y >= -100\nBounds:\n x >= -5\nend", -5),
        ("min\n x[1,2] + 2 x[a-b,c] + y(1,2)\nst\n r[0,1]: x[1,2] + x[a-b,c] >= 3\nend", 3),
        ("max\n x\nst\n r: 1 <= 2 x + 1 <= 9\nend", 4),
        ("min\n x\nst\n r: 9 >= 2 x + 1 >= 3\nend", 1),
        ("min\n x + x\nst\n 3 x - x => 4\nend", 4),
        ("min\n bin + gen + end\nst\n bin + gen >= 1\n st: end >= 2\nbounds\n gen >= 3\nend", 5),
        ("MINIMIZE obj: 2x+3y SUBJECT TO c:x+y>=2 d:x<=1 END", 5),
        ("min\n x\nst\n x >= -3\nbounds\n x free\ngeneral\nsemi-continuous\nsos\nend", -3),
        ("min\n x + 2\nst\n e: 0 >= -1\nbounds\n -1e1 <= x <= +Infinity\nend", -8),
        ("Minimize\nOBJ: st\nSubject To\nafter_prep: - prep + st >= 4\nBounds\n3 <= prep <= 8\nEnd", 7),
        ("min\n st + x\nst\n st - x >= 2\nend", 2),
        ("min\n 3\n st\nst\n c: st >= 2\nend", 6),
        ("min\n obj:\nst\n st >= 2\nend", 0),
        ("min\n obj: st\nst c: st >= 2\nend", 2),
        ("Minimize\nOBJ: end\nSubject To\n c: end >= 3\nEnd", 3),
        ("min\n bound + x\nst\n c: bound - x >= 1\n bound - 2 >= 1\nend", 3),
        ("max\n x0\nst\n c: x0 >= 1\nbounds\n +-0.0 <= x0 <= +12.0\nend", 12),
        ("min\n coal + 2 gas\nst\n >= -2\n coal + gas >= 14\nend", 14),
        ("min\n kg/day + (a) + {b} + c;\nst\n r: kg/day + (a) + {b} + c; >= 2\nend", 2),
    ],
)
def test_values_by_hand(save, text, value):
    assert solve_with_scipy(read(save(text, "model.lp"))) == ("optimal", pytest.approx(value))


def test_a_negative_upper_bound_alone_is_pointed_out(save):
    with pytest.warns(UserWarning, match=":10: negative upper bound"):
        found = contents(read(save(edited(BAKERY_LP, "<= 8", "<= -8"), "model.lp")))
    assert (found["lower"][2], found["upper"][2]) == (0, -8)


@pytest.mark.parametrize("seed", range(20))
def test_what_highs_writes_is_read_back(tmp_path, seed):
    highspy, rng = pytest.importorskip("highspy"), np.random.default_rng(seed)
    m, n = rng.integers(1, 40, 2)
    A, c = rng.integers(-9, 9, (m, n)) * (rng.random((m, n)) < 0.4) / 4, rng.integers(1, 9, n) / 8
    lower, upper = rng.choice([-inf, -2.5, 0, 1], n), rng.choice([1, 4, inf], n)
    below, above = np.transpose([[(-inf, 2), (-1, inf), (3, 3)][kind] for kind in rng.integers(3, size=m)])
    lp, columns = highspy.HighsLp(), csc_array(A)
    lp.num_row_, lp.num_col_, lp.col_cost_, lp.offset_ = m, n, c, 1.5
    lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_ = lower, upper, below, above
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = (
        columns.indptr,
        columns.indices,
        columns.data,
    )
    highs = highspy.Highs()
    highs.silent()
    highs.passModel(lp)
    highs.writeModel(str(tmp_path / "model.lp"))
    found = contents(read(tmp_path / "model.lp"))
    expected = {"A": A, "c": c, "lower": lower, "upper": upper, "row_lower": below, "row_upper": above}
    assert {name: found[name] for name in expected} == {name: own.tolist() for name, own in expected.items()}
    assert found["offset"] == 1.5
