"""The blocks of a cone program, and their grouping into cones that are processed together."""

import dataclasses
import functools
import math
import numbers
from typing import NamedTuple

import numpy as np


@dataclasses.dataclass(frozen=True)
class Block:
    """Some consecutive variables of a cone program."""

    size: int

    def __post_init__(self) -> None:
        if isinstance(self.size, bool) or not isinstance(self.size, numbers.Integral) or self.size < 0:
            raise ValueError(f"the size of {type(self).__name__} must be a whole number, not {self.size!r}")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the block."""
        return (self.size,)

    @property
    def entries(self) -> int:
        """How many variables it takes."""
        return math.prod(self.shape)


class Free(Block):
    """`size` variables without a constraint."""


class NonNegative(Block):
    """`size` variables x ≥ 0."""


class SecondOrder(Block):
    """`size` variables (t, u) with t ≥ ‖u‖."""


class PSD(Block):
    """A positive semidefinite matrix of order `size`, stored in full as size² variables, row by row."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size)


class Group(NamedTuple):
    """All linear variables, or all curved blocks of one kind and size."""

    kind: type[Block]
    indices: np.ndarray
    """The positions in x, in the shape of the cone's variables."""
    free: np.ndarray
    """Which of them are free."""


def _positions(cones: tuple[Block, ...]) -> list[np.ndarray]:
    ends = np.cumsum([block.entries for block in cones])
    return [
        np.arange(end - block.entries, end).reshape(block.shape) for block, end in zip(cones, ends, strict=True)
    ]


@functools.lru_cache(maxsize=16)
def groups_of(cones: tuple[Block, ...]) -> tuple[Group, ...]:
    """The groups. A curved block of size 1 is a non-negative variable."""
    linear: list[np.ndarray] = [np.zeros(0, int)]
    free: list[bool] = []
    curved: dict[Block, list[np.ndarray]] = {}
    for block, positions in zip(cones, _positions(cones), strict=True):
        if isinstance(block, Free | NonNegative) or block.size <= 1:
            linear.append(positions.ravel())
            free += [isinstance(block, Free)] * positions.size
        else:
            curved.setdefault(block, []).append(positions)
    groups = [Group(type(block), np.stack(members), np.zeros(0, bool)) for block, members in curved.items()]
    if free or not groups:
        groups.append(Group(NonNegative, np.concatenate(linear), np.array(free, bool)))
    return tuple(groups)


def mirror_of(cones: tuple[Block, ...]) -> np.ndarray:
    """For each variable the one across the diagonal of its matrix, or itself."""
    return np.concatenate([positions.T.ravel() for positions in _positions(cones)])
