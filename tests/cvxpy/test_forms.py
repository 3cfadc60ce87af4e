"""The layer's way to the solver's form and back. Clarabel solves that form here, so no solver is compiled."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import fnipm_jax as fn
from fnipm_jax import api
from fnipm_jax.cvxpy import Layer
from fnipm_jax.interfaces.cvxpy.affine import Affine, matrix_of
from fnipm_jax.interfaces.cvxpy.parametric_forms import LinearForm
from fnipm_jax.problems.conic import DualForm
from fnipm_jax.problems.sparse import SparseMatrix
from tests.cvxpy import support
from tests.cvxpy.support import CASES, TIGHT, normal

pytestmark = [
    pytest.mark.usefixtures("unoptimized"),
    pytest.mark.filterwarnings("ignore:Reading from a sparse", "ignore:The problem has an expression"),
]
each_case = pytest.mark.parametrize("make", CASES)


def array(data):
    return np.asarray(data.dense() if isinstance(data, SparseMatrix) else data)


def optimum(form, x, constraints):
    square = 0 if form.P is None else cp.quad_form(x, array(form.P), assume_PSD=True) / 2
    problem = cp.Problem(cp.Minimize(square + array(form.c) @ x), constraints)
    return problem.solve(cp.CLARABEL, **TIGHT)


def linear_by_clarabel(form):
    n = len(form.c)
    x, sides = cp.Variable(n), np.concatenate([form.b_ub, -form.lower, form.upper])
    finite, rows = sides < 1e20, np.vstack([array(form.A_ub), -np.eye(n), np.eye(n)])
    # A last, idle row keeps each constraint from being empty.
    below = np.vstack([rows[finite], np.zeros(n)]) @ x <= np.append(sides[finite], 1)
    equal = np.vstack([array(form.A_eq), np.zeros(n)]) @ x == np.append(form.b_eq, 0)
    value, z = optimum(form, x, [below, equal]), np.zeros(len(sides))
    z[finite] = below.dual_value[:-1]
    return x.value, -np.concatenate([z[: -2 * n], equal.dual_value[:-1]]), z[-2 * n :], value


def conic_by_clarabel(form):
    x, first = cp.Variable(len(form.c)), 0
    constraints = [array(form.A) @ x == array(form.b)]
    for block in (block for block in form.cones if block.size):
        v, first = x[first : first + block.entries], first + block.entries
        if isinstance(block, fn.NonNegative):
            constraints.append(v >= 0)
        elif isinstance(block, fn.SecondOrder):
            constraints.append(cp.SOC(v[0], v[1:]))
        elif isinstance(block, fn.PSD):
            constraints.append(v.reshape(block.shape, "C") == cp.Variable(block.shape, PSD=True))
        elif isinstance(block, fn.Exponential):
            constraints.append(cp.ExpCone(v[::3], v[1::3], v[2::3]))
        elif isinstance(block, fn.Power):
            constraints.append(cp.PowCone3D(v[::3], v[1::3], v[2::3], np.array(block.alpha)))
    value, y = optimum(form, x, constraints), -constraints[0].dual_value
    s = array(form.c) - array(form.A).T @ y + (0 if form.P is None else array(form.P) @ x.value)
    return (y, x.value, s, -value) if isinstance(form, DualForm) else (x.value, y, s, value)


@pytest.fixture
def by_clarabel(monkeypatch):
    def solve(form, method):
        form.check_values()
        x, y, s, value = (linear_by_clarabel if isinstance(form, LinearForm) else conic_by_clarabel)(form)
        return fn.Solution(x, y, s, np.array(value), np.array(0), np.array(0), *[None] * 5)

    monkeypatch.setattr(api, "solve", solve)


def form_of(layer, *values):
    parts = [(v.real, v.imag) if np.iscomplexobj(v) else (v,) for v in values]
    return layer._problem(parts, np.dtype(float))


@each_case
def test_variables_duals_and_value_are_those_of_cvxpy(make, by_clarabel):
    case = make()
    result = case.layer().solve(*case.values.values())
    variables, duals, value = case.reference()
    assert result.objective == pytest.approx(value, abs=1e-7)
    found, wanted = (result.variables, result.duals), (tuple(variables), tuple(duals))
    assert jax.tree.map(np.shape, found) == jax.tree.map(np.shape, wanted)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), found, wanted)


@each_case
def test_a_traced_batch_has_the_data_of_its_members(make):
    case = make()
    layer, batch = case.layer(), [np.stack([value, 2 * value]) for value in case.values.values()]
    traced = jax.tree.leaves(jax.jit(lambda *values: form_of(layer, *values))(*batch))
    for member in range(2):
        alone = jax.tree.leaves(form_of(layer, *(values[member] for values in batch)))
        for found, wanted in zip(traced, alone, strict=True):
            np.testing.assert_allclose(found[member] if found.ndim > wanted.ndim else found, wanted, atol=1e-14)


@pytest.mark.parametrize(
    ("make", "kind", "varying"),
    [
        (support.qp, LinearForm, {"P", "c", "b_eq", "upper"}),
        (support.softmax, fn.ConeProgram, {"c"}),
        (support.eigenvalue, fn.ConeProgram, {"c"}),
        (support.ball, DualForm, {"b", "c"}),
    ],
)
def test_data_without_parameters_stay_numpy_constants(make, kind, varying):
    case = make()
    layer = case.layer()

    def look(*values):
        form = form_of(layer, *values)[0]
        leaves = {name: jax.tree.leaves(getattr(form, name))[0] for name in form.axes}
        assert type(form) is kind
        assert {name for name, leaf in leaves.items() if not isinstance(leaf, np.ndarray)} == varying

    jax.eval_shape(look, *case.values.values())


def test_a_matrix_is_shared_if_its_parameters_are():
    case = support.lp()
    c, A, b = case.values.values()
    form = form_of(case.layer(), np.stack([c, c]), A, b)[0]
    assert {name for name, batch in form.batch_shapes().items() if batch} == {"c"}


def test_the_problem_keeps_its_values_and_they_are_not_used(by_clarabel):
    case = support.qp()
    others = [3 * value for value in case.values.values()]
    (x,), duals, _ = case.reference(*others)
    result = case.layer().solve(*case.values.values())
    for parameter, value in zip(case.values, others, strict=True):
        np.testing.assert_array_equal(parameter.value, value)
    assert case.problem.variables()[0].value is x and case.problem.constraints[1].dual_value is duals[1]
    np.testing.assert_allclose(result.variables[0], case.reference()[0][0], atol=1e-7)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    ("attributes", "good", "bad"),
    [
        ({}, [[1, np.inf], [0, 1]], [[1, np.nan], [0, 1]]),
        ({"nonneg": True}, [[1, 0], [0, 1]], [[1, -1e-6], [0, 1]]),
        ({"nonpos": True}, [[-1, 0], [0, -1]], [[-1, 1e-6], [0, -1]]),
        ({"bounds": [0, 2]}, [[0, 2], [1, 1]], [[0, 2.1], [1, 1]]),
        ({"PSD": True}, [[1, 2], [0, 1]], [[1, 1.001], [1.001, 1]]),
        ({"NSD": True}, [[0, 0], [0, 0]], [[-1, 0], [0, 1e-4]]),
        ({"diag": True}, [[1, np.nan], [0, 1]], [[np.nan, 0], [0, 1]]),
    ],
)
def test_a_value_without_its_attributes_is_invalid(attributes, good, bad, traced):
    X, bound = cp.Variable((2, 2)), cp.Parameter((2, 2), **attributes)
    layer = Layer(cp.Problem(cp.Maximize(cp.sum(X)), [bound >= X]), [bound], [X])

    def valid(values):
        return form_of(layer, values)[2]

    assert (jax.jit(valid) if traced else valid)(np.array([good, bad], float)).tolist() == [True, False]


def test_a_curved_cone_takes_no_infinite_value_and_a_geometric_program_no_zero():
    assert not form_of(support.softmax().layer(), np.array([0, 1e30, 0]))[2]
    assert not form_of(support.geometric().layer(), np.array(0.0), np.ones(2), np.array(1.0))[2]


@pytest.mark.parametrize("wrap", [np.array, jnp.array])
def test_bounds_that_cross_by_rounding_alone_are_made_equal(wrap):
    x, low, high = cp.Variable(2), cp.Parameter(2), cp.Parameter(2)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum(x)), [x >= low, 3 * x <= high]), [low, high], [x])
    form = form_of(layer, wrap([0.1, 0.1]), np.array([0.3, 0.3 - 1e-12]))[0]
    assert 0.3 * (1 / 3) < 0.1 and form.lower[0] == form.upper[0] and form.lower[1] > form.upper[1]


@pytest.mark.parametrize("density", [0.01, 0.1, 0.9])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_each_way_to_multiply_agrees_with_scipy(density, batch):
    matrix = sp.random_array((9, 30), density=density, rng=0, format="csr") * (np.arange(9) != 4)[:, None]
    function, theta = Affine.times_theta(matrix).as_vector([30]), normal(*batch, 30)
    found = jax.jit(lambda theta: function([theta], theta.dtype))(theta)
    np.testing.assert_allclose(found, theta @ matrix.toarray().T, atol=1e-14)


@pytest.mark.parametrize("matrix", [[[0, 2, 0], [0, 0, 0], [-1, 0, 0]], [[1, 0, 1], [1, -1, 0]]])
def test_the_matrix_of_a_linear_function_is_found(matrix):
    np.testing.assert_array_equal(matrix_of(lambda v: np.array(matrix) @ v, 3).toarray(), matrix)
