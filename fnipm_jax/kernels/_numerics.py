"""Precision handling and bisection, shared by the kernel analysis."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fnipm_jax.runtime.modes import default_modes


def as_float(value: ArrayLike) -> Array:
    """Convert to an array of the same shape, keeping a floating dtype and promoting any other."""
    array = jnp.asarray(value)
    return array.astype(jnp.result_type(array, float))


@contextmanager
def concrete_float64() -> Iterator[None]:
    """Compute at once and in float64, whatever the caller's precision and even inside a trace."""
    with default_modes(x64=True), jax.core.eval_context():
        yield


def bisect(holds: Callable[[Array], Array], inside: Array, outside: Array) -> tuple[Array, Array]:
    """Shrink elementwise brackets, with `holds` true at `inside` and false at `outside`, by 2⁻⁶⁴."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        inside, outside = bracket
        middle = (inside + outside) / 2
        accepted = holds(middle)
        return jnp.where(accepted, middle, inside), jnp.where(accepted, outside, middle)

    return lax.fori_loop(0, 64, halve, (inside, outside))
