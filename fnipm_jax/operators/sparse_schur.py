"""The Schur matrix  Mᵢⱼ = Σ_blocks ⟨Aᵢ, P Aⱼ P⟩  of sparse semidefinite constraints.

An *item* is the part of one constraint in one block. If it touches r of the block's p rows, P Aⱼ P costs p²r
rather than p³, and only its entries at the block's non-zeros are read. Items of like r are padded to one
size and processed together, a bounded number at a time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.cones.matrices import SMALL
from fnipm_jax.lanes import matmul
from fnipm_jax.linalg.indexing import constant, take
from fnipm_jax.sparse import Pattern

CHUNK_ENTRIES = 1 << 20


class _Entries(NamedTuple):
    """The upper-triangle non-zeros of each block, padded to one length: (blocks, length, ...)."""

    constraint: Array
    row: Array
    column: Array
    value: Array


def _grouped(group: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """The members of each group as a padded table, and which cells of it are real."""
    counts = np.bincount(group, minlength=groups)
    real = np.arange(counts.max(initial=0)) < counts[:, None]
    table = np.zeros(real.shape, np.int64)
    table[real] = np.argsort(group, kind="stable")
    return table, real


class Places(NamedTuple):
    """The places in the upper triangle of each block that some constraint reads, padded: (blocks, length)."""

    rows: np.ndarray
    columns: np.ndarray
    pattern: Pattern
    """That of the constraints on these places."""
    entries: np.ndarray
    weights: np.ndarray
    """For each of its non-zeros the one of the whole pattern, and 2 if that stands for its mirror image too."""


def places_read(pattern: Pattern, shape: tuple[int, ...]) -> Places | None:
    """The places, if a product with that many rows costs clearly less than two of the blocks' order."""
    blocks, order, _ = shape
    _, row, column = np.unravel_index(pattern.columns, shape)
    upper = np.flatnonzero(row <= column)
    places, place = np.unique(pattern.columns[upper], return_inverse=True)
    table, real = _grouped(places // order**2, blocks)
    if order <= SMALL or not 0 < table.shape[1] <= 1.5 * order:
        return None
    compact = Pattern(pattern.rows[upper], np.flatnonzero(real)[place], (pattern.shape[0], real.size))
    weights = np.where(row[upper] == column[upper], 1, 2)
    _, rows, columns = np.unravel_index(places[table], shape)
    return Places(rows, columns, compact, upper, weights)


def _padded(values: Array, table: np.ndarray, weights: np.ndarray) -> Array:
    return take(values, table) * constant(weights)[..., None].astype(values.dtype)


def schur_matrix(values: Array, pattern: Pattern, scaling: Array) -> Array:
    """M (m, m, L), from the non-zeros (nnz, L) and the matrices P (L, blocks, p, p)."""
    count, blocks, order, _ = scaling.shape
    m = pattern.shape[0]
    gram = jnp.zeros((m, m, count), values.dtype)
    if pattern.rows.size == 0:
        return gram
    block, row, column = np.unravel_index(pattern.columns, (blocks, order, order))

    upper = np.flatnonzero(row <= column)
    table, real = _grouped(block[upper], blocks)
    table = upper[table]
    weights = real * np.where(row[table] == column[table], 1, 2)
    places = (constant(index[table]) for index in (pattern.rows, row, column))
    entries = _Entries(*places, _padded(values, table, weights))  # type: ignore[call-arg]

    items, item = np.unique(pattern.rows.astype(np.int64) * blocks + block, return_inverse=True)
    touched = np.union1d(item * order + row, item * order + column)
    support, used = _grouped(touched // order, items.size)
    support, sizes = touched[support] % order, used.sum(1)
    first = np.cumsum(sizes) - sizes
    local_row, local_column = (np.searchsorted(touched, item * order + i) - first[item] for i in (row, column))

    bucket = np.ceil(np.log2(sizes) / 2)
    for level in np.unique(bucket):
        chosen = bucket == level
        size, members = int(sizes[chosen].max()), np.flatnonzero(chosen[item])
        chunk = int(np.clip(CHUNK_ENTRIES // (count * max(order**2, table.shape[1])), 1, chosen.sum()))
        slots = np.resize(np.flatnonzero(chosen), (-(-chosen.sum() // chunk), chunk))
        # Slots past the last item repeat earlier ones, with a zero matrix.
        place = ((np.cumsum(chosen) - 1)[item[members]], local_row[members], local_column[members])
        cores = jnp.zeros((slots.size, size, size, values.shape[-1]), values.dtype)
        cores = cores.at[tuple(map(constant, place))].add(take(values, members))
        chunks = (
            *map(constant, (items[slots] // blocks, items[slots] % blocks, support[slots, :size])),
            cores.reshape(*slots.shape, *cores.shape[1:]),
        )
        gram, _ = lax.scan(lambda gram, part: (_add_items(gram, entries, scaling, *part), None), gram, chunks)
    return gram


def _add_items(
    gram: Array,
    entries: _Entries,
    scaling: Array,
    constraint: Array,
    block: Array,
    support: Array,
    core: Array,
) -> Array:
    """Add the rows of M that some items contribute. `core` holds each item on its `support`."""
    left = scaling[:, block[:, None], support]  # (L, items, r, p)
    right = matmul(jnp.moveaxis(core, -1, 0), left)
    own = _Entries(*(field[block] for field in entries))
    item = jnp.arange(len(block))[:, None]
    size, order = left.shape[2:]
    if own.row.shape[1] * size < order**2:
        sampled = (left.mT[:, item, own.row] * right.mT[:, item, own.column]).sum(-1)
    else:
        sampled = matmul(left.mT, right)[:, item, own.row, own.column]
    return gram.at[constraint[:, None], own.constraint].add(jnp.moveaxis(sampled, 0, -1) * own.value)
