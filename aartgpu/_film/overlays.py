"""What is drawn over a film: its time, a scale bar, a colour bar, polarization ticks and the critical curve."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._backend.arrays import Array
from .._geodesics.critical_curve import critical_radius
from .._vlbi.sky import Sky, days_per_m
from .camera_path import CameraPose
from .look import Look, share_at
from .rasterizer import OverlayRasterizer, place_ticks
from .render import FrameRenderer
from .scene import PreparedScene

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_TICK_QUALITY = 0.5  # a tick shows only a direction and a rough strength
_CLOCKS = (2.0, 1.0, "d"), (2 / 24, 24.0, "h"), (2 / 1440, 1440.0, "min"), (0.0, 86400.0, "s")  # from so many days on


def plain(number: float) -> str:
    """To two digits."""
    digits, _, power = f"{number:.1e}".partition("e")
    if not number or -4 < int(power) < 5:
        return np.format_float_positional(float(f"{number:.2g}"), trim="-")
    return f"{digits.removesuffix('.0')}×10{str(int(power)).translate(_RAISED)}".removeprefix("1×")


def clock(times: np.ndarray, sky: Sky | None) -> Callable[[float], str]:
    """In one unit for the whole film, and with the decimals that tell its frames apart."""
    factor, unit = 1.0, "M"
    if sky:
        longest = abs(times).max() * days_per_m(sky)
        factor, unit = next((per_day * days_per_m(sky), name) for least, per_day, name in _CLOCKS if longest >= least)
    step = factor * (abs(np.diff(times)).mean() if np.ptp(times) else abs(times[0]) / 100)
    decimals = int(np.clip(-math.floor(math.log10(step) + 1e-9), 0, 9)) if step else 0
    return lambda time: f"t = {round(time * factor, decimals) + 0.0:.{decimals}f} {unit}".replace("-", "−")


def round_length(most: float) -> float:
    """1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(most))
    return power * max(step for step in (1, 2, 5) if step * power <= most * (1 + 1e-9))


def critical_points(shot: CameraPose, pixels: tuple[int, int], spacing: float) -> np.ndarray:
    """x + iy along as much of the critical curve as can be in the picture, about `spacing` pixels apart."""
    pixel, centre = shot.fov / pixels[0], complex(*shot.centre)
    reach = pixel * (math.hypot(*pixels) / 2 + spacing)
    half = math.asin(reach / abs(centre)) if reach < abs(centre) else math.pi
    count = 2 * int(np.clip(half * min(5.0, abs(centre) + reach) / (pixel * spacing), 4, 4096))
    angle = np.angle(centre) + np.linspace(-half, half, count + 1)
    points = critical_radius(shot.view, angle) * np.exp(1j * angle)
    return (points - centre) * np.exp(1j * math.radians(shot.roll)) / pixel + complex(*pixels) / 2


class Ticks:
    """From a picture of Q and U with one pixel for each."""

    def __init__(self, subject: PreparedScene, pixels: tuple[int, int], still: bool) -> None:
        self._backend, self._pixels = subject.backend, pixels
        columns = max(round(pixels[0] / max(min(pixels) / 28, 12)), 1)
        self._cell = pixels[0] / columns
        self._grid = columns, max(int(pixels[1] / self._cell), 1)
        self._painter, self._strongest = FrameRenderer(subject, self._grid, "stokes", _TICK_QUALITY, still), 0.0

    def probe(self, shot: CameraPose, time: float) -> None:
        with self._backend.active():
            stokes = self._backend.to_host(self._painter.paint(shot, time, self._painter.blank()))
        self._strongest = max(self._strongest, float(np.hypot(*stokes).max()))

    def lines(self, shot: CameraPose, time: float) -> Array:
        stokes, roll = self._painter.paint(shot, time, self._painter.blank()), math.radians(shot.roll)
        lines = self._backend.xp.empty((math.prod(self._grid), 4), dtype=np.float64)
        place = 0.0, (self._pixels[1] - self._cell * self._grid[1]) / 2, self._cell, 1 / (self._strongest or 1)
        place_ticks(self._backend, len(lines), *self._grid, *place, math.cos(roll), math.sin(roll), stokes, lines)
        return lines


class Overlays:
    """Make and use it while its backend is active."""

    def __init__(
        self,
        subject: PreparedScene,
        pixels: tuple[int, int],
        look: Look,
        peak: float,
        sky: Sky,
        times: np.ndarray,
        ticks: Ticks | None,
    ) -> None:
        self._backend, self._pixels, self._look, self._peak, self._ticks = subject.backend, pixels, look, peak, ticks
        self._ink, self._clock = (
            OverlayRasterizer(self._backend, pixels),
            clock(times, sky if look.units == "sky" else None),
        )
        self._curve: tuple[CameraPose, list[Array]] | None = None

    def _draw_curve(self, shot: CameraPose) -> None:
        if not (self._curve and self._curve[0] == shot):
            points = critical_points(shot, self._pixels, 8 * self._ink.line)
            lines = np.column_stack([points[:-1], points[1:]]).view(np.float64)
            self._curve = shot, [self._backend.to_device(lines[first::2]) for first in (0, 1)]
        for apart in self._curve[1]:
            self._ink.lines(apart)

    def _draw_scale(self, shot: CameraPose) -> None:
        scale, unit = (shot.view.theta_g, "μas") if self._look.units == "sky" else (1.0, "M")
        length, em = round_length(0.2 * scale * shot.fov), self._ink.em
        self._ink.bar(em, em, length / (scale * shot.fov) * self._pixels[0])
        self._ink.write(f"{plain(length)} {unit}", em, 1.5 * em)

    @cached_property
    def _legend(self) -> tuple[Array, list[str]]:
        """Intensities that come out as the colour bar, and its labels from the bottom up."""
        (width, height), look = self._pixels, self._look
        level = (np.arange(max(round(0.4 * height), 1)) + 0.5) / max(round(0.4 * height), 1)
        if look.color_by == "intensity":
            values = share_at(look, level)[None]
            labels = [plain(self._peak * share) for share in share_at(look, np.array([0, 0.5, 1]))]
        else:
            hue = np.floor(3 * level) if look.color_by == "layer" else 2 * level
            values = np.maximum(1 - abs(hue - np.arange(3)[:, None]), 0)
            labels = [f"n = {n}, {n + 3}" for n in range(3)] if look.color_by == "layer" else ["g = 0.5", "1", "1.5"]
        bar = self._peak * values[..., None].repeat(min(round(0.6 * self._ink.em), width), axis=2)
        return self._backend.to_device(bar, np.float32), labels

    def _draw_legend(self, picture: Array) -> None:
        (bar, labels), em, (width, height) = self._legend, self._ink.em, self._pixels
        rows, columns = bar.shape[1:]
        left, bottom = max(width - em - columns, 0), min(em, height - rows)
        picture[:, bottom : bottom + rows, left : left + columns] = bar
        for label, place in zip(
            labels, (1 / 6, 0.5, 5 / 6) if self._look.color_by == "layer" else (0, 0.5, 1), strict=True
        ):
            self._ink.write(label, left - 0.4 * em, bottom + place * (rows - 0.72 * em), 1.0)

    def draw(self, picture: Array, shot: CameraPose, time: float) -> Array:
        """Returns the ink. A colour bar goes into the picture itself."""
        ink, wanted = self._ink, self._look.overlays
        ink.plane.fill(0)
        if self._ticks:
            ink.lines(self._ticks.lines(shot, time))
        if "critical_curve" in wanted:
            self._draw_curve(shot)
        if "scale" in wanted:
            self._draw_scale(shot)
        if "colorbar" in wanted:
            self._draw_legend(picture)
        if "time" in wanted:
            ink.write(self._clock(time), ink.em, self._pixels[1] - 1.72 * ink.em)
        return ink.plane
