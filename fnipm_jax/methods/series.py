"""The terms of a curve z(θ) = z + Σ θᵏ d_k, and loops over them.

A loop over the terms is either unrolled, which runs fastest on small problems, or compiled once, which keeps
the compile time independent of the order. The index is a Python integer in the first case, else an array.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax import lanes
from fnipm_jax.lanes import Tree
from fnipm_jax.newton.model import Point

Index = int | Array
T = TypeVar("T")


def build(order: int, like: Point, term: Callable[[Index, Tree], Point], unroll: bool) -> list[Point]:
    """[d₁, ..., d_order], where `term(k, earlier)` gives d_(k+1) and reads earlier terms through `at`."""
    if unroll:
        terms: list[Point] = []
        for k in range(order):
            terms.append(term(k, terms))
        return terms

    def append(k: Array, stack: Point) -> Point:
        return jax.tree.map(
            lambda all_, new: lax.dynamic_update_index_in_dim(all_, new, k, 0), stack, term(k, stack)
        )

    empty = jax.tree.map(lambda leaf: jnp.zeros((order, *leaf.shape), leaf.dtype), like)
    stack = lax.fori_loop(0, order, append, empty)
    return [jax.tree.map(lambda leaf, k=k: leaf[k], stack) for k in range(order)]


def at(terms: Tree, k: Index) -> Point:
    """d_(k+1)."""
    if isinstance(terms, list):
        return terms[k]
    return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, k, keepdims=False), terms)


def accumulate(count: Index, part: Callable[[Index], T], start: T) -> T:
    """start - Σ part(i) over i < count."""
    if not isinstance(count, int):
        return lax.fori_loop(jnp.zeros_like(count), count, lambda i, rest: lanes.subtract(rest, part(i)), start)
    for i in range(count):
        start = lanes.subtract(start, part(i))
    return start


def only(condition: bool | Array, tree: T) -> T:
    """The tree if a condition on the index holds, else zero."""
    if isinstance(condition, bool):
        return tree if condition else lanes.zeros_like(tree)
    return lanes.keep(condition, tree)


def evaluate(terms: list[Point], theta: Array) -> Point:
    """Σ θᵏ d_k."""
    value = terms[-1]
    for term in reversed(terms[:-1]):
        value = lanes.move(term, theta, value)
    return lanes.scale(theta, value)
