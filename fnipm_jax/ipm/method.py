"""What the solver asks of a method."""

import abc
import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.ipm.model import Guess, LinearResiduals, Model, Point
from fnipm_jax.problems.precision import refuse_masked
from fnipm_jax.problems.status import RUNNING
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.plan import Attempt

Notes = dict[str, Array]
"""What one step adds to the trace: a value (L,) by name."""


class State(NamedTuple):
    """What a method carries from step to step."""

    point: Point
    iterations: Array
    """Factorizations so far."""
    outer: Array
    """Steps so far, which is the number of rows in the trace."""
    status: Array
    """RUNNING, until the method gives up or the solver has a verdict."""
    memory: Tree
    """Whatever else the method needs."""

    @staticmethod
    def at(point: Point, memory: Tree = None) -> "State":
        """The state before the first step."""
        zero = jnp.zeros(point.tau.shape, jnp.int32)
        return State(point, zero, zero, zero + RUNNING, memory)

    def moved(self, point: Point, factorizations: Array | int, memory: Tree = None) -> "State":
        """The state after one more step."""
        return State(point, self.iterations + factorizations, self.outer + 1, self.status, memory)

    def ended(self, where: Array, status: Array | int) -> "State":
        """This state, with the method giving up in some lanes."""
        return self._replace(status=jnp.where(where, jnp.asarray(status, jnp.int32), self.status))


class Method:
    """A way to solve problems: a list of attempts, each for the problems that the earlier ones left."""

    attempts: ClassVar[tuple[Attempt, ...]] = (Attempt.CAREFUL,)
    equilibrates: ClassVar[bool] = True
    """Whether the method works on scaled data."""
    polyhedral_only: ClassVar[bool] = False
    """Whether it is for linear programs alone."""
    takes_quadratic: ClassVar[bool] = False
    takes_nonsymmetric: ClassVar[bool] = False
    """Whether it solves problems with exponential or power cones."""
    takes_start: ClassVar[bool] = False

    def max_iter(self, size: int) -> int:
        """The default limit on factorizations, for a cone of rank at most `size`."""
        return 200

    def trace_rows(self, size: int) -> int:
        """The default length of a trace."""
        return self.max_iter(size)


class InteriorPointMethod(Method, abc.ABC):
    """A start and a step. The careful attempt adds the loop, the stopping test, certificates and the trace."""

    certifies: ClassVar[bool] = True
    """Whether the iterates are to be tested as Farkas rays."""
    patience: ClassVar[int | None] = 12
    """After this many steps without progress the solver gives up. It is None if the method ends by itself."""

    @abc.abstractmethod
    def start(self, model: Model, guess: Guess | None) -> State:
        """The first state."""

    @abc.abstractmethod
    def step(self, model: Model, state: State, residuals: LinearResiduals, tol: Array) -> tuple[State, Notes]:
        """One outer iteration from `state`, whose residuals are given."""

    def blank(self, model: Model, guess: Guess | None) -> State:
        """A state of the right shapes, which may be cheaper to trace than the first."""
        return self.start(model, guess)

    def error(self, model: Model, point: Point, residuals: LinearResiduals, relative: Array) -> Array:
        """What the solver compares with the tolerance. `relative` is the strict test's error of the point."""
        return relative

    def needs_sizes(self, state: State) -> Array | bool:
        """Where the next step reads the `sizes` of its residuals."""
        return False

    def is_far(self, state: State, tol: Array) -> Array:
        """Where the method knows that it is far from any answer, so that the solver can skip its tests."""
        return jnp.zeros_like(state.status, bool)

    def needs_polish(self, model: Model, state: State) -> Array | bool:
        """Where a point that meets the tolerance should take another step all the same."""
        return False


M = TypeVar("M")


@dataclass_transform(frozen_default=True)
def value(*traced: str) -> Callable[[type[M]], type[M]]:
    """Make a method a frozen dataclass and a pytree.

    The fields named are leaves: they may be traced or batched, and a new value needs no new compilation. In
    `start` and `step` they are arrays with a lane axis. All other fields are static.
    """

    def register(cls: type[M]) -> type[M]:
        cls = dataclasses.dataclass(frozen=True)(cls)
        static = [field.name for field in dataclasses.fields(cls) if field.name not in traced]  # type: ignore[arg-type]

        def flatten(method: M) -> tuple[list, tuple]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(method, name)) for name in traced]
            return children, tuple(getattr(method, name) for name in static)

        def unflatten(rest: tuple, children: Any) -> M:
            return cls(**dict(zip([*traced, *static], [*children, *rest], strict=True)))

        # With `register_dataclass`, JAX takes classes with like fields for one, and may run the other's code.
        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        return cls

    return register


def require(name: str, given: Any, holds: Callable[[Any], Any], wanted: str) -> None:
    """Raise unless an option is as wanted. Values that are not yet known pass."""
    if given is None:
        return
    refuse_masked(name, given)
    if isinstance(given, str | bool) or (
        isinstance(given, numbers.Real | np.ndarray) and not np.all(holds(np.asarray(given)))
    ):
        raise ValueError(f"{name} must be {wanted}, not {given!r}")
