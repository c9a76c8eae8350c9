"""Building a Matérn field on disk, so that it may be larger than memory and an interrupted build can resume.

Each batch of temporal frequencies is saved as it is solved. When all are there, they are transformed back to time, a
slab of rows at once, and written into the field's file.
"""

import json
import logging
import zlib
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from .._backend.arrays import Array
from .._core import validation
from .._core.errors import FileError
from .._core.files import as_path, atomic_write
from .._core.hdf5 import reading
from .._core.manifest import FileSet
from .._core.progress import progress_bar
from .._core.resources import require_disk
from .._core.resume import Settings, WorkDirectory, WorkKind, first_difference
from .._core.signals import check_signals
from .._core.types import BackendName, Edges, PathLike
from .._fluid.flows import FlowLike
from .._geodesics.view import View
from .._io.fields import RAW_DATASET, field_file, read_field
from .._matern.equation import MaternEquation, SolverStats
from .._matern.field import Field
from .._matern.tensor import Correlations
from .._sources.grid import SpacetimeGrid

STAGED_NAME = "whole.h5"  # of the finished file, until it is given its own
_logger = logging.getLogger(__name__)


# The work directory


def _settings_difference(before: Settings, now: Settings) -> str | None:
    """Describe how two fields differ, or give None if they are the same.

    The fingerprint decides, since it covers a user's functions too. The other settings only explain it.
    """
    if before.get("fingerprint") == now["fingerprint"]:
        return None
    shared = sorted((before.keys() & now.keys()) - {"fingerprint"})
    named = first_difference({key: before[key] for key in shared}, {key: now[key] for key in shared})
    return f"its field has other settings: {named or 'the spin, the flow, the correlations or the edges differ'}"


_FIELD_WORK = WorkKind(
    "field",
    saved=r"\d{7}\.(raw|json)",
    scratch=r"whole\.h5",
    difference=_settings_difference,
    older_record="fingerprint",
)


def field_work(
    path: Path, overwrite: bool = False, inputs: Collection[Path] = (), temporary: bool = False
) -> WorkDirectory:
    """Give the work directory of the field `path`. A field always resumes, whichever version began it."""
    outputs = _temporary_file(path) if temporary else FileSet(path.parent, None, [path.name])
    return WorkDirectory(_FIELD_WORK, outputs._replace(inputs=inputs), path, resume=True, overwrite=overwrite)


def _temporary_file(path: Path) -> FileSet:
    """Describe a field that another job builds for its own use. It gets a manifest, by which that job may remove it."""
    return FileSet(path.parent, f"temporary-{path.name}", [path.name])


def release_temporary(path: Path, keep: bool) -> None:
    """Remove a field if it was built as a temporary one and is unchanged, or else hand it over to the user."""
    manifest = _temporary_file(path).manifest()
    if manifest.holds(path.name) and not keep:
        path.unlink()
    manifest.forget([path.name])
    work = field_work(path)
    if not work.is_begun:  # a kill at the very end of its build leaves the lock behind
        work.discard()


def stored_settings(work: WorkDirectory) -> Settings | None:
    """Read the settings that a finished field was built with, if it says so and is not to be overwritten."""
    if work.overwrite:
        return None
    try:
        with reading(work.title, "field") as file:
            return dict(json.loads(file.attrs["built_with"]))
    except FileError:
        return None


class SavedSpectra:
    """The solved frequencies of an unfinished field.

    Each batch has a file of raw complex64, shaped (frequency, x, y). A second file, which is written after it, holds
    its checksum and the solver's statistics.
    """

    def __init__(self, folder: Path, equation: MaternEquation) -> None:
        self._folder = folder
        self._frame_shape = equation.shape[1:]

    def _path(self, batch: range, suffix: str) -> Path:
        return self._folder / f"{batch.start:07d}{suffix}"

    def save(self, batch: range, planes: np.ndarray, stats: SolverStats) -> None:
        """Save a batch whose `planes` are shaped (frequency, real or imaginary, x, y)."""
        spectra = np.stack([planes[:, 0], planes[:, 1]], axis=-1)
        with atomic_write(self._path(batch, ".raw")) as draft:
            draft.write_bytes(spectra.data)
        with atomic_write(self._path(batch, ".json")) as draft:
            draft.write_text(json.dumps([zlib.crc32(spectra.data), *stats]))

    def stats_of(self, batch: range) -> SolverStats | None:
        """Read the solver's statistics of a batch, or give None if the batch is missing or damaged."""
        try:
            checksum, *stats = json.loads(self._path(batch, ".json").read_text())
            is_intact = zlib.crc32(self._path(batch, ".raw").read_bytes()) == checksum
            return SolverStats(*stats) if is_intact else None
        except (OSError, ValueError, TypeError):
            return None

    def read_rows(self, batches: list[range], rows: slice) -> np.ndarray:
        """Read some rows of x at every frequency, shaped (frequency, real or imaginary, x, y)."""
        nx, ny = self._frame_shape
        slab = np.empty((batches[-1].stop, rows.stop - rows.start, ny), np.complex64)
        for batch in batches:
            with self._path(batch, ".raw").open("rb") as file:
                for index, frequency in enumerate(batch):
                    file.seek(slab.itemsize * (index * nx + rows.start) * ny)
                    if file.readinto(slab[frequency].data) != slab[frequency].nbytes:
                        raise FileError(f"{file.name} was cut short while the field was being built")
        return np.moveaxis(slab[..., None].view(np.float32), -1, 1)


# The build


def _solve_missing_batches(equation: MaternEquation, spectra: SavedSpectra, progress: bool) -> list[SolverStats]:
    """Solve the batches that are not saved yet, and give the solver's statistics of all."""
    stats_by_batch = {}
    for batch in equation.batches:
        saved = spectra.stats_of(batch)
        if saved is not None:
            stats_by_batch[batch] = saved
    frequency_count = equation.shape[0] // 2 + 1
    solved_count = sum(map(len, stats_by_batch))
    _logger.info("solving %d frequencies, of which %d are saved already", frequency_count, solved_count)
    with progress_bar("field", frequency_count, progress, done=solved_count) as bar:

        def save_batch(batch: range, values: Array, stats: SolverStats) -> None:
            spectra.save(batch, equation.backend.to_host(values), stats)
            stats_by_batch[batch] = stats
            bar.update(len(batch))

        equation.solve([batch for batch in equation.batches if batch not in stats_by_batch], save_batch)
    return [stats_by_batch[batch] for batch in equation.batches]


def _solve_and_write(
    equation: MaternEquation, spectra: SavedSpectra, settings: Settings, path: Path, progress: bool
) -> None:
    info = equation.info(_solve_missing_batches(equation, spectra, progress))
    _logger.info("transforming the field's frequencies to frames")
    empty_grid = SpacetimeGrid(np.broadcast_to(np.float32(0), equation.shape), equation.duration, equation.size)
    with (
        field_file(path, empty_grid, info, overwrite=True, built_with=settings) as file,
        progress_bar("writing", equation.shape[1], progress) as bar,
    ):
        for rows in equation.slabs():
            check_signals()
            frames = equation.standardised(spectra.read_rows(equation.batches, rows), info)
            file[RAW_DATASET][:, rows] = equation.backend.to_host(frames)
            bar.update(rows.stop - rows.start)


def _require_disk_space(equation: MaternEquation, work: WorkDirectory) -> None:
    """Refuse a build whose spectra and frames would not fit on the disk together."""
    nt, nx, ny = equation.shape
    saved_bytes = sum(file.stat().st_size for file in work.path.glob("*.raw"))
    needed_bytes = (8.0 * nt + 8) * nx * ny - saved_bytes
    require_disk(needed_bytes, work.title.parent, f"building {equation.what}", "use another disk or fewer cells")


def build_on_disk(equation: MaternEquation, work: WorkDirectory, progress: bool) -> Field:
    """Build a field in the file that its `field_work` is for, unless it is there already."""
    path = work.title
    work.check()
    if not path.exists():  # at once, since the fingerprint of a large field takes time and memory
        _require_disk_space(equation, work)
    settings = {
        "shape": equation.shape,
        "duration": equation.duration,
        "size": equation.size,
        "seed": equation.seed,
        "tolerance": equation.tolerance,
        "fingerprint": equation.fingerprint(),
    }
    with work.locked():
        if work.begin(settings, {}, lambda: stored_settings(work)):
            _logger.info("building a field of %d × %d × %d cells in %s", *equation.shape, path)
            _require_disk_space(equation, work)
            _solve_and_write(equation, SavedSpectra(work.path, equation), settings, work.path / STAGED_NAME, progress)
            work.publish({path.name: work.path / STAGED_NAME})
        else:
            _logger.info("the field in %s is finished already", path)
    return read_field(path)


def build_field(
    path: PathLike,
    view: View,
    flow: FlowLike,
    shape: Sequence[int],
    duration: float = 1000.0,
    size: float = 100.0,
    seed: int = 0,
    backend: BackendName = "auto",
    *,
    correlations: Correlations | None = None,
    edges: Edges = "zero",
    tolerance: float = 1e-6,
    overwrite: bool = False,
    progress: bool = True,
) -> Field:
    """Build the field of `matern_field` in the file `path`, so that it may be larger than memory.

    It needs twice the field's size on disk while it runs. After an interruption the same call carries on, and once the
    field is finished it only reads it. Any other file or unfinished field of that name needs `overwrite`.
    """
    path = as_path(path)
    equation = MaternEquation(view, flow, shape, duration, size, seed, backend, correlations, edges, tolerance)
    work = field_work(path, validation.flag("overwrite", overwrite))
    return build_on_disk(equation, work, progress)
