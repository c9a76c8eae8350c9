"""How lensing stretches the disk round points of the screen, and a sample of a camera's cells to which that applies.

The sample serves to estimate whether the camera resolves a source, or the pixels of a picture.
"""

from functools import cached_property

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend
from .._backend.results import DeviceResult
from .._core.numerics import wrap_angle
from .._core.types import Tracer
from .._geodesics.cone import EQUATOR
from .._geodesics.crossing import crossings
from .._geodesics.view import observer_of
from .._sources.structure import LensingJacobian, RenderContext
from .nodes import CORNER_ROWS, SECTOR_ROWS, Nodes

_SAMPLE_SIZE = 1 << 13  # cells of each layer: some tens lie even in a ring that holds a hundredth of its nodes
_GOLDEN_STRIDE = (5**0.5 - 1) / 2  # Strides of this share of the nodes fall in step with no pattern among them.


def jacobian_at(
    backend: Backend,
    context: RenderContext,
    n: int,
    position: np.ndarray,
    step: np.ndarray,
    tracer: Tracer = "exact",
    cone: float = EQUATOR,
) -> DeviceResult[tuple[LensingJacobian, np.ndarray]]:
    """Find ∂(r, φ, t)/∂(screen) in subimage n, by differences over `step` and over as much at right angles to it.

    `position` and `step` are complex, α + iβ. Only points whose rays cross the disk are kept, and a mask says which.
    """
    points = np.concatenate([position, position + step, position + 1j * step])
    with backend.active():
        alpha = backend.to_device(points.real)
        beta = backend.to_device(points.imag)
        r_phi_t = crossings(backend, context.view, n, alpha, beta, tracer, cone=cone)[:3]
    return DeviceResult(r_phi_t, lambda *events: _finite_differences(context, step, np.reshape(events, (3, 3, -1))))


def _finite_differences(
    context: RenderContext, step: np.ndarray, events: np.ndarray
) -> tuple[LensingJacobian, np.ndarray]:
    """Finish `jacobian_at` from `events`, which are shaped (r, φ or t; the point or either neighbour; point)."""
    kept = np.isfinite(events).all(axis=(0, 1)) & (abs(step) > 1e-13)
    events = events[..., kept]
    change = events[:, 1:] - events[:, :1]
    change[1] = wrap_angle(change[1])
    if not context.slow_light:
        change[2] *= 0
    r = events[0, 0]
    along, across = change.transpose(1, 0, 2) / abs(step[kept])
    disk_area = np.maximum(r * abs(along[0] * across[1] - along[1] * across[0]), 1e-6)
    # The direct image of a disk is foreshortened, but lensing lifts its far side: it never shrinks below about 0.3.
    observer = observer_of(context.view)
    foreshortening = observer.cos_theta_o + 0.3 * observer.sin_theta_o**2
    return LensingJacobian(r, along, across, disk_area, 1 / (disk_area * foreshortening)), kept


class CellSample:
    """An even sample of the cells of one cone's layer n."""

    def __init__(self, nodes: Nodes, n: int, cone: float, tracer: Tracer) -> None:
        self.n = n
        self._nodes = nodes
        self._cone = cone
        self._tracer: Tracer = tracer if n == 0 else "exact"
        self._part = nodes.parts[n, cone]
        count = self._part.stop - self._part.start
        if count <= _SAMPLE_SIZE:
            chosen = np.arange(count)
        else:
            chosen = np.unique((np.arange(_SAMPLE_SIZE) * _GOLDEN_STRIDE % 1 * count).astype(int))
        self.index = self._part.start + chosen
        self.cells_per_sample = count / max(len(chosen), 1)
        self.position = self._positions(self.index)
        self.area = self._download(nodes.columns["area"], self.index)
        self._direction, width = self._direction_and_width()
        self.steps = np.maximum([self.area / width, width], 1e-30)  # in M, along their line of nodes and across it
        self._jacobians: dict[bool, tuple[LensingJacobian, np.ndarray]] = {}

    def _download(self, column: Array, index: np.ndarray) -> np.ndarray:
        backend = self._nodes.backend
        return backend.to_host(column[backend.to_device(index, np.int64)]).astype(np.float64)

    def _positions(self, index: np.ndarray) -> np.ndarray:
        alpha = self._download(self._nodes.columns["alpha"], index)
        beta = self._download(self._nodes.columns["beta"], index)
        return alpha + 1j * beta

    def _direction_and_width(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the direction of each cell's line of nodes, as a complex unit, and the cell's width across it."""
        shape = self._nodes.shape
        if len(shape) == CORNER_ROWS:
            rows = np.array([self._download(shape[k], self.index) for k in range(CORNER_ROWS)])
            along = np.array([-0.5, 0.5, 0.5, -0.5]) @ (rows[::2] + 1j * rows[1::2]) + 1e-30
            return along / abs(along), np.maximum(self.area / abs(along), 1e-30)
        if len(shape) == SECTOR_ROWS:
            low_angle = self._download(shape[2], self.index)
            high_angle = self._download(shape[3], self.index)
            return self.position / abs(self.position), abs(self.position) * (high_angle - low_angle)
        return np.full(len(self.index), 1j), np.sqrt(self.area)

    def jacobian(self, context: RenderContext) -> tuple[LensingJacobian, np.ndarray]:
        """Give the lensing Jacobian at those cells that have one, and their `steps`."""
        if context.slow_light not in self._jacobians:
            backend = self._nodes.backend
            step = 1e-4 * self.steps[0] * self._direction
            pending = jacobian_at(backend, context, self.n, self.position, step, self._tracer, self._cone)
            jacobian, kept = backend.fetch(pending)
            self._jacobians[context.slow_light] = (jacobian, self.steps[:, kept])
        return self._jacobians[context.slow_light]

    @cached_property
    def neighbours(self) -> np.ndarray:
        """The next node along and across, or the node itself where there is none. It is shaped like `steps`."""
        following = np.minimum(self.index + 1, self._part.stop - 1)
        # The gap after a rule's first node is up to five times that node's cell.
        gap = (self._positions(following) - self.position) / self._direction / self.steps[0]
        along = np.where((gap.real > 0) & (abs(gap) < 6), following, self.index)
        rules = self._nodes.rules
        across = rules.angular_neighbours(self.index) if rules and self.index.size else self.index
        return np.array([along, across])

    @cached_property
    def radii(self) -> np.ndarray:
        """The lesser and the greater source radius of each node and the next along."""
        r = self._nodes.columns["r"]
        return np.sort([self._download(r, self.index), self._download(r, self.neighbours[0])], axis=0)

    @cached_property
    def slant(self) -> np.ndarray:
        """How much nearer to the origin or further from it the next node across lies, in M.

        Cells that are given by their corners follow that slant already, so for them it is zero.
        """
        if len(self._nodes.shape) == CORNER_ROWS:
            return np.zeros(len(self.index))
        return abs(abs(self._positions(self.neighbours[1])) - abs(self.position))
