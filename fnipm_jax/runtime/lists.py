"""A list of LPs and QPs of any sizes, as a few batches.

A member is padded with columns that are fixed at zero and with rows 0 = 0, which change nothing of its answer.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fnipm_jax.problems.linear import LP, GeneralLP
from fnipm_jax.problems.precision import is_traced, with_precision
from fnipm_jax.problems.quadratic import QP
from fnipm_jax.problems.solution import BASIC, Basis, Certificate, Record, Residuals, Solution
from fnipm_jax.problems.sparse import SparseMatrix

MOST_SHAPES = 4
"""The most programs for the LPs of a list, and for its QPs."""
NEGLIGIBLE_SECONDS = 0.02
"""A shape that saves less than this is not worth its compilation."""
LARGEST_PADDED = 1 << 18
"""A problem whose sparse A or P has more entries than this, zeros included, is solved by itself."""

Shape = tuple[int, int]


def _rounded(length: int) -> int:
    """The next of a few lengths, so that another list of like sizes finds its programs compiled."""
    step = 1 << max(length - 1, 3).bit_length() - (0 if length <= 64 else 3)
    return -(-length // step) * step


def _seconds(shape: Shape, count: int) -> float:
    m, n = shape
    return count * (2e-6 * (m + n) + 1e-9 * m * n * min(m, n))


def grouped(shapes: Sequence[Shape]) -> dict[Shape, list[int]]:
    """The members of each padded shape. The two groups that lose least by it are joined, until few remain."""
    if len(set(shapes)) == 1:
        return {shapes[0]: list(range(len(shapes)))}
    groups: dict[Shape, list[int]] = {}
    for index, (m, n) in enumerate(shapes):
        groups.setdefault((_rounded(m), _rounded(n)), []).append(index)

    def joined(pair: tuple[Shape, Shape]) -> Shape:
        return max(pair[0][0], pair[1][0]), max(pair[0][1], pair[1][1])

    def loss(pair: tuple[Shape, Shape]) -> float:
        return sum(
            _seconds(joined(pair), len(groups[shape])) - _seconds(shape, len(groups[shape])) for shape in pair
        )

    while len(groups) > 1:
        pair = min(itertools.combinations(groups, 2), key=loss)
        if len(groups) <= MOST_SHAPES and loss(pair) > NEGLIGIBLE_SECONDS:
            break
        members = groups.pop(pair[0]) + groups.pop(pair[1])
        groups.setdefault(joined(pair), []).extend(members)
    return groups


def _stacked(arrays: Sequence[Any], shape: tuple[int, ...], dtype: Any, fill: float = 0) -> Any:
    """The arrays, each filled up to a shape."""
    if is_traced(list(arrays)):
        widths = (
            [(0, full - length) for length, full in zip(np.shape(array), shape, strict=True)]
            for array in arrays
        )
        return jnp.stack(
            [
                jnp.pad(jnp.asarray(a, dtype), w, constant_values=fill) if w else jnp.asarray(a, dtype)
                for a, w in zip(arrays, widths, strict=True)
            ]
        )
    stack: Any = np.full((len(arrays), *shape), fill, dtype)
    for index, array in enumerate(arrays):
        stack[(index, *map(slice, np.shape(array)))] = array
    return stack


def _batch(problems: Sequence[Any], shape: Shape, dtype: np.dtype, definite: bool) -> GeneralLP | QP:
    kind, members, lengths = (
        QP if isinstance(problems[0], QP) else GeneralLP,
        [problem.general_fields() for problem in problems],
        dict(zip("mn", shape, strict=True)),
    )
    arrays = {
        name: _stacked(
            [fields[name] for fields in members],
            tuple(lengths[letter] for letter in letters),
            dtype,
            np.inf if name == "row_penalty" else 0,
        )
        for name, letters in kind.axes.items()
        if name in members[0]
    }
    if definite and "P" in arrays:
        added = np.arange(shape[1]) >= np.array([len(fields["c"]) for fields in members])[:, None]
        arrays["P"] = arrays["P"] + added[:, None] * np.eye(shape[1], dtype=dtype)
    if all(isinstance(problem, LP) for problem in problems):  # one array shows equalities, even if it is traced
        arrays["row_lower"] = arrays["row_upper"]
    return kind(**arrays)


def _start(problems: Sequence[Any], starts: Sequence[Any], shape: Shape, dtype: np.dtype) -> Record:
    (m, n), signs = shape, [-1 if problem.maximize else 1 for problem in problems]
    x = _stacked([start.x for start in starts], (n,), dtype)
    y, s = (
        _stacked(
            [sign * getattr(start, name) for sign, start in zip(signs, starts, strict=True)], (length,), dtype
        )
        for name, length in (("y", m), ("s", n))
    )
    if any(start.basis is None for start in starts):
        return Record(x=x, y=y, s=s)
    columns, rows = zip(*(start.basis for start in starts), strict=True)
    return Record(
        x=x, y=y, s=s, basis=Basis(_stacked(columns, (n,), np.int32), _stacked(rows, (m,), np.int32, BASIC))
    )


def _member(batch: Solution, index: int, problem: Any, shape: Shape) -> Solution:
    (m, n), sign, trace, basis = shape, -1 if problem.maximize else 1, batch.trace, batch.basis
    if trace is not None:
        trace = Record({name: rows[index] for name, rows in trace.items()})
        trace.update(x=trace.x[:, :n], y=sign * trace.y[:, :m], s=sign * trace.s[:, :n])
    return dataclasses.replace(
        batch,
        x=batch.x[index, :n],
        y=sign * batch.y[index, :m],
        s=sign * batch.s[index, :n],
        objective=sign * batch.objective[index],
        **{name: getattr(batch, name)[index] for name in ("status", "iterations", "outer_iterations", "gap")},
        residuals=Residuals(batch.residuals.primal[index], batch.residuals.dual[index]),
        certificate=Certificate(batch.certificate.x[index, :n], batch.certificate.y[index, :m]),
        trace=trace,
        basis=basis and Basis(basis.columns[index, :n], basis.rows[index, :m]),
        violation=None if batch.violation is None else batch.violation[index, :m],
    )


class Solvers(NamedTuple):
    """Each takes a problem, the indices in the list that it stands for, and a start."""

    one: Callable[[Any, int, Any], Solution]
    batch: Callable[[Any, np.ndarray, Any], Solution]


def _shape_of(problem: Any, index: int) -> Shape:
    if not isinstance(problem, LP | GeneralLP | QP):
        raise TypeError(
            f"a list takes LPs, GeneralLPs and QPs, but problem[{index}] is of type {type(problem).__name__}"
        )
    if any(problem.batch_shapes().values()):
        raise ValueError(f"problem[{index}] is a batch itself: a list takes single problems")
    return problem.A.shape


def _is_large_and_sparse(matrix: Any) -> bool:
    return isinstance(matrix, SparseMatrix) and math.prod(matrix.shape) > LARGEST_PADDED


def solve_list(problems: Sequence[Any], starts: Any, solvers: Solvers, definite: bool) -> list[Solution]:
    """The solutions, in the order of the list. With `definite`, added columns get a 1 on P's diagonal."""
    shapes = [_shape_of(problem, index) for index, problem in enumerate(problems)]
    if starts is not None:
        if not isinstance(starts, list | tuple) or len(starts) != len(problems):
            raise ValueError(f"start must be a list of {len(problems)} solutions, one for each problem")
        for index, (start, (m, n)) in enumerate(zip(starts, shapes, strict=True)):
            if not isinstance(start, Solution) or (np.shape(start.y), np.shape(start.x)) != ((m,), (n,)):
                raise ValueError(f"start[{index}] must be a Solution with {n} variables and {m} rows")
    solutions: list[Any] = [None] * len(problems)
    kinds: dict[tuple[bool, bool, np.dtype], list[int]] = {}
    for index, problem in enumerate(problems):
        if any(_is_large_and_sparse(getattr(problem, name)) for name in problem.matrices):
            solutions[index] = solvers.one(problem, index, starts and starts[index])
        else:
            kinds.setdefault(
                (isinstance(problem, QP), problem.penalties is None, _precision(problem)), []
            ).append(index)
    for (*_, dtype), indices in kinds.items():
        for shape, places in grouped([shapes[index] for index in indices]).items():
            chosen = [indices[place] for place in places]
            members = [problems[index] for index in chosen]
            start = starts and _start(members, [starts[index] for index in chosen], shape, dtype)
            batch = solvers.batch(_batch(members, shape, dtype, definite), np.array(chosen), start)
            batch = batch if is_traced(batch) else jax.device_get(batch)
            for place, index in enumerate(chosen):
                solutions[index] = _member(batch, place, problems[index], shapes[index])
    return solutions


def _precision(problem: Any) -> np.dtype:
    if getattr(problem.A, "dtype", None) == np.float64:
        return problem.A.dtype
    return with_precision(problem, lambda dtype: np.zeros(0, dtype), problem.was_float64).dtype
