"""The factor of an active-set method for one QP, and its update when a constraint joins or leaves.

The constraints are the entries of z = (x, Ax), so the normal nₖ of the k-th is row k of [I; A]. The factor is
one square matrix J, whose rows are called *slots*:

- The free slots are a basis of the directions that keep every active constraint, with J P Jᵀ = I.
- The slot of an active constraint is the direction that raises it by 1, keeps the other active ones, and is
  P-orthogonal to the free slots.

With no active constraint J is L⁻¹, for P = L Lᵀ. Each update is a change of rank two at most.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.pivots.dictionary import gathered, greatest
from fnipm_jax.pivots.tableau import entry, is_at
from fnipm_jax.runtime import thresholds
from fnipm_jax.runtime.lanes import matmul
from fnipm_jax.runtime.xla import once, reduce_columns

NONE = -1
"""The owner of a free slot, and the slot of a constraint that is not active."""


class Direction(NamedTuple):
    """What happens as the multiplier of a constraint outside the working set rises by 1."""

    rates: Array
    """J nₖ. In an active slot it is the fall of that constraint's multiplier."""
    dx: Array
    curvature: Array
    """The rise of the constraint's own value. It is 0 if its normal depends on the active ones."""
    slot: Array
    """The free slot that it would take."""


class Update(NamedTuple):
    """Each row of J loses its weight times `of_active` or `of_free`, and one slot gets a new row and owner."""

    weights: Array
    of_active: Array
    of_free: Array
    slot: Array
    row: Array
    owner: Array


class WorkingSet(NamedTuple):
    """The active constraints and their factor."""

    J: Array
    owners: Array
    """The constraint in each slot, (n,)."""
    slots: Array
    """The slot of each constraint, (n + m,)."""

    @staticmethod
    def empty(inverse_factor: Array, rows: int) -> "WorkingSet":
        """The set without a constraint, from L⁻¹."""
        n = len(inverse_factor)
        return WorkingSet(inverse_factor, jnp.full(n, NONE, jnp.int32), jnp.full(n + rows, NONE, jnp.int32))

    def by_constraint(self, by_slot: Array) -> Array:
        """For each active constraint the entry of its slot, and 0 for the others."""
        return once(jnp.where(self.slots >= 0, gathered(by_slot, jnp.maximum(self.slots, 0)), 0))

    def direction(self, A: Array, k: Array, length: Array) -> Direction:
        """That of the constraint k, whose normal has about this length in the norm of P⁻¹."""
        n = len(self.J)
        normal = jnp.where(k < n, is_at(k, n), entry(A, k - n) if len(A) else 0).astype(A.dtype)
        rates = matmul(self.J, once(normal))
        free = once(jnp.where(self.owners < 0, rates, 0))
        curvature, slot = reduce_columns(free**2, sums=1)[0], greatest(jnp.abs(free))[1]
        independent = curvature > (thresholds.DEPENDENT(A.dtype) * length) ** 2
        return Direction(rates, matmul(free, self.J), *once((jnp.where(independent, curvature, 0), slot)))

    def joining(self, k: Array, direction: Direction) -> Update:
        """The update that makes an independent constraint active.

        A Householder reflection turns the free slots until only one of them moves the constraint.
        """
        rates, dx, curvature, slot = direction
        pivot = entry(rates, slot)
        root = jnp.where(pivot < 0, -1, 1) * jnp.sqrt(curvature)
        inverse, scale = once((1 / curvature, 1 / (curvature + root * pivot)))
        return Update(rates, dx * inverse, (dx + root * entry(self.J, slot)) * scale, slot, dx * inverse, k)

    def leaving(self, P: Array, k: Array) -> Update:
        """The update that frees the slot of an active constraint, and makes the others P-orthogonal to it."""
        slot = once(entry(self.slots, k))
        row = once(entry(self.J, slot))
        products = matmul(self.J, matmul(P, row))
        square = entry(products, slot)
        return Update(products, row / square, row / square, slot, row / jnp.sqrt(square), jnp.int32(NONE))

    def updated(self, update: Update, wanted: Array) -> "WorkingSet":
        """The set after an update, if that is wanted."""
        # With the vectors computed beforehand, XLA changes J in place.
        weights, of_active, of_free, row = once(
            [
                jnp.where(wanted, vector, 0)
                for vector in (update.weights, update.of_active, update.of_free, update.row)
            ]
        )
        slot = once(jnp.where(wanted, update.slot, len(self.J)))
        changed = is_at(slot, len(self.J))
        J = self.J - weights[:, None] * jnp.where(self.owners[:, None] >= 0, of_active, of_free)
        slots = jnp.where(self.slots == slot, NONE, self.slots)
        return WorkingSet(
            jnp.where(changed[:, None], row, J),
            jnp.where(changed, update.owner, self.owners),
            jnp.where(wanted & is_at(update.owner, len(slots)), slot, slots),
        )

    def including(self, A: Array, lengths: Array, priorities: Array) -> "WorkingSet":
        """The set with the constraints of positive priority, the highest first. Dependent ones are left out."""

        def join(carry: tuple[WorkingSet, Array, Array, Array]) -> tuple[WorkingSet, Array, Array, Array]:
            working, waiting, _, k = carry
            direction = working.direction(A, k, entry(lengths, k))
            waiting = jnp.where(is_at(k, len(waiting)), 0, waiting)
            return (
                working.updated(working.joining(k, direction), direction.curvature > 0),
                waiting,
                *greatest(waiting),
            )

        waiting = jnp.where(self.slots < 0, priorities, 0).astype(A.dtype)
        return lax.while_loop(lambda carry: carry[2] > 0, join, (self, waiting, *greatest(waiting)))[0]

    def newton_step(self, P: Array, gradient: Array, moves: Array) -> tuple[Array, Array]:
        """The dx that minimises ½dxᵀP dx + gradient·dx while each active constraint changes by its move.

        Also returns the multipliers of that problem, (n + m,).
        """
        by_slot = gathered(moves, jnp.maximum(self.owners, 0))
        dx = matmul(once(jnp.where(self.owners >= 0, by_slot, -matmul(self.J, gradient))), self.J)
        return dx, self.by_constraint(matmul(self.J, once(gradient + matmul(P, dx))))
