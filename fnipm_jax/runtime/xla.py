"""What we ask of XLA's CPU back end beyond plain JAX, and the versions of jaxlib that need or allow it.

Above all it is to compile whole stretches of a program, loops and all, into one call each.
XLA runs and compiles each operation as a task of its own, and on a small problem that costs more than the
arithmetic. It makes an exception for calls that it has marked as small, and it honours the same mark from us.
Such a call cannot call a library, and asking it to is a compile error. So a stretch is marked only if all its
operations are known to be compiled in line, and only for the versions of jaxlib on which that has been tried.
"""

import contextlib
import contextvars
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive
from jax.interpreters import ad, batching, mlir

from fnipm_jax.runtime.modes import x64_enabled

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

T = TypeVar("T")
Function = Callable[..., list[Array]]

TRIED = (0, 10, 2) <= jaxlib.version.__version_info__ < (0, 13)
LAPACK_CAN_HANG = jaxlib.version.__version_info__ < (0, 11, 2)
"""See `linalg.lapack`."""
MANUAL_TYPES = hasattr(jax.sharding, "ManualAxisType")
"""From JAX 0.10 on, these hold what `vma` held."""
LIBRARY_REDUCTION = 4096
"""XLA may hand a sum or a maximum of this many entries to a library."""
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
    sqrt square squeeze stack sub transpose while xla_metadata_value
    """.split()  # noqa: SIM905
)


_platform: contextvars.ContextVar[str | None] = contextvars.ContextVar("platform", default=None)


@contextlib.contextmanager
def tracing_for(platform: str) -> Iterator[None]:
    """A scope whose traced code is known to run on this platform."""
    token = _platform.set(platform)
    try:
        yield
    finally:
        _platform.reset(token)


def full_precision() -> lax.Precision:
    """The precision argument with which a matrix product keeps all the digits of its type.

    A GPU's default for float32 keeps ten bits, too few to converge. A CPU keeps all digits by default, and
    asking it for more makes a small product several times slower.
    """
    return lax.Precision.DEFAULT if _platform.get() == "cpu" else lax.Precision.HIGHEST


def once(tree: T) -> T:
    """The same arrays, each computed in one loop however many others read it.

    XLA's CPU back end repeats a cheap expression in every loop that reads it, and compiles each copy. It never
    repeats a quotient. So the array is divided by ones that XLA cannot see, and LLVM then drops the division.
    """
    return jax.tree.map(_once.bind, tree)


def _divided_by_one(array: Array) -> Array:
    if array.dtype == bool:
        return _divided_by_one(array.astype(jnp.int8)) > 0
    # Behind a barrier of their own the ones would be moved out of a loop, as an array that must be read.
    return lax.div(*lax.optimization_barrier((array, jnp.ones_like(array))))


_once = Primitive("fnipm_once")
_once.def_impl(jnp.asarray)
_once.def_abstract_eval(lambda aval: aval)
ad.deflinear2(_once, lambda cotangent, _: [cotangent])
batching.defvectorized(_once)
mlir.register_lowering(_once, lambda _, array: [array])
mlir.register_lowering(_once, mlir.lower_fun(_divided_by_one, multiple_results=False), platform="cpu")


def reduce_columns(*arrays: Array, sums: int) -> list[Array]:
    """Along the first axis, the sums of the first few arrays and the largest magnitudes of the others."""
    return _reductions.bind(*arrays, sums=sums)


def _ordered_bits(array: Array) -> Array:
    """Magnitudes, NaN among them, are ordered as their bits are, and LLVM vectorises a maximum of integers."""
    return lax.bitcast_convert_type(lax.abs(array), f"int{8 * array.dtype.itemsize}")


def _reduced_apart(*arrays: Array, sums: int) -> list[Array]:
    """A GPU's back end joins as many reductions as fit its shared memory, and cannot split a larger one."""
    peaks = (lax.bitcast_convert_type(_ordered_bits(own).max(0, initial=0), own.dtype) for own in arrays[sums:])
    return [*(own.sum(0) for own in arrays[:sums]), *peaks]


def _reduced_together(*arrays: Array, sums: int) -> list[Array]:
    """One variadic reduction, the only kind that the CPU's back end compiles as one loop with its terms.

    It gives a plain one to a slow library, or splits it in three.
    """
    real, operands = arrays[0].dtype, [*arrays[:sums], *map(_ordered_bits, arrays[sums:])]
    if lone := len(operands) == 1:
        operands.append(lax.full_like(operands[0], 0))

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [(lax.add if a.dtype == real else lax.max)(a, b) for a, b in zip(left, right, strict=True)]

    found = lax.reduce(operands, [np.zeros((), own.dtype) for own in operands], combine, (0,))
    if operands[0].size >= LIBRARY_REDUCTION:
        # Results that nothing reads would be pruned, which can leave a plain reduction.
        found = lax.optimization_barrier(found)
    return [lax.bitcast_convert_type(own, real) for own in ([lax.add(*found)] if lone else found)]


def _batched_reductions(
    arrays: list[Array], axes: list[int | None], sums: int
) -> tuple[list[Array], list[int]]:
    size = next(own.shape[axis] for own, axis in zip(arrays, axes, strict=True) if axis is not None)
    arrays = [
        batching.bdim_at_front(own, axis, size).swapaxes(0, 1) for own, axis in zip(arrays, axes, strict=True)
    ]
    return reduce_columns(*arrays, sums=sums), [0] * len(arrays)


_reductions = Primitive("fnipm_reductions")
_reductions.multiple_results = True
_reductions.def_impl(_reduced_apart)
_reductions.def_abstract_eval(
    lambda *avals, sums: [jax.core.ShapedArray(own.shape[1:], own.dtype) for own in avals]
)
ad.primitive_jvps[_reductions] = lambda arrays, tangents, sums: jax.jvp(
    functools.partial(_reduced_apart, sums=sums), arrays, tuple(map(ad.instantiate_zeros, tangents))
)
batching.primitive_batchers[_reductions] = _batched_reductions
mlir.register_lowering(_reductions, mlir.lower_fun(_reduced_apart))
mlir.register_lowering(_reductions, mlir.lower_fun(_reduced_together), platform="cpu")


def column_sums(array: Array) -> Array:
    """The same for one sum, in a form that can be differentiated."""
    return _sums.bind(array, rows=len(array))


_sums = Primitive("fnipm_sums")
_sums.def_impl(lambda array, rows: array.sum(0))
_sums.def_abstract_eval(lambda aval, rows: jax.core.ShapedArray(aval.shape[1:], aval.dtype))
ad.deflinear2(_sums, lambda cotangent, _, rows: [lax.broadcast(cotangent, (rows,))])
batching.primitive_batchers[_sums] = lambda given, axes, rows: (
    column_sums(jnp.moveaxis(given[0], axes[0], 1)),
    0,
)
mlir.register_lowering(_sums, mlir.lower_fun(lambda array, rows: reduce_columns(array, sums=1)))


@jax.jit
def write_rows(array: Array, rows: Array, first: Array) -> Array:
    """The array with these rows from `first` on. Many are written between calls, which copy their results."""
    return lax.dynamic_update_slice_in_dim(array, rows, first, 0, allow_negative_indices=False)


def available() -> bool:
    """Whether this jaxlib has been tried, with no flag that sends more operations to libraries."""
    flags = os.environ.get("XLA_FLAGS", "")
    return (
        TRIED
        and set_xla_metadata is not None
        and not any(library in flags for library in ("onednn", "xnn", "ynn"))
    )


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

    # jaxlib 0.10 aborts on a call with a parameter that nothing reads. So empty arrays are made inside, an
    # entry of every other is returned, and a barrier keeps constants from being folded into the call.
    @jax.jit
    def whole(*filled: Array) -> list[Array]:
        given = iter(filled)
        arguments = (next(given) if like.size else jnp.zeros(like.shape, like.dtype) for like in example)
        return [*function(*arguments), *(lax.slice(own, [0] * own.ndim, [1] * own.ndim) for own in filled)]

    def marked(*arguments: Array) -> list[Array]:
        filled = [array for array, like in zip(arguments, example, strict=True) if like.size]
        first, *rest = whole(*lax.optimization_barrier(filled))
        # The mark goes to the operation that made the value, which is the call.
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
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
    last_use = {atom: i for i, own in enumerate(stretches) for atom in _read_by(own)}
    last_use |= {atom: len(stretches) for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    for index, stretch in enumerate(stretches):
        inputs = [atom for atom in _read_by(stretch) if atom in values]
        outputs = [own for equation in stretch for own in equation.outvars if last_use.get(own, -1) > index]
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
            own = len(list(_nested([equation])))
            if stretch and length + own > LONGEST_STRETCH:
                yield stretch
                stretch, length = [], 0
            stretch.append(equation)
            length += own
        yield stretch


def _with_calls(equation: JaxprEqn) -> JaxprEqn:
    """A loop, a branch or a call whose bodies are cut into stretches."""

    def cut(own: Any) -> Any:
        if isinstance(own, ClosedJaxpr):
            return jax.make_jaxpr(functools.partial(_in_stretches, own))(*own.in_avals)
        return tuple(map(cut, own)) if type(own) is tuple else own

    if equation.primitive.name not in ("while", "scan", "cond", "jit"):
        return equation
    return equation.replace(params={name: cut(own) for name, own in equation.params.items()})


def _read_by(equations: list[JaxprEqn]) -> dict[Any, None]:
    return dict.fromkeys(atom for own in equations for atom in own.invars if not isinstance(atom, Literal))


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
