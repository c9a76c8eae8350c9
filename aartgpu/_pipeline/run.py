"""A whole run: field, frames, result file, pictures."""

import json
import math
import uuid
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from functools import lru_cache, partial
from pathlib import Path

from .._config.load import Overrides, existing_files, read_settings, resolve
from .._config.unused import default_config_of, warn_of_replaced_defaults, warn_of_unused
from .._core import validation
from .._core.errors import noting_warnings
from .._core.files import as_path
from .._core.progress import progress_bar
from .._core.resources import require_disk
from .._core.resume import WorkDirectory
from .._core.signals import check_signals, defer_signals
from .._core.types import BackendName, PathLike
from .._film.movie_video import write_movie
from .._imaging.movie import Movie
from .._imaging.spectrum import movies_at
from .._io.fields import read_field
from .._io.results import Result, read_result
from . import run_blocks
from .background_processes import Helpers, Task
from .dask_cluster import Client, completed, connect, worker_backend
from .figure_canvas import store
from .job import Job, dropping_camera
from .measure import mean_disk_visibilities
from .result_figures import Shown, as_png
from .run_assemble import assemble
from .run_background import Beside, started_helpers
from .run_folder import FIGURES, Folder
from .run_observation import observed


def _require_disk(job: Job, folder: Folder, builds_field: bool) -> None:
    kept = sum(path.stat().st_size for path in folder.work.rglob("*") if path.is_file())
    field = 8.0 * math.prod(job.problem.shape) if job.problem and builds_field else 0
    advice = "store fewer frames, pixels or baselines, or use another disk"
    require_disk(run_blocks.bytes_needed(job.setup) + field - kept, folder.path, "this run", advice)


@lru_cache(maxsize=1)
def _worker_movie(
    run_id: str, config: str, backend: str, path: Path, field_path: Path
) -> tuple[Job, Folder, Movie, list[Movie], list[str]]:
    """A worker prepares the movie once for all its blocks of a run."""
    with noting_warnings(notes := list[str]()):
        job = Job(json.loads(config), worker_backend(backend))
        (folder := Folder(path, job)).require_current()
        # Only the run itself may build the field, which a later run's would otherwise be mistaken for.
        field = read_field(field_path) if job.problem else job.field(None, progress=False)
        return job, folder, (movie := job.movie(job.source_on(field))), movies_at(movie, job.setup.frequencies), notes


def _write_block_on_worker(block: range, movie_key: tuple[str, str, str, Path, Path]) -> None:
    job, folder, movie, spectrum, notes = _worker_movie(*movie_key)
    with noting_warnings(notes):
        run_blocks.write_blocks(job.setup, movie, spectrum, [block], folder, notes)


def _render_blocks(
    job: Job,
    movie: Movie,
    folder: Folder,
    beside: Beside,
    notes: list[str],
    progress: bool,
    client: Client | None,
    field_path: Path | None,
) -> None:
    frames, missing = len(job.setup.times), list[range]()
    for block in run_blocks.split(frames):
        (beside.finished if run_blocks.is_complete(folder, block) else missing.append)(block)
    with progress_bar("frames", frames, progress, done=frames - sum(map(len, missing))) as bar:
        if client is None:
            spectrum = movies_at(movie, job.setup.frequencies)
            run_blocks.write_blocks(job.setup, movie, spectrum, missing, folder, notes, bar.update, beside.finished)
            return
        assert field_path
        key = uuid.uuid4().hex, json.dumps(job.setup.config), job.backend_for_workers, folder.path, field_path
        for block, error in completed(client, partial(_write_block_on_worker, movie_key=key), missing):
            if error:
                raise error
            beside.finished(block)
            bar.update(len(block))


def write_result_figures(figures: Mapping[str, Task[bytes | None]], folder: Path) -> None:
    for name, drawn in figures.items():
        if drawn.result:
            store(drawn.result, folder / f"{name}.png", overwrite=True)


def _draw_missing_figures(folder: Folder) -> None:
    """Add the figures to a run that was finished without them, or has lost some."""
    shown = Shown.of(read_result(folder.result))
    manifest = folder.outputs.manifest()
    for name in FIGURES:
        path = folder.path / name
        if not path.exists() and (picture := as_png(path.stem, shown)):
            with defer_signals():
                store(picture, path, overwrite=False)
                manifest.record([name])


def _write_video(job: Job, movie: Movie, folder: Folder, progress: bool) -> None:
    pictures = job.setup.pictures
    if pictures.video:
        path = folder.work / f"movie{pictures.video.suffix}"
        write_movie(movie, path, pictures.video, pictures.video_fov, None, True, progress)
    if filming := job.setup.filming:
        path = folder.work / f"movie{filming.suffix}"
        filming.write(lambda: movie._renderer.source, job.backend.request, path, True, True, progress)


def run_job(
    job: Job,
    path: Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    figures: bool = True,
    client: Client | None = None,
    helpers: Helpers | None = None,
    shared_field: WorkDirectory | None = None,
    notes: Sequence[str] = (),
    inputs: Collection[Path] = (),
) -> Result:
    """With a Dask `client`, its workers render the frames. A survey passes the field that its cases share.

    `notes` are the warnings that the configuration drew, which are stored with those of the run.
    """
    folder = Folder(path.absolute(), job, resume, overwrite, figures, inputs)
    notes = list(notes)
    on_disk = bool(client) or job.builds_field_in(folder.field)
    field = shared_field or (folder.field if on_disk else None)
    if not (resume and folder.result.exists()):  # a finished run needs no room
        _require_disk(job, folder, field is folder.field)
    with folder.directory.locked():
        if not folder.begin(owns_field=shared_field is None):
            if figures:
                _draw_missing_figures(folder)
            return read_result(path)
        with noting_warnings(notes), job.backend.releasing_staging():
            job.backend.prepare(job.modules)
            job.require_room_for_camera()
            setup = job.setup
            movie = job.movie(job.source(field, progress))
            early = mean_disk_visibilities(setup, movie), observed(setup, movie, folder.work)
            beside = Beside(setup, folder, helpers or Helpers(), figures, *early)
            _render_blocks(job, movie, folder, beside, notes, progress, client, field.title if field else None)
            _write_video(job, movie, folder, progress)  # before the result, which stores its warnings
            assemble(setup, movie, folder, beside, notes, job.density_factor)
            write_result_figures(beside.figures, folder.work)
            check_signals()
            folder.publish()
    return read_result(path)


def run(
    config: PathLike | Mapping[str, object],
    folder: PathLike,
    *,
    overrides: Overrides = (),
    backend: BackendName = "auto",
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    figures: bool = True,
) -> Result:
    """Do what `aartgpu run` does, in `folder`, and return its result.

    `config` is a preset's name, the path of a TOML file or of AART's params.py, or a mapping of the same tables.
    `overrides` maps keys such as "view.spin" to values. With `resume`, an interrupted run goes on, and a finished one
    is only read. With `overwrite`, it starts again and replaces what is there. With both, it keeps what it can.
    `workers` or the address of a Dask `scheduler` spreads the frames. Warnings are stored in the result.
    Without `figures`, no pictures are drawn.
    """
    path, progress, figures = (
        as_path(folder),
        validation.flag("progress", progress),
        validation.flag("figures", figures),
    )
    resume = validation.flag("resume", resume)
    overwrite = validation.flag("overwrite", overwrite)
    with started_helpers(figures) as helpers:  # first, so that they load their libraries meanwhile
        with noting_warnings(notes := list[str]()):
            settings = read_settings(config, overrides)
            job = Job(resolve(settings), backend)
            warn_of_replaced_defaults(settings, job.setup.config)
            warn_of_unused("run", job.given, default_config_of(config))
        spread = workers is not None or scheduler is not None
        cluster = connect(job.backend_for_workers, workers, scheduler) if spread else nullcontext()
        with cluster as client, dropping_camera():
            return run_job(
                job,
                path,
                resume=resume,
                overwrite=overwrite,
                progress=progress,
                figures=figures,
                client=client,
                helpers=helpers,
                notes=notes,
                inputs=existing_files(config),
            )
