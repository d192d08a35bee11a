"""The one file format: a versioned .npz without pickles, written atomically."""

import contextlib
import errno
import functools
import glob
import importlib.metadata
import io
import json
import os
import pathlib
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import filelock
import numpy as np

import jaxldf
from jaxldf._storage import migrations
from jaxldf._storage.format import FORMAT_VERSION, SEARCH_CHECKPOINT, SWEEP_CHECKPOINT, Stored

_CHECKPOINTS = SWEEP_CHECKPOINT, SEARCH_CHECKPOINT
Path = str | os.PathLike[str]
_version_of = functools.cache(importlib.metadata.version)


def versions() -> dict[str, str]:
    found = {name: _version_of(name) for name in ("jax", "jaxlib", "numpy")}
    return {"jaxldf": jaxldf.__version__, **found}


def write(path: Path, stored: Stored) -> None:
    """Write a file atomically. Only a checkpoint may replace a checkpoint."""
    if stored.kind not in _CHECKPOINTS and _holds_a_checkpoint(path):
        raise FileExistsError(f"{path} is a checkpoint, which saving would destroy: rename one")
    with replacing(path) as file:
        _pack(file, stored)


def _holds_a_checkpoint(path: Path) -> bool:
    if not _resolved(path).is_file() or not zipfile.is_zipfile(_resolved(path)):
        return False
    with np.load(_resolved(path)) as archive:
        return str(archive.get("kind")) in _CHECKPOINTS


def to_bytes(stored: Stored) -> bytes:
    _pack(file := io.BytesIO(), stored)
    return file.getvalue()


def from_bytes(content: bytes) -> Stored:
    return _unpack(io.BytesIO(content), "what another host sent")


def _pack(file: IO[bytes], stored: Stored) -> None:
    header = {"kind": stored.kind, "format_version": FORMAT_VERSION}
    arrays: Any = header | {"metadata": json.dumps(stored.metadata)} | stored.arrays
    np.savez(file, **arrays)


def read(path: Path) -> Stored:
    """The content of a file, upgraded to the latest format."""
    path = _resolved(path)
    with open(path, "rb") as file:
        return _unpack(file, path)


def _unpack(file: IO[bytes], path: Path) -> Stored:
    try:
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a jaxldf file ({error}); it was left as it is"
        ) from None
    try:
        version, kind = int(arrays.pop("format_version")), str(arrays.pop("kind"))
        metadata = json.loads(str(arrays.pop("metadata")))
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is an .npz file, but not one that jaxldf wrote") from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxldf reads up to {FORMAT_VERSION}: "
            "upgrade jaxldf"
        )
    with reading(path):
        return migrations.upgraded(Stored(kind, metadata, arrays), version)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blame the file for entries that are missing or do not fit."""
    try:
        yield
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(f"{path} is damaged: an entry is missing or wrong ({error})") from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``path`` only once it is complete and on the disk."""
    path = _resolved(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}.part")
    require_writable(path)
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        reason = "the disk is full" if error.errno == errno.ENOSPC else error.strerror or error
        message = f"cannot write {path}: {reason}. Any earlier file of that name is intact"
        raise OSError(error.errno, message) from None
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other jobs away from the checkpoint ``path``. The lock ends with its process."""
    path = _resolved(path)
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"))
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise BlockingIOError(
            f"the checkpoint {path} is in use by another job: wait for that to end, or give this "
            "one another path. The file was left as it is"
        ) from None
    try:
        yield
    finally:
        if os.name == "posix":  # elsewhere the lock removes its own file
            pathlib.Path(lock.lock_file).unlink(missing_ok=True)
        lock.release()


def remove_leftovers(path: Path) -> None:
    """Delete what a writer left beside ``path`` when it was killed."""
    path = _resolved(path)
    for partial in path.parent.glob(f".{glob.escape(path.name)}.*.part"):
        if partial.name[len(path.name) + 2 : -len(".part")].isdigit():
            partial.unlink(missing_ok=True)


def require_writable(path: Path) -> None:
    path = _resolved(path)
    if path.exists() and not path.is_file():
        raise IsADirectoryError(f"cannot write {path}: it is a folder or a device; name a file")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None


def exists(path: Path) -> bool:
    return _resolved(path).exists()


def _resolved(path: Path) -> pathlib.Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"a path must be a text or a pathlib.Path; got {path!r:.80}")
    return pathlib.Path(path).expanduser().resolve()
