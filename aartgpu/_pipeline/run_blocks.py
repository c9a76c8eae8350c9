"""Frames are measured in blocks. Each finished block is one file, which is what a run resumes from."""

import json
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib.npyio import NpzFile
from numpy.typing import ArrayLike

from .._backend.base import chunks
from .._config.build import Setup
from .._core.errors import FileError
from .._core.files import atomic_write
from .._core.signals import check_signals
from .._imaging.movie import Movie
from .measure import RADON_BINS, measured
from .run_folder import Folder


def split(frames: int) -> list[range]:
    """It depends on nothing but the count, so sums come out the same however the run was broken up or spread."""
    return [range(part.start, part.stop) for part in chunks(frames, max(8, math.ceil(frames / 128)))]


def block_file(folder: Path, block: range) -> Path:
    return folder / f"frames-{block.start:07d}.npz"


def is_complete(folder: Folder, block: range) -> bool:
    """Whole, and of this very run."""
    try:
        with zipfile.ZipFile(block_file(folder.work, block)) as archive:
            ours = archive.comment == folder.stamp.encode()
            return ours and archive.testzip() is None and "warnings.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile, EOFError, NotImplementedError, ValueError):
        return False


def bytes_needed(setup: Setup) -> float:
    """On disk, for the blocks and the result together."""
    layers, stokes, pixels, frames = (
        setup.layout.layers,
        len(setup.stokes),
        math.prod(setup.pictures.pixels),
        len(setup.times),
    )
    frame = 2000 + 4 * pixels * stokes * setup.pictures.stores_frames
    if cuts := setup.cuts:
        stacks = stokes + layers * cuts.by_layer + bool(cuts.noise)
        frame += cuts.angles.size * (
            (8 if cuts.tolerance >= 1e-6 else 16) * cuts.baselines.size * stacks + 4 * RADON_BINS * cuts.radon
        )
    frame *= 1 + len(setup.frequencies)
    return 2.0 * frames * frame + 8.0 * pixels * (layers + len(setup.frequencies)) * (
        stokes * (len(split(frames)) + 1) + 4
    )


@contextmanager
def _archive(folder: Folder, block: range, notes: list[str]) -> Iterator[zipfile.ZipFile]:
    folder.require_current()
    with atomic_write(block_file(folder.work, block)) as draft, zipfile.ZipFile(draft, "w") as archive:
        yield archive
        _store(archive, {"warnings": json.dumps(notes)})
        archive.comment = folder.stamp.encode()
        folder.require_current()


def _store(archive: zipfile.ZipFile, arrays: dict[str, ArrayLike]) -> None:
    for name, array in arrays.items():
        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def write_blocks(
    setup: Setup,
    movie: Movie,
    spectrum: Sequence[Movie],
    blocks: Sequence[range],
    folder: Folder,
    notes: list[str],
    advance: Callable[[], object] = lambda: None,
    finished: Callable[[range], object] = lambda block: None,
) -> None:
    """Another thread waits for the device and writes, while the next frames are rendered. It also calls `finished`."""

    def store(
        arrived: Callable[[], dict[str, ArrayLike]], file: ExitStack, archive: zipfile.ZipFile, ends: range | None
    ) -> None:
        _store(archive, arrived())
        if ends:
            file.close()
            finished(ends)

    with ExitStack() as open_files, ThreadPoolExecutor(1, thread_name_prefix="aartgpu-writer") as writer:
        pending = writer.submit(lambda: None)
        for block in blocks:
            file = open_files.enter_context(ExitStack())
            archive = file.enter_context(_archive(folder, block, notes))
            for arrived, is_last in measured(setup, movie, spectrum, block, advance):
                pending.result()
                pending = writer.submit(store, arrived, file, archive, block if is_last else None)
        pending.result()


def _opened(path: Path, stamp: str) -> NpzFile:
    archive = np.load(path, allow_pickle=False)
    if archive.zip.comment != stamp.encode():
        archive.close()
        raise FileError(f"{path} was replaced by a worker of another run: add --resume to render it again")
    return archive


def read_block(folder: Folder, block: range, skip: str = "") -> Iterator[tuple[str, str, np.ndarray]]:
    """For each array: its frame, or "sum", its name and its values. The last is named "warnings".

    Arrays whose "frame:name" begins as the pattern `skip` does are not read.
    """
    with _opened(block_file(folder.work, block), folder.stamp) as archive:
        for key in archive.files:
            check_signals()
            if not (skip and re.match(skip, key)):
                frame, _, name = key.rpartition(":")
                yield frame, name, archive[key]


@dataclass(frozen=True)
class Stack:
    """One array of some `frames`, each read from its block when it is asked for. It can go to another process."""

    work: Path
    stamp: str
    name: str
    frames: Sequence[int]
    blocks: Sequence[range]

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, index: int) -> np.ndarray:
        frame = self.frames[index]
        with _opened(block_file(self.work, self.blocks[frame // len(self.blocks[0])]), self.stamp) as archive:
            return archive[f"{frame}:{self.name}"]
