"""The workloads must be the models that they claim to be, and their check must reject wrong answers."""

import dataclasses
import functools
import sys

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.csgraph

import fnipm_jax as fn
from benchmarks import metabolism, models, workloads
from benchmarks.checks import correct_answers
from benchmarks.race import OURS
from benchmarks.solvers.general import SOLVERS, Answers, reference, value_and_gradient
from benchmarks.trial import Measured, Request, Trial, measure

pytestmark = pytest.mark.usefixtures("unoptimized")

SMALL = {
    "path": {"side": 4},
    "transport": {"points": 4},
    "ball": {"faces": 30, "dimension": 3},
    "quantile": {"samples": 25, "features": 3},
    "battery": {"hours": 12},
    "power": {"case": "case118"},
    "control": {"horizon": 6},
    "flux": {"metabolites": 100, "knockouts": 1},
    "cover": {"length": 4, "width": 3},
}


def need_data_of(name):
    if name.startswith("power"):
        pytest.importorskip("pypower", reason="the power cases come from pypower, in the bench extra")


@functools.cache
def small(kind):
    need_data_of(kind)
    workload = getattr(models, kind)(np.random.default_rng(0), count=16, **SMALL[kind])
    return workload, reference(workload)


def shares_right(solver, kind):
    workload, truth = small(kind)
    answers = [way.read(way.load()()) for way in SOLVERS[solver](workload)]
    # A way that gives up on every member, as PIQP's multistage solver may, says nothing of its data.
    answers = [found for found in answers if (found.status != fn.Status.NUMERICAL_ERROR).any()]
    return [correct_answers(workload, found, truth).mean() for found in answers]


@pytest.mark.parametrize(
    ("name", "shape", "varying"),
    [
        ("path-5", (25, 40), "c"),
        ("path-20", (400, 760), "c"),
        ("transport-20", (40, 400), "c row_lower row_upper"),
        ("ball-200x6", (200, 6), "A row_upper"),
        ("quantile-300x10", (300, 610), "row_lower row_upper"),
        ("battery-168", (168, 504), "c"),
        ("power-118", (304, 358), "row_lower row_upper"),
        ("control-30", (720, 540), "row_lower row_upper"),
        ("flux-2000", (2000, 2600), "lower upper"),
        ("cover-600x150", (600, 150), "A row_lower row_upper"),
    ],
)
def test_shapes(name, shape, varying):
    need_data_of(name)
    workload = models.WORKLOADS[name](np.random.default_rng(0))
    assert workload.shape == workload.member(workload.count - 1).A.shape == shape
    batches = {field: batch for field, batch in workload.problem().batch_shapes().items() if batch}
    assert batches == dict.fromkeys(varying.split(), (workload.count,))


@pytest.mark.parametrize("kind", SMALL)
def test_only_control_has_members_without_an_optimum(kind):
    infeasible = {fn.Status.PRIMAL_INFEASIBLE} if kind == "control" else set()
    assert set(small(kind)[1].status) == {fn.Status.OPTIMAL, *infeasible}


def test_a_tenth_to_a_fifth_of_the_control_members_are_infeasible():
    status = reference(models.WORKLOADS["control-30"](np.random.default_rng(0))).status
    assert 0.1 <= np.mean(status == fn.Status.PRIMAL_INFEASIBLE) <= 0.2


def test_the_optimum_of_a_path_is_the_shortest():
    workload, truth = small("path")
    A, costs = workload.A.toarray(), workload.c[0]
    graph = scipy.sparse.csr_array((costs, (A.argmax(0), A.argmin(0))), shape=(16, 16))
    assert costs @ truth.x[0] == pytest.approx(scipy.sparse.csgraph.dijkstra(graph, indices=0)[-1])


def test_the_objective_of_a_quantile_fit_is_its_pinball_loss():
    workload, truth = small("quantile")
    errors = workload.row_upper - truth.x[:, :3] @ workload.A[:, :3].T
    np.testing.assert_allclose(truth.x @ workload.c, np.maximum(0.9 * errors, -0.1 * errors).sum(1))


def test_a_network_grows_on_its_uptake_and_has_no_interior():
    workload, truth = small("flux")
    S = workload.A.toarray()
    assert np.mean(truth.x[:, -1] > 1e-3) > 0.5
    assert np.linalg.matrix_rank(S) <= len(S) - metabolism.CARRIER_PAIRS
    assert (np.count_nonzero(S, axis=1) == 1).any()
    assert np.count_nonzero(S[:, :-1], axis=0).max() <= 6
    starved = dataclasses.replace(workload, lower=np.where(workload.lower > -1000, 0, workload.lower))
    np.testing.assert_allclose(reference(starved).x[:, -1], 0, atol=1e-9)


def test_each_condition_on_an_answer_is_checked():
    # min x₀ with x₀ = 1, 0 ≤ x₁ ≤ 1 as a row, and 0 ≤ x₂ ≤ 1 as a bound; x₃ ≥ 0 only costs
    free = np.inf
    vectors = [1, 0, 0, 1], [1, 0], [1, 1], [-free, -free, 0, 0], [free, free, 1, free]
    workload = models.Workload(np.eye(2, 4)[None], *(np.array(vector, float) for vector in vectors), count=1)
    truth = reference(workload)

    def passes(x, status=fn.Status.OPTIMAL, truth=truth):
        return correct_answers(workload, Answers(np.array([status]), np.array([x], float)), truth).item()

    assert passes([1, 0.5, 0.5, 0]) and passes([1, -1e-7, 1 + 1e-7, 1e-7])
    for outside in (-1e-5, 1 + 1e-5, np.nan, np.inf):
        assert not passes([1, outside, 0, 0]) and not passes([1, 0, outside, 0])
    assert not passes([1, 0, 0, 1e-5]) and not passes([1 - 1e-5, 0, 0, 1e-5])
    assert not passes([1, 0, 0, 0], fn.Status.INACCURATE)
    assert not passes([1, 0, 0, 0], fn.Status.PRIMAL_INFEASIBLE)
    infeasible = truth._replace(status=np.array([fn.Status.PRIMAL_INFEASIBLE]))
    assert passes([0, 0, 0, 0], fn.Status.PRIMAL_INFEASIBLE, infeasible)
    assert not passes([1, 0, 0, 0], fn.Status.OPTIMAL, infeasible)


@pytest.mark.parametrize("kind", SMALL)
@pytest.mark.parametrize("peer", ["highs", "piqp"])
def test_a_peer_is_given_the_right_problems(peer, kind):
    if peer == "piqp":
        pytest.importorskip("piqp", reason="piqp is in the bench extra")
    shares = shares_right(peer, kind)
    assert max(shares) == 1 and min(shares) > 0.5


@pytest.mark.parametrize(
    ("kind", "variables"),
    [
        ("path", {"c"}),
        ("transport", {"c", "row_upper"}),
        ("ball", {"row_upper"}),
        ("control", {"row_upper"}),
        ("cover", {"row_lower", "row_upper"}),
        ("flux", set()),
    ],
)
def test_the_gradient_is_in_what_differs_between_members(kind, variables, monkeypatch):
    workload = small(kind)[0]

    def solve_batch(problem):
        assert (problem.row_lower is problem.row_upper) or not workload.equalities().all()
        return Answers(np.zeros(workload.count), jnp.zeros((workload.count, workload.shape[1])))

    monkeypatch.setattr(fn, "solve_batch", solve_batch)
    run = value_and_gradient(workload)
    assert (set(run()[1]) if run else set()) == variables


def test_an_absent_peer_is_recorded(monkeypatch):
    monkeypatch.setitem(sys.modules, "piqp", None)
    trial = measure(small("path")[0], Request("path", ["piqp", "highs"], False, 1, 1e-3, 0))
    assert trial.best("piqp") is None and "not installed" in trial.timings[0].failure
    assert trial.best("highs").correct == 1


def test_a_lead_needs_both_sides_to_be_accurate(capsys):
    def trial(name, *figures):
        timings = [
            Measured(name, solver, "", 4, time, share, share == 1)
            for solver, (time, share) in zip(SOLVERS, figures, strict=True)
        ]
        return Trial(name, timings=timings)

    trials = [
        trial("sound", (1, 1), (3, 1), (2, 1)),
        trial("sloppy peer", (1, 1), (4, 0.5), (8, 1)),
        trial("sloppy us", (1, 0.5), (3, 1), (2, 1)),
    ]
    faster, piqp = (workloads.mean_lead(trials, peers) for peers in (["piqp", "highs"], ["piqp"]))
    assert faster == {"mean": pytest.approx(4), "workloads": 2, "without": ["sloppy us"]}
    assert piqp == {"mean": pytest.approx(3), "workloads": 1, "without": ["sloppy peer", "sloppy us"]}
    workloads.print_comparison(trials)
    assert "4.00 (misses: 50.00% correct)" in capsys.readouterr().out


def test_the_memory_option_compares_two_sizes_and_survives_a_failure(monkeypatch, capsys):
    def measure_apart(request):
        scale = {"path-20": 1, "path-64": 10}[request.name]
        timing = Measured(request.name, OURS, "", 4, 3.0 * scale, 1.0, True)
        return Trial(request.name, timings=[timing], working_bytes=scale, peak_bytes=8 + scale)

    monkeypatch.setattr(sys, "argv", ["workloads", "--memory"])
    monkeypatch.setattr(workloads, "measure_apart", measure_apart)
    workloads.main()
    assert "time 10.0x, working memory 10.0x, peak memory 2.0x" in capsys.readouterr().out
    monkeypatch.setattr(workloads, "measure_apart", lambda request: Trial(request.name, failure="no room"))
    with pytest.raises(SystemExit, match="1"):
        workloads.main()
    assert "path-64 failed: no room" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["quantile", "flux"])
def test_we_answer_as_highs_does(kind):
    assert shares_right(OURS, kind) == [1]
