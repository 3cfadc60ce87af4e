"""Each kind of solve passes XLA's GPU compiler. `make test-gpu` installs that and runs these."""

import pytest

from benchmarks import device_program, gpu_compiler
from benchmarks.gpu_cases import CASES

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not gpu_compiler.is_installed(), reason="XLA's GPU back end is absent: `make test-gpu`"),
]

MOST_LAUNCHES = {
    "LP, first attempt": 70,
    "QP, first attempt": 90,
    "Simplex": 18,
    "ActiveSet": 17,
}


@pytest.mark.parametrize("name", MOST_LAUNCHES)
def test_launches_waits_and_memory(name):
    found = device_program.counts(CASES[name], gpu_compiler.CARDS["A100"], 4096)
    assert 10 < found["launches"] <= MOST_LAUNCHES[name]
    assert found["waits"] == 1
    assert found["working_bytes"] < 2 * found["planned_bytes"]


def test_a_card_with_little_shared_memory():
    compiled = gpu_compiler.compiled(gpu_compiler.CARDS["RTX3060"], *CASES["battery-168"].batch(4096))
    assert "while" in compiled.as_text() and "callback" not in compiled.as_text()


def test_the_first_attempt_is_captured_as_one_cuda_graph(tmp_path):
    batch = CASES["LP, first attempt"].batch(4096)
    gpu_compiler.compiled(gpu_compiler.CARDS["A100"], *batch, captured=True, xla_dump_to=str(tmp_path))
    (dump,) = tmp_path.glob("*thunk_sequence_after_thunk_passes.txt")
    loops = [line for line in dump.read_text().splitlines() if "kWhile" in line]
    # What is not indented is run by the host.
    assert (
        dump.read_text().count("kCommandBuffer") == 1 and loops and all(line.startswith(" ") for line in loops)
    )
