"""What a layer refuses, and that the error names the cause."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.error import DCPError, DGPError, DPPError, SolverError

import fnipm_jax as fn
from fnipm_jax.cvxpy import Layer
from tests.cvxpy import support

pytestmark = pytest.mark.usefixtures("unoptimized")

x, t = cp.Variable(2, name="x"), cp.Variable(name="t", pos=True)
a, b = cp.Parameter(name="a", pos=True, value=0.5), cp.Parameter(name="b", pos=True, value=2.0)
P = cp.Parameter((2, 2), name="P", PSD=True, value=np.eye(2))
bounded = cp.Variable(name="y", bounds=[a * b, None])


@pytest.mark.parametrize(
    ("objective", "constraints", "options", "error", "message"),
    [
        (a * b * t + cp.norm(x), [], {}, DPPError, r"because of a \* b in the objective"),
        (t, [x >= 0, t / a >= 1], {}, DPPError, "because of t / a in the constraint"),
        (cp.quad_over_lin(x, a), [], {}, DPPError, r"because of quad_over_lin\(x, a"),
        (t, [cp.quad_form(x, P) <= t], {}, DPPError, r"QuadForm\(x, P\) in the constraint"),
        (cp.maximum(cp.quad_form(x, P), 1), [], {}, DPPError, r"QuadForm\(x, P\) in the objective"),
        (cp.quad_form(x, P), [], {"method": fn.FullNewton()}, DPPError, r"QuadForm\(x, P\)"),
        (t, [cp.PowCone3D(t, t, 1, a), t >= a], {}, DPPError, "exponent of .* is a parameter"),
        (bounded, [], {}, DPPError, "the bounds of y"),
        (t, [cp.norm(x) >= 1], {}, DCPError, "not DCP, because of the constraint"),
        (t * t**0.5, [], {}, DCPError, "pass gp=True"),
        (t - a, [], {"gp": True}, DGPError, "not DGP, because of the objective"),
        (cp.Variable(integer=True), [], {}, SolverError, "mixed-integer"),
        (cp.exp(t), [], {"method": fn.FullNewton()}, SolverError, "cannot take ExpCone"),
        (t, [], {"method": "Adaptive"}, TypeError, "method must be"),
        (a, [], {}, ValueError, "no variable"),
    ],
)
def test_a_problem_that_cannot_be_a_layer(objective, constraints, options, error, message):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with pytest.raises(error, match=message):
        Layer(problem, problem.parameters(), problem.variables(), **options)
    assert a.value == 0.5


@pytest.mark.parametrize(
    ("parameters", "variables", "error", "message"),
    [
        ([a], [x], ValueError, "lacks b"),
        ([a, b, a], [x], ValueError, "lists a twice"),
        ([a, b, P], [x], ValueError, "lists P, which is not among the problem's parameters"),
        ([a, b], [t], ValueError, "lists t, which is not among the problem's variables"),
        ([a, b], [x[0]], ValueError, r"lists x\[0\], which is not"),
        ([a, b], x, TypeError, "variables must be a list"),
    ],
)
def test_wrong_lists(parameters, variables, error, message):
    with pytest.raises(error, match=message):
        Layer(cp.Problem(cp.Minimize(a * cp.sum(x)), [x >= b]), parameters, variables)


@pytest.mark.parametrize(
    ("changes", "options", "error", "message"),
    [
        ({1: np.ones(4)}, {}, ValueError, r"parameter q must have shape \(3,\), or \(B, 3\) .*, not \(4,\)"),
        ({1: np.ones((2, 2, 3))}, {}, ValueError, "parameter q must have shape"),
        ({1: 1.0}, {}, ValueError, "parameter q must have shape"),
        ({1: np.ones((2, 3)), 3: np.ones(5)}, {}, ValueError, "q has 2, total has 5"),
        ({1: np.ones(3) * 1j}, {}, ValueError, "parameter q must be real"),
        ({1: None}, {}, TypeError, "parameter q needs a value"),
        ({4: 1.0}, {}, TypeError, r"takes 4 values \(P, q, cap, total\), but was given 5"),
        ({}, {"solver_args": {}}, TypeError, "no option solver_args"),
        ({}, {"start": (np.ones(3),)}, TypeError, "start must be a result"),
        ({}, {"smoothing": -1.0}, ValueError, "smoothing must be"),
    ],
)
def test_wrong_calls(changes, options, error, message):
    case = support.qp()
    layer, values = case.layer(), (dict(enumerate(case.values.values())) | changes).values()
    for function in (lambda *values: layer(*values, **options), jax.jit(lambda *v: layer.solve(*v, **options))):
        with pytest.raises(error, match=message):
            function(*values)
