"""The nodes of a camera: points of the screen, each with its area, its cell and the null geodesic that ends there.

A layer describes its nodes as lines. Kernels place the nodes along those, trace them, and drop the rays that miss the
disk. They are in cuda/imaging/nodes.cu, and their reference implementations are here. In all of them line i holds the
nodes from `first[i]` up to `first[i + 1]`.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple, Protocol

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend, Kernel, chunks, kernel
from .._backend.results import DeviceResult, gather
from .._backend.threads import parallel_for
from .._backend.unpickling import rebuilt_by
from .._core.errors import ResourceError
from .._core.types import Tracer
from .._geodesics.band_coordinates import BandCoordinates, point_on
from .._geodesics.crossing import crossings
from .._geodesics.trace import Rays
from .._geodesics.view import View
from .gauss import Rules

COLUMNS = {
    "alpha": np.float64,
    "beta": np.float64,
    "area": np.float32,
    "r": np.float64,
    "phi": np.float64,
    "t": np.float64,
    "sign_r": np.float32,
}
# The shapes of the cells have no rows if they are squares. Otherwise they have these: see cuda/imaging/cell.cuh.
SECTOR_ROWS = 4
CORNER_ROWS = 8
MOST_NODES = 2**31 - 1
_BYTES_PER_NODE = 140  # with a source, a frame and its Fourier plan
_MOST_AT_ONCE = 1 << 17  # nodes, which bounds the temporaries of a reference implementation


class NodeLines(NamedTuple):
    """The nodes of a layer before they are placed."""

    counts: np.ndarray  # of each line's nodes
    place: Callable[[Array, Array, Array, Array, Array], None]  # takes `first`, and fills α, β, area and shape
    rules: tuple[np.ndarray, np.ndarray] | None = None  # the lines and arcs of `Rules`, for a quadrature layer


class Layer(Protocol):
    """The plan of the nodes for all or part of one cone's subimage of order n."""

    chart: BandCoordinates

    @property
    def estimate(self) -> float:
        """About how many nodes it has."""

    @property
    def plan(self) -> Sequence[object]:
        """A description that is equal for layers of one view and one camera's settings that have the same nodes."""

    def lines(self) -> DeviceResult[NodeLines]:
        """Give its lines, none of which is empty. They are asked for once the estimate has been found affordable."""


def _nodes_in_chunks(part: slice, first: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Go through the nodes of the lines in `part` a chunk at a time, with each node's line and its index there."""
    lines = np.arange(part.start, part.stop)
    for chunk in np.split(lines, np.flatnonzero(np.diff(first[lines] // _MOST_AT_ONCE)) + 1):
        line = np.repeat(chunk, first[chunk + 1] - first[chunk])
        nodes = slice(first[chunk[0]], first[chunk[-1] + 1])
        yield nodes, line, np.arange(nodes.start, nodes.stop) - first[line]


@kernel("imaging/nodes", cost=64)
def place_pixels(
    part: slice, spacing: float, first: Array, column: Array, lowest: Array, alpha: Array, beta: Array, area: Array
) -> None:
    """Place each run of pixels up its `column`, from the row `lowest`."""
    for nodes, line, index in _nodes_in_chunks(part, first):
        alpha[nodes] = (column[line] + 0.5) * spacing
        beta[nodes] = (lowest[line] + index + 0.5) * spacing
        area[nodes] = spacing**2


@kernel("imaging/nodes", cost=8)
def place_sectors(
    part: slice,
    first: Array,
    span: Array,
    table_rows: Array,
    radial_lines: Array,
    rules: Array,
    alpha: Array,
    beta: Array,
    area: Array,
    stride: int,
    shape: Array,
) -> None:
    """Place a Gauss rule along part of a radial line, with cells that are sectors of rings. The area is ρ dρ dθ."""
    for nodes, line, index in _nodes_in_chunks(part, first):
        inner, length = span[line].T
        x, weight, cell_start, cell_end = rules[table_rows[line, 1] + index].T
        cosine, sine, angular_weight, *side_angles = radial_lines[table_rows[line, 0]].T
        radius = inner + length * x
        alpha[nodes] = radius * cosine
        beta[nodes] = radius * sine
        area[nodes] = radius * (length * weight) * angular_weight
        # A cell is never drawn thinner than float32 can tell.
        shape[0, nodes] = np.minimum((inner + length * cell_start) / radius, 1 - 1e-6)
        shape[1, nodes] = np.maximum((inner + length * cell_end) / radius, 1 + 1e-6)
        shape[2:, nodes] = side_angles


def _drawable(corners: np.ndarray) -> np.ndarray:
    """Put the complex corners of cells in counter-clockwise order, and widen any that are too thin for float32."""
    diagonal = corners[2] - corners[0] + 1e-14
    twice_area = (diagonal.conj() * (corners[3] - corners[1])).imag
    sliver = corners[0] + np.outer([-5e-6j, 1 - 5e-6j, 1 + 5e-6j, 5e-6j], diagonal)
    is_thin = abs(twice_area) <= 2e-5 * abs(diagonal) ** 2
    return np.where(is_thin, sliver, np.where(twice_area < 0, corners[::-1], corners))


@kernel("imaging/nodes", cost=8)
def place_on_lines(
    part: slice,
    curved: int,
    first: Array,
    span: Array,
    table_rows: Array,
    radial_lines: Array,
    rules: Array,
    alpha: Array,
    beta: Array,
    area: Array,
    stride: int,
    shape: Array,
) -> None:
    """Place a Gauss rule along a line of a band's coordinates, with cells that are given by their corners.

    `span` and `radial_lines` each hold three lines: the nodes' own, and those along the two sides of their cells.
    """
    for nodes, line, index in _nodes_in_chunks(part, first):
        x, weight, cell_start, cell_end = rules[table_rows[line, 1] + index].T
        radial_line = radial_lines[table_rows[line, 0]].T
        lines = radial_line[:9].reshape(3, 3, -1)
        inner, length = span[line].reshape(-1, 3, 2).T
        distance = inner[0] + length[0] * x
        point = point_on(lines[0], bool(curved), distance)
        alpha[nodes] = point.real
        beta[nodes] = point.imag
        area[nodes] = np.sqrt(distance**2 + curved * radial_line[2]) * length[0] * weight * radial_line[9]
        sides_and_ends = [(1, cell_start), (1, cell_end), (2, cell_end), (2, cell_start)]
        corners = [
            point_on(lines[side], bool(curved), inner[side] + length[side] * end) for side, end in sides_and_ends
        ]
        offsets = _drawable(np.array(corners) - point)
        shape[::2, nodes] = offsets.real
        shape[1::2, nodes] = offsets.imag


@kernel("imaging/nodes", cost=8)
def count_hits(part: slice, first: Array, sign_r: Array, hits: Array) -> None:
    """Count the rays of each line that cross the disk. One that misses has NaN for its sign."""
    is_hit = ~np.isnan(sign_r[first[part.start] : first[part.stop]])
    hits[part] = np.add.reduceat(is_hit, first[part] - first[part.start], dtype=np.int32)


def _keep_hits(part: slice, first: Array, target: Array, sign_r: Array, values: Array, out: Array) -> None:
    """Copy the values of each line's hits to `out`, from the line's `target` on."""
    nodes = slice(first[part.start], first[part.stop])
    out[target[part.start] : target[part.stop]] = values[nodes][~np.isnan(sign_r[nodes])]


_KEEP_HITS_BY_ITEM_SIZE = {
    4: Kernel("imaging/nodes", "keep_single_hits", _keep_hits, "serial"),
    8: Kernel("imaging/nodes", "keep_double_hits", _keep_hits, "serial"),
}


def _drop_misses(backend: Backend, first: Array, target: Array, columns: dict[str, Array], shape: Array) -> None:
    """Move the hits of each line to its `target`, within each array, which closes the gaps that the misses leave."""
    sign_r = columns["sign_r"]

    def compact(column: Array) -> None:
        # A GPU's threads keep no order, so they need a copy to read.
        values = column.copy() if backend.on_device else column
        signs = values if column is sign_r else sign_r
        keep_hits = _KEEP_HITS_BY_ITEM_SIZE[column.dtype.itemsize]
        keep_hits(backend, first.size - 1, first, target, signs, values, column)

    others = [column for column in columns.values() if column is not sign_r]
    others += [shape[row] for row in range(len(shape))]
    parallel_for(compact, others, most=1 if backend.on_device else None)
    compact(sign_r)  # It goes last, since it tells the others which rays hit.


def require_room(backend: Backend, count: float, shape_rows: int = SECTOR_ROWS) -> None:
    """Raise a `ResourceError` unless a camera of `count` nodes fits the backend."""
    advice = "use a coarser spacing or tolerance, a shorter longest baseline or a smaller field of view"
    bytes_per_node = _BYTES_PER_NODE + 4 * max(shape_rows - SECTOR_ROWS, 0)
    backend.require_memory(bytes_per_node * count, f"a camera of {count:.3g} rays", advice)
    if count > MOST_NODES:
        raise ResourceError(f"a camera holds at most {MOST_NODES} rays, not {count:.3g}: {advice}")


def _starts_of(counts: np.ndarray) -> np.ndarray:
    """Give the start of each of some consecutive runs of these lengths, and the end of the last."""
    return np.append(0, np.cumsum(counts, dtype=np.int64))


def _surviving_rules(backend: Backend, lines_by_layer: Sequence[NodeLines], hits: np.ndarray) -> Rules:
    """Give the Gauss rules of the nodes that are left, when each line has kept only so many `hits`."""
    planned = Rules.joined(backend, [lines.rules for lines in lines_by_layer if lines.rules])
    order, degree, radial_line = planned.lines.T
    degree = np.where(hits == order, degree, 0)
    return Rules(backend, np.transpose([hits, degree, radial_line])[hits > 0], planned.arcs)


@dataclass(frozen=True, eq=False)
class Nodes:
    """The traced nodes of a camera: one array a quantity, layer after layer, and in each layer cone after cone."""

    backend: Backend
    view: View
    cones: tuple[float, ...]
    bounds: tuple[int, ...]  # of each cone's part of each layer
    columns: dict[str, Array]  # as in `COLUMNS`
    shape: Array  # of the cells, shaped (rows, at least the count), as cuda/imaging/cell.cuh takes it
    rules: Rules | None = None

    @classmethod
    def uploaded(
        cls,
        backend: Backend,
        view: View,
        cones: tuple[float, ...],
        bounds: tuple[int, ...],
        columns: dict[str, np.ndarray],
        shape: np.ndarray,
        rules: tuple[np.ndarray, np.ndarray] | None,
    ) -> "Nodes":
        """Make nodes from arrays on the host, as a file or a pickle holds them."""
        with backend.active():
            device_columns = {name: backend.to_device(columns[name], dtype) for name, dtype in COLUMNS.items()}
            device_shape = backend.to_device(shape if shape.size else np.zeros((0, 0)), np.float32)
        gauss_rules = Rules(backend, *rules) if rules else None
        return cls(backend, view, cones, bounds, device_columns, device_shape, gauss_rules)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle through the host, since a pickled CuPy array forgets its device."""
        with self.backend.active():
            columns = {name: self.backend.to_host(column) for name, column in self.columns.items()}
            shape = self.backend.to_host(self.shape[:, : self.count])
        rules = (self.rules.lines, self.rules.arcs) if self.rules else None
        return rebuilt_by(Nodes.uploaded, self.backend, self.view, self.cones, self.bounds, columns, shape, rules)

    @classmethod
    def trace(
        cls, backend: Backend, cones: tuple[float, ...], layers: Sequence[Layer], tracer: Tracer, rows: int
    ) -> "Nodes":
        """Place the nodes of `layers` in their order, trace a null geodesic from each, and keep those that hit.

        The shapes of the cells have so many `rows`. `tracer` applies to the direct image, and the rest are exact.
        """
        estimate = sum(layer.estimate for layer in layers)
        require_room(backend, estimate, rows)
        logging.getLogger(__name__).info("Tracing about %.3g rays on %s", estimate, backend.name)
        xp = backend.xp
        charts = [layer.chart for layer in layers]
        lines_by_layer = backend.fetch(gather([layer.lines() for layer in layers]))
        first_line = _starts_of(np.array([len(lines.counts) for lines in lines_by_layer])).tolist()
        first_node = _starts_of(np.concatenate([lines.counts for lines in lines_by_layer]))
        first = backend.to_device(first_node)
        placed = int(first_node[-1])

        columns = {name: xp.empty(placed, dtype=dtype) for name, dtype in COLUMNS.items()}
        shape = xp.empty((rows, placed if rows else 0), dtype=np.float32)
        for k, (chart, lines) in enumerate(zip(charts, lines_by_layer, strict=True)):
            lines.place(first[first_line[k] :], columns["alpha"], columns["beta"], columns["area"], shape)
            part = slice(first_node[first_line[k]], first_node[first_line[k + 1]])
            alpha = columns["alpha"][part]
            beta = columns["beta"][part]
            out = [columns[name][part] for name in ("r", "phi", "t", "sign_r")]
            crossings(backend, chart.view, chart.n, alpha, beta, "exact" if chart.n else tracer, out, chart.cone)

        hits = xp.empty(first_line[-1], dtype=np.int32)
        count_hits(backend, hits.size, first, columns["sign_r"], hits)
        hits = backend.to_host(hits)
        first_hit = _starts_of(hits)
        if first_hit[-1] < placed:
            _drop_misses(backend, first, backend.to_device(first_hit), columns, shape)
        columns = {name: column[: first_hit[-1]] for name, column in columns.items()}
        rules = _surviving_rules(backend, lines_by_layer, hits) if rows else None

        # One cone's part of a layer may take several charts, or none.
        part_of_chart = [chart.n * len(cones) + cones.index(chart.cone) for chart in charts]
        part_count = (charts[-1].n + 1) * len(cones)
        bounds = first_hit[first_line][np.searchsorted(part_of_chart, range(part_count + 1))]
        return cls(backend, charts[0].view, cones, tuple(bounds.tolist()), columns, shape, rules)

    @property
    def offsets(self) -> tuple[int, ...]:
        """The bounds of the layers: layer n is offsets[n]:offsets[n + 1]."""
        return self.bounds[:: len(self.cones)]

    @property
    def parts(self) -> dict[tuple[int, float], slice]:
        """The nodes of each layer and cone."""
        keys = product(range(len(self.offsets) - 1), self.cones)
        return {key: slice(*ends) for key, ends in zip(keys, pairwise(self.bounds), strict=True)}

    @property
    def count(self) -> int:
        return self.bounds[-1]

    def span(self, layers: range) -> slice:
        """Give the nodes of these layers."""
        return slice(self.offsets[layers.start], self.offsets[layers.stop])

    def positions(self, part: slice) -> tuple[Array, Array]:
        """Give α and β of some of the nodes."""
        return self.columns["alpha"][part], self.columns["beta"][part]

    def rays(self, n: int, cone: float, part: slice) -> Rays:
        """Give the rays of some nodes, which must all belong to this layer and cone."""
        alpha, beta, r, phi, t, sign_r = (self.columns[name][part] for name in COLUMNS if name != "area")
        return Rays(self.view, n, alpha, beta, r, phi, t, sign_r, self.backend, cone)

    def pieces(self) -> Iterator[tuple[slice, Rays]]:
        """Go through all rays, few enough at a time that temporaries stay small."""
        size = min(max(self.backend.free_memory() // 500, 1 << 12), 1 << 24) if self.backend.on_device else 1 << 18
        for (n, cone), whole in self.parts.items():
            for piece in chunks(whole.stop - whole.start, size):
                part = slice(whole.start + piece.start, whole.start + piece.stop)
                yield part, self.rays(n, cone, part)
