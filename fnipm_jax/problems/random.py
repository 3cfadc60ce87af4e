"""Random problems with a planted optimum."""

import functools
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.problems.conic import SDP
from fnipm_jax.problems.linear import LP
from fnipm_jax.runtime.lanes import einsum, matmul
from fnipm_jax.runtime.modes import default_modes

DISTRIBUTIONS = ("normal", "uniform", "lognormal")


class Optimum(NamedTuple):
    """A planted optimal triple and its objective."""

    x: Array
    y: Array
    s: Array
    objective: Array


@default_modes()
def random_lp(
    key: Array,
    m: int,
    n: int,
    *,
    degeneracy: float = 0.0,
    condition: float | None = None,
    distribution: str = "normal",
    dtype: Any = None,
) -> tuple[LP, Optimum]:
    """An LP with A (m, n) and a known optimum. For a batch, `jax.vmap` it over keys.

    x* is positive on min(m, n) variables chosen at random and s* on the others; then b = Ax* and c = Aᵀy* + s*.

    Args:
        key: a JAX random key.
        m, n: the numbers of rows and columns.
        degeneracy: the share of those positive entries, in x* and in s*, that are set to zero. With 0 the
            optimum is unique.
        condition: if given, A gets singular values spread geometrically over this ratio.
        distribution: "normal" has A and y* standard normal and the positive entries uniform on (0, 1).
            "uniform" has A and y* uniform on (-1, 1) instead. "lognormal" is "normal" with log-normal positive
            entries, whose sizes differ widely.
        dtype: float32 or float64; by default JAX's own float type.
    """
    _check_sizes(m, n)
    if not 0 <= degeneracy <= 1:
        raise ValueError(f"degeneracy must be between 0 and 1, not {degeneracy!r}")
    if condition is not None and not 1 <= condition < math.inf:
        raise ValueError(f"condition must be at least 1, not {condition!r}")
    if distribution not in DISTRIBUTIONS:
        raise ValueError(f"distribution must be one of {', '.join(DISTRIBUTIONS)}, not {distribution!r}")
    return _random_lp(key, m, n, float(degeneracy), condition, distribution, jnp.zeros((), dtype).dtype)


@functools.partial(jax.jit, static_argnums=range(1, 7))
def _random_lp(
    key: Array,
    m: int,
    n: int,
    degeneracy: float,
    condition: float | None,
    distribution: str,
    dtype: Any,
) -> tuple[LP, Optimum]:
    signed_key, size_key = jax.random.split(key)
    if distribution == "uniform":
        signed = jax.random.uniform(signed_key, (m, n + 1), dtype, -1, 1)
    else:
        signed = jax.random.normal(signed_key, (m, n + 1), dtype)
    A, y = signed[:, :n], signed[:, n]
    basic = min(m, n)
    if condition is not None and basic:
        left, values, right = jnp.linalg.svd(A, full_matrices=False)
        A = matmul(left * (values[0] * condition ** -jnp.linspace(0, 1, basic, dtype=dtype)), right)

    sizes, lots = jax.random.uniform(size_key, (2, n), dtype, minval=float(jnp.finfo(dtype).eps))
    if distribution == "lognormal":
        sizes = jnp.exp(jax.scipy.special.ndtri(sizes))
    place = jnp.argsort(lots)
    x = jnp.where(place < basic - round(degeneracy * basic), sizes, 0)
    s = jnp.where(place >= basic + round(degeneracy * (n - basic)), sizes, 0)
    c = matmul(y, A) + s
    return LP(A, matmul(A, x), c), Optimum(x, y, s, matmul(c, x))


@default_modes()
def random_sdp(
    key: Array, m: int, n: int, *, rank: int | None = None, dtype: Any = None
) -> tuple[SDP, Optimum]:
    """An SDP with m constraints on a matrix of order n, and a known optimum. For a batch, `jax.vmap` it.

    The Aᵢ are Gaussian and symmetric. X* and S* share random eigenvectors, and their positive eigenvalues are
    uniform on (0, 1).

    Args:
        key: a JAX random key.
        m, n: the number of constraints and the order.
        rank: the rank of X*, while S* has rank n - rank. By default the largest r with r(r+1)/2 ≤ m, which
            makes the optimum unique.
        dtype: float32 or float64; by default JAX's own float type.
    """
    _check_sizes(m, n)
    rank = min(n, (math.isqrt(8 * m + 1) - 1) // 2) if rank is None else rank
    if not isinstance(rank, numbers.Integral) or not 0 <= rank <= n:
        raise ValueError(f"rank must be a whole number from 0 to n = {n}, not {rank!r}")
    return _random_sdp(key, m, n, rank, jnp.zeros((), dtype).dtype)


@functools.partial(jax.jit, static_argnums=range(1, 5))
def _random_sdp(key: Array, m: int, n: int, rank: int, dtype: Any) -> tuple[SDP, Optimum]:
    matrix_key, y_key, size_key = jax.random.split(key, 3)
    matrices = jax.random.normal(matrix_key, (m + 1, n, n), dtype)
    A, vectors = (matrices[1:] + matrices[1:].mT) / 2, _orthonormal(matrices[0])
    y = jax.random.normal(y_key, (m,), dtype)
    sizes = jax.random.uniform(size_key, (n,), dtype, minval=float(jnp.finfo(dtype).eps))

    def part(chosen: Array) -> Array:
        matrix = matmul(vectors * jnp.where(chosen, sizes, 0), vectors.T)
        return (matrix + matrix.T) / 2

    X, S = part(jnp.arange(n) < rank), part(jnp.arange(n) >= rank)
    C = (y[:, None, None] * A).sum(0) + S
    return SDP(A, einsum("mij,ij->m", A, X), C), Optimum(X, y, S, (C * X).sum())


def _orthonormal(matrix: Array) -> Array:
    return jnp.linalg.qr(matrix)[0]


def _check_sizes(m: Any, n: Any) -> None:
    for name, size, least in (("m", m, 0), ("n", n, 1)):
        if isinstance(size, bool) or not isinstance(size, numbers.Integral) or size < least:
            raise ValueError(
                f"{name} must be an integer of at least {least}, and static under jit, not {size!r}"
            )
