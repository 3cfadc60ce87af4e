"""Asks XLA's CPU back end to compile whole stretches of a program, loops included, as one function each.

XLA normally runs each operation as a task of its own, and on a small problem that costs more than the
arithmetic. It makes an exception for the calls that it has marked as small, and it honours the same mark from
us. A marked call cannot call a library, so a stretch is marked only if all its operations compile in line. The
mark is undocumented, and `available` finds out by experiment whether the installed XLA knows it.
"""

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from fnipm_jax.runtime.modes import x64_enabled
from fnipm_jax.runtime.xla import LIBRARY_REDUCTION, optimized_text

T = TypeVar("T")
Function = Callable[..., list[Array]]

MARK = "xla_cpu_small_call"
SPLIT_ENTRIES = 1 << 12
"""Well below the size of result, about 512 KB, from which XLA shares a gather or a sum among threads."""
COPIED_ENTRIES = 1 << 13
"""A smaller array is copied in less time than it takes to end a call and begin another."""
LEAST_STRETCH = 30
"""A stretch of fewer equations is left to fuse with its neighbours."""
LONGEST_STRETCH = 5000
"""LLVM's time grows faster than the size of a function, so more equations are cut into several calls."""

_PLAIN = frozenset(
    """
    abs add and bitcast_convert_type broadcast_in_dim clamp concatenate cond convert_element_type copy div
    dynamic_slice dynamic_update_slice eq exp expm1 fnipm_once fnipm_reductions fnipm_sums gather ge gt
    integer_pow iota is_finite jit le log log1p lt max min mul ne neg not optimization_barrier or pad reduce
    reduce_and reduce_or rem reshape rev rsqrt scan select_n shift_left shift_right_arithmetic sign slice split
    sqrt square squeeze stack sub transpose unstack while xla_metadata_value
    """.split()  # noqa: SIM905
)


@functools.cache
def available() -> bool:
    """Whether XLA compiles a marked call as one function, with no flag that sends more work to libraries.

    The probe has a marked call and a tiny loop. XLA must keep our mark, and put the same one on the loop.
    """
    if any(library in os.environ.get("XLA_FLAGS", "") for library in ("onednn", "xnn", "ynn")):
        return False
    if not isinstance(lax.add_p.get_bind_params({}), dict):  # `_evaluate` cannot bind an older JAX's equations.
        return False

    def probe(x: Array) -> Array:
        (shifted,) = _marked(lambda x: [x + 1], [x])(x)
        return lax.while_loop(lambda x: x[0] < 9, lambda x: x * x, shifted)

    marked = [line for line in optimized_text(probe).splitlines() if " call(" in line and MARK in line]
    return {"inlineable" in line for line in marked} == {True, False}


def in_calls(function: Callable[..., T], example: Sequence[Any]) -> Callable[..., T]:
    """The function of arguments like the example, with each stretch between library calls as one call."""
    if not available():
        return function
    closed, results = jax.make_jaxpr(function, return_shape=True)(*example)
    return lambda *given: jax.tree.unflatten(
        jax.tree.structure(results), _in_stretches(closed, *jax.tree.leaves(given))
    )


def call(function: Function, arguments: Sequence[Array], as_one: bool) -> list[Array]:
    """The results of a function that needs no library, from a call of its own if that is wanted and possible.

    Nothing is fused across such a call. The function is traced once a shape.
    """
    if not (as_one and available()):
        return function(*arguments)
    shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arguments)
    return _remembered(function, shapes, x64_enabled())(*arguments)


def _marked(function: Function, example: Sequence[Any]) -> Function:
    """The function as one call."""
    from jax.experimental.xla_metadata import set_xla_metadata  # The probe survives its removal.

    # jaxlib 0.10 aborts on a call with a parameter that nothing reads. So empty arrays are made inside, an
    # entry of every other is returned, and a barrier keeps constants from being folded into the call.
    @jax.jit
    def whole(*filled: Array) -> list[Array]:
        given = iter(filled)
        arguments = (next(given) if like.size else jnp.zeros(like.shape, like.dtype) for like in example)
        return [
            *function(*arguments),
            *(lax.slice(array, [0] * array.ndim, [1] * array.ndim) for array in filled),
        ]

    def marked(*arguments: Array) -> list[Array]:
        filled = [array for array, like in zip(arguments, example, strict=True) if like.size]
        first, *rest = whole(*lax.optimization_barrier(filled))
        # The mark goes to the operation that made the value, which is the call.
        first = set_xla_metadata(first, **{MARK: "true"}, inlineable="false")
        if first.size >= SPLIT_ENTRIES:
            # XLA would share a lone large result among threads, and then fail to call it. A second is kept.
            first, *rest = lax.optimization_barrier([first, *rest])
        return [first, *rest][: len(rest) + 1 - len(filled)]

    return marked


@functools.lru_cache(maxsize=64)
def _remembered(function: Function, shapes: tuple[Any, ...], x64: bool) -> Function:
    return _marked(function, shapes)


def _in_stretches(closed: ClosedJaxpr, *arguments: Array) -> list[Array]:
    """The results of a jaxpr."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))
    stretches = list(_stretches(_live(jaxpr.eqns, jaxpr.outvars)))
    last_use = {atom: i for i, stretch in enumerate(stretches) for atom in _read_by(stretch)}
    last_use |= {atom: len(stretches) for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    for index, stretch in enumerate(stretches):
        inputs = [atom for atom in _read_by(stretch) if atom in values]
        outputs = [atom for equation in stretch for atom in equation.outvars if last_use.get(atom, -1) > index]
        function: Function = functools.partial(_evaluate, stretch, inputs, outputs)
        if not _compiles_in_line(stretch[0]):
            function = functools.partial(_evaluate, list(map(_with_calls, stretch)), inputs, outputs)
        elif outputs and len(list(_nested(stretch))) >= LEAST_STRETCH:
            function = _marked(function, [atom.aval for atom in inputs])
        values |= zip(outputs, function(*(values[atom] for atom in inputs)), strict=True)
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in jaxpr.outvars]


def _live(equations: list[JaxprEqn], results: Sequence[Any]) -> list[JaxprEqn]:
    """The equations on which the results depend. XLA cannot drop one whose value a marked call takes."""
    needed, kept = {atom for atom in results if not isinstance(atom, Literal)}, []
    for equation in reversed(equations):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(_read_by([equation]))
            kept.append(equation)
    return kept[::-1]


def _stretches(equations: list[JaxprEqn]) -> Iterator[list[JaxprEqn]]:
    """Runs of equations that all compile in line, or that all do not."""
    for _, run in itertools.groupby(equations, _compiles_in_line):
        stretch: list[JaxprEqn] = []
        length = 0
        for equation in run:
            size = len(list(_nested([equation])))
            if stretch and length + size > LONGEST_STRETCH:
                yield stretch
                stretch, length = [], 0
            stretch.append(equation)
            length += size
        yield stretch


def _with_calls(equation: JaxprEqn) -> JaxprEqn:
    """A loop, a branch or a call whose bodies are cut into stretches."""

    def cut(parameter: Any) -> Any:
        if isinstance(parameter, ClosedJaxpr):
            return jax.make_jaxpr(functools.partial(_in_stretches, parameter))(*parameter.in_avals)
        return tuple(map(cut, parameter)) if type(parameter) is tuple else parameter

    if equation.primitive.name not in ("while", "scan", "cond", "jit"):
        return equation
    return equation.replace(params={name: cut(parameter) for name, parameter in equation.params.items()})


def _read_by(equations: list[JaxprEqn]) -> dict[Any, None]:
    return dict.fromkeys(
        atom for equation in equations for atom in equation.invars if not isinstance(atom, Literal)
    )


def _evaluate(equations: list[JaxprEqn], inputs: list[Any], outputs: list[Any], *given: Array) -> list[Array]:
    values = dict(zip(inputs, given, strict=True))
    for equation in equations:
        operands = (atom.val if isinstance(atom, Literal) else values[atom] for atom in equation.invars)
        results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
        values |= zip(
            equation.outvars, results if equation.primitive.multiple_results else [results], strict=True
        )
    return [values[atom] for atom in outputs]


def _nested(equations: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    for equation in equations:
        yield equation
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if isinstance(inner, ClosedJaxpr):
                    yield from _nested(inner.jaxpr.eqns)


def _compiles_in_line(equation: Any) -> bool:
    nested = list(_nested([equation]))
    apart = equation.params.get("name") == "write_rows" and equation.invars[0].aval.size >= COPIED_ENTRIES
    return not apart and len(nested) <= LONGEST_STRETCH and all(map(_is_plain, nested))


def _is_plain(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "dot_general":
        _, (batch, _) = equation.params["dimension_numbers"]
        axes = sum(length > 1 for length in equation.outvars[0].aval.shape)
        # An inner product becomes a sum.
        return not batch and (axes == 1 or (axes == 0 and equation.invars[0].aval.size < LIBRARY_REDUCTION))
    if name in ("reduce_sum", "reduce_max", "reduce_min"):
        return math.prod(equation.invars[0].aval.shape) < LIBRARY_REDUCTION
    return name in _PLAIN
