"""The layers of a quadrature camera: Gauss rules that fit a lensing band, and how many nodes each rule needs.

The integral over the screen runs along radial lines, in panels between contours of the source radius, and then over the
lines' angles, in sectors. Each rule must follow both the wave of the longest baseline and the source's own structure.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._backend.base import Backend
from .._backend.results import DeviceResult, gather, ready_result
from .._geodesics.band_coordinates import BandCoordinates
from .._geodesics.lensing_bands import contours
from .._geodesics.view import observer_of
from .._sources.structure import GridStructure, LensingJacobian, Pattern, RenderContext
from .cells import jacobian_at
from .gauss import LARGEST_RULE, gauss
from .nodes import NodeLines
from .panels import Panels, Sector, smooth_sectors
from .radial_lines import SectorLines, node_lines_of

_PROBE_DEPTHS = (np.arange(5) + 0.5) / 5  # the points along each panel at which a source's needs are found
_MARGIN = 1.1  # for whatever lies between those points

# The rest also decide the nodes that are found again for a camera file of format 1.
#
# A wave that turns by φ over an interval has Legendre coefficients like the Bessel function J_k(φ/2). They last to
# k = φ/2, and then fall as an Airy function: by d digits in 1.4 d^⅔ φ^⅓ more. A Gauss rule needs half as many nodes.
# That would be 0.7 in the transition, but a single wave is the worst case, and `_LEAST_NODES` come on top.
_NODES_PER_RADIAN = 1 / 4
_TRANSITION = 0.5
# These are margins for a source that the camera was not shown. `bench/run.py margins` weakens each in turn.
_LEAST_NODES = 2  # on a panel, beyond one a digit
_LINES_PER_RADIAN = 30  # for the source's own change round the ring, and that of its redshift
_NODES_PER_DIGIT = 1.4  # for each M of the disk that a panel shows. Smooth disks need half, but rings magnify detail
_BRIGHT_SPAN = 6  # in M. Panels that span more lie far out, where a disk is smoother
_SPARE_PER_DIGIT = 0.05  # of the wavenumber, for a fluctuating source's own structure in the direct image
_BRIGHT_SHARE = 0.6  # of the field of view, within which that applies. A disk must fade before the edge
_ZONE_EDGES = (0.4, 0.7, 1.0)  # over half the field of view. More would save few lines, and each adds panels
_NODES_FOR_WINDING = 1.5  # a digit, for each radian by which φ winds in an e-fold of r - r₊
_NODES_PER_DEGREE = 0.7  # of a profile's polynomial. Half would do if r grew evenly along a radial line
# A cap on the path length leaves a kink beside a grazing edge. That takes this many radial lines over the root of the
# tolerance, up to a limit: `bench/run.py cones`.
_LINES_FOR_KINK = 0.2
_MOST_LINES_FOR_KINK = 24


class QuadratureSpec(NamedTuple):
    """What all the layers of a camera are built for."""

    context: RenderContext
    fov: float
    max_frequency: float  # the longest baseline, in cycles per M
    tolerance: float
    panels: Panels
    patterns: Sequence[Pattern]
    shadows: tuple[float, ...] = ()  # source radii whose earlier images cut the panels, if the disk absorbs
    for_winding: bool = True  # false only to find the nodes of format 1 again
    corners: bool = False  # whether cells are given by their corners, as those of a cone must be
    for_sources: bool = False  # whether the camera was given any, whose tolerance it then promises


class _Patch(NamedTuple):
    """The part of a sector that lies in one zone, which is a range of distances from the screen's origin."""

    start: float
    width: float
    zone: tuple[float, float]
    angular_order: int  # the number of radial lines
    orders: np.ndarray  # the number of nodes along each panel
    sweep: float  # the longest path over the screen from one side to the other, in M
    angle: np.ndarray  # of its probes
    radius: np.ndarray  # of its contours there, shaped (contour, probe)


class _PanelProbes(NamedTuple):
    """Points within the panels, at which the nodes that a pattern needs are found."""

    length: np.ndarray  # of screen along the radial line, for each unit of the panel's own coordinate from 0 to 1
    arc_length: np.ndarray  # of screen across that line, for each radian
    panel: np.ndarray  # an index among the panels of all patches


class QuadratureLayer:
    """Nodes and weights that integrate one chart of a band against the waves of every baseline up to the longest."""

    def __init__(
        self, backend: Backend, chart: BandCoordinates, spec: QuadratureSpec, sectors: Sequence[Sector]
    ) -> None:
        self.chart = chart
        self._backend = backend
        self._spec = spec
        self._panels = spec.panels
        self._half_fov = spec.fov / 2
        self._wavenumber = 2 * np.pi * spec.max_frequency
        self._digits = -math.log10(spec.tolerance)
        self._is_plunging = np.arange(len(spec.panels.radii) - 1) < spec.panels.isco
        self._source_nodes = self._nodes_for_unknown_source()
        fine_reach = max(sector.radius[spec.panels.last_fine].max() for sector in sectors)
        patches = [self._plan_patch(zone, sector) for zone in self._zones(fine_reach) for sector in sectors]
        self._patches = [patch for patch in patches if patch.orders.any()]

    @property
    def estimate(self) -> float:
        """About how many nodes it has."""
        return float(sum(patch.angular_order * float(patch.orders.sum()) for patch in self._patches))

    @property
    def plan(self) -> list[tuple[object, ...]]:
        """A description that is equal for layers of one view that have the same nodes."""
        patches = [
            (patch.start, patch.width, patch.zone, patch.angular_order, *patch.orders, patch.sweep)
            for patch in self._patches
        ]
        return [self._panels.radii, self._spec.shadows, *patches]

    @property
    def is_for_sources(self) -> bool:
        return self._spec.for_sources

    def _nodes_for_unknown_source(self) -> np.ndarray:
        """Give the nodes that each panel of the innermost zone gets for a smooth source, whatever the baselines."""
        view = self.chart.view
        spans = np.minimum(np.diff([view.outer_horizon, *self._panels.radii[1:]]), _BRIGHT_SPAN)
        nodes = _NODES_PER_DIGIT * self._digits * spans
        if not (self.chart.order > 0 and self._spec.for_winding):
            return nodes
        # Seen at a slant, the rings stay bright down to the horizon, round which φ winds as a / (r₊ - r₋) ln(r - r₊).
        horizon_gap = max(view.outer_horizon - view.inner_horizon, 0.1)
        winding = abs(view.spin) * observer_of(view).sin_theta_o ** 2 / horizon_gap
        # The usual nodes cover half a radian of that, and a third as much is left in each panel further out.
        winding = max(winding - 0.5, 0)
        return nodes + _NODES_FOR_WINDING * self._digits * winding / 3.0 ** np.arange(len(spans))

    def _zones(self, fine_reach: float) -> list[tuple[float, float]]:
        """Divide the screen into rings, each with its own number of radial lines.

        Their borders cut nothing sharp, since all fine detail lies within `fine_reach` and so in the first.
        """
        radii = [self._half_fov * share for share in _ZONE_EDGES if self._half_fov * share > _MARGIN * fine_reach]
        return list(pairwise([0.0, *radii, math.inf]))

    def _clipped(self, radius: np.ndarray, angle: np.ndarray, zone: tuple[float, float]) -> np.ndarray:
        """Clip distances along radial lines to a zone and to the field of view."""
        inner = zone[0] if zone[0] else -np.inf  # Distances may be negative on a cone.
        return self.chart.clipped(angle, np.clip(radius, inner, zone[1]), self._half_fov)

    def _gauss_order(self, phase: np.ndarray, least: np.ndarray | float, degree: np.ndarray | float = 0) -> np.ndarray:
        """Give the nodes that integrate a wave that turns by `phase` radians, times a polynomial of `degree`.

        They are phase / 4 + 0.5 digits^⅔ phase^⅓ + `least`, or more if the polynomial needs them.
        """
        pieces = np.maximum(phase / (3 * LARGEST_RULE), 1)  # Each has a transition, which takes about a quarter of it.
        transition = pieces * _TRANSITION * self._digits ** (2 / 3) * np.cbrt(phase / pieces)
        spare = np.maximum(transition + least, np.hypot(transition, _NODES_PER_DEGREE * degree) + 2)
        return np.ceil(np.minimum(_NODES_PER_RADIAN * phase + spare, 1e9)).astype(np.int64)

    def _plan_patch(self, zone: tuple[float, float], sector: Sector) -> _Patch:
        """Choose the rules of one sector within one zone, from the phase that the longest baseline sweeps there."""
        radius = self._clipped(sector.radius, sector.angle, zone)
        wavenumber = self._wavenumber
        if self.chart.order == 0 and zone[0] < _BRIGHT_SHARE * self._half_fov:
            wavenumber *= 1 + _SPARE_PER_DIGIT * self._digits

        # The path across the sector is longer than its arc where it follows a sharp contour that slants.
        slant = abs(np.diff(radius[: self._panels.last_sharp + 1]) / np.diff(sector.angle)).max()
        speed = self.chart.speed(sector.angle, radius[-1]).max()
        sweep = min(np.hypot(speed, slant) * sector.width, speed * sector.width + 2 * abs(radius).max())
        least_lines = self._digits
        if self.chart.grazed:
            least_lines = max(least_lines, min(_LINES_FOR_KINK * 10 ** (self._digits / 2), _MOST_LINES_FOR_KINK))
        angular_order = self._gauss_order(wavenumber * sweep, least_lines + _LINES_PER_RADIAN * sector.width)

        lengths = np.diff(radius, axis=0).max(axis=1)
        is_open = lengths > 0
        stretch = np.where(self._is_plunging, 2, 1)  # the most that a plunging panel's substitution stretches it
        least_nodes = self._digits + _LEAST_NODES + (self._source_nodes if zone[0] == 0 else 0.0)
        degrees = np.where(is_open, self._panels.degrees, 0)
        orders = self._gauss_order(wavenumber * lengths * stretch, least_nodes, degrees)
        # Between probes a panel may open that is closed at all of them; a few nodes keep its flux.
        may_open = is_open | np.roll(is_open, 1) | np.roll(is_open, -1)
        orders = np.where(may_open, orders, 0)
        return _Patch(sector.start, sector.width, zone, int(angular_order), orders, sweep, sector.angle, radius)

    def resolve_patterns(self) -> DeviceResult[None]:
        """Add nodes wherever a pattern of the source, squeezed onto the screen, is finer than they are.

        That happens when the result is fetched.
        """
        patterns = self._spec.patterns
        if not (patterns and self._patches):
            return ready_result(None)
        inner = min(pattern.inner for pattern in patterns)
        outer = max(pattern.outer for pattern in patterns)
        levels = np.array(self._panels.radii)
        shines = (levels[1:] > inner) & (levels[:-1] < outer)
        radius = np.array([patch.radius for patch in self._patches])  # (patch, contour, probe)
        is_probed = (np.diff(radius, axis=1) > 0) & shines[:, None]
        patch, panel, probe, depth = np.nonzero(np.repeat(is_probed[..., None], len(_PROBE_DEPTHS), axis=-1))

        chart = self.chart
        x = _PROBE_DEPTHS[depth]
        length = radius[patch, panel + 1, probe] - radius[patch, panel, probe]
        distance = radius[patch, panel, probe] + length * np.where(self._is_plunging[panel], x * (2 - x), x)
        angle = np.array([patch.angle for patch in self._patches])[patch, probe]
        tangent = chart.tangent(angle, distance)
        probes = _PanelProbes(
            length=length * np.where(self._is_plunging[panel], 2 * (1 - x), 1) * abs(tangent),
            arc_length=chart.area(angle, distance) / abs(tangent),
            panel=patch * (len(levels) - 1) + panel,
        )
        position = chart.point(angle, distance)
        step = 1e-5 * length * tangent
        pending = jacobian_at(self._backend, self._spec.context, chart.n, position, step, cone=chart.cone)
        return pending.then(partial(self._add_nodes_for_patterns, probes))

    def _add_nodes_for_patterns(
        self, probes: _PanelProbes, jacobian_and_mask: tuple[LensingJacobian, np.ndarray]
    ) -> None:
        """Raise the orders of the rules to what the patterns need at the probes whose rays cross the disk."""
        jacobian, kept = jacobian_and_mask
        length, arc_length, panel = (array[kept] for array in probes)
        disk_share = length * arc_length * jacobian.disk_area / jacobian.r**2
        orders = np.zeros((len(self._patches), len(self._is_plunging)))
        lines_per_radian = np.zeros(len(self._patches))
        for pattern in self._spec.patterns:
            along, across = _MARGIN * np.array(pattern.demand(jacobian, self._spec.tolerance, self._wavenumber))
            weights = disk_share if isinstance(pattern, GridStructure) and not pattern.spotty else None
            # The nodes in the middle of a Gauss rule of order m are π/2m of its length apart.
            radial_need = _pool_by_group(panel, orders.size, along * length / 4, weights)
            angular_need = _pool_by_group(panel, orders.size, across * arc_length / 4, weights)
            orders = np.maximum(orders, radial_need.reshape(orders.shape))
            lines_per_radian = np.maximum(lines_per_radian, angular_need.reshape(orders.shape).max(axis=1))

        self._patches = [
            patch._replace(
                orders=np.maximum(patch.orders, _with_spare_nodes(needed)),
                angular_order=max(patch.angular_order, int(_with_spare_nodes(rate * patch.width))),
            )
            for patch, needed, rate in zip(self._patches, orders, lines_per_radian, strict=True)
        ]

    def denser(self, factor: float) -> "QuadratureLayer":
        """Give the same panels with `factor` times the nodes in each direction."""
        patches = [
            patch._replace(
                angular_order=math.ceil(factor * patch.angular_order),
                orders=np.ceil(factor * patch.orders).astype(int),
            )
            for patch in self._patches
        ]
        return self._with_patches(patches)

    def _with_patches(self, patches: list[_Patch]) -> "QuadratureLayer":
        other = copy.copy(self)
        other._patches = patches
        return other

    def parts(self) -> Iterator["QuadratureLayer"]:
        """Split it into small layers that together have its nodes."""
        return (self._with_patches([patch]) for patch in self._patches)

    def lines(self) -> DeviceResult[NodeLines]:
        """Find the contours along every radial line, and lay the rules out between them."""
        backend = self._backend
        chart = self.chart
        spec = self._spec
        angles = [patch.start + patch.width * gauss(patch.angular_order)[0] for patch in self._patches]
        all_angles = np.concatenate([[], *angles])
        shadows = []
        if spec.shadows:
            shadows = [contours(backend, chart.view, n, all_angles, spec.shadows) for n in range(chart.n)]
        panel_ends = chart.contours(backend, all_angles, self._panels.radii)

        def lay_out(distances: list[np.ndarray]) -> NodeLines:
            sectors = self._sector_lines(angles, np.vstack(distances))
            return node_lines_of(backend, sectors, self._wavenumber, chart if spec.corners else None)

        return gather([panel_ends, *shadows]).then(lay_out)

    def _sector_lines(self, angles: list[np.ndarray], distances: np.ndarray) -> Iterator[SectorLines]:
        """Give the radial lines of each patch. The rows of `distances` are the panels' ends, and then any shadows."""
        contour_count = len(self._panels.radii)
        by_patch = np.split(distances, np.cumsum([len(angle) for angle in angles]), axis=1)
        for patch, angle, distance in zip(self._patches, angles, by_patch, strict=False):
            radius = self._clipped(distance[:contour_count], angle, patch.zone)
            sector = SectorLines(
                patch.angular_order, patch.width, patch.sweep, patch.orders, self._is_plunging, angle, radius
            )
            for shadow in distance[contour_count:]:
                sector = sector.cut_at(shadow)
            yield sector


def quadrature_layers(
    backend: Backend, spec: QuadratureSpec, charts: Sequence[BandCoordinates]
) -> list[QuadratureLayer]:
    """Plan a layer for each chart. Each step is taken for all together, so that a GPU is asked only a few times."""
    sectors_by_chart = smooth_sectors(backend, charts, spec.panels.radii, spec.fov, spec.tolerance)
    layers = [
        QuadratureLayer(backend, chart, spec, sectors) for chart, sectors in zip(charts, sectors_by_chart, strict=True)
    ]
    backend.fetch(gather([layer.resolve_patterns() for layer in layers]))
    return layers


def _with_spare_nodes(count: np.ndarray | float) -> np.ndarray:
    return np.ceil(np.minimum(count + 2 * np.cbrt(count), 1e9)).astype(np.int64)


def _pool_by_group(group: np.ndarray, group_count: int, need: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Give the greatest `need` in each group.

    With `weights`, give instead the cube root of its mean cube, which suits squared errors that go as that cube.
    """
    pooled = np.zeros(group_count)
    if weights is None:
        np.maximum.at(pooled, group, need)
        return pooled
    total = np.bincount(group, weights, group_count)
    cubes = np.bincount(group, weights * need**3, group_count)
    return np.cbrt(np.divide(cubes, total, out=pooled, where=total > 0))
