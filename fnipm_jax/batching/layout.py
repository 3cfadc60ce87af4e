"""How many problems share a tile, and whether it runs as one kernel."""

from typing import NamedTuple

import jax

from fnipm_jax import lanes
from fnipm_jax.batching import inline
from fnipm_jax.newton.interleaved import is_tiny

CPU_LANES = 64
"""From this width on the compiler vectorises every loop across the lanes. More only wait longer."""
CACHE_BYTES = 3 << 19
"""What a tile may occupy on a CPU: about one core's second-level cache."""
DEVICE_SHARE = 0.25
"""The share of an accelerator's memory that a tile may occupy."""
DEFAULT_DEVICE_BYTES = 8 << 30
INLINE_ROWS, INLINE_COLUMNS = 80, 512
"""Past these, the libraries' products and factorizations gain more than one kernel saves."""
KERNEL_MEMBERS = 512
"""The most problems in one call of a kernel, which writes all their results whether they are used or not."""


class Work(NamedTuple):
    """What is known of one problem before it is traced."""

    bytes: int
    """The working memory of one lane."""
    tile: int | None
    """The user's choice of tile, if any."""
    matrix: tuple[int, int] | None = None
    """The shape of A, if the problem is a dense LP."""


class Tile(NamedTuple):
    """How a function of tiles is to lay out its work."""

    width: int
    """The number of lanes."""
    inline: bool = False
    """Whether to avoid library calls, so that the function can be one kernel."""


def inline_tile(work: Work, count: int, platform: str) -> Tile | None:
    """The tile with which one kernel would be fastest; None if that is not worth trying."""
    if platform != "cpu" or work.matrix is None or work.tile is not None or not inline.available():
        return None
    m, n = work.matrix
    if not (0 < m <= INLINE_ROWS and 0 < n <= INLINE_COLUMNS):
        return None
    return Tile(min(CPU_LANES, count) if is_tiny(m, n) and count >= CPU_LANES // 2 else 1, inline=True)


def kernel_span(tile: Tile, count: int) -> int:
    """How many of `count` problems one call of a kernel solves: whole tiles, in calls of equal size."""
    calls = -(-count // KERNEL_MEMBERS)
    return min(-(-count // (calls * tile.width)) * tile.width, count)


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
