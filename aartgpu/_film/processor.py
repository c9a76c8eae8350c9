"""A take's frames in a look: one colour scale for them all, and each as the bytes that an encoder takes."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.errors import warn
from .._core.signals import check_signals
from .._vlbi.sky import Sky
from .colours import ColourMapper, PixelFormat
from .ffmpeg import PendingFrame
from .look import Look
from .overlays import Overlays, Ticks
from .render import FrameRenderer, FrameSequence

_PROBES, _PROBE_PIXELS = 7, 400  # frames from which the colour scale is set, and their longer side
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
    strips = np.array_split(picture.astype(np.float64), _PARTS)
    return [float(f"{part.sum():.6g}") for strip in strips for part in np.array_split(strip, _PARTS, axis=1)]


class FrameProcessor:
    def __init__(self, take: FrameSequence, look: Look, sky: Sky) -> None:
        self._take, self._look, self._sky = take, look, sky
        self.backend = take.subject.backend
        self._ticks = Ticks(take.subject, take.pixels, take.still) if "ticks" in look.overlays else None

    def _small_painter(self, longer_side: int, quality: float) -> FrameRenderer:
        take = self._take
        shrink = max(max(take.pixels) / longer_side, 1)
        width, height = (max(round(count / shrink), 1) for count in take.pixels)
        return FrameRenderer(take.subject, (width, height), "intensity", quality, take.still)

    def _top(self, picture: np.ndarray) -> float:
        """Give the look's percentile of the lit pixels, or 0 for a dark picture."""
        if not picture.any():
            return 0.0
        return float(np.percentile(picture[picture > _LIT * picture.max()], self._look.percentile))

    @cached_property
    def thumbnails(self) -> Thumbnails:
        """Glance at every frame, since a flare may fall between any few. Frames that are all alike need one glance."""
        take = self._take
        is_steady = take.subject.source.is_stationary and not take.path.moves
        painter = self._small_painter(_THUMBNAIL_PIXELS, _THUMBNAIL_QUALITY)
        flux = []
        tops = []
        for index in range(1 if is_steady else len(take.times)):
            check_signals()
            picture = take.on_host(painter, index)
            flux.append(_flux_by_part(picture))
            tops.append(self._top(picture))
        return Thumbnails(np.array(flux), np.array(tops))

    def probed_peak(self) -> float:
        """Find the top of the colour scale, from some evenly spaced frames and the brightest. It also scales ticks."""
        take = self._take
        if self._look.peak and not self._ticks:
            return self._look.peak
        indices = set(np.linspace(0, len(take.times) - 1, _PROBES).round().astype(int).tolist())
        if len(indices) < len(take.times):
            # A small bright spot is diluted in a thumbnail's pixel, but still shows in its flux.
            indices.add(int(self.thumbnails.tops.argmax()))
            indices.add(int(self.thumbnails.flux.sum(axis=1).argmax()))
        painter = self._small_painter(_PROBE_PIXELS, _PROBE_QUALITY)
        top = 0.0
        for index in sorted(indices):
            top = max(top, self._top(take.on_host(painter, index)))
            if self._ticks:
                self._ticks.probe(*take.frame(index))
        if not (top or self._look.peak):
            warn("every frame of the film is dark: look elsewhere, or at other times")
        return self._look.peak or top or 1.0

    def frames(self, layout: PixelFormat, peak: float) -> Callable[[int], PendingFrame]:
        take, look, backend = self._take, self._look, self.backend
        painter, colourer = take.painter, ColourMapper(backend, look, peak, layout)
        if look.color_by != "intensity":
            painter = FrameRenderer(take.subject, take.pixels, look.color_by, take.quality, take.still)
        with backend.active():
            picture = painter.blank()
            overlays = (
                Overlays(take.subject, take.pixels, look, peak, self._sky, take.times, self._ticks)
                if look.overlays
                else None
            )

        def frame(index: int) -> PendingFrame:
            shot, time = take.frame(index)
            with backend.active():
                painter.paint(shot, time, picture)
                return colourer(picture, overlays.draw(picture, shot, time) if overlays else None)

        return frame
