"""Fig. 4.1: full Newton steps along the central path of a self-concordant barrier."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from fnipm_jax.problems.base import as_array
from fnipm_jax.problems.precision import cast, is_traced, with_precision
from fnipm_jax.problems.status import Status
from fnipm_jax.runtime.modes import default_modes

Barrier = Callable[[Array], Array]

_CENTERING_ALLOWANCE = 500
_NU_SLACK = 1.01


class BarrierTrace(NamedTuple):
    """The run's history. Each array has shape (max_iter + 1,): the start, a value a step, then NaN.

    Attributes:
        mu: The barrier parameter μ.
        proximity: The Newton decrement λ_μ after the step.
        proximity_before: λ_μ after the update of μ and before the step.
    """

    mu: Array
    proximity: Array
    proximity_before: Array


class BarrierSolution(NamedTuple):
    """The result of `minimize_with_barrier`. Arrays other than `x` have shape ().

    Attributes:
        x: The last accepted iterate, shape (n,).
        objective: c·x.
        status: A `Status` code: OPTIMAL, MAX_ITER, NUMERICAL_ERROR or INVALID_INPUT.
        iterations: Accepted Newton steps, centering included. Each took one factorization.
        centering_steps: The damped steps that brought the start within τ of the path.
        gap_bound: A bound on c·x minus the optimum, or infinity if x is not within τ of the path.
        mu: The final μ.
        proximity: The final λ_μ(x).
        trace: A `BarrierTrace`, or None unless requested.
    """

    x: Array
    objective: Array
    status: Array
    iterations: Array
    centering_steps: Array
    gap_bound: Array
    mu: Array
    proximity: Array
    trace: BarrierTrace | None


@default_modes()
def minimize_with_barrier(
    c: ArrayLike,
    barrier: Barrier,
    x0: ArrayLike,
    kappa: ArrayLike,
    nu: ArrayLike,
    *,
    mu0: ArrayLike = 1.0,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    trace: bool = False,
) -> BarrierSolution:
    """Minimise c·x over the closure of the domain of a (κ, ν)-self-concordant barrier.

    This is Fig. 4.1 with τ = 1/(9κ) and θ = 5/(9 + 36κ√ν). A start with λ > τ is first centred at
    `mu0` by damped Newton steps. Every step is checked against the theory: one that leaves the
    domain, ends with λ > τ or finds a local ν above `nu` stops the run with NUMERICAL_ERROR.
    Works under `jax.jit` and `jax.vmap`, where bad values give INVALID_INPUT for that member alone.

    Args:
        c: The cost, shape (n,).
        barrier: A JAX function from (n,) to (), not finite outside its domain.
        x0: A point inside the domain, shape (n,).
        kappa: The barrier's self-concordance constant κ > 0, shape ().
        nu: The barrier's parameter ν > 0, shape ().
        mu0: The first μ, shape ().
        tol: The absolute error allowed in c·x, shape (). By default 1e-6 in float64, 1e-3 in float32.
        max_iter: A static limit on all steps. By default Theorem 4.2.10's bound plus 500 for centering.
        trace: Whether to record μ and λ. If `kappa`, `nu`, `mu0` or `tol` is traced, give `max_iter`.
    """
    if max_iter is not None and (not isinstance(max_iter, Integral) or not 0 <= max_iter < 2**31):
        raise ValueError(f"max_iter must be an integer from 0 to 2**31 - 1, or None, got {max_iter!r}")
    vectors = as_array("c", c), as_array("x0", x0)

    def compute(dtype: np.dtype) -> BarrierSolution:
        c, x0 = cast(vectors, dtype)
        _check_shapes(c, barrier, x0)
        usual = 1e-6 if dtype == np.float64 else 1e-3
        scalars = {"kappa": kappa, "nu": nu, "mu0": mu0, "tol": usual if tol is None else tol}
        for name, value in scalars.items():
            if np.shape(value) != ():
                raise ValueError(f"{name} must be a scalar, got shape {np.shape(value)}")
        with jax.ensure_compile_time_eval():
            constants = _Constants(*(jnp.asarray(value, c.dtype) for value in scalars.values()))
            limit = constants.step_limit() if max_iter is None else jnp.asarray(max_iter, jnp.int32)
        if trace and isinstance(limit, Tracer):
            raise ValueError("trace=True needs max_iter when kappa, nu, mu0 or tol is traced")
        follow = partial(_follow_path, barrier, int(limit) + 1 if trace else None)
        return jax.jit(follow)(c, x0, constants, limit)

    return with_precision(vectors, compute, traced=is_traced((kappa, nu, mu0, tol)))


class _Constants(NamedTuple):
    kappa: Array
    nu: Array
    mu0: Array
    tol: Array

    def are_valid(self) -> Array:
        values = jnp.stack(list(self))
        return jnp.all(jnp.isfinite(values) & (values > 0))

    @jax.jit
    def step_limit(self) -> Array:
        bound = 2 * (1 + 4 * self.kappa * jnp.sqrt(self.nu)) * jnp.log(2 * self.mu0 * self.nu / self.tol)
        steps = jnp.ceil(jnp.clip(bound, 0, 2**30)).astype(jnp.int32)
        return jnp.where(self.are_valid(), steps + _CENTERING_ALLOWANCE, 0)


class _Point(NamedTuple):
    """An iterate, the Cholesky factor L of the Hessian there, L⁻¹c and L⁻¹∇φ. None depends on μ."""

    x: Array
    factor: Array
    cost: Array
    gradient: Array
    is_interior: Array

    def proximity(self, mu: Array) -> Array:
        return jnp.linalg.norm(self.cost / mu + self.gradient)

    def newton_step(self, mu: Array) -> Array:
        return -solve_triangular(self.factor, self.cost / mu + self.gradient, lower=True, trans="T")


class _State(NamedTuple):
    point: _Point
    mu: Array
    iterations: Array
    centering_steps: Array
    failed: Array
    history: Array | None


def _follow_path(
    barrier: Barrier, trace_length: int | None, c: Array, x0: Array, constants: _Constants, limit: Array
) -> BarrierSolution:
    kappa, nu, mu0, tol = constants
    tau = 1 / (9 * kappa)
    theta = 5 / (9 + 36 * kappa * jnp.sqrt(nu))

    def evaluate(x: Array) -> _Point:
        value, gradient = jax.value_and_grad(barrier)(x)
        factor = jnp.linalg.cholesky(jax.hessian(barrier)(x))
        cost, gradient = solve_triangular(factor, jnp.stack([c, gradient], axis=1), lower=True).T
        is_interior = jnp.isfinite(value) & jnp.isfinite(factor).all() & jnp.isfinite(cost).all()
        return _Point(x, factor, cost, gradient, is_interior)

    def obeys_theory(point: _Point) -> Array:
        return point.is_interior & (jnp.sum(point.gradient**2) <= _NU_SLACK * nu)

    def gap_bound(state: _State) -> Array:
        bound = state.mu * (nu + tau * (tau + jnp.sqrt(nu)) / (1 - kappa * tau))
        return jnp.where(state.point.proximity(state.mu) <= tau, bound, jnp.inf)

    def unfinished(state: _State) -> Array:
        return ~state.failed & (gap_bound(state) >= tol) & (state.iterations < limit)

    def step(state: _State) -> _State:
        centering = state.point.proximity(state.mu) > tau
        mu = jnp.where(centering, state.mu, (1 - theta) * state.mu)
        before = state.point.proximity(mu)
        length = jnp.where(centering, 1 / (1 + kappa * before), 1)
        point = evaluate(state.point.x + length * state.point.newton_step(mu))
        after = point.proximity(mu)
        accepted = obeys_theory(point) & jnp.where(centering, jnp.isfinite(after), after <= tau)
        history = state.history
        if history is not None:
            row = jnp.where(accepted, jnp.stack([mu, after, before]), jnp.nan)
            history = history.at[state.iterations + 1].set(row)
        point, mu = jax.tree.map(partial(jnp.where, accepted), (point, mu), (state.point, state.mu))
        centering_steps = state.centering_steps + (accepted & centering)
        return _State(point, mu, state.iterations + accepted, centering_steps, ~accepted, history)

    start = evaluate(x0)
    valid = constants.are_valid() & jnp.isfinite(x0).all() & obeys_theory(start)
    history = None
    if trace_length is not None:
        first = jnp.stack([mu0, start.proximity(mu0), start.proximity(mu0)])
        history = jnp.full((trace_length, 3), jnp.nan, c.dtype).at[0].set(first)
    zero = jnp.zeros((), jnp.int32)
    end = lax.while_loop(unfinished, step, _State(start, mu0, zero, zero, ~valid, history))

    gap = jnp.where(valid, gap_bound(end), jnp.inf)
    status = jnp.select(
        [~valid, end.failed, gap < tol],
        [int(Status.INVALID_INPUT), int(Status.NUMERICAL_ERROR), int(Status.OPTIMAL)],
        int(Status.MAX_ITER),
    )
    return BarrierSolution(
        x=end.point.x,
        objective=jnp.sum(c * end.point.x),
        status=status.astype(jnp.int32),
        iterations=end.iterations,
        centering_steps=end.centering_steps,
        gap_bound=gap,
        mu=end.mu,
        proximity=end.point.proximity(end.mu),
        trace=None if end.history is None else BarrierTrace(*end.history.T),
    )


def _check_shapes(c: Array, barrier: Barrier, x0: Array) -> None:
    if c.ndim != 1 or c.size == 0:
        raise ValueError(f"c must have shape (n,) with n >= 1, got {c.shape}; use jax.vmap for a batch")
    if x0.shape != c.shape:
        raise ValueError(f"x0 must have the shape of c, {c.shape}, got {x0.shape}")
    value = jax.eval_shape(lambda x: barrier(x), x0)
    if getattr(value, "shape", None) != ():
        raise ValueError(f"barrier must return a scalar, got {value}")
