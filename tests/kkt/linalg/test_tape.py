"""The sparse factorization and the sparse sums, against NumPy on seeded random patterns."""

import jax
import numpy as np
import pytest

from fnipm_jax.kkt.linalg import symbolic
from fnipm_jax.kkt.linalg.sums import Sums
from fnipm_jax.kkt.linalg.tape import ONE, SINGLE, Step, Tape

LANES = 3


def pattern(kind, rng):
    """The entries below the diagonal."""
    size = 1 if kind == "single" else int(rng.integers(20, 90))
    mask = rng.random((size, size)) < {"random": 0.06, "dense": 1, "arrow": 0.02}.get(kind, 0)
    if kind == "arrow":
        mask[-2:] = True
    if kind == "chain":
        mask = np.eye(size, k=-1, dtype=bool)
    return np.tril(mask, -1)


def quasi_definite(mask, signs, rng):
    """(LANES, n, n). Rows of one sign form a definite block, and the blocks' coupling is not small."""
    half = rng.normal(size=(LANES, *mask.shape)) * mask
    matrices = half + half.mT
    own = np.abs(matrices * (signs == signs[:, None])).sum(-1) + rng.uniform(0.1, 1, (LANES, len(mask)))
    return matrices + np.eye(len(mask)) * (signs * own)[:, None]


@pytest.mark.parametrize("step", [SINGLE, Step(1), Step(8), Step(16, 8, counted=True)], ids=str)
@pytest.mark.parametrize(
    ("seed", "kind", "negative"),
    [
        (0, "random", 0),
        (1, "random", 0.4),
        (2, "arrow", 0.4),
        (3, "chain", 0.5),
        (4, "dense", 0.3),
        (5, "diagonal", 0.5),
        (6, "single", 1),
    ],
)
def test_a_tape_factors_and_solves(seed, kind, negative, step):
    rng = np.random.default_rng([seed, step.width])
    mask = pattern(kind, rng)
    size = len(mask)
    signs = np.where(rng.random(size) < negative, -1, 1)
    matrices, rhs = quasi_definite(mask, signs, rng), rng.normal(size=(size, LANES))
    extra = rng.uniform(0, 0.1, (size, LANES))

    analysis = symbolic.ordering_of(*np.nonzero(mask), size).symbolic
    tape = Tape(analysis, signs, step)
    rows, columns = np.nonzero(mask | np.eye(size, dtype=bool))
    entries = np.zeros((tape.size, LANES))
    entries[ONE], entries[tape.slot_of(rows, columns)] = 1, matrices[:, rows, columns].T

    @jax.jit
    def run(entries, extra, rhs):
        factor = tape.tables.factor(entries, extra)
        return factor, tape.tables.solve(factor, rhs)

    factor, x = map(np.asarray, run(entries, extra, rhs))
    matrices += np.eye(size) * (signs * extra.T)[:, None]
    np.testing.assert_allclose(x.T, np.linalg.solve(matrices, rhs.T[..., None])[..., 0], rtol=1e-9, atol=1e-11)

    L, nodes = np.zeros_like(matrices), np.arange(size)
    rows, columns = analysis.order[analysis.rows], analysis.order[analysis.columns]
    L[:, rows, columns] = factor[tape.slot_of(rows, columns)].T
    L[:, nodes, nodes] = 1 / factor[tape.slot_of(nodes, nodes)].T
    np.testing.assert_allclose((L * signs) @ L.mT, matrices, atol=1e-11)


LENGTHS = {
    "none": lambda rng: np.zeros(5, int),
    "equal": lambda rng: np.full(40, 3),
    "short, some empty": lambda rng: rng.integers(0, 5, 60),
    "a few long": lambda rng: np.r_[rng.integers(1, 3, 200), rng.integers(8, 20, 4)],
    "one very long": lambda rng: np.r_[rng.integers(0, 3, 50), 3000],
    "heavy tail": lambda rng: rng.zipf(1.6, 100).clip(max=500),
    "all long": lambda rng: rng.integers(30, 70, 6),
}


@pytest.mark.parametrize("in_calls", [False, True])
@pytest.mark.parametrize("kind", LENGTHS)
def test_sums(kind, in_calls):
    rng = np.random.default_rng([list(LENGTHS).index(kind), in_calls])
    lengths = rng.permutation(LENGTHS[kind](rng))
    targets = rng.permutation(np.repeat(np.arange(len(lengths)), lengths))
    sources, x = rng.integers(0, 37, len(targets)), rng.normal(size=(37, LANES))
    own, shared = rng.normal(size=(len(targets), LANES)), rng.normal(size=(len(targets), 1))
    sums = Sums(targets, sources, len(lengths), in_calls)

    run = jax.jit(lambda all_values, x: [sums(sums.arrange(values, x.dtype), x) for values in all_values])
    for found, values in zip(run([own, shared, None], x), [own, shared, 1], strict=True):
        expected = np.zeros((len(lengths), LANES))
        np.add.at(expected, targets, values * x[sources])
        np.testing.assert_allclose(found, expected, atol=1e-11)
