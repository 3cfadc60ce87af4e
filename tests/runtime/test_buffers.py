"""A call answers for the data as they were when it was made, whatever the caller writes there afterwards."""

import jax
import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.kkt.linalg.indexing import aligned
from tests.support import member, planted_lps

LP, OPTIMUM = member(planted_lps(1, 9, 21), 0)
SCALES = np.linspace(1, 2, 200)


def shareable(array):
    """A copy at an address from which XLA reads an array without copying it."""
    buffer = aligned(array.shape, array.dtype)
    buffer[...] = array
    return buffer


@pytest.mark.parametrize(
    "objective_of",
    [
        lambda b: fn.solve(fn.LP(LP.A, b, LP.c), retry=False).objective,
        lambda b: fn.solve(fn.LP(LP.A, b, LP.c)).objective,
        lambda b: fn.linprog(LP.c, A_eq=LP.A, b_eq=b, crossover=True).fun,
    ],
    ids=["first attempt", "solve", "crossover"],
)
def test_a_buffer_may_be_filled_with_the_next_scenario(objective_of):
    b, found = shareable(LP.b), []
    for scale in SCALES:
        b[:] = scale * LP.b
        found.append(objective_of(b))
    np.testing.assert_allclose(found, SCALES * OPTIMUM.objective, rtol=1e-6)


def test_a_backward_pass_reads_the_data_of_its_forward_pass():
    A = shareable(LP.A)
    _, pullback = jax.vjp(lambda b: fn.solve(fn.LP(A, b, LP.c)).x, LP.b)
    A[...] = 1
    np.testing.assert_allclose(pullback(LP.c)[0], OPTIMUM.y, atol=1e-5)
