"""What a camera works out once and keeps, so that later frames only run kernels."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._backend.base import Array, kernel
from .._emission.flows import AnyFlow, Flow
from .._interferometry.fourier import FourierSum, Gridder, grid_size, spreader_for
from .nodes import Nodes
from .pixels import Canvas, Compositor

T = TypeVar("T")


@kernel("emission")
def beam(part: slice, power: float, zeta: float, g: Array, area: Array, weight: Array) -> None:
    weight[part] = zeta * g[part] ** power * area[part]


class _Recent:
    """The last few results, by key."""

    def __init__(self, room: int) -> None:
        self._room, self._kept = room, dict[Hashable, Any]()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        value = self._kept.pop(key, None)
        for stale in list(self._kept)[: max(0, len(self._kept) + 1 - self._room)]:
            self._kept.pop(stale, None)
        self._kept[key] = value = make() if value is None else value
        return value


class Plans:
    def __init__(self, nodes: Nodes, fov: float, resolved: tuple[float, ...]) -> None:
        """`resolved` is the longest baseline, in Gλ, that each layer's nodes resolve."""
        self.nodes, self.fov, self.resolved = nodes, fov, resolved
        self._half_widths: dict[range, float] = {}
        self._weights, self._compositors = _Recent(1), _Recent(3)
        self._gridders, self._sums = _Recent(len(resolved) + 2), _Recent(len(resolved) + 2)

    def weights(self, flow: AnyFlow, zeta: float, power: float) -> Array:
        """area × ζ × g^power of every node."""

        def make() -> Array:
            nodes = self.nodes
            weight = nodes.backend.xp.empty(nodes.count, dtype=np.float32)
            for part, rays in nodes.pieces():
                g, area = flow.redshift(rays), nodes.columns["area"][part]
                beam(nodes.backend, g.size, power, zeta if rays.n else 1.0, g, area, weight[part])
            return weight

        # A user's function may give something else next time.
        return self._weights.get((flow, zeta, power), make) if isinstance(flow, Flow) else make()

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

    def half_width(self, layers: range) -> float:
        if layers not in self._half_widths:
            positions = [self.nodes.columns[name][self.nodes.span(layers)] for name in ("alpha", "beta")]
            extremes = (abs(float(end)) for array in positions if array.size for end in (array.min(), array.max()))
            self._half_widths[layers] = max(extremes, default=1.0)
        return self._half_widths[layers]

    def fourier_sum(self, layers: range, u: np.ndarray, v: np.ndarray, tolerance: float) -> FourierSum:
        """For flat arrays of frequencies in cycles per M."""
        spreader, half_width = spreader_for(tolerance), self.half_width(layers)
        size = grid_size(spreader, half_width, max(abs(u).max(), abs(v).max()))
        alpha, beta = (self.nodes.columns[name][self.nodes.span(layers)] for name in ("alpha", "beta"))
        key = layers, spreader, size
        gridder = self._gridders.get(key, lambda: Gridder(self.nodes.backend, alpha, beta, half_width, spreader, size))
        return self._sums.get((key, u.tobytes(), v.tobytes()), lambda: FourierSum(gridder, u, v))

    def compositor(self, canvas: Canvas) -> Compositor:
        return self._compositors.get(canvas, lambda: Compositor(self.nodes, canvas))
