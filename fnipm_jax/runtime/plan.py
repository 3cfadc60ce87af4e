"""How a batch is solved, and the structure and request from which `planner` chooses that."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.kkt.analysis import Analysis, ConeGroup, analyze
from fnipm_jax.kkt.base import KKT
from fnipm_jax.kkt.by_rows import ByRows
from fnipm_jax.kkt.by_variables import ByVariables
from fnipm_jax.kkt.coupled import CoupledByRows
from fnipm_jax.kkt.linalg.factor import Factor
from fnipm_jax.kkt.linalg.tape import SINGLE, Step
from fnipm_jax.kkt.operators.base import Operator, Transposed
from fnipm_jax.kkt.operators.dense import Dense
from fnipm_jax.kkt.operators.gathered import Gathered
from fnipm_jax.kkt.operators.interleaved import Interleaved
from fnipm_jax.kkt.operators.quadratic import Quadratic
from fnipm_jax.kkt.operators.rowwise import Rowwise
from fnipm_jax.kkt.operators.sparse import Sparse
from fnipm_jax.kkt.orthogonalized import Orthogonalized
from fnipm_jax.kkt.sparse import SparseLDL, layout_of
from fnipm_jax.problems.sparse import Pattern
from fnipm_jax.runtime import lanes

T = TypeVar("T")

LinearSolver = Literal["auto", "by_rows", "by_variables", "sparse"]
LINEAR_SOLVERS = get_args(LinearSolver)
Storage = Literal["as given", "interleaved", "rowwise", "gathered"]


class Attempt(enum.Enum):
    """One way to get an answer. A method is a list of these."""

    SIMPLEX = "simplex"
    ACTIVE_SET = "active set"
    LEAN = "lean"
    CAREFUL = "careful"

    @property
    def pivots(self) -> bool:
        """Whether it pivots, and is no interior-point attempt."""
        return self in (Attempt.SIMPLEX, Attempt.ACTIVE_SET)


class Structure(NamedTuple):
    """What is known of a problem's model without its values."""

    rows: int
    variables: int
    """The number of variables, slacks included."""
    slacks: int
    entries: int
    """The stored values of A."""
    sparse: bool
    pattern: Pattern | None
    """None if A is dense, and the sparse solver was not asked for."""
    second_order: tuple[ConeGroup, ...]
    semidefinite: bool
    boxed: bool = False
    """Whether each variable has room for two bounds."""
    coupled: bool = False
    """Whether P has entries off its diagonal, or on a curved cone."""
    coupling: Pattern | None = None
    """Those entries, if A has a pattern and they are not on a curved cone."""
    elastics: int = 0
    """The variables that hold the violations of soft rows."""

    @property
    def columns(self) -> int:
        """The user's own variables."""
        return self.variables - self.slacks - self.elastics

    @property
    def polyhedral(self) -> bool:
        """Whether every cone is linear."""
        return not (self.second_order or self.semidefinite)

    def analysis(self) -> Analysis | None:
        """The sparse solver's analysis of the pattern, or None if it does not apply or would be too large."""
        if self.pattern is None or self.semidefinite or (self.coupled and self.coupling is None):
            return None
        return analyze(self.pattern, self.second_order, self.coupling)


class Request(NamedTuple):
    """A structure, and what the caller has fixed."""

    structure: Structure
    itemsize: int
    linear_solver: LinearSolver = "auto"
    tile: int | None = None
    extra_numbers: int = 0
    """What a lane holds besides the solver's own arrays, such as a trace."""
    mixed: bool = False
    """Whether mixed precision is asked for."""
    tableau: bool = False
    """Whether the solve ends with pivots on a dense tableau."""
    max_pivots: int | None = None
    attempt: Attempt = Attempt.CAREFUL
    is_retry: bool = False
    """Whether the attempt takes only the members that an earlier one has left."""


class Pivoting(NamedTuple):
    """How the members of a batch pivot."""

    room: int
    """How many pivots a member's tableau keeps as rank-one factors, or 0 if each pivot updates it whole."""
    across_lanes: bool
    """Whether the members of a tile pivot together."""
    budget: int = 0
    """The pivots that a member may take before it is left to the interior-point method."""
    leads: bool = False
    """Whether the members begin from what is found once for the first of them, which is called the lead.

    For `Simplex` that is its optimal basis, and for `ActiveSet` the factors of the matrices.
    """
    shared_room: int = 0
    """The same as `room`, for the pivots that begin at the lead's basis."""


@dataclasses.dataclass(frozen=True)
class Plan:
    """How the members of one batch are solved."""

    linear_solver: LinearSolver
    storage: Storage
    factor: type[Factor] | None
    """The factor of a dense solver. The sparse solver has None."""
    width: int
    """The number of lanes in a tile."""
    order: int
    """The degree of the default method's curve."""
    trials: int
    """The bisections of its search."""
    refines: bool
    """Whether it refines from its first step, and not only once a step has missed its aim."""
    transposed: bool = False
    """Whether the storage holds Aᵀ."""
    step: Step = SINGLE
    """The shape of the steps of the sparse solver's tape."""
    analysis: Analysis | None = dataclasses.field(default=None, repr=False)
    in_calls: bool = False
    """Whether each stretch between library calls is compiled as one function. See `calls`."""
    unrolled: bool = False
    """Whether each term of the curve has a solve of its own in the program, and not a pass of a loop."""
    orthogonalized: bool = False
    """Whether the rows of A are made orthogonal for the normal equations."""
    mixed: bool = False
    """Whether a dense factor is tried in float32 first."""
    lane_bytes: int = 0
    """The working memory that a lane is taken to need."""
    pivoting: Pivoting | None = None
    window: int | None = None
    """How many lanes of a wide tile the lean attempt steps at a time. None stands for all."""
    trials_together: bool = False
    """Whether the search tries several lengths side by side, in fewer passes."""
    platform: str = "cpu"
    attempt: Attempt = Attempt.CAREFUL

    @property
    def branches(self) -> bool:
        """Whether work is skipped that no lane needs. On an accelerator the host would have to wait."""
        return self.platform == "cpu"

    @property
    def leads(self) -> bool:
        """Whether the first member is solved before the batch."""
        return self.pivoting is not None and self.pivoting.leads

    def __str__(self) -> str:
        factor = f"a tape of width {self.step.width}" if self.factor is None else self.factor.__name__
        if self.analysis is not None and (tail := self.analysis.tail):
            factor += f" and {len(tail.panel_counts)} supernodes of width {tail.shape.width}"
        factor += " in mixed precision" if self.mixed else " on orthogonal rows" if self.orthogonalized else ""
        storage = f"A {self.storage}, {self.width} lanes"
        return f"{self.linear_solver} with {factor}, {storage}, order {self.order}, {self.attempt.value}"

    def if_any(self, condition: Array, update: Callable[[T], T], state: T) -> T:
        """`update(state)`, which must change nothing that matters in the lanes where the condition fails."""
        return lanes.if_any(condition, update, state) if self.branches else update(state)

    def repeat(self, count: int, body: Callable[[Any, T], T], state: T, needed: Callable[[T], Array]) -> T:
        """The state after `count` passes of `body(index, state)`. A pass that is not `needed` has no effect.

        An accelerator's lean step has every pass in its program, so that they fuse.
        """
        if not self.branches:
            return lax.fori_loop(np.int32(0), np.int32(count), body, state, unroll=self.unrolled)
        return lax.while_loop(
            lambda carry: (carry[0] < count) & needed(carry[1]),
            lambda carry: (carry[0] + 1, body(*carry)),
            (np.int32(0), state),
        )[1]

    def store(self, matrix: Operator) -> Operator:
        """A problem's matrix in the form that this plan computes with."""
        if self.storage == "gathered":
            assert isinstance(matrix, Sparse)
            return Gathered.of(matrix, in_calls=self.step.one_call)
        held = matrix.transposed() if self.transposed else matrix
        if self.storage != "as given":
            assert isinstance(held, Dense)
            if self.storage == "interleaved":
                held = Interleaved(jnp.moveaxis(held.stack, 0, -1))
            else:
                held = Rowwise(held.stack[0])
        return Transposed(held, matrix.rows) if self.transposed else held

    def store_coupling(self, matrix: Operator | None) -> Operator | None:
        """The same for the entries of P off its diagonal."""
        if matrix is None:
            return None
        as_given = self.factor is None and isinstance(matrix, Dense)
        return matrix if as_given else dataclasses.replace(self, transposed=False).store(matrix)

    def kkt(self, A: Operator, P: Quadratic | None) -> KKT:
        """The solver for stored matrices."""
        if self.factor is None:
            assert self.analysis is not None
            return SparseLDL(A, P, layout_of(self.analysis, self.step), self.analysis)
        if self.linear_solver == "by_variables":
            return ByVariables(A, P, self.factor, self.mixed)
        if self.orthogonalized:
            return Orthogonalized(A, P, self.factor, self.store)
        coupled = P is not None and (P.coupling is not None or P.on_curved)
        return CoupledByRows(A, P) if P and coupled else ByRows(A, P, self.factor, self.mixed)
