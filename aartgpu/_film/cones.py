"""A picture of cones, from a fitted camera's nodes that cover just its frame with cells about a pixel wide."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from .._backend.arrays import Array
from .._backend.results import gather
from .._geodesics.band_coordinates import BandCoordinates, band_coordinates_of
from .._geodesics.cone import EQUATOR
from .._geodesics.lensing_bands import OUTER_EDGE
from .._imaging.layout import quadrature_spec_for
from .._imaging.nodes import CORNER_ROWS, Nodes
from .._imaging.pixels import Canvas, Compositor
from .._imaging.quadrature import QuadratureLayer, quadrature_layers
from .camera_path import CameraPose
from .scene import PreparedScene
from .shading import Planes, Shaded, grouping
from .tile_plan import THINNEST
from .tiles import Framing

_TOLERANCE, _SAMPLES = 1e-3, 32  # of the nodes; and the steps a side at which the frame is found on a chart
# A flat cell h pixels wide misplaces h²/8 of the change from one pixel to the next. Measured: `bench/run.py cones`.
_CELL, _FINEST_CELL = 0.8, 0.4  # over the root of a feature's size in pixels, and at the least
_WIDEST_CELL = 2.0  # pixels in the middle of a Gauss rule, which is 1.3 on average
_FOR_A_CELL = 90  # bytes more than a ray of a tile, for its corners and its overlaps
_A_PART = 1 << 18  # cells between two of a chart's borders, at about the most


def _within(
    chart: BandCoordinates, points: np.ndarray, step: float, farthest: float, parts: int
) -> BandCoordinates | None:
    """The part of it that holds these points, which lie `step` apart."""
    angle, distance = chart.coordinates(points, step)
    if not angle.size:
        return None
    span = max(distance.min() - step, chart.span[0], -farthest), min(distance.max() + step, chart.span[1], farthest)
    if span[0] >= span[1] or np.ptp(angle) < 1e-14:
        return None
    own = [each for each in chart.borders if angle.min() < each < angle.max()]
    borders = np.sort([*np.linspace(angle.min(), angle.max(), parts + 1), *own])
    return replace(
        chart, borders=tuple(borders[np.diff(borders, prepend=-1) > 1e-3 * np.ptp(angle) / parts]), span=span
    )


def _halves(chart: BandCoordinates) -> list[BandCoordinates]:
    return [replace(chart, borders=chart.borders[k : k + 5]) for k in (0, 4)] if chart.cone == EQUATOR else [chart]


def _charts_in(subject: PreparedScene, shot: CameraPose, f: Framing, parts: int) -> Iterator[BandCoordinates]:
    """Of all the layers that are thick enough to be seen."""
    x, y = (np.linspace(-1, _SAMPLES + 1, _SAMPLES + 3) * count / _SAMPLES for count in (f.width, f.height))
    points, step = f.screen(x[:, None] + 1j * y - f.origin).ravel(), f.pixel * max(f.width, f.height) / _SAMPLES
    for n in range(subject.layers):
        whole = [
            half for cone in subject.cones for each in band_coordinates_of(shot.view, cone, n) for half in _halves(each)
        ]
        charts = [found for each in whole if (found := _within(each, points, step, max(f.far, 6) + 3, parts))]
        edges = [
            each.contours(subject.backend, np.linspace(each.borders[0], each.borders[-1], 19)[1:-1], [0, OUTER_EDGE])
            for each in charts
        ]
        thinnest = min(THINNEST[0] * f.pixel, THINNEST[1])
        widths = [np.diff(each, axis=0).max() for each in subject.backend.fetch(gather(edges))]
        yield from (each for each, width in zip(charts, widths, strict=True) if n < 2 or width > thinnest)
        if n >= 2 and max(widths, default=0) <= thinnest:
            return


class _Group:
    def __init__(
        self,
        subject: PreparedScene,
        shot: CameraPose,
        canvas: Canvas,
        layers: Sequence[QuadratureLayer],
        planes: Planes,
    ) -> None:
        nodes = Nodes.trace(subject.backend, subject.cones, layers, "exact", CORNER_ROWS)
        self._compositor, self._area = Compositor(nodes, canvas), nodes.columns["area"] * canvas.pixel_width**-2
        self._shaded = Shaded(
            subject, shot, nodes.pieces(), [nodes.columns[name] for name in ("r", "phi", "t")], planes
        )

    def add_to(self, planes: Array, time: float) -> None:
        flux, factors = self._shaded.intensity(time) * self._area, self._shaded.factors
        for k in range(len(planes)):
            self._compositor.add_to(planes[k], flux * factors[k] if factors.size else flux)


class ConeRays:
    """Of one shot. Unless they are kept, only one group of them exists at a time."""

    def __init__(
        self, subject: PreparedScene, shot: CameraPose, pixels: tuple[int, int], planes: Planes, quality: float
    ) -> None:
        self._subject, self._shot, self._planes, self._kept = subject, shot, planes, list[_Group]()
        f = Framing.of(shot, pixels, *subject.lit(shot))
        cosine, sine = f.roll_cosine / f.pixel, f.roll_sine / f.pixel
        self._canvas = Canvas(cosine, -sine, f.origin_x, sine, cosine, f.origin_y, *pixels)
        cell = np.clip(_CELL * math.sqrt(min(subject.finest, 1) / f.pixel), _FINEST_CELL, _WIDEST_CELL) / quality
        corners = f.screen(np.array([0, f.width, 1j * f.height, complex(*pixels)]) - f.origin)
        width = 2 * float(np.abs([corners.real, corners.imag]).max() + f.pixel)
        # A ring shows the whole source, however narrow the frame.
        scene, lit_width = subject.scene._replace(view=shot.view), max(min(width, 2 * f.far), 30)
        goal = quadrature_spec_for(scene, [subject.source], lit_width, 1 / (cell * f.pixel), _TOLERANCE)
        charts = list(_charts_in(subject, shot, f, math.ceil(math.prod(pixels) / cell**2 / _A_PART)))
        layers = quadrature_layers(subject.backend, goal._replace(fov=width, corners=True), charts)
        self._parts = [part for layer in layers for part in layer.parts()]
        self._ends = np.cumsum([0, *(part.estimate for part in self._parts)])
        self._size, self.can_be_kept = grouping(subject, self._ends[-1], _FOR_A_CELL)

    def _groups(self) -> Iterator[_Group]:
        for _, some in groupby(enumerate(self._parts), lambda pair: self._ends[pair[0]] // self._size):
            yield _Group(self._subject, self._shot, self._canvas, [part for _, part in some], self._planes)

    def keep(self) -> None:
        self._kept = list(self._groups())

    def add_to(self, picture: Array, time: float) -> None:
        planes = self._subject.backend.xp.zeros(picture.shape, dtype=np.float64)
        for group in self._kept or self._groups():
            group.add_to(planes, time)
        picture += planes.astype(np.float32)
