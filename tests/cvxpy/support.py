"""Problems for the layer, and CVXPY's answers to them."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fnipm_jax.cvxpy import Layer

TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


class Case(NamedTuple):
    problem: cp.Problem
    values: dict
    gp: bool = False

    def layer(self):
        return Layer(self.problem, list(self.values), self.problem.variables(), gp=self.gp)

    def reference(self, *values):
        """Clarabel's variables, duals and value. The parameters are constants to it, with no DPP map."""
        for parameter, value in zip(self.values, values or self.values.values(), strict=True):
            if parameter.sparse_idx is None:
                parameter.value = np.asarray(value)
            else:
                parameter.value_sparse = sp.coo_array(
                    (value[parameter.sparse_idx], parameter.sparse_idx), value.shape
                )
        self.problem.solve(cp.CLARABEL, gp=self.gp, ignore_dpp=True, **TIGHT)
        variables = [
            dense(v.value if v.sparse_idx is None else v.value_sparse) for v in self.problem.variables()
        ]
        duals = [constraint.dual_value for constraint in self.problem.constraints]
        return (
            variables,
            [tuple(dual) if isinstance(dual, list) else dual for dual in duals],
            self.problem.value,
        )


def dense(value):
    return value.toarray() if sp.issparse(value) else value


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape)


def gram(n):
    return normal(n, n) @ normal(n, n).T + np.eye(n)


def lp():
    x, c, A, b = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter((2, 3)), cp.Parameter(2)
    problem = cp.Problem(cp.Maximize(c @ x + cp.sum(b) + 1), [A @ x <= b, cp.sum(x) == 1, 2 * x[0] <= 0.5])
    return Case(
        problem, {c: np.array([3.0, 2, 1]), A: np.array([[1.0, 2, 0], [0, 1, 1]]), b: np.array([1.0, 2])}
    )


def qp():
    x, P, q = cp.Variable(3, name="x"), cp.Parameter((3, 3), PSD=True, name="P"), cp.Parameter(3, name="q")
    cap, total = cp.Parameter(3, name="cap"), cp.Parameter(nonneg=True, name="total")
    constraints = [cp.sum(x) == total, x >= 0, 2 * x <= cap, x[0] - x[1] <= 1]
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x), constraints)
    P0 = np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])
    return Case(problem, {P: P0, q: np.array([-3.0, 0, -0.5]), cap: np.array([1.0, 2, 2]), total: 1.0})


def lasso():
    x, A, b, weight = cp.Variable(3), cp.Parameter((5, 3)), cp.Parameter(5), cp.Parameter(nonneg=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(A @ x - b) + weight * cp.norm1(x) + weight * cp.sum_squares(x))
    )
    return Case(problem, {A: normal(5, 3), b: normal(5), weight: 0.3})


def bounds():
    low, high, target = cp.Parameter(), cp.Parameter((2, 3)), cp.Parameter((2, 3))
    X, y = cp.Variable((2, 3), bounds=[low, high]), cp.Variable(2, bounds=[np.array([-np.inf, 2]), 3])
    objective = cp.sum_squares(X - target) + cp.sum_squares(y - 1)
    problem = cp.Problem(cp.Minimize(objective), [X[0, 0] >= 0.3, y <= np.array([np.inf, 2.5]), y[0] == low])
    return Case(problem, {low: -0.2, high: 0.4 + abs(normal(2, 3, seed=1)), target: 2 * normal(2, 3)})


def structured():
    S, D, W = (
        cp.Variable((3, 3), symmetric=True),
        cp.Variable((3, 3), diag=True),
        cp.Variable((2, 3, 2), nonpos=True),
    )
    where = ([0, 1, 2], [2, 0, 1])
    E, T = cp.Variable((3, 3), sparsity=where), cp.Parameter((2, 3, 2))
    Q, G, H = (
        cp.Parameter((3, 3), symmetric=True),
        cp.Parameter((3, 3), diag=True),
        cp.Parameter((3, 3), sparsity=where),
    )
    terms = [S - Q - normal(3, 3), D - G - Q, E - H - Q, W - T]
    mask = np.zeros((3, 3))
    mask[where] = 1
    values = {Q: gram(3), G: np.diag(normal(3)), H: mask * normal(3, 3), T: normal(2, 3, 2)}
    return Case(cp.Problem(cp.Minimize(sum(map(cp.sum_squares, terms))), [S[0] <= 1]), values)


def ball():
    x, c, centre, radius = cp.Variable(3), cp.Parameter(3), cp.Parameter(3), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Minimize(c @ x), [cp.SOC(radius, x - centre)])
    return Case(problem, {c: np.array([1.0, -2, 2]), centre: normal(3), radius: 1.5})


def regression():
    x, A, b = cp.Variable(3), cp.Parameter((6, 3)), cp.Parameter(6)
    constraints = [cp.sum(x) == 1, x >= 0, x <= np.array([np.inf, 1e30, 5])]
    return Case(cp.Problem(cp.Minimize(cp.norm(A @ x - b)), constraints), {A: normal(6, 3), b: normal(6)})


def quadratic_with_cone():
    x, target, F = cp.Variable(3), cp.Parameter(3), cp.Parameter((2, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - target @ x), [cp.norm(F @ x) <= 0.1, x >= -0.1])
    return Case(problem, {target: normal(3), F: normal(2, 3)})


def eigenvalue():
    X, C = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3), symmetric=True)
    return Case(cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1]), {C: gram(3)})


def matrix_inequality():
    t, C = cp.Variable(), cp.Parameter((3, 3), PSD=True)
    return Case(cp.Problem(cp.Maximize(t), [C - t * np.eye(3) >> 0]), {C: gram(3)})


def shifted_cone():
    X, C, a = cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3)), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [X >> np.eye(3) / 10, a @ cp.diag(X) == 1])
    return Case(problem, {C: normal(3, 3), a: np.array([1.0, 2, 3])})


def softmax():
    x, scores = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    return Case(problem, {scores: normal(3)})


def logistic():
    w, Z = cp.Variable(2), cp.Parameter((5, 2))
    return Case(cp.Problem(cp.Minimize(cp.sum(cp.logistic(Z @ w)) + cp.norm(w) / 10)), {Z: normal(5, 2)})


def cones():
    x, y, t, prices = cp.Variable(2), cp.Variable(2), cp.Variable(2), cp.Parameter(2, pos=True)
    constraints = [
        cp.PowCone3D(x[0], x[1], t[0], 0.3),
        cp.ExpCone(t[1], y[0], y[1]),
        prices @ (x + y) <= 1,
        y[0] == 0.1,
    ]
    return Case(cp.Problem(cp.Maximize(cp.sum(t)), constraints), {prices: np.array([1.0, 2])})


def geometric():
    x, y = cp.Variable(pos=True), cp.Variable(2, pos=True)
    a, b, power = cp.Parameter(pos=True), cp.Parameter(2, pos=True), cp.Parameter(pos=True)
    constraints = [a * x + b @ y <= 3, x**power <= power * y[0]]
    return Case(
        cp.Problem(cp.Maximize(x * cp.prod(y)), constraints), {a: 2.0, b: np.array([3.0, 1]), power: 0.7}, True
    )


def hermitian():
    X, z = cp.Variable((2, 2), hermitian=True), cp.Variable(2, complex=True)
    C, w = cp.Parameter((2, 2), hermitian=True), cp.Parameter(2, complex=True)
    objective = cp.real(cp.trace(C @ X)) + cp.norm(z - w) + cp.sum_squares(cp.abs(z))
    # Not X >> 0: the dual of its real form is not unique, so two solvers need not agree on it.
    problem = cp.Problem(cp.Minimize(objective), [cp.norm(X, "fro") <= 1, cp.sum(z) == 1j])
    return Case(problem, {C: np.array([[1, 2 + 1j], [2 - 1j, 3]]), w: np.array([1 + 2j, -1j])})


def parameters_inside_atoms():
    x, target, knee, w = (
        cp.Variable(3),
        cp.Parameter(3),
        cp.Parameter(nonneg=True),
        cp.Parameter(2, nonneg=True),
    )
    objective = cp.sum(cp.huber(x - target, knee)) + cp.dotsort(x, w) + cp.sum_squares(x) + cp.square(knee)
    return Case(cp.Problem(cp.Minimize(objective)), {target: 3 * normal(3), knee: 0.4, w: np.array([1.0, 0.5])})


def constant():
    x = cp.Variable(2)
    return Case(cp.Problem(cp.Minimize(cp.sum_squares(x - 1))), {})


CASES = [
    *(lp, qp, lasso, bounds, structured, ball, regression, quadratic_with_cone, eigenvalue),
    *(
        matrix_inequality,
        shifted_cone,
        softmax,
        logistic,
        cones,
        geometric,
        hermitian,
        parameters_inside_atoms,
        constant,
    ),
]
