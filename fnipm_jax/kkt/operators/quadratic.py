"""The matrix P of a quadratic objective."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.xla import once


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quadratic:
    """P = weight · (diag(diagonal) + coupling). The weight lets lanes with their own units share the rest."""

    diagonal: Tree
    """In the shape of the variables."""
    coupling: Operator | None
    """The other entries, on the first of the flattened variables; None if P is diagonal."""
    weight: Array
    on_curved: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether P may touch the variables of a curved cone."""

    @property
    def shared(self) -> bool:
        """Whether one matrix serves all lanes."""
        return lanes.width(self.diagonal) == 1

    def apply(self, v: Tree) -> Tree:
        """P v."""
        product = lanes.multiply(self.diagonal, v)
        if self.coupling is not None:
            flat, order = lanes.flatten(v), self.coupling.rows
            coupled = jnp.pad(self.coupling.apply(flat[:order]), ((0, len(flat) - order), (0, 0)))
            product = lanes.add(product, lanes.unflatten(coupled, v))
        return once(lanes.scale(self.weight, product))

    def map(self, function: Callable[[Array], Array]) -> "Quadratic":
        """The matrix with a function that keeps zeros applied to each entry."""
        coupling = self.coupling and self.coupling.map(function)
        return dataclasses.replace(self, diagonal=jax.tree.map(function, self.diagonal), coupling=coupling)

    def stored(self, convert: Callable[[Operator | None], Operator | None]) -> "Quadratic":
        """This matrix with its coupling in another form."""
        return dataclasses.replace(self, coupling=convert(self.coupling))

    def weighted(self, factor: Array) -> "Quadratic":
        """factor · P, for a factor by lane."""
        return dataclasses.replace(self, weight=self.weight * factor)

    def rescale(self, columns: Tree) -> "Quadratic":
        """diag(columns) P diag(columns)."""
        coupling = self.coupling
        if coupling is not None:
            scales = lanes.flatten(columns)[: coupling.rows]
            coupling = coupling.rescale(scales, scales)
        diagonal = lanes.multiply(self.diagonal, lanes.multiply(columns, columns))
        return dataclasses.replace(self, diagonal=diagonal, coupling=coupling)
