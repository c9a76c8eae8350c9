"""Building a field on disk: each batch of frequencies is kept as it is solved, so an interrupted build resumes."""

import json
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from .._backend.arrays import Array
from .._core import validation
from .._core.errors import FileError
from .._core.files import as_path
from .._core.hdf5 import reading
from .._core.manifest import FileSet
from .._core.progress import progress_bar
from .._core.resources import require_disk
from .._core.resume import Settings, WorkDirectory, WorkKind, first_difference
from .._core.signals import check_signals
from .._core.types import BackendName, Edges, PathLike
from .._fluid.flows import FlowLike
from .._geodesics.view import View
from .._io.fields import RAW, field_file, read_field
from .._matern.equation import MaternEquation, SolverStats
from .._matern.field import Field
from .._matern.tensor import Correlations
from .._sources.grid import SpacetimeGrid
from .field_spectra import Spectra

STAGED = "whole.h5"  # the finished file, until it is given its name


def _difference(before: Settings, now: Settings) -> str | None:
    """The fingerprint decides, since it covers a user's functions too. The other settings only explain it."""
    if before.get("fingerprint") == now["fingerprint"]:
        return None
    shared = (before.keys() & now.keys()) - {"fingerprint"}
    named = first_difference(*({key: each[key] for key in sorted(shared)} for each in (before, now)))
    return f"its field has other settings: {named or 'the spin, the flow, the correlations or the edges differ'}"


FIELD = WorkKind("field", r"\d{7}\.(raw|json)", r"whole\.h5", _difference, older_record="fingerprint")


def field_work(
    path: Path, overwrite: bool = False, inputs: Collection[Path] = (), temporary: bool = False
) -> WorkDirectory:
    """Give the work directory of the field `path`. A field always resumes, whichever version began it."""
    outputs = _temporary_file(path) if temporary else FileSet(path.parent, None, [path.name])
    return WorkDirectory(FIELD, outputs._replace(inputs=inputs), path, True, overwrite)


def _temporary_file(path: Path) -> FileSet:
    """A field that another job builds for its own use gets a ledger, by which that job may remove it."""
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


def _solve(problem: MaternEquation, spectra: Spectra, progress: bool) -> list[SolverStats]:
    """Solve the batches that are not saved yet, and give the reports of all."""
    reports = {batch: report for batch in problem.batches if (report := spectra.report(batch))}
    with progress_bar("field", problem.shape[0] // 2 + 1, progress, done=sum(map(len, reports))) as bar:

        def keep(batch: range, values: Array, report: SolverStats) -> None:
            spectra.keep(batch, problem.backend.to_host(values), report)
            reports[batch] = report
            bar.update(len(batch))

        problem.solve([batch for batch in problem.batches if batch not in reports], keep)
    return [reports[batch] for batch in problem.batches]


def _write(problem: MaternEquation, spectra: Spectra, settings: Settings, path: Path, progress: bool) -> None:
    info = problem.info(_solve(problem, spectra, progress))
    grid = SpacetimeGrid(np.broadcast_to(np.float32(0), problem.shape), problem.duration, problem.size)
    with (
        field_file(path, grid, info, True, settings) as file,
        progress_bar("writing", problem.shape[1], progress) as bar,
    ):
        for rows in problem.slabs():
            check_signals()
            frames = problem.standardised(spectra.slab(problem.batches, rows), info)
            file[RAW][:, rows] = problem.backend.to_host(frames)
            bar.update(rows.stop - rows.start)


def on_disk(problem: MaternEquation, work: WorkDirectory, progress: bool) -> Field:
    """Build a field in the file that its `field_work` is for, unless it is there already."""
    path = work.title
    work.check()
    nt, nx, ny = problem.shape

    def require_room() -> None:
        needed = (8.0 * nt + 8) * nx * ny - sum(file.stat().st_size for file in work.path.glob("*.raw"))
        require_disk(needed, path.parent, f"building {problem.what}", "use another disk or fewer cells")

    if not path.exists():  # at once, since the fingerprint of a large field takes time and memory
        require_room()
    settings = {name: getattr(problem, name) for name in ("shape", "duration", "size", "seed", "tolerance")}
    settings["fingerprint"] = problem.fingerprint()
    with work.locked():
        if work.begin(settings, {}, lambda: stored_settings(work)):
            require_room()
            _write(problem, Spectra(work.path, problem), settings, work.path / STAGED, progress)
            work.publish({path.name: work.path / STAGED})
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
    """The field of `matern_field`, built in the file `path`, so it may be larger than memory.

    It needs twice the field's size on disk while it runs. After an interruption the same call carries on, and once the
    field is finished it only reads it. Any other file or unfinished field of that name needs `overwrite`.
    """
    path = as_path(path)
    problem = MaternEquation(view, flow, shape, duration, size, seed, backend, correlations, edges, tolerance)
    return on_disk(problem, field_work(path, validation.flag("overwrite", overwrite)), progress)
