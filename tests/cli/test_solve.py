"""Most runs pass -v and keep the example's names and pattern, so that they share one compilation."""

import csv
import functools
import gzip
import json
import logging
import re
import signal
import sys
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.cli import solve
from fnipm_jax.cli.solver_options import METHODS
from fnipm_jax.runtime import memory, watched

pytestmark = pytest.mark.usefixtures("unoptimized")

BAKERY = files("fnipm_jax") / "examples" / "bakery.mps"
HYPERBOLA = files("fnipm_jax") / "examples" / "hyperbola.dat-s"
DISC = files("fnipm_jax") / "examples" / "disc.cbf"
KNAPSACK = [("a", 60, 10), ("b", 100, 20), ("=c", 120, 30)]


def edited(example, *changes):
    text = example.read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    Path(example.name).write_text(text)
    return example.name


def saved(path="out.json"):
    return json.loads(Path(path).read_text(), parse_constant=pytest.fail)


def values(entries, field="value"):
    return np.array([entry[field] for entry in entries])


@pytest.fixture
def no_solve(monkeypatch):
    monkeypatch.setattr(solve, "solve", lambda *_, **__: pytest.fail("the solve began"))


def qps(path="model.qps", curvature=2, side=3):
    """min x² + y² + x with x + y ≥ 3, by default."""
    quadratic = f"QUADOBJ\n x x 2\n y y {curvature}\n"
    Path(path).write_text(
        f"ROWS\n N c\n G r\nCOLUMNS\n x c 1 r 1\n y r 1\nRHS\n b r {side}\n{quadratic}ENDATA\n"
    )
    return path


def test_the_report_and_the_files_of_a_qp(fnipm):
    run = fnipm("solve", qps(), "--json", "--out", "out.json")
    assert (run.code, run.report["rows"], run.report["cols"]) == (0, 1, 2) and "file" not in run.report
    assert run.report["objective"] == pytest.approx(5.875)
    assert values(saved()["columns"]) == pytest.approx([1.25, 1.75])
    assert saved()["rows"] == [{"name": "r", "value": pytest.approx(3), "dual": pytest.approx(3.5)}]
    assert "objective   5.875\n" in fnipm("solve", qps(), "--tol", 1e-11, "--out", "out.csv").out
    *_, row = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert (row["name"], float(row["dual"])) == ("r", pytest.approx(3.5))
    unfinished = fnipm("solve", qps(), "--json", "--max-iter", 1)
    assert unfinished.code == 1 and " is allowed" in unfinished.report["worst"]


def test_an_lp_file_with_a_quadratic_objective(fnipm):
    objective = "Maximize\n gain: - x + [ - 2 x^2 - 2 y^2 ] / 2\n"
    Path("model.lp").write_text(f"{objective}Subject To\n r: x + y >= 3\nEnd\n")
    assert fnipm("solve", "model.lp", "--json").report["objective"] == pytest.approx(-5.875)


@pytest.mark.usefixtures("no_solve")
def test_a_qp_that_cannot_be_solved_is_refused(fnipm):
    assert "model.qps: P is not positive semidefinite" in fnipm("solve", qps(curvature=-2)).refusal
    for name in ("full-newton", "mehrotra"):
        refusal = fnipm("solve", qps(), "--method", name).refusal
        assert f"model.qps: --method {name} cannot take a quadratic objective; use adaptive" in refusal


def test_several_files_get_a_row_each(fnipm):
    run = fnipm("solve", qps(), qps("two\nlines.qps", side=1))
    header, *rows = map(str.split, run.out.splitlines())
    assert (run.code, run.err, header[:3]) == (0, "", ["file", "status", "objective"])
    assert [row[:2] for row in rows] == [["model.qps", "optimal"], [r"two\nlines.qps", "optimal"]]
    assert [float(row[2]) for row in rows] == pytest.approx([5.875, 0.875])
    assert fnipm("solve", qps(), qps(), "--max-iter", 1).code == 1


def test_a_bad_file_does_not_stop_the_others(fnipm):
    run = fnipm("solve", "absent.mps", qps(), qps("bent.qps", curvature=-2), qps("last.qps"), "--json")
    reports = [json.loads(line) for line in run.out.splitlines()]
    assert run.code == 2 and [report["file"] for report in reports] == ["model.qps", "last.qps"]
    assert reports[0].keys() == {"file", *fnipm("solve", qps(), "--json").report}
    assert [line.split(": ")[2] for line in run.err.splitlines()] == ["absent.mps", "bent.qps"]
    run = fnipm("solve", HYPERBOLA, HYPERBOLA, "--linear-solver", "sparse")
    assert run.code == 2 and run.err.count("hyperbola.dat-s: --linear-solver sparse") == 2


@pytest.mark.usefixtures("no_solve")
@pytest.mark.parametrize("flag", [["-v"], ["--out", "out.csv"], ["--plot", "plot.png"]])
def test_flags_for_one_file_are_refused_with_several(fnipm, flag):
    assert f"{flag[0]} takes one file" in fnipm("solve", BAKERY, BAKERY, *flag).refusal


def test_report_and_log(fnipm):
    run = fnipm("solve", BAKERY, "-v", "--json")
    report = run.report
    assert (run.code, report["status"], report["rows"], report["cols"]) == (0, "optimal", 3, 3)
    assert report["objective"] == pytest.approx(1020, rel=1e-8)
    header, *log = run.err.splitlines()
    assert "gap" in header and len(log) == report["outer_iterations"]
    assert int(log[-1].split()[1]) == report["iterations"]
    assert "objective   1020\n" in fnipm("solve", BAKERY, "-v", "--tol", 1e-10).out


def test_a_looser_tolerance_stops_sooner(fnipm):
    loose, tight = (fnipm("solve", BAKERY, "-v", "--json", "--tol", tol).report for tol in (1e-2, 1e-10))
    assert loose["iterations"] < tight["iterations"] and tight["gap"] <= 1e-10


def test_no_answer_exits_with_1(fnipm):
    run = fnipm("solve", BAKERY, "-v", "--json", "--tol", 1e-300)
    assert run.code == 1 and run.report["status"] in ("inaccurate", "max_iter")


def test_no_answer_names_the_worst_row_or_column(fnipm):
    worst = fnipm("solve", BAKERY, "-v", "--json", "--tol", 1e-300).report["worst"]
    assert re.search(r"(row '(FLOUR|OVEN|LABOUR)'|column '(BREAD|ROLLS|CAKE)').* is allowed", worst)
    assert f"\nworst       {worst}\n" in fnipm("solve", BAKERY, "-v", "--tol", 1e-300).out
    assert fnipm("solve", BAKERY, "-v", "--json").report["worst"] is None
    assert "worst" not in fnipm("solve", BAKERY, "-v").out


def test_the_iteration_limit_names_the_worst_row_or_column(fnipm):
    run = fnipm("solve", BAKERY, "--json", "--max-iter", 1)
    assert (run.code, run.report["status"]) == (1, "max_iter") and " is allowed" in run.report["worst"]


def test_the_worst_name_is_plain_text(fnipm, monkeypatch):
    bakery = fn.read(BAKERY)
    names = tuple(f"\x1b[1m\x9b\u202e\n{name}" for name in "ABC")
    renamed = bakery.replace(row_names=names, column_names=names)
    monkeypatch.setattr(solve.model_file, "read_model", lambda *_: renamed)
    monkeypatch.setattr(solve, "solve", lambda _, **options: fn.solve(bakery, **options))
    lines = fnipm("solve", BAKERY, "-v", "--tol", 1e-300).out.split("\n")
    assert all(line.isprintable() for line in lines) and r"'\x1b[1m\x9b\u202e\n" in lines[-3]


def test_named_values_duals_and_reduced_costs(fnipm):
    Path("model.MPS.gz").write_bytes(gzip.compress(BAKERY.read_bytes()))
    assert fnipm("solve", "model.MPS.gz", "-v", "--tol", 1e-10, "--out", "out.json").code == 0
    result = saved()
    assert list(values(result["columns"], "name")) == ["BREAD", "ROLLS", "CAKE"]
    assert values(result["columns"]) == pytest.approx([16, 10, 8])
    assert values(result["columns"], "reduced_cost") == pytest.approx([0, 0, 188 / 7], abs=1e-6)
    assert values(result["rows"]) == pytest.approx([126, 74, 60])
    assert values(result["rows"], "dual") == pytest.approx([36 / 7, 0, 30 / 7], abs=1e-6)

    fnipm("solve", BAKERY, "-v", "--tol", 1e-10, "--out", "out.CSV")
    table = {
        (row["kind"], row["name"]): row for row in csv.DictReader(Path("out.CSV").read_text().splitlines())
    }
    assert float(table["row", "FLOUR"]["dual"]) == result["rows"][0]["dual"]


def test_an_infeasible_model_gets_its_certificate(fnipm):
    path = edited(BAKERY, ("FLOUR              126", "FLOUR               20"))
    run = fnipm("solve", path, "-v", "--json", "--out", "out.json")
    assert (run.code, run.report["status"], run.report["objective"]) == (0, "primal_infeasible", None)
    assert run.report["worst"] is None
    assert saved()["columns"] is None
    lp, y = fn.read(path), values(saved()["certificate"]["rows"])

    def least(weights, lower, upper):
        return sum(
            w * (a if w > 0 else b) for w, a, b in zip(weights, lower, upper, strict=True) if abs(w) > 1e-9
        )

    proved = least(y, lp.row_lower, lp.row_upper) + least(-lp.A.to_scipy().T @ y, lp.lower, lp.upper)
    assert proved >= 1 - 1e-6


def test_an_unbounded_model_gets_its_ray(fnipm):
    path = edited(BAKERY, (" L  ", " G  "), ("    SHIFTS    LABOUR              20\n", ""))
    run = fnipm("solve", path, "-v", "--json", "--out", "out.json")
    assert (run.code, run.report["status"]) == (0, "dual_infeasible")
    lp, ray = fn.read(path), values(saved()["certificate"]["columns"])
    assert lp.c @ ray == pytest.approx(1) and min(*ray, *(lp.A.to_scipy() @ ray), -ray[2]) >= -1e-8


def test_sdpa_convention(fnipm):
    run = fnipm("solve", HYPERBOLA, "--json", "--out", "out.json")
    assert run.report["objective"] == pytest.approx(4.45)
    result = saved()
    assert result["x"] == pytest.approx([1.25, 0.8])
    np.testing.assert_allclose(result["X"][0], [[1.25, 1], [1, 0.8]], atol=1e-6)
    np.testing.assert_allclose(result["X"][1], [1.75, 0], atol=1e-6)
    Y, diagonal = result["Y"]
    assert [Y[0][0] - diagonal[0], Y[1][1] + diagonal[1]] == pytest.approx([1, 4])


def test_cbf_convention(fnipm):
    run = fnipm("solve", DISC, "--json", "--out", "out.json")
    assert (run.code, run.report["rows"], run.report["cols"]) == (0, 6, 5)
    assert run.report["objective"] == pytest.approx(16)
    columns, rows = saved()["columns"], saved()["rows"]
    assert list(values(columns, "name")) == list("01234")
    assert values(columns) == pytest.approx([5, 3, 2, 1, 2], abs=1e-3)
    assert values(rows) == pytest.approx([5, 4, 3, 0, 0, 0], abs=1e-6)
    assert values(rows, "dual") == pytest.approx([-1.25, 1, 0.75, 0.25, 2, -2], abs=1e-3)
    worst = fnipm("solve", DISC, "--json", "--max-iter", 1).report["worst"]
    assert re.search(r"(row [0-5]|variable [0-4])\b.* is allowed", worst)


def test_sdpa_certificate(fnipm):
    path = edited(HYPERBOLA, ("0 2 1 1 -3.0", "0 2 1 1 3.0"))
    assert fnipm("solve", path, "--json", "--out", "out.json").report["status"] == "primal_infeasible"
    Y, diagonal = saved()["certificate"]["Y"]
    assert [Y[0][0] - diagonal[0], Y[1][1] + diagonal[1]] == pytest.approx([0, 0], abs=1e-8)
    assert -2 * Y[0][1] + 3 * diagonal[0] + 0.8 * diagonal[1] == pytest.approx(1)


def test_the_time_limit_reports_and_saves_the_best_iterate(fnipm):
    run = fnipm("solve", BAKERY, "--json", "--time-limit", 1e-9, "--out", "out.json")
    assert (run.code, run.err, run.report["status"]) == (1, "", "max_iter")
    assert "--time-limit" in run.report["message"] and run.report["iterations"] == 2
    assert values(saved()["columns"]) @ [30, 24, 50] - 100 == pytest.approx(run.report["objective"])
    assert fnipm("solve", BAKERY, "--json", "--time-limit", 1e3).report["objective"] == pytest.approx(1020)


@pytest.fixture
def short_slices(monkeypatch):
    """A slice for each iteration. Returns the flags that make a small solve a watched one."""
    monkeypatch.setattr(watched, "SLICE_SECONDS", 0.0)
    monkeypatch.setattr(watched, "tqdm", functools.partial(watched.tqdm, mininterval=0))
    return "--json", "--time-limit", 1e3


def test_progress_shows_on_a_terminal_only(fnipm, monkeypatch, short_slices):
    assert fnipm("solve", BAKERY, *short_slices).err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run = fnipm("solve", BAKERY, *short_slices)
    assert run.report["status"] == "optimal" and re.search(r"solving: .*iteration 2, mu \d", run.err)


def test_ctrl_c_reports_and_saves_the_best_iterate(fnipm, monkeypatch, short_slices):
    def press(line):
        if not line.n:
            line.n = 1
            assert callable(signal.getsignal(signal.SIGINT))  # or the signal would end the tests
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(watched.tqdm.func, "update", press)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        run = fnipm("solve", BAKERY, *short_slices, "--out", "out.json")
        several = fnipm("solve", BAKERY, BAKERY, *short_slices)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert (run.code, run.report["status"]) == (130, "max_iter") and "Ctrl-C" in run.report["message"]
    assert values(saved()["columns"]) @ [30, 24, 50] - 100 == pytest.approx(run.report["objective"])
    assert (several.code, len(several.out.splitlines())) == (130, 1)


def test_plot(fnipm):
    pytest.importorskip("matplotlib")
    assert fnipm("solve", BAKERY, "--plot", "plot.png").code == 0
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")


def test_reader_flags_choose_a_set(fnipm):
    path = edited(BAKERY, ("ENDATA", " UP CLOSED    CAKE                 0\nENDATA"))
    assert "choose one with --bounds NAME" in fnipm("solve", path, "-v").err
    fnipm("solve", path, "-v", "--bounds", "CLOSED", "--format", "mps", "--out", "out.json")
    assert values(saved()["columns"])[2] == pytest.approx(0, abs=1e-8)


@pytest.mark.usefixtures("no_solve")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--tol 0", "--tol: must be a positive number"),
        ("--tol nan", "--tol: must be a positive number"),
        ("--max-iter 1.5", "--max-iter: must be a whole number"),
        ("--time-limit 0", "--time-limit: must be a positive number"),
        ("--method ellipsoid", "full-newton"),
        ("--linear-solver qr", "by_variables"),
        ("--limit rows=2", "use --limit rows=N"),
        ("--limit width=2", "NAME=N"),
        ("--format sdpa", "bakery.mps:"),
        ("--format sdpa --rhs B", "--rhs, --ranges and --bounds"),
        ("--encoding klingon", "klingon"),
        ("--encoding punycode", "not valid punycode text"),
        ("--rhs NONE", "NONE"),
        ("--out out.txt", ".csv or .json"),
        ("--out absent/out.csv", "absent/out.csv: cannot write here"),
        ("--plot plot.doc", ".png or .pdf or .svg"),
        ("--plot absent/plot.png", "absent/plot.png: cannot write here"),
        ("--device cpu:999", "not available"),
    ],
)
def test_bad_options_are_refused_before_the_solve(fnipm, arguments, message):
    assert message in fnipm("solve", BAKERY, *arguments.split()).refusal
    assert not list(Path().iterdir())


@pytest.mark.usefixtures("no_solve")
def test_a_method_for_lps_refuses_an_sdp(fnipm):
    name = next(name for name, method in METHODS.items() if method.polyhedral_only)
    assert f"--method {name} solves linear programs only" in fnipm("solve", HYPERBOLA, "--method", name).refusal


@pytest.mark.usefixtures("no_solve")
def test_the_sparse_solver_refuses_an_sdp(fnipm):
    refusal = fnipm("solve", HYPERBOLA, "--linear-solver", "sparse").refusal
    assert "--linear-solver sparse" in refusal and "PSD block" in refusal


@pytest.mark.parametrize("name", ["by_variables", "sparse"])
def test_the_linear_solver_is_used(fnipm, name, caplog):
    with caplog.at_level(logging.DEBUG, "fnipm_jax"):
        report = fnipm("solve", BAKERY, "--json", "--linear-solver", name).report
    assert report["linear_solver"] == name and f"{name} with" in caplog.text
    assert report["objective"] == pytest.approx(1020, rel=1e-8)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("function", ["fnipm_jax.cli.solve.solve", "fnipm_jax.files.reader.parse_mps"])
def test_a_fault_of_the_program_is_not_called_bad_input(fnipm, monkeypatch, function, count):
    monkeypatch.setattr(function, lambda *_, **__: np.ones(2) + np.ones(3))
    with pytest.raises(ValueError, match="broadcast"):
        fnipm("solve", *[BAKERY] * count)


def test_an_infeasible_model_gets_its_conflict_if_it_is_small_or_asks(fnipm, monkeypatch):
    path = edited(BAKERY, ("FLOUR              126", "FLOUR               20"))
    assert "  row FLOUR <= 20" in fnipm("solve", path).out.partition("\nconflict ")[2]
    assert "conflict" not in fnipm("solve", path, "--json", "--no-conflict").report
    monkeypatch.setattr(solve, "SMALL_MODEL", 2)
    assert "conflict" not in fnipm("solve", path, "--json").report
    found = fnipm("solve", path, "--json", "--conflict").report["conflict"]
    assert (
        found["irreducible"] and {"kind": "row", "name": "FLOUR", "sense": "<=", "value": 20} in found["limits"]
    )


def test_bad_files(fnipm):
    assert "absent.mps: No such file" in fnipm("solve", "absent.mps").refusal
    assert "bakery.mps:20: " in fnipm("solve", edited(BAKERY, ("BREAD     OVEN", "BREAD     OVNE"))).refusal


def test_the_input_is_never_overwritten(fnipm):
    Path("model.json").write_bytes(BAKERY.read_bytes())
    Path("link.csv").symlink_to("model.json")
    for out in ("./model.json", "link.csv"):
        assert "would overwrite the input" in fnipm("solve", "model.json", "--out", out).refusal


@pytest.mark.usefixtures("no_solve")
def test_a_missing_extra_is_named_before_the_solve(fnipm, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    assert "pip install" in fnipm("solve", BAKERY, "--plot", "plot.png").refusal


@pytest.mark.usefixtures("no_solve")
def test_what_cannot_fit_in_memory_is_refused(fnipm, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device: 2**30)
    rows = "".join(f" L R{row}\n" for row in range(6000))
    Path("tall.mps").write_text(f"ROWS\n N COST\n{rows}COLUMNS\n X R0 1\nENDATA\n")
    refusal = fnipm("solve", "tall.mps", "--linear-solver", "by_rows").refusal
    assert "6,000 x 6,000 normal matrix, but there is only 1.0 GiB" in refusal
    Path("wide.dat-s").write_text("1\n1\n10000\n1.0\n1 1 1 1 1.0\n")
    assert "PSD blocks" in fnipm("solve", "wide.dat-s").refusal
    assert "trace of --max-iter" in fnipm("solve", BAKERY, "-v", "--max-iter", "1e9").refusal


def ring(length):
    """The file of min Σ xᵢ subject to xᵢ + xᵢ₊₁ ≥ 1 round a ring, whose factor has three entries a column."""
    rows = "".join(f" G R{i}\n" for i in range(length))
    columns = "".join(f" X{i} COST 1\n X{i} R{i} 1 R{(i - 1) % length} 1\n" for i in range(length))
    sides = "".join(f" B R{i} 1\n" for i in range(length))
    Path("ring.mps").write_text(f"ROWS\n N COST\n{rows}COLUMNS\n{columns}RHS\n{sides}ENDATA\n")
    return "ring.mps"


def test_a_large_lp_with_a_small_factor_fits(fnipm, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device: 2**30)
    path = ring(10_000)
    assert "10,000 x 10,000 normal matrix" in fnipm("solve", path, "--linear-solver", "by_variables").refusal
    assert fnipm("solve", path, "--json").report["objective"] == pytest.approx(5000)


@pytest.mark.usefixtures("no_solve")
def test_a_sparse_factor_that_cannot_fit_is_refused(fnipm, monkeypatch):
    path = ring(1000)
    monkeypatch.setattr(memory, "capacity", lambda device: 2**21)
    assert "mostly for a sparse factor with" in fnipm("solve", path).refusal
    monkeypatch.setattr(memory, "capacity", lambda device: 2**20)
    assert "for a sparse factor with" in fnipm("solve", path, "--linear-solver", "sparse").refusal


@pytest.mark.slow
def test_another_method(fnipm):
    run = fnipm("solve", BAKERY, "-v", "--json", "--method", "full-newton", "--tol", 1e-7)
    assert run.report["objective"] == pytest.approx(1020, rel=1e-6)
    assert len(run.err.splitlines()) == 1 + run.report["outer_iterations"]


@pytest.mark.slow
def test_cplex_lp(fnipm):
    Path("model.lp").write_text("Maximize\n gain: x + 2 y\nSubject To\n cap: x + y <= 4\nEnd\n")
    assert fnipm("solve", "model.lp", "--json").report["objective"] == pytest.approx(8)


def test_a_knapsack_is_refused_unless_its_relaxation_is_asked_for(fnipm):
    columns = "".join(f" {name} c {gain} r {weight}\n" for name, gain, weight in KNAPSACK)
    marked = f" M 'MARKER' 'INTORG'\n{columns} M 'MARKER' 'INTEND'\n"
    Path("k.mps").write_text(f"*SENSE:Maximize\nROWS\n N c\n L r\nCOLUMNS\n{marked}RHS\n b r 50\nENDATA\n")
    refusal = fnipm("solve", "k.mps", "--out", "out.json").refusal
    assert "k.mps:7: variable 'a' is integer" in refusal and "use --relax" in refusal
    assert not Path("out.json").exists()

    run = fnipm("solve", "k.mps", "--relax", "--out", "out.json")
    assert "this solves the relaxation, without 3 integrality constraints (a, b, =c)" in run.out
    assert saved()["objective"] == pytest.approx(240) and saved()["format_version"] == 3
    assert saved()["relaxed"] == {"integer_columns": ["a", "b", "=c"], "rank_one_blocks": []}
    assert (
        fnipm("solve", "k.mps", "--relax", "--json", "--out", "out.csv").report["relaxed"] == saved()["relaxed"]
    )
    assert "relaxed_integer_column,'=c," in Path("out.csv").read_text()
    assert fnipm("solve", "k.mps", "k.mps", "--relax").out.endswith("  relaxed\n")
