"""Quadratic objectives in MPS and CPLEX LP files."""

import bz2
import gzip
import lzma
from math import inf

import pytest

import fnipm_jax as fn
from fnipm_jax.files import Limits, read
from tests.files.support import (
    BAKERY,
    BAKERY_QPS,
    BAKERY_QUADRATIC_LP,
    contents,
    edited,
    line_of,
    read_by_highs,
    refusal,
)

pytestmark = pytest.mark.filterwarnings("error")

LINEAR = "NAME a\nROWS\n N obj\n N spare\n G r\nCOLUMNS\n x obj 1 r 1\n y r 1\n z r 1\nRHS\n rhs r 1\n"
P = [[2, 1, 0], [1, 4, -3], [0, -3, 0]]
UPPER = " x x 2\n x y 1\n y y 4\n y z -3\n"


def model(section):
    return f"{LINEAR}{section}ENDATA\n"


@pytest.mark.parametrize(
    "section",
    [
        f"QUADOBJ\n{UPPER}",
        "QUADOBJ\n x x 2\n y x 1\n y y 4\n z y -3\n",
        "QUADOBJ\n z y -3\n x y 1 x 2\n y y 4\n z z 0\n",
        f"QMATRIX\n{UPPER} y x 1\n z y -3\n",
        f"QSECTION obj\n{UPPER}",
        f"QSECTION spare\n x x 9\nQSECTION obj\n{UPPER}",
    ],
)
def test_each_section_is_read_as_highs_reads_it(save, section):
    path = save(model(section))
    qp = read(path)
    assert isinstance(qp, fn.QP) and qp.P.values.size == 6
    assert contents(qp) == contents(read(save(model(""), "linear.mps"))) | {"P": P}
    assert read_by_highs(path)[1].toarray().tolist() == P


@pytest.mark.parametrize(
    "text",
    [
        model(f"QSECTION\n{UPPER}"),
        model(f"quadobj\n* a comment\n{UPPER}".replace("\n ", "\n").replace("4", "0.4D1 $ a remark")),
        model(f"QUADOBJ\n{UPPER}BOUNDS\n UP b x 3\n"),
        model(f"ENDATA\nNAME again\nQUADOBJ\n{UPPER}"),
        edited(model(f"QSECTION obj\n x x 9\nQSECTION spare\n{UPPER}"), "ROWS", "OBJNAME spare\nROWS"),
        model(f"QUADOBJ\n{UPPER}").replace(" x", " QMATRIX"),
    ],
)
def test_other_spellings(save, text):
    qp = read(save(text))
    assert (contents(qp)["P"], qp.name) == (P, "a")


@pytest.mark.parametrize("header", ["QUADOBJ", "QSECTION      PR FIT"])
def test_the_fixed_layout_with_spaces_in_names(save, header):
    text = edited(BAKERY_QPS, "QUADOBJ", header).replace("BREAD", "BR AD").replace("PROFIT", "PR FIT")
    expected = contents(read(save(BAKERY_QPS))) | {"column_names": ("BR AD", "ROLLS", "CAKE")}
    assert contents(read(save(text))) == expected


@pytest.mark.parametrize(
    ("name", "pack"),
    [("a.QPS", bytes), ("a.qps.gz", gzip.compress), ("a.qps.bz2", bz2.compress), ("a", lzma.compress)],
)
def test_a_compressed_maximisation_keeps_its_signs(save, name, pack):
    expected = contents(read(save(BAKERY))) | {"P": [[-2, 0, 0.5], [0, 0, 0], [0.5, 0, -4]]}
    assert contents(read(save(pack(BAKERY_QPS.encode()), name))) == expected and expected["maximize"]


@pytest.mark.parametrize("section", ["QUADOBJ\n", "QMATRIX\n", "QMATRIX\n x y 0\n", "QSECTION spare\n x x 1\n"])
def test_without_a_quadratic_term_it_is_an_lp(save, section):
    assert type(read(save(model(section)))) is fn.GeneralLP


@pytest.mark.parametrize(
    ("section", "place", "cause"),
    [
        ("QUADOBJ\n x y\n", " x y", "expected a column and one or two pairs of column and value"),
        ("QUADOBJ\n x y nan\n", " x y", "not a number"),
        ("QUADOBJ\n x y -inf\n", " x y", "must be finite"),
        ("QMATRIX\n x x 1e20\n", " x x", "must be finite"),
        ("QUADOBJ\n x y 1\n y x 1\n", " y x", "name the section QMATRIX"),
        ("QMATRIX\n x x 1\n y x 1\n", " y x", "no mirror image; for one triangle, name the section QUADOBJ"),
        ("QMATRIX\n x y 1\n y x 2\n", " x y", "is 1.0, but its mirror image on line 14 is 2.0"),
        ("QUADOBJ\n x x 1\nQMATRIX\n y y 1\n", "QMATRIX", "already has a QUADOBJ section, on line 12"),
        ("QSECTION r\n x x 1\n", "QSECTION", "section of row 'r' (a quadratic constraint) is not supported"),
        ("QSECTION q\n x x 1\n", "QSECTION", "unknown row 'q'"),
    ],
)
def test_errors(save, section, place, cause):
    error = refusal(save(model(section)))
    assert error.line == line_of(model(section), place) and cause in error.cause


@pytest.mark.parametrize(
    "section",
    [
        "QUADOBJ\n x x 1.5\n x y 1\n y y 4\n y z -3\n x x 0.5\n",
        "QUADOBJ\n x x 2\n x y 3\n y y 4\n y z -3\n y x -2\n",
        "QMATRIX\n x x 2\n x y 0.5\n y y 4\n y z -3\n x y 0.5\n y x 1\n z y -3\n",
    ],
)
def test_repeated_entries_are_summed(save, section):
    with pytest.warns(UserWarning, match=":17: entries that repeat a pair of columns are summed"):
        assert contents(read(save(model(section))))["P"] == P


def test_a_column_may_have_only_quadratic_terms(save):
    found = contents(read(save(model("BOUNDS\n UP b w 4\nQUADOBJ\n w w 2\n"))))
    assert (found["P"][3], found["upper"][3]) == ([0, 0, 0, 2], 4)


def test_a_cut_in_an_appended_section_is_noticed(save):
    assert "truncated" in refusal(save(model("") + "NAME again\nQUADOBJ\n x x 2\n")).cause


@pytest.mark.parametrize(("text", "name"), [(BAKERY_QPS, "a.qps"), (BAKERY_QUADRATIC_LP, "a.lp")])
def test_quadratic_entries_count_towards_the_limit(save, text, name):
    count = 12 if name.endswith(".lp") else 15  # only MPS counts the costs
    assert isinstance(read(save(text, name), limits=Limits(nonzeros=count)), fn.QP)
    assert "Limits.nonzeros" in refusal(save(text, name), limits=Limits(nonzeros=count - 1)).cause


def test_an_lp_file_agrees_with_the_qps_file(save):
    expected = contents(read(save(BAKERY_QPS))) | {"row_lower": [-inf] * 3}
    assert contents(read(save(BAKERY_QUADRATIC_LP, "model.lp"))) == expected


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("+ [ 2 x ^ 2 + 2 x * y + 4 y ^ 2 - 6 y * z ] / 2", P),
        ("+[2x^2+2x*y+4y^2-6z*y]/2", P),
        ("- [ - 2 x^2 - x * y - y * x - 4 y * y + 6 y * z ] / 2", P),
        ("+ [ 2 x\n^ 2 + 2 x *\n y \\ a comment\n + 4 y^2 ]\n/ 2 + [ -\n6 y * z ] /\n2", P),
        ("+ [ x^2 + x * y + 2 y^2 - 3 y * z ]", P),
        ("+ [ 1e-11 x^2 + 1e19 y^2 ] / 2", [[1e-11, 0, 0], [0, 1e19, 0], [0, 0, 0]]),
        ("+ [ 0 x^2 ] / 2", None),
    ],
)
def test_quadratic_terms_in_an_lp_file(save, terms, expected):
    found = contents(read(save(f"Minimize\n x + 0 y {terms}\nSubject To\n x + y + z >= 1\nEnd\n", "model.lp")))
    assert (found.get("P"), found["c"]) == (expected, [1, 0, 0])
