"""How a film or a video looks: its colour scale and overlays, and the settings of a video from a camera's movie."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import get_args

import numpy as np

from .._core import validation
from .._core.errors import InputError
from .._core.types import ColorBy, Overlay, OverlayUnits, Stretch
from .._core.units import FRAME_RATE

LARGEST = 4096  # pixels a side, of a video from a camera's movie
SUFFIXES = ".mp4", ".gif"


@dataclass(frozen=True)
class Look:
    """The colours of a film, on one scale for all its frames, and what is drawn over them.

    The top of the scale is `peak`, or else the `percentile` of the lit pixels at its brightest. The `stretch` is the
    "power" `gamma`, or a "log" or an "asinh" over `dynamic_range`. `color_by` "layer" or "redshift" takes the hue
    from those, in place of `colormap`. `overlays` are any of "time", "scale", "colorbar", "ticks" and "critical_curve",
    and their `units` are "M", or hours or days and μas for "sky".
    """

    colormap: str = "afmhot"
    _: KW_ONLY
    stretch: Stretch = "power"
    gamma: float = 0.5
    dynamic_range: float = 100.0
    percentile: float = 99.5
    peak: float | None = None
    color_by: ColorBy = "intensity"
    overlays: Sequence[Overlay] = ()
    units: OverlayUnits = "M"

    def __post_init__(self) -> None:
        import matplotlib

        validation.choice("colormap", self.colormap, matplotlib.colormaps)
        for name, kind in ("stretch", Stretch), ("color_by", ColorBy), ("units", OverlayUnits):
            validation.choice(name, getattr(self, name), get_args(kind))
        overlays = [self.overlays] if isinstance(self.overlays, str) else self.overlays
        if not isinstance(overlays, Sequence | set | frozenset):
            raise InputError(f"overlays must be a list of names such as 'time', not {overlays!r}")
        validation.store(
            self,
            gamma=validation.positive("gamma", self.gamma, 10),
            dynamic_range=validation.real("dynamic_range", self.dynamic_range, 2, 1e6),
            percentile=validation.real("percentile", self.percentile, 1, 100),
            peak=None if self.peak is None else validation.positive("peak", self.peak),
            overlays=tuple(sorted({validation.choice("an overlay", name, get_args(Overlay)) for name in overlays})),
        )


def level_of(look: Look, share: np.ndarray) -> np.ndarray:
    """Give the level in the colour map, from 0 to 1, of intensities that are this share of the peak."""
    if look.stretch == "power":
        return share**look.gamma
    if look.stretch == "log":
        return np.log(np.maximum(share * look.dynamic_range, 1)) / np.log(look.dynamic_range)
    return np.arcsinh(share * look.dynamic_range) / np.arcsinh(look.dynamic_range)


def share_at(look: Look, level: np.ndarray) -> np.ndarray:
    """Invert `level_of`: give the share of the peak that has this level."""
    if look.stretch == "power":
        return level ** (1 / look.gamma)
    if look.stretch == "log":
        return look.dynamic_range ** (level - 1)
    return np.sinh(level * np.arcsinh(look.dynamic_range)) / look.dynamic_range


@dataclass(frozen=True)
class VideoStyle:
    """The settings of a video from a camera's own movie, which are checked before any long work starts."""

    suffix: str
    pixels: tuple[int, int]
    fps: float
    look: Look

    def __post_init__(self) -> None:
        validation.choice("the file type of a video", self.suffix, SUFFIXES)
        size = tuple(validation.integer("pixels", count, 2, LARGEST) for count in self.pixels)
        validation.store(self, pixels=size, fps=validation.real("fps", self.fps, 0.1, 240, unit=FRAME_RATE))
        validation.optional_module("imageio_ffmpeg", "video", "writing a video")
