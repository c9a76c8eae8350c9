"""Coordinates for an image of the disk or of a cone: an angle that picks a line, and a distance along it.

Along each line the source radius only grows. For the equator the lines are spokes from the origin. A ray meets a cone
with p_θ² = β² + opening (α² / sin²θ - a²), so those that graze it lie on an ellipse round the origin, or on a hyperbola
if the observer is outside the cone. The lines start on that ellipse, or are hyperbolas of the same family. Either way
the area element is proportional to p_θ, which cancels the peak of the path length.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import Backend, kernel
from .._backend.results import DeviceResult
from .cone import EQUATOR, Cone, ConeMotion
from .lensing_bands import bisected, contours
from .radial import RadialMotion
from .view import Observer, View, observer_of

_EIGHTHS = tuple(np.arange(9) * np.pi / 4)  # the axes and the corners
# A cap on the path length leaves a kink close to a grazing edge, at a place that depends on the flow.
_GRADED = np.pi / 2.0 ** np.arange(8, 1, -1)
_TOWARD_EDGES = (0.0, *_GRADED, np.pi / 2, *(np.pi - _GRADED[::-1]), np.pi)
_NEARLY_GRAZING = 0.1  # radians from the α axis, within which the path length peaks for an observer near the cone


def point_on(line: np.ndarray, curved: bool, distance: ArrayLike) -> np.ndarray:
    """α + iβ. The twin of cuda/geodesics/line.cuh."""
    reach = np.sqrt(np.square(distance) + line[2])
    return np.asarray(line[0] * reach + 1j * line[1] * (distance if curved else reach))


def _in_upper_half(points: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
    near = points[points.imag > -margin]
    return np.arctan2(np.maximum(near.imag, 0) + 0.0, near.real), abs(near)


def cone_band_crossing(
    o: Observer, cone: Cone, first: int, folds: int, place: np.ndarray, distance: np.ndarray
) -> tuple[RadialMotion, np.ndarray]:
    """With the pass that each ray makes. The twin of cuda/geodesics/band_coordinates.cuh."""
    passes = first + (distance < 0) * (2 if cone.opening < 0 else 1)
    polar = ConeMotion(o, cone, place.real, place.imag, passes)
    return polar.flight(polar.mino_time(), (distance < 0) & (polar.eta > 0) if folds else polar.eta <= 0), passes


@kernel("geodesics/cone", cost=64)
def trace_sheet_contours(part: slice, *arguments: Array) -> None:
    o, cone, (first, folds, steps, low, high) = Observer(*arguments[:4]), Cone(*arguments[4:7]), arguments[7:12]
    *line, level, distance = (array[part] for array in arguments[12:])
    high = np.full(len(level), high + folds)
    for _ in range(steps):
        middle = np.sqrt(low * high)
        place = point_on(np.array(line), cone.opening < 0, middle - folds)
        met, _ = cone_band_crossing(o, cone, first, folds, place, middle - folds)
        beyond = met.escaped | ~met.captured & (met.r > level)
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    distance[:] = high - folds


@dataclass(frozen=True)
class BandCoordinates:
    """Of crossing n of the equator. It covers the angles between its `borders`, and the distances within `span`."""

    view: View
    n: int
    order: int  # of its image: 0 for the direct one
    cone: float = EQUATOR
    borders: tuple[float, ...] = _EIGHTHS
    span: tuple[float, float] = 0.0, math.inf

    @property
    def curved(self) -> bool:
        return False

    @property
    def grazed(self) -> bool:
        """Whether rays graze its cone, or nearly, along its first and last lines."""
        return False

    def contours(
        self, backend: Backend, angle: np.ndarray, levels: ArrayLike, bits: int = 52
    ) -> DeviceResult[np.ndarray]:
        """The distances, shaped (level, angle), at which the lines pass each source radius."""
        return contours(backend, self.view, self.n, angle, levels, bits)

    def lines(self, angle: np.ndarray) -> np.ndarray:
        """The three numbers of each, as `point_on` takes them."""
        return np.array([np.cos(angle), np.sin(angle), 0 * angle])

    def turning(self, angle: np.ndarray) -> np.ndarray:
        """How fast the lines turn on the screen."""
        return np.ones(angle.shape)

    def point(self, angle: np.ndarray, distance: ArrayLike) -> np.ndarray:
        return point_on(self.lines(angle), self.curved, distance)

    def tangent(self, angle: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """The rate of `point` along a line."""
        x, y, hollow2 = self.lines(angle)
        rate = distance / np.sqrt(distance**2 + hollow2 + 1e-300)
        return np.asarray(x * rate + 1j * y * (1 if self.curved else rate))

    def speed(self, angle: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """The size of its rate from line to line."""
        return distance

    def coordinates(self, points: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """The angles and distances of those within `margin` of the half turn from its first border."""
        angle, radius = _in_upper_half(points * np.exp(-1j * self.borders[0]), margin)
        return self.borders[0] + angle, radius

    def area(self, angle: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Of the screen, for each unit of angle and of distance."""
        return np.asarray(self.turning(angle) * np.sqrt(distance**2 + self.curved * self.lines(angle)[2]))

    def clipped(self, angle: np.ndarray, distance: np.ndarray, half_width: float) -> np.ndarray:
        """To its span, and to a square round the origin."""
        x, y, hollow2 = self.lines(angle)
        across, up = (half_width / np.maximum(abs(each), 1e-30) for each in (x, y))
        edge = np.sqrt(np.maximum(np.minimum(across**2 - hollow2, up**2 - hollow2 * (not self.curved)), 0))
        return np.asarray(np.clip(np.clip(distance, -edge, edge), *self.span))


@dataclass(frozen=True)
class ConeBandCoordinates(BandCoordinates):
    """Half of one whole image of a cone, for angles from 0 to π. At positive distances it lies on the side `up`.

    Only the direct image of the near cone `folds`: it goes on to negative distances, where its rays are vortical.
    """

    up: int = 1
    first_pass: int = 0
    folds: bool = False

    @property
    def _cone(self) -> Cone:
        return Cone.of(self.view, self.cone)

    @property
    def curved(self) -> bool:
        return self._cone.opening < 0

    @property
    def grazed(self) -> bool:
        return _is_grazed(self._cone)

    def contours(
        self, backend: Backend, angle: np.ndarray, levels: ArrayLike, bits: int = 52
    ) -> DeviceResult[np.ndarray]:
        sheet = *observer_of(self.view), *self._cone, self.first_pass, int(self.folds)
        return bisected(backend, trace_sheet_contours, sheet, self.lines(angle), levels, bits)

    def lines(self, angle: np.ndarray) -> np.ndarray:
        return lines_toward(self.view.spin, self._cone, self.up, angle)

    def turning(self, angle: np.ndarray) -> np.ndarray:
        return asymptote_of(self._cone) * np.sin(angle) if self.curved else super().turning(angle)

    def speed(self, angle: np.ndarray, distance: np.ndarray) -> np.ndarray:
        return np.asarray(abs(self.point(angle + 1e-7, distance) - self.point(angle - 1e-7, distance)) / 2e-7)

    def coordinates(self, points: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """A point beyond a grazing edge is moved onto it."""
        if self.curved:
            turn = np.arctan2(points.real, np.sqrt(points.imag**2 - self.view.spin**2 * self._cone.opening))
            angle = np.arccos(np.clip(turn / asymptote_of(self._cone), -1, 1))
            return angle, points.imag / self.lines(angle)[1]
        angle, radius = _in_upper_half(points if self.up > 0 else points.conj(), margin)
        return angle, np.sqrt(np.maximum(radius**2 - self.lines(angle)[2], 0)) * (1 if self.span[1] else -1)


def _is_grazed(cone: Cone) -> bool:
    return cone.opening < (_NEARLY_GRAZING * cone.sine) ** 2


def asymptote_of(cone: Cone) -> float:
    """The angle from the β axis at which far rays graze a cone that is seen from outside."""
    return math.atan2(cone.sine, math.sqrt(abs(cone.opening)))


def lines_toward(a: float, cone: Cone, up: int, angle: np.ndarray) -> np.ndarray:
    if cone.opening < 0:
        turn = asymptote_of(cone) * np.cos(angle)
        return np.array([np.sin(turn), up * np.cos(turn), -a * a * cone.opening / np.cos(turn) ** 2])
    x, y = np.cos(angle), up * np.sin(angle)
    return np.array([x, y, a * a * cone.opening / (cone.opening * (x / cone.sine) ** 2 + y * y + 1e-300)])


def cone_band_coordinates_of(view: View, angle: float, n: int) -> Iterator[ConeBandCoordinates]:
    o, cone = observer_of(view), Cone.of(view, angle)
    near, curved = cone.is_near(o), cone.opening < 0
    borders = _TOWARD_EDGES if _is_grazed(cone) else _EIGHTHS[:5]
    for toward, first in zip((1, -1), cone.first_passes(o), strict=True):
        number, up = first + n, toward * int(o.hemisphere)
        order = 2 * (n // 2) + ((toward > 0) != near) if curved else number - near
        sheet = ConeBandCoordinates(view, n, order, angle, borders, up=up, first_pass=number)
        if near and order == 0:
            sheet = replace(sheet, folds=True, span=(-math.inf if curved else 0.0, math.inf))
        yield sheet
        if near and not curved and number == 2:  # a vortical ray that has turned crosses again
            yield replace(sheet, order=0, first_pass=1, folds=True, span=(-math.inf, 0.0))


def band_coordinates_of(view: View, cone: float, n: int) -> list[BandCoordinates]:
    """Together they cover the rays that have a crossing n, each once."""
    return [BandCoordinates(view, n, n)] if cone == EQUATOR else list(cone_band_coordinates_of(view, cone, n))
