"""A film's frames in a look: one colour scale for them all, and each as the bytes that an encoder takes."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.errors import warn
from .._core.signals import check_signals
from .._vlbi.sky import Sky
from .colours import ColourMapper, PendingFrame, PixelFormat
from .look import Look
from .overlays import Overlays, PolarizationTicks
from .render import FrameRenderer, FrameSequence

_PROBES = 7  # frames from which the colour scale is set
_PROBE_PIXELS = 400  # on their longer side
_PROBE_QUALITY = 0.5  # a percentile needs no exact pixels
_THUMBNAIL_PIXELS = 32  # on the longer side
_THUMBNAIL_QUALITY = 0.25
_PARTS = 4  # of a thumbnail, each way
# Of a probe's brightest. Fainter pixels do not count toward the percentile, so that empty sky changes nothing.
_LIT = 1e-3


class Thumbnails(NamedTuple):
    """What is kept of a very small picture of each frame."""

    flux: np.ndarray  # shaped (frame, part of the picture)
    tops: np.ndarray  # the top of the colour scale that each would need


def _flux_by_part(picture: np.ndarray) -> list[float]:
    """Sum a picture in a few blocks, to six digits."""
    strips = np.array_split(picture.astype(np.float64), _PARTS)
    return [float(f"{part.sum():.6g}") for strip in strips for part in np.array_split(strip, _PARTS, axis=1)]


class FrameProcessor:
    """The step from a film's intensities to its finished frames, with their colours and overlays."""

    def __init__(self, sequence: FrameSequence, look: Look, sky: Sky) -> None:
        self._sequence = sequence
        self._look = look
        self._sky = sky
        self.backend = sequence.scene.backend
        self._ticks = None
        if "ticks" in look.overlays:
            self._ticks = PolarizationTicks(sequence.scene, sequence.pixels, sequence.is_still)

    def _small_renderer(self, longer_side: int, quality: float) -> FrameRenderer:
        sequence = self._sequence
        shrink = max(max(sequence.pixels) / longer_side, 1)
        width, height = (max(round(count / shrink), 1) for count in sequence.pixels)
        return FrameRenderer(sequence.scene, (width, height), "intensity", quality, sequence.is_still)

    def _top(self, picture: np.ndarray) -> float:
        """Give the look's percentile of the lit pixels, or 0 for a dark picture."""
        if not picture.any():
            return 0.0
        return float(np.percentile(picture[picture > _LIT * picture.max()], self._look.percentile))

    @cached_property
    def thumbnails(self) -> Thumbnails:
        """A thumbnail of every frame, since a flare may fall between any few. Frames that are all alike need one."""
        sequence = self._sequence
        is_steady = sequence.scene.source.is_stationary and not sequence.path.moves
        renderer = self._small_renderer(_THUMBNAIL_PIXELS, _THUMBNAIL_QUALITY)
        flux = []
        tops = []
        for index in range(1 if is_steady else len(sequence.times)):
            check_signals()
            picture = sequence.render_to_host(renderer, index)
            flux.append(_flux_by_part(picture))
            tops.append(self._top(picture))
        return Thumbnails(np.array(flux), np.array(tops))

    def probed_peak(self) -> float:
        """Find the top of the colour scale, from some evenly spaced frames and the brightest. It also scales ticks."""
        sequence = self._sequence
        if self._look.peak and not self._ticks:
            return self._look.peak
        indices = set(np.linspace(0, len(sequence.times) - 1, _PROBES).round().astype(int).tolist())
        if len(indices) < len(sequence.times):
            # A small bright spot is diluted in a thumbnail's pixel, but still shows in its flux.
            indices.add(int(self.thumbnails.tops.argmax()))
            indices.add(int(self.thumbnails.flux.sum(axis=1).argmax()))
        renderer = self._small_renderer(_PROBE_PIXELS, _PROBE_QUALITY)
        top = 0.0
        for index in sorted(indices):
            top = max(top, self._top(sequence.render_to_host(renderer, index)))
            if self._ticks:
                self._ticks.probe(*sequence.pose_and_time(index))
        if not (top or self._look.peak):
            warn("every frame of the film is dark: look elsewhere, or at other times")
        return self._look.peak or top or 1.0

    def frames(self, pixel_format: PixelFormat, peak: float) -> Callable[[int], PendingFrame]:
        """Make a function that starts to render and colour the frame with a given index."""
        sequence = self._sequence
        scene = sequence.scene
        look = self._look
        colour = ColourMapper(self.backend, look, peak, pixel_format)
        renderer = sequence.renderer
        if look.color_by != "intensity":
            renderer = FrameRenderer(scene, sequence.pixels, look.color_by, sequence.quality, sequence.is_still)
        overlays = None
        with self.backend.active():
            picture = renderer.blank()
            if look.overlays:
                overlays = Overlays(scene, sequence.pixels, look, peak, self._sky, sequence.times, self._ticks)

        def frame(index: int) -> PendingFrame:
            pose, time = sequence.pose_and_time(index)
            with self.backend.active():
                renderer.render(pose, time, picture)
                overlay = overlays.draw(picture, pose, time) if overlays else None
                return colour(picture, overlay)

        return frame
