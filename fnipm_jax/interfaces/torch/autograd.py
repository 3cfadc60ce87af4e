"""A JAX function of arrays as a PyTorch function of tensors, under every transform. Arrays cross by DLPack.

Each of PyTorch's transforms is JAX's transform of the function, which is again such a function. So they nest.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import torch
from torch import Tensor

from fnipm_jax.derivatives import zero_gradient
from fnipm_jax.kkt.linalg.indexing import ALIGNMENT
from fnipm_jax.runtime.caller import warn

Arrays = list[jax.Array]
Flags = tuple[bool, ...]
"""For each argument, whether it is differentiated."""


class TensorFunction:
    """A function from arrays to arrays, which keeps its transforms so that each is compiled once."""

    def __init__(self, function: Callable[[Arrays], Arrays]) -> None:
        self._function = function
        self._first_flags: dict[Any, Flags] = {}
        self.forward = jax.jit(self._with_pullback, static_argnums=1)
        self._backward = jax.jit(lambda pullback, cotangents: pullback(cotangents))
        self._has_zero_gradient: dict[Any, bool] = {}
        self.vjp, self.jvp, self.vmap = map(functools.cache, (self._vjp, self._jvp, self._vmap))

    def __call__(self, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """The results. The backward pass reads the tensors again, so they must not change meanwhile."""
        if any(is_batched := list(map(torch._C._functorch.is_legacy_batchedtensor, tensors))):
            # `jacobian(vectorize=True)` uses an older vmap, which has no public way to reach a `Function`.
            pairs = zip(tensors, is_batched, strict=True)
            unwrapped = [torch._remove_batch_dim(tensor, 1, 1, 0) if flag else tensor for tensor, flag in pairs]
            results = self.vmap(tuple(0 if flag else None for flag in is_batched))(unwrapped)
            return tuple(torch._add_batch_dim(result, 0, 1) for result in results)
        moving = tuple(tensor.requires_grad and torch.is_grad_enabled() for tensor in tensors)
        return _Function.apply(self, moving, *tensors)[1:]

    def gradients(self, pullback: Any, cotangents: list[Tensor], moving: Flags) -> Arrays:
        """The gradients in the moving arguments.

        PyTorch gives every result a cotangent, so JAX cannot tell whether the loss reads x. Its warning of a
        zero gradient is therefore held back until x, the first result, has a cotangent that is not zero.
        """
        key = moving, cotangents[0].shape, cotangents[0].dtype
        if key not in self._has_zero_gradient:
            with warnings.catch_warnings(record=True, action="always") as noted:
                self._backward.trace(pullback, _to_jax(cotangents))
            self._has_zero_gradient[key] = any(str(note.message) == zero_gradient.MESSAGE for note in noted)
        if self._has_zero_gradient[key] and cotangents[0].any():
            self._has_zero_gradient[key] = False
            warn(zero_gradient.MESSAGE)
        return self._backward(pullback, _to_jax(cotangents))

    def compiled_for(self, tensors: Sequence[Tensor], moving: Flags) -> Flags:
        """The flags to solve with. A call that needs no gradient takes any program that has these shapes."""
        shapes = tuple((tensor.shape, tensor.dtype, tensor.device) for tensor in tensors)
        first = self._first_flags.setdefault(shapes, moving)
        return moving if any(moving) else first

    def _of_moving(self, arrays: Arrays, moving: Flags) -> tuple[Callable[..., Any], Arrays]:
        """The function of the moving arrays alone, and those. It returns its real results, and then all."""

        def function(*moved: jax.Array) -> tuple[Arrays, Arrays]:
            given, pairs = iter(moved), zip(arrays, moving, strict=True)
            results = self._function([next(given) if moves else array for array, moves in pairs])
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.floating)], results

        return function, [array for array, moves in zip(arrays, moving, strict=True) if moves]

    def _with_pullback(self, arrays: Arrays, moving: Flags) -> tuple[Arrays, Any]:
        if not any(moving):
            return self._function(arrays), None
        function, moved = self._of_moving(arrays, moving)
        _, pullback, results = jax.vjp(function, *moved, has_aux=True)
        return results, pullback

    def _vjp(self, moving: Flags) -> "TensorFunction":
        """From the arguments and the cotangents of the real results, to the gradients."""
        count = len(moving)
        return TensorFunction(lambda given: list(self._with_pullback(given[:count], moving)[1](given[count:])))

    def _jvp(self, moving: Flags) -> "TensorFunction":
        """From the arguments and the tangents of the moving ones, to the tangents of the real results."""

        def tangents(given: Arrays) -> Arrays:
            function, moved = self._of_moving(given[: len(moving)], moving)
            return jax.jvp(function, moved, given[len(moving) :], has_aux=True)[1]

        return TensorFunction(tangents)

    def _vmap(self, axes: tuple[int | None, ...]) -> "TensorFunction":
        return TensorFunction(jax.vmap(self._function, (list(axes),)))


class _Pullback:
    """Holds JAX's pullback where PyTorch's transforms do not look for tensors."""

    def __init__(self, function: Any = None) -> None:
        self.function = function


def _in_precision(tensors: Sequence[Tensor]) -> Any:
    return jax.enable_x64(any(tensor.dtype == torch.float64 for tensor in tensors))


def _to_jax(tensors: Sequence[Tensor]) -> Arrays:
    return [_as_array(tensor.detach()) for tensor in tensors]


def _as_array(tensor: Tensor) -> jax.Array:
    """The array that shares a tensor's memory, or that of a copy where XLA could not use it."""
    # A slice may begin at any address, and JAX takes pinned memory for a GPU's.
    if tensor.data_ptr() % ALIGNMENT or tensor.is_pinned() or not tensor.is_contiguous():
        tensor = torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device).copy_(tensor)
    # PyTorch exports a tensor only while its card is the current one.
    with torch.cuda.device(tensor.device) if tensor.is_cuda else contextlib.nullcontext():
        return jax.dlpack.from_dlpack(tensor)


def _is_wrapped(tensor: Tensor) -> bool:
    """Whether the tensor belongs to a transform, and so has no memory to hand over."""
    functorch = torch._C._functorch
    has_tangent = torch.autograd.forward_ad.unpack_dual
    return (
        functorch.is_functorch_wrapped_tensor(tensor)
        or functorch.is_legacy_batchedtensor(tensor)
        or has_tangent(tensor).tangent is not None
    )


def _spread(values: Sequence[Tensor], flags: Sequence[bool]) -> list[Tensor | None]:
    """The values in the flagged places, and None in the others."""
    given = iter(values)
    return [next(given) if flag else None for flag in flags]


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(program: TensorFunction, moving: Flags, *tensors: Tensor) -> Any:
        with _in_precision(tensors):
            results, pullback = program.forward(_to_jax(tensors), program.compiled_for(tensors, moving))
        return _Pullback(pullback if any(moving) else None), *map(torch.from_dlpack, results)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        (ctx.program, ctx.moving, *tensors), (ctx.pullback, *results) = inputs, output
        ctx.real = [result.is_floating_point() for result in results]
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, _: None, *given: Tensor) -> Any:
        tensors, moving = ctx.saved_tensors, ctx.needs_input_grad[2:]
        cotangents = [cotangent for cotangent, real in zip(given, ctx.real, strict=True) if real]
        is_transformed = torch.is_grad_enabled() or any(map(_is_wrapped, (*tensors, *cotangents)))
        if is_transformed or moving != ctx.moving:
            # The gradient depends on the data through the solution, so this program solves again.
            gradients = ctx.program.vjp(moving)([*tensors, *cotangents])
        else:
            # The pullback's arrays are freed now. With `retain_graph`, a later pass solves again to get them.
            pullback, ctx.pullback.function = ctx.pullback.function, None
            with _in_precision(tensors):
                pullback = pullback or ctx.program.forward(_to_jax(tensors), moving)[1]
                arrays = ctx.program.gradients(pullback, cotangents, moving)
            gradients = tuple(map(torch.from_dlpack, arrays))
        return None, None, *_spread(gradients, moving)

    @staticmethod
    def jvp(ctx: Any, *given: Any) -> Any:
        tensors = ctx.saved_tensors
        moving = tuple(tensor.is_floating_point() for tensor in tensors)
        tangents = [tangent for tangent, moves in zip(given[2:], moving, strict=True) if moves]
        return None, *_spread(ctx.program.jvp(moving)([*tensors, *tangents]), ctx.real)

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], program: TensorFunction, moving: Flags, *tensors: Tensor) -> Any:
        results = program.vmap(axes[2:])(tensors)
        return (_Pullback(), *results), (None, *[0] * len(results))
