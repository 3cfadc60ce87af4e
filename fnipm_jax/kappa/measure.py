"""Generates the instances of a chunk and measures them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.kappa.curve import kappa_curve
from fnipm_jax.kappa.experiment import Chunk, Experiment, Measurements, Size, counts, joined
from fnipm_jax.kappa.instances import instance
from fnipm_jax.kappa.iterates import largest_on_iterates, trace_entries

BLOCK_ENTRIES = 1 << 23
"""The most numbers of data and traces in one compiled call."""


def measure(experiment: Experiment, chunk: Chunk, nu: np.ndarray) -> Measurements:
    """The results of one chunk at `nu` (K,), in float64. All chunks of a size share one compiled program."""
    m, n = chunk.size
    longest = min(experiment.chunk, counts(experiment)[chunk.size])
    blocks = -(-longest * (m * n + experiment.iterates * trace_entries(m, n)) // BLOCK_ENTRIES)
    length = -(-longest // blocks)
    static = (chunk.size, experiment.distribution, experiment.iterates)
    parts = []
    with jax.enable_x64(True):
        for first in range(chunk.first, chunk.stop, length):
            indices = np.minimum(np.arange(first, first + length), chunk.stop - 1)
            block = _measure_block(*static, experiment.seed, indices, experiment.zeta_multiple, nu)
            parts.append(Measurements(*(np.asarray(field)[: chunk.stop - first] for field in block)))
    return joined(parts)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _measure_block(
    size: Size, distribution: str, iterates: bool, seed: Array, indices: Array, multiple: Array, nu: Array
) -> tuple[Array, ...]:
    def one(index: Array) -> tuple[Array, ...]:
        lp, _, zeta = instance(seed, index, *size, distribution)
        zeta = multiple * zeta
        curve = kappa_curve(lp, zeta, nu)
        on_iterates = largest_on_iterates(lp, zeta) if iterates else jnp.full_like(zeta, jnp.nan)
        worst = (jnp.where(jnp.isnan(curve.peak), jnp.nan, w) for w in (curve.delta.max(), curve.theta.min()))
        return curve.kappa, curve.peak, curve.peak_nu, *worst, on_iterates

    return jax.vmap(one)(indices)
