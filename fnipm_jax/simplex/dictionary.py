"""The variables of one member by their place in the tableau, and the moves that all kinds of pivot are made of.

The variables are z = (x, Ax), each between two bounds. Costs w = (c - Aᵀy, y) give the same objective for every
y, and those that vanish on the basis are the reduced costs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax import xla
from fnipm_jax.simplex.tableau import Pivot, entry, is_at, with_entry


class Variables(NamedTuple):
    """The basic or the nonbasic variables. A loop leaves out the fields that it does not need."""

    index: Array  # type: ignore[assignment]
    value: Array
    lower: Array
    upper: Array
    cost: Any = None
    slope: Any = None
    """The rate in μ of a basic value, or of a nonbasic cost."""

    def at(self, place: Array) -> "Variables":
        """One of them."""
        return jax.tree.map(lambda array: entry(array, place), self)


class Order(NamedTuple):
    """Which variable is where."""

    basic: Array
    nonbasic: Array
    places: Array
    """The place of each variable among the nonbasic ones followed by the basic ones."""

    @staticmethod
    def first(m: int, n: int) -> "Order":
        """The basis of the rows' activities, whose tableau is A."""
        places = lax.iota(jnp.int32, n + m)
        return Order(places[n:], places[:n], places)

    def split(self, vector: Array) -> tuple[Array, Array]:
        """The basic and the nonbasic entries of (n + m, ...)."""
        return _gathered(vector, self.basic), _gathered(vector, self.nonbasic)

    def joined(self, basic: Array, nonbasic: Array) -> Array:
        """The inverse of `split`."""
        return _gathered(jnp.concatenate([nonbasic, basic]), self.places)

    @property
    def is_basic(self) -> Array:
        """(n + m,)."""
        return self.places >= len(self.nonbasic)


def _gathered(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Dictionary(NamedTuple):
    """All but the tableau."""

    basic: Variables
    nonbasic: Variables
    places: Array

    @staticmethod
    def of(order: Order, values: tuple[Array, Array], bounds: tuple[Array, Array]) -> "Dictionary":
        """From the basic and the nonbasic values, and the bounds of all variables."""
        basic, nonbasic = map(Variables, order[:2], values, *map(order.split, bounds))
        return Dictionary(basic, nonbasic, order.places)

    @property
    def order(self) -> Order:
        """Which variable is where."""
        return Order(self.basic.index, self.nonbasic.index, self.places)

    def with_costs(self, nonbasic: Array, basic: Array | None = None) -> "Dictionary":
        """The dictionary with these costs."""
        return Dictionary(self.basic._replace(cost=basic), self.nonbasic._replace(cost=nonbasic), self.places)

    def primal_move(self, pivot: Pivot, end: Array) -> "Dictionary":
        """Move the nonbasic variable until it is at `end`; with a swap, until the basic one is."""
        basic, nonbasic, at_q = self.basic, self.nonbasic, is_at(pivot.q, len(pivot.row))
        start = entry(nonbasic.value, pivot.q)
        length = jnp.where(pivot.swap, (end - entry(basic.value, pivot.r)) * pivot.reciprocal, end - start)
        return Dictionary(
            basic._replace(value=jnp.where(pivot.masks()[0], end, basic.value + length * pivot.column)),
            nonbasic._replace(
                value=jnp.where(at_q, jnp.where(pivot.swap, start + length, end), nonbasic.value)
            ),
            self.places,
        )

    def exchanged(self, pivot: Pivot) -> "Dictionary":
        """Swap the two variables. The entering one's cost, and the leaving one's slope, are eliminated."""
        basic, nonbasic, (at_r, at_q) = self.basic, self.nonbasic, pivot.masks()
        leaving, entering = basic.at(pivot.r), nonbasic.at(pivot.q)
        length = entering.cost * pivot.reciprocal
        left = length if basic.cost is None else leaving.cost + length
        cost, slopes = jnp.where(at_q, left, nonbasic.cost - length * pivot.row), (None, None)
        if basic.slope is not None:
            down, across = -leaving.slope * pivot.reciprocal, entering.slope * pivot.reciprocal
            slopes = (
                jnp.where(at_r, down, basic.slope + down * pivot.column),
                jnp.where(at_q, across, nonbasic.slope - across * pivot.row),
            )
        places, n = self.places, len(at_q)
        places = with_entry(places, leaving.index, jnp.where(pivot.swap, pivot.q, n + pivot.r))
        places = with_entry(places, entering.index, jnp.where(pivot.swap, n + pivot.r, pivot.q))
        own, other = (
            [jnp.where(mask, *pair) for pair in zip(new[:4], old[:4], strict=True)]
            for mask, new, old in ((at_r, entering, basic), (at_q, leaving, nonbasic))
        )
        basic_cost = None if basic.cost is None else jnp.where(at_r, 0, basic.cost)
        return Dictionary(Variables(*own, basic_cost, slopes[0]), Variables(*other, cost, slopes[1]), places)  # type: ignore[call-arg]


def greatest(scores: Array) -> tuple[Array, Array]:
    """The greatest of some scores that are not negative, and its place."""
    places = lax.iota(jnp.int32, len(scores))
    if scores.dtype != np.float64:
        (score,) = xla.reduce_columns(scores, sums=0)
        (place,) = xla.reduce_columns(jnp.where(scores == score, places, 0).astype(scores.dtype), sums=0)
        return score, place.astype(jnp.int32)
    # The place stands in for the last bits, so that one pass finds both.
    last = (1 << max(len(scores) - 1, 1).bit_length()) - 1
    marked = lax.bitcast_convert_type(scores, jnp.int64) & ~last | places
    (found,) = xla.reduce_columns(lax.bitcast_convert_type(marked, scores.dtype), sums=0)
    bits = lax.bitcast_convert_type(found, jnp.int64)
    return lax.bitcast_convert_type(bits & ~last, scores.dtype), (bits & last).astype(jnp.int32)


def ratio_test(rates: Array, room: Array, margin: Array | float, least: float) -> tuple[Array, Array]:
    """1 over the step at which the first room is used up at these rates, and its place; 0 if none is.

    Each room may be overdrawn by the margin, which among near ties favours a large pivot, as Harris's test does.
    """
    return greatest(jnp.where(rates > least, rates / (jnp.maximum(room, 0) + margin), 0))


def nearest_bound(value: Array, lower: Array, upper: Array) -> Array:
    """Where a nonbasic variable stands. A free one is at 0."""
    return jnp.where(upper - value < value - lower, upper, jnp.where(lower > -jnp.inf, lower, 0))
