"""What all formats share: compression, encodings, limits and the choice of format."""

import bz2
import gzip
import lzma
import pickle
import tracemalloc

import jax
import numpy as np
import pytest

from fnipm_jax.files import FileFormatError, Limits, read
from tests.files.support import BAKERY, HYPERBOLA, contents, line_of, refusal

pytestmark = pytest.mark.filterwarnings("error")

each_format = pytest.mark.parametrize(
    ("text", "suffix"), [(BAKERY, ".mps"), (HYPERBOLA, ".dat-s")], ids=["mps", "sdpa"]
)
each_compression = pytest.mark.parametrize("module", [gzip, bz2, lzma], ids=["gz", "bz2", "xz"])

SAVED_AS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be with a mark": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "cp850": lambda text: text.encode("cp850"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "ctrl-z": lambda text: text.encode() + b"\x1a",
    "gz": lambda text: gzip.compress(text.encode("utf-16")),
    "bz2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


@each_format
@pytest.mark.parametrize("way", SAVED_AS)
def test_ways_of_saving_give_the_same_model(save, text, suffix, way):
    expected = contents(read(save(text, "clean" + suffix)))
    assert contents(read(save(SAVED_AS[way]("* Grüße\n" + text), "model" + suffix))) == expected


@each_format
@pytest.mark.parametrize("name", ["MODEL{}", "MODEL{}.GZ", "model", "model.txt", "model.dat"])
def test_format_comes_from_the_suffix_or_the_contents(save, text, suffix, name):
    expected = contents(read(save(text, "clean" + suffix)))
    assert contents(read(str(save(text, name.format(suffix.upper()))))) == expected


def test_format_option_overrides_the_suffix(save):
    path = save(BAKERY, "MODEL.DAT-S.GZ")
    assert "is not a number" in refusal(path).cause
    assert read(path, format="mps").name == "BAKERY"


@each_format
def test_data_is_float64_without_x64(save, text, suffix):
    with jax.enable_x64(False):
        leaves = jax.tree.leaves(read(save(text, "model" + suffix)))
    assert {dtype for leaf in leaves if (dtype := np.asarray(leaf).dtype).kind == "f"} == {np.dtype(float)}


def test_an_assumed_code_page_is_pointed_out_when_it_shows_in_a_name(save):
    with pytest.warns(UserWarning, match="cp1252.*encoding="):
        assert read(save(BAKERY.replace("CAKE", "CAFÉ").encode("cp1252"))).column_names[2] == "CAFÉ"
    path = save(BAKERY.replace("CAKE", "ТОРТ").encode("cp1251"))
    assert read(path, encoding="cp1251").column_names[2] == "ТОРТ"


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_without_a_mark_must_be_named(save, encoding):
    path = save(BAKERY.encode(encoding))
    assert "encoding=" in refusal(path).cause
    assert contents(read(path, encoding=encoding)) == contents(read(save(BAKERY, "clean.mps")))


@pytest.mark.parametrize(
    ("text", "name"),
    [("1\n1\n14000\n1\n1 1 1 1 1\n", "a.dat-s"), ("VER\n3\nOBJSENSE\nMIN\nPSDVAR\n1\n14000\n", "a.cbf")],
)
def test_blocks_that_will_not_fit_are_refused_at_their_header(save, monkeypatch, text, name):
    monkeypatch.setattr("fnipm_jax.runtime.memory.host_capacity", lambda: 3.5 * 2**30)
    error = refusal(save(text, name))
    assert error.line == line_of(text, "14000") and "there is only 3.5 GiB" in error.cause


def test_line_numbers_hold_in_a_long_file(save):
    assert refusal(save(("*" * 99 + "\r\n\r\n") * 30_000 + "ROWS\n X r\nENDATA")).line == 60_002


@each_compression
def test_truncated_and_corrupt_archives(save, module):
    data = module.compress(BAKERY.encode())
    for end in (10, len(data) // 2, len(data) - 1):
        assert "truncated" in refusal(save(data[:end])).cause
    assert "corrupt" in refusal(save(data[:40] + bytes(40) + data[80:])).cause


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"* nothing\n", "nothing but comments"),
        (b"name,cost\n", "not an MPS, SDPA, CBF or CPLEX LP file"),
        (b"PK\x03\x04", "zip archives"),
        (b"\x7fELF\0\0", "binary data"),
        (BAKERY.encode("utf-16")[:-1], "binary data"),
    ],
    ids=range(6),
)
def test_files_that_are_no_model(save, data, cause):
    assert cause in refusal(save(data, "model")).cause


@pytest.mark.parametrize(
    ("text", "field", "size"),
    [
        (BAKERY, "file_bytes", len(BAKERY)),
        (BAKERY, "rows", 3),
        (BAKERY, "columns", 3),
        (BAKERY, "nonzeros", 12),
        (HYPERBOLA, "rows", 2),
        (HYPERBOLA, "nonzeros", 7),
        (HYPERBOLA, "block_entries", 6),
    ],
    ids=range(7),
)
def test_limits_are_inclusive(save, text, field, size):
    path = save(text, "model")
    assert contents(read(path, limits=Limits(**{field: size}))) == contents(read(path))
    assert f"Limits.{field}" in refusal(path, limits=Limits(**{field: size - 1})).cause


def test_decompression_stops_at_the_limit(save):
    path = save(gzip.compress(b" " * 2**20) * 200)
    tracemalloc.start()
    try:
        error = refusal(path, limits=Limits(file_bytes=2**20))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert "Limits.file_bytes" in error.cause
    assert peak < 10 * 2**20


def test_wrong_arguments(save, tmp_path):
    with pytest.raises(FileNotFoundError):
        read(tmp_path / "absent.mps")
    with pytest.raises(ValueError, match="format must be"):
        read(save(BAKERY), format="csv")
    with pytest.raises(ValueError, match="sets of an MPS file"):
        read(save(HYPERBOLA, "model.dat-s"), rhs="b")


def test_error_is_a_value_error_that_crosses_processes():
    error = pickle.loads(pickle.dumps(FileFormatError("a.mps", 3, "cause")))
    assert isinstance(error, ValueError)
    assert str(error) == "a.mps:3: cause"
