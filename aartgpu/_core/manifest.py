"""Sets of files that belong together, and the manifest that tells those which we wrote from the user's."""

import hashlib
import json
import re
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from .constants import FORMAT_VERSION
from .errors import warn
from .files import atomic_write, is_among, refuse_existing, refuse_input
from .signals import defer_signals

_SAMPLE = 1 << 20  # bytes from each end, which tell files apart without reading gigabytes
_LONGEST_NAME = 120  # bytes, which leave room for a draft's name within the usual limit of 255


def _size_and_ends(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(_SAMPLE)
        size = file.seek(0, 2)
        file.seek(max(size - _SAMPLE, len(head)))
        return f"{size}-{hashlib.sha256(head + file.read()).hexdigest()[:16]}"


def _checksum(path: Path) -> str:
    checksum = 0
    with path.open("rb") as file:
        while piece := file.read(_SAMPLE):
            checksum = zlib.crc32(piece, checksum)
    return f"{checksum:08x}"


def fingerprint(path: Path) -> str | None:
    """Give a text by which `matches` knows the file again, or None if it cannot be read."""
    try:
        status = path.stat()
        if status.st_size <= 2 * _SAMPLE:
            return _size_and_ends(path)
        return f"{_size_and_ends(path)}:{status.st_mtime_ns}:{_checksum(path)}"
    except OSError:
        return None


def matches(path: Path, mark: str | None) -> bool:
    """Tell whether a file has this fingerprint. A large one is read whole only if its date differs, as in a copy."""
    if not isinstance(mark, str):
        return False
    ends, *of_a_large_file = mark.split(":")
    try:
        if _size_and_ends(path) != ends:
            return False
        if not of_a_large_file:  # which manifests of format 2 never have
            return True
        return str(path.stat().st_mtime_ns) == of_a_large_file[0] or _checksum(path) == of_a_large_file[-1]
    except OSError:
        return False


def listed(names: Sequence[str]) -> str:
    """Give the first few names, for a message."""
    more = f" and {len(names) - 4} more" if len(names) > 4 else ""
    return ", ".join(names[:4]) + more


class Manifest:
    """The files of one `kind` that we wrote in `folder`. One that has changed since is the user's.

    `made_with` holds the settings of the work that they came from. Without a `kind`, no manifest is kept on the disk.
    """

    def __init__(self, folder: Path, kind: str | None) -> None:
        self._folder = folder
        if kind is not None and len(kind.encode(errors="replace")) > _LONGEST_NAME:
            kind = hashlib.sha256(kind.encode(errors="replace")).hexdigest()[:16]
        self._path = None if kind is None else folder / f".aartgpu-{kind}.json"
        try:
            content = json.loads(self._path.read_text(encoding="utf-8")) if self._path else {}
            self._files = dict(content["files"])
            self._arriving = dict(content.get("arriving", {}))
            self.made_with: dict[str, object] = dict(content.get("made_with", {}))
        except (OSError, ValueError, TypeError, KeyError):
            self._files = {}
            self._arriving = {}
            self.made_with = {}

    @property
    def path(self) -> Path | None:
        return self._path

    def lists(self, name: str) -> bool:
        """Tell whether we once wrote a file of this name."""
        return name in self._files or name in self._arriving

    def holds(self, name: str) -> bool:
        """Tell whether the file of this name is as we wrote it."""
        path = self._folder / name
        return not path.is_symlink() and any(matches(path, marks.get(name)) for marks in (self._files, self._arriving))

    def _save(self) -> None:
        if self._path is None:
            return
        if not (self._files or self._arriving):
            self._path.unlink(missing_ok=True)
            return
        content = {"files": self._files, "arriving": self._arriving, "made_with": self.made_with}
        with atomic_write(self._path) as draft:
            draft.write_text(json.dumps({"format_version": FORMAT_VERSION, **content}), encoding="utf-8")

    def expect(self, staged: Mapping[str, Path]) -> None:
        """Enter files that are about to be moved to these names, so that a kill cannot leave one unrecorded."""
        if self._path is None:
            return
        arrived = {name: mark for name, mark in self._arriving.items() if matches(self._folder / name, mark)}
        self._files |= arrived
        self._arriving = {name: fingerprint(path) for name, path in staged.items()}
        self.made_with = {}
        self._save()

    def record(self, names: Iterable[str] = ()) -> None:
        """Enter the files that were expected and those `names`, and drop any that are gone."""
        self._files |= self._arriving
        self._files |= {name: fingerprint(self._folder / name) for name in names}
        self._files = {name: mark for name, mark in self._files.items() if (self._folder / name).exists()}
        self._arriving = {}
        self._save()

    def forget(self, names: Iterable[str]) -> None:
        """Hand these files over to the user."""
        for name in names:
            self._files.pop(name, None)
            self._arriving.pop(name, None)
        self._save()

    def retire(self, names: Iterable[str], stamped: Callable[[Path], bool] = lambda _: False) -> None:
        """Remove those that are ours, by this manifest or by a stamp inside them, and point out the rest."""
        foreign = []
        for name in names:
            path = self._folder / name
            if not path.exists():
                continue
            if self.holds(name) or (not self.lists(name) and stamped(path)):
                path.unlink()
            else:
                foreign.append(name)
        if foreign:
            warn(f"left in {self._folder}, though no part of the new output: {listed(foreign)}", UserWarning)


def named_like(folder: Path, pattern: str) -> list[Path]:
    """List what a folder holds whose whole name matches the pattern."""
    if not folder.is_dir():
        return []
    return sorted(path for path in folder.iterdir() if re.fullmatch(pattern, path.name, re.DOTALL))


class FileSet(NamedTuple):
    """The files that one command writes in a folder."""

    folder: Path
    kind: str | None  # which names its manifest
    names: Sequence[str]  # the last of them arrives last, and so shows that the set is whole
    family: str = ""  # a pattern for all names that such a set can have, so that no stale file passes for a new one
    stamped: Callable[[Path], bool] = lambda _: False  # tells one that we wrote before there were manifests
    inputs: Collection[Path] = ()  # of the command, which are never replaced or removed

    def manifest(self) -> Manifest:
        return Manifest(self.folder, self.kind)

    def stale(self, kept: Collection[str]) -> list[str]:
        """List the files of its family that are there, other than those `kept` and the inputs."""
        kept = set(kept)
        found = named_like(self.folder, self.family)
        return [path.name for path in found if path.name not in kept and not is_among(path, self.inputs)]

    def refuse(self, overwrite: bool) -> None:
        """Raise if writing it would lose an input, or replace or remove any other file without `overwrite`."""
        for name in self.names:
            refuse_input(self.folder / name, self.inputs)
        for name in reversed(self.names):
            refuse_existing(self.folder / name, overwrite)
        manifest = self.manifest()
        for name in self.stale(self.names):
            if manifest.holds(name) or self.stamped(self.folder / name):
                refuse_existing(self.folder / name, overwrite)


@contextmanager
def file_set(
    folder: Path,
    kind: str,
    names: list[str],
    family: str,
    overwrite: bool,
    stamped: Callable[[Path], bool] = lambda _: False,
    inputs: Collection[Path] = (),
) -> Iterator[dict[str, Path]]:
    """Yield a temporary name for each file of a `FileSet`. They replace the earlier set only once all are whole."""
    files = FileSet(folder, kind, names, family, stamped, inputs)
    files.refuse(overwrite)
    with ExitStack() as moves:
        drafts = {name: moves.enter_context(atomic_write(folder / name, overwrite)) for name in names}
        yield drafts
        with defer_signals():
            manifest = files.manifest()
            manifest.expect(drafts)
            moves.close()
            manifest.retire(files.stale(names), stamped)
            manifest.record()
