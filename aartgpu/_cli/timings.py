"""How long each stage takes on a backend, at about a third of the paper's size."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from .._core.errors import AccuracyWarning
from .._fluid.flows import Flow
from .._geodesics.view import View
from .._imaging.camera import Camera
from .._matern.disk import FluctuatingDisk
from .._matern.field import Field
from .._matern.generate import matern_field
from .._sources.grid import frames_of
from .._sources.profiles import JohnsonSU

T = TypeVar("T")
_VIEW, _FLOW = View(0.94, 17), Flow(0.95, 0.95, 0.95)
LONGEST, FIELD, FRAMES = 400, (64, 256, 256), 8  # Gλ, and cells


def _timed(action: Callable[[], T]) -> tuple[float, T]:
    """The second time, when kernels and plans are ready. Each action must end by waiting for the device."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        action()
        start = time.perf_counter()
        result = action()
    return time.perf_counter() - start, result


def _finished_field(backend: str) -> Field:
    frames_of(field := matern_field(_VIEW, _FLOW, FIELD, 128, 40, backend=backend))[-1]
    return field


def timings(backend: str) -> Iterator[tuple[str, float]]:
    """Each stage's name and seconds."""
    seconds, camera = _timed(partial(Camera.for_baselines, _VIEW, LONGEST, 3, 40, backend))
    yield "camera", seconds
    seconds, field = _timed(partial(_finished_field, backend))
    yield "Matérn field", seconds
    disk = FluctuatingDisk(JohnsonSU(cutoff=12), field, interpolation="cubic")
    seconds, movie = _timed(partial(camera.movie, disk, _FLOW, np.arange(FRAMES)))
    yield "preparing a movie", seconds
    yield "a frame", _timed(movie.light_curve)[0] / FRAMES
    image, cuts = movie[0], (np.linspace(0, LONGEST, 1000), np.arange(0, 180, 5))
    yield "36 cuts", _timed(partial(image.visibility, *cuts))[0]
    yield "a picture", _timed(image.to_grid)[0]
    yield "a Radon profile", _timed(partial(image.radon, 30))[0]
