"""The kernel function as a value, with its derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fnipm_jax.kernels._numerics import as_float

ScalarFunction = Callable[[Array], Array]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Kernel:
    """A kernel function ψ(t) = (t² − 1)/2 + ψ_b(t) on t > 0, with ψ(1) = ψ′(1) = 0.

    Kernels are hashable, equal when their functions are equal, and static under `jax.jit`.
    Construction does not test the mathematics; `check_kernel` does.

    Attributes:
        psi: ψ, a JAX function from shape () to shape ().
        dpsi: Optional closed form of ψ′. A missing derivative comes from autodiff.
        d2psi: Optional closed form of ψ″.
        d3psi: Optional closed form of ψ‴.
        name: A label for reports and plots. It takes no part in equality.
    """

    psi: ScalarFunction = field(repr=False)
    dpsi: ScalarFunction | None = field(default=None, repr=False)
    d2psi: ScalarFunction | None = field(default=None, repr=False)
    d3psi: ScalarFunction | None = field(default=None, repr=False)
    name: str = field(default="custom", compare=False, kw_only=True)

    def __post_init__(self) -> None:
        _require_functions(("psi", "dpsi", "d2psi", "d3psi"), self._forms)

    @classmethod
    def from_barrier_term(
        cls,
        psi_b: ScalarFunction,
        dpsi_b: ScalarFunction | None = None,
        d2psi_b: ScalarFunction | None = None,
        d3psi_b: ScalarFunction | None = None,
        *,
        name: str = "custom",
    ) -> "Kernel":
        """Build a kernel from ψ_b and optional closed forms of its derivatives, each from () to ().

        `barrier_term` then keeps full relative accuracy at large t, where ψ′(t) − t would cancel.
        """
        forms = (psi_b, dpsi_b, d2psi_b, d3psi_b)
        _require_functions(("psi_b", "dpsi_b", "d2psi_b", "d3psi_b"), forms)
        d1, d2, d3 = (None if f is None else _WithGrowth(f, k) for k, f in enumerate(forms[1:], start=1))
        return cls(_WithGrowth(psi_b, 0), d1, d2, d3, name=name)

    def __call__(self, t: ArrayLike) -> Array:
        """Evaluate ψ elementwise. The result has the shape of `t`."""
        return self.derivative(t, 0)

    def derivative(self, t: ArrayLike, order: int = 1) -> Array:
        """Evaluate the derivative of ψ of the given order (0 to 3). The result has the shape of `t`."""
        form, missing = self._nearest_form(order)
        return _differentiate(form, missing, as_float(t))

    def barrier_term(self, t: ArrayLike, order: int = 0) -> Array:
        """Evaluate ψ_b or its derivative of the given order (0 to 3). The result has the shape of `t`."""
        t = as_float(t)
        form, missing = self._nearest_form(order)
        if isinstance(form, _WithGrowth):
            return _differentiate(form.term, missing, t)
        return _differentiate(form, missing, t) - _growth(t, order)

    @property
    def _forms(self) -> tuple[ScalarFunction | None, ...]:
        return self.psi, self.dpsi, self.d2psi, self.d3psi

    def _nearest_form(self, order: int) -> tuple[ScalarFunction, int]:
        """Return the highest closed form up to `order`, and how many derivatives it falls short."""
        if order not in range(4):
            raise ValueError(f"order must be 0, 1, 2 or 3, got {order!r}")
        return next((f, k) for k, f in enumerate(self._forms[order::-1]) if f is not None)


@dataclass(frozen=True)
class _WithGrowth:
    """A derivative of ψ that remembers the same derivative of ψ_b."""

    term: ScalarFunction
    order: int

    def __call__(self, t: Array) -> Array:
        return _growth(t, self.order) + self.term(t)


def _growth(t: Array, order: int) -> Array | float:
    return (t - 1) * (t + 1) / 2 if order == 0 else (t, 1.0, 0.0)[order - 1]


def _differentiate(function: ScalarFunction, times: int, t: Array) -> Array:
    def scalar(point: Array) -> Array:
        value = jnp.asarray(function(point), point.dtype)
        if value.shape != ():
            raise ValueError(f"a kernel's functions must map a scalar to a scalar, got shape {value.shape}")
        return value

    derivative: ScalarFunction = scalar
    for _ in range(times):
        derivative = jax.grad(derivative)
    return jax.vmap(derivative)(t.ravel()).reshape(t.shape)


def _require_functions(names: Sequence[str], forms: Sequence[ScalarFunction | None]) -> None:
    for order, (name, form) in enumerate(zip(names, forms, strict=True)):
        if not callable(form) and (order == 0 or form is not None):
            raise TypeError(f"{name} must be a function of t, got {form!r}")
