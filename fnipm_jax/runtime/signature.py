"""What the shapes and options of a call decide: its attempts, the shapes of its results, and its programs."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.ipm import lean
from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.careful.loop import CarefulLoop
from fnipm_jax.ipm.method import InteriorPointMethod
from fnipm_jax.ipm.prepare import Answer, Outcome, Prepared, blank_outcome
from fnipm_jax.pivots.run import VertexSolve
from fnipm_jax.pivots.tile import Lead
from fnipm_jax.problems.base import Problem
from fnipm_jax.problems.solution import Basis
from fnipm_jax.problems.structure import structure_of
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.attempts import Attempts, handed_on
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.modes import x64_enabled
from fnipm_jax.runtime.plan import Attempt, LinearSolver, Plan, Request
from fnipm_jax.runtime.planner import choose, worth_trying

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
        """The careful attempt. `Simplex` has no steps of its own, so it takes the default method's."""
        method = prepared.method if isinstance(prepared.method, InteriorPointMethod) else Adaptive()
        return CarefulLoop(prepared, method, with_face, self.trace_rows)

    def finish(self, prepared: Prepared, arguments: Arguments, answer: Answer, with_limit: bool) -> Outcome:
        """The outcome of an interior-point answer, after crossover if a vertex is wanted."""
        if self.blank.basis is None:
            return prepared.outcome(answer)
        return self._vertices(prepared, arguments, with_limit).crossover(answer)

    def _vertices(self, prepared: Prepared, arguments: Arguments, with_limit: bool) -> VertexSolve:
        problem, _, start = arguments
        basis = lanes.widen(start[3], len(prepared.status)) if start and start[3:] else None
        return VertexSolve(prepared, problem.model().A, basis, with_limit)

    def _attempt(
        self, with_limit: bool, plan: Plan, *given: Any, lead: Lead | None = None
    ) -> tuple[Outcome, Array]:
        """The outcome of the plan's attempt on a tile, and which members it hands on."""
        arguments: Any = given[:3]
        prepared = self.prepare(plan, arguments, *given[3:])
        with_face = with_limit and self.blank.basis is None  # A vertex has its basis for a face.
        if plan.attempt == Attempt.PIVOTS:
            outcome = self._vertices(prepared, arguments, with_limit).by_pivots(lead)
        elif plan.attempt == Attempt.LEAN:
            order = getattr(prepared.method, "order", None) or plan.order
            outcome = self.finish(prepared, arguments, lean.solve(prepared, order, with_face), with_limit)
        else:
            outcome = self.finish(prepared, arguments, self.careful(prepared, with_face).solve(), with_limit)
        return outcome, handed_on(outcome.status, outcome.iterations)

    def _lead(self, plan: Plan, *arguments: Any) -> Lead:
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
    def reports(self) -> Attempts:
        """The solver of one member, with the result that the user gets."""

        def reported(plan: Plan, problem: Problem, *others: Any, lead: Lead | None = None) -> tuple[Any, Array]:
            outcome, left = self._attempt(False, plan, problem, *others, lead=lead)
            return jax.vmap(type(problem).report, -1, -1)(*lanes.widen((problem, outcome), plan.width)), left

        problem = self.member[0]
        return self._in_attempts(reported, jax.eval_shape(type(problem).report, problem, self.blank))


def signature_of(options: Options, arguments: Arguments, batched: tuple[bool, ...]) -> Signature:
    """The signature of a call, whose arrays may be mere shapes. The `batched` leaves have a batch axis."""
    leaves, structure = jax.tree.flatten(arguments)
    members = tuple((leaf.shape[has_axis:], leaf.dtype) for leaf, has_axis in zip(leaves, batched, strict=True))
    return _signature(options, structure, members, x64_enabled())


@functools.lru_cache(maxsize=256)
def _signature(
    options: Options, tree: Any, members: tuple[tuple[tuple[int, ...], np.dtype], ...], x64: bool
) -> Signature:
    member = problem, settings, _ = tree.unflatten([jax.ShapeDtypeStruct(*leaf) for leaf in members])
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
    attempts = (Attempt.CAREFUL,) if options.trace else worth_trying(method.attempts, request, options.alone)
    signature = Signature(member, request, attempts if options.retry else attempts[:1], blank, trace_rows)
    if not options.trace:
        return signature

    def blank_trace(*arguments: Any) -> Tree:
        prepared = signature.prepare(choose(request, 1, "cpu", True), lanes.one_lane(arguments))  # type: ignore[arg-type]
        return lanes.only_lane(signature.careful(prepared).first().trace)

    return dataclasses.replace(signature, blank=blank._replace(trace=jax.eval_shape(blank_trace, *member)))
