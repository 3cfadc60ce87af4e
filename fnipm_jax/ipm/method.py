"""What the solver asks of a method."""

import abc
import dataclasses
import enum
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.ipm.model import Guess, Model, Point, Residuals
from fnipm_jax.problems.precision import refuse_masked
from fnipm_jax.problems.status import RUNNING
from fnipm_jax.runtime.lanes import Tree

Notes = dict[str, Array]
"""What one step adds to the trace: a value (L,) by name."""


class Phase(enum.IntEnum):
    """What the loop is doing for one member. See `ipm.recovery` for which follows which."""

    SOLVE = 0
    PROJECTION = 1
    """Affine steps that restore the equations of an improving ray."""
    DUAL_PROJECTION = 2
    """The same for a ray y, which is to prove the problem infeasible."""
    NULL_SPACE = 3
    """Inverse iteration from a likely ray or r_b, for a y with Aᵀy = 0 that shows the rows to contradict."""
    REFINED = 4
    """The solve again, refined from its first step, and without a contradiction within the tolerance."""
    FEASIBILITY = 5
    """A solve without the objective, in search of a proof of infeasibility."""
    BOUNDEDNESS = 6
    """A solve with b = 0, in search of an improving ray."""
    RAY_FEASIBILITY = 7
    """FEASIBILITY after an improving ray, which proves a problem unbounded only if it is feasible."""
    APPROACH = 8
    """Steps that remove the residuals of a centre at the μ of `smoothing`."""
    CENTRING = 9
    """The same, while those residuals are within the tolerance and are left alone."""


def among(phase: Array, phases: tuple[Phase, ...]) -> Array:
    """Where the phase is one of these: a shift by it brings its bit of their mask to the sign."""
    mask = np.uint32(sum(1 << 31 - own for own in phases)).view(np.int32)
    return jnp.left_shift(mask, phase.astype(jnp.int32)) < 0


PROJECTIONS = Phase.PROJECTION, Phase.DUAL_PROJECTION
"""These have b, c and h at zero."""
LINEAR = Phase.NULL_SPACE, *PROJECTIONS
"""These only solve linear equations: their steps are whole, and each is followed by a new point."""
SEARCHES = Phase.FEASIBILITY, Phase.RAY_FEASIBILITY
"""These have no objective."""
OPTIMISING = Phase.SOLVE, Phase.REFINED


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
    """The method's own."""
    phase: Array

    @staticmethod
    def at(point: Point, memory: Tree = None) -> "State":
        """The state before the first step."""
        zero = jnp.zeros(point.tau.shape, jnp.int32)
        return State(point, zero, zero, zero + RUNNING, memory, zero)

    def moved(self, point: Point, factorizations: Array | int, memory: Tree = None) -> "State":
        """The state after one more step."""
        return State(point, self.iterations + factorizations, self.outer + 1, self.status, memory, self.phase)

    def ended(self, where: Array, status: Array | int) -> "State":
        """This state, with the method giving up in some lanes."""
        return self._replace(status=jnp.where(where, jnp.asarray(status, jnp.int32), self.status))


class Method(abc.ABC):
    """A start and a step. The solver owns the loop, the stopping test, certificates and the trace."""

    equilibrates: ClassVar[bool] = True
    """Whether the method works on scaled data."""
    certifies: ClassVar[bool] = True
    """Whether its iterates are to be tested as Farkas rays."""
    patience: ClassVar[int | None] = 12
    """After this many steps without progress the solver gives up; None if the method ends by itself."""
    polyhedral_only: ClassVar[bool] = False
    """Whether it is for linear programs alone."""
    takes_quadratic: ClassVar[bool] = False
    """Whether it solves problems with P."""
    takes_nonsymmetric: ClassVar[bool] = False
    """Whether it solves problems with exponential or power cones."""
    takes_start: ClassVar[bool] = False
    """Whether it can use the `start` argument of a solve."""
    takes_phases: ClassVar[bool] = False
    """Whether its steps heed `State.phase`, keep the point `Model.admissible`, and refine on demand."""
    mixed_precision: bool = False
    """Whether its dense factors are tried in float32 first."""

    @abc.abstractmethod
    def start(self, model: Model, guess: Guess | None) -> State:
        """The first state."""

    def blank(self, model: Model, guess: Guess | None) -> State:
        """A state of the right shapes."""
        return self.start(model, guess)

    @abc.abstractmethod
    def step(self, model: Model, state: State, residuals: Residuals, tol: Array) -> tuple[State, Notes]:
        """One outer iteration from `state`, whose residuals are given."""

    def max_iter(self, size: int) -> int:
        """The default limit on factorizations, for a cone of rank at most `size`."""
        return 200

    def trace_rows(self, size: int) -> int:
        """The default length of a trace."""
        return self.max_iter(size)

    def error(self, model: Model, point: Point, residuals: Residuals, relative: Array) -> Array:
        """What the solver compares with the tolerance. `relative` is its own measure of the point."""
        return relative

    def safeguarded(self, state: State) -> Array:
        """Where the next step needs more than plain solves, and with them the `sizes` of its residuals."""
        return jnp.zeros_like(state.status, bool)

    def far(self, state: State, tol: Array) -> Array:
        """Where the method knows that it is far from any answer, so that the solver can skip its tests."""
        return jnp.zeros_like(state.status, bool)

    def polish(self, model: Model, state: State, solved: Array) -> tuple[State, Array | bool]:
        """Told where the tolerance is met, a method may ask for another step: the state for it, and where."""
        return state, False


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
