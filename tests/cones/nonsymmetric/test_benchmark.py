"""The benchmark's optima are right, both forms of each model agree, and its check rejects wrong answers."""

import numpy as np
import pytest

from benchmarks import exponential_models
from benchmarks.solvers.exponential import SOLVERS


@pytest.mark.parametrize("peer", ["clarabel", "moreau"])
@pytest.mark.parametrize("model", [exponential_models.entropy, exponential_models.logistic])
def test_a_peer_agrees_with_the_reference_in_every_way(model, peer):
    pytest.importorskip(peer)
    batch = model(np.random.default_rng(0), 8, 2, count=4).part(1, 3)
    for entry in SOLVERS[peer](batch):
        assert entry.check(batch, entry.load(batch)()).all(), entry.option
    assert not batch.correct(batch.x + 0.01).any()
