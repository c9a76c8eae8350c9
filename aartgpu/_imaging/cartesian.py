"""The layers of a Cartesian camera: the pixels of a uniform grid that may lie in a lensing band.

A polygon is drawn just outside the band's edges, and only the pixels within it are traced. The polygon merely bounds
the search, since each ray is still tested.
"""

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
from .nodes import NodeLines, place_pixels

_CORNER_DISTANCE = 0.72  # over the field of view: a little more than 1/√2


def _indices_within(lengths: np.ndarray) -> np.ndarray:
    """Give 0, 1, …, length - 1 for each length in turn."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def _column_crossings(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give x and y of the points at which a closed polygon crosses the lines of whole x."""
    x_next = np.roll(x, -1)
    y_next = np.roll(y, -1)
    first = np.ceil(np.minimum(x, x_next)).astype(np.int64)
    counts = np.ceil(np.maximum(x, x_next)).astype(np.int64) - first
    side = np.repeat(np.arange(len(x)), counts)
    column = np.repeat(first, counts) + _indices_within(counts)
    return column, y[side] + (column - x[side]) * (y_next - y)[side] / (x_next - x)[side]


def _chord_margin(radius: np.ndarray) -> np.ndarray:
    """Give a generous bound on how far a closed curve strays from the polygon through its samples."""
    before = np.roll(radius, 1)
    after = np.roll(radius, -1)
    slant = (after - before) ** 2 / np.max([before, radius, after], axis=0)
    bend = abs(before - 2 * radius + after) + slant + radius * (2 * np.pi / len(radius)) ** 2
    return np.max([np.roll(bend, shift) for shift in (-1, 0, 1)], axis=0) + 1e-9


class _BandOutline(NamedTuple):
    """A polygon round the part of a band that one chart covers, within the field of view."""

    points: np.ndarray  # α + iβ
    area: float
    narrowest: float  # the least width of the band, in M


def _outline_round(
    chart: BandCoordinates, fov: float, spacing: float, angle: np.ndarray, edges: np.ndarray
) -> _BandOutline:
    """Draw a polygon round a band whose inner and outer `edges` lie at these distances along each `angle`."""
    inner, outer = np.minimum(edges, _CORNER_DISTANCE * fov + spacing)
    has_both_edges = (inner > 1e-9) & (outer < _CORNER_DISTANCE * fov) & (chart.span[1] > 0)
    widths = (outer - inner)[has_both_edges]
    if chart.cone == EQUATOR:
        edges = np.array([np.maximum(inner - _chord_margin(inner), 0), outer + _chord_margin(outer)])
        inner, outer = chart.point(angle, edges)
        points = np.r_[inner, inner[0], outer[0], outer[::-1]]
    else:
        edges = np.clip([inner - _chord_margin(inner + 2), outer + _chord_margin(outer + 2)], *chart.span)
        # A chord of a grazing edge lies on the side from which no ray crosses, so a few will do.
        start, end = (chart.point(angle[[k]], np.linspace(edges[0, k], edges[1, k], 64)) for k in (0, -1))
        points = np.r_[chart.point(angle, edges[0]), end, chart.point(angle, edges[1])[::-1], start[::-1]]
    low, high = chart.clipped(angle, edges, fov / 2)
    area = chart.area(angle, (low + high) / 2) * (high - low) @ np.gradient(angle)
    return _BandOutline(points, float(area), float(widths.min(initial=math.inf)))


def _merge_runs(column: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Merge overlapping runs of pixels, whose starts and stops come in pairs, into rows of column, start and stop."""
    order = np.lexsort((np.arange(len(row)) % 2, row, column))
    step = np.tile([1, -1], len(row) // 2)[order]
    open_runs = np.cumsum(step)
    starts = order[(open_runs == 1) & (step > 0)]
    stops = order[open_runs == 0]
    return np.array([column[starts], row[starts], row[stops]])


class CartesianLayer:
    """The pixels for one cone's subimage of order n. Their centres are at half-integer multiples of `spacing`."""

    def __init__(
        self, backend: Backend, chart: BandCoordinates, fov: float, spacing: float, outlines: list[_BandOutline]
    ) -> None:
        self._backend = backend
        self._outlines = outlines
        self._half_count = math.floor(fov / spacing / 2 + 0.5 + 1e-9)
        self.chart = chart
        self.spacing = spacing
        self.narrowest = min(outline.narrowest for outline in outlines)
        self.estimate = sum(outline.area for outline in outlines) / spacing / spacing + 10 / spacing

    @property
    def plan(self) -> list[object]:
        """Nothing, since the camera's settings alone decide its nodes."""
        return []

    def _run_ends(self, outline: _BandOutline) -> np.ndarray:
        """Give the columns and rows at which runs of pixels enter and leave a polygon, in pairs."""
        points = outline.points / self.spacing - (0.5 + 0.5j)
        column, y = _column_crossings(points.real, points.imag)
        order = np.lexsort((y, column))
        row = np.clip(np.ceil(y[order]), -self._half_count, self._half_count)
        return np.array([column[order], row], np.int64)

    def lines(self) -> DeviceResult[NodeLines]:
        """Give the runs of pixels in each column."""
        backend = self._backend
        column, lowest, stop = _merge_runs(*np.hstack([self._run_ends(outline) for outline in self._outlines]))
        kept = (column >= -self._half_count) & (column < self._half_count) & (stop > lowest)

        def place(first: Array, alpha: Array, beta: Array, area: Array, _: Array) -> None:
            columns = backend.to_device(column[kept])
            first_rows = backend.to_device(lowest[kept])
            place_pixels(backend, columns.size, self.spacing, first, columns, first_rows, alpha, beta, area)

        return ready_result(NodeLines((stop - lowest)[kept], place))


def _find_outline(backend: Backend, chart: BandCoordinates, fov: float, spacing: float) -> DeviceResult[_BandOutline]:
    count = 4 * math.ceil(np.clip(10 / math.sqrt(spacing), 128, 16384))
    if chart.cone == EQUATOR:
        angle = (np.arange(count) + 0.5) * 2 * np.pi / count
    else:
        # The angles crowd toward the ends, where a cone that is near the observer changes fast.
        angle = np.pi / 2 * (1 - np.cos(np.linspace(1e-5, np.pi - 1e-5, count)))
    edges = chart.contours(backend, angle, [0, OUTER_EDGE], bits=36)
    return edges.then(partial(_outline_round, chart, fov, spacing, angle))


def cartesian_layers(
    backend: Backend, view: View, cones: Sequence[float], fov: float, spacings: Sequence[float]
) -> list[CartesianLayer]:
    """Plan the pixels of each subimage and each cone, with one wait on the device for them all."""
    layers = []
    for n, spacing in enumerate(spacings):
        for cone in cones:
            charts = band_coordinates_of(view, cone, n)
            outlines = gather([_find_outline(backend, chart, fov, spacing) for chart in charts])
            layers.append(outlines.then(partial(CartesianLayer, backend, charts[0], fov, spacing)))
    return backend.fetch(gather(layers))
