from pathlib import Path

import jax
import numpy as np
import pytest

from fnipm_jax import FileFormatError, Status
from fnipm_jax.storage import load_solutions
from fnipm_jax.storage.solutions import write_solutions

STORED = Path(__file__).parent / "version_1" / "batch.npz"
"""min 3x₁ + 5x₂ subject to x₁ + x₂ = b, for b = 2, -1 and NaN."""


def test_a_stored_file_of_version_1_opens():
    solution = load_solutions(STORED)
    assert list(solution.status) == [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.INVALID_INPUT]
    np.testing.assert_allclose(solution.objective, [6, np.inf, np.nan])
    np.testing.assert_allclose([*solution.x[0], *solution.y[0], *solution.s[0]], [2, 0, 3, 0, 2], atol=1e-6)
    np.testing.assert_allclose(solution.certificate.y, [[0], [-1], [0]])
    assert "1 OPTIMAL" in repr(solution)


def test_version_1_is_still_what_is_written(tmp_path):
    solution = load_solutions(STORED)
    with write_solutions(tmp_path / "out.npz", method="adaptive", tol=1e-8) as append:
        append(jax.tree.map(lambda leaf: leaf[:2], solution))
        append(jax.tree.map(lambda leaf: leaf[2:], solution))
    with np.load(STORED) as old, np.load(tmp_path / "out.npz") as new:
        assert set(old) == set(new)
        for name in old:
            np.testing.assert_array_equal(new[name], old[name], strict=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 4, "x": None}, "format version 4 is newer than version 3"),
        ({"format_version": "one"}, "positive integer"),
        ({"format": None}, "not a file of solutions"),
        ({"format": "other"}, "not a file of solutions"),
        ({"gap": None}, "no array gap"),
        ({"gap": np.zeros(2)}, "gap has shape"),
    ],
)
def test_other_files_are_refused(tmp_path, changes, message):
    with np.load(STORED) as stored:
        arrays = dict(stored) | changes
    np.savez(tmp_path / "out.npz", **{name: array for name, array in arrays.items() if array is not None})
    with pytest.raises(FileFormatError, match=message):
        load_solutions(tmp_path / "out.npz")
