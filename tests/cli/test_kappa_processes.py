"""`fnipm kappa` in child processes, which are killed, or work together on the loopback interface."""

import contextlib
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

# Results are compared to the last bit, so this process compiles as its children do.
pytestmark = pytest.mark.slow

CHUNKS, TIMEOUT = 300, 240
KAPPA = ["kappa", "--sizes", "2x4", "--chunk", "8", "--count", str(8 * CHUNKS), "--json"]


@contextlib.contextmanager
def started(count):
    """`count` processes that write to the folder "run"."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        group = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--process-count", str(count)]
    with contextlib.ExitStack() as stack:
        processes = []
        for index in range(count):
            own = [*group, "--process-id", str(index)] if count > 1 else []
            command = [sys.executable, "-m", "fnipm_jax", *KAPPA, "--out", "run", *own]
            process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        yield processes


def finished_chunks():
    """Each chunk's inode, which a rewrite would change."""
    return {path.name: path.stat().st_ino for path in Path("run").glob("*.npz")}


def test_a_killed_run_resumes_with_no_chunk_lost(fnipm):
    with started(1) as processes:
        deadline = time.monotonic() + TIMEOUT
        while len(finished_chunks()) < 3:
            assert time.monotonic() < deadline and all(process.poll() is None for process in processes)
            time.sleep(0.002)
    before = finished_chunks()
    assert 3 <= len(before) < CHUNKS
    assert fnipm(*KAPPA, "--out", "run").report == fnipm(*KAPPA).report
    assert before.items() <= finished_chunks().items()


def test_a_survivor_finishes_the_chunks_of_a_process_that_died(fnipm):
    with started(2) as (survivor, victim):
        deadline = time.monotonic() + TIMEOUT
        while not finished_chunks():
            assert time.monotonic() < deadline and victim.poll() is None
            time.sleep(0.002)
        victim.kill()
        while len(finished_chunks()) < CHUNKS and survivor.poll() is None:
            assert time.monotonic() < deadline
            time.sleep(0.05)
    assert len(finished_chunks()) == CHUNKS
    assert fnipm(*KAPPA, "--out", "run").report == fnipm(*KAPPA).report
