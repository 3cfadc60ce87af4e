"""Spreads a batch over devices. Each device runs its own loop over tiles, so none waits for another."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from fnipm_jax.runtime.xla import MANUAL_TYPES

Batched = Callable[[Sequence[Array], tuple[int, ...]], list[Array]]


def default_device() -> Any:
    """Where a call runs whose arrays the user has not placed."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=default)[0] if default is None or isinstance(default, str) else default


def device_of(leaves: Sequence[Any]) -> Any:
    """Where a call on these leaves runs."""
    placed = [leaf for leaf in leaves if getattr(leaf, "committed", False)]
    return next(iter(placed[0].devices())) if placed else default_device()


def on_one_device(leaves: Sequence[Any]) -> bool:
    """Whether no leaf is sharded, and no mesh is set."""
    single = all(len(leaf.sharding.device_set) == 1 for leaf in leaves if isinstance(leaf, Array))
    return single and jax.sharding.get_abstract_mesh().empty


def on_one_cpu(leaves: Sequence[Any]) -> bool:
    """Whether the call is to run on the default device, and that is a CPU."""
    device = default_device()
    return device.platform == "cpu" and on_one_device(leaves) and device_of(leaves) == device


def may_spread(leaves: Sequence[Any]) -> bool:
    """Whether the user has neither placed the leaves nor chosen a device."""
    chosen = jax.config.jax_default_device is not None or not jax.sharding.get_abstract_mesh().empty  # type: ignore[attr-defined]
    return not (chosen or any(getattr(leaf, "committed", False) for leaf in leaves))


def spread(leaves: list[Any], batched: Sequence[bool], count: int) -> list[Any]:
    """The leaves on a mesh of the local devices."""
    if count < 2:
        return leaves
    mesh = Mesh(np.array(jax.local_devices()[:count]), ("batch",), axis_types=(AxisType.Auto,))
    # A batch that the devices do not divide is split later, once it is padded.
    specs = [
        PartitionSpec("batch") if differs and count % mesh.size == 0 else PartitionSpec() for differs in batched
    ]
    return jax.device_put(leaves, [NamedSharding(mesh, spec) for spec in specs])


def result_type(leaves: Sequence[Any], batch: tuple[int, ...], result: jax.ShapeDtypeStruct) -> Any:
    """The abstract value of one result: sharded along the batch axes as the arguments are."""
    shape = (*batch, *result.shape)
    on_mesh = [leaf for leaf in leaves if not leaf.sharding.mesh.empty]
    if not on_mesh:
        return jax.core.ShapedArray(shape, result.dtype)
    spec = [
        next(filter(None, (leaf.sharding.spec[axis] for leaf in on_mesh)), None) for axis in range(len(batch))
    ]
    sharding = NamedSharding(on_mesh[0].sharding.mesh, PartitionSpec(*spec, *[None] * len(result.shape)))
    axes = frozenset().union(*(leaf.manual_axis_type.varying if MANUAL_TYPES else leaf.vma for leaf in on_mesh))
    return varying(jax.core.ShapedArray(shape, result.dtype, sharding=sharding), axes)


def varying(aval: Any, axes: frozenset) -> Any:
    """An abstract value that differs between the devices along these axes of a user's `shard_map`."""
    if MANUAL_TYPES:
        return aval.update(manual_axis_type=jax.sharding.ManualAxisType(varying=axes))
    return aval.update(vma=axes)


def over_devices(function: Batched, leaves: Sequence[Array], batch: tuple[int, ...]) -> list[Array]:
    """`function(leaves, batch)`, run by each device of the leaves' mesh on its share of the batch."""
    sharding = result_type(
        [jax.typeof(leaf) for leaf in leaves], batch, jax.ShapeDtypeStruct((), bool)
    ).sharding
    mesh, spec = sharding.mesh, list(sharding.spec)
    if mesh.empty or set(mesh.manual_axes) == set(mesh.axis_names):
        return function(leaves, batch)

    # Where the compiler chooses the shardings, the longest batch axis takes all those devices.
    longest = int(np.argmax(batch)) if batch else None
    if mesh.auto_axes and longest is not None and spec[longest] is None and batch[longest] > 1:
        spec[longest] = mesh.auto_axes
    names = [() if entry is None else entry if isinstance(entry, tuple) else (entry,) for entry in spec]
    shares = [math.prod(mesh.shape[name] for name in axis) for axis in names]
    local = tuple(-(-length // share) for length, share in zip(batch, shares, strict=True))

    def spec_of(leaf: Array) -> PartitionSpec:
        return PartitionSpec(*(entry if leaf.shape[i] == batch[i] else None for i, entry in enumerate(spec)))

    def padded(leaf: Array) -> Array:
        extra = [local[i] * shares[i] - batch[i] if leaf.shape[i] == batch[i] else 0 for i in range(len(batch))]
        if mesh.explicit_axes:
            leaf = jax.sharding.reshard(leaf, NamedSharding(mesh, _explicit(spec_of(leaf), mesh)))
        if any(extra):
            leaf = jnp.pad(
                leaf, [(0, more) for more in extra] + [(0, 0)] * (leaf.ndim - len(batch)), mode="edge"
            )
        return leaf

    results = jax.shard_map(
        lambda *share: function(share, local),
        mesh=mesh,
        in_specs=tuple(map(spec_of, leaves)),
        out_specs=PartitionSpec(*spec),
        axis_names=set(mesh.axis_names) - set(mesh.manual_axes),
        check_vma=False,
    )(*map(padded, leaves))
    return [result[tuple(map(slice, batch))] for result in results]


def _explicit(spec: PartitionSpec, mesh: Any) -> PartitionSpec:
    return PartitionSpec(*(None if entry == mesh.auto_axes else entry for entry in spec))
