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

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_TICK_QUALITY = 0.5  # a tick shows only a direction and a rough strength
# Each unit's name, its count in a day, and the least time in days for which it is used.
_TIME_UNITS = ("d", 1.0, 2.0), ("h", 24.0, 2 / 24), ("min", 1440.0, 2 / 1440), ("s", 86400.0, 0.0)


def format_number(number: float) -> str:
    """Write a number to two digits, with a power of ten if it is very small or large."""
    digits, _, power = f"{number:.1e}".partition("e")
    if not number or -4 < int(power) < 5:
        return np.format_float_positional(float(f"{number:.2g}"), trim="-")
    return f"{digits.removesuffix('.0')}×10{str(int(power)).translate(_SUPERSCRIPTS)}".removeprefix("1×")


def time_formatter(times: np.ndarray, sky: Sky | None) -> Callable[[float], str]:
    """Make a function that labels a time, in one unit for the whole film and with decimals to tell frames apart."""
    factor = 1.0
    unit = "M"
    if sky:
        longest = abs(times).max() * days_per_m(sky)
        unit, per_day = next((name, per_day) for name, per_day, least in _TIME_UNITS if longest >= least)
        factor = per_day * days_per_m(sky)
    step = factor * (abs(np.diff(times)).mean() if np.ptp(times) else abs(times[0]) / 100)
    decimals = int(np.clip(-math.floor(math.log10(step) + 1e-9), 0, 9)) if step else 0

    def label(time: float) -> str:
        value = round(time * factor, decimals) + 0.0  # which turns -0.0 into 0.0
        return f"t = {value:.{decimals}f} {unit}".replace("-", "−")

    return label


def round_length(most: float) -> float:
    """Give the largest length up to `most` that is 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(most))
    return power * max(step for step in (1, 2, 5) if step * power <= most * (1 + 1e-9))


def critical_points(pose: CameraPose, pixels: tuple[int, int], spacing: float) -> np.ndarray:
    """Give x + iy along as much of the critical curve as can be in the picture, about `spacing` pixels apart."""
    pixel = pose.fov / pixels[0]
    centre = complex(*pose.centre)
    reach = pixel * (math.hypot(*pixels) / 2 + spacing)
    half_angle = math.asin(reach / abs(centre)) if reach < abs(centre) else math.pi
    count = 2 * int(np.clip(half_angle * min(5.0, abs(centre) + reach) / (pixel * spacing), 4, 4096))
    angle = np.angle(centre) + np.linspace(-half_angle, half_angle, count + 1)
    points = critical_radius(pose.view, angle) * np.exp(1j * angle)
    return (points - centre) * np.exp(1j * math.radians(pose.roll)) / pixel + complex(*pixels) / 2


class PolarizationTicks:
    """Ticks along the polarization, from a coarse picture of Q and U that has one pixel for each."""

    def __init__(self, scene: PreparedScene, pixels: tuple[int, int], is_still: bool) -> None:
        width, height = pixels
        self._backend = scene.backend
        self._columns = max(round(width / max(min(pixels) / 28, 12)), 1)
        self._cell = width / self._columns
        self._rows = max(int(height / self._cell), 1)
        self._bottom = (height - self._cell * self._rows) / 2
        self._renderer = FrameRenderer(scene, (self._columns, self._rows), "stokes", _TICK_QUALITY, is_still)
        self._strongest = 0.0

    def probe(self, pose: CameraPose, time: float) -> None:
        """Let one frame count toward the polarized intensity that gets the longest tick."""
        with self._backend.active():
            stokes = self._backend.to_host(self._renderer.render(pose, time, self._renderer.blank()))
        self._strongest = max(self._strongest, float(np.hypot(*stokes).max()))

    def lines(self, pose: CameraPose, time: float) -> Array:
        """Give the ends of one frame's ticks, on the backend."""
        stokes = self._renderer.render(pose, time, self._renderer.blank())
        roll = math.radians(pose.roll)
        scale = 1 / (self._strongest or 1)
        lines = self._backend.xp.empty((self._columns * self._rows, 4), dtype=np.float64)
        place_ticks(
            self._backend,
            len(lines),
            self._columns,
            self._rows,
            0.0,
            self._bottom,
            self._cell,
            scale,
            math.cos(roll),
            math.sin(roll),
            stokes,
            lines,
        )
        return lines


class Overlays:
    """All the overlays of a look. Make and use it while its backend is active."""

    def __init__(
        self,
        scene: PreparedScene,
        pixels: tuple[int, int],
        look: Look,
        peak: float,
        sky: Sky,
        times: np.ndarray,
        ticks: PolarizationTicks | None,
    ) -> None:
        self._backend = scene.backend
        self._pixels = pixels
        self._look = look
        self._peak = peak
        self._ticks = ticks
        self._rasterizer = OverlayRasterizer(self._backend, pixels)
        self._format_time = time_formatter(times, sky if look.units == "sky" else None)
        self._pose_of_curve: CameraPose | None = None
        self._curve: list[Array] = []

    def _draw_critical_curve(self, pose: CameraPose) -> None:
        if self._pose_of_curve != pose:
            points = critical_points(pose, self._pixels, 8 * self._rasterizer.line_width)
            lines = np.column_stack([points[:-1], points[1:]]).view(np.float64)
            # Lines that touch must go in different launches, so the even ones are drawn before the odd ones.
            self._curve = [self._backend.to_device(lines[first::2]) for first in (0, 1)]
            self._pose_of_curve = pose
        for separate_lines in self._curve:
            self._rasterizer.draw_lines(separate_lines)

    def _draw_scale_bar(self, pose: CameraPose) -> None:
        is_on_sky = self._look.units == "sky"
        fov_unit = pose.view.theta_g if is_on_sky else 1.0
        unit = "μas" if is_on_sky else "M"
        length = round_length(0.2 * fov_unit * pose.fov)
        em = self._rasterizer.em
        self._rasterizer.draw_bar(em, em, length / (fov_unit * pose.fov) * self._pixels[0])
        self._rasterizer.draw_text(f"{format_number(length)} {unit}", em, 1.5 * em)

    @cached_property
    def _colour_bar(self) -> tuple[Array, list[str]]:
        """Intensities that come out as the colour bar, and its labels from the bottom up."""
        width, height = self._pixels
        look = self._look
        rows = max(round(0.4 * height), 1)
        level = (np.arange(rows) + 0.5) / rows
        if look.color_by == "intensity":
            values = share_at(look, level)[None]
            labels = [format_number(self._peak * share) for share in share_at(look, np.array([0, 0.5, 1]))]
        else:
            hue = np.floor(3 * level) if look.color_by == "layer" else 2 * level
            values = np.maximum(1 - abs(hue - np.arange(3)[:, None]), 0)
            labels = [f"n = {n}, {n + 3}" for n in range(3)] if look.color_by == "layer" else ["g = 0.5", "1", "1.5"]
        bar = self._peak * values[..., None].repeat(min(round(0.6 * self._rasterizer.em), width), axis=2)
        return self._backend.to_device(bar, np.float32), labels

    def _draw_colour_bar(self, picture: Array) -> None:
        bar, labels = self._colour_bar
        em = self._rasterizer.em
        width, height = self._pixels
        rows, columns = bar.shape[1:]
        left = max(width - em - columns, 0)
        bottom = min(em, height - rows)
        picture[:, bottom : bottom + rows, left : left + columns] = bar
        levels = (1 / 6, 0.5, 5 / 6) if self._look.color_by == "layer" else (0, 0.5, 1)
        for label, level in zip(labels, levels, strict=True):
            self._rasterizer.draw_text(label, left - 0.4 * em, bottom + level * (rows - 0.72 * em), 1.0)

    def draw(self, picture: Array, pose: CameraPose, time: float) -> Array:
        """Draw one frame's overlay, and return it. A colour bar goes into the picture itself."""
        rasterizer = self._rasterizer
        wanted = self._look.overlays
        rasterizer.overlay.fill(0)
        if self._ticks:
            rasterizer.draw_lines(self._ticks.lines(pose, time))
        if "critical_curve" in wanted:
            self._draw_critical_curve(pose)
        if "scale" in wanted:
            self._draw_scale_bar(pose)
        if "colorbar" in wanted:
            self._draw_colour_bar(picture)
        if "time" in wanted:
            rasterizer.draw_text(self._format_time(time), rasterizer.em, self._pixels[1] - 1.72 * rasterizer.em)
        return rasterizer.overlay
