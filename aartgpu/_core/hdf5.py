"""Open HDF5 files with clear errors. Each of ours has a stamp: attributes that give its kind and its version."""

import errno
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np
from numpy.typing import DTypeLike

from .._version import __version__
from .constants import FORMAT_VERSION
from .errors import Error, FileError
from .files import as_path, atomic_write, reason
from .signals import defer_signals
from .types import Index, PathLike

if TYPE_CHECKING:
    from typing_extensions import Buffer


def _is_about_locks(path: Path, error: OSError) -> bool:
    return bool(re.search(r"\block", str(error).replace(str(path), "")))


def _opened(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking="best-effort")
    except OSError as error:
        if not _is_about_locks(path, error):
            raise
        if error.errno == errno.EAGAIN:
            raise FileError(f"{path} is being written by another program") from None
    # HDF5's best effort forgives only one of the ways in which a file system can lack locks.
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if not _is_about_locks(path, error):
            raise
        raise FileError(f"cannot lock {path} to read it: unset HDF5_USE_FILE_LOCKING, or close it elsewhere") from None


@contextmanager
def reading(path: PathLike, kind: str | None = None) -> Iterator[h5py.File]:
    """Open a file to read it. With `kind`, it must be one of ours of that kind."""
    path = as_path(path)
    try:
        path.open("rb").close()
    except OSError as error:
        raise FileError(f"cannot read {path}: {reason(error)}") from None
    if not h5py.is_hdf5(path):
        raise FileError(f"{path} is not an HDF5 file")
    try:
        with defer_signals(), _opened(path) as file:
            if kind is not None:
                _check_stamp(path, file, kind)
            yield file
    except Error:
        raise
    except (OSError, KeyError, RuntimeError) as error:
        raise FileError(f"{path} is damaged or incomplete: {error}") from None


def kind_of(file: h5py.File) -> str | None:
    """Give the kind that the stamp names, such as "result", or None for a foreign file."""
    stamp = file.attrs.get("format")
    return stamp.removeprefix("aartgpu ") if isinstance(stamp, str) and stamp.startswith("aartgpu ") else None


def _check_stamp(path: Path, file: h5py.File, kind: str) -> None:
    found = kind_of(file)
    if found != kind:
        described = f"an aartgpu {found}" if found else "a foreign HDF5"
        raise FileError(f"{path} is {described} file, not an aartgpu {kind}")
    version = file.attrs["format_version"]
    if version > FORMAT_VERSION:
        raise FileError(
            f"{path} has format version {version}, but this aartgpu reads up to {FORMAT_VERSION}: upgrade it"
        )


class _ForgivingFile(io.FileIO):
    """A file that keeps the failure of a write until it is closed, since HDF5 can crash when one fails under it."""

    failure: OSError | None = None

    def write(self, data: "Buffer") -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def writing(path: PathLike, kind: str | None, overwrite: bool) -> Iterator[h5py.File]:
    """Write a file that appears only once it is whole. With `kind`, it gets our stamp."""
    with atomic_write(path, overwrite) as draft, _ForgivingFile(draft, "w+") as raw:
        try:
            with defer_signals(), h5py.File(raw, "w") as file:
                if kind is not None:
                    file.attrs.update(
                        format=f"aartgpu {kind}", format_version=FORMAT_VERSION, aartgpu_version=__version__
                    )
                yield file
        finally:
            if raw.failure:
                raise raw.failure


@dataclass(frozen=True)
class StoredArray:
    """A dataset that is read only when sliced. It holds no file open, and notices if the file is replaced."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    version: tuple[int, int]

    @classmethod
    def of(cls, path: PathLike, dataset: h5py.Dataset) -> "StoredArray":
        path = as_path(path).absolute()
        return cls(path, dataset.name, dataset.shape, dataset.dtype, file_version(path))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Index) -> np.ndarray:
        with reading(self.path) as file:
            if file_version(self.path) != self.version:
                raise FileError(f"{self.path} changed while it was in use")
            return file[self.name][index]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index] for index in range(len(self)))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __str__(self) -> str:
        return f"{self.name.lstrip('/')} in {self.path}"


def file_version(path: Path) -> tuple[int, int]:
    """Give the size and the date of a file, which change if it is replaced."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns
