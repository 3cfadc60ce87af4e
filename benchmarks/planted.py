"""Batches of random problems with known optima, in NumPy."""

import math
from typing import NamedTuple, Self

import jax
import numpy as np

import fnipm_jax as fn

TOL = 1e-8
"""The tolerance that every solver is asked for."""
BATCH_ENTRIES = 1 << 21


class Planted(NamedTuple):
    """Problems and their optima, each field with a leading batch axis. For SDPs, c, x and s are matrices."""

    A: np.ndarray
    b: np.ndarray
    c: np.ndarray
    x: np.ndarray
    y: np.ndarray
    s: np.ndarray
    objective: np.ndarray

    def part(self, first: int, count: int) -> Self:
        """Consecutive members."""
        return self._make(field[first : first + count] for field in self)

    def with_first_matrix(self) -> Self:
        """LPs with the same optimal points that all have the first member's A."""
        A = self.A[0]
        c = self.y @ A + self.s
        return self._replace(
            A=np.broadcast_to(A, self.A.shape), b=self.x @ A.T, c=c, objective=(c * self.x).sum(-1)
        )


def fitting(entries: int, member: int) -> int:
    """The power of two nearest to the number of members, of `member` entries each, that fill `entries`."""
    return 1 << max(round(math.log2(entries / member)), 0)


def planted_lps(m: int, n: int, count: int | None, seed: int) -> Planted:
    """LPs from `fn.random_lp`; by default about `BATCH_ENTRIES` numbers in all."""
    keys = jax.random.split(jax.random.key(seed), count or fitting(BATCH_ENTRIES, m * n))
    lp, optimum = jax.vmap(lambda key: fn.random_lp(key, m, n))(keys)
    return Planted(*map(np.array, (lp.A, lp.b, lp.c, *optimum)))


def planted_sdps(m: int, order: int, count: int | None, seed: int) -> Planted:
    """SDPs from `fn.random_sdp`; by default a quarter as many numbers as for LPs, since they take longer."""
    keys = jax.random.split(jax.random.key(seed), count or fitting(BATCH_ENTRIES // 4, m * order**2))
    sdp, optimum = jax.vmap(lambda key: fn.random_sdp(key, m, order))(keys)
    return Planted(*map(np.array, (sdp.A, sdp.b, sdp.C, *optimum)))
