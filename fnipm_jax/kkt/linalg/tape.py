"""A sparse factorization M = L S Lᵀ across lanes, where S holds signs that are known beforehand.

The host writes the factorization, and the two triangular solves, as *tapes* of one operation on rows of lanes:

    W[target] = (W[target] - Σ ± V[a] · W[b]) · ± V[scale],        with TERMS terms.

V is the factor; W is the factor too, or the right-hand side. A longer sum takes several steps, and a step does
`width` independent operations whose targets are adjacent, so that nothing is scattered. A tape is data: the
compiled program is one small loop, whatever the pattern.

On an accelerator each step is a few launches, so it takes more terms, and no loop's length depends on a table.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.kkt.linalg.elimination import safe_pivot
from fnipm_jax.kkt.linalg.indexing import pairs_within, rows_of, stable_order, take
from fnipm_jax.kkt.linalg.symbolic import Symbolic
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.calls import available, call

TERMS = 4
"""With fewer, LLVM unrolls a step into scalar code before it can vectorise it."""
ZERO, ONE, SCRATCH = 0, 1, 2
"""The first rows of the factor: two constants, and the target of a tape's first, empty step."""


class Step(NamedTuple):
    """The shape of a tape's steps, and how they are played."""

    width: int
    terms: int = TERMS
    """Only a counted tape can have another number."""
    one_call: bool = False
    """Whether the whole tape is compiled as one call."""
    counted: bool = False
    """Whether it is one loop of a known length, for which the host need not wait."""


SINGLE = Step(1, one_call=True)


def cpu_step() -> Step:
    """The step that a CPU plays fastest."""
    return SINGLE if available() else Step(8)


class _Terms(NamedTuple):
    """The terms of many operations."""

    target: np.ndarray
    a: np.ndarray
    b: np.ndarray
    sign: np.ndarray


class _Steps(NamedTuple):
    rows: np.ndarray
    """(steps, 2 + 2 TERMS, width): target, scale, then each term's a and b."""
    signs: np.ndarray
    """(steps, 1 + TERMS, width): those of the scale and of each term. Empty if all are 1."""


def _slots(levels: np.ndarray, lengths: np.ndarray, width: int) -> tuple[np.ndarray, int]:
    """The row of W for each operation, and the number of groups.

    A *group* is `width` adjacent rows whose operations have one level and like lengths. Levels ascend.
    """
    order = np.lexsort((-lengths, levels))
    counts = np.bincount(levels)
    padding = -counts % width
    slots = np.empty(len(levels), int)
    slots[order] = SCRATCH + width + np.arange(len(order)) + (np.cumsum(padding) - padding)[levels[order]]
    return slots, int((counts + padding).sum()) // width


def _steps(
    terms: _Terms, slots: np.ndarray, scales: np.ndarray, signs: np.ndarray, groups: np.ndarray, step: Step
) -> tuple[_Steps, np.ndarray]:
    """The steps that work through `groups` in this order, and the step after each group's last."""
    width, depth, first = step.width, step.terms, SCRATCH + step.width
    lengths = np.bincount(terms.target - first, minlength=len(groups) * width)
    counts = np.maximum(-(-lengths.reshape(-1, width).max(1, initial=0) // depth), 1)
    ends = np.empty(len(groups), int)
    ends[groups] = np.cumsum(counts[groups])
    rows = np.full((counts.sum(), 2 + 2 * depth, width), ZERO, np.uint32)
    all_signs = np.ones((counts.sum(), 1 + depth, width), np.int8)
    rows[:, 0] = first + np.repeat(groups, counts[groups])[:, None] * width + np.arange(width)
    rows[:, 1] = ONE
    group, column = np.divmod(slots - first, width)
    rows[ends[group] - 1, 1, column], all_signs[ends[group] - 1, 0, column] = scales, signs

    # There is a term for each multiply-add of the factor. So each gets one flat index, from its operation's.
    group, column = np.divmod(np.arange(len(lengths)), width)
    starts = (ends - counts)[group] * depth - (np.cumsum(lengths) - lengths)
    order = stable_order(terms.target)
    position = np.empty(len(order), int)
    position[order] = np.repeat(starts, lengths) + np.arange(len(order))
    index, column = position // depth, column[terms.target - first] if width > 1 else 0
    places = 2 * width * (position + index + 1) + column
    rows.ravel()[places], rows.ravel()[places + width] = terms.a, terms.b
    all_signs.ravel()[width * (position + index + 1) + column] = terms.sign
    return _Steps(rows, all_signs), ends


def solving_steps(symbolic: Symbolic, step: Step) -> int:
    """The length of the tape of a solve, for a step of several operations."""
    slots, groups = _slots(symbolic.heights, symbolic.counts, step.width)
    lengths = np.zeros((2, groups * step.width), int)
    lengths[:, slots - SCRATCH - step.width] = np.bincount(symbolic.rows, minlength=len(slots)), symbolic.counts
    return int(np.maximum(-(-lengths.reshape(-1, step.width).max(1, initial=0) // step.terms), 1).sum())


def _joined(step: Step, *parts: _Steps) -> _Steps:
    """Some steps after an empty one."""
    rows = np.full((1, 2 + 2 * step.terms, step.width), ZERO, np.uint32)
    rows[0, 0] = SCRATCH + np.arange(step.width)
    empty = _Steps(rows, np.ones((1, 1 + step.terms, step.width), np.int8))
    return _Steps(*(np.concatenate(tables) for tables in zip(empty, *parts, strict=True)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tables:
    """What a program reads of a tape."""

    factoring: _Steps
    pivot_ends: np.ndarray
    """The step after each group of pivots."""
    pivots: np.ndarray
    """The matrix's index of each of those, (groups, width)."""
    pivot_groups: np.ndarray
    solving: _Steps
    solving_end: np.ndarray
    inputs: np.ndarray
    """The entry of the right-hand side with which each row of W begins."""
    outputs: np.ndarray
    step: Step = dataclasses.field(metadata={"static": True})
    safe: bool = dataclasses.field(default=True, metadata={"static": True})
    """Whether a lost pivot is replaced. If not, it leaves the factor not finite."""

    def factor(self, entries: Array, extra: Array) -> Array:
        """The factor of the matrix plus `extra` on its pivots. `entries` (size, L) has 1 in the row ONE."""
        if not self.pivot_ends.size:
            return entries
        pivots = take(extra, self.pivots)
        if self.step.counted:
            groups = np.full(len(self.factoring.rows), -1)
            groups[self.pivot_ends - 1] = np.arange(len(self.pivot_ends))
            return self._run(
                functools.partial(_factor_counted, self.safe), self.factoring, entries, pivots, groups
            )
        return self._run(
            _FACTORS[self.safe], self.factoring, entries, pivots, self.pivot_ends, self.pivot_groups
        )

    def solve(self, factor: Array, rhs: Array) -> Array:
        """M⁻¹ times (n, L)."""
        if not len(rhs):
            return rhs
        count = max(rhs.shape[1], factor.shape[1])
        given = jnp.broadcast_to(take(rhs, self.inputs), (len(self.inputs), count))
        end = [] if self.step.counted else [self.solving_end]
        return take(self._run(_substitute, self.solving, given, factor, *end), self.outputs)

    def _run(self, program: Callable[..., list[Array]], steps: _Steps, *operands: Array | np.ndarray) -> Array:
        signs = steps.signs.astype(operands[0].dtype)
        return call(
            program, [jnp.asarray(array) for array in (steps.rows, signs, *operands)], self.step.one_call
        )[0]


class Tape:
    """The factorization and the solve for one pattern. Indices are those of the matrix as it was given.

    Row `slot_of(i, j)` of the factor begins as Mᵢⱼ and ends as Lᵢⱼ, or as 1/Lⱼⱼ on the diagonal. What the tape
    leaves in the columns of a tail, or in its unknowns, has no meaning.
    """

    def __init__(self, symbolic: Symbolic, signs: np.ndarray, step: Step) -> None:
        size, rows, columns, width = len(symbolic.order), symbolic.rows, symbolic.columns, step.width
        self._position = np.argsort(symbolic.order)
        keys = np.concatenate([np.arange(size) * (size + 1), columns * size + rows])
        self._sorter = np.argsort(keys)
        self._keys = keys[self._sorter]
        signs = signs[symbolic.order]
        # Single operations follow the order of elimination, which keeps their operands in the cache.
        levels = np.arange(size) if width == 1 else symbolic.heights

        # Lᵢⱼ = sⱼ (Mᵢⱼ - Σ sₖ Lᵢₖ Lⱼₖ) / Lⱼⱼ  and  Lⱼⱼ² = sⱼ (Mⱼⱼ - Σ sₖ Lⱼₖ²).
        head = size - symbolic.tail
        left, right = pairs_within(symbolic.counts[:head])
        if symbolic.tail:
            early = rows[right] < head
            left, right = left[early], right[early]
        target = self._entry(rows[left], rows[right])
        lengths = np.bincount(target, minlength=len(self._keys))
        slots, groups = _slots(np.concatenate([2 * levels, 2 * levels[columns] + 1]), lengths, width)
        self._slots, self.size = slots, SCRATCH + width * (groups + 1)
        pivots, below = slots[:size], slots[size:]
        terms = _Terms(slots[target], below[left], below[right], signs[columns[left]])
        scales = np.concatenate([np.full(size, ONE), pivots[columns]])
        steps, ends = _steps(
            terms, slots, scales, np.concatenate([signs, signs[columns]]), np.arange(groups), step
        )
        factoring = _joined(step, steps)
        group, column = np.divmod(pivots - SCRATCH - width, width)
        pivot_groups, group = np.unique(group, return_inverse=True)
        pivot_ends = (1 + ends[pivot_groups]).astype(np.uint32)
        indices = np.zeros((len(pivot_groups), width), int)
        indices[group, column] = symbolic.order

        # yᵢ = sᵢ (bᵢ - Σ sₖ Lᵢₖ yₖ) / Lᵢᵢ,  then  xⱼ = (yⱼ - Σ Lᵢⱼ xᵢ) / Lⱼⱼ.
        slots, groups = _slots(levels, symbolic.counts, width)
        early = rows < head
        rows, columns, below = rows[early], columns[early], below[early]
        forward = _Terms(slots[rows], below, slots[columns], signs[columns])
        backward = _Terms(slots[columns], below, slots[rows], np.ones(len(rows), int))
        sweeps = (
            _steps(forward, slots, pivots, signs, np.arange(groups), step)[0],
            _steps(backward, slots, pivots, np.ones(size, int), np.arange(groups)[::-1], step)[0],
        )
        solving = _joined(step, *sweeps)
        inputs = np.zeros(SCRATCH + width * (groups + 1), int)
        inputs[slots] = symbolic.order
        if (signs > 0).all():
            factoring, solving = (_Steps(part.rows, np.zeros(0, np.int8)) for part in (factoring, solving))
        self.tables = Tables(
            factoring,
            pivot_ends,
            indices,
            np.array(len(pivot_ends), np.uint32),
            solving,
            np.array(len(solving.rows), np.uint32),
            inputs,
            slots[self._position],
            step,
        )
        self.halves = [
            dataclasses.replace(self.tables, solving=half, solving_end=np.array(len(half.rows), np.uint32))
            for half in (_joined(step, sweep) for sweep in sweeps if symbolic.tail)
        ]
        """With a tail, the tables of the forward and of the backward solve."""

    def _entry(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        keys = np.minimum(rows, columns) * len(self._position) + np.maximum(rows, columns)
        return self._sorter[np.searchsorted(self._keys, keys)]

    def slot_of(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The rows of the factor that hold these entries, of either triangle."""
        return self._slots[self._entry(self._position[rows], self._position[columns])]


_at = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


class _Head(NamedTuple):
    """The state of a tape. A step's result is written at the start of the next, or XLA would copy W."""

    step: Array
    W: Array
    pending: Array

    @staticmethod
    def at_start(rows: Array, W: Array) -> "_Head":
        return _Head(jnp.uint32(1), W, jnp.zeros((rows.shape[2], W.shape[1]), W.dtype))

    def written(self, rows: Array) -> Array:
        corner = (self.step - 1, jnp.uint32(0), jnp.uint32(0))
        target = lax.dynamic_slice(rows, corner, (1, 1, 1), allow_negative_indices=False)[0, 0, 0]
        return lax.dynamic_update_slice_in_dim(self.W, self.pending, target, 0, allow_negative_indices=False)


def _advance(rows: Array, signs: Array, factor: Array | None, head: _Head) -> _Head:
    W, row = head.written(rows), _at(rows, head.step)
    V = W if factor is None else factor

    def signed(k: int) -> Array:
        entries = rows_of(V, row[max(2 * k, 1)])
        return _at(signs, head.step)[k][:, None] * entries if signs.size else entries

    rest = rows_of(W, row[0])
    for k in range(1, TERMS + 1):
        rest -= signed(k) * rows_of(W, row[2 * k + 1])
    return _Head(head.step + 1, W, rest * signed(0))


def _play(rows: Array, signs: Array, head: _Head, end: Array, factor: Array | None = None) -> _Head:
    return lax.while_loop(lambda head: head.step < end, functools.partial(_advance, rows, signs, factor), head)


def _factor(
    safe: bool, rows: Array, signs: Array, entries: Array, extra: Array, pivot_ends: Array, groups: Array
) -> list[Array]:
    def up_to_pivots(group: Array, head: _Head) -> _Head:
        head = _play(rows, signs, head, _at(pivot_ends, group))
        pivots = safe_pivot(head.pending, _at(extra, group)) if safe else head.pending
        return head._replace(pending=1 / jnp.sqrt(pivots))

    head = lax.fori_loop(jnp.uint32(0), groups, up_to_pivots, _Head.at_start(rows, entries))
    return [head.written(rows)]


_FACTORS = {safe: functools.partial(_factor, safe) for safe in (False, True)}


def _play_counted(
    rows: Array, signs: Array, W: Array, factor: Array | None, finish: Callable[[Array, Array], Array]
) -> Array:
    """W after all steps, each of them one sum over a gather. `finish(step, result)` gives what is written."""

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        W, row = _Head(jnp.uint32(k), *carry).written(rows), _at(rows, k)

        def gathered(array: Array, indices: Array) -> Array:
            return rows_of(array, indices.ravel()).reshape(*indices.shape, -1)

        V = W if factor is None else factor
        left, scale = gathered(V, row[2::2]), rows_of(V, row[1])
        if signs.size:
            left, scale = left * _at(signs, k)[1:, :, None], scale * _at(signs, k)[0, :, None]
        return W, finish(k, (rows_of(W, row[0]) - lanes.contract(left, gathered(W, row[3::2]), 0)) * scale)

    last = lax.fori_loop(1, len(rows), step, _Head.at_start(rows, W)[1:])
    return _Head(jnp.uint32(len(rows)), *last).written(rows)


def _factor_counted(
    safe: bool, rows: Array, signs: Array, entries: Array, extra: Array, groups: Array
) -> list[Array]:
    """`groups` has the group of pivots that each step ends, or -1."""

    def finish(step: Array, result: Array) -> Array:
        group = _at(groups, step)
        pivots = safe_pivot(result, _at(extra, group)) if safe else result
        return jnp.where(group < 0, result, 1 / jnp.sqrt(pivots))

    return [_play_counted(rows, signs, entries, None, finish)]


def _substitute(rows: Array, signs: Array, rhs: Array, factor: Array, end: Array | None = None) -> list[Array]:
    if end is None:
        return [_play_counted(rows, signs, rhs, factor, lambda _, result: result)]
    return [_play(rows, signs, _Head.at_start(rows, rhs), end, factor).written(rows)]
