"""The plan follows a problem's structure, whichever class states it. Nothing here is compiled."""

import logging

import jax
import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from fnipm_jax.runtime import programs, tiles

COUNT = 64
RNG = np.random.default_rng(0)


class Planned(Exception):
    """Ends a call once its plan is known."""


@pytest.fixture
def plan_of(monkeypatch):
    choose = tiles.choose

    def stop(*arguments):
        raise Planned(choose(*arguments))

    def plan_of(call):
        with pytest.raises(Planned) as caught:
            call()
        return caught.value.args[0]

    monkeypatch.setattr(tiles, "choose", stop)
    programs.watch.clear()
    return plan_of


def grid(side):
    """The incidence matrix of a square grid."""
    path, same = np.diff(np.eye(side), axis=0).T, np.eye(side)
    return np.hstack([np.kron(path, same), np.kron(same, path)])


def calls(A, **options):
    """A batch of costs for Ax = b and x ≥ 0, through each entry point."""
    n = A.shape[1]
    b, c = A @ np.ones(n), RNG.uniform(1, 2, (COUNT, n))
    return [
        lambda: fn.solve_batch(fn.LP(A, b, c), **options),
        lambda: fn.solve_batch(fn.GeneralLP(A, c, b, b, np.zeros(n), np.full(n, np.inf)), **options),
        lambda: jax.vmap(lambda c: fn.linprog(c, A_eq=A, b_eq=b, **options))(c),
        lambda: jax.jit(jax.vmap(lambda c: fn.solve(fn.LP(A, b, c), **options)))(c),
    ]


@pytest.mark.parametrize(
    ("A", "solver"),
    [
        (grid(11), "sparse"),
        (scipy.sparse.csr_array(grid(11)), "sparse"),
        (RNG.normal(size=(15, 31)), "by_rows"),
    ],
    ids=["mostly zeros", "sparse", "dense"],
)
def test_every_entry_point_gets_one_plan(plan_of, A, solver):
    plans = [plan_of(call) for call in calls(A)]
    assert plans[0].linear_solver == solver
    assert {str(plan) for plan in plans} == {str(plans[0])}


def test_a_tall_problem_is_solved_by_variables(plan_of):
    A, b, c = RNG.normal(size=(COUNT, 200, 6)), np.ones(200), np.ones(6)
    free = np.full(6, -np.inf), np.full(6, np.inf)
    plans = [
        plan_of(lambda: fn.solve_batch(fn.GeneralLP(A, c, np.full(200, -np.inf), b, *free))),
        plan_of(lambda: jax.vmap(lambda A: fn.linprog(c, A, b, bounds=(None, None)))(A)),
        plan_of(lambda: fn.linprog(c, A[0], b)),
    ]
    assert [plan.linear_solver for plan in plans] == ["by_variables"] * 3


@pytest.mark.parametrize("solver", ["by_rows", "by_variables", "sparse"])
def test_a_named_solver_is_taken(plan_of, solver):
    assert {plan_of(call).linear_solver for call in calls(grid(3), linear_solver=solver)} == {solver}


def test_the_plan_is_logged(caplog):
    with caplog.at_level(logging.DEBUG, "fnipm_jax"):
        jax.jit(fn.solve_batch).lower(fn.LP(np.ones((1, 2)), np.ones((7, 1)), np.ones(2)))
    assert any(message.startswith("7 members: by_rows with ") for message in caplog.messages)


def test_a_wrong_solver_is_refused():
    with pytest.raises(ValueError, match="linear_solver must be one of auto, by_rows"):
        fn.linprog([1], linear_solver="dense")
    with pytest.raises(ValueError, match="PSD block"):
        fn.solve(fn.SDP(np.eye(2)[None], np.ones(1), np.eye(2)), linear_solver="sparse")
