"""Figure 4.1 on the barrier Φ_μ of a kernel function, for a linear program in self-dual form."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.classical._feasible import FeasibleIteration, FeasibleMethod, Pairs
from fnipm_jax.classical._options import require_fractions
from fnipm_jax.ipm.method import Notes, State, value
from fnipm_jax.ipm.model import LinearResiduals, Model, Point
from fnipm_jax.kernels import Kernel, concordance_bounds, logarithmic
from fnipm_jax.kkt.base import Factorization
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree

SWEEPS = 100
"""The limit on conjugate-gradient steps. Near the central path the Hessian is near a multiple of I."""


@value("theta")
class KernelBarrier(FeasibleMethod):
    """Lower μ by the factor 1-θ and take one whole Newton step on Φ_μ of (4.24). For linear programs.

    The problem (SP) is the self-dual embedding, whose limit gives the solution or a certificate. The run stops
    on the true gap, not on the figure's estimate of it.

    Attributes:
        kernel: a `fnipm_jax.kernels.Kernel`. It must pass `check_kernel`.
        theta: by default 5/(9 + 36κ√ν), with the κ and ν of `concordance_bounds`.
    """

    kernel: Kernel = logarithmic()
    theta: Any = None

    polyhedral_only = True
    takes_start = False

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise TypeError(f"kernel must be a Kernel, such as kernels.power(3), not {self.kernel!r}")
        require_fractions(theta=self.theta)

    def max_iter(self, size: int) -> int:
        kappa, nu = concordance_bounds(self.kernel, size + 1)
        return math.ceil(10 * (9 + 36 * kappa * math.sqrt(nu)))  # That allows μ to fall to e⁻⁵⁰.

    def step(self, model: Model, state: State, residuals: LinearResiduals, tol: Array) -> tuple[State, Notes]:
        here = FeasibleIteration(model, state, residuals, refinements=0)
        kappa, nu_of_one = concordance_bounds(self.kernel)
        nu, tau = here.n * nu_of_one, 1 / (9 * kappa)
        theta = 5 / (9 + 36 * kappa * jnp.sqrt(nu)) if self.theta is None else self.theta * jnp.ones_like(nu)
        mu = (1 - theta) * here.mu
        step, decrement = _newton(here, self.kernel, mu)
        estimate = mu * (nu + tau * (tau + jnp.sqrt(nu)) / (1 - kappa * tau))
        return here.finish(step, mu, theta=theta, decrement=decrement, gap_estimate=estimate)


def _newton(here: FeasibleIteration, kernel: Kernel, mu: Array) -> tuple[Point, Array]:
    """The Newton step of Φ_μ on the feasible set, and its decrement λ.

    With u = Δx/x + Δs/s and w = Δx/x - Δs/s, Φ_μ has the slope Σ vψ′(v) u and the curvature
    ½ Σ v²ψ_b″(v) u² - vψ_b′(v) w². The primal-dual system gives the feasible direction of any u, and so its w.
    """
    cone, present = here.model.cone, here.identity
    here.system.kkt = _with_transpose(here.system.kkt)

    def direction(u: Pairs) -> Point:
        return here.direction(lanes.multiply(here.products, u))

    def difference(u: Pairs) -> Pairs:
        after, before = ((cone.slack(point.x), point.tau) for point in (direction(u), here.origin))
        return lanes.subtract(lanes.scale(2.0, lanes.divide(after, before)), u)

    v = jax.tree.map(lambda xs, e: jnp.where(e > 0, jnp.sqrt(xs / mu), 1), here.products, present)
    slope = jax.tree.map(lambda v, e: e * v * kernel.derivative(v), v, present)
    along = jax.tree.map(lambda v: v**2 * kernel.barrier_term(v, 2) / 2, v)
    across = jax.tree.map(lambda v, e: -e * v * kernel.barrier_term(v, 1) / 2, v, present)

    def hessian(u: Pairs) -> Pairs:
        w, transposed = jax.vjp(difference, u)
        return lanes.add(lanes.multiply(along, u), transposed(lanes.multiply(across, w))[0])

    u = _conjugate_gradients(hessian, lanes.scale(-1.0, slope))
    return direction(u), jnp.sqrt(-lanes.dot(slope, u))


def _with_transpose(kkt: Factorization) -> Factorization:
    """A factorization whose solve has a transpose, which JAX cannot derive from a solver's loops.

    The map from (f, g) to (dv, -dy) is symmetric, so the transpose is one more solve.
    """

    def backward(saved: None, weights: tuple[Tree, Array]) -> tuple[Tree, Array]:
        dv, dy = kkt.solve(weights[0], -weights[1])
        return dv, -dy

    solve = jax.custom_vjp(kkt.solve)
    solve.defvjp(lambda f, g: (kkt.solve(f, g), None), backward)
    return kkt._replace(solve=solve)


def _conjugate_gradients(matrix: Callable[[Pairs], Pairs], rhs: Pairs) -> Pairs:
    """The solution of a positive definite system, to half the digits."""
    first = lanes.dot(rhs, rhs)

    def sweep(carry: tuple[Pairs, Pairs, Pairs, Array, Array]) -> tuple[Pairs, Pairs, Pairs, Array, Array]:
        solution, rest, heading, size, sweeps = carry
        image = matrix(heading)
        length = size / lanes.dot(heading, image)
        rest = lanes.move(rest, -length, image)
        new = lanes.dot(rest, rest)
        return (
            lanes.move(solution, length, heading),
            rest,
            lanes.move(rest, new / size, heading),
            new,
            sweeps + 1,
        )

    return lanes.while_loop(
        lambda carry: (carry[3] > jnp.finfo(first.dtype).eps * first) & (carry[4] < SWEEPS),
        sweep,
        (lanes.zeros_like(rhs), rhs, rhs, first, jnp.zeros_like(first)),
    )[0]
