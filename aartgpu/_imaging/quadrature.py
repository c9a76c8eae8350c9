"""Gauss quadrature fitted to a lensing band: along the lines of a chart, between contours of the source radius."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._backend.base import Backend
from .._backend.results import DeviceResult, gather, ready_result
from .._geodesics.band_coordinates import BandCoordinates
from .._geodesics.lensing_bands import contours
from .._geodesics.view import observer_of
from .._sources.structure import GridStructure, LensingJacobian, Pattern, RenderContext
from .gauss import LARGEST_RULE, gauss
from .jacobian import places_at
from .lines import Lines
from .panels import Panels
from .sectors import Sector, smooth_sectors
from .spokes import Fan, lines_of

_DEPTHS = (np.arange(5) + 0.5) / 5  # the points of each panel at which a source's demand is found
_MARGIN = 1.1  # for whatever lies between those points

# The rest also decide the nodes that are found again for a camera file of format 1.
#
# A wave that turns by φ over an interval has Legendre coefficients like the Bessel function J_k(φ/2). They last to
# k = φ/2, and then fall as an Airy function: by d digits in 1.4 d^⅔ φ^⅓ more. A Gauss rule needs half as many nodes.
# That would be 0.7 in the transition, but a single wave is the worst case, and `_LEAST_NODES` come on top.
_NODES_A_RADIAN, _TRANSITION = 1 / 4, 0.5
# These are margins for a source that the camera was not shown. `bench/run.py margins` weakens each in turn.
_LEAST_NODES = 2  # on a panel, beyond one a digit
_LINES_PER_RADIAN = 30  # for the source's own change round the ring, and that of its redshift
_NODES_PER_DIGIT = (
    1.4  # for each M of the disk that a panel shows. Smooth disks need half, but the rings magnify detail
)
_BRIGHT_SPAN = 6  # in M. Panels that span more lie far out, where a disk is smoother
_SPARE_PER_DIGIT = 0.05  # of the wavenumber, for a fluctuating source's own structure in the direct image
_BRIGHT_SHARE = 0.6  # of the field of view, within which that applies. A disk must fade before the edge
_ZONE_EDGES = 0.4, 0.7, 1.0  # over half the field of view. More would save few spokes, and each adds panels
_NODES_FOR_WINDING = 1.5  # a digit, for each radian by which φ winds in an e-fold of r - r₊
_NODES_A_DEGREE = 0.7  # of a profile's polynomial. Half would do if r grew evenly along a spoke
# Spokes over the root of the tolerance, and at most, for the kink that a cap on the path length leaves beside a grazing
# edge: `bench/run.py cones`.
_FOR_A_KINK = 0.2, 24


class QuadratureSpec(NamedTuple):
    """What all the layers of a camera are built for."""

    scene: RenderContext
    fov: float
    reach: float  # the longest baseline, in cycles per M
    tolerance: float
    panels: Panels
    patterns: Sequence[Pattern]
    shadows: tuple[float, ...] = ()  # source radii whose earlier images cut the panels, if the disk absorbs
    for_winding: bool = True  # false only to find the nodes of format 1 again
    corners: bool = False  # whether cells are given by their corners, as those of a cone must be
    for_sources: bool = False  # whether it was given any, whose tolerance it then promises


class _Patch(NamedTuple):
    """A sector of one zone, with the sizes of its rule round the origin and of each panel's along the spokes."""

    start: float
    width: float
    zone: tuple[float, float]
    spokes: int
    orders: np.ndarray
    sweep: float  # the longest path over the screen from one side to the other, in M
    angle: np.ndarray  # of its probes
    radius: np.ndarray  # of its contours there, shaped (contour, probe)


class QuadratureLayer:
    """Nodes and weights that integrate one chart against the waves of every baseline up to the longest."""

    def __init__(
        self, backend: Backend, chart: BandCoordinates, goal: QuadratureSpec, sectors: Sequence[Sector]
    ) -> None:
        view, self._panels, self._backend, self.chart, self._goal = chart.view, goal.panels, backend, chart, goal
        self._direct, self._spans = (
            chart.order == 0,
            np.minimum(np.diff([view.outer_horizon, *goal.panels.radii[1:]]), _BRIGHT_SPAN),
        )
        self._plunging = np.arange(len(self._spans)) < goal.panels.isco
        self._half_fov, self._wavenumber, self._digits = (
            goal.fov / 2,
            2 * np.pi * goal.reach,
            -math.log10(goal.tolerance),
        )
        # Seen at a slant, the rings stay bright down to the horizon, round which φ winds as a / (r₊ - r₋) ln(r - r₊).
        winding = (
            abs(view.spin) * observer_of(view).sin_theta_o ** 2 / max(view.outer_horizon - view.inner_horizon, 0.1)
        )
        # The usual nodes cover half a radian of that, and a third as much is left in each panel further out.
        winding = max(winding - 0.5, 0) * (chart.order > 0 and goal.for_winding)
        self._for_winding = _NODES_FOR_WINDING * self._digits * winding / 3.0 ** np.arange(len(self._spans))
        zones = self._zones(max(radius[goal.panels.fine].max() for *_, radius in sectors))
        patches = (self._patch(zone, *sector) for zone in zones for sector in sectors)
        self._patches = [patch for patch in patches if patch.orders.any()]

    @property
    def estimate(self) -> float:
        return float(sum(patch.spokes * float(patch.orders.sum()) for patch in self._patches))

    @property
    def plan(self) -> list[tuple[object, ...]]:
        """Equal for layers of one view that have the same nodes."""
        return [
            self._panels.radii,
            self._goal.shadows,
            *((*patch[:4], *patch.orders, patch.sweep) for patch in self._patches),
        ]

    def _zones(self, fine_reach: float) -> list[tuple[float, float]]:
        """Rings with their own number of spokes. Their borders cut nothing sharp, since the first holds all that is."""
        radii = [self._half_fov * share for share in _ZONE_EDGES if self._half_fov * share > _MARGIN * fine_reach]
        return list(pairwise([0.0, *radii, math.inf]))

    def _clipped(self, radius: np.ndarray, angle: np.ndarray, zone: tuple[float, float]) -> np.ndarray:
        return self.chart.clipped(angle, np.clip(radius, zone[0] or -np.inf, zone[1]), self._half_fov)

    def _order(self, phase: np.ndarray, least: np.ndarray | float, degree: np.ndarray | float = 0) -> np.ndarray:
        """Gauss nodes for an interval across which a wave turns by `phase` radians, times a polynomial of `degree`."""
        pieces = np.maximum(phase / (3 * LARGEST_RULE), 1)  # each has a transition, which takes about a quarter of it
        transition = pieces * _TRANSITION * self._digits ** (2 / 3) * np.cbrt(phase / pieces)
        spare = np.maximum(transition + least, np.hypot(transition, _NODES_A_DEGREE * degree) + 2)
        return np.ceil(np.minimum(_NODES_A_RADIAN * phase + spare, 1e9)).astype(np.int64)

    def _patch(
        self, zone: tuple[float, float], start: float, width: float, angle: np.ndarray, free: np.ndarray
    ) -> _Patch:
        radius = self._clipped(free, angle, zone)
        slant, farthest = abs(np.diff(radius[: self._panels.sharp + 1]) / np.diff(angle)).max(), abs(radius).max()
        speed = self.chart.speed(angle, radius[-1]).max()
        sweep = min(np.hypot(speed, slant) * width, speed * width + 2 * farthest)
        lengths = np.diff(radius, axis=0).max(axis=1)
        spare = 1 + _SPARE_PER_DIGIT * self._digits * (self._direct and zone[0] < _BRIGHT_SHARE * self._half_fov)
        for_source = (_NODES_PER_DIGIT * self._digits * self._spans + self._for_winding) * (zone[0] == 0)
        for_kink = self.chart.grazed * min(_FOR_A_KINK[0] * 10 ** (self._digits / 2), _FOR_A_KINK[1])
        spokes = self._order(self._wavenumber * spare * sweep, max(self._digits, for_kink) + _LINES_PER_RADIAN * width)
        phases = (
            self._wavenumber * spare * lengths * np.where(self._plunging, 2, 1)
        )  # the most that such a panel is stretched
        orders = self._order(
            phases, self._digits + _LEAST_NODES + for_source, np.array(self._panels.degrees) * (lengths > 0)
        )
        # Between probes a panel may open that is closed at all of them; a few nodes keep its flux.
        opens = lengths.any() & ((lengths > 0) | np.roll(lengths > 0, 1) | np.roll(lengths > 0, -1))
        return _Patch(start, width, zone, int(spokes), np.where(opens, orders, 0), sweep, angle, radius)

    def meeting_demands(self) -> DeviceResult[None]:
        """Once fetched, it has more nodes wherever a pattern, squeezed onto the screen, is finer than they were."""
        if not ((goal := self._goal).patterns and self._patches):
            return ready_result(None)
        inner, outer = min(each.inner for each in goal.patterns), max(each.outer for each in goal.patterns)
        radius, levels = np.array([patch.radius for patch in self._patches]), np.array(goal.panels.radii)
        shines = (levels[1:] > inner) & (levels[:-1] < outer)
        patch, panel, probe, depth = np.nonzero(
            (np.diff(radius, axis=1) > 0)[..., None] & shines[:, None, None] & (_DEPTHS > 0)
        )
        length, x = radius[patch, panel + 1, probe] - radius[patch, panel, probe], _DEPTHS[depth]
        distance = radius[patch, panel, probe] + length * np.where(self._plunging[panel], x * (2 - x), x)
        chart, angle = self.chart, np.array([patch.angle for patch in self._patches])[patch, probe]
        tangent = chart.tangent(angle, distance)
        stretched = length * np.where(self._plunging[panel], 2 * (1 - x), 1) * abs(tangent)
        probes = stretched, chart.area(angle, distance) / abs(tangent), patch * (len(levels) - 1) + panel
        position, step = chart.point(angle, distance), 1e-5 * length * tangent
        found = places_at(self._backend, goal.scene, chart.n, position, step, cone=chart.cone)
        return found.then(lambda pair: self._meet_demands(pair[0], *(array[pair[1]] for array in probes)))

    def _meet_demands(
        self, places: LensingJacobian, stretched: np.ndarray, distance: np.ndarray, by_panel: np.ndarray
    ) -> None:
        goal, share = self._goal, stretched * distance * places.disk_area / places.r**2
        orders, spokes = np.zeros((len(self._patches), len(self._plunging))), np.zeros(len(self._patches))
        for pattern in goal.patterns:
            along, across = _MARGIN * np.array(pattern.demand(places, goal.tolerance, self._wavenumber))
            pool = partial(
                _pooled, weights=share if isinstance(pattern, GridStructure) and not pattern.spotty else None
            )
            # The nodes in the middle of a Gauss rule of order m are π/2m of its length apart.
            orders = np.maximum(orders, pool(by_panel, orders.size, along * stretched / 4).reshape(orders.shape))
            spokes = np.maximum(spokes, pool(by_panel, orders.size, across * distance / 4).reshape(orders.shape).max(1))

        def enough(count: np.ndarray | float) -> np.ndarray:
            return np.ceil(np.minimum(count + 2 * np.cbrt(count), 1e9)).astype(np.int64)

        self._patches = [
            each._replace(
                orders=np.maximum(each.orders, enough(more)), spokes=max(each.spokes, int(enough(rate * each.width)))
            )
            for each, more, rate in zip(self._patches, orders, spokes, strict=True)
        ]

    @property
    def is_for_sources(self) -> bool:
        return self._goal.for_sources

    def denser(self, factor: float) -> "QuadratureLayer":
        """Give the same panels with `factor` times the nodes in each direction."""
        patches = [
            patch._replace(spokes=math.ceil(factor * patch.spokes), orders=np.ceil(factor * patch.orders).astype(int))
            for patch in self._patches
        ]
        return self._with(patches)

    def _with(self, patches: list[_Patch]) -> "QuadratureLayer":
        other = copy.copy(self)
        other._patches = patches
        return other

    def parts(self) -> Iterator["QuadratureLayer"]:
        """Which together have its nodes."""
        return (self._with([patch]) for patch in self._patches)

    def lines(self) -> DeviceResult[Lines]:
        angles = [patch.start + patch.width * gauss(patch.spokes)[0] for patch in self._patches]

        def fans(free: np.ndarray) -> Iterator[Fan]:
            parts = np.split(free, np.cumsum([len(angle) for angle in angles]), axis=1)
            for patch, angle, part in zip(self._patches, angles, parts, strict=False):
                radius = self._clipped(part[: len(self._panels.radii)], angle, patch.zone)
                fan = Fan(patch.spokes, patch.width, patch.sweep, patch.orders, self._plunging, angle, radius)
                yield reduce(Fan.cut, part[len(radius) :], fan)

        backend, chart, goal, every = self._backend, self.chart, self._goal, np.concatenate([[], *angles])
        shadows = [contours(backend, chart.view, n, every, goal.shadows) for n in range(chart.n) if goal.shadows]
        found = gather([chart.contours(backend, every, self._panels.radii), *shadows])
        cells = chart if goal.corners else None
        return found.then(lambda free: lines_of(backend, fans(np.vstack(free)), self._wavenumber, cells))


def quadrature_layers(
    backend: Backend, goal: QuadratureSpec, charts: Sequence[BandCoordinates]
) -> list[QuadratureLayer]:
    """Each step is taken for all charts together, so that a GPU is asked only a few times."""
    sectors = smooth_sectors(backend, charts, goal.panels.radii, goal.fov, goal.tolerance)
    layers = [QuadratureLayer(backend, chart, goal, found) for chart, found in zip(charts, sectors, strict=True)]
    backend.fetch(gather([layer.meeting_demands() for layer in layers]))
    return layers


def _pooled(group: np.ndarray, groups: int, demand: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The greatest in each group; or with `weights`, the mean that suits squared errors which go as its cube."""
    pooled = np.zeros(groups)
    if weights is None:
        np.maximum.at(pooled, group, demand)
        return pooled
    total = np.bincount(group, weights, groups)
    return np.cbrt(np.divide(np.bincount(group, weights * demand**3, groups), total, out=pooled, where=total > 0))
