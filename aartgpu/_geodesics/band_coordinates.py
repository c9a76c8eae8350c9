"""Coordinates for a lensing band of the equator or of a cone: an angle that picks a line, and a distance along it.

Along each line the source radius only grows. For the equator the lines run out from the origin. A ray meets a cone
with p_θ² = β² + opening (α² / sin²θ - a²), so those that graze it lie on an ellipse round the origin, or on a hyperbola
if the observer is outside the cone. The lines start on that ellipse, or are hyperbolas of the same family. Either way
the area element is proportional to p_θ, which cancels the peak of the path length.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import Backend, kernel
from .._backend.results import DeviceResult
from .._core.numerics import bisect, geometric_mean
from .cone import EQUATOR, Cone, ConeMotion
from .lensing_bands import contours, search_lines
from .radial import RadialMotion
from .view import Observer, View, observer_of

_EIGHTHS = tuple(np.arange(9) * np.pi / 4)  # the axes and the corners
# A cap on the path length leaves a kink close to a grazing edge, at a place that depends on the flow.
_GRADED = np.pi / 2.0 ** np.arange(8, 1, -1)
_TOWARD_EDGES = (0.0, *_GRADED, np.pi / 2, *(np.pi - _GRADED[::-1]), np.pi)
_NEARLY_GRAZING = 0.1  # radians from the α axis, within which the path length peaks for an observer near the cone


def point_on(line: np.ndarray, curved: bool, distance: ArrayLike) -> np.ndarray:
    """Give α + iβ at a distance d along a line (x, y, h²). This is the reference for cuda/geodesics/line.cuh.

    A straight line is (x + iy) √(d² + h²), which starts h from the origin. A `curved` one is x √(d² + h²) + iyd.
    """
    x, y, offset2 = line
    reach = np.sqrt(np.square(distance) + offset2)
    return np.asarray(x * reach + 1j * y * (distance if curved else reach))


def _polar_in_upper_half(points: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the angles, from 0 to π, and the radii of those points α + iβ that have β > -`margin`."""
    near = points[points.imag > -margin]
    beta = np.maximum(near.imag, 0) + 0.0  # which turns -0.0 into 0.0
    return np.arctan2(beta, near.real), abs(near)


class ConeBand(NamedTuple):
    """Half of one whole image of a cone, as in cuda/geodesics/band_coordinates.cuh. See `ConeBandCoordinates`."""

    observer: Observer
    cone: Cone
    first_pass: int
    folds: int


def cone_band_crossing(
    observer: Observer, cone: Cone, first_pass: int, folds: int, place: np.ndarray, distance: np.ndarray
) -> tuple[RadialMotion, np.ndarray]:
    """Trace the rays at α + iβ = `place` to the cone, and give their radial motion and the pass that each makes.

    `distance` is theirs along their lines. Those at negative distances make a later pass.
    """
    later_pass = first_pass + (2 if cone.opening < 0 else 1)
    passes = np.where(distance < 0, later_pass, first_pass)
    polar = ConeMotion(observer, cone, place.real, place.imag, passes)
    # Only vortical rays belong to the part beyond a fold, and none to a band that has no fold.
    lost = (distance < 0) & (polar.eta > 0) if folds else polar.eta <= 0
    return polar.radial_motion(polar.mino_time(), lost), passes


@kernel("geodesics/cone", cost=64)
def trace_cone_contours(
    part: slice,
    band: ConeBand,
    steps: int,
    nearest: Array,
    farthest: float,
    x: Array,
    y: Array,
    offset2: Array,
    level: Array,
    distance: Array,
) -> None:
    """Find the distance along each line at which the band's crossing passes the radius `level`.

    A band that folds starts beyond a distance of -1, so 1 is added to keep the bracket positive.
    """
    observer, cone, first_pass, folds = band
    line = np.array([x[part], y[part], offset2[part]])

    def is_beyond(middle: np.ndarray) -> np.ndarray:
        place = point_on(line, cone.opening < 0, middle - folds)
        radial, _ = cone_band_crossing(observer, cone, first_pass, folds, place, middle - folds)
        return radial.escaped | (~radial.captured & (radial.r > level[part]))

    _, high = bisect(is_beyond, nearest, np.full(line.shape[1], farthest + folds), steps, geometric_mean)
    distance[part] = high - folds


@dataclass(frozen=True)
class BandCoordinates:
    """Polar coordinates for crossing n of the equator.

    They cover the angles between the first and the last of `borders`, and the distances within `span`.
    """

    view: View
    n: int
    order: int  # of its subimage: 0 for the direct one
    cone: float = EQUATOR
    borders: tuple[float, ...] = _EIGHTHS
    span: tuple[float, float] = 0.0, math.inf

    @property
    def curved(self) -> bool:
        """Whether the lines are hyperbolas."""
        return False

    @property
    def grazed(self) -> bool:
        """Whether rays graze the cone, or nearly, along the first and the last line."""
        return False

    def contours(
        self, backend: Backend, angle: np.ndarray, levels: ArrayLike, bits: int = 52
    ) -> DeviceResult[np.ndarray]:
        """Find the distances, shaped (level, angle), at which the lines pass each source radius."""
        return contours(backend, self.view, self.n, angle, levels, bits)

    def lines(self, angle: np.ndarray) -> np.ndarray:
        """Give the three numbers of each line, as `point_on` takes them."""
        return np.array([np.cos(angle), np.sin(angle), 0 * angle])

    def turning(self, angle: np.ndarray) -> np.ndarray:
        """Give the radians by which the lines turn on the screen, for each radian of `angle`."""
        return np.ones(angle.shape)

    def point(self, angle: np.ndarray, distance: ArrayLike) -> np.ndarray:
        """Give α + iβ."""
        return point_on(self.lines(angle), self.curved, distance)

    def tangent(self, angle: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Give the derivative of `point` by the distance."""
        x, y, offset2 = self.lines(angle)
        rate = distance / np.sqrt(distance**2 + offset2 + 1e-300)
        return np.asarray(x * rate + 1j * y * (1 if self.curved else rate))

    def speed(self, angle: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Give the size of the derivative of `point` by the angle."""
        return distance

    def coordinates(self, points: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """Invert `point`, for those points that are within `margin` of the half turn from the first border."""
        angle, radius = _polar_in_upper_half(points * np.exp(-1j * self.borders[0]), margin)
        return self.borders[0] + angle, radius

    def area(self, angle: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Give the area of the screen for each unit of angle and of distance."""
        _, _, offset2 = self.lines(angle)
        if not self.curved:
            offset2 = np.zeros_like(offset2)
        return np.asarray(self.turning(angle) * np.sqrt(distance**2 + offset2))

    def clipped(self, angle: np.ndarray, distance: np.ndarray, half_width: float) -> np.ndarray:
        """Clip distances to the span, and to a square round the origin."""
        x, y, offset2 = self.lines(angle)
        # The squares of the distances at which a line leaves the square, through a side and through the top or bottom.
        to_side2 = (half_width / np.maximum(abs(x), 1e-30)) ** 2 - offset2
        to_top2 = (half_width / np.maximum(abs(y), 1e-30)) ** 2
        if not self.curved:
            to_top2 = to_top2 - offset2
        edge = np.sqrt(np.maximum(np.minimum(to_side2, to_top2), 0))
        return np.asarray(np.clip(np.clip(distance, -edge, edge), *self.span))


@dataclass(frozen=True)
class ConeBandCoordinates(BandCoordinates):
    """Coordinates for half of one whole image of a cone, with angles from 0 to π.

    At positive distances, β has the sign `up`. Only the direct image of the near cone `folds`: it goes on to negative
    distances, where its rays are vortical.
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
        band = ConeBand(observer_of(self.view), self._cone, self.first_pass, int(self.folds))
        return search_lines(backend, trace_cone_contours, (band,), self.lines(angle), levels, bits)

    def lines(self, angle: np.ndarray) -> np.ndarray:
        return lines_toward(self.view.spin, self._cone, self.up, angle)

    def turning(self, angle: np.ndarray) -> np.ndarray:
        if self.curved:
            return asymptote_of(self._cone) * np.sin(angle)
        return super().turning(angle)

    def speed(self, angle: np.ndarray, distance: np.ndarray) -> np.ndarray:
        return np.asarray(abs(self.point(angle + 1e-7, distance) - self.point(angle - 1e-7, distance)) / 2e-7)

    def coordinates(self, points: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """Invert `point`. A point beyond a grazing edge is moved onto it."""
        if self.curved:
            from_beta_axis = np.arctan2(points.real, np.sqrt(points.imag**2 - self.view.spin**2 * self._cone.opening))
            angle = np.arccos(np.clip(from_beta_axis / asymptote_of(self._cone), -1, 1))
            _, y, _ = self.lines(angle)
            return angle, points.imag / y
        angle, radius = _polar_in_upper_half(points if self.up > 0 else points.conj(), margin)
        _, _, offset2 = self.lines(angle)
        sign = -1 if self.span[1] == 0 else 1  # the part beyond a fold has only negative distances
        return angle, np.sqrt(np.maximum(radius**2 - offset2, 0)) * sign


def _is_grazed(cone: Cone) -> bool:
    return cone.opening < (_NEARLY_GRAZING * cone.sine) ** 2


def asymptote_of(cone: Cone) -> float:
    """Give the angle from the β axis at which far rays graze a cone that is seen from outside."""
    return math.atan2(cone.sine, math.sqrt(abs(cone.opening)))


def lines_toward(a: float, cone: Cone, up: int, angle: np.ndarray) -> np.ndarray:
    """Give the lines of a cone's band, as `point_on` takes them, on the side where β has the sign `up`."""
    if cone.opening < 0:
        from_beta_axis = asymptote_of(cone) * np.cos(angle)
        offset2 = -a * a * cone.opening / np.cos(from_beta_axis) ** 2
        return np.array([np.sin(from_beta_axis), up * np.cos(from_beta_axis), offset2])
    x = np.cos(angle)
    y = up * np.sin(angle)
    offset2 = a * a * cone.opening / (cone.opening * (x / cone.sine) ** 2 + y * y + 1e-300)  # where p_θ = 0
    return np.array([x, y, offset2])


def cone_band_coordinates_of(view: View, angle: float, n: int) -> Iterator[ConeBandCoordinates]:
    """List the coordinates that together cover crossing n of the cone at this polar angle."""
    observer = observer_of(view)
    cone = Cone.of(view, angle)
    is_near = cone.is_near(observer)
    curved = cone.opening < 0
    borders = _TOWARD_EDGES if _is_grazed(cone) else _EIGHTHS[:5]
    # Rays set out toward the observer's pole on one half of the screen, and away from it on the other.
    for toward_pole, first_pass in zip((True, False), cone.first_passes(observer), strict=True):
        pass_number = first_pass + n
        up = int(observer.hemisphere if toward_pole else -observer.hemisphere)
        if curved:
            order = 2 * (n // 2) + (0 if toward_pole == is_near else 1)
        else:
            order = pass_number - 1 if is_near else pass_number
        band = ConeBandCoordinates(view, n, order, angle, borders, up=up, first_pass=pass_number)
        if is_near and order == 0:
            band = replace(band, folds=True, span=(-math.inf if curved else 0.0, math.inf))
        yield band
        if is_near and not curved and pass_number == 2:  # a vortical ray that has turned crosses again
            yield replace(band, order=0, first_pass=1, folds=True, span=(-math.inf, 0.0))


def band_coordinates_of(view: View, cone: float, n: int) -> list[BandCoordinates]:
    """List the coordinates that together cover the rays that have a crossing n, each ray once."""
    if cone == EQUATOR:
        return [BandCoordinates(view, n, n)]
    return list(cone_band_coordinates_of(view, cone, n))
