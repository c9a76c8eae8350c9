"""The pixels of a Cartesian grid that may lie in a lensing band."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend
from .._backend.results import DeviceResult, gather, ready_result
from .._geodesics.band_coordinates import BandCoordinates, band_coordinates_of
from .._geodesics.cone import EQUATOR
from .._geodesics.lensing_bands import OUTER_EDGE
from .._geodesics.view import View
from .lines import Lines, place_pixels


def _counting(lengths: np.ndarray) -> np.ndarray:
    """0, 1, …, length - 1 for each length in turn."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def _column_crossings(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where a closed polygon crosses the lines of whole x."""
    x_next, y_next = np.roll(x, -1), np.roll(y, -1)
    first, stop = np.ceil(np.minimum(x, x_next)).astype(np.int64), np.ceil(np.maximum(x, x_next)).astype(np.int64)
    side, column = np.repeat(np.arange(len(x)), stop - first), np.repeat(first, stop - first) + _counting(stop - first)
    return column, y[side] + (column - x[side]) * (y_next - y)[side] / (x_next - x)[side]


def _bulge(radius: np.ndarray) -> np.ndarray:
    """A generous bound on how far a curve strays from the polygon through its samples."""
    before, after = np.roll(radius, 1), np.roll(radius, -1)
    slant = (after - before) ** 2 / np.max([before, radius, after], axis=0)
    bend = abs(before - 2 * radius + after) + slant + radius * (2 * np.pi / len(radius)) ** 2
    return np.max([np.roll(bend, shift) for shift in (-1, 0, 1)], axis=0) + 1e-9


class _Outline(NamedTuple):
    """A polygon round the part of a chart that lies in the field of view."""

    points: np.ndarray
    area: float
    narrowest: float


def _outline(chart: BandCoordinates, fov: float, spacing: float, angle: np.ndarray, edges: np.ndarray) -> _Outline:
    inner, outer = np.minimum(edges, 0.72 * fov + spacing)
    widths = (outer - inner)[(inner > 1e-9) & (outer < 0.72 * fov) & (chart.span[1] > 0)]
    if chart.cone == EQUATOR:
        edges = np.array([np.maximum(inner - _bulge(inner), 0), outer + _bulge(outer)])
        inner, outer = chart.point(angle, edges)
        points = np.r_[inner, inner[0], outer[0], outer[::-1]]
    else:
        edges = np.clip([inner - _bulge(inner + 2), outer + _bulge(outer + 2)], *chart.span)
        # A chord of a grazing edge lies on the side from which no ray crosses, so a few will do.
        start, end = (chart.point(angle[[k]], np.linspace(edges[0, k], edges[1, k], 64)) for k in (0, -1))
        points = np.r_[chart.point(angle, edges[0]), end, chart.point(angle, edges[1])[::-1], start[::-1]]
    low, high = chart.clipped(angle, edges, fov / 2)
    area = chart.area(angle, (low + high) / 2) * (high - low) @ np.gradient(angle)
    return _Outline(points, float(area), float(widths.min(initial=math.inf)))


def _united(column: np.ndarray, row: np.ndarray) -> np.ndarray:
    """The columns, first rows and stops of runs that no longer overlap, from the ends of runs in pairs."""
    step, order = np.tile([1, -1], len(row) // 2), np.lexsort((np.arange(len(row)) % 2, row, column))
    depth = np.cumsum(step[order])
    starts, stops = order[(depth == 1) & (step[order] > 0)], order[depth == 0]
    return np.array([column[starts], row[starts], row[stops]])


class CartesianLayer:
    """Pixel centres are at half-integer multiples of `spacing`. The edges only bound the search: each ray is tested."""

    def __init__(
        self, backend: Backend, chart: BandCoordinates, fov: float, spacing: float, outlines: list[_Outline]
    ) -> None:
        self.spacing, self._half_count = spacing, math.floor(fov / spacing / 2 + 0.5 + 1e-9)
        self._backend, self.chart, self._outlines = backend, chart, outlines
        self.narrowest = min(each.narrowest for each in outlines)
        self.estimate = sum(each.area for each in outlines) / spacing / spacing + 10 / spacing

    @property
    def plan(self) -> list[object]:
        """Its layout decides all."""
        return []

    def _ends(self, outline: _Outline) -> np.ndarray:
        points = outline.points / self.spacing - (0.5 + 0.5j)
        column, y = _column_crossings(points.real, points.imag)
        order = np.lexsort((y, column))
        return np.array([column[order], np.clip(np.ceil(y[order]), -self._half_count, self._half_count)], np.int64)

    def lines(self) -> DeviceResult[Lines]:
        """The runs of pixels in each column."""
        column, lowest, stop = _united(*np.hstack([self._ends(each) for each in self._outlines]))
        kept = (column >= -self._half_count) & (column < self._half_count) & (stop > lowest)

        def place(first: Array, alpha: Array, beta: Array, area: Array, _: Array) -> None:
            runs = [self._backend.to_device(array[kept]) for array in (column, lowest)]
            place_pixels(self._backend, runs[0].size, self.spacing, first, *runs, alpha, beta, area)

        return ready_result(Lines((stop - lowest)[kept], place))


def cartesian_layers(
    backend: Backend, view: View, cones: Sequence[float], fov: float, spacings: Sequence[float]
) -> list[CartesianLayer]:
    def outline(chart: BandCoordinates, spacing: float) -> DeviceResult[_Outline]:
        spokes = 4 * math.ceil(np.clip(10 / math.sqrt(spacing), 128, 16384))
        angle = (np.arange(spokes) + 0.5) * 2 * np.pi / spokes
        if chart.cone != EQUATOR:  # they crowd toward the ends, where a cone that is near the observer changes fast
            angle = np.pi / 2 * (1 - np.cos(np.linspace(1e-5, np.pi - 1e-5, spokes)))
        edges = chart.contours(backend, angle, [0, OUTER_EDGE], bits=36)
        return edges.then(partial(_outline, chart, fov, spacing, angle))

    def layer(charts: list[BandCoordinates], spacing: float) -> DeviceResult[CartesianLayer]:
        outlines = gather([outline(chart, spacing) for chart in charts])
        return outlines.then(partial(CartesianLayer, backend, charts[0], fov, spacing))

    layers = [
        layer(band_coordinates_of(view, cone, n), spacing) for n, spacing in enumerate(spacings) for cone in cones
    ]
    return backend.fetch(gather(layers))
