"""What every attempt shares: presolve and scaling before it, and the way back to the user's units after it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.derivatives.limit import Limit, limit_of
from fnipm_jax.ipm import scaling
from fnipm_jax.ipm.method import Method
from fnipm_jax.ipm.model import Guess, Model
from fnipm_jax.ipm.presolve import Presolved, presolve
from fnipm_jax.ipm.termination import Candidate, Errors, StoppingTest
from fnipm_jax.problems.solution import Basis
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.plan import Attempt


class Settings(NamedTuple):
    """The options of a solve whose values can change without a new compilation."""

    method: Method
    tol: Any
    max_iter: Any
    smoothing: Any
    """None if the optimum itself is wanted."""


class Answer(NamedTuple):
    """What an attempt has found, in the units of the scaled model."""

    status: Array
    best: Candidate
    ray: tuple[Tree, Array]
    """The (v, y) of a certificate. Each part counts only under its own status."""
    iterations: Array
    outer: Array
    """The number of steps that lowered μ."""
    face: Tree = None
    """The optimal face, if a derivative is wanted. See `Cone.face`."""
    trace: Tree = None


class Outcome(NamedTuple):
    """An answer in the user's units, but still in the variables of the model."""

    v: Tree
    y: Array
    s: Tree
    objective: Array
    status: Array
    iterations: Array
    outer: Array
    errors: Errors
    ray: tuple[Tree, Array]
    trace: Tree
    limit: Limit | None
    """What a derivative needs."""
    basis: Basis | None = None


class Prepared:
    """A tile of problems after presolve and scaling, with its stopping test.

    Attributes:
        model, guess: the problems and the user's start, in scaled units.
        status: RUNNING in the lanes that are to be solved. The data alone have decided the others.
        spent: the factorizations of earlier attempts, which count towards `max_iter`.
    """

    def __init__(
        self, model: Model, status: Array, settings: Settings, guess: Guess | None, spent: Array
    ) -> None:
        self.method, self.tol, self.max_iter, smoothing = settings
        self.original, self.spent = model._replace(smoothing=smoothing), spent
        if model.plan.attempt == Attempt.ACTIVE_SET:
            # Its pivots do not depend on the units, and take less time than scaling would.
            self._presolved = presolved = Presolved(self.original, None, jnp.abs(model.b))
            self.units, self.model = scaling.no_units(model), self.original
        else:
            self._presolved = presolved = presolve(self.original)
            self.units = (scaling.equilibrate if self.method.equilibrates else scaling.no_units)(
                presolved.model
            )
            self.model = self.units.scale_model(presolved.model).with_kkt()
        self.test = StoppingTest(self.model, self.units, presolved, model.c, self.tol)
        self.guess = None if guess is None else self.units.scale_guess(presolved.guess(guess))
        valid = (self.tol > 0) & (True if smoothing is None else (smoothing >= 0) & (smoothing < jnp.inf))
        self.status = jnp.where(valid, status, jnp.int32(Status.INVALID_INPUT))

    def outcome(self, answer: Answer) -> Outcome:
        """An answer in the user's units. A problem without a solution gets zeros."""
        units, cone, status, best = self.units, self.original.cone, answer.status, answer.best
        infeasible, unbounded = status == Status.PRIMAL_INFEASIBLE, status == Status.DUAL_INFEASIBLE
        invalid, unit = status == Status.INVALID_INPUT, units.primal * units.dual
        ray = (
            lanes.keep(unbounded, lanes.scale(1 / unit, lanes.multiply(answer.ray[0], units.of_variables))),
            lanes.keep(infeasible, answer.ray[1] * units.of_multipliers / unit),
        )
        v, y, s = units.unscale(cone, best.v, best.y, self.model.cone.into_dual(best.s))
        v, y, s = lanes.keep(
            ~(infeasible | unbounded | invalid), (cone.nearest(self._presolved.restore(v)), y, s)
        )
        objective = lanes.first_that_holds(
            (infeasible, jnp.inf), (unbounded, -jnp.inf), (invalid, jnp.nan), otherwise=best.objective * unit
        )
        if (trace := answer.trace) is not None:
            path, *duals = trace["iterate"]
            trace = trace | {"iterate": (jax.vmap(self._presolved.restore)(path), *duals)}
        limit = None if answer.face is None else self.limit(answer.face, v, s)
        return Outcome(
            v, y, s, objective, status, answer.iterations, answer.outer, best.errors, ray, trace, limit
        )

    def limit(self, face: Tree, v: Tree, s: Tree) -> Limit:
        """What a derivative needs, at a solution on this face."""
        return limit_of(self.original, self._presolved, self.units, face, (v, s))


def blank_outcome(model: Model) -> Outcome:
    """An outcome of the right shapes, without a trace. It is far cheaper to trace than an attempt."""
    x, y, s, real, _ = model.start(1.0)
    v, count = model.cone.variables(x), real.astype(jnp.int32)
    limit = Limit(s, s, v, scaling.no_units(model))
    return Outcome(v, y, s, real, count, count, count, Errors(real, real, real), (v, y), None, limit)
