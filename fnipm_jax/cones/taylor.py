"""Arithmetic on power series in θ, cut off after a fixed order."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from fnipm_jax.runtime import lanes


def _known(term: Any, value: float) -> bool:
    return isinstance(term, int | float) and term == value


def _convolved(left: Sequence[Any], right: Sequence[Any], k: int) -> Any:
    """Σ left[i] right[k-i], without the terms that are known to be zero: XLA would compute those."""
    pairs = [(a, right[k - i]) for i, a in enumerate(left) if 0 <= k - i < len(right)]
    products = [a * b for a, b in pairs if not (_known(a, 0) or _known(b, 0))]
    return lanes.summed(products) if products else 0


class Taylor:
    """Σ terms[k] θᵏ. A term is an array or a number. In a sum or a product, write the series first."""

    def __init__(self, terms: Sequence[Any], order: int | None = None) -> None:
        self.terms = list(terms) if order is None else [*terms, *[0] * order][: order + 1]

    def __add__(self, other: Any) -> "Taylor":
        if not isinstance(other, Taylor):
            return Taylor([self.terms[0] + other, *self.terms[1:]])
        return Taylor([a + b for a, b in zip(self.terms, other.terms, strict=True)])

    def __sub__(self, other: Any) -> "Taylor":
        return self + other * -1

    def __mul__(self, other: Any) -> "Taylor":
        factors = other.terms if isinstance(other, Taylor) else [other]
        return Taylor([_convolved(self.terms, factors, k) for k in range(len(self.terms))])

    def __truediv__(self, other: "Taylor") -> "Taylor":
        reciprocal, quotient = 1 / other.terms[0], list[Any]()
        for k, term in enumerate(self.terms):
            rest = term - _convolved(quotient, other.terms, k)
            quotient.append(0 if _known(rest, 0) else rest * reciprocal)
        return Taylor(quotient)

    def _rate(self) -> "Taylor":
        """θ d/dθ."""
        return Taylor([0, *(k * term for k, term in enumerate(self.terms) if k)])

    def log1p(self) -> "Taylor":
        """log(1 + f), whose derivative is f′/(1 + f)."""
        first, rate = self.terms[0], self._rate() / (self + 1)
        rest = (term * (1 / k) for k, term in enumerate(rate.terms) if k)
        return Taylor([0 if _known(first, 0) else jnp.log1p(first), *rest])

    def expm1(self) -> "Taylor":
        """exp(f) - 1, from exp(f)′ = exp(f) f′."""
        first = 0 if _known(self.terms[0], 0) else jnp.expm1(self.terms[0])
        rate, terms = self._rate().terms, [1 + first]
        for k in range(1, len(rate)):
            terms.append(_convolved(terms, rate, k) * (1 / k))
        return Taylor([first, *terms[1:]])
