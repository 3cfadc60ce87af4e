"""The layer benchmark's planted answers are right, and its check rejects wrong ones."""

import numpy as np
import pytest

from benchmarks.layer_models import CASES
from benchmarks.solvers.differentiable import loss_weights
from tests.cvxpy.support import Case, normal


@pytest.mark.parametrize("name", CASES)
def test_the_planted_optimum_and_gradient_are_clarabels(name):
    model = CASES[name](np.random.default_rng(0), 4, 2).part(1, 1)
    case = Case(model.problem, dict.fromkeys(model.parameters))
    changes = [normal(*parameter.shape) for parameter in model.parameters]
    behind, x, ahead = (
        case.reference(
            *(value[0] + step * change for value, change in zip(model.values, changes, strict=True))
        )[0][0]
        for step in (-3e-3, 0, 3e-3)
    )
    assert model.correct(x[None], model.gradients).all()
    predicted = sum(map(np.vdot, model.gradients, changes))
    assert (ahead - behind) @ loss_weights(4) / 6e-3 == pytest.approx(predicted, rel=0.01)
    assert not model.correct(1.01 * model.x, model.gradients).any()
    assert not model.correct(model.x, [1.01 * part for part in model.gradients]).any()
