"""Writing a film part by part, in a work directory from which it resumes."""

import math
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from .._core.errors import warn
from .._core.manifest import FileSet, listed, named_like
from .._core.progress import progress_bar
from .._core.resources import require_disk
from .._core.resume import THIS_PROGRAM, Settings, WorkDirectory, WorkKind, first_difference
from .processor import FrameProcessor
from .writers import PART, SCRATCH, VideoWriter

THUMBNAILS = "the thumbnails"  # the setting that stands for a source and a flow, which may be any functions
_SAME_THUMBNAIL = 1e-4  # of its brightest part. Backends, and a GPU's atomic sums, differ by less
_DARK = 1e-12  # of the brightest frame. Below this, float32 leaves only rounding


def _difference(before: Settings, now: Settings) -> str | None:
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


def _needs_frames(reel: VideoWriter, work: WorkDirectory, settings: Settings) -> bool:
    """Begin the film. One that was finished is opened again if some of its files are gone."""
    program = {**THIS_PROGRAM, "the encoder": reel.method}
    if work.begin(settings, program):
        return True
    changed = sorted(set(reel.outputs.names) - work.outputs_in_place())
    all_exist = all((reel.outputs.folder / name).exists() for name in changed)
    if changed and (work.overwrite or not all_exist):
        work.extend(settings, program)
        return True
    if changed:
        warn(f"the film is finished, but these files have changed since, and are left: {listed(changed)}", UserWarning)
    return False


def write_film(
    reel: VideoWriter, work: WorkDirectory, settings: Settings, prepare: Callable[[], FrameProcessor], progress: bool
) -> list[Path]:
    """Write the parts that are missing, and return the film's files. A finished film never calls `prepare`."""
    with work.locked():
        if _needs_frames(reel, work, settings):
            frames = reel.parts[-1].stop
            missing = reel.missing(work.path, work.outputs_in_place())
            needed = reel.bytes_a_pixel * math.prod(reel.pixels) * frames
            kept = sum(path.stat().st_size for path in named_like(work.path, PART))
            require_disk(needed - kept, work.path, str(reel.path), "use fewer frames or pixels, or another disk")
            finisher = prepare()
            peak = finisher.probed_peak()
            if "peak" not in work.state:  # another backend would find other last digits
                work.remember(peak=peak)
            finished = finisher.frames(reel.layout, work.state["peak"])
            done = frames - sum(map(len, missing))
            with finisher.backend.releasing_staging(), progress_bar("film", frames, progress, done=done) as bar:
                reel.write(work.path, missing, lambda index: (finished(index), bar.update())[0])
            work.publish(reel.assemble(work.path))
    return [reel.outputs.folder / name for name in reel.outputs.names]
