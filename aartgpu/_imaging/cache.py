"""What a camera works out once and keeps, so that later frames only run kernels."""

import logging
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import Any, TypeVar

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._backend.reductions import extremes
from .._backend.results import DeviceResult, gather
from .._backend.unpickling import rebuilt_by
from .._core.errors import ResourceError
from .._fluid.base_flow import BaseFlow, may_be_cached, redshift_of
from .._geodesics.crossing import crossings
from .._geodesics.trace import split_zeta
from .._geodesics.view import cycles_per_m, observer_of
from .._sources.base import Source
from .._sources.monitor import BoundaryRays
from .._sources.structure import RenderContext
from .cells import CellSample
from .gauss import Rules
from .layout import CameraSettings
from .nodes import Layer, Nodes, require_room
from .nufft import Gridder, NufftPlan, UVPoints, grid_size, spreader_for
from .pixels import Canvas, Compositor
from .quadrature import QuadratureLayer

T = TypeVar("T")

# Of the nodes in each direction. A kink's error goes as the square of their spacing, so a step cuts it by 2.6.
_REFINEMENT = 1.6
# These take about 0.7 GB. A camera that is too large for a whole step still gets one small step, to be checked against.
_MOST_REFINED_NODES = 5e6
_LEAST_REFINEMENT = 1.3
# The rays that look for light outside the field of view lie at so many angles, and so many distances.
_BOUNDARY_ANGLES = 256
_BOUNDARY_DISTANCES = 16


@kernel("fluid/flows")
def redshift_weights(part: slice, power: float, zeta: float, g: Array, area: Array, weight: Array) -> None:
    """Give each node the weight ζ g^power area. See `CameraCache.weights`."""
    weight[part] = zeta * g[part] ** power * area[part]


class _RecentResults:
    """A cache of the few results that were used last. It drops the oldest before it makes a new one."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._results: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            value = self._results.pop(key, None)
            excess = max(0, len(self._results) + 1 - self._capacity)
            for stale in list(self._results)[:excess]:
                del self._results[stale]
            if value is None:
                value = make()
            self._results[key] = value
            return value


class CameraCache:
    """A camera's nodes and settings, with the plans and tables that have been derived from them.

    It keeps the `layers` from which its nodes were traced, if it may have to trace finer ones.
    """

    def __init__(
        self, nodes: Nodes, layout: CameraSettings, layers: Sequence[QuadratureLayer] = (), is_refined: bool = False
    ) -> None:
        self.nodes = nodes
        self.layout = layout
        self.fov = layout.fov
        self.resolved = layout.resolved(nodes.view)  # the longest baseline of each layer, in Gλ
        self._layers = layers
        self._is_refined = is_refined

        self.photon_store = _RecentResults(1)  # how the photons meet the fluid, for the last flow
        self.error_estimates = _RecentResults(16)  # for the patterns of sources
        self.coarse_cells = _RecentResults(4 * layout.layers)  # the cells that are larger than a picture's pixels
        self._finer = _RecentResults(1)
        self._weights = _RecentResults(1)
        self._compositors = _RecentResults(3)
        self._gridders = _RecentResults(layout.layers + 2)
        self._nufft_plans = _RecentResults(layout.layers + 2)
        self._half_widths: dict[range, float] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return rebuilt_by(CameraCache, self.nodes, self.layout, self._layers, self._is_refined)

    def refinable_for(self, source: Source) -> "CameraCache":
        """Give a cache that can be refined: this one, unless it came from a file and was made for another source.

        A camera's file holds neither its layers nor its source, so they are planned again and compared.
        """
        if self._layers:
            return self
        planned = self.layout.planned(self.nodes.backend, RenderContext(self.nodes.view), [source])
        layers = [layer for layer in planned if isinstance(layer, QuadratureLayer)]
        retraced = self._trace(layers)
        if retraced.bounds != self.nodes.bounds:
            return CameraCache(retraced, self.layout, layers)
        self._layers = layers
        return self

    def _trace(self, layers: Sequence[Layer]) -> Nodes:
        return Nodes.trace(self.nodes.backend, self.nodes.cones, layers, self.layout.tracer, self.layout.shape_rows)

    def finer(self) -> "CameraCache | None":
        """Give the same camera with more nodes, which are traced once and kept, or None if they would be too many."""
        return self._finer.get(None, self._trace_finer)

    def _trace_finer(self) -> "CameraCache | None":
        factor = _REFINEMENT
        if factor**2 * self.nodes.count > _MOST_REFINED_NODES:
            if self._is_refined:
                return None
            factor = _LEAST_REFINEMENT
        try:
            # It needs twice the room, since the frames and their Fourier plans must still fit.
            require_room(self.nodes.backend, 2 * factor**2 * self.nodes.count, self.layout.shape_rows)
        except ResourceError:
            return None
        logging.getLogger(__name__).info("Refining the camera by %g in each direction, to measure its error", factor)
        layers = [layer.denser(factor) for layer in self._layers]
        return CameraCache(self._trace(layers), self.layout, layers, is_refined=True)

    def weights(self, flow: BaseFlow, zeta: float, power: float) -> Array:
        """Give area × ζ × g^power for every node, which turns the source's intensity there into the node's flux.

        The observed intensity is a sum over the crossings of the disk, with `power` = 3 in the paper:

            I_o(α, β) = Σ_n ζ_n g³(r_n, α, β) I_s(r_n, φ_n, t_n).

        Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. III A, eq:ObservedIntensity.
        """
        compute = partial(self._compute_weights, flow, zeta, power)
        return self._weights.get((flow, zeta, power), compute) if may_be_cached(flow) else compute()

    def _compute_weights(self, flow: BaseFlow, zeta: float, power: float) -> Array:
        nodes = self.nodes
        weight = nodes.backend.xp.empty(nodes.count, dtype=np.float32)
        for part, rays in nodes.pieces():
            g = redshift_of(flow, rays)
            shared_zeta, own_zeta = split_zeta(rays, zeta)
            redshift_weights(nodes.backend, g.size, power, shared_zeta, g, nodes.columns["area"][part], weight[part])
            if own_zeta is not None:
                weight[part] *= own_zeta
        return weight

    @cached_property
    def cell_samples(self) -> list[CellSample]:
        """A sample of the cells of each layer and cone."""
        return [CellSample(self.nodes, n, cone, self.layout.tracer) for n, cone in self.nodes.parts]

    @cached_property
    def rules(self) -> Rules | None:
        """The Gauss rules that the nodes make up, if they are known.

        Files of format 1 hold none. Their nodes follow from the settings alone, so tracing them again finds the rules.
        """
        nodes = self.nodes
        if nodes.rules is not None or self.layout.spacing is not None:
            return nodes.rules
        retraced = self._trace(self.layout.planned(nodes.backend, RenderContext(nodes.view), (), format_1=True))
        return retraced.rules if retraced.offsets == nodes.offsets else None

    @cached_property
    def edge_nodes(self) -> Array:
        """The indices of the nodes along the edge of the field of view."""
        xp = self.nodes.backend.xp
        indices = [xp.zeros(0, dtype=np.int64)]
        edge = self._half_width(range(self.layout.layers)) - max(0.002 * self.fov, 1e-9)
        for part, _ in self.nodes.pieces():
            alpha, beta = self.nodes.positions(part)
            is_near = (abs(alpha) >= edge) | (abs(beta) >= edge)
            indices.append(xp.flatnonzero(is_near) + part.start)
        return xp.concatenate(indices)

    @cached_property
    def boundary_rays(self) -> BoundaryRays:
        """Direct rays from the edge of the field of view out to 8 times as far, evenly spread in angle on the disk."""
        backend = self.nodes.backend
        view = self.nodes.view
        if abs(view.inclination - 90) < 0.1:  # Edge-on, the near side of the edge would lie at infinity.
            view = replace(view, inclination=89.9 if view.inclination <= 90 else 90.1)
        observer = observer_of(view)
        angle = 2 * np.pi * (np.arange(_BOUNDARY_ANGLES) + 0.5) / _BOUNDARY_ANGLES
        is_near_side = np.sin(angle) * observer.hemisphere < 0
        foreshortening = np.where(is_near_side, observer.cos_theta_o, 1)
        direction = np.array([np.cos(angle), foreshortening * np.sin(angle)])
        edge = self.fov / 2 * direction / abs(direction).max(axis=0)
        scale = 8 ** np.linspace(0, 1, _BOUNDARY_DISTANCES)[:, None] ** 1.5
        if not self.layout.is_equatorial:
            return BoundaryRays(*np.array(np.broadcast_arrays(self._least_radius_on(edge) * scale, angle, 0.0)))

        alpha, beta = (backend.to_device(coordinate.ravel()) for coordinate in edge[:, None] * scale)
        r_phi_t = crossings(backend, view, 0, alpha, beta)[:3]
        shape = (3, _BOUNDARY_DISTANCES, _BOUNDARY_ANGLES)
        r, phi, t = backend.fetch(DeviceResult(r_phi_t, lambda *arrays: np.reshape(arrays, shape)))
        # Where the edge lies in the shadow, the disk is outside it from the horizon on.
        return BoundaryRays(np.nan_to_num(r, nan=view.outer_horizon + 1e-6), np.nan_to_num(phi), np.nan_to_num(t))

    def _least_radius_on(self, edge: np.ndarray) -> float:
        """Give the least source radius that any cone shows at the points (α, β) of the field of view's `edge`.

        A cone may show at only part of the edge, so all of it beyond this radius counts as outside.
        """
        backend = self.nodes.backend
        view = self.nodes.view
        alpha, beta = (backend.to_device(coordinate.copy()) for coordinate in edge)
        radii = [
            crossings(backend, view, n, alpha, beta, cone=cone)[0] for n, cone in product(range(2), self.layout.cones)
        ]
        r = backend.fetch(DeviceResult(radii, lambda *arrays: np.concatenate(arrays)))
        if np.isfinite(r).any():
            return float(np.nanmin(r))
        return max(self.fov / 2, view.outer_horizon + 1e-6)

    def _half_width(self, layers: range) -> float:
        """Give the greatest |α| or |β| among the nodes of these layers, or 1 if they have none."""
        if layers not in self._half_widths:
            backend = self.nodes.backend
            span = self.nodes.span(layers)
            half_width = 1.0
            if span.stop > span.start:
                ends = backend.fetch(gather([extremes(backend, array) for array in self.nodes.positions(span)]))
                half_width = float(np.abs(ends).max())
            self._half_widths[layers] = half_width
        return self._half_widths[layers]

    def nufft_plan(self, layers: range, uv_points: UVPoints, tolerance: float) -> NufftPlan:
        """Give the plan of the Fourier sum over the nodes of these layers."""
        spreader = spreader_for(tolerance)

        def make() -> NufftPlan:
            u, v = (array * cycles_per_m(self.nodes.view) for array in uv_points.points())
            half_width = self._half_width(layers)
            size = grid_size(spreader, half_width, max(abs(u).max(), abs(v).max()))
            alpha, beta = self.nodes.positions(self.nodes.span(layers))
            make_gridder = partial(Gridder, self.nodes.backend, alpha, beta, half_width, spreader, size)
            return NufftPlan(self._gridders.get((layers, spreader, size), make_gridder), u, v)

        return self._nufft_plans.get((layers, spreader, uv_points.key), make)

    def compositor(self, canvas: Canvas) -> Compositor:
        return self._compositors.get(canvas, lambda: Compositor(self.nodes, canvas))
