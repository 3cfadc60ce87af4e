"""Chooses the precision of a call from its data, without touching JAX's global settings."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

from fnipm_jax.runtime.caller import warn
from fnipm_jax.runtime.lanes import Tree
from fnipm_jax.runtime.modes import x64_enabled

T = TypeVar("T")

CUT_TO_FLOAT32 = (
    "float64 data is being solved in float32, because JAX's 64-bit mode is off and the call is inside a "
    'transform. To keep float64, start the program with jax.config.update("jax_enable_x64", True).'
)


def default_tol(dtype: Any, polyhedral: bool = True) -> float:
    """The tolerance that a precision supports."""
    if dtype != np.float64:
        return 1e-4
    return 1e-8 if polyhedral else 1e-7


_probe = Primitive("fnipm_probe")
"""An operation without operands, which only `jit` and its like trace. Unlike JAX's own it runs no program."""
_probe.def_impl(lambda: np.False_)
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), np.bool_))
mlir.register_lowering(_probe, lambda _: [mlir.ir_constant(np.False_)])


def is_traced(tree: Tree) -> bool:
    """Whether these data, or the call that they are given to, are inside a transform."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in [*jax.tree.leaves(tree), _probe.bind()])


def namespace(array: Any) -> Any:
    """The module that computes with an array. On the host that is NumPy, which compiles nothing."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def native(leaf: Any) -> Any:
    """A NumPy array in the machine's byte order, with float64 in place of a wider float."""
    if not isinstance(leaf, np.ndarray | np.generic):
        return leaf
    wide = leaf.dtype.kind == "f" and leaf.dtype.itemsize > 8
    return leaf.astype(np.float64 if wide else leaf.dtype.newbyteorder("="), copy=False)


def refuse_masked(name: str, data: Any) -> None:
    """Raise if a NumPy array masks an entry, since a conversion would bring back the number under the mask."""
    if isinstance(data, list | tuple):
        for part in data if set(map(type, data)) - {float, int} else ():
            refuse_masked(name, part)
    elif isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        raise ValueError(f"{name} has masked entries: say what they stand for, with its method filled(value)")


def with_precision(
    data: Tree, compute: Callable[[np.dtype], T], was_float64: bool = False, traced: bool = False
) -> T:
    """`compute(dtype)`, for the float type that `data` calls for.

    Float arrays decide, and the widest wins. Where there are none, NumPy's integers and Python's numbers count
    as float64. With 64-bit mode off, float64 data are solved in a scope that has it on, and the result comes
    back as NumPy arrays, which JAX would otherwise cut at their first use. That is not possible inside a
    transform, which `traced` announces if the data do not show it; there a warning says so.
    """
    leaves = jax.tree.leaves(data)
    floats = [
        leaf.dtype
        for leaf in leaves
        if hasattr(leaf, "dtype")
        and (leaf.dtype.kind == "f" or jnp.issubdtype(leaf.dtype, jnp.floating))
        and not getattr(leaf, "weak_type", 0)
    ]
    x64 = x64_enabled()
    if floats:
        wide = any(dtype.itemsize >= 8 for dtype in floats)
    else:
        wide = x64 or not any(isinstance(leaf, jax.Array) for leaf in leaves)
    if x64 or not (wide or was_float64):
        return compute(np.dtype(np.float64 if wide else np.float32))
    if traced or is_traced(leaves):
        warn(CUT_TO_FLOAT32)
        return compute(np.dtype(np.float32))
    if not wide:
        return compute(np.dtype(np.float32))
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, compute(np.dtype(np.float64)))


def cast(tree: T, dtype: np.dtype | None, copy: bool = True) -> T:
    """Every leaf as an array of one type, or of the type that it has if `dtype` is None.

    NumPy arrays are copied. JAX may read their memory after the call has returned, in a program that is still
    running or in a backward pass, and by then the caller may have written the next problem there. Only code
    that is done with the arrays when it returns may pass `copy=False`.
    """

    def converted(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf if dtype is None else jnp.asarray(leaf, dtype)
        return np.array(leaf, dtype, copy=copy or None)

    with np.errstate(over="ignore"):  # The largest float64, written for "no bound", is infinite in float32.
        return jax.tree.map(converted, tree)
