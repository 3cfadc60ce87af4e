"""Operations that steer XLA's fusion and precision, and what differs between the versions of jaxlib."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

LAPACK_CAN_HANG = jaxlib.version.__version_info__ < (0, 11, 2)
"""See `linalg.lapack`."""
MANUAL_TYPES = hasattr(jax.sharding, "ManualAxisType")
"""From JAX 0.10 on, these hold what `vma` held."""
LIBRARY_REDUCTION = 4096
"""XLA may hand a sum or a maximum of this many entries to a library."""

_platform: contextvars.ContextVar[str | None] = contextvars.ContextVar("platform", default=None)


@contextlib.contextmanager
def tracing_for(platform: str) -> Iterator[None]:
    """A scope whose traced code is known to run on this platform."""
    token = _platform.set(platform)
    try:
        yield
    finally:
        _platform.reset(token)


def tracing_for_cpu() -> bool:
    """Whether the code that is being traced is known to run on a CPU."""
    return _platform.get() == "cpu"


def full_precision() -> lax.Precision:
    """The precision argument with which a matrix product keeps all the digits of its type.

    A GPU's default for float32 keeps ten bits, too few to converge. A CPU keeps all digits by default, and
    asking it for more makes a small product several times slower.
    """
    return lax.Precision.DEFAULT if tracing_for_cpu() else lax.Precision.HIGHEST


def optimized_text(probe: Callable[[Array], Array]) -> str:
    """The HLO that XLA makes of a small function on a CPU; empty if it cannot compile the function there."""

    def compiled() -> str:
        with jax.default_device(jax.local_devices(backend="cpu")[0]), jax.disable_jit(False):
            lowered = jax.jit(probe).lower(np.ones(2, np.float32))
            options: dict[str, Any] = {"xla_backend_optimization_level": 0}
            return lowered.compile(options).as_text() or ""

    # A new thread is outside the caller's transforms and device mesh.
    with ThreadPoolExecutor(1) as thread, contextlib.suppress(Exception):
        return thread.submit(compiled).result()
    return ""


def define_batching(primitive: Primitive, rule: Callable[..., tuple[Any, Any]]) -> None:
    """Give a primitive `rule(operands, axes, **parameters)` for calls in which some operand is batched."""

    def batched(_: Any, operands: list[Array], axes: list[int | None], **parameters: Any) -> tuple[Any, Any]:
        if any(axis is not None for axis in axes):
            return rule(operands, axes, **parameters)
        results = primitive.bind(*operands, **parameters)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batched


def once(tree: T) -> T:
    """The same arrays, each computed in one loop however many others read it.

    XLA's CPU back end would repeat a cheap expression in every loop that reads it, and compile each copy.
    """
    return jax.tree.map(_once.bind, tree)


@functools.cache
def barriers_stop_fusion() -> bool:
    """Whether XLA keeps an optimization barrier until it has fused. Older versions remove it before."""
    return optimized_text(lambda x: lax.optimization_barrier(x * x + 1) * x).count(" fusion(") == 2


def _unfused(array: Array) -> Array:
    if barriers_stop_fusion():
        return lax.optimization_barrier(array)
    if array.dtype == bool:
        return _unfused(array.astype(jnp.int8)) > 0
    # XLA never repeats a quotient, so the array is divided by ones that it cannot see. LLVM drops the division.
    return lax.div(*lax.optimization_barrier((array, jnp.ones_like(array))))


_once = Primitive("fnipm_once")
_once.def_impl(jnp.asarray)
_once.def_abstract_eval(lambda aval: aval)
ad.deflinear2(_once, lambda cotangent, _: [cotangent])
batching.defvectorized(_once)
mlir.register_lowering(_once, lambda _, array: [array])
mlir.register_lowering(_once, mlir.lower_fun(_unfused, multiple_results=False), platform="cpu")


def reduce_columns(*arrays: Array, sums: int) -> list[Array]:
    """Along the first axis, the sums of the first few arrays and the largest magnitudes of the others."""
    return _reductions.bind(*arrays, sums=sums)


def _ordered_bits(array: Array) -> Array:
    """Magnitudes, NaN among them, are ordered as their bits are, and LLVM vectorises a maximum of integers."""
    return lax.bitcast_convert_type(lax.abs(array), f"int{8 * array.dtype.itemsize}")


def _reduced_apart(*arrays: Array, sums: int) -> list[Array]:
    """A GPU's back end joins as many reductions as fit its shared memory, and cannot split a larger one."""
    peaks = (
        lax.bitcast_convert_type(_ordered_bits(array).max(0, initial=0), array.dtype) for array in arrays[sums:]
    )
    return [*(array.sum(0) for array in arrays[:sums]), *peaks]


def _reduced_together(*arrays: Array, sums: int) -> list[Array]:
    """One variadic reduction, the only kind that the CPU's back end compiles as one loop with its terms.

    It gives a plain one to a slow library, or splits it in three.
    """
    real, operands = arrays[0].dtype, [*arrays[:sums], *map(_ordered_bits, arrays[sums:])]
    if lone := len(operands) == 1:
        operands.append(lax.full_like(operands[0], 0))

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [(lax.add if a.dtype == real else lax.max)(a, b) for a, b in zip(left, right, strict=True)]

    found = lax.reduce(operands, [np.zeros((), array.dtype) for array in operands], combine, (0,))
    if operands[0].size >= LIBRARY_REDUCTION:
        # Results that nothing reads would be pruned, which can leave a plain reduction.
        found = lax.optimization_barrier(found)
    return [lax.bitcast_convert_type(array, real) for array in ([lax.add(*found)] if lone else found)]


def _batched_reductions(
    arrays: list[Array], axes: list[int | None], sums: int
) -> tuple[list[Array], list[int]]:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes, strict=True) if axis is not None)
    arrays = [
        batching.bdim_at_front(array, axis, size).swapaxes(0, 1)
        for array, axis in zip(arrays, axes, strict=True)
    ]
    return reduce_columns(*arrays, sums=sums), [0] * len(arrays)


_reductions = Primitive("fnipm_reductions")
_reductions.multiple_results = True
_reductions.def_impl(_reduced_apart)
_reductions.def_abstract_eval(
    lambda *avals, sums: [jax.core.ShapedArray(aval.shape[1:], aval.dtype) for aval in avals]
)
ad.primitive_jvps[_reductions] = lambda arrays, tangents, sums: jax.jvp(
    functools.partial(_reduced_apart, sums=sums), arrays, tuple(map(ad.instantiate_zeros, tangents))
)
define_batching(_reductions, _batched_reductions)
mlir.register_lowering(_reductions, mlir.lower_fun(_reduced_apart))
mlir.register_lowering(_reductions, mlir.lower_fun(_reduced_together), platform="cpu")


def column_sums(array: Array) -> Array:
    """The same for one sum, in a form that can be differentiated."""
    return _sums.bind(array, rows=len(array))


def _summed_in_quarters(array: Array, rows: int) -> list[Array]:
    """XLA may add a column's entries strictly in turn, each waiting for the last. Four partial sums overlap."""
    if array.shape[1] > 1 or rows < 16:
        return reduce_columns(array, sums=1)
    whole = rows // 4 * 4
    first, second, third, fourth = reduce_columns(*jnp.split(array[:whole], 4), sums=4)
    return [sum((array[row] for row in range(whole, rows)), (first + second) + (third + fourth))]


_sums = Primitive("fnipm_sums")
_sums.def_impl(lambda array, rows: array.sum(0))
_sums.def_abstract_eval(lambda aval, rows: jax.core.ShapedArray(aval.shape[1:], aval.dtype))
ad.deflinear2(_sums, lambda cotangent, _, rows: [lax.broadcast(cotangent, (rows,))])
define_batching(_sums, lambda given, axes, rows: (column_sums(jnp.moveaxis(given[0], axes[0], 1)), 0))
mlir.register_lowering(_sums, mlir.lower_fun(lambda array, rows: reduce_columns(array, sums=1)))
mlir.register_lowering(_sums, mlir.lower_fun(_summed_in_quarters), platform="cpu")


@jax.jit
def write_rows(array: Array, rows: Array, first: Array) -> Array:
    """The array with these rows from `first` on. Many are written between calls, which copy their results."""
    return lax.dynamic_update_slice_in_dim(array, rows, first, 0, allow_negative_indices=False)
