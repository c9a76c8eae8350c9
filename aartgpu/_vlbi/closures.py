"""Closure phases and amplitudes, which no station's gain can change."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._core.resources import require_memory
from .rows import Rows


class Closures(NamedTuple):
    """For each: its date, its `stations` in order, its value, and its error to first order."""

    mjd: np.ndarray
    stations: np.ndarray
    values: np.ndarray
    sigma: np.ndarray


def _figures(
    data: Rows,
    moments: Sequence[np.ndarray],
    sides: Sequence[tuple[int, int]],
    corners: Callable[[range], Iterator[tuple[int, ...]]],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The date and stations of each figure that closes, the visibilities of its sides, and its fractional error."""
    names, ends = np.unique([data.first, data.second], return_inverse=True)
    (first, second), count = ends.reshape(2, -1), len(sides)
    require_memory(
        100 * count * sum((2 * len(rows)) ** (count / 2) for rows in moments) / 6, "all the closures", "average first"
    )
    found, rows_of = [np.zeros((0, count), int)], [np.zeros((0, count), int)]
    for rows in moments:
        present = np.unique([first[rows], second[rows]])
        row_at = np.full((len(names),) * 2, -1)
        row_at[first[rows], second[rows]] = row_at[second[rows], first[rows]] = rows
        figures = present[np.array(list(corners(range(len(present)))), int).reshape(-1, count)]
        members = np.transpose([row_at[figures[:, i], figures[:, j]] for i, j in sides])
        found.append(figures[closed := (members >= 0).all(axis=1)])
        rows_of.append(members[closed])
    figures, members = np.vstack(found), np.vstack(rows_of)
    values = np.where(
        first[members] == figures[:, [i for i, _ in sides]], data.visibility[members], data.visibility[members].conj()
    )
    kept = values.all(axis=1)
    error = np.linalg.norm(data.sigma[members[kept]] / abs(values[kept]), axis=1)
    return data.mjd[members[kept, 0]], names[figures[kept]], values[kept], error


def closure_phases(data: Rows, moments: Sequence[np.ndarray]) -> Closures:
    mjd, stations, values, error = _figures(data, moments, [(0, 1), (1, 2), (2, 0)], lambda some: combinations(some, 3))
    return Closures(mjd, stations, np.angle(values.prod(axis=1), deg=True), np.degrees(error))


def closure_amplitudes(data: Rows, moments: Sequence[np.ndarray]) -> Closures:
    def corners(some: range) -> Iterator[tuple[int, ...]]:
        for a, b, c, d in combinations(some, 4):
            yield from ((a, b, c, d), (a, c, d, b), (a, d, b, c))

    mjd, stations, values, error = _figures(data, moments, [(0, 1), (2, 3), (0, 2), (1, 3)], corners)
    ratio = abs(values[:, :2].prod(axis=1) / values[:, 2:].prod(axis=1))
    return Closures(mjd, stations, ratio, ratio * error)
