"""Writing a film part by part, in a work directory from which it resumes."""

import logging
import math
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from .._core.errors import warn
from .._core.manifest import FileSet, listed, named_like
from .._core.progress import progress_bar
from .._core.resources import require_disk
from .._core.resume import THIS_PROGRAM, Settings, WorkDirectory, WorkKind, first_difference
from .colours import PendingFrame
from .processor import FrameProcessor
from .writers import PART, SCRATCH, VideoWriter

THUMBNAILS = "the thumbnails"  # the setting that stands for a source and a flow, which may be any functions
_SAME_THUMBNAIL = 1e-4  # of its brightest part. Backends, and a GPU's atomic sums, differ by less
_DARK = 1e-12  # of the brightest frame. Below this, float32 leaves only rounding


def _difference(before: Settings, now: Settings) -> str | None:
    """Say how a film differs from the one that was begun, or give None if it is the same."""
    named = first_difference({**before, THUMBNAILS: None}, {**now, THUMBNAILS: None})
    if named or THUMBNAILS not in now:
        return named
    old = np.array(before.get(THUMBNAILS, []), float)
    new = np.array(now[THUMBNAILS], float)
    if old.shape != new.shape:
        return "its source or its flow has changed"
    limit = _SAME_THUMBNAIL * old.max(axis=1) + _DARK * old.max()
    changed = np.flatnonzero(abs(new - old).max(axis=1) > limit)
    return f"its source or its flow has changed, as frame {changed[0]} shows" if changed.size else None


FILM = WorkKind("film", PART, SCRATCH, _difference)


def film_work(
    outputs: FileSet, path: Path, resume: bool, overwrite: bool, inputs: Collection[Path] = ()
) -> WorkDirectory:
    """Give the work directory of the film `path`, which consists of the files `outputs`."""
    return WorkDirectory(FILM, outputs._replace(inputs=inputs), path, resume, overwrite)


def _needs_frames(writer: VideoWriter, work: WorkDirectory, settings: Settings) -> bool:
    """Begin the film, and tell whether it needs any work. A finished one does if some of its files are gone."""
    program = {**THIS_PROGRAM, "the encoder": writer.method}
    if work.begin(settings, program):
        return True
    changed = sorted(set(writer.outputs.names) - work.outputs_in_place())
    all_exist = all((writer.outputs.folder / name).exists() for name in changed)
    if changed and (work.overwrite or not all_exist):
        work.extend(settings, program)
        return True
    if changed:
        warn(f"the film is finished, but these files have changed since, and are left: {listed(changed)}", UserWarning)
    return False


def _write_missing_parts(
    writer: VideoWriter, work: WorkDirectory, prepare: Callable[[], FrameProcessor], progress: bool
) -> None:
    frames = writer.parts[-1].stop
    missing = writer.missing(work.path, work.outputs_in_place())
    done = frames - sum(map(len, missing))
    if done:
        logging.getLogger(__name__).info("resuming the film %s, with %d of %d frames done", writer.path, done, frames)
    else:
        logging.getLogger(__name__).info("rendering %d frames for the film %s", frames, writer.path)
    needed = writer.bytes_per_pixel * math.prod(writer.pixels) * frames
    kept = sum(path.stat().st_size for path in named_like(work.path, PART))
    require_disk(needed - kept, work.path, str(writer.path), "use fewer frames or pixels, or another disk")
    processor = prepare()
    peak = processor.probed_peak()
    if "peak" not in work.state:  # another backend would find other last digits
        work.remember(peak=peak)
    start_frame = processor.frames(writer.pixel_format, work.state["peak"])
    with processor.backend.releasing_staging(), progress_bar("film", frames, progress, done=done) as bar:

        def counted_frame(index: int) -> PendingFrame:
            frame = start_frame(index)
            bar.update()
            return frame

        writer.write(work.path, missing, counted_frame)


def write_film(
    writer: VideoWriter, work: WorkDirectory, settings: Settings, prepare: Callable[[], FrameProcessor], progress: bool
) -> list[Path]:
    """Write the parts that are missing, and return the film's files. A finished film never calls `prepare`."""
    with work.locked():
        if _needs_frames(writer, work, settings):
            _write_missing_parts(writer, work, prepare, progress)
            work.publish(writer.assemble(work.path))
    return [writer.outputs.folder / name for name in writer.outputs.names]
