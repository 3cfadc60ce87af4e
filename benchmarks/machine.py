"""Confines processes to cores, and describes the machine."""

import contextlib
import json
import os
import platform
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from importlib import metadata
from pathlib import Path

import jax

CAN_PIN = hasattr(os, "sched_setaffinity")
_CHECKOUT = Path(__file__).resolve().parents[1]
_CORES = "FNIPM_BENCHMARK_CORES"
"""Set in a confined process, to the cores that its ancestor was allowed."""
_DISTRIBUTIONS = {"fnipm": "fnipm-jax", "highs": "highspy"}
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "RAYON_NUM_THREADS",
)


def cores() -> list[int]:
    """The cores that the benchmark may use, whether or not this process is confined."""
    if _CORES in os.environ:
        return json.loads(os.environ[_CORES])
    return sorted(os.sched_getaffinity(0)) if CAN_PIN else list(range(os.cpu_count() or 1))


def confine() -> None:
    """Start this program again on one core, since libraries size their thread pools on import.

    A process that is confined already, as by `launch`, goes on with its cores, float64 and no persistent cache.
    """
    if _CORES not in os.environ:
        chosen = cores()[-1:]
        environment = _environment(chosen)
        with _pinned(chosen):
            os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], environment)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def launch(module: str, arguments: Iterable[object], chosen: Sequence[int]) -> subprocess.Popen[str]:
    """Run a module of this package on the chosen cores, with pipes to its input and output."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    environment = _environment(chosen)
    with _pinned(chosen):
        return subprocess.Popen(
            command, cwd=_CHECKOUT, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )


def _environment(chosen: Sequence[int]) -> dict[str, str]:
    """One core has every library at one thread. Several have no setting, as a user would."""
    environment = {name: value for name, value in os.environ.items() if name not in _THREAD_LIMITS}
    environment[_CORES] = json.dumps(cores())
    return environment | dict.fromkeys(_THREAD_LIMITS if len(chosen) == 1 else (), "1")


@contextlib.contextmanager
def _pinned(chosen: Sequence[int]) -> Iterator[None]:
    """Pin the calling thread, and so the processes that it starts."""
    if not CAN_PIN:
        yield
        return
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, chosen)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def peak_bytes() -> int | None:
    """The most resident memory that this process has had; None where Linux's figure is not available."""
    kibibytes = _proc_field("self/status", "VmHWM")
    return None if kibibytes is None else 1024 * int(kibibytes.split()[0])


def describe(packages: Iterable[str] = ()) -> str:
    """One line on the hardware, the pinning and the versions in use."""
    processor = _proc_field("cpuinfo", "model name") or platform.processor() or platform.machine()
    pinning = "pinned to one core" if CAN_PIN else "NOT pinned, which this system does not support"
    pinning += "; library threads at 1"
    versions = [f"Python {platform.python_version()}"]
    for package in dict.fromkeys(("fnipm", "jax", "numpy", *packages)):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(_DISTRIBUTIONS.get(package, package))}")
    return f"{processor}, {len(cores())} cores, {platform.system()}; {pinning}. {', '.join(versions)}."


def _proc_field(file: str, name: str) -> str | None:
    with contextlib.suppress(OSError):
        for line in Path("/proc", file).read_text().splitlines():
            if line.startswith(name):
                return line.partition(":")[2].strip()
    return None
