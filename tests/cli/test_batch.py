"""Most runs solve 3x6 LPs in chunks of 8, so that they share one compilation."""

import logging
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.cli import batch_chunks, batch_sources
from fnipm_jax.runtime import memory
from fnipm_jax.storage import load_solutions
from fnipm_jax.storage.npz import open_npz

pytestmark = pytest.mark.usefixtures("unoptimized")

SMALL = ("--rows", 3, "--cols", 6, "--chunk", 8)


def planted(count, seed=0, generate=fn.random_lp, shape=(3, 6)):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed), np.arange(count))
    return jax.tree.map(np.array, jax.vmap(lambda key: generate(key, *shape))(keys))


@pytest.fixture
def no_solve(monkeypatch):
    monkeypatch.setattr(batch_chunks, "solve_batch", lambda *_, **__: pytest.fail("the solve began"))


def test_planted_lps(fnipm):
    run = fnipm("batch", *SMALL, "--count", 19, "--seed", 7, "--json", "--out", "out.npz")
    report, solution = run.report, load_solutions("out.npz")
    assert (run.code, report["statuses"], report["wrong"], report["seed"]) == (0, {"optimal": 19}, 0, 7)
    assert report["worst_objective_error"] < 1e-6 and report["worst_residual"] <= 1e-8
    assert report["mean_iterations"] == solution.iterations.mean()
    assert report["solves_per_second"] == pytest.approx(19 / report["solve_seconds"])
    assert "19/19" in run.err
    np.testing.assert_allclose(solution.objective, planted(19, seed=7)[1].objective, rtol=1e-6, atol=1e-6)
    assert os.listdir() == ["out.npz"]


def test_the_text_report(fnipm):
    run = fnipm("batch", *SMALL, "--count", "1e1", "--quiet")
    assert (run.code, run.err) == (0, "")
    for part in ("device", "10 optimal", "worst error", "problems/s", "compile", "generate"):
        assert part in run.out


def test_an_instance_depends_on_seed_and_index_alone():
    def costs(count, first, size, seed=0):
        return batch_sources.Planted(count, 3, 6, seed, False, np.dtype(float)).chunk(first, size)[0].c

    np.testing.assert_allclose(costs(100, 0, 8)[5:7], costs(7, 5, 2), rtol=1e-14)
    assert not np.allclose(costs(100, 0, 8), costs(100, 0, 8, seed=2**32))


def test_a_wrong_answer_is_caught(fnipm, monkeypatch):
    def with_doubled_costs(problem, **options):
        return fn.solve_batch(problem.replace(c=2 * problem.c), **options)

    monkeypatch.setattr(batch_chunks, "solve_batch", with_doubled_costs)
    run = fnipm("batch", *SMALL, "--count", 8, "--json")
    assert (run.code, run.report["statuses"], run.report["wrong"]) == (1, {"optimal": 8}, 8)


@pytest.mark.parametrize(
    ("save", "layout"),
    [(np.savez, np.asarray), (np.savez_compressed, np.asfortranarray), (np.savez, lambda a: a.astype(">f8"))],
)
def test_a_file_with_bad_members(fnipm, save, layout):
    lp, optimum = planted(19)
    lp.c[1, 0] = np.nan
    lp.A[9, 0], lp.b[9, 0] = 1, -1
    lp.A[18, :, 0], lp.c[18, 0] = 0, -1
    lp.b[18] = lp.A[18].sum(1)
    save("in.npz", A=layout(lp.A), b=layout(lp.b), c=layout(lp.c), upper=1)
    run = fnipm("batch", "in.npz", "--chunk", 8, "--json", "--out", "out.npz")
    assert run.code == 1 and "warning: in.npz: ignoring the arrays upper" in run.err
    assert run.report["statuses"] == {
        "optimal": 16,
        "invalid_input": 1,
        "primal_infeasible": 1,
        "dual_infeasible": 1,
    }
    solution = load_solutions("out.npz")
    good = solution.status == fn.Status.OPTIMAL
    assert list(np.flatnonzero(~good)) == [1, 9, 18]
    np.testing.assert_allclose(solution.objective[good], optimum.objective[good], rtol=1e-6, atol=1e-6)
    assert lp.b[9] @ solution.certificate.y[9] == pytest.approx(1)


def test_shared_integer_arrays_and_a_lone_problem(fnipm):
    np.savez("in.npz", A=[[1, 1]], b=[[2]], c=[3, 5])
    np.savez("lone.npz", A=[[1, 1]], b=[2], c=[3, 5])
    np.savez("many.npz", A=[[1, 1]], b=[[1], [2], [3]], c=[3, 5])
    for path, objective in (("in.npz", [6]), ("lone.npz", [6]), ("many.npz", [3, 6, 9])):
        assert fnipm("batch", path, "--chunk", 1, "--out", "out.npz").code == 0
        assert load_solutions("out.npz").objective == pytest.approx(objective)


def test_the_linear_solver_is_used(fnipm, caplog):
    with caplog.at_level(logging.DEBUG, "fnipm_jax"):
        run = fnipm("batch", *SMALL, "--count", 8, "--json", "--linear-solver", "sparse", "--out", "out.npz")
    assert (run.code, run.report["linear_solver"], run.report["statuses"]) == (0, "sparse", {"optimal": 8})
    assert "sparse with" in caplog.text and load_solutions("out.npz").x.shape == (8, 6)


def test_the_memory_estimate_sees_the_zeros_of_a_file(fnipm, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device: 2**26)
    A = np.tile(np.eye(100, dtype=np.int8), (20, 1))
    np.savez("in.npz", A=A, b=np.ones((2, 2000)), c=np.ones(100))
    assert "2,000 x 2,000 normal matrix" in fnipm("batch", "in.npz", "--linear-solver", "by_rows").refusal
    assert fnipm("batch", "in.npz", "--json").report["statuses"] == {"optimal": 2}


def test_padding_keeps_the_zeros_of_a_batched_matrix(tmp_path):
    np.savez(tmp_path / "in.npz", A=np.tile(np.eye(20, 30), (3, 1, 1)), b=np.ones(20), c=np.ones(30))
    with open_npz(tmp_path / "in.npz") as archive:
        source = batch_sources.Stored(archive, np.dtype(float))
        full, last, empty = (source.chunk(first, 2)[0].analyzed().A for first in (0, 2, 3))
    assert full.pattern == last.pattern == empty.pattern and np.isnan(empty.values).all()


GOOD = {"A": np.ones((4, 2, 3)), "b": np.ones((4, 2)), "c": np.ones(3)}


def test_a_file_of_qps(fnipm):
    """x₀ + x₁ = 1 leaves k(x₀² + x₀x₁ + x₁²) the least value 3k/4, and k < 0 is not convex."""
    np.savez("in.npz", P=np.multiply.outer([1, -1, 4], np.eye(2) + 1), A=[[1, 1]], b=[1], c=[0, 0])
    run = fnipm("batch", "in.npz", "--chunk", 2, "--json", "--out", "out.npz")
    assert (run.code, run.report["problem"]) == (1, "qp")
    assert run.report["statuses"] == {"optimal": 2, "invalid_input": 1}
    np.testing.assert_allclose(load_solutions("out.npz").objective, [0.75, np.nan, 3], rtol=1e-7)
    assert "3 QPs of 1x2" in fnipm("batch", "in.npz", "--chunk", 2).out


@pytest.mark.usefixtures("no_solve")
def test_a_method_for_lps_refuses_qps(fnipm):
    np.savez("in.npz", P=np.eye(3), **GOOD)
    refusal = fnipm("batch", "in.npz", "--method", "full-newton").refusal
    assert "in.npz: --method full-newton cannot take a quadratic objective" in refusal


@pytest.mark.parametrize("batched", ["", "P", "b", "PAbc"])
def test_chunks_of_qps_keep_their_equalities_through_the_padding(tmp_path, batched):
    one = {"P": np.eye(3, dtype=int) + 1, "A": np.ones((2, 3)), "b": np.ones(2), "c": np.arange(3)}
    arrays = one | {name: np.multiply.outer([1, 2, 3], one[name]) for name in batched}
    np.savez(tmp_path / "in.npz", **arrays)
    with open_npz(tmp_path / "in.npz") as archive:
        source = batch_sources.Stored(archive, np.dtype(np.float32))
        last, empty = source.chunk(source.count - 1, 2)[0], source.chunk(source.count, 2)[0]
    assert source.count == (3 if batched else 1) and source.outline.sizes() == {"m": 2, "n": 3}
    np.testing.assert_array_equal([last.offset, empty.offset], [[0, np.nan], [np.nan, np.nan]])
    for qp in (last, empty):
        assert isinstance(qp, fn.QP) and {leaf.dtype.name for leaf in jax.tree.leaves(qp)} == {"float32"}
        assert (qp.row_lower == qp.row_upper).all() and (qp.lower == 0).all() and (qp.upper == np.inf).all()
    for name, found in zip(one, (last.P, last.A, last.row_upper, last.c), strict=True):
        np.testing.assert_array_equal(found, arrays[name][[2, 0]] if name in batched else one[name])


@pytest.mark.usefixtures("no_solve")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"b": None}, "in.npz: there is no array b; the file holds A, c"),
        ({"C": np.eye(3)}, "both c and C"),
        ({"P": np.eye(2)}, "P must have shape (n, n) with n = 3, but its shape is (2, 2)"),
        ({"P": 1 - np.eye(3)}, "in.npz: P is not positive semidefinite"),
        ({"P": np.tri(3)}, "in.npz: P has only one triangle"),
        ({"P": np.ones(3)}, "P must have shape (n, n)"),
        ({"P": np.ones((5, 3, 3))}, "A has (4,), b has (4,), P has (5,)"),
        ({"P": np.eye(3), "b": np.ones(3)}, "b must have shape (m) with m = 2"),
        ({"P": np.eye(3), "c": None, "C": np.eye(3)}, "both P and C"),
        ({"c": np.ones(4)}, "c must have shape (n) with n = 3"),
        ({"c": 1.0}, "c must have shape (n)"),
        ({"b": np.ones((5, 2))}, "A has (4,), b has (5,)"),
        ({"A": np.ones((1, 4, 2, 3))}, "one leading batch axis"),
        ({"A": np.ones((2, 0)), "c": np.ones(0)}, "no variables"),
        ({"c": np.ones(3, complex)}, "real numbers"),
        ({"c": np.array(["1", "2", "3"])}, "real numbers"),
        ({"c": np.array([1, 2, None])}, "pickles are never loaded"),
    ],
)
def test_bad_arrays(fnipm, changes, message):
    np.savez("in.npz", **{name: array for name, array in (GOOD | changes).items() if array is not None})
    assert message in fnipm("batch", "in.npz", "--out", "out.npz").refusal
    assert os.listdir() == ["in.npz"]


@pytest.mark.usefixtures("no_solve")
def test_damage_is_found_before_the_solve(fnipm):
    np.savez("in.npz", A=np.ones((4000, 2, 3)), b=np.ones(2), c=np.ones(3))
    data = bytearray(Path("in.npz").read_bytes())
    data[-2000] ^= 1
    Path("in.npz").write_bytes(data)
    assert "array A is damaged" in fnipm("batch", "in.npz", "--quiet").refusal
    Path("in.npz").write_bytes(data[:-30])
    assert "truncated" in fnipm("batch", "in.npz").refusal


@pytest.mark.usefixtures("no_solve")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.npz", "absent.npz: No such file"),
        ("in.npz --count 3", "--count describes random problems"),
        ("in.npz --sdp", "--sdp describes random problems"),
        ("in.npz --out in.npz", "would overwrite the input"),
        ("--count -1", "--count: must be a whole number"),
        ("--cols 0", "--cols: must be a whole number"),
        ("--seed x", "--seed: must be a whole number"),
        ("--out out.csv", "ends in .npz"),
        ("--out absent/out.npz", "cannot write here"),
        ("--rows 9000 --cols 10", "9,000 x 9,000 normal matrix"),
        ("--rows 10 --cols 9000 --linear-solver by_variables", "9,000 x 9,000 normal matrix"),
        ("--sdp --linear-solver sparse", "PSD block"),
        ("--count 1e7 --chunk 1e7", "--chunk of 10,000,000"),
        ("--sdp --rows 1e9 --cols 1e9", "too large"),
    ],
)
def test_bad_options(fnipm, monkeypatch, arguments, message):
    monkeypatch.setattr(memory, "capacity", lambda device: 2**30)
    np.savez("in.npz", **GOOD)
    assert message in fnipm("batch", *arguments.split()).refusal


def test_a_sparse_factor_that_cannot_fit(fnipm, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device: 2**26)
    arguments = "--rows 500 --cols 1000 --linear-solver sparse --count 1"
    assert "a sparse factor" in fnipm("batch", *arguments.split()).refusal


def test_an_interrupt_leaves_the_earlier_file(fnipm, monkeypatch):
    def interrupted(self, with_solutions):
        raise KeyboardInterrupt

    Path("out.npz").write_text("earlier")
    monkeypatch.setattr(batch_chunks.Chunks, "results", interrupted)
    assert fnipm("batch", *SMALL, "--out", "out.npz").code == 130
    assert os.listdir() == ["out.npz"] and Path("out.npz").read_text() == "earlier"


def test_the_chunk_does_not_grow_with_the_batch():
    sources = [
        batch_sources.Planted(count, 16, 32, 0, False, np.dtype(float)) for count in (0, 3, 10**5, 10**9)
    ]
    assert [batch_chunks.chunk_size(source, "cpu") for source in sources] == [1, 4, 4096, 4096]


@pytest.mark.slow
def test_an_empty_batch(fnipm):
    run = fnipm("batch", *SMALL, "--count", 0, "--out", "out.npz")
    assert run.code == 0 and load_solutions("out.npz").x.shape == (0, 6)


@pytest.mark.slow
def test_float32_on_a_chosen_device(fnipm):
    report = fnipm(
        "batch", *SMALL, "--count", 8, "--float32", "--device", "cpu", "--json", "--out", "o.npz"
    ).report
    assert (report["statuses"], report["tol"], report["device_count"]) == ({"optimal": 8}, 1e-4, 1)
    assert load_solutions("o.npz").x.dtype == np.float32


@pytest.mark.slow
def test_sdps_planted_and_from_a_file(fnipm):
    sdp, optimum = planted(4, generate=fn.random_sdp, shape=(3, 3))
    np.savez("in.npz", A=sdp.A, b=sdp.b, C=sdp.C)
    for arguments in (["in.npz"], ["--sdp", "--count", 4, "--rows", 3, "--cols", 3]):
        run = fnipm("batch", *arguments, "--json", "--out", "out.npz")
        assert (run.code, run.report["problem"]) == (0, "sdp")
        np.testing.assert_allclose(load_solutions("out.npz").x, optimum.x, atol=1e-3)


def test_a_shared_matrix_that_is_not_symmetric_is_refused(fnipm):
    np.savez("skew.npz", A=np.eye(2)[None], b=[[1], [2]], C=[[1, 1], [0, 1]])
    assert "skew.npz: C is not symmetric" in fnipm("batch", "skew.npz").refusal
