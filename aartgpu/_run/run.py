"""A whole run: field, frames, result file, pictures."""

import json
import math
import uuid
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from .._imaging.movie import Movie
from .._io.results import FILE_NAME, Result, read_result
from .._io.video import write_styled
from .._progress import progress_bar
from .._resources import require_disk
from . import blocks
from .assemble import assemble
from .cluster import completed, worker_backend
from .figures import write_result_figures
from .folder import Folder
from .job import Job


def _require_disk(job: Job, folder: Folder, field_path: Path | None) -> None:
    kept = sum(path.stat().st_size for path in folder.work.rglob("*") if path.is_file())
    field = 8.0 * math.prod(job.problem.shape) if job.problem and field_path and field_path.parent == folder.work else 0
    advice = "store fewer frames, pixels or baselines, or use another disk"
    require_disk(blocks.bytes_needed(job) + field - kept, folder.path, "this run", advice)


@lru_cache(maxsize=1)
def _worker_movie(run_id: str, config: str, backend: str, field_path: Path) -> tuple[Job, Movie, list[str]]:
    """A worker prepares the movie once for all its blocks of a run."""
    notes: list[str] = []
    with blocks.noting_warnings(notes):
        job = Job(json.loads(config), worker_backend(backend))
        return job, job.movie(job.source(job.field(field_path, progress=False))), notes


def _write_block_on_worker(block: range, work: Path, movie_key: tuple[Any, ...]) -> None:
    job, movie, notes = _worker_movie(*movie_key)
    with blocks.noting_warnings(notes):
        blocks.write_block(job, movie, block, work, notes, lambda: None)


def run(
    job: Job, path: Path, *, resume: bool = False, overwrite: bool = False, progress: bool = True, figures: bool = True,
    client: Any = None, shared_field: Path | None = None,
) -> Result:  # fmt: skip
    """With a Dask `client`, its workers render the frames. A survey passes the field that its cases share."""
    folder, notes = Folder(path.absolute()), list[str]()
    field_path = shared_field or (folder.work / "field.h5" if client or job.field_needs_disk else None)
    _require_disk(job, folder, field_path)
    with folder.claimed(job, resume, overwrite) as unfinished, blocks.noting_warnings(notes):
        if unfinished:
            modules = [
                "emission",
                "sources",
                "pixels",
                *["fourier"] * bool(job.cuts),
                *["field", "krylov"] * bool(job.problem),
            ]
            job.backend.prepare(modules)
            job.camera()  # first, so that one too large is refused before the field is built
            source = job.source(job.field(field_path, progress))
            movie, frames = job.movie(source), len(job.times)
            missing = [
                block for block in blocks.split(frames) if not blocks.is_complete(blocks.block_file(folder.work, block))
            ]
            with progress_bar("frames", frames, progress, done=frames - sum(map(len, missing))) as bar:
                if client is None:
                    for block in missing:
                        blocks.write_block(job, movie, block, folder.work, notes, bar.update)
                else:
                    key = uuid.uuid4().hex, json.dumps(job.config), job.backend_for_workers, field_path
                    task = partial(_write_block_on_worker, work=folder.work, movie_key=key)
                    for block, error in completed(client, task, missing):
                        if error:
                            raise error
                        bar.update(len(block))
            assemble(job, source, movie, folder.work, folder.work / FILE_NAME, notes)
            if job.video:
                write_styled(
                    movie, folder.work / f"movie{job.video.suffix}", job.video, job.video_fov, None, True, progress
                )
            if figures:
                write_result_figures(read_result(folder.work), folder.work, overwrite=True)
            folder.publish(job)
    return read_result(path)
