"""Closure phases and amplitudes, which no station's gain can change."""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._core.resources import require_memory
from .rows import Rows, number_stations, rows_by_time

# The baselines of a polygon, as pairs of its corners.
_TRIANGLE = (0, 1), (1, 2), (2, 0)
_QUADRANGLE = (0, 1), (2, 3), (0, 2), (1, 3)


class Closures(NamedTuple):
    """Closure quantities, each with its date, its `stations` in order, its value, and its error to first order."""

    mjd: np.ndarray
    stations: np.ndarray
    values: np.ndarray
    sigma: np.ndarray


class _Polygons(NamedTuple):
    """The triangles or the quadrangles of stations whose baselines were all recorded in one integration."""

    mjd: np.ndarray
    stations: np.ndarray  # shaped (polygon, corner)
    visibilities: np.ndarray  # shaped (polygon, side)
    fractional_error: np.ndarray  # √Σ (σ / |V|)² over the sides


def _triangles(station_count: int) -> Iterator[tuple[int, ...]]:
    return combinations(range(station_count), 3)


def _quadrangles(station_count: int) -> Iterator[tuple[int, ...]]:
    """List every four stations, in each of the three orders that give different closure amplitudes."""
    for a, b, c, d in combinations(range(station_count), 4):
        yield from ((a, b, c, d), (a, c, d, b), (a, d, b, c))


def _closed_polygons(
    data: Rows, sides: tuple[tuple[int, int], ...], corners_among: Callable[[int], Iterator[tuple[int, ...]]]
) -> _Polygons:
    """Find the polygons of each integration that have a row for every side, and no visibility of 0."""
    names, first, second = number_stations(data.first, data.second)
    integrations = rows_by_time(data)
    side_count = len(sides)
    # The rows of n stations number about n² / 2.
    most_polygons = sum((2 * len(rows)) ** (side_count / 2) for rows in integrations) / 6
    require_memory(100 * side_count * most_polygons, "all the closures", "average first")

    found_corners = [np.zeros((0, side_count), int)]
    found_rows = [np.zeros((0, side_count), int)]
    for rows in integrations:
        present = np.unique([first[rows], second[rows]])
        row_between = np.full((len(names), len(names)), -1)
        row_between[first[rows], second[rows]] = rows
        row_between[second[rows], first[rows]] = rows
        corners = present[np.array(list(corners_among(len(present))), int).reshape(-1, side_count)]
        side_rows = np.transpose([row_between[corners[:, i], corners[:, j]] for i, j in sides])
        is_closed = (side_rows >= 0).all(axis=1)
        found_corners.append(corners[is_closed])
        found_rows.append(side_rows[is_closed])
    corners = np.vstack(found_corners)
    side_rows = np.vstack(found_rows)

    runs_along_side = first[side_rows] == corners[:, [start for start, _ in sides]]
    visibilities = np.where(runs_along_side, data.visibility[side_rows], data.visibility[side_rows].conj())
    kept = visibilities.all(axis=1)
    fractional_error = np.linalg.norm(data.sigma[side_rows[kept]] / abs(visibilities[kept]), axis=1)
    return _Polygons(data.mjd[side_rows[kept, 0]], names[corners[kept]], visibilities[kept], fractional_error)


def closure_phases(data: Rows) -> Closures:
    """Give arg(V₁₂ V₂₃ V₃₁) of every triangle, in degrees."""
    triangles = _closed_polygons(data, _TRIANGLE, _triangles)
    phases = np.angle(triangles.visibilities.prod(axis=1), deg=True)
    return Closures(triangles.mjd, triangles.stations, phases, np.degrees(triangles.fractional_error))


def closure_amplitudes(data: Rows) -> Closures:
    """Give |V₁₂ V₃₄| / |V₁₃ V₂₄| of every quadrangle."""
    quadrangles = _closed_polygons(data, _QUADRANGLE, _quadrangles)
    ratio = abs(quadrangles.visibilities[:, :2].prod(axis=1) / quadrangles.visibilities[:, 2:].prod(axis=1))
    return Closures(quadrangles.mjd, quadrangles.stations, ratio, ratio * quadrangles.fractional_error)
