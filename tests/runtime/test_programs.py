"""A process that solves many shapes must not run out of memory mappings."""

import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from fnipm_jax.runtime import programs


def mappings():
    return len(Path("/proc/self/maps").read_bytes().splitlines())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_programs_are_dropped_near_the_limit(monkeypatch):
    def solve(n):
        lps = fn.LP(scipy.sparse.eye(n), np.ones((1, n)), np.ones(n))
        assert np.asarray(fn.solve_batch(lps).objective) == pytest.approx([n])
        return mappings()

    solve(2)
    first, second = solve(3), solve(4)
    monkeypatch.setattr(programs, "FULL", 0.0)
    assert solve(5) < first < second
