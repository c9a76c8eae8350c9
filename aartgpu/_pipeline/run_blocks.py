"""The blocks of frames in which a run saves its work, and the averages that are read back from them.

Each finished block is one .npz file, which is what a run resumes from. It holds the arrays of `measure_block`, and then
"warnings". The archive's comment is the stamp of the run that wrote it.
"""

import json
import math
import re
import zipfile
from collections import defaultdict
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
from .._imaging.movie import Movie, add_noise
from .measure import RADON_BINS, WaitForArrays, measure_block, snapshot_frames, visibility_dtype
from .run_folder import RunFolder

_MIN_BLOCK_FRAMES = 8
_MAX_BLOCKS = 128

# Patterns for the keys of a block. A result takes the first kind from `RunningAverages`, and not from the blocks.
ACCUMULATED_KEYS = r"sum:|\d+:(centroid|(spectrum/)?light_curve/)"
_KEYS_NOT_AVERAGED = rf"(?!{ACCUMULATED_KEYS}|\d+:(spectrum/)?visibility/I$)"


def split_into_blocks(frame_count: int) -> list[range]:
    """Divide the frames by their count alone, so that sums come out the same however a run is broken up or spread."""
    block_length = max(_MIN_BLOCK_FRAMES, math.ceil(frame_count / _MAX_BLOCKS))
    return [range(part.start, part.stop) for part in chunks(frame_count, block_length)]


def _block_path(work: Path, block: range) -> Path:
    return work / f"frames-{block.start:07d}.npz"


def is_block_saved(folder: RunFolder, block: range) -> bool:
    """Tell whether a block's file is whole, and was written by this very run."""
    try:
        with zipfile.ZipFile(_block_path(folder.work, block)) as archive:
            is_ours = archive.comment == folder.stamp.encode()
            return is_ours and archive.testzip() is None and "warnings.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile, EOFError, NotImplementedError, ValueError):
        return False


def disk_bytes_needed(setup: Setup) -> float:
    """Estimate the size of the blocks and of the result together."""
    layers = setup.layout.layers
    stokes = len(setup.stokes)
    pixels = math.prod(setup.pictures.pixels)
    frame_count = len(setup.times)
    cuts = setup.cuts

    frame_bytes = 2000  # for the small arrays and the headers
    if setup.pictures.stores_frames:
        frame_bytes += 4 * pixels * stokes
    if cuts:
        stacks = stokes
        if cuts.by_layer:
            stacks += layers
        if cuts.noise:
            stacks += 1
        frame_bytes += cuts.angles.size * cuts.baselines.size * stacks * visibility_dtype(cuts.tolerance).itemsize
        if cuts.radon:
            frame_bytes += cuts.angles.size * 4 * RADON_BINS
    frame_bytes *= 1 + len(setup.frequencies)

    # Every block and the result have a mean image for each Stokes parameter, and there are four snapshots.
    image_count = stokes * (len(split_into_blocks(frame_count)) + 1) + 4
    return 2.0 * frame_count * frame_bytes + 8.0 * pixels * (layers + len(setup.frequencies)) * image_count


# Writing


def _add_arrays(archive: zipfile.ZipFile, arrays: dict[str, ArrayLike]) -> None:
    for name, array in arrays.items():
        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


@contextmanager
def _new_block(folder: RunFolder, block: range, notes: list[str]) -> Iterator[zipfile.ZipFile]:
    """Open a block's archive for writing. It gets the warnings, the stamp and its name when it is closed."""
    folder.require_current()
    with atomic_write(_block_path(folder.work, block)) as draft, zipfile.ZipFile(draft, "w") as archive:
        yield archive
        _add_arrays(archive, {"warnings": json.dumps(notes)})
        archive.comment = folder.stamp.encode()
        folder.require_current()


def write_blocks(
    setup: Setup,
    movie: Movie,
    spectrum: Sequence[Movie],
    blocks: Sequence[range],
    folder: RunFolder,
    notes: list[str],
    on_frame: Callable[[], object] = lambda: None,
    on_block: Callable[[range], object] = lambda block: None,
) -> None:
    """Render, measure and save some blocks, with the texts of the warnings in `notes`.

    While the next frames are rendered, another thread waits for the device, writes, and calls `on_block`.
    """

    def write_part(
        wait_for_arrays: WaitForArrays, archive: zipfile.ZipFile, file: ExitStack, block: range, is_last: bool
    ) -> None:
        _add_arrays(archive, wait_for_arrays())
        if is_last:
            file.close()
            on_block(block)

    with ExitStack() as open_files, ThreadPoolExecutor(1, thread_name_prefix="aartgpu-writer") as writer:
        previous_write = writer.submit(lambda: None)
        for block in blocks:
            # The writer closes each file, and `open_files` abandons any that an error leaves open.
            file = open_files.enter_context(ExitStack())
            archive = file.enter_context(_new_block(folder, block, notes))
            for wait_for_arrays, is_last in measure_block(setup, movie, spectrum, block, on_frame):
                previous_write.result()
                previous_write = writer.submit(write_part, wait_for_arrays, archive, file, block, is_last)
        previous_write.result()


# Reading


def _open_block(path: Path, stamp: str) -> NpzFile:
    archive = np.load(path, allow_pickle=False)
    if archive.zip.comment != stamp.encode():
        archive.close()
        raise FileError(f"{path} was replaced by a worker of another run: add --resume to render it again")
    return archive


def read_block(folder: RunFolder, block: range, skip: str = "") -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield each array of a block as its frame or "sum", its name and its values. The last is named "warnings".

    Arrays whose key "frame:name" begins as the pattern `skip` does are not read.
    """
    with _open_block(_block_path(folder.work, block), folder.stamp) as archive:
        for key in archive.files:
            check_signals()
            if skip and re.match(skip, key):
                continue
            frame, _, name = key.rpartition(":")
            yield frame, name, archive[key]


@dataclass(frozen=True)
class BlockDataset:
    """One quantity at some `frames`, each read from its block when it is asked for. It can go to another process."""

    work: Path
    stamp: str
    name: str
    frames: Sequence[int]
    blocks: Sequence[range]

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, index: int) -> np.ndarray:
        frame = self.frames[index]
        block = self.blocks[frame // len(self.blocks[0])]
        with _open_block(_block_path(self.work, block), self.stamp) as archive:
            return archive[f"{frame}:{self.name}"]


def with_noise(setup: Setup, frame: int, visibilities: np.ndarray) -> np.ndarray:
    """Add the run's noise to a frame's visibilities. The same frame always gets the same noise."""
    assert setup.cuts
    return add_noise(visibilities, setup.cuts.noise, setup.cuts.seed, frame=frame).astype(visibilities.dtype)


class RunningAverages:
    """The means over a run's frames, and its light curves, kept up as its blocks are finished.

    Over N frames, the coherent mean of the visibilities is Σ V / N, and the incoherent mean is Σ |V| / N. Blocks are
    read back and added in order, so the sums are the same however the run was broken up or spread.

    `on_ring_average` gets each number of frames that the ring is to be fitted to, and their incoherent mean.
    """

    def __init__(self, setup: Setup, folder: RunFolder, on_ring_average: Callable[[int, np.ndarray], object]) -> None:
        self._setup = setup
        self._folder = folder
        self._on_ring_average = on_ring_average
        self._blocks = split_into_blocks(len(setup.times))
        self._finished_blocks: set[range] = set()
        self._sums: dict[str, np.ndarray] = {}
        self._curves: defaultdict[str, list[np.ndarray]] = defaultdict(list)
        self.frames_added = 0

    def _add(self, name: str, values: np.ndarray) -> None:
        self._sums[name] = self._sums[name] + values if name in self._sums else values

    def _add_visibilities(self, frame: int, values: np.ndarray) -> None:
        noisy = with_noise(self._setup, frame, values).astype(complex)
        self._add("visibility/coherent_mean", noisy)
        self._add("visibility/incoherent_mean", abs(noisy))
        count = frame + 1
        if count in self._setup.ring_counts:
            self._on_ring_average(count, self._sums["visibility/incoherent_mean"] / count)

    def _add_block(self, block: range) -> None:
        for frame, name, values in read_block(self._folder, block, skip=_KEYS_NOT_AVERAGED):
            if frame == "sum":
                self._add(name, values)
            elif name == "visibility/I":
                self._add_visibilities(int(frame), values)
            elif name == "spectrum/visibility/I":
                self._add("spectrum/visibility/incoherent_mean", abs(values.astype(complex)))
            else:
                self._curves[name].append(values)
        self.frames_added = block.stop

    def block_finished(self, block: range) -> None:
        """Note that a block is saved, and add every saved block that no unfinished one comes before."""
        self._finished_blocks.add(block)
        blocks_added = math.ceil(self.frames_added / len(self._blocks[0]))
        for next_block in self._blocks[blocks_added:]:
            if next_block not in self._finished_blocks:
                break
            self._add_block(next_block)

    def means(self) -> dict[str, np.ndarray]:
        return {name: total / self.frames_added for name, total in self._sums.items()}

    def curves(self) -> dict[str, np.ndarray]:
        """Give the light curves and the centroid, with a row for each frame that has been added."""
        return {name: np.array(values) for name, values in self._curves.items()}

    def lazy_datasets(self) -> dict[str, BlockDataset]:
        """Give the datasets that figures need but that are too large to keep. Only added frames can be read."""
        frame_count = len(self._setup.times)
        frames_by_name: dict[str, Sequence[int]] = {"image/snapshots": snapshot_frames(frame_count)}
        if self._setup.cuts:
            frames_by_name["visibility/I"] = range(frame_count)
        return {
            name: BlockDataset(self._folder.work, self._folder.stamp, name, frames, self._blocks)
            for name, frames in frames_by_name.items()
        }
