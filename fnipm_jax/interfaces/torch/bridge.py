"""A JAX function of one member as a differentiable PyTorch function of a batch. Arrays cross by DLPack."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from fnipm_jax.problems.precision import refuse_masked
from fnipm_jax.runtime import programs
from fnipm_jax.runtime.devices import BatchSizes


class Argument(NamedTuple):
    """An array, or a pytree of them, and whether it has the batch axis."""

    value: Any
    batched: bool


def argument(name: str, given: Any, axes: int) -> Argument:
    """An array of one member's axes or fewer, or a batch with one more. Only a tensor keeps its type."""
    refuse_masked(name, given)
    if scipy.sparse.issparse(given):
        given = given.toarray()
    if isinstance(given, Tensor):
        given = given if given.layout == torch.strided else given.to_dense()
    elif given is not None:
        given = np.array(given)
    if given is not None and "complex" in str(given.dtype):
        raise ValueError(f"{name} must be real, but it is complex")
    if np.ndim(given) > axes + 1:
        raise ValueError(
            f"{name} must have {axes} axes, or {axes + 1} for a batch, but its shape is {tuple(given.shape)}"
        )
    return Argument(given, np.ndim(given) > axes)


class _ProgramKey(NamedTuple):
    """What a program depends on, besides the shapes."""

    function: Callable[..., Any]
    settings: tuple[tuple[str, Hashable], ...]
    structure: Any
    batched: tuple[bool, ...]
    moving: tuple[bool, ...]
    """Which leaves need a gradient."""


class _Program:
    """The forward and the backward pass of one signature."""

    def __init__(self, signature: _ProgramKey) -> None:
        self._signature, self.results, self.sizes = (
            signature,
            None,
            functools.cache(lambda shapes: BatchSizes()),
        )
        self.forward = jax.jit(self._forward)
        self.backward = jax.jit(lambda pullback, cotangents: pullback(cotangents))

    def _forward(self, leaves: list[jax.Array]) -> tuple[list[jax.Array], Any]:
        function, settings, structure, batched, moving = self._signature

        def member(leaves: list[jax.Array]) -> Any:
            return function(**structure.unflatten(leaves), **dict(settings))

        def solve(*moved: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
            given = iter(moved)
            own = [next(given) if moves else leaf for leaf, moves in zip(leaves, moving, strict=True)]
            axes = ([0 if has_axis else None for has_axis in batched],)
            results, self.results = jax.tree.flatten((jax.vmap(member, axes) if any(batched) else member)(own))
            if any(map(jnp.iscomplexobj, results)):
                raise ValueError("complex variables are not supported in PyTorch")
            return [leaf for leaf in results if jnp.issubdtype(leaf.dtype, jnp.floating)], results

        if not any(moving):
            return solve()[1], None
        _, pullback, results = jax.vjp(
            solve, *(leaf for leaf, moves in zip(leaves, moving, strict=True) if moves), has_aux=True
        )
        return results, pullback


_program = programs.watch.cached(_Program)


def _to_jax(tensor: Tensor, size: int | None = None, fill: Any = None) -> jax.Array:
    """A batch is lengthened to `size`, by its last member or by `fill`."""
    tensor = tensor.detach()
    if size is not None and size > len(tensor):
        last = tensor[-1:] if fill is None else torch.full_like(tensor[-1:], fill)
        tensor = torch.cat([tensor, last.expand(size - len(tensor), *tensor.shape[1:])])
    # The backward pass reads the data again, so it gets a copy that the caller cannot change.
    return jax.dlpack.from_dlpack(tensor.clone(memory_format=torch.contiguous_format))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, signature: _ProgramKey, count: int | None, wide: bool, *leaves: Tensor) -> Any:
        program, pairs = _program(signature), list(zip(leaves, signature.batched, strict=True))
        shapes = wide, *(leaf.shape[own:] for leaf, own in pairs)
        size = count and program.sizes(shapes).size_for(count, most_pieces=1)
        with jax.enable_x64(wide):
            results, pullback = program.forward([_to_jax(leaf, size if own else None) for leaf, own in pairs])
        tensors = [
            torch.from_dlpack(leaf) if count == size else torch.from_dlpack(leaf)[:count].clone()
            for leaf in results
        ]
        ctx.state = signature, program, pullback, count, size, wide
        ctx.real = [leaf.is_floating_point() for leaf in tensors]
        return tuple(tensors)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        signature, program, pullback, count, size, wide = ctx.state
        with jax.enable_x64(wide):
            given = [_to_jax(own, size, 0) for own, real in zip(cotangents, ctx.real, strict=True) if real]
            found = map(torch.from_dlpack, program.backward(pullback, given))
        pairs = zip(signature.moving, signature.batched, strict=True)
        return (
            None,
            None,
            None,
            *((next(found)[:count] if own else next(found)) if moves else None for moves, own in pairs),
        )


def call(function: Callable[..., Any], arguments: dict[str, Argument], settings: dict[str, Any]) -> Any:
    """`function(**arguments, **settings)` for each member, in the tensors' widest type and on their device."""
    leaves, structure = jax.tree.flatten({name: own.value for name, own in arguments.items()})
    by_leaf = [
        (name, own.batched) for name, own in sorted(arguments.items()) for _ in jax.tree.leaves(own.value)
    ]
    counts = {name: len(leaf) for (name, batched), leaf in zip(by_leaf, leaves, strict=True) if batched}
    if len(set(counts.values())) > 1:
        lengths = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"the batch axes must have one length, but {lengths}")
    tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
    types = [leaf.dtype for leaf in tensors if leaf.is_floating_point()] or [torch.get_default_dtype()]
    dtype = functools.reduce(torch.promote_types, types)
    device = next((leaf.device for leaf in tensors if leaf.device.type != "cpu"), torch.device("cpu"))
    # A device that JAX lacks is served through the CPU, and a half precision through float32.
    place = device if (device.type, jax.default_backend()) == ("cuda", "gpu") else torch.device("cpu")
    working = torch.promote_types(dtype, torch.float32)
    leaves = [torch.as_tensor(leaf).to(place, working) for leaf in leaves]
    moving = tuple(leaf.requires_grad and torch.is_grad_enabled() for leaf in leaves)
    signature = _ProgramKey(
        function, tuple(sorted(settings.items())), structure, tuple(own for _, own in by_leaf), moving
    )
    programs.watch.make_room()
    results = _Solve.apply(signature, next(iter(counts.values()), None), working == torch.float64, *leaves)
    return _program(signature).results.unflatten(  # type: ignore[attr-defined]
        leaf.to(device, dtype if leaf.is_floating_point() else leaf.dtype) for leaf in results
    )
