"""Wrong arguments raise at once and by name, and precision follows the data."""

import itertools
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.problems.conic import DualForm

pytestmark = pytest.mark.usefixtures("unoptimized")

A, B, C = np.array([[1.0, 1.0]]), np.array([1.0]), np.array([1.0, 1 + 1e-9 + 1])
LP = fn.LP(A, B, C)
MASKED = np.ma.masked_equal([1.0, -999.0], -999)
SKEW = np.array([[1.0, 2.0], [0.0, 1.0]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fn.LP(A, np.ones(2), C), r"b must have shape \(m\) with m = 1"),
        (lambda: fn.LP(A, B, np.ones(3)), "c must have shape"),
        (lambda: fn.LP(C, B, C), "A must have shape"),
        (lambda: fn.LP([[1, 2], [3]], B, C), "A must be a rectangular array"),
        (lambda: fn.LP(A, B, C * 1j), "c must be real"),
        (lambda: fn.LP(A, B, MASKED), "c has masked"),
        (lambda: fn.LP([MASKED], B, C), "A has masked"),
        (lambda: fn.linprog([1, np.ma.masked]), "c has masked"),
        (lambda: fn.linprog(C, bounds=MASKED), "bounds has masked"),
        (lambda: fn.solve_qp(np.eye(2), C, lb=MASKED), "lb has masked"),
        (lambda: fn.solve(LP, start=(MASKED, B, C)), "start has masked"),
        (lambda: fn.solve_batch(fn.LP(A, B, np.ones((2, 2))), tol=MASKED), "tol has masked"),
        (lambda: fn.solve(fn.LP(A, None, C)), "b must have shape"),
        (lambda: fn.solve((A, B, C)), "problem must be"),
        (lambda: fn.solve(LP, method="simplex"), "method must be"),
        (lambda: fn.solve(LP, method=fn.Adaptive), "method must be"),
        (lambda: fn.solve(LP, tol=0), "tol must be"),
        (lambda: fn.solve(LP, tol=float("nan")), "tol must be"),
        (lambda: fn.solve(LP, tol=np.ones(2)), "tol must have shape"),
        (lambda: fn.solve(LP, max_iter=2.5), "max_iter must be"),
        (lambda: fn.solve(LP, smoothing=-1), "smoothing must be"),
        (lambda: fn.solve(LP, trace="yes"), "trace must be"),
        (lambda: fn.solve(LP, start=(C, C, C)), "start.y must have shape"),
        (lambda: fn.solve(LP, fn.FullNewton(), start=(C, B, C)), "start cannot be used"),
        (lambda: fn.solve(fn.LP(A, B, np.ones((3, 2)))), "c has the leading axes.*solve_batch"),
        (lambda: fn.solve_batch(LP), "batch axis"),
        (lambda: fn.solve_batch(fn.LP(A, np.ones((2, 1)), np.ones((3, 2)))), r"b has \(2,\), c has \(3,\)"),
        (lambda: fn.solve_batch(fn.LP(A, B, np.ones((3, 2))), tile=0), "tile must be"),
        (lambda: fn.Adaptive(order=1), "order must be"),
        (lambda: fn.solve(fn.SDP(np.eye(2)[None], B, SKEW)), "C is not symmetric"),
        (lambda: fn.solve(fn.SDP([np.eye(2), SKEW], C, np.eye(2))), r"A\[1\] is not symmetric"),
        (
            lambda: fn.solve(fn.ConeProgram(SKEW.reshape(1, 4), B, np.ones(4), [fn.PSD(2)])),
            r"A\[0\] is not symmetric",
        ),
        (lambda: fn.SDP(np.ones((1, 2, 3)), B, np.eye(2)), "A must have shape"),
        (lambda: fn.ConeProgram(A, B, C, [fn.SecondOrder(3)]), "cones cover 3"),
        (lambda: fn.ConeProgram(A, B, C, ["psd"]), "cones must hold"),
        (lambda: fn.PSD(-1), "size of PSD"),
        (lambda: fn.linprog(C, A_ub=A), "A_ub was given without b_ub"),
        (lambda: fn.linprog(C, b_eq=B), "b_eq was given without A_eq"),
        (lambda: fn.linprog(C, A, [1, 2]), "b_ub must have shape"),
        (lambda: fn.linprog(C, np.ones((1, 3)), B), "A_ub must have shape"),
        (lambda: fn.linprog(C, bounds=[(0, 1)] * 3), "bounds must be"),
        (lambda: fn.linprog(C, bounds=("low", "high")), "bounds must be"),
        (lambda: fn.linprog(np.ones((2, 2))), "c must be a vector"),
        (lambda: fn.random_lp(jax.random.key(0), 2, 0), "n must be"),
        (lambda: fn.random_lp(jax.random.key(0), 2, 3, distribution="cauchy"), "distribution must be"),
        (lambda: fn.random_sdp(jax.random.key(0), 2, 3, rank=4), "rank must be"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_an_array_with_an_empty_mask_is_solved():
    assert fn.solve(fn.LP(A, B, np.ma.masked_invalid(C))).objective == pytest.approx(1)


def test_importing_changes_no_setting():
    program = (
        "import jax; before = dict(jax.config.values); import fnipm_jax; assert before == jax.config.values"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)


def test_float64_data_are_solved_in_float64_with_x64_off():
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("error")
        for lp in (LP, fn.LP([[1, 1]], [1], [1, 2])):
            solution = fn.solve(lp)
            assert solution.x.dtype == np.float64 and abs(solution.objective - 1) < 1e-8
        assert jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize(
    "call", [lambda: jax.eval_shape(fn.solve, LP), lambda: jax.eval_shape(lambda: fn.solve(LP))]
)
def test_under_a_transform_the_cut_to_float32_warns(call):
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        assert call().x.dtype == np.float32


@pytest.mark.parametrize("x64", [False, True])
def test_float32_data_stay_float32_without_a_warning(x64):
    single = jax.tree.map(np.float32, LP)
    with jax.enable_x64(x64), warnings.catch_warnings():
        warnings.simplefilter("error")
        assert jax.eval_shape(fn.solve, single).x.dtype == np.float32
        assert (
            jax.eval_shape(lambda c: fn.linprog(c, single.A, single.b, bounds=(0, 1)), single.c).x.dtype
            == np.float32
        )


def test_a_solution_prints_as_a_short_summary():
    solution = fn.solve(LP)
    assert repr(solution).startswith("Solution(OPTIMAL, objective=1")
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), solution)
    batch.status[1] = fn.Status.PRIMAL_INFEASIBLE
    assert repr(batch).startswith("Solution(batch of 3, 2 OPTIMAL, 1 PRIMAL_INFEASIBLE, iterations mean")


def test_jit_cannot_take_one_class_for_another():
    cones = (np.ones((1, 2)), np.ones(1), np.ones(2), [fn.NonNegative(2)])
    values = [fn.Adaptive(), fn.FullNewton(), fn.ConeProgram(*cones), DualForm(*cones)]
    structures = map(jax.tree.structure, values + [kind() for kind in fn.classical.METHODS.values()])
    assert [pair for pair in itertools.combinations(structures, 2) if pair[0] == pair[1]] == []


def test_none_in_a_list_of_bounds_is_no_bound():
    lp = fn.GeneralLP(np.eye(2), [1, 1], [1, None], (None, 2), [[0, None], [None, 0]], [jnp.ones(()), None])
    found = np.vstack([lp.row_lower, lp.row_upper, lp.lower, lp.upper])
    np.testing.assert_array_equal(found, [[1, -np.inf], [np.inf, 2], [0, -np.inf], [-np.inf, 0], [1, np.inf]])
    result = fn.solve_qp(np.eye(2), [1, 1], lb=[0, None], method=fn.ActiveSet())
    np.testing.assert_allclose(result.x, [0, -1], atol=1e-14)
