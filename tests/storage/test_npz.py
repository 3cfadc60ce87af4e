import io
import os
import tracemalloc
import zipfile

import numpy as np
import pytest

from fnipm_jax import FileFormatError
from fnipm_jax.storage.npz import open_npz, write_npz

TABLE = np.arange(42.0).reshape(7, 2, 3)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("array", [TABLE, np.asfortranarray(TABLE), TABLE.astype(">i2"), TABLE[:, :0]])
def test_rows_in_any_order(tmp_path, save, array):
    save(tmp_path / "a.npz", a=array)
    with open_npz(tmp_path / "a.npz") as archive:
        stored = archive.array("a")
        stored.verify()
        for first, stop in ((0, 2), (5, 7), (1, 4), (7, 7)):
            np.testing.assert_array_equal(stored.rows(first, stop), array[first:stop], strict=True)
        np.testing.assert_array_equal(stored.read(), array, strict=True)


def test_numpy_reads_what_was_appended(tmp_path):
    with write_npz(tmp_path / "a.npz", {"version": 3}) as append:
        for part in (TABLE[:0], TABLE[:3], np.asfortranarray(TABLE[3:])):
            append({"a": part, "first": part[:, 0, 0]})
        assert not os.listdir(tmp_path)
    with np.load(tmp_path / "a.npz") as loaded:
        assert loaded["version"] == 3
        np.testing.assert_array_equal(loaded["a"], TABLE, strict=True)
        np.testing.assert_array_equal(loaded["first"], TABLE[:, 0, 0], strict=True)


def test_memory_does_not_grow_with_the_file(tmp_path):
    megabyte = np.ones((1, 2**17))
    tracemalloc.start()
    try:
        with write_npz(tmp_path / "a.npz", {}) as append:
            for _ in range(48):
                append({"a": megabyte})
        with open_npz(tmp_path / "a.npz") as archive:
            assert archive.array("a").rows(47, 48).sum() == 2**17
        assert tracemalloc.get_traced_memory()[1] < 24 * 2**20
    finally:
        tracemalloc.stop()


def test_a_header_that_promises_too_much_allocates_nothing(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("a.npy", "w") as entry:
        np.lib.format.write_array_header_1_0(
            entry, {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
        )
    with open_npz(tmp_path / "a.npz") as archive, pytest.raises(FileFormatError, match="do not make the shape"):
        archive.array("a")


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_damaged_file_gives_the_data_or_our_error(tmp_path, save):
    save(buffer := io.BytesIO(), a=TABLE)
    clean, refused = buffer.getvalue(), 0
    for place in range(len(clean)):
        for data in (clean[:place], clean[:place] + bytes([clean[place] ^ 0x41]) + clean[place + 1 :]):
            (tmp_path / "a.npz").write_bytes(data)
            try:
                with open_npz(tmp_path / "a.npz") as archive:
                    np.testing.assert_array_equal(archive.array("a").read(), TABLE)
            except FileFormatError:
                refused += 1
    assert refused > len(clean)
