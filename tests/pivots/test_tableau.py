"""Both forms of the tableau against a linear solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fnipm_jax.pivots.dictionary import greatest
from fnipm_jax.pivots.tableau import Pivot, pivot_while, tableau_of


@pytest.mark.parametrize("room", [0, 3, 40])
def test_random_pivots_give_the_tableau_of_their_basis(room):
    rng, (m, n), count = np.random.default_rng(room), (5, 7), 20
    A, rows, columns = rng.normal(size=(m, n)), rng.integers(m, size=count), rng.integers(n, size=count)
    swaps = rng.random(count) < 0.8

    def step(tableau, k):
        r, q = (jnp.asarray(own, jnp.int32)[k] for own in (rows, columns))
        return Pivot(r, q, tableau.line(0, r, True), tableau.line(1, q, True), jnp.asarray(swaps)[k]), k + 1

    @jax.jit
    def results(A):
        tableau, _ = pivot_while(lambda k: k < count, step, tableau_of(A, room), 0, True)
        return tableau.as_matrix(), tableau.times(0, jnp.ones(m)), tableau.times(1, jnp.ones(n))

    basic, nonbasic, full = np.arange(n, n + m), np.arange(n), np.hstack([A, -np.eye(m)])
    for r, q in zip(rows[swaps], columns[swaps], strict=True):
        basic[r], nonbasic[q] = nonbasic[q], basic[r]
    T = -np.linalg.solve(full[:, basic], full[:, nonbasic])
    for found, expected in zip(results(A), (T, T.sum(0), T.sum(1)), strict=True):
        np.testing.assert_allclose(found, expected, 1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_greatest_score_and_its_place(dtype):
    scores = np.random.default_rng(0).random(5000).astype(dtype)
    score, place = jax.jit(greatest)(scores)
    assert place == scores.argmax() and score == pytest.approx(scores.max(), 1e-11)
    assert jax.jit(greatest)(0 * scores)[0] == 0
