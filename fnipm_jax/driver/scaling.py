"""Equilibration. Every factor is a power of two, so scaling and unscaling round nothing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax import lanes
from fnipm_jax.cones.base import Cone
from fnipm_jax.cones.box import Box
from fnipm_jax.cones.orthant import Orthant
from fnipm_jax.lanes import Tree
from fnipm_jax.newton.model import Guess, Model, Point
from fnipm_jax.newton.operators import Masked, Operator, WithSlacks

PASSES = 2


class Units(NamedTuple):
    """The scaled problem has  Â = rows·A·columns,  b̂ = rows·b/primal  and  ĉ = columns·c/dual."""

    rows: Array
    columns: Tree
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
        A, b, c, cone = model
        b, c = b * self.rows / self.primal, lanes.divide(c, self.of_costs)
        return Model(A.rescale(self.rows, self.columns), b, c, cone.rescale(self.of_variables))

    def scale_guess(self, guess: Guess) -> Guess:
        """A guess at the scaled problem's solution."""
        return lanes.divide(guess, Guess(self.of_variables, self.of_multipliers, self.of_costs))

    def unscale(self, cone: Cone, point: Point) -> tuple[Tree, Array, Tree]:
        """(v, y, s) of a scaled point, in the user's units and not divided by τ."""
        v = lanes.multiply(cone.variables(point.x), self.of_variables)
        return v, point.y * self.of_multipliers, lanes.multiply(point.s, self.of_costs)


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
    rows, columns, row_counts = _balance(model.A, model.cone, unit.rows, unit.columns)
    primal = _typical(rows * model.b)
    if isinstance(model.cone, Box):
        box = model.cone
        # The least that the rows and bounds force on x; failing that, the bounds' own scale.
        forced = box.nearest(jnp.zeros_like(model.c))
        primal = _typical((rows * model.b, forced / columns))
        primal = jnp.where(primal > 0, primal, _geometric_mean(box.bounds / columns))
    dual = _typical(lanes.multiply(columns, model.c))
    if type(model.cone) is Orthant:
        # An entry of b or c sums k terms of either sign, and so is about √k times the size of one.
        terms = lanes.total(row_counts)
        primal /= jnp.sqrt(jnp.maximum(terms / (4 * max(len(rows), 1)), 1))
        dual /= jnp.sqrt(jnp.maximum(terms / (2 * len(columns)), 1))
    return Units(rows, columns, power_of_two(primal), power_of_two(dual))


def _balance(A: Operator, cone: Cone, rows: Array, columns: Tree) -> tuple[Array, Tree, Array]:
    """Row and column scales that bring each one's non-zeros to a mean magnitude of 1; non-zeros a row."""
    if isinstance(A, Masked):
        return _balance(A.matrix, cone, rows, columns)
    if isinstance(A, WithSlacks):
        count = len(A.slopes)
        rows, own, row_counts = _balance(A.matrix, cone, rows, columns[: len(columns) - count])
        return rows, jnp.concatenate(lanes.widen((own, 1 / rows[:count]), lanes.width((rows, own)))), row_counts
    size, pattern = A.map(jnp.abs), A.map(lambda entries: (entries != 0).astype(entries.dtype))
    row_counts, column_counts = pattern.apply(columns), cone.pool(pattern.adjoint(rows))
    for _ in range(PASSES):
        rows = power_of_two(row_counts / size.apply(columns))
        columns = jax.tree.map(power_of_two, lanes.divide(column_counts, cone.pool(size.adjoint(rows))))
    return rows, columns, row_counts


def _typical(entries: Tree) -> Array:
    """The mean magnitude of the non-zeros; 0 if there are none."""
    count = lanes.total(jax.tree.map(lambda leaf: (leaf != 0).astype(leaf.dtype), entries))
    return lanes.total(lanes.absolute(entries)) / jnp.maximum(count, 1)


def _geometric_mean(entries: Array) -> Array:
    """The geometric mean of the non-zeros' magnitudes; 1 if there are none."""
    logarithms = jnp.log(jnp.where(entries != 0, jnp.abs(entries), 1))
    return jnp.exp(lanes.total(logarithms) / jnp.maximum(lanes.total((entries != 0).astype(entries.dtype)), 1))
