"""The dense Cholesky factor across lanes, by a tape, for matrices that have the lanes innermost."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.kkt.linalg.cholesky import Cholesky
from fnipm_jax.kkt.linalg.factor import Factor, no_attempts, padding
from fnipm_jax.kkt.linalg.indexing import take
from fnipm_jax.kkt.linalg.symbolic import Symbolic
from fnipm_jax.kkt.linalg.tape import ONE, SINGLE, Tape
from fnipm_jax.runtime import lanes


@functools.lru_cache(maxsize=8)
def _recorded(m: int) -> tuple[Tape, np.ndarray, np.ndarray]:
    """The tape, the slot of each entry (m, m), and the flat entry of each slot."""
    index = np.arange(m)
    tape = Tape(Symbolic(index, index[::-1], np.triu_indices(m, 1)[1], index), np.ones(m, int), SINGLE)
    slots, entries = tape.slot_of(*np.indices((m, m))), np.zeros(tape.size, int)
    rows, columns = np.tril_indices(m)
    entries[slots[rows, columns]] = rows * m + columns
    return tape, slots, entries


def _in_slots(matrix: Array) -> Array:
    tape, _, entries = _recorded(len(matrix))
    slot = jnp.arange(tape.size)[:, None]
    return jnp.where(slot > ONE, take(lanes.as_columns(matrix), entries), (slot == ONE).astype(matrix.dtype))


def _with_reciprocal_diagonal(matrix: Array) -> Array:
    return jnp.where(np.eye(len(matrix), dtype=bool)[..., None], 1 / matrix, matrix)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Taped(Factor):
    """Reads the lower triangle. Its pivots are safe, so one attempt always suffices."""

    slots: Array
    shift: Array
    attempts: Array
    order: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def blank(cls, matrix: Array) -> "Taped":
        return cls(jnp.zeros_like(_in_slots(matrix)), *no_attempts(matrix), len(matrix))

    @classmethod
    def of(cls, matrix: Array, shift: Array, floor: Array, retry: Array | bool = True) -> "Taped":
        m, _, count = matrix.shape
        slots = _recorded(m)[0].tables.factor(_in_slots(matrix), padding(lanes.diagonal(matrix), shift, floor))
        return Taped(slots, jnp.broadcast_to(shift, count), jnp.ones(count, jnp.int32), m)

    def solver(self) -> Callable[[Array], Array]:
        return functools.partial(_recorded(self.order)[0].tables.solve, self.slots)

    def _unpacked(self) -> Cholesky:
        lower = _with_reciprocal_diagonal(take(self.slots, _recorded(self.order)[1]))
        return Cholesky(jnp.tril(jnp.moveaxis(lower, -1, 0)), self.shift, self.attempts)

    def inverse(self) -> Array:
        return self._unpacked().inverse()

    def times(self, second: Factor, wanted: Array) -> "Taped":
        assert isinstance(second, Taped)
        product = self._unpacked().times(second._unpacked(), wanted)
        slots = _in_slots(_with_reciprocal_diagonal(jnp.moveaxis(product.lower, 0, -1)))
        return Taped(jnp.where(wanted, slots, self.slots), self.shift, product.attempts, self.order)
