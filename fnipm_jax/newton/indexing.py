"""Gathers and scatters whose indices are known when a solve is traced."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def constant(indices: np.ndarray) -> Array:
    """Indices as an operand that the compiler will not fold: on large arrays that takes it minutes."""
    return lax.optimization_barrier(jnp.asarray(indices, jnp.int32))


def take(array: Array, indices: np.ndarray, axis: int = 0) -> Array:
    """array[indices], along an axis."""
    if indices.size == 0:
        return jnp.zeros((*array.shape[:axis], *indices.shape, *array.shape[axis + 1 :]), array.dtype)
    chosen = array.at[(slice(None),) * axis + (constant(indices),)]
    return chosen.get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter(values: Array, indices: np.ndarray, size: int) -> Array:
    """The sums of `values` (count, L) by index, (size, L)."""
    zeros = jnp.zeros((size, values.shape[-1]), values.dtype)
    return zeros.at[constant(indices)].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of arange(start, start + length) over all pairs."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
