"""SDPs without an interior, whose multipliers grow until the normal matrix is singular to rounding."""

import itertools

import numpy as np
import pytest

import fnipm_jax as fn

pytestmark = pytest.mark.slow


def assignment_relaxation(flows, distances):
    """The SDP bound on a quadratic assignment problem. Its matrix stands for zzᵀ, where z = (1, vec X)."""
    n = len(flows)
    one, *entries = np.eye(n * n + 1)
    X = np.reshape(entries, (n, n, -1))

    def product(a, b):
        return (np.outer(a, b) + np.outer(b, a)) / 2

    rows = [(product(one, one), 1), *((product(entry, entry - one), 0) for entry in entries)]
    for i in range(n):
        # The sum of the first column follows from the other sums.
        rows += [(product(one, line.sum(0)), 1) for line in ([X[i], X[:, i]] if i else [X[i]])]
        for j, k in itertools.combinations(range(n), 2):
            rows += [(product(X[i, j], X[i, k]), 0), (product(X[j, i], X[k, i]), 0)]
    A, b = zip(*rows, strict=True)
    return fn.SDP(np.array(A), np.array(b, float), np.pad(np.kron(flows, distances), (1, 0)).astype(float))


def test_the_status_does_not_depend_on_the_last_digit_of_the_costs():
    rng = np.random.default_rng(38)
    flows, distances = (np.triu(rng.integers(0, 10, (6, 6)), 1) for _ in range(2))
    flows, distances = flows + flows.T, distances + distances.T
    cheapest = min(
        (flows * distances[np.ix_(order, order)]).sum() for order in itertools.permutations(range(6))
    )
    relaxation, bounds = assignment_relaxation(flows, distances), []
    for last_digits in range(12):
        problem = relaxation.replace(C=relaxation.C * (1 + last_digits * np.finfo(float).eps))
        found = fn.solve(problem)
        assert found.status == fn.Status.OPTIMAL and fn.verify(problem, found).ok
        bounds.append(float(found.objective))
    assert max(bounds) <= cheapest and max(bounds) == pytest.approx(min(bounds), rel=1e-5)
