"""Pictures: the flux of each node is shared among the pixels of a uniform grid, by their exact overlap with its cell.

That conserves flux, and anti-aliases thin rings. The kernels are in cuda/imaging/pixels.cu, and their reference
implementations are here.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._backend.reductions import greatest
from .._backend.results import DeviceResult, copy_of, gather
from .nodes import CORNER_ROWS, SECTOR_ROWS, Nodes

MOST_PIXELS = 16384  # along a side

_COST_OF_AN_OVERLAP = 0.06  # rays. Counted on the emulator
_OVERLAPS_A_ROUND = 1 << 15  # of one cell. A block of 128 such cells is then half of one multiprocessor's budget


class Canvas(NamedTuple):
    """A grid of pixels, whose coordinates are x = xa α + xb β + x0 and y = ya α + yb β + y0."""

    xa: float
    xb: float
    x0: float
    ya: float
    yb: float
    y0: float
    width: int
    height: int

    @classmethod
    def centred(cls, width: int, height: int, pixel_width: float, pixel_height: float, rotation: float) -> "Canvas":
        """Centre a grid on the origin, with the image turned counter-clockwise by `rotation` degrees."""
        cosine = math.cos(math.radians(rotation))
        sine = math.sin(math.radians(rotation))
        return cls(
            xa=cosine / pixel_width,
            xb=-sine / pixel_width,
            x0=width / 2,
            ya=sine / pixel_height,
            yb=cosine / pixel_height,
            y0=height / 2,
            width=width,
            height=height,
        )

    @property
    def pixel_width(self) -> float:
        return 1 / math.hypot(self.xa, self.xb)

    def coordinates_of(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give x and y of the points α + iβ."""
        x = self.xa * position.real + self.xb * position.imag + self.x0
        y = self.ya * position.real + self.yb * position.imag + self.y0
        return x, y

    def pixel_of(self, position: np.ndarray) -> np.ndarray:
        """Give the row and the column of the points α + iβ."""
        x, y = self.coordinates_of(position)
        return np.floor([y, x]).astype(np.int64)


class NodeCells(NamedTuple):
    """The cells of some nodes, as kernels take them. See cuda/imaging/cell.cuh."""

    alpha: Array
    beta: Array
    area: Array
    shape_rows: int
    stride: int  # from one row of `shape` to the next
    shape: Array  # flat, from the first of these nodes on

    @classmethod
    def of(cls, nodes: Nodes, span: slice) -> "NodeCells":
        alpha, beta = nodes.positions(span)
        rows, stride = nodes.shape.shape
        return cls(alpha, beta, nodes.columns["area"][span], rows, stride, nodes.shape.ravel()[span.start :])

    def shapes(self, part: slice) -> np.ndarray:
        """Give the rows of some cells' shapes. This method and the next are for the reference implementations."""
        return np.array([self.shape[row * self.stride :][part] for row in range(self.shape_rows)])

    def corners(self, part: slice) -> np.ndarray:
        """Give the corners α + iβ of some cells, counter-clockwise and shaped (4, cell)."""
        centre = self.alpha[part] + 1j * self.beta[part]
        shape = self.shapes(part)
        if self.shape_rows == CORNER_ROWS:
            return centre + shape[::2] + 1j * shape[1::2]
        if self.shape_rows == SECTOR_ROWS:
            return centre * shape[[0, 1, 1, 0]] * np.exp(1j * shape[[2, 2, 3, 3]].astype(np.float64))
        half_side = np.sqrt(self.area[part], dtype=np.float64) / 2
        return centre + np.outer([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j], half_side)


def _covered_range(position: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the first of the `count` pixels along one axis that each cell may touch, and how many it may."""
    first, stop = np.clip(np.floor([position.min(axis=0), position.max(axis=0) + 1]), 0, count).astype(np.int64)
    return first, stop - first


class Overlaps:
    """The overlaps of some cells with the pixels of a canvas, for the reference implementations."""

    def __init__(self, canvas: Canvas, corners: np.ndarray) -> None:
        self._width = canvas.width
        self._x, self._y = canvas.coordinates_of(corners)
        self._left, self.columns = _covered_range(self._x, canvas.width)
        self._top, self.rows = _covered_range(self._y, canvas.height)

    def listed(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the cell, the pixel and the share of the cell's area for each overlap. Each cell has `counts`."""
        cell = np.repeat(np.arange(len(counts)), counts)
        row, column = np.divmod(np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell], self.columns[cell])
        row += self._top[cell]
        column += self._left[cell]
        share = share_of_unit_square(self._x[:, cell] - column, self._y[:, cell] - row)
        return cell, row * self._width + column, share


def share_of_unit_square(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Give the share of each quadrilateral's area that lies in the unit square. The corners are shaped (4, n).

    By Green's theorem that area is -∮ clip(y, 0, 1) dx, along the parts of the sides that have 0 < x < 1.
    """
    x_next = np.roll(x, -1, axis=0)
    y_next = np.roll(y, -1, axis=0)
    start = np.clip(x, 0, 1)
    end = np.clip(x_next, 0, 1)
    slope = np.divide(y_next - y, x_next - x, out=np.zeros_like(x), where=start != end)
    low, high = np.sort([y + slope * (start - x), y + slope * (end - x)], axis=0)
    low_inside = np.clip(low, 0, 1)
    high_inside = np.clip(high, 0, 1)
    integral = (high_inside - low_inside) * (high_inside + low_inside) / 2 + np.maximum(high - np.maximum(low, 1), 0)
    mean_height = np.divide(integral, high - low, out=low_inside, where=high > low)
    area_inside = ((start - end) * mean_height).sum(axis=0)
    twice_area = (x[2] - x[0]) * (y[3] - y[1]) - (x[3] - x[1]) * (y[2] - y[0])
    return np.maximum(2 * area_inside / twice_area, 0)


@kernel("imaging/pixels")
def count_overlaps(part: slice, canvas: Canvas, cells: NodeCells, count: Array) -> None:
    """Count the pixels that each cell may touch."""
    overlaps = Overlaps(canvas, cells.corners(part))
    count[part] = overlaps.columns * overlaps.rows


@kernel("imaging/pixels")
def list_overlaps(
    part: slice, canvas: Canvas, cells: NodeCells, start: Array, first: int, last: int, pixel: Array, share: Array
) -> None:
    """List the pixel and the share of each overlap of cell i, from `start[i]` on.

    The kernel takes only each cell's overlaps from `first` up to `last`. On a CPU those are always all of them.
    """
    overlaps = Overlaps(canvas, cells.corners(part))
    entries = slice(start[part.start], start[part.stop])
    _, pixel[entries], share[entries] = overlaps.listed(overlaps.columns * overlaps.rows)


@kernel("imaging/pixels", "serial")
def deposit(
    part: slice, start: Array, first: int, last: int, pixel: Array, share: Array, flux: Array, picture: Array
) -> None:
    """Add each node's flux to the pixels that `list_overlaps` gave it."""
    entries = slice(start[part.start], start[part.stop])
    counts = np.diff(start[part.start : part.stop + 1])
    np.add.at(picture.reshape(-1), pixel[entries], share[entries] * np.repeat(flux[part].astype(np.float64), counts))


class Compositor:
    """The overlaps of every node with every pixel, found once for all frames and layers."""

    def __init__(self, nodes: Nodes, canvas: Canvas) -> None:
        backend = nodes.backend
        xp = backend.xp
        self._backend = backend
        self._canvas = canvas
        what = f"a picture of {canvas.width} × {canvas.height} pixels"
        backend.require_memory(16 * (nodes.count + canvas.width * canvas.height), what, "use fewer pixels")

        cells = NodeCells.of(nodes, slice(0, nodes.count))
        counts = xp.zeros(nodes.count + 1, dtype=np.int64)
        count_overlaps(backend, nodes.count, canvas, cells, counts[1:])
        self._start = xp.cumsum(counts)
        entries, self._rounds = self._entries_and_rounds(counts)
        backend.require_memory(8 * entries, what, "use fewer pixels")

        self._pixel = xp.zeros(entries, dtype=np.int32)
        self._share = xp.zeros(entries, dtype=np.float32)
        listing = list_overlaps.costing(1 + _COST_OF_AN_OVERLAP * entries / max(nodes.count, 1))
        for first, last in self._rounds:
            listing(backend, nodes.count, canvas, cells, self._start, first, last, self._pixel, self._share)

    def _entries_and_rounds(self, counts: Array) -> tuple[int, list[tuple[int, int]]]:
        """Count all overlaps, and divide each cell's into rounds that are short enough for a GPU's watchdog."""
        if not self._backend.on_device:
            return int(self._start[-1]), [(0, self._canvas.width * self._canvas.height)]
        counted = gather([copy_of(self._start[-1:]).then(np.sum), greatest(self._backend, counts.astype(np.float64))])
        entries, most = map(int, self._backend.fetch(counted))
        return entries, [(first, first + _OVERLAPS_A_ROUND) for first in range(0, most, _OVERLAPS_A_ROUND)]

    def __call__(self, span: slice, flux: Array) -> DeviceResult[np.ndarray]:
        """Give the flux in each pixel, from the `flux` of the nodes in `span`."""
        picture = self._backend.xp.zeros((self._canvas.height, self._canvas.width), dtype=np.float64)
        self.add_to(picture, flux, span.start)
        return copy_of(picture)

    def add_to(self, picture: Array, flux: Array, first_node: int = 0) -> None:
        """Add the `flux` of the nodes from `first_node` on to a picture on the backend."""
        start = self._start[first_node:]
        for first, last in self._rounds:
            deposit(self._backend, flux.size, start, first, last, self._pixel, self._share, flux, picture)
