"""Each cone's closed forms against automatic derivatives of its barrier, at seeded random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fnipm_jax.cones.base import Curve
from fnipm_jax.cones.exponential import ExponentialCones
from fnipm_jax.cones.power import PowerCones
from fnipm_jax.cones.taylor import Taylor
from fnipm_jax.problems.blocks import Exponential, Power, groups_of
from fnipm_jax.runtime import lanes
from fnipm_jax.verification.triples import shortfall
from tests.cones.nonsymmetric.support import complementary, exponential_barrier, power_barrier

ALPHA = np.array([1e-3, 0.1, 0.3, 0.5, 0.8, 0.999])
LANES = 40
CONES = {
    "exponential": (ExponentialCones(), Exponential(len(ALPHA)), lambda x, _: exponential_barrier(x)),
    "power": (PowerCones(ALPHA[:, None]), Power(ALPHA), power_barrier),
}
each_cone = pytest.mark.parametrize("name", CONES)


def near_optimal(block, rng, depths):
    """Pairs (count, 3, L) that are these distances inside a complementary pair."""
    x, s, e = (np.stack(parts, -1) for parts in zip(*(complementary(rng, block) for _ in depths), strict=True))
    return ((part + depths * e).reshape(-1, 3, len(depths)) for part in (x, s))


def laws(name, x, s, h):
    """Pairs that must be equal."""
    cone, _, barrier = CONES[name]
    mu = jnp.geomspace(1e-3, 10, LANES)

    def gradient(x):
        return -jax.vmap(jax.vmap(jax.grad(barrier)), (-1, None), -1)(x, ALPHA)

    def along(function):
        return lambda x: jax.jvp(function, (x,), (h,))[1]

    dual, e = gradient(x), cone.identity(x)
    central, frame = cone.frame(x, dual), cone.frame(x, dual + 0.05 * along(gradient)(x))
    # The terms of -∇F(x + θh), from a curve that keeps the weights and whose x is straight.
    first = central.covector(along(gradient)(x))
    terms = [(-first, first)]
    for known in (1, 2):
        terms.append((0 * h, cone.next_side(central, Curve(terms.__getitem__, known, 3, (1,), (0,)))))
    second, third = (central.dual(ds) for _, ds in terms[1:])
    centre = cone.centre(x, s, mu)
    return {
        "first derivative": (cone.gradient(x), dual),
        "second derivative": (cone.quadratic(dual, h), -along(gradient)(x)),
        "third derivative": (2 * second, along(along(gradient))(x)),
        "fourth derivative": (6 * third, along(along(along(gradient)))(x)),
        "degree": (cone.degree(x), lanes.dot(x, dual)),
        "unit": (gradient(e), e),
        "inverse": (gradient(cone.inverse(s)), s),
        "frame of x": (frame.primal(frame.x), x),
        "frame of s": (frame.dual(frame.s), dual + 0.05 * along(gradient)(x)),
        "frame of the centre": (frame.dual(cone.central_products(frame, x)), dual),
        "central frame": (central.primal(-first), h),
        "centre": (centre[1], mu * gradient(centre[0])),
        "centre is near": (centre[0] - centre[1], x - s),
        "proximity": (cone.proximity(x, mu * dual, 2 * mu), 0.5 * cone.degree(x)),
    }


@each_cone
def test_laws(name):
    rng = np.random.default_rng(0)
    x, s = near_optimal(CONES[name][1], rng, np.geomspace(1e-3, 1, LANES))
    h = x * rng.normal(size=x.shape) * np.geomspace(1e-4, 1e-1, LANES)
    for law, (ours, theirs) in jax.jit(laws, static_argnums=0)(name, x, s, h).items():
        size = abs(theirs).max(1, keepdims=True) if theirs.ndim > 1 else theirs
        np.testing.assert_allclose(ours / size, theirs / size, rtol=0, atol=1e-7, err_msg=law)


@each_cone
def test_a_finite_proximity_proves_both_points_interior(name):
    count, rng = 20_000, np.random.default_rng(1)
    cone = PowerCones(ALPHA[2:3, None]) if name == "power" else ExponentialCones()
    group = groups_of((Power(np.full(count, ALPHA[2])) if name == "power" else Exponential(count),))[0]
    x, s = rng.normal(0.5, 1, (2, count, 3))
    finite = np.isfinite(jax.jit(cone.proximity)(x.T[None], s.T[None], np.ones(count)))
    with np.errstate(all="ignore"):
        inside = (shortfall(group, x, dual=False) == 0) & (shortfall(group, s, dual=True) == 0)
    assert finite.sum() > 100 and inside[finite].all()


def test_series_against_closed_forms():
    theta, k = Taylor([0, 1.0], 6), np.arange(1, 7)
    np.testing.assert_allclose(theta.log1p().terms[1:], -((-1.0) ** k) / k)
    np.testing.assert_allclose(theta.expm1().terms[1:], 1 / np.cumprod(k))
    np.testing.assert_allclose(((theta + 2) * (theta - 2) / (theta + 2)).terms, [-2, 1, 0, 0, 0, 0, 0])
    np.testing.assert_allclose((theta + 0.5).log1p().expm1().terms, [0.5, 1, 0, 0, 0, 0, 0], atol=1e-15)
