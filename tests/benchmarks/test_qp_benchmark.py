"""The QP benchmark's reference is right, its checks reject wrong answers, and its peers get the problems."""

import dataclasses

import numpy as np
import pytest

import fnipm_jax as fn
from benchmarks import checks, qp, qp_models
from benchmarks.qp_reference import SolvedQPs, correct_gradients, correct_points, variables
from benchmarks.race import OURS, Race, Timing
from benchmarks.solvers import files
from benchmarks.solvers.differentiable import loss_weights
from benchmarks.solvers.quadratic import SOLVERS

pytestmark = pytest.mark.usefixtures("unoptimized")

SIZES = {"dense": (3, 6), "control": (2,), "portfolio": (12,)}


@pytest.fixture(scope="module", params=SIZES)
def batch(request):
    return getattr(qp_models, request.param)(np.random.default_rng(0), *SIZES[request.param], count=4)


@pytest.fixture(scope="module")
def qps(batch):
    return SolvedQPs.of(batch, loss_weights(batch.shape[1]), [0.0, 1e-3])


@pytest.mark.parametrize("peer", ["piqp", "moreau", "daqp"])
def test_a_peer_agrees_with_the_reference_in_every_way(qps, peer):
    pytest.importorskip(peer)
    race = Race("case", qps, 1e-3)
    race.enter(peer, SOLVERS[peer](qps))
    assert {timing.correct for timing in race.timings} == {1}, race.timings


def test_wrong_answers_are_rejected(qps):
    assert correct_points(qps.part(1, 2), qps.x[1:3]).all()
    assert not correct_points(qps, qps.x + 0.01).any() and not correct_points(qps, np.nan * qps.x).any()
    smoothed = qps.gradients[1e-3]
    assert correct_gradients(1e-3, qps, (0, smoothed)).all()
    assert not correct_gradients(1e-3, qps, (0, {name: 1.01 * part for name, part in smoothed.items()})).any()


def test_the_exact_gradient_predicts_a_small_change(batch, qps):
    rng, weights = np.random.default_rng(1), loss_weights(batch.shape[1])
    for name in variables(batch):
        change = 1e-5 * rng.normal(size=getattr(batch, name).shape)
        change = change + change.mT if name == "P" else change
        names = ["row_lower", name] if name == "row_upper" else [name]
        moved = dataclasses.replace(batch, **{each: getattr(batch, each) + change for each in names})
        predicted = (qps.gradients[0][name] * change).reshape(batch.count, -1).sum(1)
        np.testing.assert_allclose(
            (SolvedQPs.of(moved, weights, []).x - qps.x) @ weights, predicted, 0.01, 1e-8
        )


def test_a_lead_over_a_way_that_misses_is_in_brackets(capsys):
    ways = [(OURS, 1, 1), ("a", 4, 1), ("b", 2, 0), ("b", 8, 1), ("c", 3, 0)]
    qp.print_leads("", [Timing("case", name, "", 1, time, share, share == 1) for name, time, share in ways])
    assert "| 4.00x | 8.00x (2.00x) | – (3.00x) |" in capsys.readouterr().out


@pytest.mark.parametrize(("peer", "module"), [("highs", "highspy"), ("clarabel", "clarabel")])
def test_the_peers_of_a_collection_take_a_qp(peer, module):
    pytest.importorskip(module)
    arrays = [[-2.0, -1], [-1, -2]], [[1.0, 1]], [3.0, 3], [-np.inf], [1.0], [0.0, 0], [np.inf] * 2
    answer = files.SOLVERS[peer](fn.QP(*arrays, offset=1.0, maximize=True))
    assert (answer["status"], answer["objective"]) == ("optimal", pytest.approx(3.25))


def test_a_ray_along_which_the_objective_curves_proves_nothing():
    problem = fn.QP(np.diag([0.0, 1]), np.zeros((0, 2)), [-1.0, -1], [], [], [0.0, 0], [np.inf] * 2)
    assert checks.proves_unbounded(problem, np.array([1.0, 0]))
    assert not checks.proves_unbounded(problem, np.array([1.0, 1]))
