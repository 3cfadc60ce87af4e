"""Public problems with known answers. The benchmark `collections` runs the whole of each set."""

import warnings

import numpy as np
import pytest

import fnipm_jax as fn
from benchmarks.references import read
from benchmarks.solvers.files import shuffled
from tests.public_data import needs_data, path_of, references
from tests.support import as_numpy, farkas_margin, relative_error

pytestmark = needs_data
STATUS = {"optimal": 0, "infeasible": 2, "primal_infeasible": 2, "unbounded": 3, "dual_infeasible": 3}


def cases(quick, slow):
    return [*quick.split(), *(pytest.param(name, marks=pytest.mark.slow) for name in slow.split())]


def solved(collection, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = read(path_of(collection, name))
    return problem, as_numpy(fn.solve(problem)), references(collection)[name]


@pytest.mark.parametrize("name", cases("afiro", "capri brandy forplan greenbea"))
def test_netlib(name):
    lp, solution, reference = solved("netlib", name)
    assert solution.status == fn.Status.OPTIMAL
    assert relative_error(solution.objective, float(reference["objective"])) < 1e-7
    A = lp.A.to_scipy()
    activity, size = A @ solution.x, 1 + abs(A) @ np.abs(solution.x)
    assert (np.maximum(lp.row_lower - activity, activity - lp.row_upper) / size).max() < 1e-7
    assert (lp.lower <= solution.x).all() and (solution.x <= lp.upper).all()
    assert (
        np.abs(lp.c - A.T @ solution.y - solution.s) / (1 + abs(A.T) @ np.abs(solution.y) + abs(lp.c))
    ).max() < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(("collection", "name"), [("netlib", "pilot4"), ("maros", "qforplan")])
def test_the_order_of_rows_and_columns_does_not_decide(collection, name):
    problem = shuffled(fn.read(path_of(collection, name)), seed=1)
    solution = fn.solve(problem)
    assert solution.status == fn.Status.OPTIMAL and fn.verify(problem, solution)
    assert relative_error(solution.objective, float(references(collection)[name]["objective"])) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ken-07"])
def test_kennington(name):
    lp, solution, reference = solved("kennington", name)
    assert solution.status == fn.Status.OPTIMAL and fn.verify(lp, solution)
    assert relative_error(solution.objective, float(reference["objective"])) < 1e-7


@pytest.mark.parametrize("name", cases("galenet", "box1 klein2 refinery"))
def test_infeasible(name):
    lp, solution, _ = solved("infeasible", name)
    assert solution.status == fn.Status.PRIMAL_INFEASIBLE
    bounds = (lp.row_lower, lp.row_upper, lp.lower, lp.upper)
    value, violation = farkas_margin(lp.A.to_scipy(), solution.certificate.y, *bounds)
    assert value > 0.99 and violation < 1e-7


@pytest.mark.parametrize("name", cases("hs118", "dualc8 qgrow15 values ubh1 liswet10"))
def test_maros(name):
    qp, solution, reference = solved("maros", name)
    assert solution.status == fn.Status.OPTIMAL and fn.verify(qp, solution)
    assert relative_error(solution.objective, float(reference["objective"])) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", references("formats"))
def test_formats(name):
    if "negative UP" in references("formats")[name]["features"]:
        pytest.skip("programs disagree on this file, so it is refused")
    _, solution, reference = solved("formats", name)
    assert solution.status == STATUS[reference["status"]]
    if solution.status == fn.Status.OPTIMAL:
        assert relative_error(solution.objective, float(reference["objective"])) < 1e-7


@pytest.mark.parametrize("name", cases("", "truss1 control2 gpp100 infd1 infp1 qap6"))
def test_sdplib(name):
    _, solution, reference = solved("sdplib", name)
    assert solution.status == STATUS[reference["status"]]
    if solution.status == fn.Status.OPTIMAL:
        value = float(reference["objective"])
        assert abs(solution.objective - value) <= max(float(reference["last_digit_unit"]), 1e-6 * abs(value))
