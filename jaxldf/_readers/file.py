"""The one place that opens, unpacks and decodes a file."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import unicodedata
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

MAX_BYTES = 2**30

_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_SPACES = dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), " ")
# Bytes that are not UTF-8, one by one: a file edited on two systems may hold both encodings.
_CP1252 = {0xDC00 + k: bytes([k]).decode("cp1252", "backslashreplace") for k in range(128, 256)}
_DAMAGE = (ValueError, EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


class File:
    """The contents of a file, and errors that point into it."""

    def __init__(self, path: Any, encoding: str | None) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be the name of a file; got {path!r:.80}")
        self.path = Path(path).expanduser()
        self.encoding = encoding
        self.guessed_code_page = False
        self.suffix = self.path.suffix.lower()
        if self.path.is_dir():
            raise self.error("this is a folder; give the name of a file in it")
        self._data = self._read(open)
        for magic, unpack in _UNPACKERS.items():
            if self._data.startswith(magic):
                self.suffix = Path(self.path.stem).suffix.lower()
                try:
                    self._data = self._read(unpack)
                except _DAMAGE as error:
                    raise self.error(f"it cannot be unpacked: {error}") from None
                break

    def _read(self, opener: Callable[..., Any]) -> bytes:
        if self.path.stat().st_size <= MAX_BYTES:
            with opener(self.path, "rb") as stream:
                data = stream.read(MAX_BYTES + 1)
            if len(data) <= MAX_BYTES:
                return data
        raise self.error(
            f"it holds more than {MAX_BYTES:,} bytes; load it yourself and call ldf.FiniteChain"
        )

    def error(self, cause: str, line: int = 0) -> ValueError:
        return ValueError(f"{self.path}{f', line {line}' if line else ''}: {cause}")

    @property
    def is_array(self) -> bool:
        return self._data.startswith((b"\x93NUMPY", b"PK\x03\x04"))

    def array(self) -> Any:
        """The real array, dense or sparse, in a NumPy file. Pickles are never loaded."""
        try:
            array = np.load(io.BytesIO(self._data), allow_pickle=False)
            if not isinstance(array, np.ndarray):
                array = self._only_member(array)
        except MemoryError:
            raise self.error("its header promises an array too large to hold") from None
        except (*_DAMAGE, KeyError, OverflowError) as error:
            if "allow_pickle" in str(error):
                raise self.error(
                    "it holds pickled Python objects, which could run code when loaded; save "
                    "plain numbers with numpy.save, or a sparse matrix with scipy.sparse.save_npz"
                ) from None
            raise self.error(f"it cannot be read as an array: {error}") from None
        if array.dtype.kind not in "biuf":
            raise self.error(f"it must hold real numbers, but holds {array.dtype}")
        return array.astype(np.float64)

    def _only_member(self, archive: Any) -> Any:
        """The sparse matrix, or the one array, in an ``.npz`` archive."""
        if not all(name.endswith(".npy") for name in archive.zip.namelist()):
            raise ValueError("it is a spreadsheet or a zip archive; save the table as CSV")
        if sum(member.file_size for member in archive.zip.infolist()) > MAX_BYTES:
            raise ValueError(f"it unpacks to more than {MAX_BYTES:,} bytes")
        if {"format", "shape", "data"} <= set(archive.files):
            matrix = scipy.sparse.load_npz(io.BytesIO(self._data))
            if hasattr(matrix, "check_format"):
                matrix.check_format()
            return matrix
        if len(archive.files) != 1:
            raise ValueError(f"it holds the arrays {archive.files}; save one with numpy.save")
        return archive[archive.files[0]]

    def lines(self) -> list[str]:
        """The lines of text, with plain spaces and without invisible characters."""
        text = self._decode().rstrip("\x1a")  # the end-of-file mark of DOS
        if "\0" in text:
            raise self.error(
                "it is neither text nor a NumPy file; save it as CSV, or check encoding="
            )
        if not text.isascii():
            text = unicodedata.normalize("NFC", text).translate(_INVISIBLE | _SPACES)
        return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")

    def _decode(self) -> str:
        """The text, by its byte-order mark, or else ``encoding``, or else as UTF-16 or UTF-8.

        The order is fixed because a table has too few letters for a statistical guess. Where
        nothing is declared, bytes that are not UTF-8 are read as cp1252.
        """
        data = self._data
        marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
        declared = marked or self.encoding or _wide_encoding(data)
        try:
            return data.decode(declared or "utf-8")
        except LookupError:
            raise ValueError(
                f"encoding must name a text encoding, such as 'cp1252'; got {declared!r}"
            ) from None
        except UnicodeDecodeError as error:
            if declared:
                line = data[: error.start].decode(declared, "replace").count("\n") + 1
                raise self.error(f"this is not {declared} text ({error.reason})", line) from None
        # Numbers are the same in every code page, so only names depend on this guess.
        self.guessed_code_page = True
        return data.decode("utf-8", "surrogateescape").translate(_CP1252)


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 without a mark: every other byte of a table of digits is zero."""
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) <= len(data[:4096]) / 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
