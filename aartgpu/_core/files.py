"""Write files so that they appear whole or not at all, and never in the place of one that must stay."""

import os
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import FileError, InputError
from .types import PathLike

DRAFT = r"\..*\.[0-9a-f]{8}\.unfinished"  # the names that `atomic_write` gives


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"{path!r} is not a file name")
    try:
        return Path(path).expanduser()
    except RuntimeError:
        return Path(path)


def reason(error: BaseException) -> str:
    """Give the cause of a failure in the operating system's words, without its number or path."""
    number = getattr(error, "errno", None)
    return os.strerror(number).lower() if number else str(error)


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise FileError(f"{path} is a folder, not a file")
    if path.exists() and not overwrite:
        raise FileError(f"{path} exists already: choose another output, or add --overwrite (overwrite=True)")


def is_among(path: Path, others: Iterable[Path]) -> bool:
    """Tell whether a file is one of the others, under whatever name."""
    return path.exists() and any(other.exists() and path.samefile(other) for other in others)


def refuse_input(path: Path, inputs: Iterable[Path]) -> None:
    if is_among(path, inputs):
        raise FileError(f"{path} is an input of this command, and would be lost: choose another output")


def _draft_stem(name: str) -> str:
    return f".{name[:100]}"


@contextmanager
def atomic_write(path: PathLike, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary name, and move that file to `path` once it is complete and on the disk."""
    path = as_path(path)
    refuse_existing(path, overwrite)
    draft = path.with_name(f"{_draft_stem(path.name)}.{uuid.uuid4().hex[:8]}.unfinished")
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


def _has_locks(folder: Path) -> bool:
    """Try whether a folder's file system has locks.

    NFS without its lock daemon, Lustre without -o flock and Cray's DVS have none, and each fails in its own way.
    """
    try:
        import fcntl
    except ImportError:
        return True
    with tempfile.TemporaryFile(dir=folder) as trial:
        try:
            fcntl.flock(trial, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextmanager
def exclusive(lock_file: Path, what: Path) -> Iterator[None]:
    """Keep other processes from writing to `what`.

    The operating system releases the lock however the process ends. Where there are no locks, a marker file is used.
    """
    import filelock

    marker = lock_file.with_name(f"{lock_file.name}.held")
    has_locks = True
    try:
        lock_file.parent.mkdir(parents=True, exist_ok=True)
        has_locks = _has_locks(lock_file.parent)
        lock = filelock.FileLock(lock_file) if has_locks else filelock.SoftFileLock(marker)
        acquired = lock.acquire(timeout=0)
    except filelock.Timeout:
        advice = f", or one was killed there. This file system has no locks, so if none is running, remove {marker}"
        raise FileError(f"another process is writing to {what}{'' if has_locks else advice}") from None
    except OSError as error:
        raise FileError(f"cannot write to {what}: {reason(error)}") from None
    with acquired:
        yield


def drafts_of(folder: Path, names: Iterable[str]) -> list[Path]:
    """List what killed writers of these files left behind. Only the holder of their lock may remove them."""
    stems = {_draft_stem(name) for name in names}
    drafts = (path for path in folder.glob(".*.unfinished") if re.fullmatch(DRAFT, path.name, re.DOTALL))
    return [path for path in drafts if path.name.rsplit(".", 2)[0] in stems]
