"""A damaged file gives a well-formed model or `FileFormatError`, never another exception."""

import gzip
import random
import re

import numpy as np
import pytest

from fnipm_jax.files import FileFormatError, Limits, read
from tests.files.support import BAKERY, BAKERY_LP, BAKERY_QPS, BAKERY_QUADRATIC_LP, DISC, HYPERBOLA, contents

WORDS = re.split(
    r"\|",
    '|\n|\t|0|-1|3|0.5|1e30|-1e30|1e999|nan|inf|99999999999999999999|1D|²|é|\0|*|$|=|{|,|"|N|E|FR|BV|MI|SC|'
    "'MARKER'|'INTORG'|NAME|ROWS|RHS|BOUNDS|OBJNAME|OBJSENSE|ENDATA|SOS|PROFIT|CAKE",
)
SAMPLES = {
    "free.mps": BAKERY,
    "fixed.mps": BAKERY.replace("FLOUR", "FL UR"),
    "model.dat-s": HYPERBOLA,
    "model.lp": BAKERY_LP,
    "model.qps": BAKERY_QPS,
    "full.qps": BAKERY_QPS.replace("QUADOBJ", "QMATRIX\n CAKE BREAD 0.5"),
    "quadratic.lp": BAKERY_QUADRATIC_LP,
    "model.cbf": DISC.replace("QR 3", "EXP* 3"),
    "sniffed": BAKERY,
}


def mutated(text, rng):
    text = re.sub(r"(?m)^[*#].*\n", "", text)
    for _ in range(rng.randint(1, 3)):
        parts = rng.choice([text.splitlines(keepends=True), re.split(r"(\s+)", text), list(text)]) or [""]
        other = rng.choice(parts)
        i = rng.randrange(len(parts))
        parts[i] = rng.choice(["", other, other + parts[i], rng.choice(WORDS), rng.choice(WORDS)])
        text = "".join(parts)
    data = bytearray(text.encode(rng.choice(["utf-8"] * 9 + ["utf-16"])))
    if rng.random() < 0.1:
        data = bytearray(gzip.compress(data, mtime=0))
    if data and rng.random() < 0.1:
        data[rng.randrange(len(data))] = rng.randrange(256)
    return data[: rng.randint(0, len(data))] if rng.random() < 0.05 else data


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("name", SAMPLES)
def test_mutated_files(save, name):
    rng = random.Random(name)
    count, models = 600, 0
    for _ in range(count):
        path = save(mutated(SAMPLES[name], rng), name)
        try:
            problem = contents(read(path, limits=Limits(block_entries=10_000)))
        except FileFormatError as error:
            assert str(error).startswith(f"{path}:")
            continue
        models += 1
        assert np.isfinite(problem["A"]).all() and np.isfinite(problem["c"]).all()
        P = np.array(problem.get("P", 0))
        assert np.isfinite(P).all() and np.array_equal(P, P.T)
        assert all(value < np.inf for value in problem.get("lower", []) + problem.get("row_lower", []))
        assert all(value > -np.inf for value in problem.get("upper", []) + problem.get("row_upper", []))
    assert 0.02 * count < models < 0.9 * count
