"""What the shapes and options of a call decide: its attempts, the shapes of its results, and its programs."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.derivatives.implicit import Inverse, solve_tile
from fnipm_jax.derivatives.limit import Limit
from fnipm_jax.ipm import lean
from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.careful.loop import CarefulLoop
from fnipm_jax.ipm.method import InteriorPointMethod
from fnipm_jax.ipm.prepare import Answer, Outcome, Prepared, blank_outcome
from fnipm_jax.pivots.active_attempt import shared_factors
from fnipm_jax.pivots.active_derivative import solve_with_working_set
from fnipm_jax.pivots.dual_pivots import QPFactors
from fnipm_jax.pivots.run import VertexSolve
from fnipm_jax.pivots.tile import Lead
from fnipm_jax.pivots.working_set import WorkingSet
from fnipm_jax.problems.base import Problem, entries
from fnipm_jax.problems.solution import Basis
from fnipm_jax.problems.status import Status
from fnipm_jax.problems.structure import structure_of
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.attempts import Attempts, handed_on
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.modes import x64_enabled
from fnipm_jax.runtime.plan import Attempt, LinearSolver, Plan, Request
from fnipm_jax.runtime.planner import choose, worth_trying
from fnipm_jax.runtime.tiles import ANSWERED, Tiled

TRACE_ENTRIES = 1 << 25
"""The most numbers in one problem's trace, unless 200 rows take more. Later rows are dropped."""

Arguments = tuple[Problem, Any, Tree]
"""The problem, its `Settings` and its start: (x, y, s), and for `Simplex` then its basis."""


class Options(NamedTuple):
    """The options that are part of the compiled program."""

    linear_solver: LinearSolver
    trace: bool = False
    trace_rows: int | None = None
    """The length of the trace, if the user's `max_iter` sets it."""
    tile: int | None = None
    vertex: bool = False
    """Whether the solve ends at a vertex of an LP, or at the exact active set of a QP."""
    retry: bool = True
    alone: bool = False
    """Whether the call is known to be for one problem, which under a transform it is not."""
    own_matrices: bool = False
    """Whether each member of a batch for `Simplex` is known to have its own A."""


@dataclasses.dataclass(frozen=True, eq=False)
class Signature:
    """What the calls have in common that differ only in their values and their batch size."""

    member: Arguments
    """The shapes of one member's arguments."""
    request: Request
    attempts: tuple[Attempt, ...]
    blank: Outcome
    """The shapes of one member's outcome."""
    trace_rows: int | None

    def prepare(self, plan: Plan, arguments: Arguments, spent: Array | None = None) -> Prepared:
        """A tile's problems, ready for an attempt."""
        problem, settings, start = arguments
        model, start = problem.model().planned(plan), lanes.widen(start, plan.width)
        guess = None if start is None else problem.guess(model, *start[:3])
        status = jnp.broadcast_to(problem.screen(model), plan.width)
        spent = jnp.zeros_like(status) if spent is None else jnp.maximum(spent, 0)
        return Prepared(model, status, lanes.widen(settings, plan.width), guess, spent)

    def careful(self, prepared: Prepared, with_face: bool = False) -> CarefulLoop:
        """The careful attempt. A pivoting method has no steps of its own, so it takes the default method's."""
        method = prepared.method if isinstance(prepared.method, InteriorPointMethod) else Adaptive()
        return CarefulLoop(prepared, method, with_face, self.trace_rows)

    def finish(self, prepared: Prepared, arguments: Arguments, answer: Answer, with_limit: bool) -> Outcome:
        """The outcome of an interior-point answer, after crossover if a vertex is wanted."""
        if self.blank.basis is None:
            return prepared.outcome(answer)
        return self._vertices(prepared, arguments, with_limit).crossover(answer)

    def _vertices(self, prepared: Prepared, arguments: Arguments, with_limit: bool) -> VertexSolve:
        problem, _, start = arguments
        basis = None
        if start and start[3:]:
            basis = problem.model_basis(*lanes.widen((start[3], start[1]), len(prepared.status)))
        return VertexSolve(prepared, problem.model().A, basis, with_limit)

    def _attempt(self, with_limit: bool, plan: Plan, *given: Any, lead: Any = None) -> tuple[Outcome, Array]:
        """The outcome of the plan's attempt on a tile, and which members it hands on."""
        arguments: Any = given[:3]
        if plan.attempt == Attempt.ACTIVE_SET:
            # Its own factor shows whether P is definite, and it hands on every other problem.
            arguments = (arguments[0].with_dense_matrices().replace(vetted=True), *arguments[1:])
        prepared = self.prepare(plan, arguments, *given[3:])
        with_face = with_limit and self.blank.basis is None  # A vertex has its basis for a face.
        if plan.attempt == Attempt.ACTIVE_SET:
            outcome = self._vertices(prepared, arguments, with_limit).by_active_set(
                *_matrices(arguments[0]), lead
            )
        elif plan.attempt == Attempt.SIMPLEX:
            outcome = self._vertices(prepared, arguments, with_limit).by_simplex(lead)
        elif plan.attempt == Attempt.LEAN:
            order = getattr(prepared.method, "order", None) or plan.order
            outcome = self.finish(prepared, arguments, lean.solve(prepared, order, with_face), with_limit)
        else:
            outcome = self.finish(prepared, arguments, self.careful(prepared, with_face).solve(), with_limit)
        if outcome.limit and self.blank.limit and plan.attempt != Attempt.ACTIVE_SET:
            no_factor = lanes.one_lane(lanes.zeros_like(self.blank.limit.working_set))
            outcome = outcome._replace(limit=outcome.limit._replace(working_set=no_factor))
        return outcome, handed_on(outcome.status, outcome.iterations)

    def _lead(self, plan: Plan, *arguments: Any) -> Lead | QPFactors:
        if plan.attempt == Attempt.ACTIVE_SET:
            problem = arguments[0].with_dense_matrices()
            return shared_factors(*lanes.only_lane(_matrices(problem)), problem.model())
        return self._vertices(self.prepare(plan, arguments), arguments, False).lead()  # type: ignore[arg-type]

    def _in_attempts(self, solve: Any, results: Tree) -> Attempts:
        requests = [
            self.request._replace(attempt=attempt, is_retry=index > 0)
            for index, attempt in enumerate(self.attempts)
        ]
        return Attempts(solve, requests, self.member, results, self._lead)

    @functools.cached_property
    def outcomes(self) -> dict[bool, Attempts]:
        """The solver of one member, without and with the limit that a derivative needs."""
        blanks = {False: self.blank._replace(limit=None), True: self.blank}
        return {
            with_limit: self._in_attempts(functools.partial(self._attempt, with_limit), blank)
            for with_limit, blank in blanks.items()
        }

    @functools.cached_property
    def inverse(self) -> Inverse:
        """The solver of a derivative's system. A member that `ActiveSet` has answered brings its own factor."""
        problem, settings, _ = self.member
        rhs = jax.ShapeDtypeStruct((entries((self.blank.v, self.blank.y)),), self.blank.y.dtype)
        given = problem, self.blank.limit, self.blank.status, settings.smoothing, rhs
        request = self.request._replace(attempt=self.attempts[0], mixed=False, tableau=False)
        if request.attempt != Attempt.ACTIVE_SET:
            return Tiled(solve_tile, request, given, rhs)
        requests = [request, request._replace(attempt=Attempt.CAREFUL, is_retry=True)]
        return Attempts(_solve_with_any_factor, requests[: len(self.attempts)], given, rhs)

    @functools.cached_property
    def reports(self) -> Attempts:
        """The solver of one member, with the result that the user gets."""

        def reported(plan: Plan, problem: Problem, *others: Any, lead: Any = None) -> tuple[Any, Array]:
            outcome, left = self._attempt(False, plan, problem, *others, lead=lead)
            return jax.vmap(type(problem).report, -1, -1)(*lanes.widen((problem, outcome), plan.width)), left

        problem = self.member[0]
        return self._in_attempts(reported, jax.eval_shape(type(problem).report, problem, self.blank))


def _matrices(problem: Any) -> tuple[Array, Array]:
    """The P of the minimisation and A, of a tile whose matrices are dense."""
    return problem.minimised_quadratic(), problem.parts()[0].as_array()


def _solve_with_any_factor(
    plan: Plan, problem: Problem, limit: Limit, status: Array, mu: None, rhs: Array, *_: Array
) -> tuple[Array, Array]:
    """The solution of a derivative's system with `ActiveSet`, and which members need a factor of their own."""
    if plan.attempt != Attempt.ACTIVE_SET:
        return solve_tile(plan, problem, limit, status, mu, rhs), jnp.full_like(status, ANSWERED)
    problem = problem.with_dense_matrices()
    model, working = problem.model(), limit.working_set
    H = model.cone.G_transpose(model.cone.quadratic(limit.w, model.cone.G(jnp.ones_like(model.c))))
    f, g = lanes.unflatten(rhs, (model.c, model.b))
    found = lanes.flatten(solve_with_working_set(model, *_matrices(problem), working, H, f, g))
    has_factor, solved = (
        lanes.largest(working.J[0]) > 0,
        (status == Status.OPTIMAL) | (status == Status.INACCURATE),
    )
    left = jnp.where(solved & ~has_factor, jnp.zeros_like(status), ANSWERED)
    return lanes.keep((status == Status.OPTIMAL) & has_factor & lanes.finite(found), found), left


def signature_of(options: Options, arguments: Arguments, batched: tuple[bool, ...]) -> Signature:
    """The signature of a call, whose arrays may be mere shapes. The `batched` leaves have a batch axis."""
    leaves, structure = jax.tree.flatten(arguments)
    members = tuple((leaf.shape[has_axis:], leaf.dtype) for leaf, has_axis in zip(leaves, batched, strict=True))
    return _signature(options, structure, members, x64_enabled())


@functools.lru_cache(maxsize=256)
def _signature(
    options: Options, tree: Any, members: tuple[tuple[tuple[int, ...], np.dtype], ...], x64: bool
) -> Signature:
    member = problem, settings, start = tree.unflatten([jax.ShapeDtypeStruct(*leaf) for leaf in members])
    method, structures = Adaptive() if settings is None else settings.method, []

    def look(problem: Problem) -> Outcome:
        model = lanes.one_lane(problem).model()
        structures.append(structure_of(model, with_pattern=options.linear_solver == "sparse"))
        return lanes.only_lane(blank_outcome(model))

    blank = jax.eval_shape(look, problem)
    (structure,), trace_rows = structures, None
    row_length = structure.rows + 2 * structure.variables + 10
    if options.trace:
        wanted = method.trace_rows(problem.rank()) if options.trace_rows is None else options.trace_rows
        trace_rows = max(min(wanted, max(TRACE_ENTRIES // row_length, 200)), 1)
    if options.vertex:
        lengths = structure.variables - structure.slacks, structure.rows
        codes: list[Any] = [jax.ShapeDtypeStruct((length,), np.int32) for length in lengths]
        blank = blank._replace(basis=Basis(*codes))
        if problem.quadratic is None and blank.limit is not None:
            blank = blank._replace(limit=blank.limit._replace(unknowns=(blank.v, blank.y)))
    request = Request(
        structure,
        blank.y.dtype.itemsize,
        options.linear_solver,
        options.tile,
        extra_numbers=(trace_rows or 0) * row_length,
        mixed=getattr(method, "mixed_precision", False),
        tableau=options.vertex and problem.quadratic is None,
        max_pivots=getattr(method, "max_pivots", None),
    )
    # Only the careful loop keeps a trace.
    has_basis = bool(start and start[3:]) or not (options.alone or options.own_matrices)
    attempts = (
        (Attempt.CAREFUL,)
        if options.trace
        else worth_trying(method.attempts, request, options.alone, has_basis)
    )
    if attempts[0] == Attempt.ACTIVE_SET and blank.limit is not None:
        square = jax.ShapeDtypeStruct((structure.columns,) * 2, blank.y.dtype)
        working = jax.eval_shape(functools.partial(WorkingSet.empty, rows=structure.rows), square)
        blank = blank._replace(limit=blank.limit._replace(working_set=working))
    signature = Signature(member, request, attempts if options.retry else attempts[:1], blank, trace_rows)
    if not options.trace:
        return signature

    def blank_trace(*arguments: Any) -> Tree:
        prepared = signature.prepare(choose(request, 1, "cpu", True), lanes.one_lane(arguments))  # type: ignore[arg-type]
        return lanes.only_lane(signature.careful(prepared).first().trace)

    return dataclasses.replace(signature, blank=blank._replace(trace=jax.eval_shape(blank_trace, *member)))
