"""A JAX function of one member as a PyTorch function of a batch, in the tensors' type and on their device."""

import collections
import functools
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from fnipm_jax.interfaces.torch.autograd import TensorFunction
from fnipm_jax.problems.precision import refuse_masked
from fnipm_jax.runtime import programs
from fnipm_jax.runtime.devices import rounded_size

MOST_PIECES = 16
"""On a CPU, a batch is cut into up to this many pieces of a size that is compiled."""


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


class _Batched:
    """The program for the batches of one key, and the batch sizes that it has been compiled for."""

    def __init__(self, key: _ProgramKey) -> None:
        self._key, self.program = key, TensorFunction(self._on_leaves)
        self._sizes: dict[Hashable, set[int]] = collections.defaultdict(set)
        self.result_structure: Any = None
        """Known once the program has been traced."""

    def _on_leaves(self, leaves: list[jax.Array]) -> list[jax.Array]:
        function, settings, structure, batched = self._key

        def member(leaves: list[jax.Array]) -> Any:
            return function(**structure.unflatten(leaves), **dict(settings))

        axes = ([0 if has_axis else None for has_axis in batched],)
        solve = jax.vmap(member, axes) if any(batched) else member
        results, self.result_structure = jax.tree.flatten(solve(leaves))
        if any(map(jnp.iscomplexobj, results)):
            raise ValueError("complex variables are not supported in PyTorch")
        return results

    def _size_for(self, count: int, leaves: list[Tensor]) -> int:
        """The size of the calls that solve a batch.

        A CPU takes its time by the member, so it reuses a compiled size unless that is far too large or too
        small. An accelerator needs the whole batch at once.
        """
        if leaves[0].device.type != "cpu":
            return rounded_size(count)
        pairs = zip(leaves, self._key.batched, strict=True)
        sizes = self._sizes[leaves[0].dtype, *(leaf.shape[has_axis:] for leaf, has_axis in pairs)]
        suited = [size for size in sizes if count <= MOST_PIECES * size <= MOST_PIECES**2 * rounded_size(count)]
        sizes.add(size := min(suited, key=lambda size: (-count % size, -size), default=count))
        return size

    def __call__(self, leaves: list[Tensor], count: int | None) -> Sequence[Tensor]:
        """The results. Copies of the last member fill the last piece."""
        if not count or (size := self._size_for(count, leaves)) == count:
            return self.program(leaves)

        def piece(leaf: Tensor, first: int) -> Tensor:
            part = leaf[first : first + size]
            return torch.cat([part, leaf[-1:].detach().expand(size - len(part), *leaf.shape[1:])])

        pairs = list(zip(leaves, self._key.batched, strict=True))
        pieces = [
            self.program([piece(leaf, first) if has_axis else leaf for leaf, has_axis in pairs])
            for first in range(0, count, size)
        ]
        return [torch.cat(parts)[:count].clone() for parts in zip(*pieces, strict=True)]


_batched = programs.watch.cached(_Batched)


def _place_of_solve(device: torch.device) -> torch.device:
    """The device itself if JAX has it, and otherwise the CPU."""
    # At its first use of a GPU, JAX would otherwise reserve three quarters of the memory that PyTorch needs.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    cards = [card.local_hardware_id for card in jax.local_devices() if card.platform == "gpu"]
    return device if device.type == "cuda" and device.index in cards else torch.device("cpu")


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
    # A half precision is solved in float32.
    place, working = _place_of_solve(device), torch.promote_types(dtype, torch.float32)
    # The backward pass reads the data again, so it gets a copy that the caller cannot change.
    leaves = [torch.as_tensor(leaf).to(place, working, copy=True) for leaf in leaves]
    key = _ProgramKey(function, tuple(sorted(settings.items())), structure, tuple(flag for _, flag in by_leaf))
    programs.watch.make_room()
    batched = _batched(key)
    results = batched(leaves, next(iter(counts.values()), None))
    return batched.result_structure.unflatten(
        leaf.to(device, dtype if leaf.is_floating_point() else leaf.dtype) for leaf in results
    )
