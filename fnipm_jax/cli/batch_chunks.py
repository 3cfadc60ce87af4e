"""Solving a batch in chunks of one compiled shape, which the processes take in turn."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any

import jax

from fnipm_jax.api import solve_batch
from fnipm_jax.cli.batch_sources import BatchSource
from fnipm_jax.cli.batch_tally import Marks
from fnipm_jax.cli.runtime import Runtime
from fnipm_jax.problems.solution import Solution
from fnipm_jax.runtime.interrupts import interruptible

CPU_CHUNK_BYTES = 32 << 20
ACCELERATOR_CHUNK_BYTES = 512 << 20


def chunk_size(source: BatchSource, platform: str) -> int:
    """The problems in a chunk: a power of two, so that batches of any length share a cached program."""
    x, y, s = map(math.prod, source.outline.solution_shapes())
    member = 8 * (source.member_entries(shared=False) + 2 * x + 2 * y + s + 8)
    fitting = max((CPU_CHUNK_BYTES if platform == "cpu" else ACCELERATOR_CHUNK_BYTES) // member, 1)
    return min(1 << fitting.bit_length() - 1, 1 << max(source.count - 1, 0).bit_length())


class Chunks:
    """Solves all problems of a source, a chunk at a time.

    Attributes:
        seconds: what this process has spent to "compile", to get its "input", and to "solve".
        device_count: how many of this process's devices hold a chunk's solutions.
    """

    def __init__(
        self, source: BatchSource, size: int, options: dict[str, Any], place: Runtime, pin: bool
    ) -> None:
        self._source, self._size, self._options, self._place, self._pin = source, size, options, place, pin
        self.seconds = {"compile": 0.0, "input": 0.0, "solve": 0.0}
        self.device_count = 1

    def compile(self) -> Solution:
        """Compile, by solving a chunk that is all padding. Returns a solution with no members."""
        reading = "compile" if self._source.seed is not None else "input"
        solution, _ = self._solve(self._source.count, reading, "compile")
        return _head(solution, 0)

    def results(self, with_solutions: bool) -> Iterator[tuple[Marks, Solution | None]]:
        """The chunks of all processes, in order and without padding. Every process must run through them."""
        size, count, place = self._size, self._source.count, self._place
        for first in range(0, count, size * place.process_count):
            solution, marks = self._solve(first + size * place.process_index, "input", "solve")
            for index, part in enumerate(place.gather((marks, solution if with_solutions else None))):
                if (left := count - first - size * index) > 0:
                    yield _head(part, left)

    def _solve(self, first: int, input_clock: str, solve_clock: str) -> tuple[Solution, Marks]:
        with self._timed(input_clock):
            problem, planted = self._source.chunk(first, self._size)
            problem = jax.block_until_ready(jax.device_put(problem, self._place.device if self._pin else None))
        with self._timed(solve_clock), interruptible():
            solution = jax.block_until_ready(solve_batch(problem, **self._options))
        self.device_count = len(solution.status.devices())
        solution = jax.device_get(solution)
        return solution, Marks.of(solution, planted)

    @contextlib.contextmanager
    def _timed(self, clock: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[clock] += time.perf_counter() - began


def _head(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[:count], tree)
