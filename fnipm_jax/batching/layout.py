"""How many problems share a tile, and how their matrices are laid out."""

from typing import NamedTuple

import jax

CACHE_BYTES = 1 << 20
"""What a tile may occupy on a CPU: about one core's second-level cache."""
DEVICE_SHARE = 0.25
"""The share of an accelerator's memory that a tile may occupy."""
DEFAULT_DEVICE_BYTES = 8 << 30


class Work(NamedTuple):
    """What is known of one problem before it is traced."""

    rows: int
    variables: int
    bytes: int
    """The working memory of one lane."""
    tile: int | None
    """The user's choice of tile, if any."""


class Layout(NamedTuple):
    """The shape of a tile."""

    width: int
    """The number of lanes."""
    interleaved: bool
    """Whether matrices keep the lanes innermost too, and are factored by vector instructions across lanes."""


def choose_layout(work: Work, count: int, platform: str) -> Layout:
    """The layout for `count` problems."""
    if platform == "cpu":
        widest = min(32, CACHE_BYTES // work.bytes)
    else:
        widest = int(DEVICE_SHARE * _device_bytes() // work.bytes)
    width = min(work.tile or 1 << max(widest, 1).bit_length() - 1, count)
    return Layout(width, False)


def _device_bytes() -> int:
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit", DEFAULT_DEVICE_BYTES)
