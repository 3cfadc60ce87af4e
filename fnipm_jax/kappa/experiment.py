"""What an experiment is: its settings, its division into chunks, and the form of its results."""

import dataclasses
import math
import numbers
from typing import NamedTuple

import numpy as np

from fnipm_jax.kappa.instances import LARGEST_INDEX, require_integer
from fnipm_jax.problems.random import DISTRIBUTIONS

Size = tuple[int, int]
"""(m, n)."""


class Chunk(NamedTuple):
    """The instances of one size with first ≤ index < stop: what is computed and stored in one piece."""

    size: Size
    first: int
    stop: int


@dataclasses.dataclass(frozen=True)
class Experiment:
    """The settings of a run. The defaults are those of `fnipm kappa`.

    Attributes:
        count: the number of instances, shared evenly between the sizes. Each size numbers its own from 0.
        sizes: pairs (m, n).
        distribution: that of `random_lp`.
        seed: an integer from 0 to 2³² - 1.
        zeta_multiple: ζ is this multiple of ‖x* + s*‖∞. The theory needs at least 1.
        iterates: whether also to run Figure 2.2 with the proved θ, and measure κ on its iterates.
        chunk: how many instances are stored in one file.
    """

    count: int = 100_000
    sizes: tuple[Size, ...] = ((5, 10), (10, 20), (16, 32), (32, 64))
    distribution: str = "normal"
    seed: int = 0
    zeta_multiple: float = 1.0
    iterates: bool = False
    chunk: int = 1000

    def __post_init__(self) -> None:
        sizes = _checked_sizes(self.sizes)
        require_integer("count", self.count, len(sizes), LARGEST_INDEX)
        require_integer("seed", self.seed, 0, LARGEST_INDEX)
        require_integer("chunk", self.chunk, 1)
        if self.distribution not in DISTRIBUTIONS:
            raise ValueError(
                f"distribution must be one of {', '.join(DISTRIBUTIONS)}, not {self.distribution!r}"
            )
        if not isinstance(self.zeta_multiple, numbers.Real) or not 0 < self.zeta_multiple < math.inf:
            raise ValueError(f"zeta_multiple must be positive and finite, not {self.zeta_multiple!r}")
        # Plain Python values, so that the settings can be hashed, compared and written as JSON.
        object.__setattr__(self, "sizes", sizes)
        kinds = {"count": int, "seed": int, "chunk": int, "zeta_multiple": float, "iterates": bool}
        for name, kind in kinds.items():
            object.__setattr__(self, name, kind(getattr(self, name)))


class Measurements(NamedTuple):
    """The results for N instances of one size, in order of index. NaN marks a path that was lost.

    Attributes:
        kappa: (N, K), κ at each ν of the run.
        peak, peak_nu: (N,), the largest κ away from ν = 1, and its ν. κ̄ is max(1, peak).
        delta: (N,), the largest δ of the K centres.
        theta: (N,), the largest θ that is safe at all K centres.
        iterate_kappa: (N,), the largest κ on the iterates of Figure 2.2; NaN if not run, or if it failed.
    """

    kappa: np.ndarray
    peak: np.ndarray
    peak_nu: np.ndarray
    delta: np.ndarray
    theta: np.ndarray
    iterate_kappa: np.ndarray


class Run(NamedTuple):
    """A finished experiment.

    Attributes:
        experiment: its settings.
        nu: (K,), the values of ν.
        measurements: the `Measurements` of each size (m, n).
    """

    experiment: Experiment
    nu: np.ndarray
    measurements: dict[Size, Measurements]


def counts(experiment: Experiment) -> dict[Size, int]:
    """The number of instances of each size. The first sizes take the remainder."""
    each, rest = divmod(experiment.count, len(experiment.sizes))
    return {size: each + (place < rest) for place, size in enumerate(experiment.sizes)}


def chunks(experiment: Experiment) -> list[Chunk]:
    """All chunks, by size and then by index."""
    return [
        Chunk(size, first, min(first + experiment.chunk, count))
        for size, count in counts(experiment).items()
        for first in range(0, count, experiment.chunk)
    ]


def joined(parts: list[Measurements]) -> Measurements:
    """Consecutive results as one."""
    return Measurements(*map(np.concatenate, zip(*parts, strict=True)))


def _checked_sizes(given: tuple[Size, ...]) -> tuple[Size, ...]:
    try:
        sizes = [(m, n) for m, n in given]
    except (TypeError, ValueError):
        raise ValueError(f"sizes must be pairs (m, n), not {given!r}") from None
    for m, n in sizes:
        require_integer("m in sizes", m, 1)
        require_integer(f"n in sizes, for m = {m},", n, m)
    if not sizes or len(set(sizes)) < len(sizes):
        raise ValueError(f"sizes must hold at least one size, and none twice, not {given!r}")
    return tuple((int(m), int(n)) for m, n in sizes)
