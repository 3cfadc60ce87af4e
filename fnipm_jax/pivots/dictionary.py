"""One member's variables and their places in the tableau, and the one step that every pivot takes.

The variables are z = (x, Ax), each between two bounds. Costs w = (c - Aᵀy, y) give the same objective for every
y, and those that vanish on the basis are the reduced costs.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.pivots.tableau import Pivot, Tableau, entry, with_entry
from fnipm_jax.runtime import xla
from fnipm_jax.runtime.xla import once

Bounds = tuple[Array, Array]


class Order(NamedTuple):
    """Which variable is where. The n places of the nonbasic ones come first."""

    places: Array
    variables: Array

    @staticmethod
    def first(length: int) -> "Order":
        """The basis of the rows' activities, whose tableau is A."""
        return Order(lax.iota(jnp.int32, length), lax.iota(jnp.int32, length))

    def by_place(self, vector: Array) -> Array:
        """A vector over the variables, as one over the places."""
        return gathered(vector, self.variables)

    def by_variable(self, vector: Array) -> Array:
        """The inverse."""
        return gathered(vector, self.places)


def gathered(array: Array, indices: Array) -> Array:
    """array[indices], for indices that are in range."""
    return array.at[indices.astype(jnp.uint32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Dictionary(NamedTuple):
    """All but the tableau."""

    order: Order
    z: Array
    w: Array
    slope: Any = None
    """In the parametric method, the rate in μ of each basic value and of each nonbasic cost."""


class Move(NamedTuple):
    """The move of one variable: of its value if it is nonbasic, and of its cost if it is basic."""

    variable: Array
    direction: Array
    """1 if the value rises, or the cost; -1 if it falls. 0 lets a cost move either way."""
    reach: Array
    """How far it goes unless another variable stops it."""
    end: Array
    """The value at which it arrives: after that reach, or as it leaves the basis."""
    mu: Any = None


class Rules(NamedTuple):
    """What stops a move."""

    bounds: Bounds
    """Those that give the nonbasic costs their signs."""
    limits: Bounds
    """Those that the basic values keep."""
    margins: tuple[Any, Any]
    """By how much a value and a cost may be overdrawn. That favours a large pivot, as Harris's test does."""
    least: float
    """The least pivot."""


def step(tableau: Tableau, dictionary: Dictionary, move: Move, rules: Rules) -> tuple[Pivot, Dictionary]:
    """Make a move. The first variable to stop it, which the ratio test finds, changes places with its own."""
    (order, z, w, slope), (lower, upper), n = dictionary, rules.limits, tableau.matrix.shape[1]
    own = once(entry(order.places, move.variable))
    dual = own >= n

    def lines(place: Array, is_row: Array) -> Array:
        """A row on the nonbasic places, or a column on the basic ones."""
        return jnp.concatenate([tableau.line(0, place - n, is_row), tableau.line(1, place, ~is_row)])

    line = once(lines(own, dual))
    rates = once(order.by_variable(line))
    either, rising = move.direction == 0, move.direction * rates > 0
    level = jnp.where(dual, w, z) + (0 if slope is None else move.mu * slope)
    room = jnp.where(rising, jnp.where(dual, level, upper - level), jnp.where(dual, -level, level - lower))
    room = jnp.where(either, jnp.abs(level), jnp.where(dual | (lower < upper), jnp.maximum(room, 0), 0))
    rises, falls = z < rules.bounds[1], z > rules.bounds[0]
    stops = (jnp.abs(rates) > rules.least) & (~dual | (rises & (rising | either)) | (falls & ~rising))
    rate, other = greatest(jnp.where(stops, jnp.abs(rates) / (room + jnp.where(dual, *rules.margins[::-1])), 0))
    # Where nothing stops the move, the other variable is any one of the other kind.
    other = once(jnp.where(rate > 0, other, entry(order.variables, jnp.where(dual, 0, n))))
    swap, place = once((rate * move.reach >= 1, entry(order.places, other)))

    crossing = once(lines(place, ~dual))
    r, q = jnp.where(dual, own, place), jnp.where(dual, place, own)
    pivot = Pivot(r - n, q, line[:n] + crossing[:n], line[n:] + crossing[n:], swap)
    leaving, entering = jnp.where(dual, move.variable, other), jnp.where(dual, other, move.variable)
    bound = jnp.where(move.direction * entry(rates, other) > 0, entry(upper, other), entry(lower, other))
    end, reciprocal = once((jnp.where(swap & ~dual, bound, move.end), pivot.reciprocal))
    whole, others = ~swap & (move.reach < jnp.inf), once(order.by_variable(crossing))

    def moved(vector: Array, down: Any, across: Any, at_leaving: Array, at_entering: Array) -> Array:
        """The vector plus multiples of the column and the row, with new entries for the two variables."""
        scalars = jnp.where(dual, across, down), jnp.where(dual, down, across), at_leaving, at_entering
        first, second, at_leaving, at_entering = once(jnp.stack(scalars))
        return with_entry(
            with_entry(vector + first * rates + second * others, leaving, at_leaving), entering, at_entering
        )

    (z_r, z_q), (w_r, w_q) = ((entry(vector, leaving), entry(vector, entering)) for vector in (z, w))
    flip, cleared, t = whole & ~dual, whole & dual, entry(rates, other)
    length = jnp.where(flip, end - z_q, (end - z_r) * reciprocal)
    price = jnp.where(cleared, -w_r, w_q * reciprocal)
    z = moved(z, length, 0, jnp.where(swap, end, z_r + length * t), jnp.where(flip, end, z_q + length))
    w = moved(w, 0, -price, w_r + price, jnp.where(swap, 0, w_q - price * t))
    if slope is not None:
        at_r, at_q = entry(slope, leaving), entry(slope, entering)
        down, across = -at_r * reciprocal, at_q * reciprocal
        slope = moved(slope, down, -across, jnp.where(swap, across, at_r), jnp.where(swap, down, at_q))
    r, q = jnp.where(swap, r, own), jnp.where(swap, q, own)
    leaving, entering = (jnp.where(swap, variable, move.variable) for variable in (leaving, entering))
    order = Order(
        with_entry(with_entry(order.places, leaving, q), entering, r),
        with_entry(with_entry(order.variables, q, leaving), r, entering),
    )
    return pivot, Dictionary(order, z, w, slope)


def greatest(scores: Array) -> tuple[Array, Array]:
    """The greatest of some scores that are not negative, and its place."""
    places = lax.iota(jnp.int32, len(scores))
    if scores.dtype != np.float64:
        (score,) = xla.reduce_columns(scores := once(scores), sums=0)
        (place,) = xla.reduce_columns(jnp.where(scores == score, places, 0).astype(scores.dtype), sums=0)
        return score, place.astype(jnp.int32)
    # The place stands in for the last bits, so that one pass finds both.
    last = (1 << max(len(scores) - 1, 1).bit_length()) - 1
    marked = lax.bitcast_convert_type(scores, jnp.int64) & ~last | places
    (found,) = xla.reduce_columns(lax.bitcast_convert_type(marked, scores.dtype), sums=0)
    bits = lax.bitcast_convert_type(found, jnp.int64)
    return lax.bitcast_convert_type(bits & ~last, scores.dtype), (bits & last).astype(jnp.int32)


def nearest_bound(value: Array, lower: Array, upper: Array) -> Array:
    """Where a nonbasic variable stands. A free one is at 0."""
    return jnp.where(upper - value < value - lower, upper, jnp.where(lower > -jnp.inf, lower, 0))
