"""Where the members of a batch come from: a random generator, or the arrays of an .npz file."""

import abc
import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fnipm_jax.problems.base import Problem
from fnipm_jax.problems.conic import SDP
from fnipm_jax.problems.linear import LP
from fnipm_jax.problems.quadratic import QP
from fnipm_jax.problems.random import random_lp, random_sdp
from fnipm_jax.storage.npz import Archive


class BatchSource(abc.ABC):
    """A batch that is handed out a chunk at a time.

    Attributes:
        outline: a problem with the shapes of the whole batch, whose arrays take no memory.
        count: the number of members.
        dtype: the precision of the chunks.
        seed: the seed of planted problems, or None for those of a file.
        resident_bytes: the host memory that the source holds however small the chunks are.
    """

    outline: Problem
    count: int
    dtype: np.dtype
    seed: int | None = None
    resident_bytes: int = 0

    @abc.abstractmethod
    def chunk(self, first: int, size: int) -> tuple[Problem, Any]:
        """`size` members from index `first` on, and their optimal objectives (size,), or None if unknown.

        Members past the end of the batch hold NaN, so the solver spends no iteration on them.
        """

    def analyzed(self) -> Problem:
        """A problem or a batch with the structure that the solver finds in a chunk."""
        return self.outline

    def member_entries(self, *, shared: bool) -> int:
        """How many numbers one member's data are, with or without the arrays that all members share."""
        return sum(
            math.prod(getattr(self.outline, name).shape[len(batch) :])
            for name, batch in self.outline.batch_shapes().items()
            if batch or shared
        )


class Planted(BatchSource):
    """Random problems with known optima. Member i is drawn in float64 from `fold_in(key(seed), i)`."""

    def __init__(self, count: int, m: int, n: int, seed: int, sdp: bool, dtype: np.dtype) -> None:
        self.count, self.seed, self.dtype = count, seed, dtype
        kind, variable = (SDP, (n, n)) if sdp else (LP, (n,))
        try:
            self.outline = kind(*(_hollow((count, *shape)) for shape in ((m, *variable), (m,), variable)))
        except ValueError:
            raise MemoryError(f"problems with --rows {m} and --cols {n} are too large for any memory") from None
        self._draw = functools.partial(_draw, random_sdp if sdp else random_lp, m, n, dtype)

    def chunk(self, first: int, size: int) -> tuple[Problem, Any]:
        return self._draw(size, self.seed, first, self.count)


@functools.partial(jax.jit, static_argnums=range(5))
def _draw(generate: Any, m: int, n: int, dtype: np.dtype, size: int, seed: int, first: int, count: int) -> Any:
    def member(index: jax.Array) -> tuple[Problem, jax.Array]:
        problem, optimum = generate(jax.random.fold_in(jax.random.key(seed), index), m, n, dtype=np.float64)
        padded = jax.tree.map(lambda leaf: jnp.where(index < count, leaf, jnp.nan).astype(dtype), problem)
        return padded, optimum.objective

    return jax.vmap(member)(first + jnp.arange(size))


class Stored(BatchSource):
    """The arrays A, b and c of LPs, with P of QPs, or A, b and C of SDPs. Unbatched arrays are shared."""

    def __init__(self, archive: Archive, dtype: np.dtype) -> None:
        if "c" in archive.names and "C" in archive.names:
            raise archive.error("it holds both c and C; linear programs take A, b, c and SDPs take A, b, C")
        if "P" in archive.names and "C" in archive.names:
            raise archive.error(
                "it holds both P and C; quadratic programs take P, A, b, c and SDPs take A, b, C"
            )
        self._error = archive.error
        self.dtype, self._kind = dtype, SDP if "C" in archive.names else LP
        axes = self._kind.axes | ({"P": QP.axes["P"]} if "P" in archive.names else {})
        self._arrays = {name: archive.array(name) for name in axes}
        for name, array in self._arrays.items():
            if array.dtype.kind not in "fiub":
                raise archive.error(f"{name} must hold real numbers, but its type is {array.dtype}")
        try:
            self.outline = self._outline()
        except ValueError as error:
            raise archive.error(f"{error}; a batch adds one leading axis") from None
        leading = {name: array.shape[: -len(axes[name])] for name, array in self._arrays.items()}
        batches = {name: batch for name, batch in leading.items() if batch}
        if len(set(batches.values())) > 1 or any(len(batch) > 1 for batch in batches.values()):
            found = ", ".join(f"{name} has {batch}" for name, batch in batches.items())
            raise archive.error(f"the arrays must share one leading batch axis, but {found}")
        if self.outline.sizes()["n"] == 0:
            raise archive.error("the problems have no variables")
        if unused := [name for name in archive.names if name not in self._arrays]:
            warnings.warn(f"{archive.path}: ignoring the arrays {', '.join(unused)}", stacklevel=2)
        self.count = next(iter(batches.values()), (1,))[0]
        self._batched = set(batches)
        self.resident_bytes = sum(
            math.prod(array.shape) * array.dtype.itemsize
            for array in self._arrays.values()
            if not array.streams
        )

    def _outline(self) -> Problem:
        """Raises a ValueError, in the names of the file's arrays, unless their shapes agree."""
        arrays = {name: _hollow(array.shape) for name, array in self._arrays.items()}
        linear = self._kind(*(arrays[name] for name in self._kind.axes))
        n = linear.sizes()["n"]
        if "P" not in arrays:
            return linear
        if (shape := arrays["P"].shape)[-2:] != (n, n):
            raise ValueError(f"P must have shape (n, n) with n = {n}, but its shape is {shape}")
        return _standard_qp(**arrays, offset=_hollow(()), dtype=self.dtype)

    @functools.cached_property
    def _shared(self) -> dict[str, jax.Array]:
        """Read on first use, when the sizes are known to fit. Damage, or a bad shared matrix, is found now."""
        for name in self._batched:
            self._arrays[name].verify()
        shared = {
            name: jnp.asarray(array.read().astype(self.dtype))
            for name, array in self._arrays.items()
            if name not in self._batched
        }
        try:
            self.outline.replace(**shared).check_values()
        except ValueError as error:
            raise self._error(str(error)) from None
        return shared

    @functools.cached_property
    def _padding(self) -> dict[str, Any]:
        """The data that fill the last chunk. They hold NaN, so that the solver skips them.

        They must not change the structure that the solver finds. So A keeps the zeros of the first problem. In
        a QP a NaN in b would hide the equalities, so the first problem is repeated with NaN as its offset.
        """
        if "P" in self._arrays:
            return {name: self._arrays[name].rows(0, 1) if self.count else 0 for name in self._batched}
        padding: dict[str, Any] = dict.fromkeys(self._arrays, np.nan)
        if "A" in self._batched and self.count:
            padding["A"] = np.where(self._arrays["A"].rows(0, 1) == 0, 0, np.nan)
        return padding

    def analyzed(self) -> Problem:
        return self.chunk(0, 1)[0].analyzed()

    def chunk(self, first: int, size: int) -> tuple[Problem, Any]:
        arrays: dict[str, Any] = dict(self._shared)
        stop = min(first + size, self.count)
        # A file with no batch axis is a batch of one, whose axis is that of b, or of a QP's offset.
        for name in self._batched or ([] if "P" in self._arrays else ["b"]):
            array = self._arrays[name]
            padded = np.full((size, *array.shape[bool(self._batched) :]), self._padding[name], self.dtype)
            if first < stop:
                padded[: stop - first] = array.rows(first, stop) if self._batched else arrays[name]
            arrays[name] = padded
        if "P" not in arrays:
            return self._kind(**arrays), None
        offset = np.where(first + np.arange(size) < stop, 0, np.nan).astype(self.dtype)
        return _standard_qp(**arrays, offset=offset, dtype=self.dtype), None


def _standard_qp(P: Any, A: Any, b: Any, c: Any, offset: Any, dtype: np.dtype) -> QP:
    """min ½xᵀPx + c·x + offset subject to Ax = b, x ≥ 0."""
    lower, upper = (np.broadcast_to(np.array(bound, dtype), c.shape[-1:]) for bound in (0, np.inf))
    return QP(P, A, c, b, b, lower, upper, offset)


def _hollow(shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.int8(0), shape)
