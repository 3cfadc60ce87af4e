"""The benchmarks' checks must reject wrong answers, and the programs must run."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import fnipm_jax as fn
from benchmarks import checks, references, report
from benchmarks.collections import Result, summary
from benchmarks.planted import planted_lps, planted_sdps
from benchmarks.race import OURS, Entry, Race, Timing, best_of_rounds
from benchmarks.solvers import files
from fnipm_jax.plots.benchmark import Bar, plot_benchmark
from fnipm_jax.problems.conic import DualForm
from fnipm_jax.problems.solution import Certificate
from tests import public_data

pytestmark = pytest.mark.usefixtures("unoptimized")

CHECKOUT = Path(__file__).resolve().parents[2]


@pytest.fixture(scope="module")
def lps():
    return planted_lps(3, 6, 4, seed=0)


@pytest.fixture(scope="module")
def sdps():
    return planted_sdps(3, 4, 4, seed=0)


@pytest.mark.parametrize("kind", ["lps", "sdps"])
def test_each_condition_on_a_point_is_checked(kind, request):
    problems = request.getfixturevalue(kind)
    assert checks.correct_points(problems, problems.x).all()
    assert not checks.correct_points(problems._replace(objective=problems.objective + 1e-4), problems.x).any()
    assert not checks.correct_points(problems._replace(b=problems.b + 1e-4), problems.x).any()

    outside = problems.x - 1e-4 * problems.s
    flat = outside.reshape(4, -1)
    fitted = problems._replace(
        b=np.matvec(problems.A.reshape(4, 3, -1), flat), objective=np.vecdot(problems.c.reshape(4, -1), flat)
    )
    assert not checks.correct_points(fitted, outside).any()

    spoilt = problems.x.copy()
    spoilt[1], spoilt[2] = np.nan, np.inf
    assert checks.correct_points(problems, spoilt).tolist() == [True, False, False, True]


def test_a_shared_matrix_keeps_the_optima(lps):
    shared = lps.with_first_matrix()
    assert checks.correct_points(shared, lps.x).all()
    np.testing.assert_allclose(np.vecdot(shared.b, shared.y), shared.objective)


def test_the_smoothed_reference_matches_finite_differences(lps):
    weights, step = np.arange(6.0), 1e-5
    for name, gradient in zip("Abc", checks.true_gradients(lps, weights, 0.1), strict=True):
        change = np.random.default_rng(0).normal(size=gradient.shape)
        up, down = (
            checks.central_point(lps._replace(**{name: getattr(lps, name) + sign * step * change}), 0.1)[0]
            for sign in (1, -1)
        )
        expected = (gradient * change).reshape(4, -1).sum(1)
        np.testing.assert_allclose((up - down) @ weights / (2 * step), expected, rtol=1e-3)


def test_wrong_gradients_are_rejected(lps):
    weights = np.arange(6.0)
    dA, db, dc = checks.true_gradients(lps, weights, 0)
    assert checks.correct_gradients(lps, (dA, db, dc), weights, 0).all()
    for wrong in [(-dA, db, dc), (dA, 1.1 * db, dc), (dA, db, dc + np.nan)]:
        assert not checks.correct_gradients(lps, wrong, weights, 0).any()
    assert not checks.correct_gradients(lps, (dA, db, dc), weights, 0.1).any()


def test_only_true_rays_of_an_lp_pass():
    A, free = np.array([[1.0, -1.0], [1.0, -1.0]]), np.full(2, np.inf)
    lp = fn.GeneralLP(A, [-1.0, 0.0], [-np.inf, 2.0], [1.0, np.inf], -free, free)
    assert checks.proves_infeasible(lp, np.array([-1.0, 1.0]))
    for y in ([1.0, -1.0], [-1.0, 1.001], [0.0, 0.0], [np.nan, 1.0]):
        assert not checks.proves_infeasible(lp, np.array(y))
    assert checks.proves_unbounded(lp, np.ones(2))
    for x in ([-1.0, -1.0], [1.0, 0.999], [0.0, 0.0], [1.0, np.nan]):
        assert not checks.proves_unbounded(lp, np.array(x))


def test_only_true_rays_of_an_sdp_pass():
    sdp = DualForm([[-1.0, 0, 0, 0]], [1.0], [0.0, 0, 0, -1], (fn.PSD(2),))
    assert checks.proves_infeasible(sdp, np.array([0.0, 0, 0, 1]))
    for y in ([1.0, 0, 0, 1], [0.0, 1, 1, 1], [0.0, 0, 0, 0], [0.0, np.nan, np.nan, 1]):
        assert not checks.proves_infeasible(sdp, np.array(y))
    assert checks.proves_unbounded(sdp, np.ones(1))
    assert not checks.proves_unbounded(sdp.replace(b=-sdp.b), -np.ones(1))


@pytest.mark.parametrize(
    ("objective", "last_digit", "answer", "verdict"),
    [
        (100, 0, {"status": "optimal", "objective": 100.00005}, "right"),
        (100, 0, {"status": "optimal", "objective": 100.0002}, "wrong"),
        (100, 0.1, {"status": "optimal", "objective": 100.09}, "right"),
        (100, 0.1, {"status": "optimal", "objective": 100.11}, "wrong"),
        (100, 0, {"status": "optimal", "objective": None}, "wrong"),
        (100, 0, {"status": "optimal", "objective": 100, "verified": False}, "wrong"),
        (100, 0, {"status": "inaccurate", "objective": 100}, "no answer"),
        (100, 0, {"status": "primal_infeasible", "ray": True}, "wrong"),
        (None, 0, {"status": "primal_infeasible", "ray": True}, "right"),
        (None, 0, {"status": "primal_infeasible", "ray": False}, "bad ray"),
        (None, 0, {"status": "optimal", "objective": 1}, "wrong"),
    ],
)
def test_verdicts(objective, last_digit, answer, verdict):
    status = "primal_infeasible" if objective is None else "optimal"
    problem = references.Reference("model", Path("model.mps"), 1, 1, status, objective, last_digit)
    assert references.verdict(problem, answer) == verdict
    words = summary([Result(problem, {"highs": answer | {"verdict": verdict}})], "highs")
    assert ("false OPTIMAL: model" in words) == (verdict == "wrong" and answer["status"] == "optimal")


@pytest.mark.parametrize("name", ["hinf12", "hinf13", "hinf15"])
def test_an_optimum_without_a_reliable_reference_is_judged_by_its_point(name, monkeypatch):
    lp = fn.LP(np.ones((1, 2)), np.ones(1), np.array([1.0, 2.0]))
    problem = references.Reference(name, Path(name), 1, 2, "optimal", 46.0, 1.0)

    def verdict_on(x):
        x, y, s, zero = np.array(x), np.ones(1), np.array([0.0, 1.0]), np.zeros(())
        solution = fn.Solution(x, y, s, lp.c @ x, 0, 1, 1, (zero, zero), zero, Certificate(0 * x, 0 * y), None)
        monkeypatch.setattr(fn, "solve", lambda _, **options: solution)
        return references.verdict(problem, files.SOLVERS[OURS](lp))

    assert (verdict_on([1.0, 0.0]), verdict_on([0.999, 0.0])) == ("unsettled", "wrong")


@public_data.needs_data
@pytest.mark.parametrize("collection", references.COLLECTIONS)
def test_the_collections_are_those_of_the_tests(collection):
    problems = references.load(references.DEFAULT_FOLDER, collection)
    assert [problem.name for problem in problems] == list(public_data.references(collection))
    assert all(problem.path.is_file() for problem in problems)


def test_a_race_records_wrong_failing_and_absent_peers(lps):
    def absent():
        import a_peer_that_is_absent

        yield a_peer_that_is_absent

    race = Race((3, 6), lps, budget=1e-3)
    race.enter("right", [Entry("", lambda part: lambda: part.x)])
    race.enter("wrong", [Entry("", lambda part: lambda: part.s, chunk=2)])
    race.enter("failing", [Entry("", lambda part: lambda: 1 / 0)])
    race.enter("absent", absent())
    race.run(rounds=1)
    right, wrong, failing, missing = race.timings
    assert (right.correct, right.accurate, wrong.correct, wrong.accurate) == (1, True, 0, False)
    assert "ZeroDivisionError" in failing.failure and "not installed" in missing.failure


def test_timers_take_turns():
    readings = iter([5, 1, 3, 2])
    assert best_of_rounds([readings.__next__] * 2, rounds=2) == [3, 1]


def test_the_lead_is_over_the_fastest_accurate_peer(capsys):
    times = {"fnipm": (2, 1.0), "sloppy": (1, 0.5), "sound": (6, 1.0), "slow": (9, 1.0)}
    report.print_comparison(
        [Timing("3x6", name, "", 4, time, share, share == 1) for name, (time, share) in times.items()]
    )
    table = capsys.readouterr().out
    assert "3.00x (sound)" in table and "misses: 50.00% correct" in table


def test_the_plot_marks_a_miss():
    ax = Figure().subplots()
    plot_benchmark([Bar("3x6", "one", 2.0), Bar("3x6", "two", 30.0, accurate=False)], ax=ax)
    assert [(bar.get_height(), bool(bar.get_hatch())) for bar in ax.patches] == [(2, False), (30, True)]
    with pytest.raises(ValueError, match="at least one"):
        plot_benchmark([])


def run(folder, program, *arguments):
    command = [sys.executable, "-m", f"benchmarks.{program}", *arguments, "--json", folder / "figures.json"]
    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("|") and "library threads at 1" in done.stdout
    return json.loads((folder / "figures.json").read_text())


TINY = ("--sizes", "3x6", "--count", "8", "--rounds", "1", "--budget", "0.01")


@pytest.mark.slow
def test_a_race_runs(tmp_path):
    timings = run(tmp_path, "lp", *TINY, "--solvers", "fnipm", "highs")["timings"]
    assert [timing["correct"] for timing in timings] == [1] * 3


@pytest.mark.slow
def test_a_collection_runs(tmp_path):
    folder = tmp_path / "formats"
    folder.mkdir()
    (folder / "reference.csv").write_text("name,rows,cols,status,objective\ncap,1,1,optimal,-2\n")
    model = ["NAME", "ROWS", " N c", " L r", "COLUMNS", " x c -1 r 2", "RHS", " rhs r 4", "ENDATA"]
    (folder / "cap.mps").write_text("\n".join(model))
    arguments = ("formats", "--data", tmp_path, "--shuffle", "1", "--solvers", "fnipm", "highs")
    answers = run(tmp_path, "collections", *arguments)["problems"][0]["answers"]
    assert [answer["verdict"] for answer in answers.values()] == ["right", "right"]
