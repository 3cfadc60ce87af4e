"""Measures one workload in a process of its own, so that its memory and its compilation are its own too.

The process takes a `Request` as JSON, and prints a `Trial` as JSON.
"""

import dataclasses
import functools
import json
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend
import numpy as np

from benchmarks import machine, report
from benchmarks.checks import correct_answers
from benchmarks.models import GROWTH, WORKLOADS, Workload
from benchmarks.race import OURS, REQUIRED_SHARE, Run, Timing, best_of_rounds, fastest, seconds_per_pass
from benchmarks.solvers.general import SOLVERS, Answers, Way, reference, value_and_gradient


class Request(NamedTuple):
    """What to measure, and for how long."""

    name: str
    solvers: list[str]
    gradient: bool
    rounds: int
    budget: float
    seed: int


@dataclasses.dataclass
class Measured(Timing):
    """A timing whose `size` is the workload's name."""

    factorizations: float | None = None
    """The mean over the members."""


@dataclasses.dataclass
class Trial:
    """What was measured of one workload, unless it was `skipped` or its process ended in a `failure`."""

    name: str
    shape: str = "–"
    count: int | None = None
    timings: list[Measured] = dataclasses.field(default_factory=list)
    gradient_solves: float | None = None
    """The time of value and gradient, over that of a solve."""
    gradient_finite: bool | None = None
    working_bytes: int | None = None
    """The temporary buffers of our compiled program."""
    idle_bytes: int | None = None
    """The peak resident memory before our first call: libraries and data."""
    peak_bytes: int | None = None
    """The same after our first call, which includes the compiler's."""
    skipped: str | None = None
    failure: str | None = None

    def best(self, *solvers: str) -> Measured | None:
        """The timing that counts for these solvers."""
        return fastest(timing for timing in self.timings if timing.solver in solvers)

    def lead(self, *peers: str) -> float | None:
        """How many times faster we are than the fastest of these peers, where both sides meet the accuracy."""
        ours, peer = self.best(OURS), self.best(*peers)
        if ours and ours.accurate and peer and peer.accurate:
            return peer.microseconds / ours.microseconds
        return None


def _working_bytes() -> int | None:
    """Read from the programs that have run, since lowering the call under `jit` would compile another."""
    programs = jax.extend.backend.get_backend().live_executables()
    return max((program.get_compiled_memory_stats().temp_size_in_bytes for program in programs), default=None)


class _Entrant(NamedTuple):
    timing: Measured
    run: Run
    answers: Answers
    first_seconds: float


def _enter(trial: Trial, solver: str, way: Way) -> _Entrant | None:
    """Make the first call. A peer that is absent or fails is recorded as such."""
    report.progress(f"{trial.name}: {solver}: {way.option}")
    timing = Measured(trial.name, solver, way.option)
    trial.timings.append(timing)
    try:
        run, began = way.load(), time.perf_counter()
        result = run()
        seconds = time.perf_counter() - began
        return _Entrant(timing, run, way.read(result), seconds)
    except Exception as error:
        if solver == OURS:
            raise
        cause = "not installed" if isinstance(error, ImportError) else f"{way.option} failed"
        timing.failure = f"{cause}: {' '.join(repr(error).split())[:120]}"
        return None


def _judge(workload: Workload, entrants: list[_Entrant]) -> None:
    truth = reference(workload)
    for timing, _, answers, _ in entrants:
        timing.count, timing.correct = workload.count, float(correct_answers(workload, answers, truth).mean())
        timing.accurate = timing.correct >= REQUIRED_SHARE
        if answers.factorizations is not None:
            timing.factorizations = float(answers.factorizations.mean())


def measure(workload: Workload, request: Request, solvers: Mapping[str, Any] = SOLVERS) -> Trial:
    """Check every way of running each solver, and time them in interleaved rounds."""
    trial = Trial(request.name, "{}x{}".format(*workload.shape), workload.count)

    def enter(solver: str) -> list[_Entrant]:
        return [entrant for way in solvers[solver](workload) if (entrant := _enter(trial, solver, way))]

    entrants, gradient = [], None
    if OURS in request.solvers:  # first, so that no peer and no gradient is in the figures for memory
        jax.devices()
        trial.idle_bytes = machine.peak_bytes()
        entrants += enter(OURS)
        trial.peak_bytes, trial.working_bytes = machine.peak_bytes(), _working_bytes()
        if request.gradient and (gradient := value_and_gradient(workload)):
            report.progress(f"{trial.name}: {OURS}: value and gradient")
            trial.gradient_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient()))
    for solver in dict.fromkeys(request.solvers):
        entrants += enter(solver) if solver != OURS else []
    _judge(workload, entrants)

    runs = [entrant.run for entrant in entrants] + ([gradient] if gradient else [])
    timers = [functools.partial(seconds_per_pass, [run], request.budget) for run in runs]
    best = best_of_rounds(timers, request.rounds)
    for entrant, seconds in zip(entrants, best, strict=False):
        entrant.timing.microseconds = 1e6 * seconds / workload.count
        if entrant.timing.option == "solve_batch":
            entrant.timing.compile_seconds = max(entrant.first_seconds - seconds, 0)
            trial.gradient_solves = best[-1] / seconds if gradient else None
    return trial


def measure_apart(request: Request, module: str = "trial", flags: Sequence[str] = ()) -> Trial:
    """The trial from a new process on one core."""
    with machine.launch(module, [*flags, json.dumps(request)], machine.cores()[-1:]) as process:
        try:
            output = process.communicate()[0]
        finally:
            process.kill()
    if process.returncode:
        return Trial(request.name, failure=f"its process ended with code {process.returncode}")
    fields = json.loads(output.splitlines()[-1])
    return Trial(**fields | {"timings": [Measured(**timing) for timing in fields["timings"]]})


def _answer(request: Request) -> Trial:
    try:
        workload = (WORKLOADS | GROWTH)[request.name](np.random.default_rng(request.seed))
    except ModuleNotFoundError as error:
        return Trial(request.name, skipped=f"its data come from {error.name}, which is not installed")
    return measure(workload, request)


if __name__ == "__main__":
    machine.confine()
    print(json.dumps(_answer(Request(*json.loads(sys.argv[1]))), default=vars))
