"""The Schur matrix  Mᵢⱼ = Σ_blocks ⟨Aᵢ, P Aⱼ P⟩  of sparse semidefinite constraints.

An *item* is the part of one constraint in one block. If it touches r of the block's p rows, P Aⱼ P costs p²r
rather than p³, and only the places at which some constraint reads it are needed. Items of like r are padded to
one size. A step takes a few of them from every block, side by side as lanes, through one sparse product with A.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.kkt.linalg.indexing import constant, rows_of, take
from fnipm_jax.kkt.linalg.sums import DEPTHS, Sums
from fnipm_jax.problems.sparse import Pattern
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.calls import call

STEP_ENTRIES, STEP_LANES = 1 << 20, 32
"""The most numbers that a step holds, and the most lanes that it fills with items."""


def _grouped(group: np.ndarray, groups: int, multiple: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The members of each group as a table, padded to a multiple of columns, and which cells of it are real."""
    counts = np.bincount(group, minlength=groups)
    real = np.arange(-(-counts.max(initial=0) // multiple) * multiple) < counts[:, None]
    table = np.zeros(real.shape, np.int64)
    table[real] = np.argsort(group, kind="stable")
    return table, real


class Places(NamedTuple):
    """The places in the upper triangle of each block that some constraint reads, padded: (blocks, length).

    A place is given by its row and its column, each numbered through all blocks.
    """

    rows: np.ndarray
    columns: np.ndarray
    pattern: Pattern
    """That of the constraints on these places."""
    entries: np.ndarray
    weights: np.ndarray
    """For each of its non-zeros the one of the whole pattern, and 2 if that stands for its mirror image too."""

    @staticmethod
    def of(pattern: Pattern, shape: tuple[int, ...]) -> "Places":
        """Those of a pattern on variables (blocks, p, p)."""
        blocks, order, _ = shape
        _, row, column = np.unravel_index(pattern.columns, shape)
        upper = np.flatnonzero(row <= column)
        places, place = np.unique(pattern.columns[upper], return_inverse=True)
        table, real = _grouped(places // order**2, blocks)
        compact = Pattern(pattern.rows[upper], np.flatnonzero(real)[place], (pattern.shape[0], real.size))
        weights = np.where(row[upper] == column[upper], 1, 2)
        rows, columns = order * np.arange(blocks)[:, None] + np.divmod(places[table] % order**2, order)
        return Places(rows, columns, compact, upper, weights)

    def values(self, whole: Array) -> Array:
        """The non-zeros of `pattern`, from those of the whole pattern."""
        return take(whole, self.entries) * self.weights[:, None].astype(whole.dtype)


def schur_matrix(values: Array, pattern: Pattern, scaling: Array) -> Array:
    """M (m, m, L), from the non-zeros (nnz, L) and the matrices P (L, blocks, p, p)."""
    count, blocks, order, _ = scaling.shape
    m, places = pattern.shape[0], Places.of(pattern, scaling.shape[1:])
    gram = jnp.zeros((m, m, count), values.dtype)
    if places.entries.size == 0:
        return gram
    block, row, column = np.unravel_index(pattern.columns, scaling.shape[1:])
    items, item = np.unique(pattern.rows.astype(np.int64) * blocks + block, return_inverse=True)
    touched = np.union1d(item * order + row, item * order + column)
    support, used = _grouped(touched // order, items.size)
    support, sizes = touched[support] % order, used.sum(1)
    first = np.cumsum(sizes) - sizes
    local_row, local_column = (np.searchsorted(touched, item * order + i) - first[item] for i in (row, column))

    readers, height = (pattern.rows, m) if blocks == 1 else (item, items.size)
    sums = Sums(readers[places.entries], places.pattern.columns, height, in_calls=True)
    coefficients = sums.arrange(places.values(values))

    def add_items(gram: Array, step: tuple[Array, Array, Array], sampled: bool) -> tuple[Array, None]:
        constraints, width = step[0], step[0].shape[1]
        tiled = jax.tree.map(lambda c: jnp.tile(c, width if values.shape[-1] > 1 else 1), coefficients)
        products = sums(tiled, _at_places(places, scaling, *step[1:], sampled)).reshape(height, width, count)
        if blocks == 1:
            return gram.at[constraints[0]].add(products.swapaxes(0, 1), mode="promise_in_bounds"), None
        where = take(constraints, items % blocks), constant(items // blocks)[:, None]
        return gram.at[where].add(products, mode="promise_in_bounds"), None

    bucket = np.ceil(np.log2(sizes) / 2)
    for level in np.unique(bucket):
        chosen = np.flatnonzero(bucket == level)
        size, members = int(sizes[chosen].max()), np.flatnonzero(bucket[item] == level)
        sampled = size <= DEPTHS[-1] and places.rows.shape[1] * size < 2 * order**2
        numbers = count * max(height, places.rows.size, blocks * order * (size if sampled else order))
        rounds = np.bincount(items[chosen] % blocks).max()
        width = int(np.clip(min(STEP_ENTRIES // numbers, STEP_LANES // count), 1, rounds))
        # A slot past a block's last item has a zero matrix.
        table, real = _grouped(items[chosen] % blocks, blocks, width)
        slots, slot_of = chosen[table].reshape(blocks, -1, width).swapaxes(0, 1), np.zeros(items.size, int)
        slot_of[chosen[table[real]]] = np.nonzero(real)[1]
        step, lane = np.divmod(slot_of[item[members]], width)
        where = step, block[members], lane, local_row[members], local_column[members]
        cores = jnp.zeros((*slots.shape, size, size, values.shape[-1]), values.dtype)
        cores = cores.at[tuple(map(constant, where))].add(take(values, members))
        steps = constant(items[slots] // blocks), constant(support[slots, :size]), cores
        gram, _ = lax.scan(functools.partial(add_items, sampled=sampled), gram, steps)
    return gram


def _at_places(places: Places, scaling: Array, support: Array, core: Array, sampled: bool) -> Array:
    """P Aⱼ P at the places, (places, items · L), for items whose `core` is given on their `support`."""
    count, blocks, order, _ = scaling.shape
    left = scaling[:, np.arange(blocks)[:, None, None], support]  # (L, blocks, items, r, p)
    right, width = lanes.matmul(jnp.moveaxis(core, -1, 0), left), support.shape[1] * count
    rows, columns = places.rows.ravel(), places.columns.ravel()
    if sampled:
        factors = (side.transpose(3, 1, 4, 2, 0).reshape(-1, blocks * order, width) for side in (left, right))
        return call(_row_products, [jnp.asarray(np.stack([rows, columns]), jnp.uint32), *factors], True)[0]
    whole = lanes.matmul(left.mT, right).transpose(1, 3, 4, 2, 0).reshape(-1, width)
    return take(whole, rows * order + columns % order)


def _row_products(places: Array, left: Array, right: Array) -> list[Array]:
    pairs = zip(left, right, strict=True)
    return [lanes.summed(rows_of(a, places[0]) * rows_of(b, places[1]) for a, b in pairs)]
