"""Gauss quadrature fitted to a lensing band: along spokes from the origin, between contours of the source radius."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
import scipy

from .._backend.base import Backend
from .._geometry.bands import OUTER_EDGE, contours
from .._geometry.view import View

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


class FittedLayer:
    """Nodes and weights that integrate layer n against waves of up to `reach` cycles per M."""

    def __init__(self, backend: Backend, view: View, n: int, fov: float, reach: float, tolerance: float) -> None:
        self._contours = lambda angle, levels: contours(backend, view, n, angle, levels)
        self._levels, self._half_fov, self._wavenumber = _source_radii(view, fov), fov / 2, 2 * np.pi * reach
        self._digits = -math.log10(tolerance)
        self._tolerance = tolerance
        self._sectors = self._split_sectors()
        self.estimate = sum(spokes * orders.sum() for _, _, spokes, orders in self._sectors)

    def _bounds(self, angle: np.ndarray, levels: list[float]) -> tuple[np.ndarray, np.ndarray]:
        """The contours, and the same cut off at the edge of the field of view."""
        radius = self._contours(angle, levels)
        return radius, np.minimum(radius, self._half_fov / np.maximum(abs(np.cos(angle)), abs(np.sin(angle))))

    def _order(self, phase: np.ndarray, least: float) -> np.ndarray:
        """Gauss nodes for an interval across which a wave turns by `phase` radians."""
        pieces = np.maximum(phase / (3 * _LARGEST_RULE), 1)
        return np.ceil(phase / 4 + pieces * 0.6 * self._digits ** (2 / 3) * np.cbrt(phase / pieces) + least).astype(int)

    def _split_sectors(self) -> list[tuple[float, float, int, np.ndarray]]:
        """Halve sectors until every contour is smooth across each. They start at the axes and the corners."""
        probe = np.cos(np.pi * (np.arange(_PROBES) + 0.5) / _PROBES)
        to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(probe, _PROBES - 1))
        start, width, done = np.arange(8) * np.pi / 4, np.pi / 4, []
        while len(start):
            angle = start[:, None] + width * (probe + 1) / 2
            free, radius = self._bounds(angle, self._levels)
            # The part beyond the field of view does not matter, however it bends.
            tamed = 1 / (1 / free + 1 / (2 * self._half_fov))
            roughness = abs(tamed @ to_series.T)[..., -3:].max(axis=(0, 2))
            smooth = (roughness * width < 10 * self._tolerance) | (width < 1e-5)
            for k in np.flatnonzero(smooth):
                done.append((start[k], width, *self._rule_sizes(radius[:, k], angle[k], width)))
            width /= 2
            start = np.concatenate([start[~smooth], start[~smooth] + width])
        return sorted(done, key=lambda sector: sector[0])

    def _rule_sizes(self, radius: np.ndarray, angle: np.ndarray, width: float) -> tuple[int, np.ndarray]:
        # Only the horizon and the ISCO are sharp, so only their slant adds to the waves met going round.
        slant = abs(np.diff(radius[:2]) / np.diff(angle)).max()
        sweep = min(np.hypot(radius[-1].max(), slant) * width, radius[-1].max() * (width + 2))
        spokes = self._order(np.array(self._wavenumber * sweep), 2 * self._digits + 40 * width)
        lengths = np.diff(radius, axis=0).max(axis=1)
        stretch = np.r_[2, np.ones(len(lengths) - 1)]
        orders = self._order(self._wavenumber * lengths * stretch, 1.5 * self._digits + 3)
        return int(spokes), np.where(lengths > 0, orders, 0)

    def settle(self) -> int:
        return sum(
            _gauss(spokes).shape[1] * sum(_gauss(order).shape[1] for order in orders if order)
            for _, _, spokes, orders in self._sectors
        )

    def nodes(self) -> Iterator[dict[str, np.ndarray]]:
        rules = [_gauss(spokes) for _, _, spokes, _ in self._sectors]
        angles = [start + width * rule[0] for (start, width, _, _), rule in zip(self._sectors, rules, strict=True)]
        _, bounds = self._bounds(np.concatenate(angles), self._levels)
        by_sector = np.split(bounds, np.cumsum([len(angle) for angle in angles])[:-1], axis=1)
        for (_, width, _, orders), rule, angle, radius in zip(self._sectors, rules, angles, by_sector, strict=True):
            if orders.any():
                panels = [_panel(radius[k], radius[k + 1], order, k == 0) for k, order in enumerate(orders) if order]
                yield _sector_nodes(angle[:, None], width * rule[:, :, None], *np.concatenate(panels, axis=2))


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
