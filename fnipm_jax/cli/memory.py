"""Refusing a problem that cannot fit in memory, before anything is allocated for it."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

NORMAL_MATRIX_COPIES = 5
VARIABLE_COPIES = 24
"""Iterates, directions and scalings. The variables of a PSD block of order p are its p² entries."""
DATA_COPIES = 3


def capacity(device: Any) -> float:
    """The bytes that a solve on `device` could have at best; infinite if that is not known."""
    return (device.memory_stats() or {}).get("bytes_limit") or host_capacity()


def host_capacity() -> float:
    """The machine's memory in bytes, or the limit on this process if that is lower."""
    return min(_host_limits(), default=math.inf)


def solver_needs(rows: int, variables: int, coefficients: int, itemsize: int) -> dict[str, int]:
    """An estimate of the bytes that solving one problem takes, by what holds them."""
    return {
        f"the dense {rows:,} x {rows:,} normal matrix": NORMAL_MATRIX_COPIES * rows**2 * itemsize,
        f"the {variables:,} entries of its variables": VARIABLE_COPIES * variables * itemsize,
        f"its {coefficients:,} coefficients": DATA_COPIES * coefficients * itemsize,
    }


def require(needs: Mapping[str, int], available: float) -> None:
    """Raise a MemoryError, naming the largest need, if together they exceed `available` bytes."""
    if sum(needs.values()) > available:
        raise MemoryError(
            f"the problem needs about {gibibytes(sum(needs.values()))} of memory, mostly for "
            f"{max(needs, key=needs.__getitem__)}, but there is only {gibibytes(available)}"
        )


def gibibytes(size: float) -> str:
    """A number of bytes, for a message."""
    return f"{size / 2**30:,.1f} GiB"


def _host_limits() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            yield limit
    for file in _control_group_files():
        with contextlib.suppress(OSError, ValueError):
            yield int(file.read_text())


def _control_group_files() -> Iterator[Path]:
    """Where Linux may state a memory limit on this process's control group, or on one above it."""
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in ("", "memory"):
                own, name = Path(group.lstrip("/")), "memory.limit_in_bytes" if controller else "memory.max"
                yield from (Path("/sys/fs/cgroup", controller, level, name) for level in (own, *own.parents))
