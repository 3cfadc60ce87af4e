"""Several devices. Their number is fixed when JAX starts, so each test runs in a process of its own."""

import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

quick = pytest.mark.usefixtures("quick_subprocesses")

PREAMBLE = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", {devices})
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
import fnipm_jax as fn
from tests.support import member, planted_lps, relative_error
"""


def run(devices, program):
    source = PREAMBLE.format(devices=devices) + textwrap.dedent(program)
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", source], cwd=root, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@quick
def test_four_devices_give_the_results_of_one():
    run(
        4,
        """
        lps, optima = planted_lps(128, 5, 10)
        one = fn.solve_batch(jax.device_put(lps, jax.devices()[1]), tile=32)
        four = fn.solve_batch(lps, tile=32)
        assert one.x.devices() == {jax.devices()[1]}
        assert [shard.data.shape for shard in four.x.addressable_shards] == [(32, 10)] * 4
        for ours, theirs in zip(jax.tree.leaves(four), jax.tree.leaves(one)):
            np.testing.assert_array_equal(ours, theirs)
        part = jax.tree.map(lambda leaf: leaf[:101], lps)  # The devices do not divide this batch.
        assert relative_error(fn.solve_batch(part, tile=32).objective, optima.objective[:101]).max() < 1e-7
        """,
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@quick
def test_a_sharding_is_respected_without_communication(kind):
    run(
        4,
        f"""
        lps, optima = planted_lps(64, 5, 10)
        mesh = jax.make_mesh((2,), ("data",), (AxisType.{kind},), devices=jax.devices()[2:])
        sharded = jax.device_put(lps, NamedSharding(mesh, P("data")))

        def loss(lps):
            solutions = fn.solve_batch(lps, retry={kind == "Explicit"})
            return (solutions.x**2).sum(), solutions

        program = jax.jit(jax.grad(loss, has_aux=True)).lower(sharded).compile()
        for collective in ("all-gather", "all-reduce", "all-to-all", "collective-permute"):
            assert collective not in program.as_text(), collective
        gradient, solutions = program(sharded)
        for result in (gradient.A, solutions.x):
            assert result.sharding.is_equivalent_to(sharded.A.sharding, result.ndim)
        assert relative_error(solutions.objective, optima.objective).max() < 1e-7
        for A, x, slope in zip(lps.A, optima.x, np.asarray(gradient.b)):
            np.testing.assert_allclose(slope @ A[:, x > 0], 2 * x[x > 0], atol=1e-4)
        """,
    )


@pytest.mark.slow
@quick
def test_inside_a_users_shard_map():
    run(
        4,
        """
        lps, optima = planted_lps(64, 5, 10)
        mesh = jax.make_mesh((4,), ("data",), (AxisType.Auto,))
        specs = {"in_specs": P("data"), "out_specs": P("data")}
        solve = jax.shard_map(lambda lps: fn.solve_batch(lps).objective, mesh=mesh, **specs)
        assert relative_error(jax.jit(solve)(lps), optima.objective).max() < 1e-7
        """,
    )


@pytest.mark.slow
@pytest.mark.parametrize(("count", "m", "n", "tile"), [(2048, 16, 32, 1024), (32, 100, 200, None)])
def test_two_devices_do_not_hang_in_batched_lapack_calls(count, m, n, tile):
    # jaxlib 0.10.2 deadlocks when each of two devices hands a large batched Cholesky to a pool of two threads.
    run(
        2,
        f"""
        lps, optima = planted_lps({count}, {m}, {n})
        for _ in range(5):
            assert relative_error(fn.solve_batch(lps, tile={tile}).objective, optima.objective).max() < 1e-6
        """,
    )
