"""The matrix T of  basic = T nonbasic,  for one member.

A pivot on t = T[r, q] clears that row and that column, and subtracts u vᵀ. Here u is the column with 1 at r,
and v the row over t with -1/t at q.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.runtime import lanes, xla
from fnipm_jax.runtime.lanes import matmul

T = TypeVar("T")


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """array[index], along an axis."""
    if array.ndim > 1 and not xla.tracing_for_cpu():
        # Across lanes a slice would need a launch to build its indices, one for each axis.
        return jnp.take(array, index, axis, mode="clip")
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def with_entry(array: Array, index: Array, new: Array) -> Array:
    """The array with `new` at an index of its first axis."""
    if array.ndim == 1 and not xla.tracing_for_cpu():
        # Across lanes a write would be a scatter with its own launch, where a mask fuses with its neighbours.
        return jnp.where(is_at(index, len(array)), new, array)
    return lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)


def is_at(index: Array, length: int) -> Array:
    """The mask of one position; of none for -1."""
    return lax.iota(jnp.int32, length) == index


class Pivot(NamedTuple):
    """A row and a column of the tableau, and whether their variables change places."""

    r: Array
    q: Array
    row: Array
    column: Array
    swap: Array

    @property
    def reciprocal(self) -> Array:
        """1/t; 0 without a swap."""
        return jnp.where(self.swap, 1 / entry(self.row, self.q), 0)

    def places(self) -> tuple[Array, Array]:
        """r and q; -1 without a swap."""
        return jnp.where(self.swap, self.r, -1), jnp.where(self.swap, self.q, -1)

    def masks(self) -> tuple[Array, Array]:
        """Those of `places`."""
        r, q = self.places()
        return is_at(r, len(self.column)), is_at(q, len(self.row))

    def factors(self) -> tuple[Array, Array]:
        """u and v."""
        at_r, at_q = self.masks()
        return jnp.where(at_r, 1, self.column), jnp.where(at_q, -1, self.row) * self.reciprocal


class Whole(NamedTuple):
    """Every entry, updated at each pivot. It suits a small tableau, and a GPU."""

    matrix: Array

    def line(self, axis: int, index: Array, wanted: Array) -> Array:
        """A row, for the axis 0, or a column; zero unless it is wanted."""
        return jnp.where(wanted, entry(self.matrix, index, axis), 0)

    def times(self, axis: int, vector: Array) -> Array:
        """The sum of the rows, for the axis 0, or of the columns, with these weights."""
        return matmul(self.matrix, vector) if axis else matmul(vector, self.matrix)

    def pivoted(self, pivot: Pivot) -> "Whole":
        """The tableau after a pivot."""
        (u, v), (at_r, at_q) = pivot.factors(), pivot.masks()
        return Whole(jnp.where(at_r[:, None] | at_q, 0, self.matrix) - u[:, None] * v)

    def restarted(self, matrix: Array) -> "Whole":
        """The tableau of another matrix."""
        return Whole(matrix)

    def as_matrix(self) -> Array:
        """T."""
        return self.matrix


class Factored(NamedTuple):
    """A matrix and the u and v of the pivots since. A line costs a pass for each pivot that has touched it."""

    matrix: Array
    factors: tuple[Array, Array]
    """u (K, m) and v (K, n), of which the first `length` are in use."""
    places: tuple[Array, Array]
    """r and q, (K,) each."""
    cleared: tuple[Array, Array]
    """The last pivot that cleared each row and each column, or -1."""
    length: Array

    @staticmethod
    def of(matrix: Array, room: int) -> "Factored":
        """With room for this many pivots."""
        (m, n), places = matrix.shape, jnp.zeros(room, jnp.int32)
        factors = jnp.zeros((room, m), matrix.dtype), jnp.zeros((room, n), matrix.dtype)
        return Factored(matrix, factors, (places, places), (places, places), places[0]).restarted(matrix)

    @property
    def room(self) -> int:
        """K."""
        return len(self.places[0])

    def restarted(self, matrix: Array) -> "Factored":
        """The tableau of another matrix, in the same arrays."""
        rows, columns = (jnp.full(length, -1, jnp.int32) for length in matrix.shape)
        return self._replace(matrix=matrix, cleared=(rows, columns), length=jnp.int32(0))

    def line(self, axis: int, index: Array, wanted: Array) -> Array:
        """As for `Whole`."""
        own, other, since = self.factors[axis], self.factors[1 - axis], entry(self.cleared[axis], index)

        def update(k: Array, line: Array) -> Array:
            weight = lax.dynamic_slice(own, (k, index), (1, 1), allow_negative_indices=False)[0, 0]

            def subtracted(line: Array) -> Array:
                cleared = is_at(entry(self.places[1 - axis], k), len(line))
                return jnp.where(cleared, 0, line) - weight * entry(other, k)

            return lanes.if_any(weight != 0, subtracted, line)

        first = jnp.where(wanted & (since < 0), entry(self.matrix, index, axis), 0)
        return lax.fori_loop(jnp.maximum(since, 0), jnp.where(wanted, self.length, 0), update, first)

    def times(self, axis: int, vector: Array) -> Array:
        """As for `Whole`."""

        def update(k: Array, total: Array) -> Array:
            own, other = (
                jnp.where(self.cleared[i] <= k, entry(self.factors[i], k), 0) for i in (axis, 1 - axis)
            )
            return total - matmul(own, vector) * other

        first = Whole(self.matrix).times(axis, jnp.where(self.cleared[axis] < 0, vector, 0))
        return lax.fori_loop(np.int32(0), self.length, update, jnp.where(self.cleared[1 - axis] < 0, first, 0))

    def pivoted(self, pivot: Pivot) -> "Factored":
        """As for `Whole`, if there is room."""
        k, (u, v), (at_r, at_q) = self.length, pivot.factors(), pivot.masks()
        return Factored(
            self.matrix,
            (with_entry(self.factors[0], k, u), with_entry(self.factors[1], k, v)),
            (with_entry(self.places[0], k, pivot.r), with_entry(self.places[1], k, pivot.q)),
            (jnp.where(at_r, k, self.cleared[0]), jnp.where(at_q, k, self.cleared[1])),
            k + pivot.swap,
        )

    def as_matrix(self) -> Array:
        """T, by one matrix product."""
        k, (rows, columns) = lax.iota(jnp.int32, self.room)[:, None], self.cleared
        u, v = (
            jnp.where((cleared <= k) & (k < self.length), own, 0)
            for own, cleared in zip(self.factors, self.cleared, strict=True)
        )
        return jnp.where((rows[:, None] < 0) & (columns < 0), self.matrix, 0) - matmul(u.T, v)


Tableau = Whole | Factored


def tableau_of(matrix: Array, room: int) -> Tableau:
    """A tableau that keeps this many pivots as factors."""
    return Factored.of(matrix, room) if room else Whole(matrix)


def pivot_while(
    going: Callable[[T], Array],
    step: Callable[[Tableau, T], tuple[Pivot, T]],
    tableau: Tableau,
    state: T,
    own: bool,
) -> tuple[Tableau, T]:
    """Take steps. Factors that fill their room are multiplied out if the matrix is our `own`, or end it."""

    def pivoted(pair: tuple[Tableau, T]) -> tuple[Tableau, T]:
        pivot, state = step(*pair)
        return pair[0].pivoted(pivot), state

    if isinstance(tableau, Whole):
        return lax.while_loop(lambda pair: going(pair[1]), pivoted, (tableau, state))  # type: ignore[arg-type]

    def until_full(pair: tuple[Factored, T]) -> tuple[Factored, T]:
        return lax.while_loop(lambda pair: going(pair[1]) & (pair[0].length < pair[0].room), pivoted, pair)  # type: ignore[arg-type, return-value]

    def with_room(pair: tuple[Factored, T]) -> tuple[Factored, T]:
        full = pair[0].length == pair[0].room
        return until_full((lanes.if_any(full, lambda own: own.restarted(own.as_matrix()), pair[0]), pair[1]))

    if not own:
        return until_full((tableau, state))
    return lax.while_loop(lambda pair: going(pair[1]), with_room, (tableau, state))
