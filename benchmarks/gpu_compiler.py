"""XLA's GPU back end without a GPU. It compiles for a card from its published figures, and runs nothing.

`make gpu-counts` installs what it needs: the newest jax-cuda13-plugin with the JAX of its version, and
nvidia-cuda-nvcc. The plugin for CUDA 12 serves too. Without a GPU, set JAX_PLATFORMS=cpu. JAX calls this way of
compiling experimental.
"""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from fnipm_jax.runtime.planner import CAPTURE_OPTIONS, Accelerator, planning_for


class Card(NamedTuple):
    """What XLA needs to know of a card."""

    name: str
    capability: tuple[int, int]
    multiprocessors: int
    units: int
    """The float32 units, and below the threads and the shared memory, of one multiprocessor."""
    threads: int
    shared_kib: int
    gigahertz: float
    gibibytes: int
    gigabytes_per_second: int
    cache_mib: int

    def description(self) -> str:
        """As XLA's `GpuTargetConfigProto` in text form."""
        fields = {
            "core_count": self.multiprocessors,
            "fpus_per_core": self.units,
            "clock_rate_ghz": self.gigahertz,
            "device_memory_size": self.gibibytes << 30,
            "memory_bandwidth": self.gigabytes_per_second * 10**9,
            "l2_cache_size": self.cache_mib << 20,
            "threads_per_warp": 32,
            "threads_per_block_limit": 1024,
            "threads_per_core_limit": self.threads,
            "shared_memory_per_block": 48 << 10,
            "shared_memory_per_block_optin": self.shared_kib - 1 << 10,
            "shared_memory_per_core": self.shared_kib << 10,
            **dict.fromkeys(("registers_per_core_limit", "registers_per_block_limit"), 1 << 16),
            **dict(zip((f"block_dim_limit_{axis}" for axis in "xyz"), (2**31 - 1, 65535, 65535), strict=True)),
        }
        capability = "cuda_compute_capability {{ major: {} minor: {} }}".format(*self.capability)
        device = " ".join([capability, *(f"{name}: {value}" for name, value in fields.items())])
        # XLA captures a loop only if the driver and the runtime are recent enough.
        versions = " ".join(
            f'{part}_version: "13.0.0"' for part in ("driver", "runtime", "compile_time_toolkit")
        )
        names = f'platform_name: "CUDA" device_description_str: "{self.name}"'
        return f"gpu_device_info {{ {device} {versions} }} {names}"


CARDS = {
    "A100": Card("NVIDIA A100-SXM4-80GB", (8, 0), 108, 64, 2048, 164, 1.41, 80, 2039, 40),
    "RTX3060": Card("NVIDIA GeForce RTX 3060", (8, 6), 28, 128, 1536, 100, 1.78, 12, 360, 3),
}
"""The second runs float64 at 1/64 of its float32 rate."""


def is_installed() -> bool:
    """Whether the back end can be loaded."""
    return any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13))


@functools.cache
def _place(card: Card) -> Any:
    (device,) = topologies.get_topology_desc(
        platform="cuda", target_config=card.description(), topology="1x1x1"
    ).devices
    return jax.sharding.make_single_device_sharding(device)


def compiled(
    card: Card,
    function: Callable[..., Any],
    *shapes: jax.ShapeDtypeStruct,
    captured: bool = False,
    **options: Any,
) -> Any:
    """The function's program for a card, with tiles that suit its memory. `options` are XLA's."""
    placed = (shape.update(sharding=_place(card)) for shape in shapes)
    with planning_for(Accelerator(card.gibibytes << 30, own_factor=captured)):
        return jax.jit(function).lower(*placed).compile((CAPTURE_OPTIONS if captured else {}) | options)
