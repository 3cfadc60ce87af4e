"""Programs with exponential and power cones whose answers are known, and the barriers as they are defined."""

import jax.numpy as jnp
import numpy as np

import fnipm_jax as fn
from fnipm_jax.problems.blocks import mirror_of

MIXED = (
    fn.Exponential(2),
    fn.Free(1),
    fn.Power([0.3, 0.9]),
    fn.NonNegative(2),
    fn.SecondOrder(3),
    fn.Exponential(1),
    fn.Power(0.5),
)
ROWS = 9


def exponential_barrier(point):
    x, y, z = point
    return -jnp.log(y * jnp.log(z / y) - x) - jnp.log(y) - jnp.log(z)


def power_barrier(point, alpha):
    x, y, z = point
    return (
        -jnp.log(x ** (2 * alpha) * y ** (2 - 2 * alpha) - z**2) - (1 - alpha) * jnp.log(x) - alpha * jnp.log(y)
    )


def complementary(rng, block):
    """x on the boundary of a block, s normal to it there, and an interior point of the cone and of its dual."""
    if isinstance(block, fn.Exponential):
        r, one = rng.normal(size=block.size), np.ones(block.size)
        x, s, e = (r, one, np.exp(r)), (-one, r - 1, np.exp(-r)), (-one, one, one)
    elif isinstance(block, fn.Power):
        alpha, sign = np.array(block.alpha), rng.choice([-1, 1], block.size)
        a, b = rng.lognormal(size=(2, block.size))
        mean, one = a**alpha * b ** (1 - alpha), np.ones(block.size)
        x, s, e = (a, b, sign * mean), (alpha * mean / a, (1 - alpha) * mean / b, -sign), (one, one, 0 * one)
    elif isinstance(block, fn.SecondOrder):
        u = rng.normal(size=block.size - 1)
        return np.append(np.linalg.norm(u), u), np.append(np.linalg.norm(u), -u), np.eye(block.size)[0]
    elif isinstance(block, fn.PSD):
        u = np.linalg.qr(rng.normal(size=block.shape))[0][:, 0]
        return np.outer(u, u).ravel(), (np.eye(block.size) - np.outer(u, u)).ravel(), np.eye(block.size).ravel()
    elif isinstance(block, fn.Free):
        return rng.normal(size=block.size), np.zeros(block.size), np.zeros(block.size)
    else:
        active = np.arange(block.size) % 2
        return active * 1.0, 1.0 - active, np.ones(block.size)
    x, s, e = (np.stack(entries, 1) for entries in (x, s, e))
    # Some cones are slack, and some are at their apex.
    kind = rng.choice(3, (block.size, 1), p=[0.7, 0.15, 0.15])
    x, s = (kind != 2) * (x + (kind == 1) * e), (kind != 1) * (s + (kind == 2) * e)
    return *((rng.uniform(0.3, 2, kind.shape) * part).ravel() for part in (x, s)), e.ravel()


def planted(seed, status=fn.Status.OPTIMAL, cones=MIXED, rows=ROWS):
    """(A, b, c) with this status, and the optimum x if there is one."""
    rng = np.random.default_rng(seed)
    x, s, e = map(np.concatenate, zip(*(complementary(rng, block) for block in cones), strict=True))
    A, y = rng.normal(size=(rows, len(x))), rng.normal(size=rows)
    A = (A + A[:, mirror_of(cones)]) / 2
    if status == fn.Status.PRIMAL_INFEASIBLE:
        A -= np.outer(y, A.T @ y + s + e) / (y @ y)
        return A, y, s + e, x
    if status == fn.Status.DUAL_INFEASIBLE:
        ray = x + e
        A -= np.outer(A @ ray, ray) / (ray @ ray)
        return A, A @ e, s - ray * (1 + s @ ray) / (ray @ ray), x
    return A, A @ x, A.T @ y + s, x


def stacked(members):
    return [np.stack(arrays) for arrays in zip(*members, strict=True)]


def entropy_program(rows, sides, scores):
    """max scores·p - Σ p log p subject to rows p = sides, on the triples (-p log p, p, 1)."""
    n = scores.shape[-1]
    A = jnp.vstack([jnp.kron(rows, jnp.array([0.0, 1, 0])), jnp.kron(jnp.eye(n), jnp.array([0.0, 0, 1]))])
    c = jnp.stack([-jnp.ones(n), -scores, jnp.zeros(n)], 1).ravel()
    return fn.ConeProgram(A, jnp.append(sides, jnp.ones(n)), c, [fn.Exponential(n)])
