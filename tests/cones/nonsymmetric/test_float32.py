"""A logistic regression whose losses nearly vanish ends where float32 can barely tell the cone's inside."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy.special import expit

import fnipm_jax as fn
from fnipm_jax.cvxpy import Layer

SAMPLES, FEATURES, COUNT, RIDGE = 30, 8, 128, 1e-3


@pytest.mark.slow
def test_the_gradient_of_a_weakly_regularised_regression():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(COUNT, SAMPLES, FEATURES))
    agrees = rng.random((COUNT, SAMPLES)) < expit(np.matvec(X, rng.normal(size=(COUNT, FEATURES))))
    X *= np.where(agrees, 1, -1)[..., None]
    optimum = np.zeros((COUNT, FEATURES))
    for _ in range(60):
        miss = expit(-np.matvec(X, optimum))
        inverse = np.linalg.inv(X.mT @ ((miss * (1 - miss))[..., None] * X) + 2 * RIDGE * np.eye(FEATURES))
        optimum += np.matvec(inverse, np.vecmat(miss, X) - 2 * RIDGE * optimum)
    slopes = np.matvec(inverse, -2 * optimum)

    w, samples, ridge = cp.Variable(FEATURES), cp.Parameter(X.shape[1:]), cp.Parameter(nonneg=True)
    loss = cp.sum(cp.logistic(-samples @ w)) + ridge * cp.sum_squares(w)
    layer = Layer(cp.Problem(cp.Minimize(loss)), parameters=[ridge, samples], variables=[w])

    def total(*values):
        result = layer.solve(*values, retry=False)
        return result.variables[0].sum(), result.status

    batched = jax.jit(jax.vmap(jax.grad(total, has_aux=True), (None, 0)))
    gradient, status = batched(np.float32(RIDGE), np.float32(X))
    assert gradient.dtype == np.float32 and np.mean(status == fn.Status.OPTIMAL) >= 0.93
    assert (np.abs(gradient - slopes.sum(1)) < 3e-3 * np.abs(slopes).sum(1)).all()
