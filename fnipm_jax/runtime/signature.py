"""What the shapes of a call decide: the request for a plan, its results' shapes, and its tile functions."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fnipm_jax.ipm.run import Extras, Outcome, Settings, Solve, blank_outcome
from fnipm_jax.pivots.run import VertexSolve
from fnipm_jax.pivots.tile import Lead
from fnipm_jax.problems.base import Problem
from fnipm_jax.problems.solution import Basis
from fnipm_jax.problems.structure import structure_of
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.modes import x64_enabled
from fnipm_jax.runtime.plan import LinearSolver, Plan, Request, Vertex
from fnipm_jax.runtime.planner import choose
from fnipm_jax.runtime.tiles import Tiled

TRACE_ENTRIES = 1 << 25
"""The most numbers in one problem's trace, unless 200 rows take more. Later rows are dropped."""

Arguments = tuple[Problem, Any, Tree]
"""The problem, its `Settings` and its start: (x, y, s), and for `Simplex` then its basis."""


class Options(NamedTuple):
    """The options that are part of the compiled program."""

    trace: bool
    max_iter: int | None
    """The length of the trace, if the user gave it."""
    tile: int | None
    linear_solver: LinearSolver
    vertex: Vertex = None


@dataclasses.dataclass(frozen=True, eq=False)
class Outline:
    """What the calls have in common that differ only in their values and their batch size."""

    member: Arguments
    """The shapes of one member's arguments."""
    request: Request
    blank: Outcome
    """The shapes of its outcome."""
    trace_rows: int | None

    def run(self, plan: Plan, arguments: Arguments, limit: bool = False) -> Solve:
        """The solve of a tile."""
        problem, settings, start = arguments
        model = (given := problem.model()).planned(plan)
        start = lanes.widen(start, plan.width)
        guess = None if start is None else problem.guess(model, *start[:3])
        status = jnp.broadcast_to(problem.screen(model), plan.width)
        common = model, status, lanes.widen(settings, plan.width), guess, Extras(self.trace_rows, limit)
        if self.request.vertex is None:
            return Solve(*common)
        return VertexSolve(*common, (given.A, start[3] if start and start[3:] else None))

    def solve(self, limit: bool, plan: Plan, *arguments: Any, lead: Lead | None = None) -> Outcome:
        """The outcome of a tile."""
        run = self.run(plan, arguments, limit)  # type: ignore[arg-type]
        if isinstance(run, VertexSolve) and plan.pivots_first:
            return run.by_pivots(lead)
        return run.outcome(run.loop.run(run.first))

    def lead(self, plan: Plan, *arguments: Any) -> Lead:
        """What the pivots of a batch start from."""
        run = self.run(plan, arguments)  # type: ignore[arg-type]
        assert isinstance(run, VertexSolve)
        return run.lead()

    @functools.cached_property
    def outcomes(self) -> dict[bool, Tiled]:
        """The solver of one member, without and with what a derivative needs."""
        blanks = {False: self.blank._replace(limit=None), True: self.blank}
        return {
            limit: Tiled(functools.partial(self.solve, limit), self.request, self.member, blank, self.lead)
            for limit, blank in blanks.items()
        }

    @functools.cached_property
    def reports(self) -> Tiled:
        """The solver of one member, with the user's result."""

        def reported(
            plan: Plan, problem: Problem, settings: Settings, start: Tree, lead: Lead | None = None
        ) -> Any:
            outcome = self.solve(False, plan, problem, settings, start, lead=lead)
            return jax.vmap(type(problem).report, -1, -1)(*lanes.widen((problem, outcome), plan.width))

        problem = self.member[0]
        return Tiled(
            reported,
            self.request,
            self.member,
            jax.eval_shape(type(problem).report, problem, self.blank),
            self.lead,
        )


def outline_of(options: Options, arguments: Arguments, batched: tuple[bool, ...]) -> Outline:
    """The outline of a call, whose arrays may be mere shapes. The leaves marked `batched` have a batch axis."""
    leaves, structure = jax.tree.flatten(arguments)
    members = tuple((leaf.shape[own:], leaf.dtype) for leaf, own in zip(leaves, batched, strict=True))
    return _outline(options, structure, members, x64_enabled())


@functools.lru_cache(maxsize=256)
def _outline(
    options: Options, tree: Any, members: tuple[tuple[tuple[int, ...], np.dtype], ...], x64: bool
) -> Outline:
    member = problem, settings, _ = tree.unflatten([jax.ShapeDtypeStruct(*own) for own in members])
    found = []

    def look(problem: Problem) -> Outcome:
        model = lanes.one_lane(problem).model()
        found.append(structure_of(model, with_pattern=options.linear_solver == "sparse"))
        return lanes.only_lane(blank_outcome(model))

    blank = jax.eval_shape(look, problem)
    row_length, trace_rows = found[0].rows + 2 * found[0].variables + 10, None
    if options.trace:
        wanted = settings.method.trace_rows(problem.rank()) if options.max_iter is None else options.max_iter
        trace_rows = max(min(wanted, max(TRACE_ENTRIES // row_length, 200)), 1)
    held, mixed = (trace_rows or 0) * row_length, settings is not None and settings.method.mixed_precision
    request = Request(found[0], blank.y.dtype.itemsize, options.linear_solver, options.tile, held, mixed)
    if options.vertex is not None:
        rows, columns = found[0].rows, found[0].variables - found[0].slacks
        codes: list[Any] = [jax.ShapeDtypeStruct((own,), np.int32) for own in (columns, rows)]
        blank = blank._replace(basis=Basis(*codes))
        request = request._replace(
            vertex=options.vertex, max_pivots=getattr(settings.method, "max_pivots", None)
        )
    outline = Outline(member, request, blank, trace_rows)
    if not options.trace:
        return outline

    def trace(*arguments: Any) -> Tree:
        return lanes.only_lane(
            outline.run(choose(request, 1, "cpu", True), lanes.one_lane(arguments)).first.trace
        )  # type: ignore[arg-type]

    return dataclasses.replace(outline, blank=blank._replace(trace=jax.eval_shape(trace, *member)))
