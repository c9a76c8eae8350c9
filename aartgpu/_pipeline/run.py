"""A whole run, from a configuration to a folder: the field, the frames, the result file and the figures.

`run_job` holds the order of the stages. The frames are measured in measure.py and saved in run_blocks.py, while
run_background.py fits rings and draws figures. output.py then writes the result, and run_folder.py moves it into place.
"""

import json
import logging
import math
import uuid
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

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
from .._imaging.movie import Movie, movies_at
from .._io.fields import read_field
from .._io.results import Result, read_result
from .canvas import write_encoded_figure
from .figures import FigureData, figure_as_png
from .job import Job, releasing_camera
from .measure import mean_disk_visibilities
from .output import write_result
from .process_pool import PoolTask, ProcessPool
from .run_background import BackgroundTasks, start_process_pool
from .run_blocks import disk_bytes_needed, is_block_saved, split_into_blocks, write_blocks
from .run_folder import FIGURE_NAMES, RunFolder
from .run_observation import simulate_observation
from .workers import Client, connect, run_on_workers, worker_backend

_logger = logging.getLogger(__name__)


class _WorkerRequest(NamedTuple):
    """What a Dask worker needs in order to make a run's movie for itself."""

    run_id: str  # new for every run, so that a worker never reuses the movie of an earlier one
    config: str  # as JSON
    backend: str
    folder: Path
    field_path: Path


class _WorkerState(NamedTuple):
    """What a Dask worker keeps between the blocks of a run."""

    job: Job
    folder: RunFolder
    movie: Movie
    spectrum: list[Movie]
    notes: list[str]


@lru_cache(maxsize=1)
def _prepare_worker(request: _WorkerRequest) -> _WorkerState:
    """Make the movie on a worker, once for all its blocks of a run."""
    notes: list[str] = []
    with noting_warnings(notes):
        job = Job(json.loads(request.config), worker_backend(request.backend))
        folder = RunFolder(request.folder, job)
        folder.require_current()
        # Only the run itself may build the field, which a later run's would otherwise be mistaken for.
        field = read_field(request.field_path) if job.problem else job.field(None, progress=False)
        movie = job.movie(job.source_on(field))
        return _WorkerState(job, folder, movie, movies_at(movie, job.setup.frequencies), notes)


def _write_block_on_worker(block: range, request: _WorkerRequest) -> None:
    state = _prepare_worker(request)
    with noting_warnings(state.notes):
        write_blocks(state.job.setup, state.movie, state.spectrum, [block], state.folder, state.notes)


def _render_blocks(
    job: Job,
    movie: Movie,
    folder: RunFolder,
    background: BackgroundTasks,
    notes: list[str],
    progress: bool,
    client: Client | None,
    field_path: Path | None,
) -> None:
    """Render the blocks of frames that are not saved yet, here or on the workers of `client`."""
    frame_count = len(job.setup.times)
    missing = []
    for block in split_into_blocks(frame_count):
        if is_block_saved(folder, block):
            background.block_finished(block)
        else:
            missing.append(block)
    saved_count = frame_count - sum(map(len, missing))
    _logger.info("rendering %d frames, of which %d are saved already", frame_count, saved_count)
    with progress_bar("frames", frame_count, progress, done=saved_count) as bar:
        if client is None:
            spectrum = movies_at(movie, job.setup.frequencies)
            write_blocks(job.setup, movie, spectrum, missing, folder, notes, bar.update, background.block_finished)
            return
        assert field_path
        config = json.dumps(job.setup.config)
        request = _WorkerRequest(uuid.uuid4().hex, config, job.backend_for_workers, folder.path, field_path)
        for block, error in run_on_workers(client, partial(_write_block_on_worker, request=request), missing):
            if error:
                raise error
            background.block_finished(block)
            bar.update(len(block))


def _require_disk_space(job: Job, folder: RunFolder, builds_field: bool) -> None:
    """Refuse a run whose remaining work would not fit on the disk."""
    saved_bytes = sum(path.stat().st_size for path in folder.work.rglob("*") if path.is_file())
    field_bytes = 8.0 * math.prod(job.problem.shape) if job.problem and builds_field else 0
    advice = "store fewer frames, pixels or baselines, or use another disk"
    require_disk(disk_bytes_needed(job.setup) + field_bytes - saved_bytes, folder.path, "this run", advice)


def write_result_figures(figures: Mapping[str, PoolTask[bytes | None]], folder: Path) -> None:
    """Wait for each figure, and write those that apply to this run."""
    for name, task in figures.items():
        if task.result:
            write_encoded_figure(task.result, folder / f"{name}.png", overwrite=True)


def _draw_missing_figures(folder: RunFolder) -> None:
    """Add the figures to a run that was finished without them, or has lost some."""
    data = FigureData.of(read_result(folder.result))
    manifest = folder.outputs.manifest()
    for name in FIGURE_NAMES:
        path = folder.path / name
        if path.exists():
            continue
        content = figure_as_png(path.stem, data)
        if content:
            with defer_signals():
                write_encoded_figure(content, path, overwrite=False)
                manifest.record([name])


def _write_video(job: Job, movie: Movie, folder: RunFolder, progress: bool) -> None:
    """Write any video, from the run's own camera or as a film that is traced afresh."""
    pictures = job.setup.pictures
    filming = job.setup.filming
    if pictures.video or filming:
        _logger.info("writing the video")
    if pictures.video:
        path = folder.work / f"movie{pictures.video.suffix}"
        write_movie(movie, path, pictures.video, pictures.video_fov, peak=None, overwrite=True, progress=progress)
    if filming:
        path = folder.work / f"movie{filming.suffix}"
        source = movie._renderer.source
        filming.write(lambda: source, job.backend.request, path, resume=True, overwrite=True, progress=progress)


def run_job(
    job: Job,
    path: Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    figures: bool = True,
    client: Client | None = None,
    pool: ProcessPool | None = None,
    shared_field: WorkDirectory | None = None,
    notes: Sequence[str] = (),
    inputs: Collection[Path] = (),
) -> Result:
    """Start or resume a job in the folder `path`, and return its result.

    With a Dask `client`, its workers render the frames. A `pool` fits the rings and draws the figures meanwhile. A
    survey passes the field that its cases share. `notes` are the warnings that the configuration drew, which are stored
    with those of the run.
    """
    setup = job.setup
    folder = RunFolder(path.absolute(), job, resume, overwrite, figures, inputs)
    notes = list(notes)
    field = shared_field
    if field is None and (client or job.builds_field_in(folder.field)):  # workers can only read it from a file
        field = folder.field
    if not (resume and folder.result.exists()):  # a finished run needs no room
        _require_disk_space(job, folder, builds_field=field is folder.field)
    with folder.directory.locked():
        if not folder.begin(owns_field=shared_field is None):
            _logger.info("the run in %s is finished already", folder.path)
            if figures:
                _draw_missing_figures(folder)
            return read_result(path)
        _logger.info("running in %s, on the backend %s", folder.path, job.backend.name)
        with noting_warnings(notes), job.backend.releasing_staging():
            job.backend.prepare(job.kernel_modules)
            job.require_room_for_camera()
            movie = job.movie(job.source(field, progress))
            mean_disk = mean_disk_visibilities(setup, movie)
            observation = simulate_observation(setup, movie, folder.work)
            background = BackgroundTasks(setup, folder, pool or ProcessPool(), figures, mean_disk, observation)
            _render_blocks(job, movie, folder, background, notes, progress, client, field.title if field else None)
            _write_video(job, movie, folder, progress)  # before the result, which stores its warnings
            _logger.info("writing the result")
            write_result(setup, movie, folder, background, notes, job.density_factor)
            write_result_figures(background.figures, folder.work)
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
    path = as_path(folder)
    progress = validation.flag("progress", progress)
    figures = validation.flag("figures", figures)
    resume = validation.flag("resume", resume)
    overwrite = validation.flag("overwrite", overwrite)
    with start_process_pool(figures) as pool:  # first, so that its processes load their libraries meanwhile
        notes: list[str] = []
        with noting_warnings(notes):
            settings = read_settings(config, overrides)
            job = Job(resolve(settings), backend)
            warn_of_replaced_defaults(settings, job.setup.config)
            warn_of_unused("run", job.given, default_config_of(config))
        uses_dask = workers is not None or scheduler is not None
        cluster = connect(job.backend_for_workers, workers, scheduler) if uses_dask else nullcontext()
        with cluster as client, releasing_camera():
            return run_job(
                job,
                path,
                resume=resume,
                overwrite=overwrite,
                progress=progress,
                figures=figures,
                client=client,
                pool=pool,
                notes=notes,
                inputs=existing_files(config),
            )
