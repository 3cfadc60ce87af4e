"""Reading and writing .npz files a few rows at a time, so that memory does not grow with the file."""

import contextlib
import lzma
import math
import os
import shutil
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from fnipm_jax.files.errors import FileFormatError
from fnipm_jax.storage.atomic import atomic_write, naming

_BLOCK = 1 << 22
_HEADERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, OverflowError),
    *(ValueError, TypeError, SyntaxError, tokenize.TokenError),
)
"""What zipfile, the decompressors and NumPy's header parser raise on a damaged file."""


class StoredArray:
    """An array in an open .npz file, of which only the header has been read.

    Attributes:
        name, shape, dtype: as stored.
        streams: whether rows can be read without holding the whole array, which Fortran order prevents.
    """

    def __init__(self, path: str, name: str, file: IO[bytes], size: int) -> None:
        self.name, self._path, self._file = name, path, file
        self._whole: np.ndarray | None = None
        with self._reading():
            version = npy.read_magic(file)
            if version not in _HEADERS:
                raise ValueError(f"unsupported .npy version {version}")
            self.shape, fortran_order, self.dtype = _HEADERS[version](file)
            self._start = file.tell()
            promised = math.prod(self.shape) * self.dtype.itemsize
            if not self.dtype.hasobject and (size - self._start != promised or min(self.shape, default=0) < 0):
                raise ValueError(f"{size - self._start} bytes do not make the shape {self.shape}")
        if self.dtype.hasobject:
            cause = f"array {name} holds Python objects, and pickles are never loaded: save dense numbers"
            raise FileFormatError(path, None, cause)
        self.streams = not fortran_order

    def verify(self) -> None:
        """Raise if the data do not match their checksum."""
        with self._reading():
            self._file.seek(0)
            while self._file.read(_BLOCK):
                pass

    def read(self) -> np.ndarray:
        """The whole array."""
        return self._entries(0, math.prod(self.shape)).reshape(self.shape, order="C" if self.streams else "F")

    def rows(self, first: int, stop: int) -> np.ndarray:
        """`array[first:stop]`, for 0 ≤ first ≤ stop ≤ len(array). Ranges in rising order read the file once."""
        if self.streams:
            row = math.prod(self.shape[1:])
            return self._entries(first * row, (stop - first) * row).reshape(stop - first, *self.shape[1:])
        if self._whole is None:
            self._whole = self.read()
        return self._whole[first:stop]

    def _entries(self, first: int, count: int) -> np.ndarray:
        data = np.empty(count * self.dtype.itemsize, np.uint8)
        position = self._start + first * self.dtype.itemsize
        with self._reading():
            if self._file.tell() > position:
                self._file.seek(0)
            # Skipping by reading keeps the checksum running, which a seek may not.
            while (gap := position - self._file.tell()) and self._file.read(min(gap, _BLOCK)):
                pass
            for start in range(0, data.size, _BLOCK):
                part = data[start : start + _BLOCK]
                block = self._file.read(part.size)
                if len(block) < part.size:
                    raise EOFError("its data end early")
                part[:] = np.frombuffer(block, np.uint8)
            return data.view(self.dtype)

    def _reading(self) -> contextlib.AbstractContextManager[None]:
        return _damage_named(self._path, f"array {self.name} is damaged")


class Archive:
    """An open .npz file. Nothing in it is ever unpickled.

    Attributes:
        path: the file.
        names: its arrays.
    """

    def __init__(self, path: str, archive: zipfile.ZipFile, stack: contextlib.ExitStack) -> None:
        self.path, self._archive, self._stack = path, archive, stack
        self.names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]

    def array(self, name: str) -> StoredArray:
        """The array of that name; a `FileFormatError` if there is none."""
        if name not in self.names:
            raise self.error(f"there is no array {name}; the file holds {', '.join(self.names) or 'none'}")
        with _damage_named(self.path, f"array {name} cannot be read"):
            entry = self._archive.getinfo(f"{name}.npy")
            file = self._stack.enter_context(self._archive.open(entry))
        return StoredArray(self.path, name, file, entry.file_size)

    def error(self, cause: str) -> FileFormatError:
        """An error that names this file."""
        return FileFormatError(self.path, None, cause)


@contextlib.contextmanager
def open_npz(path: str | os.PathLike[str]) -> Iterator[Archive]:
    """Open a file written by `numpy.savez` or `numpy.savez_compressed`."""
    with open(path, "rb") as file, contextlib.ExitStack() as stack:
        with _damage_named(os.fspath(path), "not an .npz file as numpy.savez writes it, or a truncated one"):
            archive = stack.enter_context(zipfile.ZipFile(file))
        yield Archive(os.fspath(path), archive, stack)


@contextlib.contextmanager
def write_npz(
    path: str | os.PathLike[str], scalars: Mapping[str, Any]
) -> Iterator[Callable[[Mapping[str, np.ndarray]], None]]:
    """Yield a function that appends rows to named arrays; `path` appears atomically when the block ends.

    A zip file takes one array after another, so the rows wait in nameless files on the same disk. The `scalars`
    are read at the end.
    """
    special = os.path.exists(path) and not os.path.isfile(path)
    directory = None if special else os.path.dirname(os.path.realpath(path))
    spools: dict[str, IO[bytes]] = {}
    headers: dict[str, dict[str, Any]] = {}

    @naming(path)
    def append(arrays: Mapping[str, np.ndarray]) -> None:
        for name, rows in arrays.items():
            if name not in spools:
                spools[name] = tempfile.TemporaryFile(dir=directory)  # noqa: SIM115
                headers[name] = npy.header_data_from_array_1_0(np.empty((0, *rows.shape[1:]), rows.dtype))
            spools[name].write(rows.tobytes())
            headers[name]["shape"] = (headers[name]["shape"][0] + len(rows), *rows.shape[1:])

    try:
        yield append
        with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
            for name, value in scalars.items():
                with archive.open(f"{name}.npy", "w") as entry:
                    npy.write_array(entry, np.asarray(value), allow_pickle=False)
            for name, spool in spools.items():
                with spool, archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    npy.write_array_header_1_0(entry, headers[name])
                    spool.seek(0)
                    shutil.copyfileobj(spool, entry, _BLOCK)
    finally:
        for spool in spools.values():
            with contextlib.suppress(OSError):
                spool.close()


@contextlib.contextmanager
def _damage_named(path: str, what: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise FileFormatError(path, None, f"{what} ({error})") from None
