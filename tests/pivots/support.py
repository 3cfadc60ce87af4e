"""Small LPs of one shape and one structure, so that they share a compilation, and HiGHS as their reference."""

import numpy as np

import fnipm_jax as fn
from benchmarks.solvers import drivers

M, N, INF = 7, 10, np.inf
WAYS = {"crossover": {"crossover": True}, "simplex": {"method": fn.Simplex()}}


def padded(A, c, row_lower, row_upper, lower=0, upper=INF):
    """The arrays of a `GeneralLP` of shape (M, N). The added rows are empty, and the added columns fixed."""
    (m, n), A = np.shape(A), np.array(A, float)
    rows = (np.pad(np.broadcast_to(side, m).astype(float), (0, M - m)) for side in (row_lower, row_upper))
    c, *bounds = (np.pad(np.broadcast_to(own, n).astype(float), (0, N - n)) for own in (c, lower, upper))
    return np.pad(A, ((0, M - m), (0, N - n))), c, *rows, *bounds


def whole(rng):
    """Small whole numbers, which give ties, dependent rows and degenerate vertices. Any status may result."""
    A = rng.integers(-2, 3, (M, N)) * (rng.random((M, N)) < 0.6)
    A[-1] = A[0] + A[1] if rng.random() < 0.5 else A[-1]
    x = rng.integers(-1, 3, N)
    z = np.append(A @ x + (rng.random(M) < 0.05), x)
    lower, upper = (z + sign * rng.choice([0, 0, 1, 2, INF], M + N) for sign in (-1, 1))
    return padded(A, rng.integers(-2, 3, N), lower[:M], upper[:M], lower[M:], upper[M:])


def generic(rng):
    """A bounded LP whose optimum is unique and not degenerate."""
    A, x = rng.normal(size=(M, N)), rng.uniform(-1, 1, N)
    width = rng.uniform(0.2, 1, M) * (np.arange(M) > 1)
    upper = np.where(np.arange(M) == M - 1, INF, A @ x + width)
    return padded(A, rng.normal(size=N), A @ x - width, upper, -rng.uniform(1, 2, N), rng.uniform(1, 2, N))


def in_other_units(rng, arrays, decades):
    A, c, row_lower, row_upper, lower, upper = arrays
    rows, columns = (10.0 ** rng.uniform(-decades, decades, length) for length in A.shape)
    return (
        rows[:, None] * A * columns,
        c * columns,
        rows * row_lower,
        rows * row_upper,
        lower / columns,
        upper / columns,
    )


def batch_of(members, dtype=float, **options):
    """With one more member, in which every row and column has two sides of its own."""
    members = [*members, padded(np.eye(M, N), 1, -1, 1, -1, 1)]
    arrays = [np.array(own, dtype) for own in zip(*members, strict=True)]
    return fn.GeneralLP(*arrays, dtype(0), **options)


def drawn(generate, count, seed=0, **options):
    rng = np.random.default_rng(seed)
    return batch_of([generate(rng) for _ in range(count)], **options)


def member_of(lps, index):
    batches = lps.batch_shapes()
    return lps.replace(**{name: getattr(lps, name)[index] for name in lps.axes if batches[name]})


def highs(lp):
    """HiGHS after its simplex method has run."""
    solver = drivers.highs_solver(presolve="off")
    sign = -1 if lp.maximize else 1
    solver.passModel(drivers.highs_model(lp.A, sign * lp.c, (lp.row_lower, lp.row_upper), (lp.lower, lp.upper)))
    solver.run()
    return solver
