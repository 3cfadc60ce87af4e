"""A vertex through each way in, and a QP's exact active set."""

import csv
import json
from importlib import resources

import jax
import numpy as np
import pytest

import fnipm_jax as fn
from benchmarks.device_program import gpu_layout
from benchmarks.dressings import dressed, judge
from benchmarks.solvers.drivers import highs_pivots
from fnipm_jax.cli import main
from fnipm_jax.storage import load_solutions
from tests import public_data
from tests.pivots.support import WAYS, drawn, whole

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimized")]
BAKERY = resources.files("fnipm_jax") / "examples" / "bakery.mps"
TIE = {"c": [-1, -1], "A_ub": [[1, 1]], "b_ub": [1]}


def test_linprog():
    assert "basis" not in (interior := fn.linprog(**TIE)) and 0.1 < interior.x[0] < 0.9
    for options in ({"method": "highs-ds"}, {"method": fn.Simplex()}):
        result = fn.linprog(**TIE, **options)
        assert sorted(result.x) == [0, 1] and list(result["basis"].rows) == [2]
    other = result.__class__(
        **{**vars(result), "basis": result.basis._replace(columns=result.basis.columns[::-1])}
    )
    assert list(fn.linprog(**TIE, method=fn.Simplex(), start=other).x) == list(result.x[::-1])
    assert jax.eval_shape(lambda: fn.linprog(**TIE, method="simplex", smoothing=0.1)).basis is None


def test_a_time_limit_and_another_method():
    lp = fn.LP([[1, 1, 1]], [1], [1, 1, 2])
    for solution in (
        fn.solve(lp, fn.Simplex(), time_limit=60),
        fn.solve(lp, fn.classical.Mehrotra(), crossover=True),
    ):
        assert sorted(solution.x) == [0, 0, 1] and fn.verify(lp, solution)


def test_a_qp_without_strict_complementarity_is_exact():
    # The third constraint is active with a multiplier of 0, where an interior x is off by the root of the gap.
    data = np.eye(3), np.array([-2.0, 1, 0]), np.array([[1.0, 0, 0], [0, 0, 1]]), np.array([1.0, 0])
    result = fn.solve_qp(*data, lb=[-5, -0.5, -5], crossover=True)
    assert result.found and list(result.basis.columns[:2]) == [1, 0] and result.basis.rows[0] == 2
    np.testing.assert_allclose([*result.x, *result.z], [1, -0.5, 0, 1, 0], atol=1e-15)


def test_planted_qps_are_right_to_rounding():
    batch = dressed("QP", 400, dressings=["none"], kinds=["optimal"])
    verdicts = judge(batch, solutions := fn.solve_batch(batch.problem, crossover=True))
    assert verdicts.right.all() and not verdicts.unverified.any()
    assert abs(batch.undress(solutions.x) - batch.x)[batch.status == 0].max() < 1e-12


def test_cvxpy():
    cp = pytest.importorskip("cvxpy")
    from fnipm_jax.cvxpy import FNIPM, Layer

    x, side = cp.Variable(2, nonneg=True), cp.Parameter(value=3.0)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.sum(x) <= side])
    for solver, options in ((FNIPM(), {"crossover": True}), (FNIPM(fn.Simplex()), {})):
        assert problem.solve(solver=solver, **options) == 3 and sorted(x.value) == [0, 3]
    layer = Layer(problem, [side], [x])
    assert sorted(jax.jacrev(lambda side: layer(side, crossover=True)[0])(2.0).round(12)) == [0, 1]
    layer = Layer(problem, [side], [x], method=fn.Simplex())
    assert sorted(layer.solve(5.0, start=layer.solve(2.0)).variables[0]) == [0, 5]


def test_the_command_prints_and_saves_the_basis(tmp_path, capsys):
    def fnipm(*arguments):
        assert main([*map(str, arguments), "--no-cache"]) == 0
        return capsys.readouterr().out

    assert " basic (" in fnipm("solve", BAKERY, "--method", "simplex", "--out", tmp_path / "out.csv")
    report = json.loads(fnipm("solve", BAKERY, "--method", "simplex", "--json", "--out", tmp_path / "out.json"))
    stored, table = json.loads((tmp_path / "out.json").read_text()), (tmp_path / "out.csv").read_text()
    assert stored["format_version"] == 2
    for kind in ("column", "row"):
        codes = {entry["name"]: entry["basis"] for entry in stored[f"{kind}s"]}
        lines = {
            row["name"]: int(row["basis"]) for row in csv.DictReader(table.splitlines()) if row["kind"] == kind
        }
        assert codes == lines == report["basis"][f"{kind}s"]
    fnipm("batch", "--count", 5, "--rows", 3, "--cols", 6, "--method", "simplex", "--out", tmp_path / "out.npz")
    solutions = load_solutions(tmp_path / "out.npz")
    assert ((solutions.basis.columns == 1) == (solutions.x > 0)).all() and solutions.basis.rows.shape == (5, 3)


@pytest.mark.parametrize("way", WAYS)
def test_members_that_pivot_together_as_on_a_gpu(way):
    lps = drawn(whole, 8)
    lps = lps.replace(A=lps.A[0]) if way == "simplex" else lps
    with gpu_layout():
        solutions = fn.solve_batch(lps, retry=False, **WAYS[way])
    answered = np.isin(solutions.status, [0, 2, 3])
    assert answered.mean() > 0.7 and fn.verify(lps, solutions).passed[answered].all()


@public_data.needs_data
@pytest.mark.parametrize(
    ("name", "way"), [("boeing2", "crossover"), ("e226", "crossover"), ("brandy", "simplex")]
)
def test_highs_makes_no_pivot_from_the_basis_of_a_netlib_lp(name, way):
    pytest.importorskip("highspy")
    solution = fn.solve(lp := fn.read(public_data.path_of("netlib", name)), **WAYS[way])
    assert solution.status == 0 and fn.verify(lp, solution) and highs_pivots(lp, solution.basis) == 0
