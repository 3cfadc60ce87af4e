"""Keeps the modes that a user sets in JAX from changing what the solver's own code means.

A user may forbid rank promotion, mixed types or implicit transfers, to find mistakes in their own code. The
solver broadcasts over lanes and sends its tables to the device on purpose, so its code runs in JAX's default
modes, whether it is called by the user, by a rule of differentiation, by a lowering or in a thread.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax


def x64_enabled() -> bool:
    """Whether JAX's 64-bit mode is on in this thread."""
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


@contextlib.contextmanager
def default_modes(x64: bool | None = None) -> Iterator[None]:
    """A scope, or a decorator. Code that JAX runs after a call has returned passes that call's `x64`."""
    config: Any = jax.config
    modes = (
        config.jax_numpy_rank_promotion,
        config.jax_numpy_dtype_promotion,
        config.jax_transfer_guard_host_to_device,
    )
    guards = config.jax_transfer_guard_device_to_host, config.jax_transfer_guard_device_to_device
    if all(mode in (None, "allow", "standard") for mode in (*modes, *guards)) and x64 in (None, x64_enabled()):
        yield  # entering the scopes takes as long as a small solve
        return
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.enable_x64(x64_enabled() if x64 is None else x64),
    ):
        yield
