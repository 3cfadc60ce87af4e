"""What can be shown of the GPU path without a GPU."""

import re

import jax
import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.batching import layout, tiles
from tests.support import planted_lps, planted_sdps, relative_error

LPS, OPTIMA = planted_lps(100, 5, 10)
SDPS, SDP_OPTIMA = planted_sdps(100, 4, 4)
PROGRAMS = {
    "lp": (fn.solve_batch, LPS),
    "sdp": (fn.solve_batch, SDPS),
    "linprog": (jax.vmap(lambda lp: fn.linprog(lp.c, lp.A, lp.b)), LPS),
    "gradient": (jax.grad(lambda lps: fn.solve_batch(lps, smoothing=0.1).x.sum()), LPS),
    "kappa": (jax.vmap(lambda lp: fn.kappa_bar(lp, 1.0)), LPS),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_programs_export_for_cuda_with_full_precision_and_no_host_call(name):
    function, problems = PROGRAMS[name]
    as_leaves = jax.jit(
        lambda leaves: jax.tree.leaves(function(jax.tree.structure(problems).unflatten(leaves)))
    )
    leaves = [np.float32(leaf) for leaf in jax.tree.leaves(problems)]
    text = jax.export.export(as_leaves, platforms=["cuda"])(leaves).mlir_module()

    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert all(call.startswith("cu") for call in calls), calls
    assert "callback" not in text and "stablehlo.while" in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    ("problems", "optima"), [(LPS, OPTIMA), pytest.param(SDPS, SDP_OPTIMA, marks=pytest.mark.slow)]
)
def test_the_gpu_layout_runs_on_the_cpu(monkeypatch, problems, optima):
    chosen = []

    def as_on_a_gpu(work, count, platform):
        chosen.append(layout.tile_width(work, count, "gpu"))
        return chosen[-1]

    monkeypatch.setattr(tiles, "tile_width", as_on_a_gpu)
    monkeypatch.setattr(tiles, "inline_tile", lambda work, count, _: layout.inline_tile(work, count, "gpu"))
    solutions = jax.jit(lambda problems: jax.vmap(fn.solve)(problems))(problems)
    assert chosen[0] == 100
    assert relative_error(solutions.objective, optima.objective).max() < 1e-6


def test_a_gpu_tile_follows_device_memory(monkeypatch):
    def width(gigabytes):
        monkeypatch.setattr(layout, "_device_bytes", lambda: gigabytes << 30)
        return layout.tile_width(layout.Work(1 << 20, None), 10**7, "gpu")

    assert (width(4), width(64)) == (1024, 16384)
