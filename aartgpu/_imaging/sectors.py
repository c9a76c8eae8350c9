"""Sectors of the screen across each of which all of a layer's contours are smooth."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend.base import Backend
from .._backend.results import gather
from .._geodesics.band_coordinates import BandCoordinates

_PROBES = 16  # Chebyshev points at which a sector's contours are found
_PROBE = np.cos(np.pi * (np.arange(_PROBES) + 0.5) / _PROBES)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_PROBE, _PROBES - 1))
_NARROWEST = 1e-5  # radians, which is 17 halvings
# A GPU tries this many generations at once, needed or not: the work costs it less than a round trip would.
_GENERATIONS_AHEAD = 4


class Sector(NamedTuple):
    start: float
    width: float
    angle: np.ndarray  # of its probes
    radius: np.ndarray  # of its contours there, shaped (contour, probe)


def _probes(start: np.ndarray, width: np.ndarray) -> np.ndarray:
    return start[:, None] + width[:, None] * (_PROBE + 1) / 2


def _is_smooth(radius: np.ndarray, width: np.ndarray, fov: float, tolerance: float) -> np.ndarray:
    tamed = radius / (1 + abs(radius) / fov)  # the part beyond the field of view does not matter, however it bends
    roughness = abs(tamed @ _TO_SERIES.T)[..., -3:].max(axis=(0, 2))
    return np.asarray((roughness * width < 10 * tolerance) | (width < _NARROWEST))


def _halved(start: np.ndarray, width: np.ndarray) -> np.ndarray:
    return np.array([np.concatenate([start, start + width / 2]), np.tile(width / 2, 2)])


def smooth_sectors(
    backend: Backend, charts: Sequence[BandCoordinates], levels: Sequence[float], fov: float, tolerance: float
) -> list[list[Sector]]:
    """Of each chart, in order of angle. They start at its borders, and are halved until smooth."""
    found, ahead = [list[Sector]() for _ in charts], _GENERATIONS_AHEAD if backend.on_device else 1
    rough = {k: np.array([each.borders[:-1], np.diff(each.borders)]) for k, each in enumerate(charts)}
    while rough:
        families = {k: [sectors] for k, sectors in rough.items()}
        for family in families.values():
            for _ in range(ahead):
                family.append(_halved(*family[-1]))
        tried = [
            gather([charts[k].contours(backend, _probes(*each), levels) for each in family[:-1]])
            for k, family in families.items()
        ]
        for (k, family), radii in zip(families.items(), backend.fetch(gather(tried)), strict=True):
            needed = np.ones(family[0].shape[1], bool)
            for (start, width), radius in zip(family, radii, strict=False):
                smooth, angle = _is_smooth(radius, width, fov, tolerance), _probes(start, width)
                found[k] += [
                    Sector(start[j], width[j], angle[j], radius[:, j]) for j in np.flatnonzero(needed & smooth)
                ]
                needed = np.tile(needed & ~smooth, 2)
            rough[k] = family[-1][:, needed]
        rough = {k: sectors for k, sectors in rough.items() if sectors.size}
    return [sorted(sectors, key=lambda sector: sector.start) for sectors in found]
