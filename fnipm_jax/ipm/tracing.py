"""The trace: one row of diagnostics for each outer iteration."""

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import Local
from fnipm_jax.ipm.method import Notes, State
from fnipm_jax.ipm.model import LinearResiduals, Model
from fnipm_jax.ipm.scaling import Units
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


class Tracer:
    """Writes rows in the user's units. With `rows` of None there is no trace, and nothing is compiled."""

    def __init__(self, model: Model, units: Units, rows: int | None) -> None:
        self.model, self.units, self.rows = model, units, rows

    def blank(self, state: State, residuals: LinearResiduals, notes: Notes) -> Tree:
        """A trace with NaN in every row."""
        if self.rows is None:
            return None
        row = jax.eval_shape(self._row, state, residuals, notes)
        return jax.tree.map(lambda leaf: jnp.full((self.rows, *leaf.shape), jnp.nan, leaf.dtype), row)

    def record(
        self, trace: Tree, running: Array, state: State, residuals: LinearResiduals, notes: Notes
    ) -> Tree:
        """The trace with the row of the step that led to `state`. Rows past the end are dropped."""
        if self.rows is None:
            return None
        row = jnp.where(running & (state.outer > 0), state.outer - 1, self.rows)
        lane = jnp.arange(len(row))

        def write(table: Array, entry: Array) -> Array:
            return table.at[row, ..., lane].set(jnp.moveaxis(entry, -1, 0), mode="drop")

        return jax.tree.map(write, trace, self._row(state, residuals, notes))

    def trimmed(self, trace: Tree, outer: Array) -> Tree:
        """The trace without the rows that a restarted method left past its last run."""

        def trim(table: Array) -> Array:
            row = jnp.arange(len(table)).reshape(-1, *[1] * (table.ndim - 1))
            return jnp.where(row < outer, table, jnp.nan)

        return jax.tree.map(trim, trace)

    def _row(self, state: State, residuals: LinearResiduals, notes: Notes) -> Tree:
        units, point, (rows, (dual, bound), _) = self.units, state.point, residuals
        cone = self.model.cone
        bound = lanes.partial_map(jnp.multiply, bound, cone.spread(units.of_variables))
        residuals = LinearResiduals(
            rows * units.primal / units.rows, Local(lanes.multiply(dual, units.of_costs), bound)
        )
        row = {
            "iterate": lanes.scale(
                1 / point.tau, units.unscale(cone, cone.variables(point.x), point.y, point.s)
            ),
            "primal_residual": residuals.primal_norm() / point.tau,
            "dual_residual": residuals.dual_norm() / point.tau,
            "gap": self.model.complementarity(point) * units.primal * units.dual / point.tau**2,
            "iterations": state.iterations.astype(rows.dtype),
        }
        return lanes.widen(row | notes, len(point.tau))
