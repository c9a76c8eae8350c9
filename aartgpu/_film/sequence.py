"""A subject, a camera's path and the frames' times: what a `Film` holds."""

import numpy as np

from .._core.errors import InputError
from .camera_path import CameraPath, Shot
from .render import Painter
from .scene import Subject

_WORTH_KEEPING = 3  # frames: storing rays costs about as much as tracing them twice


class Take:
    def __init__(
        self, subject: Subject, path: CameraPath, times: np.ndarray, pixels: tuple[int, int], quality: float
    ) -> None:
        self.subject, self.path, self.times, self.pixels, self.quality = subject, path, times, pixels, quality
        self.still = not path.moves and len(times) >= _WORTH_KEEPING
        self.painter = Painter(subject, pixels, "intensity", quality, self.still)

    def frame(self, index: int) -> tuple[Shot, float]:
        return self.path(index / max(len(self.times) - 1, 1)), float(self.times[index])

    def on_host(self, painter: Painter, index: int) -> np.ndarray:
        with (backend := self.subject.backend).active():
            picture = backend.to_host(painter.paint(*self.frame(index), painter.blank()))[0]
        if not (peak := picture.max()) < 1e30:
            raise InputError(f"the image peaks at {peak:.1g}, near the limits of float32: scale the source toward 1")
        return picture
