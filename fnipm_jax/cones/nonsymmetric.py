"""What the cones of three variables without a Jordan algebra share. Their vectors are (count, 3, L).

Each has a barrier F = -Σ wᵢ log pᵢ(x) with concave pᵢ of degree 1 and Σ wᵢ = 3, and the central path
s = -μ∇F(x). Near that path s = Σ qᵢ ∇log pᵢ(x) for some weights q near μw. So (x, s) is exactly central for
the *weighted barrier* -Σ qᵢ log pᵢ, and q plays the part that the products xs have in a linear program:

- the weighted barrier's Hessian H is a primal-dual scaling, with Hx = s;
- a step moves q towards μw, and H is the exact Jacobian, so one factor gives the curve to any order;
- the proximity compares H with μ∇²F(x).
"""

import abc
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fnipm_jax.cones.base import Cone, Curve, Frame
from fnipm_jax.cones.taylor import Taylor
from fnipm_jax.runtime import lanes, thresholds
from fnipm_jax.runtime.lanes import Tree

CENTERING_STEPS = 200
"""The most Newton steps in `centre`. It takes about four for each decade of μ."""
FLOOR_SHARE = 0.01
"""The share of a floor that these cones take. Their true curvature is small where entries lie far apart."""
MOST_ROUNDING = 1.0
"""The most of one cone's 4δ² that is put down to rounding."""

Triple = Sequence[Any]
"""Three arrays (count, L). In a row of a matrix, None stands for zero."""


def split(a: Array) -> Triple:
    """The three entries of each block."""
    return a[:, 0], a[:, 1], a[:, 2]


def join(entries: Triple) -> Array:
    """The inverse of `split`."""
    return jnp.stack(jnp.broadcast_arrays(*entries), 1)


def _dot(row: Triple, a: Triple) -> Array:
    return lanes.summed(p * q for p, q in zip(row, a, strict=True) if p is not None and q is not None)


def _times(rows: Sequence[Triple], a: Triple) -> Triple:
    return [_dot(row, a) for row in rows]


def _transpose_times(rows: Sequence[Triple], a: Triple) -> Triple:
    return _times(list(zip(*rows, strict=True)), a)


class Arrow(NamedTuple):
    """A Hessian in a chart, as the sum of squares  d₀ξ₀² + d₁(ξ₁ - β₁ξ₀)² + d₂(ξ₂ - β₂ξ₀)²."""

    d: Triple
    beta: tuple[Array, Array]


class Chart(abc.ABC):
    """Coordinates ξ at an interior point x = (1, 0, 0), and the dual coordinates σ, with σ₀ = x·s.

    They are chosen so that every weighted barrier's Hessian is an arrow, with σ as its first row.
    """

    axes: Sequence[Triple]
    """The directions of ξ₀, ξ₁ and ξ₂. The first is x, and the last has one non-zero entry."""
    central: Triple
    """The σ of -∇F(x)."""

    @abc.abstractmethod
    def gradients(self) -> Sequence[Triple]:
        """Those of ξ₀, ξ₁ and ξ₂: the inverse of `axes`."""

    @abc.abstractmethod
    def curvatures(self, sigma: Triple) -> tuple[Array, Array]:
        """The rest of the arrow's diagonal, d₁ and d₂."""

    @abc.abstractmethod
    def interior(self, sigma: Triple, arrow: Arrow) -> Array:
        """Whether x is inside the cone and s inside its dual, given that the arrow is positive definite."""

    @abc.abstractmethod
    def weighted_gradient(self, sigma: Sequence[Taylor], first: Taylor, second: Taylor) -> Sequence[Taylor]:
        """σ₁ and σ₂ of Σ qᵢ ∇log pᵢ at ξ = (1, first, second), for the q that give `sigma` at x."""

    def of_dual(self, s: Array) -> Triple:
        """The σ of s."""
        return _times(self.axes, split(s))

    def dual(self, sigma: Triple) -> Array:
        """The s of σ."""
        return join(_transpose_times(self.gradients(), sigma))

    def arrow(self, sigma: Triple) -> Arrow:
        """The Hessian of the weighted barrier whose gradient is -σ."""
        d1, d2 = self.curvatures(sigma)
        beta = -sigma[1] / d1, -sigma[2] / d2
        return Arrow((sigma[0] + beta[0] * sigma[1] + beta[1] * sigma[2], d1, d2), beta)

    def hessian(self) -> Sequence[Triple]:
        """∇²F(x) in these coordinates."""
        (d1, d2), sigma = self.curvatures(self.central), self.central
        return sigma, (sigma[1], d1, None), (sigma[2], None, d2)


class NonsymmetricFrame(Frame):
    """The three squares of H as coordinates. A right-hand side for the products is one for dx + ds.

    A `floor` is added to the curvature along each axis. At a flat face some of those tend to 0 with μ.
    """

    def __init__(self, chart: Chart, s: Array, floor: Array | float | None) -> None:
        self._chart, self._sigma, gradients = chart, chart.of_dual(s), chart.gradients()
        d, self._beta = chart.arrow(self._sigma)
        axes = [_filled(axis) for axis in (_transpose_times(chart.axes, (1, *self._beta)), *chart.axes[1:])]
        rows = gradients[0], *(_plus(gradients[j], gradients[0], -self._beta[j - 1]) for j in (1, 2))
        pivots = d if floor is None else [d[j] + (floor * axes[j] ** 2).sum(1) for j in range(3)]
        roots = [jnp.sqrt(pivot) for pivot in pivots]
        self._lengths = [1 / root for root in roots]
        self._axes = [axis * length[:, None] for axis, length in zip(axes, self._lengths, strict=True)]
        self._gradients = [_filled(row) * root[:, None] for row, root in zip(rows, roots, strict=True)]
        self._curvature = 1.0 if floor is None else join(d) / join(pivots)
        self.s = self._from_chart(self._sigma)
        self.x = self.s / self._curvature
        self.central = self._from_chart(chart.central)
        """-∇F(x)."""

    def _from_chart(self, sigma: Triple) -> Array:
        first = sigma[0] + self._beta[0] * sigma[1] + self._beta[1] * sigma[2]
        return join([entry * length for entry, length in zip((first, *sigma[1:]), self._lengths, strict=True)])

    def divided(self, products: Array) -> Array:
        return products

    def hessian(self, v: Array) -> Array:
        return self._curvature * v

    def low_rank(self) -> tuple[Array, Array, Array]:
        """(d, u, v) with D = diag(d) + uuᵀ + vvᵀ in each cone."""
        return self._axes[2] ** 2, self._axes[0], self._axes[1]

    def entries(self, *places: tuple[int, int]) -> Array:
        """Three entries of each cone's D."""
        return join([lanes.summed(axis[:, i] * axis[:, j] for axis in self._axes) for i, j in places])

    def primal(self, v: Array) -> Array:
        return lanes.summed(axis * v[:, j, None] for j, axis in enumerate(self._axes))

    def covector(self, w: Array) -> Array:
        return lanes.summed(join([axis[:, i] for axis in self._axes]) * w[:, i, None] for i in range(3))

    def dual(self, w: Array) -> Array:
        return lanes.summed(row * w[:, j, None] for j, row in enumerate(self._gradients))

    def next_side(self, curve: Curve) -> Array:
        """The next term of s(θ) = Σ qᵢ(θ) ∇log pᵢ(x(θ)), if x(θ) had no more terms than are known."""
        cases = [functools.partial(self._next_sigma, curve, known) for known in range(curve.order)]
        return self._from_chart(
            cases[curve.known]() if isinstance(curve.known, int) else lax.switch(curve.known, cases)
        )

    def _next_sigma(self, curve: Curve, known: int) -> Triple:
        if not known:
            return [jnp.zeros_like(self._lengths[0])] * 3
        order, (dx, ds) = known + 1, zip(*map(curve.term, range(known)), strict=True)
        n, *rest = (Taylor([0, *(term[:, j] * self._lengths[j] for term in dx)], order) for j in range(3))
        # A gradient has the degree -1, so it is found at ξ/ξ₀.
        scale = Taylor([1], order) / (n + 1)
        first, second = ((xi + n * beta) * scale for xi, beta in zip(rest, self._beta, strict=True))
        kept, aimed = Taylor(curve.kept, order), Taylor(curve.aimed, order)
        sigma = [
            kept * present + aimed * centre
            for present, centre in zip(self._sigma, self._chart.central, strict=True)
        ]
        along = [(part * scale).terms[-1] for part in self._chart.weighted_gradient(sigma, first, second)]
        # σ₀ follows from x(θ)·s(θ) = Σ qᵢ(θ).
        crossed = lanes.summed(_dot(split(a), split(b)) for a, b in zip(dx, reversed(ds), strict=True))
        return [sigma[0].terms[-1] - crossed, *along]


def _filled(entries: Triple) -> Array:
    return join([0 if entry is None else entry for entry in entries])


def _plus(row: Triple, other: Triple, factor: Array) -> Triple:
    """row + factor · other."""
    return [
        a if b is None else factor * b if a is None else a + factor * b for a, b in zip(row, other, strict=True)
    ]


class NonsymmetricCone(Cone):
    """Many cones of three variables. Each kind also gives its `identity`, `inverse` and `recession`."""

    @abc.abstractmethod
    def chart(self, x: Array) -> Chart:
        """The coordinates at x."""

    @abc.abstractmethod
    def inward(self, s: Array, share: float) -> Array:
        """A point of the dual cone, moved inside by changing one entry by this share of itself."""

    @abc.abstractmethod
    def into_dual(self, s: Array) -> Array:
        """s if it is in the dual cone, else a point of that cone which is zero wherever s is."""

    def gradient(self, x: Array) -> Array:
        """-∇F(x): the inverse of `inverse`."""
        chart = self.chart(x)
        return chart.dual(chart.central)

    def degree(self, like: Array) -> Array:
        return jnp.full(like.shape[-1], 3 * len(like), like.dtype)

    def quadratic(self, w: Array, a: Array) -> Array:
        # A member without a solution has w = 0, and must not put a NaN into a derivative.
        absent = (w == 0).all(1, keepdims=True)
        chart = self.chart(self.inverse(jnp.where(absent, self.identity(w), w)))
        return jnp.where(absent, 0, chart.dual(_times(chart.hessian(), _times(chart.gradients(), split(a)))))

    def proximity(self, p: Array, s: Array, mu: Array) -> Array:
        """Σ (λ + 1/λ - 2) over the eigenvalues of H against μ∇²F, as it is in a linear program."""
        chart = self.chart(p)
        sigma = chart.of_dual(s * (1 / mu))
        actual, central = chart.arrow(sigma), chart.arrow(chart.central)
        total = lanes.summed((a - b) ** 2 / (a * b) for a, b in zip(actual.d, central.d, strict=True))
        for j in (1, 2):
            shear = actual.beta[j - 1] - central.beta[j - 1]
            total += shear**2 * (actual.d[j] / central.d[0] + central.d[j] / actual.d[0])
        # x·s is 3μ, from terms that do not shrink. What their rounding explains is no distance from the centre.
        rounding = jnp.finfo(p.dtype).eps * _dot(split(jnp.abs(p)), split(jnp.abs(s))) / mu
        total = jnp.maximum(total - jnp.minimum(8 * rounding**2, MOST_ROUNDING), 0)
        inside = (actual.d[0] > 0) & (actual.d[1] > 0) & (actual.d[2] > 0) & chart.interior(sigma, actual)
        return lanes.total(jnp.where(inside, total, jnp.inf), costly=True)

    def frame(self, x: Array, s: Array, floor: Tree = None) -> Frame:
        return NonsymmetricFrame(self.chart(x), s, None if floor is None else FLOOR_SHARE * floor)

    def products(self, frame: Frame) -> Array:
        return frame.s

    def central_products(self, frame: Frame, like: Array) -> Array:
        assert isinstance(frame, NonsymmetricFrame)
        return frame.central

    def cross(self, dx: Array, ds: Array) -> Array:
        return jnp.zeros_like(ds)

    def next_side(self, frame: Frame, curve: Curve) -> Array:
        assert isinstance(frame, NonsymmetricFrame)
        return frame.next_side(curve)

    def measurable(self, frame: Frame, x: Array, s: Array) -> tuple[Array, Array]:
        return frame.primal(x), frame.dual(s)

    def centre(self, v: Array, reduced: Array, mu: Array) -> tuple[Array, Array]:
        """x - s = v - reduced, as in a symmetric cone: x minimises ‖x - (v - reduced)‖²/2μ + F(x).

        Damped Newton steps follow those minimisers down from a large μ. The pair is central wherever they end.
        """
        z, accuracy = v - reduced, thresholds.CENTRE_DECREMENT(v.dtype)

        def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            x, level, going, count = carry
            dx, decrement = self._newton(x, z, level)
            going &= jnp.isfinite(decrement)
            x = jnp.where(going[:, None], x + dx / (1 + decrement[:, None]), x)
            going &= (level > mu) | (decrement > accuracy)
            return x, jnp.where(decrement < 1, jnp.maximum(level / 10, mu), level), going, count + 1

        level = (z * z).sum(1) + mu
        first = jnp.sqrt(level)[:, None] * self.identity(z), level, level > 0, jnp.int32(0)
        x = lax.while_loop(lambda carry: carry[2].any() & (carry[3] < CENTERING_STEPS), step, first)[0]
        return x, mu * self.gradient(x)

    def on_ray(self, v: Array, level: float) -> tuple[Array, Array]:
        x = super().on_ray(v, level)[0]
        return x, level * self.gradient(x)

    def _newton(self, x: Array, z: Array, mu: Array) -> tuple[Array, Array]:
        """The Newton step for ‖x - z‖²/2μ + F(x), and its decrement."""
        chart = self.chart(x)
        axes, hessian = [_filled(axis) for axis in chart.axes], chart.hessian()
        rhs = [centre + pull / mu for centre, pull in zip(chart.central, chart.of_dual(z - x), strict=True)]
        matrix = {
            (i, j): _dot(split(axes[i]), split(axes[j])) / mu + (0 if hessian[i][j] is None else hessian[i][j])
            for i in range(3)
            for j in range(i + 1)
        }
        for k in (2, 1):
            for i in range(k):
                factor = matrix[k, i] / matrix[k, k]
                rhs[i] -= factor * rhs[k]
                matrix |= {(i, j): matrix[i, j] - factor * matrix[k, j] for j in range(i + 1)}
        xi: list[Array] = []
        for k in range(3):
            xi.append((rhs[k] - sum(matrix[k, j] * xi[j] for j in range(k))) / matrix[k, k])
        decrement = jnp.sqrt(lanes.summed(rhs[k] ** 2 / matrix[k, k] for k in range(3)))
        return join(_transpose_times(chart.axes, xi)), decrement

    def limit(self, v: Array, s: Array, face: Array) -> tuple[Array, Array]:
        """Where v and s both last, s is moved just far enough inside to resolve its distance from the boundary.

        Its μ is then the one at which v is central. This holds however far apart the entries' sizes are.
        """
        small = thresholds.LIMIT_MU(s.dtype)
        inside = self.inward(s, small)
        slope = jnp.sqrt(self.block_norms(self.inverse(inside)) / self.block_norms(v))
        # Elsewhere H is infinite or zero.
        size = jnp.where(face > 0, self.block_norms(s) / small**2, small**2 / self.block_norms(v))
        w = jnp.where(face == 0, slope * inside, jnp.sqrt(size) * self.identity(s))
        return w, jnp.where(face == 0, slope, 0)

    def sizes(self, a: Array) -> Array:
        # Against its block's norm, (-1, 24, 0) would pass as a proof that no z has exp(25) ≤ z.
        return jnp.abs(a)

    def dual_part(self, reduced: Array, s: Array) -> Array:
        projected, iterate = self.into_dual(reduced), self.into_dual(jnp.where(reduced == 0, 0, s))
        return jnp.where(
            self.block_norms(reduced - iterate) < self.block_norms(reduced - projected), iterate, projected
        )

    def block_sizes(self, sizes: Array) -> Array:
        return jnp.broadcast_to(sizes.max(1, keepdims=True), sizes.shape)
