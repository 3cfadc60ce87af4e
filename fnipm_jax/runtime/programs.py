"""Drops compiled solvers before there are too many for the process.

JAX keeps every program that it has compiled, and on a CPU a solver takes about a thousand memory mappings.
Linux allows a process 65,530 by default, and past that the compiler crashes it, as in a loop over sixty files.
"""

import contextlib
import functools
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

FULL = 0.75
"""The share of the allowed mappings at which programs are dropped."""


def crowded() -> bool:
    """Whether this process is near its limit on memory mappings."""
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > FULL * limit
    return False


class Watch:
    """Looks at the limit only after a new program has been traced, so that repeated calls pay nothing."""

    def __init__(self) -> None:
        self.grown = False
        self._caches: list[Any] = []

    def cached(self, function: Callable[..., T]) -> Callable[..., T]:
        """Keeps the programs that a function makes, for as long as there is room."""

        @functools.lru_cache(maxsize=256)
        def make(*arguments: Any) -> T:
            self.grown = True
            return function(*arguments)

        self._caches.append(make)
        return make

    def clear(self) -> None:
        """Drop all programs."""
        for cache in self._caches:
            cache.cache_clear()
        gc.collect()  # a program and its jitted function refer to each other

    def make_room(self) -> None:
        """Drop them if need be."""
        grown, self.grown = self.grown, False
        if grown and crowded():
            self.clear()


watch = Watch()
