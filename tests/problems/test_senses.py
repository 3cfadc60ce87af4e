"""`row_senses` keeps the kinds of rows whose bounds are traced."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import fnipm_jax as fn

SENSES = "ELGELR"
RNG = np.random.default_rng(0)
A, C = RNG.standard_normal((6, 5)), RNG.uniform(1, 2, 5)
B = A @ RNG.uniform(1, 2, 5) + [0, 0.3, -0.3, 0, 0.3, 0.5]


def model(b, senses=SENSES):
    lower = jnp.where(np.array([letter == "L" for letter in SENSES]), -np.inf, b - np.eye(6)[5])
    upper = jnp.where(np.array([letter == "G" for letter in SENSES]), np.inf, b)
    return fn.GeneralLP(A, C, lower, upper, 0, None, row_senses=senses)


def by_highs(b):
    problem = model(b)
    rows = scipy.optimize.LinearConstraint(A, problem.row_lower, problem.row_upper)
    return scipy.optimize.milp(C, constraints=rows).fun


def test_traced_bounds_give_the_model_of_known_ones():
    found = {}

    def look(b):
        found.update({senses: model(b, senses).analyzed().kinds for senses in (SENSES, "")})

    jax.eval_shape(look, B)
    assert found[SENSES] == model(B, "").analyzed().kinds
    assert found[SENSES].slack_rows == (1, 2, 4, 5)
    assert found[""].slack_rows == tuple(range(6))


def test_the_value_and_the_gradient_are_those_of_the_bounds():
    value, gradient = jax.jit(jax.value_and_grad(lambda b: C @ fn.solve(model(b), retry=False).x))(B)
    differences = [(by_highs(B + step) - by_highs(B - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    chex.assert_trees_all_close((value, gradient), (by_highs(B), np.array(differences)), atol=1e-6)


def test_a_member_that_is_not_as_declared_is_invalid():
    lower, upper = (np.tile(side, (4, 1)) for side in (model(B).row_lower, model(B).row_upper))
    lower[1, 0], lower[2, 1], upper[3, 2] = B[0] - 1, -50, 50
    batch = dataclasses.replace(model(B), row_lower=lower, row_upper=upper)
    solutions = fn.solve_batch(batch)
    assert list(solutions.status) == [fn.Status.OPTIMAL, *[fn.Status.INVALID_INPUT] * 3]
    for member, letter in enumerate("ELG", 1):
        own = dataclasses.replace(batch, row_lower=lower[member], row_upper=upper[member])
        assert f"row_senses[{member - 1}] is {letter}" in str(fn.verify(own, solutions[member]))


@pytest.mark.parametrize(
    ("senses", "message"), [("EL", "6 letters"), ("ELGEL=", "E, L, G and R"), (6, "string")]
)
def test_senses_are_checked(senses, message):
    with pytest.raises(ValueError, match=f"row_senses must .*{message}"):
        model(B, senses)
