import random
import re
from math import inf

import pytest

from fnipm_jax.files import read
from tests.files.support import BAKERY, contents, edited, line_of, read_by_highs, refusal, solve_with_scipy

pytestmark = pytest.mark.filterwarnings("error")


def model(kind="L", tail="", head=""):
    return f"NAME\n{head}ROWS\n N obj\n {kind} r\nCOLUMNS\n x obj 1 r 2\n{tail}ENDATA\n"


def test_bakery(save):
    lp = read(save(BAKERY))
    assert lp.name == "BAKERY"
    assert contents(lp) == {
        "A": [[5, 3, 2], [2, 1, 4], [1, 2, 3]],
        "c": [30, 24, 50],
        "row_lower": [-inf, -inf, 40],
        "row_upper": [126, 75, 60],
        "lower": [0, 5, 0],
        "upper": [inf, inf, 8],
        "offset": -100,
        "maximize": True,
        "row_names": ("FLOUR", "OVEN", "LABOUR"),
        "column_names": ("BREAD", "ROLLS", "CAKE"),
    }
    assert solve_with_scipy(lp) == ("optimal", pytest.approx(1020))


def numbered(text):
    lines = [line for line in text.splitlines() if not line.startswith("*")]
    return "".join(f"{line:72}BAK{number:05}\n" for number, line in enumerate(lines))


def continued(text):
    blanked = re.sub(r"(?m)^(    (?:BREAD|ROLLS|CAKE) +)(.*\n)\1", r"\1\2" + " " * 14, text)
    assert blanked != text
    return blanked


SPELLINGS = {
    "tabs": lambda text: "\n".join("\t".join(line.split(" ")) for line in text.split("\n")),
    "no indentation": lambda text: "\n".join(" ".join(line.split()) for line in text.split("\n")),
    "all indented": lambda text: "  " + text.replace("\n", "\n  "),
    "blank lines": lambda text: "\n" + text.replace("\n", "  \n \n"),
    "blank set names": lambda text: text.replace("SUPPLY", "").replace("SHIFTS", "").replace("ORDERS", ""),
    "continued set": lambda text: edited(text, "SUPPLY    LABOUR", "LABOUR"),
    "set name with a space": lambda text: text.replace("SUPPLY", "SUP LY").replace("ORDERS", "ORD RS"),
    "sequence numbers": lambda text: numbered(text + "\n"),
    "continued columns": lambda text: continued(text),
    "continued columns with sequence numbers": lambda text: numbered(continued(text)),
    "sense on one line": lambda text: edited(text, "OBJSENSE\n    MAX", "objsense Maximize"),
    "lower case": lambda text: text.replace("ROWS\n N", "rows\n n").replace(" UP ", " up "),
    "dollar comment": lambda text: edited(text, "ROLLS                5", "ROLLS 5 $ on order"),
    "no NAME": lambda text: edited(text, "NAME          BAKERY\n", ""),
    "text after the end": lambda text: text + "written by hand\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_same_model(save, spelling):
    assert contents(read(save(SPELLINGS[spelling](BAKERY)))) == contents(read(save(BAKERY)))


@pytest.mark.parametrize("gap", ["   ", "\t"])
def test_names_with_spaces(save, gap):
    text = BAKERY.replace("BREAD", "RYE 1").replace("OVEN ", "OV EN").replace("OVEN", "OV EN")
    expected = contents(read(save(BAKERY)))
    expected |= {"row_names": ("FLOUR", "OV EN", "LABOUR"), "column_names": ("RYE 1", "ROLLS", "CAKE")}
    assert contents(read(save(text.replace("   ", gap)))) == expected


@pytest.mark.parametrize("seed", range(40))
def test_blank_fields_and_sequence_numbers_among_names_that_are_numbers(save, seed):
    rng, names = random.Random(seed), "1234"

    def text(terse):
        def card(kind, name, other="", value="", blank=False):
            return f" {kind:2} {'' if blank and terse else name:8}  {other:8}  {value:>12}".rstrip()

        rng.seed(seed)
        lines = [
            "NAME          DIGITS",
            "ROWS",
            *(card("NLGE"[i], row) for i, row in enumerate(names)),
            "COLUMNS",
        ]
        for column in names:
            lines += [
                card("", column, row, rng.choice(names), i and rng.random() < 0.5)
                for i, row in enumerate(names)
            ]
        lines += ["RHS", *(card("", "B", row, rng.choice(names), True) for row in names), "BOUNDS"]
        lines += [
            card(rng.choice(["FR", "MI", "PL", "UP"]), "B", column, rng.choice(names), True) for column in "12"
        ]
        return "\n".join([*lines, "ENDATA"])

    lp = read(save(numbered(text(True)) if seed % 2 else text(True)))
    assert contents(lp) == contents(read(save(text(False)))) and lp.name == "DIGITS"


def test_fixed_layout_reports_its_own_error(save):
    text = edited(BAKERY.replace("FLOUR", "FL UR"), "CAKE                 8", "CAKE               8.x")
    error = refusal(save(text))
    assert (error.line, error.cause) == (line_of(text, "8.x"), "'8.x' is not a number")


@pytest.mark.parametrize(
    ("kind", "rhs", "width", "expected"),
    [
        ("L", 5, None, (-inf, 5)),
        ("G", 5, None, (5, inf)),
        ("E", 5, None, (5, 5)),
        ("L", 5, 2, (3, 5)),
        ("L", 5, -2, (3, 5)),
        ("L", 5, 0, (5, 5)),
        ("G", 5, -2, (5, 7)),
        ("E", 5, 2, (5, 7)),
        ("E", 5, -2, (3, 5)),
        ("E", 5, -1e30, (-inf, 5)),
        ("L", 1e20, None, (-inf, inf)),
        ("G", -1e30, 1e30, (-inf, inf)),
    ],
)
def test_row_bounds(save, kind, rhs, width, expected):
    tail = f"RHS\n s r {rhs}\n" + ("" if width is None else f"RANGES\n s r {width}\n")
    lp = contents(read(save(model(kind, tail))))
    assert (*lp["row_lower"], *lp["row_upper"]) == expected


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("LO b x -2", (-2, inf)),
        ("UP b x 3", (0, 3)),
        ("UP x 0", (0, 0)),
        ("FX b x -3", (-3, -3)),
        ("FR b x", (-inf, inf)),
        ("FR x", (-inf, inf)),
        ("FR x 0", (-inf, inf)),
        ("UP b x 3\n MI b x", (-inf, 3)),
        ("FX b x 3\n PL b x 0", (3, inf)),
        ("LO b x -1e20\n UP b x Infinity", (-inf, inf)),
        ("UP b x 9.9e19", (0, 9.9e19)),
        ("LO b x 1.5-100\n UP b x 2.5D+2", (1.5e-100, 250)),
        ("UP b x -1\n LO b x 0", (0, -1)),
        ("UP b x -1\n MI b x", (-inf, -1)),
        ("BV b x", (0, 1)),
        ("LI b x 2\n UI b x 4", (2, 4)),
    ],
)
def test_column_bounds(save, lines, expected):
    lp = contents(read(save(model(tail=f"BOUNDS\n {lines}\n")), relax=True))
    assert (*lp["lower"], *lp["upper"]) == expected


def test_a_negative_upper_bound_alone_is_ambiguous(save):
    error = refusal(save(model(tail="BOUNDS\n UP b x -1\n")))
    assert error.line == 8 and "add an MI or LO bound" in error.cause


@pytest.mark.parametrize("bound", ["BV b x", "LI b x 2", "UI b x 4"])
def test_an_integer_bound_is_refused(save, bound):
    assert "variable 'x' is integer" in refusal(save(model(tail=f"BOUNDS\n {bound}\n"))).cause


def test_marked_columns_are_refused_unless_relaxed(save):
    path = save(model(tail=" M 'MARKER' 'INTORG'\n y r 1\n z r 1\n M 'MARKER' 'INTEND'\n w r 1\n"))
    error, lp = refusal(path), read(path, relax=True)
    assert error.line == 8 and "'y' is integer (and 1 more)" in error.cause and "relax=True" in error.cause
    assert contents(lp)["upper"] == [inf, 1, 1, inf] and lp.integer_columns == (1, 2)


@pytest.mark.parametrize("line", ["UP b x 3", "UP b y 7", "LO b y 0", "LO b y 2", "MI b y", "PL b y", "FR b y"])
def test_a_marked_column_has_the_bounds_that_highs_gives_it(save, line):
    path = save(model(tail=f" M 'MARKER' 'INTORG'\n y r 1\n M 'MARKER' 'INTEND'\nBOUNDS\n {line}\n"))
    ours, (theirs, _) = contents(read(path, relax=True)), read_by_highs(path)
    assert (ours["lower"], ours["upper"]) == (list(theirs.col_lower_), list(theirs.col_upper_))


def test_the_first_free_row_is_the_objective_unless_another_is_named(save):
    tail = "RHS\n s obj 3 r 4\n"
    first = contents(read(save(model("N", tail))))
    named = contents(read(save(model("N", tail, head="OBJNAME\n r\n"))))
    assert (first["c"], first["offset"], first["A"]) == ([1], -3, [])
    assert (named["c"], named["offset"], named["A"]) == ([2], -4, [])


def test_no_objective_row(save):
    assert contents(read(save(edited(model(), "N obj", "G obj"))))["c"] == [0]


def test_repeated_entries_are_summed(save):
    with pytest.warns(UserWarning, match="summed"):
        assert contents(read(save(model(tail=" y r 1\n x r 3\n"))))["A"] == [[5, 1]]


def test_sets_that_do_not_clash_are_merged(save):
    text = "ROWS\n N obj\n L r\n L q\nCOLUMNS\n x obj -1 r 1\n y obj -1 q 1\nRHS\n RHS r 5\n rhs q 6 r 5\n"
    path = save(text + "BOUNDS\n UP BND1 x 3\n UP BND2 y 2\n LO BND2 x 1\nENDATA\n")
    merged = contents(read(path))
    assert [merged[key] for key in ("row_upper", "lower", "upper")] == [[5, 6], [1, 0], [3, 2]]
    assert contents(read(path, bounds="BND1"))["upper"] == [3, inf]


@pytest.mark.parametrize(
    ("section", "lines", "key", "value"),
    [
        ("RHS", " a r 1\n b r 2", "row_upper", 2),
        ("RANGES", " a r 1\n b r 5", "row_lower", -5),
        ("BOUNDS", " UP a x 1\n FX b x 2", "upper", 2),
    ],
)
def test_one_of_the_sets_that_clash_must_be_chosen(save, section, lines, key, value):
    path, option = save(model(tail=f"{section}\n{lines}\n")), section.lower()
    error = refusal(path)
    assert error.line == 9 and "'a' (line 8) and 'b' disagree" in error.cause and f"{option}=" in error.cause
    assert contents(read(path, **{option: "b"}))[key] == [value]
    assert refusal(path, **{option: "c"}).cause == f"no {section} set is named 'c'; the file has 'a', 'b'"


@pytest.mark.parametrize(
    ("comment", "head", "maximize"),
    [
        ("*SENSE:Maximize", "", True),
        ("*SENSE:Minimize", "", False),
        ("*SENSE:Maximize", "OBJSENSE\n MIN\n", False),
        ("*SENSE:Minimize", "OBJSENSE\n MAX\n", True),
    ],
)
def test_the_sense_that_pulp_writes_in_a_comment(save, comment, head, maximize):
    assert read(save(f"{comment}\n" + model(head=head))).maximize == maximize


@pytest.mark.parametrize("layout", ["Free", "Fixed"])
def test_glpk_writes_the_constant_with_its_own_sign(save, layout):
    comments = (
        f"* Problem:\n* Class:      LP\n* Rows:       1\n* Non-zeros:  1\n* Format:     {layout} MPS\n*\n"
    )
    text = model(tail="RHS\n s obj 3\n")
    assert (read(save(comments + text)).offset, read(save(text)).offset) == (3, -3)


@pytest.mark.parametrize(
    ("head", "tail"),
    [("", "SOS\n"), ("", "SOS\n* none\nBOUNDS\n"), ("REFROW\n r\n", ""), ("OBJSEN\n MIN\n", "")],
)
def test_sections_that_change_nothing(save, head, tail):
    assert contents(read(save(model(head=head, tail=tail)))) == contents(read(save(model(), "plain.mps")))


def test_a_bound_on_a_misspelt_column_is_refused(save):
    error = refusal(save(model(tail="BOUNDS\n UP b X 4\n")))
    assert error.line == 8 and "column 'X' has a bound, but no entry in COLUMNS" in error.cause


@pytest.mark.parametrize("section", ["QSECTION r", "QCMATRIX r", "CSECTION k 0 QUAD", "sos", "INDICATORS"])
@pytest.mark.parametrize("before", ["", "ENDATA\nNAME again\n"])
def test_unsupported_sections_are_refused_by_name(save, section, before):
    text = model(tail=f"{before}{section}\n x x 1\n")
    error = refusal(save(text))
    assert error.line == line_of(text, section)
    assert f"the {section.split()[0].upper()} section" in error.cause


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (model(tail=" y q 1\n"), 7, "unknown row 'q'"),
        (model(tail=" y r\n"), 7, "expected a column and one or two pairs"),
        (edited(model(), " x obj 1", " " * 14 + "obj 1"), 6, "expected a column and one or two pairs"),
        (model(tail=" y r nan\n"), 7, "'nan' is not a number"),
        (model(tail=" y r 1_0\n"), 7, "'1_0' is not a number"),
        (model(tail=" y r 1,5\n"), 7, "write a decimal point"),
        (model(tail=" y r 1e20\n"), 7, "must be finite"),
        (model(tail=" S1 s 'MARKER' 'SOSORG'\n"), 7, "SOSORG"),
        (model(tail="EXTRAS\n"), 7, "unknown section 'EXTRAS'"),
        (model(tail="RHS\n s q 1\n"), 8, "unknown row 'q'"),
        (model(tail="RHS\n s r\n"), 8, "expected a set name"),
        (model(tail="RHS\n s r 1\n s r 2\n"), 9, "another RHS on line 8"),
        (model(tail="RHS\n s obj 1e30\n"), 8, "constant is infinite"),
        (model("E", "RHS\n s r 1e30\n"), 8, "infinite right-hand side"),
        (model(tail="BOUNDS\n SC b x 4\n"), 8, "SC bound (a semi-continuous"),
        (model(tail="BOUNDS\n XX b x 4\n"), 8, "unknown bound type 'XX'"),
        (model(tail="BOUNDS\n FR b 4\n"), 8, "unknown column '4'"),
        (model(tail="BOUNDS\n UP b x\n"), 8, "and a value"),
        (model(tail="BOUNDS\n LO b x inf\n"), 8, "infinite LO bound"),
        (model("X"), 4, "unknown row type 'X'"),
        (model("L r\n G"), 5, "declared twice"),
        (model(head="OBJSENSE\n UP\n"), 3, "MIN or MAX"),
        (model(head="OBJSENSE\n"), 3, "MIN or MAX"),
        (model(head="OBJNAME r\n"), None, "not an N row"),
        (model() + model(), 9, "one model"),
        ("ROWS\n N obj\nENDATA\n", 3, "no columns"),
        ("<html>\n</html>\n", 1, "expected a section"),
    ],
)
def test_errors_give_file_line_and_cause(save, text, line, cause):
    path = save(text)
    error = refusal(path)
    assert error.line == line
    assert cause in error.cause
    assert str(error) == f"{path}{f':{line}' if line else ''}: {error.cause}"


def test_every_truncation_is_noticed(save):
    for end in range(BAKERY.index("NAME"), len(BAKERY.rstrip())):
        assert "truncated" in refusal(save(BAKERY[:end])).cause
