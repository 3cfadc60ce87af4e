"""Each kind of solve passes XLA's GPU compiler. `make test-gpu` installs that and runs these."""

import pytest

from benchmarks import device_program, gpu_compiler
from benchmarks.gpu_cases import CASES

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not gpu_compiler.is_installed(), reason="XLA's GPU back end is absent: `make test-gpu`"),
]

MOST_LAUNCHES = {
    "LP": 105,
    "LP, float32": 100,
    "LP, gradient": 140,
    "QP": 140,
    "path-5": 160,
    "SOCP": 180,
    "SDP": 295,
    "exponential": 140,
    "power": 140,
    "Layer": 170,
    "Simplex": 110,
}


@pytest.mark.parametrize("name", MOST_LAUNCHES)
def test_launches_waits_and_memory(name):
    found = device_program.counts(CASES[name], gpu_compiler.CARDS["A100"], 4096)
    assert 20 < found["launches"] <= MOST_LAUNCHES[name]
    assert found["waits"] == 1
    assert found["working_bytes"] < 2 * found["planned_bytes"]


@pytest.mark.parametrize("name", ["FullNewton", "kappa", "max-cut"])
def test_the_methods_of_the_thesis_and_a_large_sparse_block_compile(name):
    compiled = gpu_compiler.compiled(gpu_compiler.CARDS["RTX3060"], *CASES[name].batch(4096))
    assert "while" in compiled.as_text() and "callback" not in compiled.as_text()
