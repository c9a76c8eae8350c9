"""Files appear whole or not at all."""

import glob
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .._errors import FileError, InputError


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"{path!r} is not a file name")
    try:
        return Path(path).expanduser()
    except RuntimeError:
        return Path(path)


def reason(error: BaseException) -> str:
    number = getattr(error, "errno", None)
    return os.strerror(number).lower() if number else str(error)


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise FileError(f"{path} is a folder, not a file")
    if path.exists() and not overwrite:
        raise FileError(f"{path} exists already: choose another name, or ask to overwrite it")


@contextmanager
def replacing(path: Any, overwrite: bool = True) -> Iterator[Path]:
    """Yields a temporary name, and moves that file to `path` once it is complete and on the disk."""
    path = as_path(path)
    refuse_existing(path, overwrite)
    draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.unfinished")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        refuse_existing(path, overwrite)
        draft.replace(path)
    except OSError as error:
        raise error if isinstance(error, FileError) else FileError(f"cannot write {path}: {reason(error)}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def exclusive(lock_file: Path, what: Path) -> Iterator[None]:
    """The operating system releases the lock however the process ends."""
    import filelock

    try:
        lock_file.parent.mkdir(parents=True, exist_ok=True)
        held = filelock.FileLock(lock_file).acquire(timeout=0)
    except filelock.Timeout:
        raise FileError(f"another process is writing to {what}") from None
    except OSError as error:
        raise FileError(f"cannot write to {what}: {reason(error)}") from None
    with held:
        yield


def drafts_of(path: Path) -> list[Path]:
    """What killed writers of `path` left behind. Only the holder of its lock may remove them."""
    return list(path.parent.glob(f".{glob.escape(path.name[:100])}.*.unfinished"))
