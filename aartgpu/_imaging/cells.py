"""A sample of a camera's cells, by which it is judged against a source or a picture."""

from functools import cached_property

import numpy as np

from .._backend.arrays import Array
from .._core.types import Tracer
from .._sources.structure import LensingJacobian, RenderContext
from .jacobian import places_at
from .lines import CORNER_ROWS
from .nodes import Nodes

_MOST = 1 << 13  # of each layer: some tens lie even in a ring that holds a hundredth of its nodes
_GOLDEN = (5**0.5 - 1) / 2  # strides of this share fall in step with no pattern of the nodes


class CellSample:
    """Of one cone's layer n. `steps` are their sides in M: along their line of nodes, and across it."""

    def __init__(self, nodes: Nodes, n: int, cone: float, tracer: Tracer) -> None:
        self._nodes, self.n, self._cone, self._tracer = nodes, n, cone, tracer if n == 0 else "exact"
        self._part = part = nodes.parts[n, cone]
        start, count = part.start, part.stop - part.start
        chosen = np.arange(count) if count <= _MOST else np.unique((np.arange(_MOST) * _GOLDEN % 1 * count).astype(int))
        self.index, self.stands_for = start + chosen, count / max(len(chosen), 1)
        self.position, self.area = self._positions(self.index), self._taken(nodes.columns["area"], self.index)
        if nodes.shape.shape[0] == CORNER_ROWS:
            rows = np.array([self._taken(nodes.shape[k], self.index) for k in range(CORNER_ROWS)])
            along = np.array([-0.5, 0.5, 0.5, -0.5]) @ (rows[::2] + 1j * rows[1::2]) + 1e-30
            self._direction, across = along / abs(along), np.maximum(self.area / abs(along), 1e-30)
        elif nodes.shape.shape[0]:
            low, high = (self._taken(nodes.shape[side], self.index) for side in (2, 3))
            self._direction, across = self.position / abs(self.position), abs(self.position) * (high - low)
        else:
            self._direction, across = np.full(len(chosen), 1j), np.sqrt(self.area)
        self.steps = np.maximum([self.area / across, across], 1e-30)
        self._places: dict[bool, tuple[LensingJacobian, np.ndarray]] = {}

    def _taken(self, column: Array, index: np.ndarray) -> np.ndarray:
        backend = self._nodes.backend
        return backend.to_host(column[backend.to_device(index, np.int64)]).astype(np.float64)

    def _positions(self, index: np.ndarray) -> np.ndarray:
        alpha, beta = (self._taken(self._nodes.columns[name], index) for name in ("alpha", "beta"))
        return alpha + 1j * beta

    def places(self, scene: RenderContext) -> tuple[LensingJacobian, np.ndarray]:
        """With the steps of those cells that have one."""
        if scene.slow_light not in self._places:
            step = 1e-4 * self.steps[0] * self._direction
            backend = self._nodes.backend
            found = places_at(backend, scene, self.n, self.position, step, self._tracer, self._cone)
            places, kept = backend.fetch(found)
            self._places[scene.slow_light] = places, self.steps[:, kept]
        return self._places[scene.slow_light]

    @cached_property
    def neighbours(self) -> np.ndarray:
        """The next node along and across, or the node itself where there is none. Shaped like `steps`."""
        following = np.minimum(self.index + 1, self._part.stop - 1)
        # The gap after a rule's first node is up to five times that node's cell.
        gap = (self._positions(following) - self.position) / self._direction / self.steps[0]
        along = np.where((gap.real > 0) & (abs(gap) < 6), following, self.index)
        rules = self._nodes.rules
        return np.array([along, rules.beside(self.index) if rules and self.index.size else self.index])

    @cached_property
    def radii(self) -> np.ndarray:
        """The lesser and the greater source radius of each node and the next along."""
        return np.sort([self._taken(self._nodes.columns["r"], index) for index in (self.index, self.neighbours[0])], 0)

    @cached_property
    def slant(self) -> np.ndarray:
        """How much nearer to the origin or further from it the next node across lies, in M, unless cells lean."""
        leans = self._nodes.shape.shape[0] == CORNER_ROWS
        return (not leans) * abs(abs(self._positions(self.neighbours[1])) - abs(self.position))
