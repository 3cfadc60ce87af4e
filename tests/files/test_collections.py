"""The public collections against their reference tables."""

import gzip
import lzma

import numpy as np
import pytest
from scipy.sparse import csc_array

from benchmarks.references import read as read_as_referenced
from fnipm_jax.files import read
from fnipm_jax.problems.conic import PSD, NonNegative
from fnipm_jax.problems.quadratic import QP
from tests.files.support import read_by_highs, refusal, solve_with_scipy
from tests.public_data import needs_data, path_of, references

pytestmark = [needs_data, pytest.mark.filterwarnings("ignore::UserWarning")]


def cases(*collections):
    """Each file with its reference row. Those over 15 kB are slow."""
    found = []
    for collection in collections:
        for name, reference in references(collection).items():
            path = path_of(collection, name)
            marks = [pytest.mark.slow] if path.stat().st_size > 15_000 else []
            found.append(pytest.param(path, reference, id=f"{collection}/{name}", marks=marks))
    return found


@pytest.mark.parametrize(("path", "reference"), cases("formats", "netlib", "infeasible"))
def test_lp_dimensions(path, reference):
    if "negative UP" in reference.get("features", ""):
        assert "add an MI or LO bound" in refusal(path, relax=True).cause
        return
    A = read_as_referenced(path).A.to_scipy()
    assert (*A.shape, A.count_nonzero()) == tuple(int(reference[key]) for key in ("rows", "cols", "nonzeros"))


@pytest.mark.parametrize(("path", "reference"), cases("formats"))
def test_format_samples_solve_to_their_reference(path, reference):
    if "negative UP" in reference["features"]:
        pytest.skip("programs disagree on this file, so it is refused")
    lp = read(path, relax=True)
    status, objective = solve_with_scipy(lp)
    assert (status, len(lp.integer_columns)) == (reference["status"], int(reference["integer_cols"]))
    if status == "optimal":
        assert objective == pytest.approx(float(reference["objective"]), abs=1e-9)


def same_but_for_tiny_entries(theirs, ours):
    """HiGHS drops entries of 1e-12 or less."""
    kept = ours.to_scipy()
    return abs(theirs - kept * (abs(kept) > 1e-12)).max() == 0


@pytest.mark.parametrize(("path", "reference"), cases("netlib", "maros"))
def test_a_model_is_read_as_highs_reads_it(save, path, reference):
    decompress = lzma.decompress if path.suffix == ".xz" else gzip.decompress
    (theirs, P), ours = read_by_highs(save(decompress(path.read_bytes()))), read(path)
    assert ours.A.shape == (int(reference["rows"]), int(reference["cols"]))
    assert isinstance(ours, QP) == (P is not None)
    assert P is None or same_but_for_tiny_entries(P, ours.P)
    matrix = theirs.a_matrix_
    A = csc_array((matrix.value_, matrix.index_, matrix.start_), shape=ours.A.shape)
    assert same_but_for_tiny_entries(A, ours.A)
    np.testing.assert_array_equal(ours.c, theirs.col_cost_)
    np.testing.assert_array_equal([ours.lower, ours.upper], [theirs.col_lower_, theirs.col_upper_])
    if reference["name"] != "dpklo1":  # HiGHS takes the name of its RHS set, 1, for the row of that name
        np.testing.assert_array_equal([ours.row_lower, ours.row_upper], [theirs.row_lower_, theirs.row_upper_])
    assert ours.offset == theirs.offset_


@pytest.mark.parametrize(("path", "reference"), cases("sdplib"))
def test_sdp_dimensions_and_symmetry(path, reference):
    program = read(path)
    assert program.A.shape[0] == int(reference["m"])
    assert len(program.cones) == int(reference["blocks"])
    combination = program.c + np.arange(1, program.A.shape[0] + 1) @ program.A.to_scipy()
    start = order = 0
    for cone in program.cones:
        if isinstance(cone, PSD):
            block = combination[start : start + cone.size**2].reshape(cone.size, cone.size)
            assert np.array_equal(block, block.T)
            start, order = start + cone.size**2, order + cone.size
        else:
            assert isinstance(cone, NonNegative)
            start, order = start + cone.size, order + cone.size
    assert (start, order) == (program.A.shape[1], int(reference["n"]))
