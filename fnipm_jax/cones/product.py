"""A product of cones. Each of its vectors is a tuple, with one entry a factor."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fnipm_jax.cones.base import Cone, Curve, Frame, Local, SymmetricCone
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree


def _each(parts: Sequence[Any], name: str, *vectors: Tree, shared: tuple[Any, ...] = ()) -> tuple[Any, ...]:
    """Call a method of every part on its own entry of each vector."""
    return tuple(getattr(part, name)(*entries, *shared) for part, *entries in zip(parts, *vectors, strict=True))


def _unzip(pairs: tuple[tuple[Tree, Tree], ...]) -> tuple[Tree, Tree]:
    return tuple(first for first, _ in pairs), tuple(second for _, second in pairs)


def _frames(frame: Frame) -> tuple[Frame, ...]:
    assert isinstance(frame, ProductFrame)
    return frame.parts


class ProductFrame(Frame):
    """The factors' frames side by side."""

    def __init__(self, parts: tuple[Frame, ...]) -> None:
        self.parts = parts
        self.x, self.s = _unzip(tuple((part.x, part.s) for part in parts))

    def divided(self, products: Tree) -> Tree:
        return _each(self.parts, "divided", products)

    def expand(self, dv: Tree, bound: Tree, quotient: Tree, t: Array) -> tuple[Tree, Tree]:
        return _unzip(_each(self.parts, "expand", dv, bound, quotient, shared=(t,)))

    def hessian(self, v: Tree) -> Tree:
        return _each(self.parts, "hessian", v)

    def weight(self, v: Tree) -> Tree:
        return _each(self.parts, "weight", v)

    def primal(self, v: Tree) -> Tree:
        return _each(self.parts, "primal", v)

    def covector(self, w: Tree) -> Tree:
        return _each(self.parts, "covector", w)

    def dual(self, w: Tree) -> Tree:
        return _each(self.parts, "dual", w)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Product(Cone):
    """K₁ × K₂ × ..."""

    parts: tuple[Cone, ...]

    @staticmethod
    def of(parts: tuple[Cone, ...]) -> "Product":
        """The product, which is symmetric if all its factors are."""
        return (SymmetricProduct if all(isinstance(part, SymmetricCone) for part in parts) else Product)(parts)

    @property
    def polyhedral(self) -> bool:  # type: ignore[override]
        return all(part.polyhedral for part in self.parts)

    def identity(self, like: Tree) -> Tree:
        return _each(self.parts, "identity", like)

    def degree(self, like: Tree) -> Array:
        return lanes.summed(_each(self.parts, "degree", like))

    def quadratic(self, w: Tree, a: Tree) -> Tree:
        return _each(self.parts, "quadratic", w, a)

    def proximity(self, p: Tree, s: Tree, mu: Array) -> Array:
        return lanes.summed(_each(self.parts, "proximity", p, s, shared=(mu,)))

    def rough_proximity(self, p: Tree, s: Tree, mu: Array) -> Array:
        return lanes.summed(_each(self.parts, "rough_proximity", p, s, shared=(mu,)))

    def frame(self, x: Tree, s: Tree, floor: Tree = None) -> Frame:
        floors = floor if isinstance(floor, tuple) else (floor,) * len(self.parts)
        return ProductFrame(_each(self.parts, "frame", x, s, floors))

    def products(self, frame: Frame) -> Tree:
        return _each(self.parts, "products", _frames(frame))

    def central_products(self, frame: Frame, like: Tree) -> Tree:
        return _each(self.parts, "central_products", _frames(frame), like)

    def cross(self, dx: Tree, ds: Tree) -> Tree:
        return _each(self.parts, "cross", dx, ds)

    def next_side(self, frame: Frame, curve: Curve) -> Tree:
        def curve_of(part: int) -> Curve:
            return curve._replace(term=lambda i: (curve.term(i)[0][part], curve.term(i)[1][part]))

        return _each(self.parts, "next_side", _frames(frame), map(curve_of, range(len(self.parts))))

    def measurable(self, frame: Frame, x: Tree, s: Tree) -> tuple[Tree, Tree]:
        return _unzip(_each(self.parts, "measurable", _frames(frame), x, s))

    def start(self, like: Tree, zeta: Array) -> tuple[Tree, Tree]:
        return _unzip(_each(self.parts, "start", like, shared=(zeta,)))

    def start_near(self, sizes: Tree, costs: Tree) -> tuple[Tree, Tree]:
        return _unzip(_each(self.parts, "start_near", sizes, costs))

    def centre(self, v: Tree, reduced: Tree, mu: Array) -> tuple[Tree, Tree]:
        return _unzip(_each(self.parts, "centre", v, reduced, shared=(mu,)))

    def on_ray(self, v: Tree, level: float) -> tuple[Tree, Tree]:
        return _unzip(_each(self.parts, "on_ray", v, shared=(level,)))

    def on_dual_ray(self, reduced: Tree) -> tuple[Tree, Tree]:
        return _unzip(_each(self.parts, "on_dual_ray", reduced))

    def inverse(self, s: Tree) -> Tree:
        return _each(self.parts, "inverse", s)

    def face(self, p_kept: Tree, s_kept: Tree, middle: Array) -> Tree:
        return _each(self.parts, "face", p_kept, s_kept, shared=(middle,))

    def limit(self, v: Tree, s: Tree, face: Tree) -> tuple[Tree, Tree]:
        return _unzip(_each(self.parts, "limit", v, s, face))

    def variables(self, x: Tree) -> Tree:
        return _each(self.parts, "variables", x)

    def slack(self, x: Tree) -> Tree:
        return _each(self.parts, "slack", x)

    def G(self, v: Tree) -> Tree:
        return _each(self.parts, "G", v)

    def G_transpose(self, s: Tree) -> Tree:
        return _each(self.parts, "G_transpose", s)

    def offset(self) -> Tree:
        return _each(self.parts, "offset")

    def residual(self, x: Tree, s: Tree, reduced: Tree, tau: Array) -> Local:
        return Local(*_unzip(_each(self.parts, "residual", x, s, reduced, shared=(tau,))))

    def dual_residual(self, reduced: Tree, s: Tree) -> Tree:
        return _each(self.parts, "dual_residual", reduced, s)

    def polyhedral_parts(self, tree: Tree) -> Tree:
        return _each(self.parts, "polyhedral_parts", tree)

    def block_norms(self, a: Tree) -> Tree:
        return _each(self.parts, "block_norms", a)

    def sizes(self, a: Tree) -> Tree:
        return _each(self.parts, "sizes", a)

    def nearest(self, v: Tree) -> Tree:
        return _each(self.parts, "nearest", v)

    def into_dual(self, s: Tree) -> Tree:
        return _each(self.parts, "into_dual", s)

    def recession(self, v: Tree) -> Tree:
        return _each(self.parts, "recession", v)

    def dual_part(self, reduced: Tree, s: Tree) -> Tree:
        return _each(self.parts, "dual_part", reduced, s)

    def proximal(self, x: Tree, tau: Array, farthest: Array) -> Tree:
        return _each(self.parts, "proximal", x, shared=(tau, farthest))

    def split(self, reduced: Tree, estimate: Tree, stiffness: Tree) -> Tree:
        return _each(self.parts, "split", reduced, estimate, stiffness)

    def block_sizes(self, sizes: Tree) -> Tree:
        return _each(self.parts, "block_sizes", sizes)

    def rescale(self, unit: Tree) -> Cone:
        return Product.of(_each(self.parts, "rescale", unit))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SymmetricProduct(Product, SymmetricCone):
    """A product of symmetric cones."""

    def product(self, a: Tree, b: Tree) -> Tree:
        return _each(self.parts, "product", a, b)

    def eigenvalues(self, a: Tree) -> Array:
        return jnp.concatenate(_each(self.parts, "eigenvalues", a))

    def longest_step(self, a: Tree, da: Tree) -> Array:
        return functools.reduce(jnp.minimum, _each(self.parts, "longest_step", a, da))
