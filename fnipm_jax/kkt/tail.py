"""A sparse factorization whose last columns, the *tail*, are in supernodes.

The tape finds the first columns, L₁₁ and L₂₁. The panels factor what is left, M₂₂ - L₂₁ S₁ L₂₁ᵀ.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.kkt.linalg.indexing import pairs_within, take
from fnipm_jax.kkt.linalg.panels import Panels
from fnipm_jax.kkt.linalg.supernodes import Supernodes
from fnipm_jax.kkt.linalg.tape import Tape
from fnipm_jax.kkt.operators.sparse import Sparse
from fnipm_jax.problems.sparse import Pattern


class Tail:
    """The supernodal part of one tape, for one lane."""

    def __init__(self, supernodes: Supernodes, tape: Tape, signs: np.ndarray) -> None:
        symbolic, panels, panel_rows = supernodes.pattern
        order, rows, columns, head = (
            symbolic.order,
            symbolic.rows,
            symbolic.columns,
            len(supernodes.head_counts),
        )
        self._nodes, self._signs, self._tape = order[head:], signs, tape
        self._place = np.argsort(order) - head
        self._panels = Panels(
            supernodes.shape, panels, supernodes.panel_counts, panel_rows - head, signs[self._nodes]
        )
        below, inside, diagonal = (rows >= head) & (columns < head), columns >= head, np.arange(symbolic.tail)
        slots, rows = tape.slot_of(order[rows], order[columns]), rows - head
        self._below, self._inside = (
            slots[below],
            np.append(slots[inside], tape.slot_of(self._nodes, self._nodes)),
        )
        self._pattern = Pattern(rows[below], order[columns[below]], (symbolic.tail, len(order)))
        self._pairs = pairs_within(np.bincount(columns[below]))
        left, right = (rows[below][side] for side in self._pairs)
        self._places = self._panels.places(
            np.concatenate([rows[inside], diagonal, left]),
            np.concatenate([columns[inside] - head, diagonal, right]),
        )

    def solver(self, entries: Array, factor: Array, extra: Array) -> Callable[[Array], Array]:
        """The map by M⁻¹, from the tape's slots before and after its run."""
        signs, one_call = jnp.asarray(self._signs[:, None], entries.dtype), self._tape.tables.step.one_call
        below = Sparse(take(factor, self._below), self._pattern, (len(signs),))
        signed = below.values * take(signs, self._pattern.columns)
        products = -take(signed, self._pairs[0]) * take(below.values, self._pairs[1])
        values = jnp.concatenate([take(entries, self._inside), products])[:, 0]
        panels = self._panels.factor(values, self._places, take(extra, self._nodes)[:, 0], one_call)

        def solve(rhs: Array) -> Array:
            forward, backward = self._tape.halves
            y = forward.solve(factor, rhs)
            last = (take(rhs, self._nodes) - below.apply(signs * y)).T
            x = lax.map(lambda column: self._panels.solve(panels, column, one_call), last).T
            head = backward.solve(factor, y - below.adjoint(x))
            return jnp.where(self._place[:, None] >= 0, take(x, np.maximum(self._place, 0)), head)

        return solve
