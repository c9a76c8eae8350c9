"""Gauss quadrature fitted to a lensing band: along spokes from the origin, between contours of the source radius."""

import math
from collections.abc import Iterator
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._backend.base import Backend
from .._geometry.bands import OUTER_EDGE, contours
from .._geometry.view import View
from .nodes import ChunkMaker

_PROBES = 16  # Chebyshev points at which a sector's contours are found
_LARGEST_RULE = 96


@cache
def _gauss(order: int) -> np.ndarray:
    """Nodes, weights, and the start and end of each node's share of [0, 1]. Long rules are made of equal pieces."""
    pieces = -(-order // _LARGEST_RULE)
    x, w = scipy.special.roots_legendre(-(-order // pieces))
    x, w = ((np.arange(pieces)[:, None] + (x + 1) / 2) / pieces).ravel(), np.tile(w / (2 * pieces), pieces)
    return np.array([x, w, np.cumsum(w) - w, np.cumsum(w)])


def _source_radii(view: View, fov: float) -> list[float]:
    """Panels end at the ISCO, where the flow has a kink, and otherwise span a bounded ratio of radii."""
    radii = [view.isco]
    while radii[-1] < 0.6 * fov:
        radii.append(max(1.6 * radii[-1], radii[-1] + 0.5))
    return [0.0, *radii, 2.5 * radii[-1], OUTER_EDGE]


class _Patch(NamedTuple):
    """A sector of one zone, with the sizes of its rule round the origin and of each panel's along the spokes."""

    start: float
    width: float
    zone: tuple[float, float]
    spokes: int
    orders: np.ndarray


class FittedLayer:
    """Nodes and weights that integrate layer n against waves of up to `reach` cycles per M."""

    def __init__(self, backend: Backend, view: View, n: int, fov: float, reach: float, tolerance: float) -> None:
        levels = _source_radii(view, fov)
        self._direct, self._spans = n == 0, np.minimum(np.diff([view.outer_horizon, *levels[1:]]), 6)
        self._contours = lambda angle: contours(backend, view, n, angle, levels)
        self._half_fov, self._wavenumber, self._digits = fov / 2, 2 * np.pi * reach, -math.log10(tolerance)
        sectors = list(self._smooth_sectors(tolerance))
        zones = self._zones(max(radius[1].max() for *_, radius in sectors))
        patches = (self._patch(zone, *sector) for zone in zones for sector in sorted(sectors, key=lambda s: s[0]))
        self._patches = [patch for patch in patches if patch.orders.any()]
        self.estimate = float(sum(patch.spokes * float(patch.orders.sum()) for patch in self._patches))

    def _smooth_sectors(self, tolerance: float) -> Iterator[tuple[float, float, np.ndarray, np.ndarray]]:
        """Halve sectors until every contour is smooth across each. They start at the axes and the corners."""
        probe = np.cos(np.pi * (np.arange(_PROBES) + 0.5) / _PROBES)
        to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(probe, _PROBES - 1))
        start, width = np.arange(8) * np.pi / 4, np.pi / 4
        while len(start):
            angle = start[:, None] + width * (probe + 1) / 2
            radius = self._contours(angle)
            # The part beyond the field of view does not matter, however it bends.
            tamed = 1 / (1 / radius + 1 / (2 * self._half_fov))
            roughness = abs(tamed @ to_series.T)[..., -3:].max(axis=(0, 2))
            smooth = (roughness * width < 10 * tolerance) | (width < 1e-5)
            yield from ((start[k], width, angle[k], radius[:, k]) for k in np.flatnonzero(smooth))
            width /= 2
            start = np.concatenate([start[~smooth], start[~smooth] + width])

    def _zones(self, isco_reach: float) -> list[tuple[float, float]]:
        """Rings with their own number of spokes. The first holds the horizon and the ISCO, the only sharp contours."""
        radii = [self._half_fov * share for share in (0.4, 0.7, 1.0) if self._half_fov * share > 1.1 * isco_reach]
        return list(pairwise([0.0, *radii, math.inf]))

    def _clipped(self, radius: np.ndarray, angle: np.ndarray, zone: tuple[float, float]) -> np.ndarray:
        edge = self._half_fov / np.maximum(abs(np.cos(angle)), abs(np.sin(angle)))
        return np.minimum(np.clip(radius, *zone), edge)

    def _order(self, phase: Any, least: Any) -> np.ndarray:
        """Gauss nodes for an interval across which a wave turns by `phase` radians."""
        pieces = np.maximum(phase / (3 * _LARGEST_RULE), 1)
        transition = pieces * 0.5 * self._digits ** (2 / 3) * np.cbrt(phase / pieces)
        return np.ceil(np.minimum(phase / 4 + transition + least, 1e9)).astype(np.int64)

    def _patch(
        self, zone: tuple[float, float], start: float, width: float, angle: np.ndarray, free: np.ndarray
    ) -> _Patch:
        radius = self._clipped(free, angle, zone)
        slant, farthest = abs(np.diff(radius[:2]) / np.diff(angle)).max(), radius[-1].max()
        sweep = min(np.hypot(farthest, slant) * width, farthest * (width + 2))
        lengths = np.diff(radius, axis=0).max(axis=1)
        # A fluctuating source needs spare nodes where it may be bright: its own structure adds to the wavenumber,
        # and the rings squeeze many M of it into each short panel.
        spare = 1 + 0.05 * self._digits * (self._direct and zone[0] < 0.6 * self._half_fov)
        for_source = 1.4 * self._digits * self._spans * (zone[0] == 0)
        spokes = self._order(self._wavenumber * spare * sweep, self._digits + 30 * width)
        stretch = np.r_[2, np.ones(len(lengths) - 1)]
        orders = self._order(self._wavenumber * spare * lengths * stretch, self._digits + 2 + for_source)
        # Between probes a panel may open that is closed at all of them; a few nodes keep its flux.
        opens = lengths.any() & ((lengths > 0) | np.roll(lengths > 0, 1) | np.roll(lengths > 0, -1))
        return _Patch(start, width, zone, int(spokes), np.where(opens, orders, 0))

    def settle(self) -> int:
        """At least the number of nodes."""
        size = np.vectorize(lambda order: _gauss(order).shape[1] if order else 0)
        return int(sum(size(patch.spokes) * size(patch.orders).sum() for patch in self._patches))

    def nodes(self) -> Iterator[ChunkMaker]:
        angles = [patch.start + patch.width * _gauss(patch.spokes)[0] for patch in self._patches]
        if not angles:
            return
        found = np.split(self._contours(np.concatenate(angles)), np.cumsum([len(a) for a in angles])[:-1], axis=1)
        for sector in zip(self._patches, angles, found, strict=True):
            yield partial(self._patch_nodes, *sector)

    def _patch_nodes(self, patch: _Patch, angle: np.ndarray, free: np.ndarray) -> dict[str, np.ndarray]:
        radius = self._clipped(free, angle, patch.zone)
        panels = [_panel(radius[k], radius[k + 1], order, k == 0) for k, order in enumerate(patch.orders) if order]
        rule = patch.width * _gauss(patch.spokes)[:, :, None]
        return _sector_nodes(angle[:, None], rule, *np.concatenate(panels, axis=2))


def _panel(inner: np.ndarray, outer: np.ndarray, order: int, plunging: bool) -> np.ndarray:
    """Radii, weights and cell edges, each (spoke, node)."""
    x, w, low, high = _gauss(order)
    if plunging:  # the infall speed starts as a square root at the ISCO, which this substitution makes smooth
        x, w, low, high = x * (2 - x), 2 * w * (1 - x), low * (2 - low), high * (2 - high)
    inner, length = inner[:, None], (outer - inner)[:, None]
    return np.array([inner + length * x, length * w, inner + length * low, inner + length * high])


def _sector_nodes(
    angle: np.ndarray, rule: np.ndarray, radius: np.ndarray, weight: np.ndarray, inner: np.ndarray, outer: np.ndarray
) -> dict[str, np.ndarray]:
    place, angular_weight, low, high = rule
    # A cell is never drawn thinner than float32 can tell.
    shape = np.minimum(inner / radius, 1 - 1e-6), np.maximum(outer / radius, 1 + 1e-6), low - place, high - place
    kept = weight > 0
    return {
        "alpha": (radius * np.cos(angle))[kept],
        "beta": (radius * np.sin(angle))[kept],
        "area": (radius * weight * angular_weight)[kept].astype(np.float32),
        "shape": np.array([np.broadcast_to(array, kept.shape)[kept] for array in shape], np.float32),
    }
