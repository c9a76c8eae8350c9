"""The settings of a video from a camera's own movie."""

from dataclasses import dataclass

from .._core import validation
from .._core.units import Unit
from .look import Look

FRAME_RATE = Unit("frames a second", {"Hz": 1})
LARGEST = 4096
SUFFIXES = ".mp4", ".gif"


@dataclass(frozen=True)
class Style:
    """Checked before any long work starts."""

    suffix: str
    pixels: tuple[int, int]
    fps: float
    look: Look

    def __post_init__(self) -> None:
        validation.choice("the file type of a video", self.suffix, SUFFIXES)
        size = tuple(validation.integer("pixels", count, 2, LARGEST) for count in self.pixels)
        validation.store(self, pixels=size, fps=validation.real("fps", self.fps, 0.1, 240, unit=FRAME_RATE))
        validation.optional_module("imageio_ffmpeg", "video", "writing a video")
