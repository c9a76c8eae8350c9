"""Time each stage on a backend for `aartgpu doctor --verify`, at about a third of the paper's size."""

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
_VIEW = View(0.94, 17)
_FLOW = Flow(0.95, 0.95, 0.95)
MAX_BASELINE = 400  # Gλ
FIELD_SHAPE = 64, 256, 256  # cells in t, x and y
_FRAMES = 8


def _time_second_call(action: Callable[[], T]) -> tuple[float, T]:
    """Give the seconds and the result of an action's second call, when its kernels and plans are ready.

    The action must end by waiting for the device.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        action()
        start = time.perf_counter()
        result = action()
    return time.perf_counter() - start, result


def _finished_field(backend: str) -> Field:
    field = matern_field(_VIEW, _FLOW, FIELD_SHAPE, 128, 40, backend=backend)
    frames_of(field)[-1]  # reading a frame waits for the device
    return field


def timings(backend: str) -> Iterator[tuple[str, float]]:
    """Run the stages in turn, and give the name and the seconds of each."""
    seconds, camera = _time_second_call(partial(Camera.for_baselines, _VIEW, MAX_BASELINE, 3, 40, backend))
    yield "camera", seconds
    seconds, field = _time_second_call(partial(_finished_field, backend))
    yield "Matérn field", seconds
    disk = FluctuatingDisk(JohnsonSU(cutoff=12), field, interpolation="cubic")
    seconds, movie = _time_second_call(partial(camera.movie, disk, _FLOW, np.arange(_FRAMES)))
    yield "preparing a movie", seconds
    seconds, _ = _time_second_call(movie.light_curve)
    yield "a frame", seconds / _FRAMES

    image = movie[0]
    baselines = np.linspace(0, MAX_BASELINE, 1000)
    angles = np.arange(0, 180, 5)
    seconds, _ = _time_second_call(partial(image.visibility, baselines, angles))
    yield "36 cuts", seconds
    seconds, _ = _time_second_call(image.to_grid)
    yield "a picture", seconds
    seconds, _ = _time_second_call(partial(image.radon, 30))
    yield "a Radon profile", seconds
