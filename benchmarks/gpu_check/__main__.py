"""Checks the solver's answers on this machine's GPU, and times it. The exit status is 1 if a case fails."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import options
from benchmarks.gpu_check.checks import CHECKS, ONLY_FLOAT64
from benchmarks.gpu_check.timings import WAYS
from fnipm_jax.runtime.chunks import cores

SIZES = (256, 4096, 65536, 1 << 20)
AT_EVERY_SIZE = ("LP, jit", "LP, outside jit", "LP, captured", "LP, first attempt")
FIRST_ORDER = "LP, MPAX"
"""A first-order method, whose slowest member may need very many steps to reach the tolerance."""
PROCESS_GIBIBYTES = 2
"""What a process may take of the card while others run, for its context and a small batch."""


class Case(NamedTuple):
    """A check or a timing. `platform` is "cpu" for the run that the GPU is compared with."""

    kind: str
    name: str
    dtype: str
    count: int
    platform: str = ""

    def __str__(self) -> str:
        detail = self.dtype if self.kind == "check" else f"{self.count:,} members"
        return f"{self.kind}: {self.name} ({detail}{', on the CPU' * bool(self.platform)})"


def _checks(count: int) -> Iterator[Case]:
    for dtype in ("float64", "float32"):
        names = [name for name in CHECKS if dtype == "float64" or name not in ONLY_FLOAT64]
        yield from (Case("check", name, dtype, count) for name in names)


def _timings(sizes: list[int]) -> Iterator[Case]:
    """The main ways at every size, and the others at the second largest. Those that may take long come last."""
    usual = sizes[-2:][0]
    yield Case("timing", "LP, outside jit", "", min(usual, 4096), "cpu")
    for size in sizes:
        names = AT_EVERY_SIZE if size != usual else [name for name in WAYS if name != FIRST_ORDER]
        yield from (Case("timing", name, "", size) for name in names)
    yield Case("timing", FIRST_ORDER, "", min(usual, 4096))


class Run:
    """Runs cases until a deadline. It prints each result, and rewrites the JSON file, as the result comes."""

    def __init__(self, path: Path, seconds: float) -> None:
        self._path, self._deadline, self._lock = path, time.monotonic() + seconds, threading.Lock()
        self.results: list[dict[str, Any]] = []

    def checks(self, cases: list[Case], jobs: int) -> None:
        """Run checks side by side."""
        with ThreadPoolExecutor(jobs) as pool:
            list(pool.map(lambda case: self._record(case, Process(case, self._deadline).finish()), cases))

    def timings(self, cases: list[Case], jobs: int) -> None:
        """Compile some timings side by side, and then measure them one at a time while the others wait."""
        for first in range(0, len(cases), jobs):
            processes = [Process(case, self._deadline) for case in cases[first : first + jobs]]
            for process in processes:
                process.read()
            for process in processes:
                self._record(process.case, process.finish())

    def _record(self, case: Case, result: dict[str, Any]) -> None:
        figures = ""
        if "per_second" in result:
            figures = f"{result['per_second']:,.0f} a second, {result['right']:.1%} right"
            figures += f", compiled in {result['compile_seconds']:.0f} s"
            figures += (
                f", {result['bandwidth_share']:.0%} of the bandwidth" if "bandwidth_share" in result else ""
            )
        with self._lock:
            print(f"{result['outcome']:8}{case} {figures}{result.get('note', '')}", flush=True)
            self.results.append(case._asdict() | result)
            versions = {"python": sys.version.split()[0], "jax": metadata.version("jax")}
            self._path.write_text(json.dumps(versions | {"results": self.results}, indent=1) + "\n", "utf-8")


class Process:
    """The process of one case. It is killed at the deadline."""

    def __init__(self, case: Case, deadline: float) -> None:
        self.case, self._deadline = case, deadline
        self._result: dict[str, Any] = {"outcome": "skipped", "note": "the time was up"}
        self._process = None
        if time.monotonic() < deadline:
            # Otherwise the first process would reserve most of the card.
            environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
            environment |= {"JAX_PLATFORMS": case.platform} if case.platform else {}
            command = [sys.executable, "-m", "benchmarks.gpu_check.worker", json.dumps(case[:4])]
            self._errors = tempfile.TemporaryFile("w+")  # noqa: SIM115
            pipes: dict[str, Any] = {
                "stdin": subprocess.PIPE,
                "stdout": subprocess.PIPE,
                "stderr": self._errors,
            }
            self._process = subprocess.Popen(command, env=environment, text=True, **pipes)
            self._alarm = threading.Timer(deadline - time.monotonic(), self._process.kill)
            self._alarm.daemon = True
            self._alarm.start()

    def read(self) -> None:
        """Wait for the next report of the process."""
        if self._process is None or self._process.stdout is None:
            return
        if line := next((line for line in self._process.stdout if line.startswith('{"outcome"')), None):
            self._result = json.loads(line)
        elif time.monotonic() < self._deadline:
            self._result = {"outcome": "failed", "note": f"its process ended with code {self._process.wait()}"}
        else:
            self._result = {"outcome": "skipped", "note": "the time was up"}

    def finish(self) -> dict[str, Any]:
        """Let the process go on, and return its result."""
        if self._process is None or self._process.stdin is None:
            return self._result
        self._process.stdin.close()
        if self.case.kind == "check" or self._result["outcome"] == "compiled":
            self.read()
        self._process.wait()
        self._alarm.cancel()
        with self._errors as errors:
            errors.seek(0)
            return self._result | (
                {"stderr": errors.read()[-4000:]} if self._result["outcome"] == "failed" else {}
            )


def main() -> None:
    """Run the checks, and then the timings."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    add, whole = parser.add_argument, options.positive(int)
    add("--only", nargs="+", metavar="TEXT", help="run the cases whose description has one of these texts")
    add("--sizes", nargs="+", type=whole, default=list(SIZES), help="the timed batches (default: %(default)s)")
    add("--count", type=whole, default=256, help="the batch of a check, at least 3 (default: %(default)s)")
    jobs = f"processes at once, each with up to {PROCESS_GIBIBYTES} GB of the card (default: %(default)s)"
    add("--jobs", type=whole, default=min(cores(), 16), help=jobs)
    add("--seconds", type=options.positive(float), default=570, help="the time allowed (default: %(default)s)")
    add(
        "--json",
        type=options.output_file,
        default="gpu-check.json",
        metavar="FILE",
        help="default: %(default)s",
    )
    arguments = parser.parse_args()
    if arguments.count < 3:
        parser.error("--count must be at least 3")
    checks, timings = (
        [case for case in cases if not arguments.only or any(text in str(case) for text in arguments.only)]
        for cases in (_checks(arguments.count), _timings(sorted(arguments.sizes)))
    )
    if not checks + timings:
        parser.error("no case has one of the texts of --only")
    run = Run(arguments.json, arguments.seconds)
    run.checks(checks, arguments.jobs)
    run.timings(timings, arguments.jobs)
    outcomes = [result["outcome"] for result in run.results]
    devices = sorted({result["device"] for result in run.results if "device" in result})
    counts = ", ".join(f"{outcomes.count(outcome)} {outcome}" for outcome in ("passed", "failed", "skipped"))
    print(f"{counts}, on {' and '.join(devices) or 'no device'}. The figures are in {arguments.json}.")
    sys.exit("failed" in outcomes or "passed" not in outcomes)


if __name__ == "__main__":
    main()
