"""The pivots of a tile. A CPU takes its members one after the other, with one tableau in memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.ipm.scaling import Units
from fnipm_jax.kkt.linalg.indexing import constant
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.kkt.operators.dense import Dense
from fnipm_jax.kkt.operators.slacks import WithSlacks
from fnipm_jax.pivots.dictionary import Dictionary, Order
from fnipm_jax.pivots.form import VertexForm
from fnipm_jax.pivots.member import Member, Vertex, on_own_tableau, on_shared_tableau
from fnipm_jax.pivots.pushes import Hint
from fnipm_jax.pivots.tableau import Tableau, tableau_of
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime import calls, lanes
from fnipm_jax.runtime.lanes import Tree, matmul


class Lead(NamedTuple):
    """The basis of a batch's first member, from which all start. Its arrays have no lanes."""

    tableau: Array
    order: Order
    at_upper: Array


class Pivots:
    """For one tile, whose matrix is `A` as the user gave it."""

    def __init__(self, form: VertexForm, A: Operator, units: Units) -> None:
        assert form.test.model.plan.pivoting is not None
        self._form, self._plan = form, form.test.model.plan.pivoting
        self._matrix = A.matrix if isinstance(A, WithSlacks) else A
        self._scales = units.rows, units.columns[: form.n]

    def _entries(self) -> Array:
        """Those of each lane's A, with the lanes last."""
        return self._matrix.as_array() if isinstance(self._matrix, Dense) else self._matrix.entries()

    def _dense(self, entries: Array, rows: Array, columns: Array) -> Array:
        """One member's scaled A."""
        if isinstance(self._matrix, Dense):
            return entries * rows[:, None] * columns
        pattern = self._matrix.pattern_of_entries()
        i, j = constant(pattern.rows), constant(pattern.columns)
        return jnp.zeros(pattern.shape, entries.dtype).at[i, j].set(entries * rows[i] * columns[j])

    def _each(self, function: Callable[[Any, Tree], tuple[Any, Tree]], workspace: Tree, given: Tree) -> Tree:
        """The results of `function(workspace, member)` for each lane."""
        leaves, structure = jax.tree.flatten(given)
        own = [jnp.moveaxis(leaf, -1, 0) if leaf.shape[-1] > 1 else None for leaf in leaves]

        def one(workspace: Tree, own: list[Array | None]) -> tuple[Any, Tree]:
            pairs = zip(leaves, own, strict=True)
            return function(
                workspace,
                jax.tree.unflatten(structure, [leaf[..., 0] if part is None else part for leaf, part in pairs]),
            )

        def in_turn(own: list[Array | None]) -> Tree:
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), lax.scan(one, workspace, own)[1])

        if lanes.width(given) == 1:
            return lanes.one_lane(one(workspace, own)[1])
        if self._plan.across_lanes:
            return jax.vmap(lambda own: one(workspace, own)[1], out_axes=-1)(own)
        # The operations of a pivot are short, however wide the tile is.
        return in_turn(own) if self._form.test.model.plan.in_calls else calls.in_calls(in_turn, [own])(own)

    def _own(self, given: tuple[tuple[Array, ...], Member, Hint, Array]) -> tuple[Vertex, Tableau, Order]:
        matrix, member, hint, budget = given
        return on_own_tableau(self._dense(*matrix), member, hint, budget, self._plan.room)

    def _given(self, hint: Hint, budget: Array) -> Tree:
        return (self._entries(), *self._scales), self._form.members, hint, budget

    def on_own_tableaux(self, hint: Hint, budget: Array) -> Vertex:
        """Each member's vertex, from a tableau that is built for it. A negative budget skips it."""
        if not (self._form.n and self._matrix.rows):  # the costs alone decide
            return Vertex.at(self._form.given(None))._replace(status=jnp.full_like(budget, Status.OPTIMAL))

        def vertex(given: Tree) -> Vertex:
            return self._own(given)[0]

        def if_wanted(_: None, given: Tree) -> tuple[None, Vertex]:
            if not self._plan.room:
                return None, vertex(given)
            return None, lax.cond(given[-1] < 0, lambda: Vertex.at(given[2]), lambda: vertex(given))

        return self._each(if_wanted, None, self._given(hint, budget))

    def lead(self, hint: Hint, budget: Array) -> Lead:
        """The lead, from a tile of one lane. Any basis will do, whatever the status of its member."""
        vertex, tableau, order = self._own(lanes.only_lane(self._given(hint, budget)))
        return Lead(tableau.as_matrix(), order, (vertex.z > self._form.lower[:, 0]) | (vertex.w < 0))

    def from_lead(self, lead: Lead, codes: Array | None, budget: Array) -> Vertex:
        """Each member's vertex. The values and the costs in the lead's basis are two products for the tile."""
        form, order, n = self._form, lead.order, self._form.n
        basic = order.places[:, None] >= n
        hint = form.given(codes, (~basic, lead.at_upper[:, None]))
        values, costs = order.by_place(hint.z)[:n], order.by_place(form.costs)[n:]
        changes = lanes.concatenate(
            lanes.einsum("mn,ml->nl", lead.tableau, costs), matmul(lead.tableau, values)
        )
        changes = order.by_variable(changes)
        pair = jnp.where(basic, changes, hint.z), jnp.where(basic, 0, form.costs + changes)

        absent: Any = None  # the workspace leaves out the shared matrix

        def vertex(tableau: Tableau, given: Tree) -> tuple[Tableau, Vertex]:
            pair, *rest = given
            first = tableau_of(lead.tableau, 0) if tableau is None else tableau.restarted(lead.tableau)
            found, used = on_shared_tableau(first, Dictionary(order, *pair), *rest)
            return tableau and used._replace(matrix=absent), found

        room = self._plan.shared_room
        workspace = tableau_of(lead.tableau, room)._replace(matrix=absent) if room else None
        return self._each(vertex, workspace, (pair, form.members, None if codes is None else hint, budget))
