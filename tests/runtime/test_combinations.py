"""Each method, transform and way to share data, against the planted vertex of an LP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fnipm_jax as fn

pytestmark = pytest.mark.usefixtures("unoptimized")

M, N, COUNT = 2, 4, 3
METHODS = {
    "default": {},
    "first attempt": {"retry": False},
    "crossover": {"crossover": True},
    "Simplex": {"method": fn.Simplex()},
    "FullNewton": {"method": fn.FullNewton()},
    "Mehrotra": {"method": fn.classical.Mehrotra()},
}
TRANSFORMS = {
    "grad": jax.grad,
    "jit of grad": lambda loss: jax.jit(jax.grad(loss)),
    "grad of jit": lambda loss: jax.grad(jax.jit(loss)),
    "jacfwd": jax.jacfwd,
    "vmap of grad": lambda loss: lambda b: jax.vmap(jax.grad(loss))(jnp.stack([b, b]))[1],
    "grad of scan": lambda loss: jax.grad(lambda b: jax.lax.map(loss, b[None]).sum()),
}


@pytest.mark.parametrize(
    ("method", "transform", "shared", "call"),
    [
        ("default", "grad of scan", "A and c", "vmap"),
        ("first attempt", "grad of jit", "nothing", "solve_batch"),
        ("crossover", "jacfwd", "nothing", "vmap"),
        ("Simplex", "grad", "A", "solve_batch"),
        ("FullNewton", "vmap of grad", "A and c", "solve_batch"),
        ("Mehrotra", "jit of grad", "A", "vmap"),
    ],
)
def test_the_gradient_is_that_of_the_planted_basis(method, transform, shared, call):
    rng = np.random.default_rng(0)
    A, weights = rng.normal(size=(M, N)) + 2 * np.eye(M, N), rng.normal(size=(COUNT, N))
    b, c = rng.uniform(1, 2, (COUNT, M)) @ A[:, :M].T, np.r_[np.zeros(M), np.ones(N - M)]
    matrices = np.tile(A, (COUNT, 1, 1)) if shared == "nothing" else A
    costs = c if shared == "A and c" else np.tile(c, (COUNT, 1))

    def loss(b):
        if call == "solve_batch":
            return (weights * fn.solve_batch(fn.LP(matrices, b, costs), **METHODS[method]).x).sum()
        axes = 0 if matrices.ndim == 3 else None, 0, 0 if costs.ndim == 2 else None
        x = jax.vmap(lambda *data: fn.solve(fn.LP(*data), **METHODS[method]).x, axes)(matrices, b, costs)
        return (weights * x).sum()

    expected = weights[:, :M] @ np.linalg.inv(A[:, :M])
    np.testing.assert_allclose(TRANSFORMS[transform](loss)(b), expected, atol=1e-5)
