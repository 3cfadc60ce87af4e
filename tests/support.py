"""Problems and independent checks that many tests share.

Each new shape costs a compilation, so tests draw on a few shapes and pad to them.
"""

import functools

import jax
import numpy as np

import fnipm_jax as fn


def as_numpy(tree):
    return jax.tree.map(np.array, tree)


def member(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def planted(generate, count, m, n, seed=0, **options):
    keys = jax.random.split(jax.random.key(seed), count)
    return as_numpy(jax.vmap(functools.partial(generate, m=m, n=n, **options))(keys))


planted_lps = functools.partial(planted, fn.random_lp)
planted_sdps = functools.partial(planted, fn.random_sdp)


def planted_socps(count, m, blocks, size, seed=0):
    """Programs over `blocks` second-order cones, with x* and s* on opposite rays of each boundary."""
    rng = np.random.default_rng(seed)
    heading = rng.normal(size=(count, blocks, size - 1))
    heading /= np.linalg.norm(heading, axis=-1, keepdims=True)
    x, s = (
        (rng.uniform(0.1, 1, (count, blocks, 1)) * np.insert(sign * heading, 0, 1, -1)).reshape(count, -1)
        for sign in (1, -1)
    )
    A, y = rng.normal(size=(count, m, blocks * size)), rng.normal(size=(count, m))
    c = np.einsum("bmn,bm->bn", A, y) + s
    return (
        fn.ConeProgram(A, np.einsum("bmn,bn->bm", A, x), c, (fn.SecondOrder(size),) * blocks),
        x,
        (c * x).sum(1),
    )


def relative_error(value, reference):
    return np.abs(np.asarray(value) - reference) / np.maximum(1, np.abs(reference))


def kkt_error(lp, solution):
    """The worst violation of the optimality conditions of standard-form LPs, by member."""
    A, b, c, x, y, s = (np.asarray(a, float) for a in (lp.A, lp.b, lp.c, solution.x, solution.y, solution.s))
    primal = np.abs((A @ x[..., None])[..., 0] - b).max(-1) / (1 + np.abs(b).max(-1))
    dual = np.abs((y[..., None, :] @ A)[..., 0, :] + s - c).max(-1) / (1 + np.abs(c).max(-1))
    gap = relative_error((b * y).sum(-1), (c * x).sum(-1))
    return np.max([primal, dual, gap, -x.min(-1), -s.min(-1)], axis=0)


def farkas_margin(A, y, row_lower, row_upper, lower, upper):
    """(value, violation) of y as a proof that no x has both Ax and x within their bounds."""
    multipliers = np.concatenate([y, -(A.T @ y)])
    bound = np.where(multipliers > 0, np.concatenate([row_lower, lower]), np.concatenate([row_upper, upper]))
    finite = np.isfinite(bound)
    return multipliers[finite] @ bound[finite], np.abs(multipliers[~finite]).max(initial=0)
