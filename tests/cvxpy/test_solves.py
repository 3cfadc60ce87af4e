"""Layers under JAX's transforms, beside Clarabel, finite differences and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fnipm_jax as fn
from fnipm_jax.cvxpy import Layer
from tests.cvxpy import support
from tests.cvxpy.support import normal

WEIGHTS = np.array([1.0, -2, 3])


@pytest.fixture(scope="module")
def qp():
    """One program for a batch that shares P. The third member is infeasible, and the fourth invalid."""
    case = support.qp()
    layer, (P, q, cap, _) = case.layer(), case.values.values()
    values = (
        P,
        np.stack([q, q + [2.5, 0, 2.5], q, q]),
        np.stack([cap, 2 * cap, cap, cap]),
        np.array([1.0, 1, 9, -1]),
    )

    def loss(values, smoothing):
        result = layer.solve(*values, smoothing=smoothing, tol=1e-10, retry=False)
        return jnp.nansum(result.variables[0] @ WEIGHTS + result.duals[2] @ WEIGHTS), result

    return case, values, jax.jit(jax.value_and_grad(loss, has_aux=True))


def member(values, index):
    return values[0], *(batch[index] for batch in values[1:])


def directions(values):
    for index, value in enumerate(values):
        change = normal(*value.shape, seed=index)
        change = change + change.T if index == 0 else change
        moved = ([*values[:index], value + step * change, *values[index + 1 :]] for step in (1e-4, -1e-4))
        yield index, change, *map(tuple, moved)


@pytest.mark.slow
def test_each_member_has_its_own_answer_and_status(qp):
    case, values, program = qp
    (_, result), _ = program(values, 0.0)
    assert result.status.tolist() == [0, 0, fn.Status.PRIMAL_INFEASIBLE, fn.Status.INVALID_INPUT]
    for index in range(2):
        (x,), duals, value = case.reference(*member(values, index))
        found = [array[index] for array in (*result.variables, *result.duals, result.objective)]
        assert_allclose(np.hstack(found), np.hstack([x, *duals, value]), atol=1e-7)
    assert all(np.isnan(array[2:]).all() for array in (*result.variables, *result.duals))
    assert result.objective[2] == np.inf and np.isnan(result.objective[3])


def test_the_exact_gradient_is_that_of_clarabels_answers(qp):
    case, values, program = qp

    def loss(values):
        answers = [case.reference(*member(values, index)) for index in range(2)]
        return sum((x + duals[2]) @ WEIGHTS for (x,), duals, _ in answers)

    gradient = program(values, 0.0)[1]
    assert all((part[2:] == 0).all() for part in gradient[1:])
    assert_allclose(gradient[0], gradient[0].T)
    for index, change, ahead, behind in directions(values):
        assert np.vdot(gradient[index], change) == pytest.approx((loss(ahead) - loss(behind)) / 2e-4, abs=1e-4)


def test_smoothing_gives_the_central_point_and_its_gradient(qp):
    _, values, program = qp
    (_, result), gradient = program(values, 0.1)
    x, duals = result.variables[0][:2], [dual[:2] for dual in result.duals]
    products = duals[1] * x, duals[2] * (values[2][:2] - 2 * x), duals[3] * (1 - x[:, 0] + x[:, 1])
    assert_allclose(np.concatenate(products, None), 0.1, rtol=1e-6)
    for index, change, ahead, behind in directions(values):
        difference = (program(ahead, 0.1)[0][0] - program(behind, 0.1)[0][0]) / 2e-4
        assert np.vdot(gradient[index], change) == pytest.approx(float(difference), abs=1e-5)


def test_the_program_has_no_callback(qp):
    _, values, program = qp
    assert "callback" not in str(program.trace(values, 0.0).jaxpr)


@pytest.mark.slow
def test_second_derivatives_of_the_smoothed_minimum_over_a_ball():
    case = support.ball()
    layer, (c, centre, radius), mu = case.layer(), case.values.values(), 0.05

    def closed_form(c):
        """The minimiser of c·x - μ log(radius² - ‖x - centre‖²), and its cost."""
        x = centre - c * radius**2 / (mu + jnp.sqrt(mu**2 + radius**2 * c @ c))
        return jnp.append(x, c @ x)

    def solved(c):
        result = layer.solve(c, centre, radius, smoothing=mu, tol=1e-10, retry=False)
        return jnp.append(result.variables[0], result.objective)

    found, wanted = (jax.jit(jax.hessian(function))(c) for function in (solved, closed_form))
    assert_allclose(found, wanted, atol=1e-6)


def test_a_plain_call_keeps_float64_and_hides_an_unfinished_point():
    case = support.lp()
    layer, values = case.layer(), case.values.values()
    with jax.enable_x64(False):
        (x,), (hidden,), stopped = layer(*values), layer(*values, max_iter=1), layer.solve(*values, max_iter=1)
    assert x.dtype == np.float64
    assert_allclose(x, case.reference()[0][0], atol=1e-7)
    assert stopped.status == fn.Status.MAX_ITER and np.isfinite(stopped.variables[0]).all()
    assert np.isnan(hidden).all() and np.isnan(stopped.objective)


@pytest.mark.parametrize("make", [support.qp, support.regression])
def test_float32_stays_float32(make):
    case = make()
    layer, values = case.layer(), [np.float32(value) for value in case.values.values()]
    result = jax.eval_shape(layer.solve, *values)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(result)} == {"float32", "int32"}


@pytest.mark.slow
def test_a_scan_of_warm_starts_takes_fewer_steps():
    case = support.qp()
    layer, (P, q, cap, total) = case.layer(), case.values.values()
    first, costs = layer.solve(P, q, cap, total), q + 0.01 * normal(4, 3)

    def step(last, cost):
        result = layer.solve(P, cost, cap, total, start=last, retry=False)
        return result, result

    results = jax.lax.scan(step, first, costs)[1]
    assert (results.iterations < first.iterations).all()
    assert_allclose(
        results.variables[0], [case.reference(P, cost, cap, total)[0][0] for cost in costs], atol=1e-6
    )


@pytest.mark.slow
def test_vmap_and_jacfwd_of_the_most_entropy_are_those_of_softmax():
    layer, scores = support.softmax().layer(), normal(4, 3)
    found = jax.jit(jax.vmap(jax.jacfwd(lambda scores: layer(scores, retry=False)[0])))(scores)
    assert_allclose(found, jax.vmap(jax.jacfwd(jax.nn.softmax))(scores), atol=1e-5)


@pytest.mark.slow
def test_the_largest_box_within_a_budget_by_a_geometric_program():
    sides, prices, budget = cp.Variable(2, pos=True), cp.Parameter(2, pos=True), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Maximize(cp.prod(sides)), [prices @ sides <= budget])
    layer = Layer(problem, [prices, budget], [sides], gp=True)

    def solved(prices, budgets):
        result = layer.solve(prices, budgets, retry=False)
        return jnp.nansum(result.variables[0]) + jnp.nansum(result.objective)

    def closed_form(prices, budgets):
        sides = budgets[0] / (2 * prices)
        return sides.sum() + sides.prod()

    values = np.array([1.0, 3]), np.array([2.0, 0])  # a budget of 0 is invalid
    found, wanted = (jax.jit(jax.value_and_grad(each, (0, 1)))(*values) for each in (solved, closed_form))
    assert_allclose(np.hstack(jax.tree.leaves(found)), np.hstack(jax.tree.leaves(wanted)), atol=1e-5)


def test_batches_of_starts_of_batches_and_of_constants_have_their_shapes():
    x, target, constant = cp.Variable(2, nonneg=True), cp.Parameter(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + constant), [x <= 1])
    layer = Layer(problem, [target, constant], [x])

    def twice(constants):
        return layer.solve(np.ones(2), constants, start=layer.solve(np.ones(2), constants))

    result = jax.eval_shape(jax.vmap(twice), np.ones((4, 3)))
    assert {leaf.shape[:2] for leaf in jax.tree.leaves(result)} == {(4, 3)}
