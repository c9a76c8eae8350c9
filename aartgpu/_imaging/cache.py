"""What a camera works out once and keeps, so that later frames only run kernels."""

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
from .._fluid.base_flow import BaseFlow, redshift_of
from .._geodesics.trace import split_zeta
from .._geodesics.tracing_kernels import crossings
from .._geodesics.view import cycles_per_m, observer_of
from .._sources.base import Source
from .._sources.monitor import BoundaryRays
from .._sources.structure import RenderContext
from .cells import CellSample
from .gauss import Rules
from .layout import CameraSettings
from .nodes import Layer, Nodes, require_room
from .nufft import Gridder, NufftPlan, grid_size, spreader_for
from .pixels import Canvas, Compositor
from .quadrature import QuadratureLayer
from .uv_points import UVPoints

T = TypeVar("T")

# Of the nodes in each direction. A kink's error goes as the square of their spacing, so a step cuts it by 2.6.
_REFINEMENT = 1.6
# These take about 0.7 GB. A camera that is too large for a whole step still gets one small step, to be checked against.
_MOST_REFINED_NODES, _LEAST_REFINEMENT = 5e6, 1.3


@kernel("fluid/flows")
def redshift_weights(part: slice, power: float, zeta: float, g: Array, area: Array, weight: Array) -> None:
    weight[part] = zeta * g[part] ** power * area[part]


class _Recent:
    """The last few results, by key."""

    def __init__(self, room: int) -> None:
        self._room, self._kept, self._in_use = room, dict[Hashable, Any](), threading.RLock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._in_use:
            value = self._kept.pop(key, None)
            for stale in list(self._kept)[: max(0, len(self._kept) + 1 - self._room)]:
                del self._kept[stale]
            self._kept[key] = value = make() if value is None else value
            return value


class CameraCache:
    """It keeps the `layers` from which its nodes were traced, if it may have to trace finer ones."""

    def __init__(
        self, nodes: Nodes, layout: CameraSettings, layers: Sequence[QuadratureLayer] = (), is_refined: bool = False
    ) -> None:
        self._layers = layers
        self._is_refined = is_refined
        self._finer = _Recent(1)
        self.nodes, self.layout, self.fov, self.resolved = nodes, layout, layout.fov, layout.resolved(nodes.view)
        self._half_widths: dict[range, float] = {}
        self._weights, self.sights, self._compositors = _Recent(1), _Recent(1), _Recent(3)
        self.verdicts, self.pictures = _Recent(16), _Recent(4 * layout.layers)
        self._gridders, self._sums = _Recent(layout.layers + 2), _Recent(layout.layers + 2)

    def __reduce__(self) -> tuple[object, ...]:
        return rebuilt_by(CameraCache, self.nodes, self.layout, self._layers, self._is_refined)

    def planned_for(self, source: Source) -> "CameraCache":
        """Give plans that can be refined: these, unless they came from a file and were made for another source.

        A camera's file holds neither its layers nor its source, so they are planned again and compared.
        """
        if self._layers:
            return self
        nodes = self.nodes
        planned = self.layout.planned(nodes.backend, RenderContext(nodes.view), [source])
        layers = [layer for layer in planned if isinstance(layer, QuadratureLayer)]
        again = self._traced(layers)
        if again.bounds != nodes.bounds:
            return CameraCache(again, self.layout, layers)
        self._layers = layers
        return self

    def _traced(self, layers: Sequence[Layer]) -> Nodes:
        return Nodes.trace(self.nodes.backend, self.nodes.cones, layers, self.layout.tracer, self.layout.shape_rows)

    def finer(self) -> "CameraCache | None":
        """Give the same camera with more nodes, which are traced once and kept, or None if they would be too many."""
        backend = self.nodes.backend

        def make() -> CameraCache | None:
            factor = _REFINEMENT
            if factor**2 * self.nodes.count > _MOST_REFINED_NODES:
                if self._is_refined:
                    return None
                factor = _LEAST_REFINEMENT
            layers = [layer.denser(factor) for layer in self._layers]
            try:
                # Twice the room, since the frames and their Fourier plans must still fit.
                require_room(backend, 2 * factor**2 * self.nodes.count, self.layout.shape_rows)
            except ResourceError:
                return None
            return CameraCache(self._traced(layers), self.layout, layers, is_refined=True)

        return self._finer.get(None, make)

    def weights(self, flow: BaseFlow, zeta: float, power: float) -> Array:
        """area × ζ × g^power of every node: the factors of eq:ObservedIntensity."""

        def make() -> Array:
            nodes = self.nodes
            weight = nodes.backend.xp.empty(nodes.count, dtype=np.float32)
            for part, rays in nodes.pieces():
                g = redshift_of(flow, rays)
                shared_zeta, own_zeta = split_zeta(rays, zeta)
                redshift_weights(
                    nodes.backend, g.size, power, shared_zeta, g, nodes.columns["area"][part], weight[part]
                )
                if own_zeta is not None:
                    weight[part] *= own_zeta
            return weight

        return self._weights.get((flow, zeta, power), make) if flow.cacheable else make()

    @cached_property
    def cells(self) -> list[CellSample]:
        return [CellSample(self.nodes, n, cone, self.layout.tracer) for n, cone in self.nodes.parts]

    @cached_property
    def rules(self) -> Rules | None:
        """Files of format 1 hold none. Their nodes follow from their layout alone, so tracing it again finds them."""
        nodes = self.nodes
        if nodes.rules is not None or self.layout.spacing is not None:
            return nodes.rules
        layers = self.layout.planned(nodes.backend, RenderContext(nodes.view), (), format_1=True)
        again = self._traced(layers)
        return again.rules if again.offsets == nodes.offsets else None

    @cached_property
    def rim(self) -> Array:
        """The indices of the nodes along the edge of the field of view."""
        xp, columns = self.nodes.backend.xp, self.nodes.columns
        found = [xp.zeros(0, dtype=np.int64)]
        edge = self.half_width(range(len(self.resolved))) - max(0.002 * self.fov, 1e-9)
        for part, _ in self.nodes.pieces():
            near = (abs(columns["alpha"][part]) >= edge) | (abs(columns["beta"][part]) >= edge)
            found.append(xp.flatnonzero(near) + part.start)
        return xp.concatenate(found)

    @cached_property
    def surround(self) -> BoundaryRays:
        """Out to 8 times the edge's distance, at angles that are evenly spread over the disk."""
        backend, view = self.nodes.backend, self.nodes.view
        if abs(view.inclination - 90) < 0.1:  # edge-on, the near side of the edge would lie at infinity
            view = replace(view, inclination=89.9 if view.inclination <= 90 else 90.1)
        turn = 2 * np.pi * (np.arange(256) + 0.5) / 256
        squeeze = np.where(
            np.sin(turn) * observer_of(view).hemisphere < 0, observer_of(view).cos_theta_o, 1
        )  # the near side's
        direction = np.array([np.cos(turn), squeeze * np.sin(turn)])
        edge = self.fov / 2 * direction / abs(direction).max(axis=0)
        further = 8 ** np.linspace(0, 1, 16)[:, None] ** 1.5
        if not self.layout.is_equatorial:
            return BoundaryRays(*np.array(np.broadcast_arrays(self._least_radius_on(edge) * further, turn, 0.0)))
        points = edge[:, None] * further
        found = crossings(backend, view, 0, *(backend.to_device(part.ravel()) for part in points))
        r, phi, t = backend.fetch(DeviceResult(found[:3], lambda *arrays: np.reshape(arrays, (3, 16, -1))))
        # Where the edge lies in the shadow, the disk is outside it from the horizon on.
        return BoundaryRays(np.nan_to_num(r, nan=view.outer_horizon + 1e-6), np.nan_to_num(phi), np.nan_to_num(t))

    def _least_radius_on(self, edge: np.ndarray) -> float:
        """A cone may show at only part of the edge, so all of it beyond this radius counts as outside."""
        backend, view, ways = self.nodes.backend, self.nodes.view, product(range(2), self.layout.cones)
        alpha, beta = (backend.to_device(part.copy()) for part in edge)
        found = [crossings(backend, view, n, alpha, beta, cone=cone)[0] for n, cone in ways]
        r = backend.fetch(DeviceResult(found, lambda *arrays: np.concatenate(arrays)))
        return float(np.nanmin(r)) if np.isfinite(r).any() else max(self.fov / 2, view.outer_horizon + 1e-6)

    def half_width(self, layers: range) -> float:
        if layers not in self._half_widths:
            backend, span = self.nodes.backend, self.nodes.span(layers)
            positions = [self.nodes.columns[name][span] for name in ("alpha", "beta") if span.stop > span.start]
            ends = backend.fetch(gather([extremes(backend, array) for array in positions]))
            self._half_widths[layers] = float(np.abs(ends).max()) if ends else 1.0
        return self._half_widths[layers]

    def fourier_sum(self, layers: range, targets: UVPoints, tolerance: float) -> NufftPlan:
        backend, spreader = self.nodes.backend, spreader_for(tolerance)

        def make() -> NufftPlan:
            u, v = (array * cycles_per_m(self.nodes.view) for array in targets.points())
            size = grid_size(spreader, half_width := self.half_width(layers), max(abs(u).max(), abs(v).max()))
            alpha, beta = (self.nodes.columns[name][self.nodes.span(layers)] for name in ("alpha", "beta"))
            gridder = partial(Gridder, backend, alpha, beta, half_width, spreader, size)
            return NufftPlan(self._gridders.get((layers, spreader, size), gridder), u, v)

        return self._sums.get((layers, spreader, targets.key), make)

    def compositor(self, canvas: Canvas) -> Compositor:
        return self._compositors.get(canvas, lambda: Compositor(self.nodes, canvas))
