"""Convex quadratic programs."""

from typing import Any

from fnipm_jax.problems.base import problem
from fnipm_jax.problems.linear import General, GeneralLP


@problem
class QP(General):
    """Optimise ½xᵀPx + c·x + offset subject to row_lower ≤ Ax ≤ row_upper and lower ≤ x ≤ upper. A pytree.

    P is (n, n), full and symmetric, dense or sparse. It is positive semidefinite, or negative semidefinite
    with `maximize`, and may be singular or zero. The other attributes and y are as in `GeneralLP`, and
    s = Px + c - Aᵀy.
    """

    P: Any
    A: Any
    c: Any
    row_lower: Any
    row_upper: Any
    lower: Any
    upper: Any
    offset: Any = 0.0
    maximize: bool = False
    row_names: tuple[str, ...] = ()
    column_names: tuple[str, ...] = ()
    name: str = ""
    row_senses: str = ""
    integer_columns: tuple[int, ...] = ()
    row_penalty: Any = None

    axes = {"P": "nn"} | GeneralLP.axes
