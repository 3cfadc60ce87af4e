"""Crossover and `Simplex` against HiGHS, `verify` and finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from benchmarks import models
from benchmarks.dressings import dressed, judge
from benchmarks.solvers.drivers import highs_pivots
from fnipm_jax.problems.solution import Basis
from tests.pivots import support
from tests.pivots.support import INF, WAYS, M, N, batch_of, drawn, generic, member_of, padded, whole
from tests.support import member

pytest.importorskip("highspy")
pytestmark = pytest.mark.usefixtures("unoptimized")
each_way = pytest.mark.parametrize("way", WAYS)
STATUSES = {"kOptimal": 0, "kInfeasible": 2, "kUnbounded": 3}


def solved(lps, way, **options):
    return jax.device_get(fn.solve_batch(lps, **WAYS[way], **options))


def assert_as_highs(lps, solutions):
    assert (report := fn.verify(lps, solutions)), report
    for index, status in enumerate(solutions.status):
        reference = support.highs(lp := member_of(lps, index))
        assert status == STATUSES[reference.getModelStatus().name]
        if status == fn.Status.OPTIMAL:
            np.testing.assert_allclose(solutions.objective[index], reference.getObjectiveValue(), 1e-9, 1e-9)
            assert highs_pivots(lp, member(solutions.basis, index)) == 0
        else:
            assert (solutions.basis.columns[index] == -1).all()


@each_way
def test_degenerate_and_rank_deficient_lps(way):
    solutions = solved(lps := drawn(whole, 300), way)
    assert set(solutions.status) == {0, 2, 3}
    assert_as_highs(lps, solutions)
    if way == "simplex":
        assert (solutions.iterations[solutions.status != fn.Status.DUAL_INFEASIBLE] == 0).mean() > 0.9


@each_way
def test_lps_on_which_textbook_rules_cycle_or_take_every_vertex(way):
    beale = padded(
        [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]], [-0.75, 150, -0.02, 6], -INF, [0, 0, 1]
    )
    kuhn = padded([[-2, -9, 1, 9], [1 / 3, 1, -1 / 3, -2], [2, 3, -1, -12]], [-2, -3, 1, 12], -INF, [0, 0, 2])
    i = np.arange(M)
    klee_minty = padded(
        np.tril(2.0 ** (i[:, None] - i + 1), -1) + np.eye(M), -(2.0 ** i[::-1]), -INF, 5.0 ** (i + 1)
    )
    solutions = solved(lps := batch_of([beale, kuhn, klee_minty]), way)
    np.testing.assert_allclose(solutions.objective[:3], [-0.05, -2, -(5.0**M)], 1e-14)
    assert_as_highs(lps, solutions)


@each_way
def test_units_do_not_change_the_basis(way):
    rng = np.random.default_rng(1)
    plain = [generic(rng) for _ in range(40)]
    scaled = batch_of([support.in_other_units(rng, own, 4) for own in plain])
    expected, found = solved(batch_of(plain), way), solved(scaled, way)
    assert fn.verify(scaled, found) and (found.status == 0).all()
    jax.tree.map(np.testing.assert_array_equal, found.basis, expected.basis)


@each_way
def test_a_bad_member_has_its_own_status(way):
    lps = drawn(generic, 3)
    expected = solved(lps, way)
    lps.c[0, 0], lps.lower[1, 0] = np.nan, 5
    found = solved(lps, way)
    assert list(found.status) == [fn.Status.INVALID_INPUT, fn.Status.PRIMAL_INFEASIBLE, 0, 0]
    np.testing.assert_array_equal(found.x[2:], expected.x[2:])


def test_verify_refuses_a_wrong_basis():
    solution = member(solved(lps := drawn(generic, 1), "simplex"), 0)
    lp, (columns, rows) = member_of(lps, 0), solution.basis
    basic, held = np.argmax(columns == 1), np.argmax(columns != 1)

    def worst(place, code, **fields):
        changed = Basis(np.where(np.arange(N) == place, code, columns), rows)
        report = fn.verify(lp, dataclasses.replace(solution, basis=changed, **fields))
        return "passes" if report else report.worst

    assert worst(basic, 1) == "passes"
    assert f"column {basic} is nonbasic, but off its bound" in worst(basic, 0)
    assert f"the multiplier of column {held}" in worst(held, 1)
    assert "which its bounds do not allow" in worst(held, 3)


def test_verify_counts_a_basis_and_tests_its_rank():
    lp = fn.GeneralLP(np.ones((2, 2)), np.zeros(2), np.zeros(2), np.zeros(2), np.zeros(2), np.ones(2))
    zero, origin = np.zeros(2), member(solved(drawn(generic, 1), "simplex"), 0)
    origin = dataclasses.replace(
        origin, x=zero, y=zero, s=zero, objective=0.0, certificate=origin.certificate._make([zero] * 2)
    )
    reports = [
        fn.verify(lp, dataclasses.replace(origin, basis=Basis(*np.array(codes))))
        for codes in ([[1, 0], [0, 1]], [[1, 1], [0, 0]], [[1, 0], [0, 0]])
    ]
    assert reports[0] and "singular" in reports[1].worst and "must be 2" in reports[2].worst


@pytest.mark.parametrize("maximize", [False, True])
def test_ranging_equals_that_of_highs(maximize):
    lps, sign = drawn(generic, 20, maximize=maximize), -1 if maximize else 1
    solutions = solved(lps.replace(c=sign * lps.c, maximize=False), "simplex")
    solutions = dataclasses.replace(solutions, y=sign * solutions.y, s=sign * solutions.s)
    ranges = jax.device_get(fn.ranging(lps, solutions))
    for index in range(20):
        expected, own = support.highs(member_of(lps, index)).getRanging()[1], member(ranges, index)
        costs = sign * np.array([expected.col_cost_dn.value_[:N], expected.col_cost_up.value_[:N]])[::sign]
        np.testing.assert_allclose(own.costs, costs, 1e-8)
        for kind, found, codes in zip(("col", "row"), own[1:], member(solutions.basis, index), strict=True):
            theirs = np.array([getattr(expected, f"{kind}_bound_{way}").value_ for way in ("dn", "up")])
            np.testing.assert_allclose(np.array(found)[:, codes != 1], theirs[:, codes != 1], 1e-8)
        assert np.isnan(own.columns.lower[solutions.basis.columns[index] == 1]).all()


def test_the_limit_of_a_loose_row_can_move_up_to_its_activity():
    rows = [[1.0, 1], [1, 0], [0, 1], [1, 2], [1, -1]]
    lp = fn.GeneralLP(rows, [1.0, 2], [3, -INF, -2, 2, -INF], [INF, 7, INF, 9, INF], 0, None)
    ranges = fn.ranging(lp, fn.solve(lp, fn.Simplex())).rows  # x = (3, 0)
    np.testing.assert_array_equal(np.array(ranges)[:, 1:], [[3, -INF, -INF, np.nan], [INF, 0, 3, np.nan]])


@pytest.mark.parametrize("x64", [False, True])
def test_float32_ranging_keeps_the_ends_that_small_rates_set(x64):
    # The cost of x₀ moves the reduced cost of x₁ at the rate of 1e-5, which no scaling of A reveals.
    A = np.float32([[1, 1, 1 + 2**-16], [0, 1, 1]])
    lp = fn.LP(A, np.float32([2, 1]), np.float32([0, 1, 1 + 2**-5]))
    with jax.enable_x64(x64):
        solution = fn.solve(lp, fn.Simplex())
        batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), (lp, solution))
        for ranges in (fn.ranging(lp, solution), member(jax.jit(jax.vmap(fn.ranging))(*batch), 1)):
            assert ranges.costs.upper.dtype == np.float32 and ranges.costs.upper[0] == pytest.approx(2**11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("way", "bounds", "senses"),
    [
        ("simplex", (None, None), "EE"),
        ("simplex", ([-INF, 0.5, -INF], [INF, 0.5, INF]), ""),
        ("crossover", (None, None), ""),
    ],
)
def test_the_derivative_is_that_of_the_returned_basis_among_ties(way, bounds, senses):
    def vertex(t):
        sides = jnp.full(2, t[0])
        lp = fn.GeneralLP(np.ones((2, 3)), jnp.full(3, t[1]), sides, sides + 0, *bounds, row_senses=senses)
        solution = fn.solve(lp, retry=False, **WAYS[way])
        return jnp.append(solution.x, solution.y)

    @jax.jit
    def with_jacobians(t):
        value, linear = jax.linearize(vertex, t)
        return value, jax.jacfwd(linear)(t), jax.jacrev(linear)(t)

    t = np.array([2.0, 3.0])
    moves = [with_jacobians(t + step)[0] - with_jacobians(t - step)[0] for step in 1e-3 * np.eye(2)]
    differences = np.transpose(moves) / 2e-3
    assert abs(differences).sum() == pytest.approx(2)
    np.testing.assert_allclose(with_jacobians(t)[1:], [differences] * 2, atol=1e-7)


def test_ranging_says_what_it_lacks():
    solutions = solved(lps := drawn(whole, 300), "simplex")
    ranges = fn.ranging(lps, solutions)
    assert (np.isnan(ranges.costs.lower).all(1) == (solutions.status != 0)).all()
    assert not (ranges.costs.lower > lps.c).any() and not (ranges.costs.upper < lps.c).any()
    with pytest.raises(ValueError, match="solution must have a basis"):
        fn.ranging(lps, dataclasses.replace(solutions, basis=None))
    with pytest.raises(ValueError, match="basis.columns must have shape"):
        fn.ranging(fn.LP(np.ones((1, 2)), [1], [1, 1]), solutions)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (fn.SDP(np.eye(2)[None], [1], np.eye(2)), {"crossover": True}, "crossover needs an LP or a QP"),
        (fn.QP(np.eye(1), None, [1], None, None, None, None), WAYS["simplex"], "cannot take a quadratic"),
        (fn.LP([[1]], [1], [1]), {"crossover": True, "smoothing": 0.1}, "smoothing .* cannot go with a vertex"),
        (fn.LP([[1]], [1], [1]), WAYS["simplex"] | {"trace": True}, "no iterates"),
        *(
            (
                fn.LP(scipy.sparse.eye_array(3000, 6000), np.ones(3000), np.ones(6000)),
                way,
                "3,000 rows .* no such limit",
            )
            for way in WAYS.values()
        ),
    ],
)
def test_what_has_no_vertex_is_refused(problem, options, message):
    with pytest.raises(ValueError, match=message):
        fn.solve(problem, **options)


def test_options_are_checked():
    with pytest.raises(ValueError, match="max_pivots must be a whole number"):
        fn.Simplex(-1)
    with pytest.raises(TypeError, match="crossover must be True or False"):
        fn.solve(fn.LP([[1]], [1], [1]), crossover="on")


@pytest.mark.slow
def test_a_start_saves_the_pivots():
    first = solved(lps := drawn(generic, 40), "simplex")
    again = solved(lps, "simplex", start=first)
    assert first.outer_iterations.mean() > 3 and not again.outer_iterations.any()
    jax.tree.map(np.testing.assert_array_equal, again.basis, first.basis)
    assert_as_highs(moved := lps.replace(c=lps.c + 0.3), solved(moved, "simplex", start=first))


@pytest.mark.slow
def test_a_member_that_spends_its_budget_falls_back():
    solutions = jax.device_get(fn.solve_batch(lps := drawn(whole, 100), fn.Simplex(max_pivots=2)))
    assert 0.1 < (solutions.iterations > 0).mean() < 1
    assert_as_highs(lps, solutions)


@pytest.mark.slow
@pytest.mark.parametrize(("way", "points"), [("simplex", 16), ("crossover", 5)])
def test_transport_with_whole_data_and_ties_comes_back_whole(way, points):
    rng, A = np.random.default_rng(0), models.transport(np.random.default_rng(0), points, 1).A
    sides = rng.integers(0, 3, (64, points**2)) @ A.T.toarray()
    lps = fn.LP(A, sides, rng.integers(1, 4, (64, points**2)))
    solutions = solved(lps, way)
    assert (solutions.status == 0).all() and fn.verify(lps, solutions)
    assert (solutions.x % 1 == 0).all() and (solutions.y % 1 == 0).all()


@pytest.mark.slow
def test_members_that_share_a_matrix_start_from_the_first_or_from_their_own():
    workload = models.battery(np.random.default_rng(0), 48, 24)
    lps = workload.problem(c=workload.c[0] * np.random.default_rng(1).uniform(0.99, 1.01, workload.c.shape))
    first = solved(lps, "simplex")
    assert first.outer_iterations[0] == 0 and first.outer_iterations.mean() < 15 and not first.iterations.any()
    again = solved(lps, "simplex", start=first)
    assert fn.verify(lps, first) and fn.verify(lps, again) and not again.outer_iterations.any()
    lps.c[0] = np.nan
    np.testing.assert_allclose(solved(lps, "simplex").objective[1:], first.objective[1:], 1e-12)


@pytest.mark.slow
def test_float32():
    solutions = solved(lps := drawn(whole, 200, dtype=np.float32), "simplex")
    expected = solved(drawn(whole, 200), "simplex")
    assert solutions.x.dtype == np.float32 and (solutions.status == expected.status).mean() > 0.98
    definite = np.isin(solutions.status, [0, 2, 3])
    assert (solutions.status == expected.status)[definite].all() and fn.verify(lps, solutions).passed[
        definite
    ].all()
    np.testing.assert_allclose(solutions.objective[definite], expected.objective[definite], 1e-5, 1e-5)


@pytest.mark.slow
def test_dressed_problems_get_no_false_status():
    for batch in (dressed("GeneralLP", 600), dressed("GeneralLP", 200, kinds=["barely infeasible"])):
        verdicts = judge(batch, solved(batch.problem, "simplex"))
        assert not (verdicts.false_status | verdicts.wrong_value | verdicts.unverified).any()
        assert verdicts.no_answer.mean() < 0.02


@pytest.mark.slow
def test_derivatives_follow_the_basis():
    lps, weights = drawn(generic, 8), np.arange(N)

    def loss(lps):
        solutions = fn.solve_batch(lps, fn.Simplex(), retry=False)
        return (solutions.x @ weights + solutions.y.sum(1) + solutions.objective)[:-1].sum()

    rng = np.random.default_rng(0)
    change = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), lps)
    change = change.replace(row_upper=change.row_lower)
    gradient = jax.jit(jax.grad(loss))(lps)
    up, down = (loss(jax.tree.map(lambda a, d, h=h: a + h * d, lps, change)) for h in (1e-6, -1e-6))
    slope = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, change)))
    np.testing.assert_allclose(slope, (up - down) / 2e-6, 1e-6)


@pytest.mark.slow
@each_way
def test_no_rows(way):
    lp = fn.GeneralLP(np.zeros((0, 3)), [1, -1, 0], [], [], [-1, 0, -INF], [1, 2, INF])
    solution = fn.solve(lp, **WAYS[way])
    assert (
        list(solution.x) == [-1, 2, 0] and list(solution.basis.columns) == [0, 2, 3] and fn.verify(lp, solution)
    )
