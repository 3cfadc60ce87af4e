"""A list of attempts as one function. Each attempt takes the members that the earlier ones have left.

Every attempt is a call of its own, in `tiles`. Under `jit` all are compiled. Outside `jit` a later attempt sees
the results of the earlier ones, so it is not compiled until some member needs it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.problems.status import Status
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.plan import Request
from fnipm_jax.runtime.tiles import ANSWERED, Mapped, Tiled


def handed_on(status: Array, iterations: Array) -> Array:
    """The factorizations spent on each member that is left for the next attempt, or else ANSWERED."""
    return jnp.where((status == Status.INACCURATE) | (status == Status.NUMERICAL_ERROR), iterations, ANSWERED)


class Attempts:
    """`solve(plan, *arguments)` for each request in turn, as a function of one member.

    `solve` returns its results, in the shapes of `results`, and what `handed_on` gives. A later attempt gets
    the second of these as one more argument. `lead` is as for `Tiled`.
    """

    def __init__(
        self,
        solve: Callable[..., tuple[Tree, Array]],
        requests: Sequence[Request],
        arguments: tuple,
        results: Tree,
        lead: Callable[..., Tree] | None = None,
    ) -> None:
        spent = jax.ShapeDtypeStruct((), np.int32)
        self.first = Tiled(solve, requests[0], arguments, (results, spent), lead)
        self._retries = [
            Tiled(solve, request, (*arguments, spent), (results, spent)) for request in requests[1:]
        ]

    def __call__(self, *arguments: Tree) -> Tree:
        """The results of one member, under any transform."""
        found = self.first(*arguments)
        for retry in self._retries:
            found = retry(*arguments, found)
        return found[0]

    def eagerly(self, leaves: list[Any], mapped: Mapped, count: int | None) -> Tree:
        """The results for known leaves, of which the `mapped` ones have a batch axis."""
        found = self.first.eagerly(leaves, mapped, count)
        for retry in self._retries:
            earlier = jax.tree.leaves(found)
            found = retry.eagerly([*leaves, *earlier], (*mapped, *[count is not None] * len(earlier)), count)
        return found[0]
