"""`solve_batch` in a new process on chosen cores, for the time of its first call and the gain from more cores.

The process answers each line of its input, a budget in seconds, with the time of one call.
"""

import contextlib
import json
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import fnipm_jax as fn
from benchmarks import machine
from benchmarks.checks import correct_points
from benchmarks.planted import TOL, planted_lps
from benchmarks.race import seconds_per_pass


class Fresh(NamedTuple):
    """A waiting process."""

    first_call_seconds: float
    correct: float
    seconds_per_call: Callable[[float], float]
    """Has it solve the batch for about this many seconds."""


@contextlib.contextmanager
def fresh_process(size: tuple[int, int], count: int, seed: int, cores: Sequence[int]) -> Iterator[Fresh]:
    """Start a process and wait for its first call."""
    with machine.launch("fresh", [*size, count, seed], cores) as process:

        def answer() -> Any:
            if not (line := process.stdout.readline()):
                raise RuntimeError(f"the timing process ended with code {process.wait()}")
            return json.loads(line)

        def seconds_per_call(budget: float) -> float:
            print(budget, file=process.stdin, flush=True)
            return answer()

        try:
            yield Fresh(*answer(), seconds_per_call)
        finally:
            process.kill()


def _serve(m: int, n: int, count: int, seed: int) -> None:
    machine.confine()
    lps = planted_lps(m, n, count, seed)
    problem = jax.device_put(fn.LP(lps.A, lps.b, lps.c))

    def run() -> fn.Solution:
        return jax.block_until_ready(fn.solve_batch(problem, tol=TOL))

    began = time.perf_counter()
    solution = run()
    seconds = time.perf_counter() - began
    print(json.dumps([seconds, correct_points(lps, np.asarray(solution.x)).mean()]), flush=True)
    for budget in sys.stdin:
        print(seconds_per_pass([run], float(budget)), flush=True)


if __name__ == "__main__":
    _serve(*map(int, sys.argv[1:]))
