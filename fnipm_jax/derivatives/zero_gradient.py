"""Tells a user who differentiates an LP's x in its costs alone that the gradient is zero."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from fnipm_jax.problems.base import Problem
from fnipm_jax.runtime.caller import warn

MESSAGE = (
    "the gradient of an LP's x in its costs is zero, because x stays at its vertex as the costs change. "
    "To learn costs, pass smoothing=mu with a mu > 0, such as a tenth of a typical cost times its x."
)


def is_constant_in(problem: Problem, smoothing: Any, tangents: Sequence[Any]) -> bool:
    """Whether x is that of an LP without smoothing, and only its costs have tangents. Others are None."""
    moving = {name for name, tangent in zip(problem.axes, tangents, strict=False) if tangent is not None}
    is_lp = problem.quadratic is None and problem.has_vertices and problem.penalties is None
    return is_lp and smoothing is None and moving - {"offset"} == {"c"}


def with_warning(tangent: Any) -> Any:
    """The same tangent. Reverse mode warns if the loss reads it, which a loss on the objective does not."""
    return jax.tree.map(_watched.bind, tangent)


def _transpose(cotangent: Any, _: Any) -> list[Any]:
    warn(MESSAGE)
    return [cotangent]


_watched = Primitive("fnipm_zero_gradient")
_watched.def_impl(lambda array: array)
_watched.def_abstract_eval(lambda aval: aval)
ad.deflinear2(_watched, _transpose)
batching.defvectorized(_watched)
mlir.register_lowering(_watched, lambda _, array: [array])
