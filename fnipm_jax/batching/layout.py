"""How many problems share a tile."""

from typing import NamedTuple

import jax

from fnipm_jax import lanes

CPU_LANES = 64
"""From this width on the compiler vectorises every loop across the lanes. More only wait longer."""
CACHE_BYTES = 3 << 19
"""What a tile may occupy on a CPU: about one core's second-level cache."""
DEVICE_SHARE = 0.25
"""The share of an accelerator's memory that a tile may occupy."""
DEFAULT_DEVICE_BYTES = 8 << 30


class Work(NamedTuple):
    """What is known of one problem before it is traced."""

    bytes: int
    """The working memory of one lane."""
    tile: int | None
    """The user's choice of tile, if any."""


def tile_width(work: Work, count: int, platform: str) -> int:
    """How many of `count` problems share a tile."""
    if work.tile is not None:
        return min(work.tile, count)
    if platform == "cpu":
        widest = min(CPU_LANES, CACHE_BYTES // work.bytes)
        # A few lanes gain nothing from vector instructions, and still wait for each other.
        widest = widest if widest >= lanes.WIDE else 1
    else:
        widest = max(int(DEVICE_SHARE * _device_bytes() // work.bytes), 1)
    return min(1 << widest.bit_length() - 1, count)


def _device_bytes() -> int:
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit", DEFAULT_DEVICE_BYTES)
