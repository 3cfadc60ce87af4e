"""A numerical check that a kernel is what the analysis assumes."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from fnipm_jax.kernels._numerics import concrete_float64
from fnipm_jax.kernels.kernel import Kernel

_DERIVATIVES = ("psi'", "psi''", "psi'''")
_SIGNS = (("(4.25) psi_b' < 0", -1), ("(4.26) psi_b'' > 0", 1), ("(4.27) psi_b''' < 0", -1))
_ROUNDING = 64 * np.finfo(np.float64).eps
_NEAR_OVERFLOW = 1e250


class Failure(NamedTuple):
    """A broken `condition`, the failing point `t` nearest to 1, and the `value` found there."""

    condition: str
    t: float
    value: float


@dataclass(frozen=True)
class KernelCheck:
    """The outcome of `check_kernel`. It is true when the kernel passed, and prints as a report.

    Attributes:
        failures: One (condition, t, value) for each broken condition. The value of a wrong closed
            form is its relative error.
        derivative_errors: The largest relative errors of ψ′, ψ″ and ψ‴ against autodiff of ψ, with
            None for a derivative that has no closed form.
    """

    failures: tuple[Failure, ...]
    derivative_errors: tuple[float | None, ...]

    def __bool__(self) -> bool:
        return not self.failures

    def __str__(self) -> str:
        reports = (f"{f.condition} fails at t = {f.t:.6g} (found {f.value:.3g})" for f in self.failures)
        return "; ".join(reports) or "passed"


def check_kernel(kernel: Kernel, t: ArrayLike | None = None, *, tol: float = 1e-9) -> KernelCheck:
    """Test ψ(1) = ψ′(1) = 0, conditions (4.25)-(4.27), and the closed forms against autodiff.

    The check samples, in float64, so passing is evidence and not proof. It skips points where ψ is
    about to overflow, and for t > 1 it accepts a sign that is lost in rounding.

    Args:
        kernel: The kernel to check.
        t: Concrete positive points of any shape, by default 801 from 0.01 to 100. The point 1 is added.
        tol: The error allowed in ψ(1), in ψ′(1) and, relatively, in a closed form.
    """
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a Kernel, such as Kernel(psi) or power(3), got {kernel!r}")
    if not 0 < tol < np.inf:
        raise ValueError(f"tol must be positive and finite, got {tol}")
    points = np.append(1.0, np.logspace(-2, 2, 801) if t is None else np.asarray(t, np.float64))
    if not np.all(np.isfinite(points) & (points > 0)):
        raise ValueError("t must be positive and finite")
    points = points[np.argsort(np.abs(np.log(points)))]
    with concrete_float64():
        psi, closed, automatic, barrier = map(np.asarray, _sample(kernel, points))

    in_range = ~(psi > _NEAR_OVERFLOW)
    failures = []

    def require(condition: str, holds: np.ndarray, values: np.ndarray) -> None:
        for i in np.flatnonzero(~holds)[:1]:
            failures.append(Failure(condition, float(points[i]), float(values[i])))

    require("psi(1) = 0", np.abs(psi[:1]) <= tol, psi)
    require("psi'(1) = 0", np.abs(automatic[0, :1]) <= tol, automatic[0])
    require("psi is a number", ~np.isnan(psi), psi)
    errors: list[float | None] = []
    for k, form in enumerate((kernel.dpsi, kernel.d2psi, kernel.d3psi)):
        # The size of the growth term's share in derivative k + 1 sets the scale of its rounding error.
        scale = np.maximum(points, 1) ** (1 - k)
        condition, sign = _SIGNS[k]
        require(condition, ~in_range | (sign * barrier[k] > -_ROUNDING * scale * (points > 1)), barrier[k])
        if form is None:
            errors.append(None)
            continue
        with np.errstate(invalid="ignore"):
            error = np.where(in_range, np.abs(closed[k] - automatic[k]) / (np.abs(automatic[k]) + scale), 0)
        require(f"closed form of {_DERIVATIVES[k]} = autodiff", error <= tol, error)
        errors.append(float(error.max()))
    return KernelCheck(tuple(failures), tuple(errors))


@jax.jit
def _sample(kernel: Kernel, t: Array) -> tuple[Array, ...]:
    """Return ψ, then derivatives 1 to 3 of ψ as given, of ψ by autodiff, and of ψ_b."""
    sources = (kernel.derivative, Kernel(kernel.psi).derivative, kernel.barrier_term)
    return kernel(t), *(jnp.stack([source(t, order) for order in (1, 2, 3)]) for source in sources)
