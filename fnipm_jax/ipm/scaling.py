"""Equilibration. Every factor is a power of two, so scaling and unscaling round nothing."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.cones.base import Cone
from fnipm_jax.cones.box import Box
from fnipm_jax.cones.orthant import Orthant
from fnipm_jax.ipm.model import Guess, Model
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.kkt.operators.slacks import UnitColumns
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.xla import once

PASSES = 20
"""The most passes over the rows and columns."""
SPREAD = 1e3
"""An entry this many times the smaller entries is an outlier, and has no say in the units."""
NOISE = 1e-9
"""Nor has an entry below this, in the user's units, beside others that are far larger."""


class Units(NamedTuple):
    """The scaled problem has  Â = rows·A·columns,  b̂ = rows·b/primal,  ĉ = columns·c/dual  and
    P̂ = columns·P·columns·primal/dual."""

    rows: Array
    columns: Tree
    """They broadcast to the variables: a semidefinite block has one."""
    primal: Array
    dual: Array

    @property
    def of_variables(self) -> Tree:
        """v / v̂."""
        return lanes.scale(self.primal, self.columns)

    @property
    def of_multipliers(self) -> Array:
        """y / ŷ."""
        return self.dual * self.rows

    @property
    def of_costs(self) -> Tree:
        """c / ĉ."""
        return jax.tree.map(lambda columns: self.dual / columns, self.columns)

    def scale_model(self, model: Model) -> Model:
        """The scaled problem."""
        b, c = model.b * self.rows / self.primal, lanes.divide(model.c, self.of_costs)
        columns = by_entry(self.columns, model.c)
        A, cone = model.A.rescale(self.rows, columns), model.cone.rescale(self.of_variables)
        P = model.P and model.P.rescale(columns).weighted(self.primal / self.dual)
        constant, smoothing = lanes.scale(1 / (self.primal * self.dual), (model.constant, model.smoothing))
        return model._replace(A=A, b=b, c=c, cone=cone, constant=constant, P=P, smoothing=smoothing)

    def scale_guess(self, guess: Guess) -> Guess:
        """A guess at the scaled problem's solution."""
        return lanes.divide(guess, Guess(self.of_variables, self.of_multipliers, self.of_costs))

    def unscale(self, cone: Cone, v: Tree, y: Array, s: Tree) -> tuple[Tree, Array, Tree]:
        """Scaled variables and multipliers in the user's units."""
        s = lanes.multiply(s, cone.spread(self.of_costs))
        return lanes.multiply(v, self.of_variables), y * self.of_multipliers, s


def by_entry(scales: Tree, like: Tree) -> Tree:
    """Column scales with an entry for each variable."""
    return jax.tree.map(
        lambda scale, full: jnp.broadcast_to(scale, (*full.shape[:-1], scale.shape[-1])), scales, like
    )


def power_of_two(size: Array) -> Array:
    """The power of two nearest to a size; 1 in place of zero or a size that is not finite."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size * 2**0.5, jnp.dtype(f"int{info.bits}"))
    rounded = lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)
    return jnp.where((rounded > 0) & (rounded < jnp.inf), rounded, 1)


def no_units(model: Model) -> Units:
    """The scaling that changes nothing."""
    rows, columns = jax.tree.map(lambda leaf: jnp.ones_like(leaf[..., :1]), (model.b, model.c))
    one = jnp.ones(model.b.shape[-1], model.b.dtype)
    return Units(rows, columns, one, one)


def equilibrate(model: Model) -> Units:
    """Units in which the non-zeros of A, and the likely sizes of x and s, are near 1."""
    unit = no_units(model)
    rows, columns, counts = _balance(model.A, model.P and model.P.diagonal, model.cone, unit.rows, unit.columns)
    box = model.cone if isinstance(model.cone, Box) else None
    curvature = model.P and lanes.multiply(lanes.absolute(model.P.diagonal), columns)
    primal, dual, bounds, stiffness = _typical(
        (model.b, rows),
        (model.c, columns),
        (box and box.bounds, model.cone.spread(lanes.divide(unit.columns, columns))),
        (curvature, columns),
    )
    if box is not None:
        # The lesser of the scales that the rows and the bounds suggest, since either may be all outliers.
        primal = jnp.where((primal == 0) | ((bounds > 0) & (SPREAD * bounds < primal)), bounds, primal)
    if isinstance(model.cone, Orthant) and box is None:
        # An entry of b or c sums k terms of either sign, and so is about √k times the size of one.
        terms, m, n = lanes.reductions([counts[0], *(jnp.minimum(count, 1) for count in counts)])
        m, n = jnp.maximum(m, 1), jnp.maximum(n, 1)
        primal /= jnp.sqrt(jnp.maximum(terms / (4 * m), 1))
        dual /= jnp.sqrt(jnp.maximum(terms / (2 * n), 1))
    if model.P is not None:
        # Without a scale from the constraints, x is about c/P. The gradient is about |c| + Px.
        primal = power_of_two(jnp.where(primal > 0, primal, dual / stiffness))
        (dual,) = _typical((lanes.move(lanes.absolute(model.c), primal, curvature), columns))
    return Units(rows, columns, *once((power_of_two(primal), power_of_two(dual))))


def _balance(
    A: Operator, diagonal: Tree, cone: Cone, rows: Array, ones: Tree
) -> tuple[Array, Tree, tuple[Array, Tree]]:
    """Row and column scales that bring each one's non-zeros to a mean magnitude of 1; and their counts.

    The square roots of P's `diagonal` count as one more row, which weighs as much as all others.
    """
    if isinstance(A, UnitColumns):
        diagonal = None if diagonal is None else A.split(diagonal)[0]
        rows, columns, (row_counts, column_counts) = _balance(A.matrix, diagonal, cone, rows, A.split(ones)[0])
        counts = row_counts, lanes.concatenate(column_counts, A.by_slack(row_counts))
        return rows, lanes.concatenate(columns, 1 / A.by_slack(rows)), counts
    size, pattern = A.map(jnp.abs), A.map(lambda entries: (entries != 0).astype(entries.dtype))
    row_counts, column_counts = pattern.apply(ones), cone.block_sizes(pattern.adjoint(rows))

    def balanced(carry: tuple[Array, Tree, Array]) -> tuple[Array, Tree, Array]:
        _, before, left = carry
        rows = power_of_two(row_counts / size.apply(by_entry(before, ones)))
        counts, sums = column_counts, size.adjoint(rows)
        if diagonal is not None:
            roots = jax.tree.map(lambda entries: jnp.sqrt(jnp.abs(entries)), diagonal)
            shares = jax.tree.map(lambda root, count: (root > 0) * jnp.maximum(count, 1), roots, counts)
            row = power_of_two(
                jnp.divide(*lanes.reductions([jax.tree.map(jnp.sign, roots), lanes.multiply(roots, before)]))
            )
            counts = lanes.add(counts, cone.block_sizes(shares))
            sums = lanes.move(sums, row, lanes.multiply(shares, roots))
        columns = jax.tree.map(power_of_two, lanes.divide(counts, cone.block_sizes(sums)))
        change = lanes.largest((lanes.divide(columns, before), lanes.divide(before, columns)))
        return rows, columns, jnp.where(change > 2, left - 1, 0)

    columns = jax.tree.map(jnp.ones_like, column_counts)
    start = lanes.widen((rows, columns, jnp.full(1, PASSES, jnp.int32)), lanes.width((row_counts, diagonal)))
    return *lanes.while_loop(lambda carry: carry[2] > 0, balanced, start)[:2], (row_counts, column_counts)


def _typical(*pairs: tuple[Tree, Tree]) -> list[Any]:
    """For each (data, scales) the mean magnitude of the non-zeros of their product, without outliers; or 0.

    People write penalties and stand-ins for infinity, so the outliers are large, and may be the majority. The
    measure for them is therefore the geometric mean of the entries below the geometric mean. The three means
    are passes of one loop.
    """
    given = [pair for pair in pairs if pair[0] is not None]
    peaks = lanes.reductions(peaks=[data for data, _ in given])
    info = jnp.finfo(peaks[0].dtype)
    whole, infinite = jnp.dtype(f"int{info.bits}"), 2 * info.maxexp - 1  # the exponent as it is stored

    def above_noise(pair: tuple[Tree, Tree], peak: Array) -> list[Array]:
        least = NOISE * jnp.minimum(peak, 1)
        leaves = zip(*map(jax.tree.leaves, pair), strict=True)
        return once([jnp.where(jnp.abs(data) > least, jnp.abs(data * scales), 0) for data, scales in leaves])

    sizes = list(map(above_noise, given, peaks))

    def means(index: Array, last: list[Array]) -> list[Array]:
        """The means of the exponents up to the last ones; in the third pass those of the entries."""

        def terms(most: Array, size: Array) -> tuple[Array, Array]:
            limit = jnp.minimum(most + jnp.where(index == 2, 1 + math.log2(SPREAD), 1), infinite).astype(whole)
            size = jnp.where(size < lax.bitcast_convert_type(limit << info.nmant, size.dtype), size, 0)
            exponent = (lax.bitcast_convert_type(size, whole) >> info.nmant).astype(jnp.int32)
            return jnp.where(index == 2, size, exponent.astype(size.dtype)), (size > 0).astype(size.dtype)

        found = [[terms(most, leaf) for leaf in leaves] for leaves, most in zip(sizes, last, strict=True)]
        totals = lanes.reductions([part for leaves in found for part in zip(*leaves, strict=True)])
        return [total / jnp.maximum(count, 1) for total, count in zip(totals[::2], totals[1::2], strict=True)]

    first = [jnp.full(lanes.width(given), infinite, info.dtype)] * len(given)
    results = iter(lax.fori_loop(0, 3, means, first))
    return [None if data is None else next(results) for data, _ in pairs]
