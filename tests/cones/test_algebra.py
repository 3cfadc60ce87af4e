"""The laws that every cone must obey, on seeded random interior points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fnipm_jax.cones.orthant import Orthant
from fnipm_jax.cones.product import Product
from fnipm_jax.cones.second_order import SecondOrderCones
from fnipm_jax.cones.semidefinite import SemidefiniteCones
from fnipm_jax.runtime import lanes

LANES = 20
CONES = {
    "orthant": (Orthant(), np.ones((5, LANES))),
    "second order": (SecondOrderCones(), np.ones((2, 4, LANES))),
    "semidefinite": (SemidefiniteCones(), np.ones((2, 3, 3, LANES))),
}
CONES["product"] = (
    Product.of(tuple(cone for cone, _ in CONES.values())),
    tuple(like for _, like in CONES.values()),
)


def laws(cone, a, b, d):
    """Pairs that must be equal."""
    e, mu = cone.identity(a), jnp.linspace(0.5, 2, LANES)
    a, b, d = (cone.product(raw, e) for raw in (a, b, d))
    x, s = (lanes.move(cone.product(raw, raw), 0.1, e) for raw in (a, b))
    frame = cone.frame(x, s)
    centre = cone.centre(a, b, mu)
    step = cone.longest_step(x, lanes.move(d, -10.0, e))
    dx = frame.weight(cone.G_transpose(frame.divided(d)))
    squares = cone.eigenvalues(cone.product(frame.x, frame.s)) / mu
    return {
        "a multiplier inside stays": (cone.into_dual(s), s),
        "unit": (cone.product(e, x), x),
        "trace": (cone.eigenvalues(x).sum(0), lanes.dot(e, x)),
        "rank": (cone.degree(x), jnp.full(LANES, len(cone.eigenvalues(x)))),
        "inverse": (cone.product(cone.inverse(s), s), e),
        "quadratic": (cone.quadratic(s, cone.inverse(s)), s),
        "frame of x": (frame.primal(frame.x), x),
        "frame of s": (frame.covector(s), frame.s),
        "frame back": (frame.dual(frame.s), s),
        "newton": (cone.product(frame.s, dx), d),
        "centre": (cone.product(*centre), lanes.scale(mu, e)),
        "centre is near": (lanes.subtract(*centre), lanes.subtract(a, b)),
        "boundary": (cone.eigenvalues(lanes.move(x, step, lanes.move(d, -10.0, e))).min(0), 0 * mu),
        "proximity": (cone.proximity(x, s, mu), (squares + 1 / squares - 2).sum(0)),
        "outside": (cone.proximity(lanes.scale(-1.0, x), lanes.scale(-1.0, s), mu) < jnp.inf, mu < 0),
    }


@pytest.mark.parametrize("name", CONES)
def test_laws(name):
    cone, like = CONES[name]
    rng = np.random.default_rng(0)
    raw = [jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), like) for _ in range(3)]
    for law, (left, right) in jax.jit(laws)(cone, *raw).items():
        for ours, theirs in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-9, err_msg=law)


@pytest.mark.parametrize("name", ["second order", "semidefinite"])
def test_a_multiplier_outside_its_cone_is_moved_to_the_boundary(name):
    cone, like = CONES[name]
    e = cone.identity(like)
    s = cone.product(np.random.default_rng(0).normal(size=like.shape), e) - 10 * e
    np.testing.assert_allclose(cone.eigenvalues(cone.into_dual(s)).min(0), 0, atol=1e-12)
