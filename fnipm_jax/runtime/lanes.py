"""Arithmetic on a tile of problems.

Inside the solver every array has one trailing axis of *lanes*, one lane a problem: a vector is (n, L) and a
scalar is (L,), so that formulas broadcast as they are written for one problem. Data shared by all lanes has
L = 1. No operation mixes lanes, which is why one bad member cannot spoil another.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fnipm_jax.runtime import xla
from fnipm_jax.runtime.xla import once

Tree = Any
"""A pytree of arrays with a lane axis."""

T = TypeVar("T")

WIDE = 8
"""From this many lanes on, it pays to run vector instructions across them."""


def matmul(left: Any, right: Any) -> Array:
    """`jnp.matmul` in full precision."""
    return jnp.matmul(left, right, precision=xla.full_precision())


def einsum(subscripts: str, *operands: Any) -> Array:
    """`jnp.einsum` in full precision."""
    return jnp.einsum(subscripts, *operands, precision=xla.full_precision())


def summed(terms: Iterable[Array]) -> Array:
    """The sum of some arrays, without the leading zero of the built-in `sum`."""
    return functools.reduce(operator.add, terms)


def as_columns(leaf: Array) -> Array:
    """An array (..., L) as (N, L)."""
    return leaf.reshape(math.prod(leaf.shape[:-1]), leaf.shape[-1])


def _sum(array: Array, axis: int) -> Array:
    """A sum that XLA's CPU back end fuses with its terms and vectorises across the lanes.

    It would hand a plain sum of this size to a library, which is several times slower on short axes.
    """
    return lax.reduce(array, np.zeros((), array.dtype), lambda a, b: -(-a - b), (axis,))


def reductions(sums: Sequence[Tree] = (), peaks: Sequence[Tree] = ()) -> list[Array]:
    """The sum of each tree of `sums`, then the largest magnitude in each of `peaks`, by lane.

    All arrays of one shape are reduced in one loop, which also computes their entries. That is quicker to
    compile and to run than a loop each, so ask for as much at once as you can.
    """
    groups: dict[tuple[int, ...], list[tuple[int, Array]]] = {}
    for index, tree in enumerate((*sums, *peaks)):
        for leaf in jax.tree.leaves(tree):
            groups.setdefault(leaf.shape, []).append((index, as_columns(leaf)))
    parts: list[list[Array]] = [[] for _ in (*sums, *peaks)]
    for group in groups.values():
        found = xla.reduce_columns(
            *(leaf for _, leaf in group), sums=sum(index < len(sums) for index, _ in group)
        )
        for (index, _), part in zip(group, found, strict=True):
            parts[index].append(part)
    return [
        functools.reduce(jnp.add if i < len(sums) else jnp.maximum, partial) for i, partial in enumerate(parts)
    ]


def named_reductions(sums: dict[str, Tree], peaks: dict[str, Tree]) -> dict[str, Any]:
    """`reductions` by name. The result for a tree that is None is None."""
    given = {name: tree for name, tree in sums.items() if tree is not None}
    found = reductions(list(given.values()), list(peaks.values()))
    return dict.fromkeys(sums) | dict(zip([*given, *peaks], found, strict=True))


def total(tree: Tree, costly: bool = False) -> Array:
    """The sum of all entries, by lane. Entries that are `costly` get a vectorised loop of their own."""
    leaves = [as_columns(leaf) for leaf in jax.tree.leaves(tree)]
    if width(leaves) < WIDE:
        return summed(map(xla.column_sums, once(leaves) if costly else leaves))
    return summed(
        matmul(jnp.ones(len(leaf), leaf.dtype), leaf) if costly or len(leaf) > 32 else _sum(leaf, 0)
        for leaf in leaves
    )


def contract(left: Array, right: Array, axis: int) -> Array:
    """The sum of left * right along one short axis."""
    return _sum(left * right, axis)


def diagonal(matrix: Array) -> Array:
    """The diagonal (m, L) of (m, m, L)."""
    m, _, count = matrix.shape
    return matrix.reshape(m * m, count)[:: m + 1]


def dot(left: Tree, right: Tree) -> Array:
    """The inner product, by lane."""
    return total(multiply(left, right))


def partial_map(function: Callable[..., Array], first: Tree, *rest: Tree) -> Tree:
    """`jax.tree.map` over the parts in which `first` is not None."""
    return jax.tree.map(
        lambda a, *others: None if a is None else function(a, *others),
        first,
        *rest,
        is_leaf=lambda a: a is None,
    )


def overlay(tree: Tree, parts: Tree) -> Tree:
    """The tree, with those parts replaced that are not None in `parts`."""
    return jax.tree.map(lambda new, old: old if new is None else new, parts, tree, is_leaf=lambda a: a is None)


def norm(tree: Tree) -> Array:
    """The Euclidean norm, by lane."""
    return jnp.sqrt(dot(tree, tree))


def largest(tree: Tree) -> Array:
    """The largest magnitude, by lane; 0 of no entries."""
    return reductions(peaks=[tree])[0]


def anywhere(*conditions: Tree) -> list[Array]:
    """For each tree of conditions whether one of them holds, by lane."""
    return [count > 0 for count in reductions(jax.tree.map(lambda leaf: leaf.astype(jnp.float32), conditions))]


def finite(tree: Tree) -> Array:
    """Whether all entries are finite, by lane."""
    return largest(tree) < jnp.inf


def add(left: T, right: T) -> T:
    """left + right."""
    return jax.tree.map(operator.add, left, right)


def subtract(left: T, right: T) -> T:
    """left - right."""
    return jax.tree.map(operator.sub, left, right)


def multiply(left: T, right: T) -> T:
    """left * right, entry by entry."""
    return jax.tree.map(operator.mul, left, right)


def divide(left: T, right: T) -> T:
    """left / right, entry by entry."""
    return jax.tree.map(operator.truediv, left, right)


def absolute(tree: T) -> T:
    """|tree|, entry by entry."""
    return jax.tree.map(jnp.abs, tree)


def zeros_like(tree: T) -> T:
    """Zeros in the shape of the tree."""
    return jax.tree.map(jnp.zeros_like, tree)


def scale(factor: Array | float, tree: T) -> T:
    """factor * tree, for a factor by lane."""
    return jax.tree.map(lambda leaf: factor * leaf, tree)


def move(start: T, length: Array | float, direction: T) -> T:
    """start + length * direction, for a length by lane."""
    return jax.tree.map(lambda a, d: a + length * d, start, direction)


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """`chosen` in the lanes where the condition holds, `otherwise` in the rest."""
    condition = once(jnp.asarray(condition))  # or it is found again for every entry
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def first_that_holds(*cases: tuple[Array | np.ndarray, Any], otherwise: Array) -> Array:
    """The value of the first case whose condition holds. Unlike `jnp.select`, it compiles to one loop."""
    for condition, value in reversed(cases):
        otherwise = jnp.where(condition, jnp.asarray(value, otherwise.dtype), otherwise)
    return otherwise


def keep(condition: Array, tree: T) -> T:
    """The tree in the lanes where the condition holds, zero in the rest."""
    return select(condition, tree, zeros_like(tree))


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop` with a condition by lane. A lane that has finished keeps its value."""
    return lax.while_loop(
        lambda value: condition(value).any(),
        lambda value: select(condition(value), body(value), value),
        start,
    )


def if_any(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if the condition holds in some lane, else the state.

    It is a loop of at most one pass, which works in place where a branch would copy the state.
    """
    start: tuple[Any, T] = condition.any(), state
    return lax.while_loop(lambda carry: carry[0], lambda carry: (False, update(carry[1])), start)[1]


def blank(example: Callable[[], T]) -> T:
    """Zeros in the shapes that a function returns. The function does not become part of the program."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(example))


def rows(*scalars: Array) -> Array:
    """Some scalars as the rows of one array. Unlike `jnp.stack`, it fuses with its neighbours."""
    index = np.arange(len(scalars))[:, None]
    stacked = jnp.broadcast_to(scalars[-1], (len(scalars), width(scalars)))
    return first_that_holds(
        *((index == row, scalar) for row, scalar in enumerate(scalars[:-1])), otherwise=stacked
    )


def one_lane(tree: T) -> T:
    """One problem's arrays as a tile of one lane."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], tree)


def only_lane(tree: T) -> T:
    """The inverse of `one_lane`."""
    return jax.tree.map(lambda leaf: leaf[..., 0], tree)


def gather(tree: T, chosen: Array) -> T:
    """Some lanes of a tile. What all lanes share stays as it is."""

    def of_leaf(leaf: Any) -> Any:
        return leaf[..., chosen] if np.shape(leaf)[-1:] > (1,) else leaf

    return jax.tree.map(of_leaf, tree)


def by_member(function: Callable[..., T], *arguments: Tree) -> T:
    """A function of one problem's arrays, applied to each lane. Shared arrays stay shared."""
    if width(arguments) == 1:
        return one_lane(function(*only_lane(arguments)))
    axes = jax.tree.map(lambda leaf: None if leaf.shape[-1] == 1 else -1, arguments)
    given = jax.tree.map(lambda leaf: leaf[..., 0] if leaf.shape[-1] == 1 else leaf, arguments)
    return jax.vmap(function, axes, -1)(*given)


def widen(tree: T, count: int) -> T:
    """The tree with shared leaves repeated over `count` lanes."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], count)), tree)


def concatenate(*arrays: Array) -> Array:
    """Some arrays, shared or not, one after the other."""
    return once(jnp.concatenate(widen(arrays, width(arrays))))


def flatten(tree: Tree) -> Array:
    """The variables of all cones as one (N, L)."""
    leaves = [as_columns(leaf) for leaf in jax.tree.leaves(tree)]
    return concatenate(*leaves) if len(leaves) > 1 else leaves[0]


def unflatten(flat: Array, like: Tree) -> Tree:
    """The inverse of `flatten`."""
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(flat, np.cumsum([math.prod(leaf.shape[:-1]) for leaf in leaves])[:-1])
    pairs = zip(parts, leaves, strict=True)
    return jax.tree.unflatten(
        structure, [part.reshape(*leaf.shape[:-1], flat.shape[-1]) for part, leaf in pairs]
    )


def width(tree: Tree) -> int:
    """The number of lanes."""
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(tree))
