"""A call outside `jit` on an accelerator or on several devices, whose batch is rounded up to a power of two.

Their tiles are as wide as the batch, so a program suits one size only. Rounding bounds both the number of
programs and the wasted work, whatever calls have come before.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from fnipm_jax.runtime.chunks import members

LEAST_SIZE = 32
"""A smaller batch takes no less time."""


def rounded_size(count: int) -> int:
    """The size at which a batch is solved."""
    return max(1 << (count - 1).bit_length(), LEAST_SIZE)


def padded_call(
    solve: Callable[[list[Any]], list[Array]], size: int, leaves: Sequence[Any], batch: tuple[int, ...]
) -> list[Array]:
    """The results of a batch from one call with `size` members. The last member fills the spare places."""
    if batch == (size,):
        return solve(list(leaves))
    indices = np.unravel_index(np.minimum(np.arange(size), math.prod(batch) - 1), batch)
    return _trimmed(batch, solve([members(leaf, indices) for leaf in leaves]))


@functools.partial(jax.jit, static_argnums=0)
def _trimmed(batch: tuple[int, ...], results: list[Array]) -> list[Array]:
    return [result[: math.prod(batch)].reshape(*batch, *result.shape[1:]) for result in results]
