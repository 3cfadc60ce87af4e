"""From a path to text: decompression, the size limit, encodings and line ends, for every format."""

import bz2
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from fnipm_jax.files.errors import FileFormatError, LineError
from fnipm_jax.files.limits import Limits

_CHUNK = 2**20
_COMPRESSIONS: dict[bytes, tuple[str, Callable[[io.BufferedReader], io.BufferedIOBase]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ\x00": ("xz", lzma.open),
}
_OTHER_ARCHIVES = {
    b"PK\x03\x04": "zip",
    b"7z\xbc\xaf": "7z",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x1f\x9d": "compress (.Z)",
}
_CODE_PAGES = ["cp1252", "latin-1"]
"""The encodings that are tried in turn for text that is not Unicode. The second decodes any bytes."""


@dataclass(frozen=True)
class Source:
    """A file's text with LF line ends, and the legacy code page if one had to be assumed."""

    path: str
    text: str
    assumed_encoding: str | None = None

    def lines(self) -> Iterator[tuple[int, str]]:
        """The lines that are not blank, with their numbers. Only a chunk of them is held at a time."""
        start, number = 0, 0
        while start < len(self.text):
            end = self.text.find("\n", start + _CHUNK)
            if end < 0:
                end = len(self.text)
            for line in self.text[start:end].split("\n"):
                number += 1
                if line := line.rstrip():
                    yield number, line
            start = end + 1

    def error(self, line: int | None, cause: object) -> FileFormatError:
        """The error to raise for a cause found in this file."""
        return FileFormatError(self.path, line, str(cause))


def load(path: str, limits: Limits, encoding: str | None = None) -> Source:
    """Read, decompress and decode a file. One that cannot be opened raises the usual `OSError`."""
    with open(path, "rb") as file:
        try:
            data = _contents(path, file, limits)
        except LineError as cause:
            raise FileFormatError(path, None, str(cause)) from None
    text, assumed = _decode(path, data, encoding) if data else ("", None)
    # DOS programs end a text file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        hint = "if it is UTF-16 without a byte order mark, name that with read(..., encoding=...)"
        raise FileFormatError(path, line, f"binary data (a NUL character) where text was expected; {hint}")
    if not text or text.isspace():
        raise FileFormatError(path, None, "the file is empty")
    return Source(path, text, assumed)


def _contents(path: str, file: io.BufferedReader, limits: Limits) -> bytearray:
    limits.check("file_bytes", os.fstat(file.fileno()).st_size)
    head = file.peek(8)
    for magic, name in _OTHER_ARCHIVES.items():
        if head.startswith(magic):
            raise LineError(f"{name} archives are not read: unpack it, or use gzip, bzip2 or xz")
    data = bytearray()
    for magic, (name, decompress) in _COMPRESSIONS.items():
        if head.startswith(magic):
            try:
                with decompress(file) as stream:
                    return _drain(stream, data, limits)
            except EOFError:
                cause = f"the {name} data ends early: the file is truncated"
            except (OSError, zlib.error, lzma.LZMAError) as error:
                cause = f"the {name} data is corrupt ({error})"
            raise FileFormatError(path, data.count(b"\n") + 1, cause)
    return _drain(file, data, limits)


def _drain(stream: io.BufferedIOBase, data: bytearray, limits: Limits) -> bytearray:
    while chunk := stream.read1(_CHUNK):
        limits.check("file_bytes", len(data) + len(chunk))
        data += chunk
    return data


def _decode(path: str, data: bytearray, encoding: str | None) -> tuple[str, str | None]:
    """The text, and the code page if one had to be assumed."""
    if encoding is None:
        from bs4.dammit import UnicodeDammit  # A program that reads no file need not load it.

        # This follows a byte order mark, and else the list. Statistical detectors misread short UTF-8 files.
        found = UnicodeDammit(bytes(data), user_encodings=["utf-8", *_CODE_PAGES])
        used = found.original_encoding
        return found.unicode_markup or "", used if used in _CODE_PAGES else None
    try:
        return data.decode(encoding), None
    except LookupError:
        raise ValueError(f"encoding must name a text encoding, such as cp1252, not {encoding!r}") from None
    except UnicodeError as error:
        raise FileFormatError(path, None, f"not valid {encoding} text ({error})") from None
