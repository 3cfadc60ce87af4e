"""Where a command runs: the device, the group of processes and the compilation cache."""

import argparse
import contextlib
import dataclasses
import os
import re
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import platformdirs

from fnipm_jax.cli.failures import UsageError
from fnipm_jax.runtime.interrupts import interruptible

_GPU_MASKS = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


@dataclasses.dataclass(frozen=True)
class Runtime:
    """This process's place in a run.

    Attributes:
        process_index: from 0 to `process_count` - 1. Process 0 prints the report.
        process_count: how many processes share the work.
        device: the default device of this process.
    """

    process_index: int
    process_count: int
    device: Any

    def barrier(self, name: str) -> None:
        """Wait until every process has called this with the same name."""
        if self.process_count > 1:
            from jax.experimental import multihost_utils  # A single process need not load this.

            with _waiting_for_others():
                multihost_utils.sync_global_devices(name)

    def gather(self, tree: Any) -> list[Any]:
        """Every process's `tree` of NumPy arrays, in process order. All must give the same shapes."""
        if self.process_count == 1:
            return [tree]
        from jax.experimental import multihost_utils

        with _waiting_for_others():
            stacked = multihost_utils.process_allgather(tree)
        return [
            jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], stacked)
            for index in range(self.process_count)
        ]


def add_arguments(parser: argparse.ArgumentParser, *, distributed: bool = True) -> None:
    """Add the options that `start` reads; without `distributed`, only those for one process."""
    add = parser.add_argument_group("where to run").add_argument
    add("--device", metavar="KIND[:N]", help="cpu, gpu or tpu, with an optional index (default: JAX's choice)")
    add("--no-cache", action="store_true", help="do not read or write the compilation cache")
    if distributed:
        add("--coordinator", metavar="HOST:PORT", help="where process 0 listens, to run across processes")
        add("--process-count", type=int, metavar="N", help="how many processes take part")
        add("--process-id", type=int, metavar="I", help="this process's number, from 0 to N - 1")
    else:
        parser.set_defaults(coordinator=None, process_count=None, process_id=None)


@contextlib.contextmanager
def start(args: argparse.Namespace) -> Iterator[Runtime]:
    """Join the other processes if there are any, select the device and turn on the compilation cache.

    No address is contacted unless `--coordinator` gives one. The settings last until the block ends.
    """
    kind, number = _parse_device(args.device)
    group = _process_group(args.coordinator, args.process_count, args.process_id, kind, number)
    with group as confined, _cache(not args.no_cache):
        device = _find_device(args.device, kind, 0 if confined else number or 0)
        with configured(jax_default_device=None if args.device is None else device):
            runtime = Runtime(jax.process_index(), jax.process_count(), device)
            if runtime.process_count > 1:
                # The first collective opens the connections, and tolerates little delay between processes.
                with _stdout_muted():
                    runtime.barrier("start")
            yield runtime
            runtime.barrier("end")


@contextlib.contextmanager
def configured(**settings: Any) -> Iterator[None]:
    """Change JAX settings, for all threads, until the block ends."""
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


@contextlib.contextmanager
def _handling(number: signal.Signals, handler: Any) -> Iterator[None]:
    """Use this handler within the block. The old one returns after it, even if native code has replaced it."""
    before = signal.getsignal(number)
    if before is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


def describe(device: Any) -> str:
    """A device's platform, followed by its model if that differs from the platform's name."""
    return device.platform + ("" if device.device_kind == device.platform else f" ({device.device_kind})")


def _parse_device(name: str | None) -> tuple[str | None, int | None]:
    """The platform and the index that `--device` names; either may be missing."""
    if name is None:
        return None, None
    if not (parts := re.fullmatch(r"([a-z]+)(?::(\d+))?", name.lower())):
        raise UsageError(f"--device must be a kind such as cpu or gpu, or one such as gpu:1, not {name!r}")
    return parts[1], None if parts[2] is None else int(parts[2])


def _find_device(name: str | None, kind: str | None, index: int) -> Any:
    try:
        present = jax.local_devices()
    except RuntimeError as error:
        raise UsageError(f"JAX found no device to run on: {error}") from None
    try:
        return jax.local_devices(backend=kind)[index]
    except (RuntimeError, IndexError):
        names = ", ".join(f"{device.platform}:{number}" for number, device in enumerate(present))
        remedy = '; for an NVIDIA GPU: pip install "jax[cuda12]"' if kind in ("gpu", "cuda") else ""
        raise UsageError(f"--device {name} is not available; JAX sees {names}{remedy}") from None


def _own_gpu(kind: str | None, number: int | None, place_on_host: int | None) -> int | None:
    """The one GPU that this process opens, or None for all that it sees.

    JAX reserves most of the memory of each GPU that a process uses, so processes must not share one.
    """
    if kind not in (None, "gpu", "cuda", "rocm") or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    if number is not None or any(name in os.environ for name in _GPU_MASKS):
        return number
    return place_on_host


@contextlib.contextmanager
def _process_group(
    address: str | None, count: int | None, index: int | None, kind: str | None, number: int | None
) -> Iterator[bool]:
    """Yields whether the process is confined to one GPU, which JAX then lists first."""
    if address is None and count is None and index is None:
        yield False
        return
    if address is None or count is None or index is None:
        raise UsageError("--coordinator, --process-count and --process-id must be given together")
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise UsageError(f"--coordinator must be HOST:PORT, not {address!r}")
    if not 0 <= index < count:
        raise UsageError(f"--process-id must be at least 0 and below --process-count {count}, not {index}")
    loopback = host in ("localhost", "[::1]") or host.startswith("127.")
    gpu = _own_gpu(kind, number, index if loopback and count > 1 else None)
    try:
        # JAX's preemption service takes SIGTERM over, and only notes it for a program that asks.
        with interruptible(), _handling(signal.SIGTERM, signal.getsignal(signal.SIGTERM)):
            jax.distributed.initialize(
                address,
                count,
                index,
                local_device_ids=None if gpu is None else [gpu],
                cluster_detection_method="deactivate",
                shutdown_timeout_seconds=20,
                coordinator_bind_address=address if loopback else None,
            )
    except RuntimeError as error:
        raise OSError(f"cannot join the processes at {address}: {error}") from None
    yield gpu is not None
    jax.distributed.shutdown()


@contextlib.contextmanager
def _waiting_for_others() -> Iterator[None]:
    try:
        with interruptible():
            yield
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        if "gloo" not in str(error).lower():
            raise
        raise ConnectionError("lost the connection to another process; see that process's output") from None


@contextlib.contextmanager
def _stdout_muted() -> Iterator[None]:
    """Gloo announces its connections on file descriptor 1, where they would spoil a JSON report."""
    sys.stdout.flush()
    with open(os.dup(1), "wb") as original, open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(original.fileno(), 1)


@contextlib.contextmanager
def _cache(wanted: bool) -> Iterator[None]:
    directory = _cache_directory() if wanted else None
    settings: dict[str, Any] = {"jax_compilation_cache_dir": directory}
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.1
    _reset_cache()
    try:
        with configured(**settings), warnings.catch_warnings():
            # A full disk or a damaged entry only costs a compilation.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
            yield
    finally:
        _reset_cache()


def _reset_cache() -> None:
    """Have JAX read the cache's settings again. A new process does not need that."""
    with contextlib.suppress(ImportError):
        from jax.experimental.compilation_cache import compilation_cache

        compilation_cache.reset_cache()


def _cache_directory() -> str | None:
    """The directory of the cache, created if need be, or None if it cannot be written."""
    try:
        directory = os.environ.get("JAX_COMPILATION_CACHE_DIR") or platformdirs.user_cache_dir(
            "fnipm-jax", appauthor=False
        )
        if "://" not in directory:
            # Entries are executable code, so the directory is private.
            os.makedirs(directory, mode=0o700, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()
    except (OSError, RuntimeError):
        return None
    return directory
