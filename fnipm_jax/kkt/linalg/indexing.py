"""Gathers and scatters whose indices the host has found."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

FOLDED = 1024
"""Up to this many indices may be folded, if their rows are no wider."""
ALIGNMENT = 64
"""XLA shares an array with NumPy, without a copy, if its address is a multiple of this."""


def constant(indices: np.ndarray, width: int = 1) -> Array:
    """Indices of rows this wide, as an operand that the compiler will not fold: that can take it minutes."""
    operand = jnp.asarray(indices, jnp.int32)
    return (
        lax.optimization_barrier(operand)
        if isinstance(indices, np.ndarray) and max(operand.size, width) > FOLDED
        else operand
    )


def take(array: Array, indices: np.ndarray, axis: int = 0) -> Array:
    """array[indices], along an axis."""
    if indices.size == 0:
        return jnp.zeros((*array.shape[:axis], *indices.shape, *array.shape[axis + 1 :]), array.dtype)
    if isinstance(indices, np.ndarray) and (np.diff(indices.ravel()) == 1).all():
        run = lax.slice_in_dim(array, indices.flat[0], indices.flat[-1] + 1, axis=axis)
        return run.reshape(*array.shape[:axis], *indices.shape, *array.shape[axis + 1 :])
    chosen = array.at[(slice(None),) * axis + (constant(indices),)]
    return chosen.get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter(values: Array, indices: np.ndarray, size: int) -> Array:
    """The sums of `values` (count, L) by index, (size, L)."""
    zeros = jnp.zeros((size, values.shape[-1]), values.dtype)
    places = constant(indices, values.shape[-1])
    return zeros.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that XLA can use where they lie."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of arange(start, start + length) over all pairs."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)


def stable_order(keys: np.ndarray) -> np.ndarray:
    """A stable `argsort` of whole numbers. NumPy's vectorised sort of plain values is several times faster."""
    bits = len(keys).bit_length()
    return np.sort(keys.astype(np.int64) << bits | np.arange(len(keys))) & (1 << bits) - 1


def pair_count(counts: np.ndarray) -> int:
    """The number of `pairs_within` runs of these lengths."""
    return int((counts * (counts + 1) // 2).sum())


def pairs_within(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of positions i ≥ j that lie in one run, for consecutive runs of these lengths."""
    starts = np.repeat(np.cumsum(counts) - counts, counts)
    lengths = np.arange(counts.sum()) - starts + 1
    return np.repeat(np.arange(counts.sum()), lengths), ranges(starts, lengths)


def rows_of(array: Array, rows: Array) -> Array:
    """array[rows] for (n, L) and rows that are in range, as one bare gather."""
    dimensions = lax.GatherDimensionNumbers((1,), (0,), (0,))
    return lax.gather(array, rows[:, None], dimensions, (1, array.shape[1]), mode="promise_in_bounds")
