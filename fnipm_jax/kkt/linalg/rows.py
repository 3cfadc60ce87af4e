"""Loops over the rows of one small matrix, in a form that XLA compiles in line."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

STAGE_ROWS = 16
"""Each stage is compiled apart, so it has at least this many rows. Finer stages save less than they cost."""


def stages(m: int) -> list[tuple[int, int]]:
    """The rows as runs (first, end). A row of a triangle is worked on up to the end of its run."""
    firsts = range(0, max(m - STAGE_ROWS // 2, min(m, 1)), STAGE_ROWS)
    return list(zip(firsts, [*firsts[1:], m], strict=False))


def over_rows(first: int, end: int, update: Callable[[Array, Array], Array], matrix: Array) -> Array:
    """The matrix after `update(k, matrix)` for each row k of a run."""
    return lax.fori_loop(jnp.int32(first), jnp.int32(end), update, matrix)


def row_of(array: Array, k: Array) -> Array:
    """array[k]."""
    return lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)


def place(matrix: Array, entries: Array, row: Array, column: Array | int = 0) -> Array:
    """The matrix with some entries written into a row, from a column on."""
    corner = (row, jnp.int32(column))
    return lax.dynamic_update_slice(matrix, entries[None], corner, allow_negative_indices=False)
