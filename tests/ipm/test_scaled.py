"""Small problems with penalties, far bounds and unlike sizes, whose answers are known exactly.

Each is solved by `linprog`, and as an `LP` if that can state it. Most are padded to one shape, and their
data are traced, so that an entry point is compiled once for all of them.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
import scipy.optimize

import fnipm_jax as fn
from fnipm_jax import Status
from fnipm_jax.problems.solution import Certificate
from tests.support import as_numpy, planted_lps, relative_error

INF, LARGEST = np.inf, np.finfo(float).max
N, INEQUALITIES, EQUATIONS = 4, 3, 4
"""The shape to which small problems are padded."""


class Case(NamedTuple):
    """The arguments of `linprog`."""

    c: Any
    A_ub: Any
    b_ub: Any
    A_eq: Any
    b_eq: Any
    bounds: Any


def case(c, A_ub=(), b_ub=(), A_eq=(), b_eq=(), bounds=(0, INF)):
    c, b_ub, b_eq = (np.array(vector, float) for vector in (c, b_ub, b_eq))
    A_ub, A_eq = (np.array(matrix, float).reshape(-1, len(c)) for matrix in (A_ub, A_eq))
    return Case(c, A_ub, b_ub, A_eq, b_eq, np.broadcast_to(np.array(bounds, float), (len(c), 2)))


def padded(given):
    """With unused variables of cost 1, and rows 0 ≤ 1 and 0 = 0."""
    n, k, m = N - len(given.c), INEQUALITIES - len(given.b_ub), EQUATIONS - len(given.b_eq)
    return Case(
        np.r_[given.c, np.ones(n)],
        np.pad(given.A_ub, ((0, k), (0, n))),
        np.r_[given.b_ub, np.ones(k)],
        np.pad(given.A_eq, ((0, m), (0, n))),
        np.r_[given.b_eq, np.zeros(m)],
        np.r_[given.bounds, np.tile([0, INF], (n, 1))],
    )


def general(given):
    join = np.concatenate if isinstance(given.b_ub, np.ndarray) else jax.numpy.concatenate
    sides = join([np.full(len(given.b_ub), -INF, given.c.dtype), given.b_eq]), join([given.b_ub, given.b_eq])
    return fn.GeneralLP(join([given.A_ub, given.A_eq]), given.c, *sides, *given.bounds.T, given.c.dtype.type(0))


def standard(given):
    """With a slack for each inequality. The bounds must be x ≥ 0."""
    join = np.concatenate if isinstance(given.b_ub, np.ndarray) else jax.numpy.concatenate
    A, k = join([given.A_ub, given.A_eq]), len(given.b_ub)
    slacks, costs = np.eye(len(A), k, dtype=A.dtype), np.zeros(k, A.dtype)
    return fn.LP(join([A, slacks], 1), join([given.b_ub, given.b_eq]), join([given.c, costs]))


FORMS = {"linprog": general, "LP": standard}


def as_solution(result):
    y = np.r_[result.ineqlin.marginals, result.eqlin.marginals]
    s = result.lower.marginals + result.upper.marginals
    certificate = Certificate(*result.certificate)
    return fn.Solution(result.x, y, s, result.fun, result.status, result.nit, 0, None, None, certificate, None)


@functools.partial(jax.jit, static_argnums=0)
def traced(entry, given, tol):
    return fn.linprog(*given, tol=tol) if entry == "linprog" else fn.solve(FORMS[entry](given), tol=tol)


def checked(entry, given, status, value=None, tol=1e-8, plain=False):
    """Solve, and hold the answer to the known one and to `verify`."""
    if plain:
        result = fn.linprog(*given, tol=tol) if entry == "linprog" else fn.solve(FORMS[entry](given), tol=tol)
    else:
        result = traced(entry, given, tol)
    solution = as_solution(as_numpy(result)) if entry == "linprog" else as_numpy(result)
    assert Status(int(solution.status)) == status
    report = fn.verify(FORMS[entry](given), solution, tol)
    assert report, report
    if value is not None:
        assert relative_error(solution.objective, value) <= 10 * tol
    return solution


def assignment(M):
    return case([1, M, 3, 2], A_eq=[[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]], b_eq=[1] * 4)


def contradiction(c, B):
    """x₀ - x₁ ≥ 1, x₀ - x₁ ≤ 0 and x₀ + x₁ ≥ B."""
    return case(c, [[-1, 1], [1, -1], [-1, -1]], [-1, 0, -B])


def corner(bounds):
    """The optimum is -5, at (3, 1)."""
    return case([-1, -2], [[1, 1], [1, 3]], [4, 6], bounds=bounds)


NON_NEGATIVE = {
    **{f"assignment {M:g}": (assignment(M), Status.OPTIMAL, 3) for M in (1e12, 1e15, 1e20, 1e30)},
    "contradiction with a ray": (contradiction([-1, 0], 1e6), Status.PRIMAL_INFEASIBLE),
    "distant contradiction": (contradiction([1, 1], 1e9), Status.PRIMAL_INFEASIBLE),
    "contradiction beside a large row": (
        case([1, 1, 1], [[-1, 1, 0], [1, -1, 0]], [-1, 0], [[0, 0, 1]], [1e9]),
        Status.PRIMAL_INFEASIBLE,
    ),
}
FAR_BOUNDS = {
    "bounds of 1e30": (
        case([-1, 4], [[-3, 1], [1, 2]], [6, 4], bounds=[(-1e30, 1e30), (-3, 1e30)]),
        Status.OPTIMAL,
        -22,
    ),
    "unbounded below 1e30": (case([-1, -2], [[1, -1]], [1], bounds=(0, 1e30)), Status.DUAL_INFEASIBLE),
    "unbounded below 1e20": (case([-1, -2], [[1, -1]], [1], bounds=(0, 1e20)), Status.DUAL_INFEASIBLE),
    "unbounded below a row of 1e20": (case([-1, -2], [[1, 1]], [1e20]), Status.DUAL_INFEASIBLE),
    "bounds at the largest float": (corner((0, LARGEST)), Status.OPTIMAL, -5),
}
PAIRS = [(entry, name) for entry in FORMS for name in NON_NEGATIVE] + [("linprog", name) for name in FAR_BOUNDS]


@pytest.mark.parametrize(("entry", "name"), PAIRS)
def test_status_and_value(entry, name):
    given, *answer = (NON_NEGATIVE | FAR_BOUNDS)[name]
    checked(entry, padded(given), *answer)


@pytest.mark.slow
@pytest.mark.parametrize("name", NON_NEGATIVE | FAR_BOUNDS)
def test_status_and_value_of_a_plain_call(name):
    """Here the host sees the kinds of the rows and bounds, and may choose another model for them."""
    given, *answer = (NON_NEGATIVE | FAR_BOUNDS)[name]
    checked("linprog", padded(given), *answer, plain=True)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-3), (np.float32, 1e-4)])
@pytest.mark.parametrize("entry", FORMS)
def test_a_chain_that_grows_by_5_is_feasible(entry, dtype, tol):
    chain = case(np.ones(12), 5 * np.eye(12, k=-1) - np.eye(12), -np.eye(12)[0])
    chain = Case(*(array.astype(dtype) for array in chain))
    solution = checked(entry, chain, Status.OPTIMAL, (5**12 - 1) / 4, tol, plain=True)
    assert solution.x.dtype == dtype


@pytest.mark.parametrize("entry", FORMS)
def test_totals_that_differ_by_less_than_the_tolerance(entry):
    sums = np.r_[np.kron(np.eye(5), np.ones(5)), np.kron(np.ones(5), np.eye(5))]
    sides = np.r_[np.full(5, np.float32(0.2), float), np.full(5, 0.2)]
    costs = 1 + np.abs(np.arange(5) - np.arange(5)[:, None]).ravel()
    checked(entry, case(costs, A_eq=sums, b_eq=sides), Status.OPTIMAL, 1, 1e-4, plain=True)


@pytest.mark.slow
def test_only_the_proved_constants_blame_zeta():
    lps, optima = planted_lps(24, 5, 10)
    proved = 1 / (4 * np.sqrt(2) * 10)
    zeta = 10 * (optima.x + optima.s).max(1)
    for theta, tau in ((proved, 1 / 8), (proved, 0.9), (0.6, 1 / 8), (0.6, 0.9)):
        solutions = as_numpy(fn.solve_batch(lps, fn.FullNewton(zeta, theta, tau)))
        optimal = solutions.status == Status.OPTIMAL
        assert np.isin(solutions.status, [Status.OPTIMAL, Status.INACCURATE, Status.NUMERICAL_ERROR]).all()
        assert optimal.all() if (theta, tau) == (proved, 1 / 8) else theta == proved or not optimal.all()
        assert fn.verify(lps, solutions).passed[optimal].all()
    solutions = fn.solve_batch(lps, fn.FullNewton(1e-5 * zeta, proved, 1 / 8))
    assert (solutions.status == Status.ZETA_TOO_SMALL).all()


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("dtype", [">f8", np.longdouble])
@pytest.mark.parametrize("entry", FORMS)
def test_other_wide_floats_are_solved_in_float64(entry, dtype, x64):
    given = Case(*(array.astype(dtype) for array in corner((0, INF))))
    with jax.enable_x64(x64):
        if entry == "linprog":
            x = fn.linprog(*given).x
        else:
            lp = fn.LP(*(array.astype(dtype) for array in jax.tree.leaves(standard(corner((0, INF))))))
            solution = fn.solve(lp)
            assert fn.verify(lp, solution, 1e-8)
            x = solution.x
    assert x.dtype == np.float64
    np.testing.assert_allclose(x[:2], [3, 1], atol=1e-7)


@jax.jit
@jax.vmap
def jacobians_in_b(given):
    def x(b_ub):
        result = fn.linprog(given.c, given.A_ub, b_ub)
        return result.x, result.status

    return jax.jacfwd(x, has_aux=True)(given.b_ub)


@jax.jit
@jax.vmap
def smoothed_jacobians_in_c(given):
    def x(c):
        result = fn.linprog(*given._replace(c=c), smoothing=0.01, retry=False)
        return result.x, (result.x, result.status)

    return jax.jacfwd(x, has_aux=True)(given.c)


def barrier_jacobian(given, x, mu=0.01):
    """dx/dc at the minimiser of c·x - μ Σ log(b - Ax), which Newton's method finds from x."""
    for _ in range(20):
        scaled = given.A_ub / (given.b_ub - given.A_ub @ x)[:, None]
        jacobian = -np.linalg.inv(mu * scaled.T @ scaled)
        x = x + jacobian @ (given.c + mu * scaled.sum(0))
    return jacobian


@pytest.mark.slow
def test_a_point_below_the_quality_floor_is_an_error_without_a_derivative():
    """FullNewton gives up at once if θ is too large, and near the optimum if the tolerance is too small."""
    lps, optima = planted_lps(96, 5, 10)
    tol = np.resize([1e-8, 1e-18], 96)
    method = fn.FullNewton(10 * (optima.x + optima.s).max(1), np.where(tol < 1e-8, 0.05, 0.9), 1 / 8)

    def total(lps):
        solutions = fn.solve_batch(lps, method, tol)
        return solutions.objective.sum() + solutions.x.sum(), solutions

    gradient, solutions = as_numpy(jax.jit(jax.grad(total, has_aux=True))(lps))
    report = fn.verify(lps, solutions, tol)
    error = np.max([report.primal, report.dual, report.gap], axis=0)
    near, lost = solutions.status == Status.INACCURATE, solutions.status == Status.NUMERICAL_ERROR
    assert near.sum() >= 6 and lost.sum() >= 6
    floor = np.sqrt(np.maximum(tol, np.finfo(float).eps))
    assert (error <= floor)[near].all() and (error > floor)[lost].all()
    assert not any(leaf[lost].any() for leaf in jax.tree.leaves(gradient))
    assert np.abs(gradient.c[near]).max(1).min() > 0


def random_cases(count):
    """LPs of 10 inequalities in 6 variables, where x = 0 is strictly feasible and the rows bound x."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        A = rng.normal(size=(10, 6))
        A[-1] = -A[:-1].mean(0)
        yield case(rng.normal(size=6), A, rng.uniform(0.5, 1.5, 10))


def stacked(cases):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *cases)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [1e7, 1e12, 1e15])
def test_an_unused_penalty_leaves_random_jacobians_alone(penalty):
    plain = list(random_cases(50))
    dressed = stacked(case(np.r_[c, penalty], np.c_[A, -np.ones(10)], b) for c, A, b, *_ in plain)
    jacobians, status = jacobians_in_b(dressed)
    assert (status == Status.OPTIMAL).all()
    for (c, A, b, *_), jacobian in zip(plain, jacobians, strict=True):
        vertex = scipy.optimize.linprog(c, A, b)
        basic, active = np.flatnonzero(vertex.x > 1e-9), np.flatnonzero(vertex.slack < 1e-9)
        expected = np.zeros((7, 10))
        expected[np.ix_(basic, active)] = np.linalg.inv(A[np.ix_(active, basic)])
        np.testing.assert_allclose(jacobian, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("far", [INF, 1e6, 1e9, 1e15])
def test_far_bounds_leave_random_smoothed_jacobians_alone(far):
    cases = [case(*given[:3], bounds=(-far, far)) for given in random_cases(50)]
    jacobians, (points, status) = as_numpy(smoothed_jacobians_in_c(stacked(cases)))
    assert (status == Status.OPTIMAL).all()
    for given, jacobian, x in zip(cases, jacobians, points, strict=True):
        expected = barrier_jacobian(given, x)
        np.testing.assert_allclose(jacobian, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize(("order", "linear_solver"), [(3, "auto"), (10, "sparse"), (20, "auto")])
def test_transport_with_marginals_that_were_normalised_in_float32(order, linear_solver):
    rng, same, all_of = np.random.default_rng(order), np.eye(order), np.ones(order)
    masses = rng.uniform(0.1, 1, (50, 2, order)).astype(np.float32)
    masses /= masses.sum(-1, keepdims=True)
    A = np.vstack([np.kron(same, all_of), np.kron(all_of, same)])
    lps = fn.LP(A, masses.reshape(50, -1).astype(float), rng.uniform(0, 1, (50, order**2)))
    for tol in (1e-4, 1e-5, 1e-6):
        solutions = fn.solve_batch(lps, tol=tol, linear_solver=linear_solver)
        assert (np.asarray(solutions.status) == Status.OPTIMAL).all() and fn.verify(lps, solutions, tol)
        assert np.median(solutions.iterations) < 12
