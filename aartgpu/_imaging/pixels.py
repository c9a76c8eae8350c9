"""Sharing the flux of a camera's nodes among the pixels of one uniform grid. The twin of cuda/imaging/pixels.cu."""

import math
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._backend.reductions import greatest
from .._backend.results import DeviceResult, copy_of, gather
from .lines import CORNER_ROWS
from .nodes import Nodes

MOST_PIXELS = 16384  # a side

_COST_OF_AN_OVERLAP = 0.06  # rays. Counted on the emulator
_OVERLAPS_A_ROUND = 1 << 15  # of one cell. A block of 128 such cells is then half of one multiprocessor's budget


class Canvas(NamedTuple):
    """Pixel coordinates are x = xa α + xb β + x0 and y = ya α + yb β + y0."""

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
        """The image is turned counter-clockwise by `rotation` degrees."""
        cosine, sine = math.cos(math.radians(rotation)), math.sin(math.radians(rotation))
        across, up = (cosine / pixel_width, -sine / pixel_width), (sine / pixel_height, cosine / pixel_height)
        return cls(*across, width / 2, *up, height / 2, width, height)

    @property
    def pixel_width(self) -> float:
        return 1 / math.hypot(self.xa, self.xb)

    def pixel_of(self, position: np.ndarray) -> np.ndarray:
        """The row and the column of α + iβ."""
        x = self.xa * position.real + self.xb * position.imag + self.x0
        y = self.ya * position.real + self.yb * position.imag + self.y0
        return np.floor([y, x]).astype(np.int64)


class Overlaps:
    """Some nodes' cells on a canvas, in NumPy."""

    def __init__(self, part: slice, canvas: Canvas, *cells: Array) -> None:
        alpha, beta, area, rows, _, shape = cells
        self._width, centre = canvas.width, alpha[part] + 1j * beta[part]
        if rows == CORNER_ROWS:
            corners = centre + shape[::2, part] + 1j * shape[1::2, part]
        elif rows:
            corners = centre * shape[[0, 1, 1, 0], part] * np.exp(1j * shape[[2, 2, 3, 3], part].astype(np.float64))
        else:
            corners = centre + np.outer([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j], np.sqrt(area[part], dtype=np.float64) / 2)
        self.x = canvas.xa * corners.real + canvas.xb * corners.imag + canvas.x0
        self.y = canvas.ya * corners.real + canvas.yb * corners.imag + canvas.y0
        self.left, self.columns = self._covered(self.x, canvas.width)
        self.top, self.rows = self._covered(self.y, canvas.height)

    @staticmethod
    def _covered(position: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        first, stop = np.clip(np.floor([position.min(axis=0), position.max(axis=0) + 1]), 0, count).astype(np.int64)
        return first, stop - first

    def listed(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The node, pixel and share of each overlap, of which each node has `counts`."""
        node = np.repeat(np.arange(len(counts)), counts)
        row, column = np.divmod(np.arange(len(node)) - (np.cumsum(counts) - counts)[node], self.columns[node])
        row, column = row + self.top[node], column + self.left[node]
        return node, row * self._width + column, share_of_unit_square(self.x[:, node] - column, self.y[:, node] - row)


def share_of_unit_square(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of quadrilaterals with corners (4, n), by Green's theorem with each side clipped to the square."""
    x_next, y_next = np.roll(x, -1, axis=0), np.roll(y, -1, axis=0)
    start, end = np.clip(x, 0, 1), np.clip(x_next, 0, 1)
    slope = np.divide(y_next - y, x_next - x, out=np.zeros_like(x), where=start != end)
    low, high = np.sort([y + slope * (start - x), y + slope * (end - x)], axis=0)
    low_in, high_in = np.clip(low, 0, 1), np.clip(high, 0, 1)
    swept = (high_in - low_in) * (high_in + low_in) / 2 + np.maximum(high - np.maximum(low, 1), 0)
    inside = ((start - end) * np.divide(swept, high - low, out=low_in, where=high > low)).sum(axis=0)
    return np.maximum(2 * inside / ((x[2] - x[0]) * (y[3] - y[1]) - (x[3] - x[1]) * (y[2] - y[0])), 0)


@kernel("imaging/pixels")
def count_overlaps(part: slice, *arguments: Array) -> None:
    cells = Overlaps(part, Canvas(*arguments[:8]), *arguments[8:-1])
    arguments[-1][part] = cells.columns * cells.rows


@kernel("imaging/pixels")
def list_overlaps(part: slice, *arguments: Array) -> None:
    canvas = Canvas(*arguments[:8])
    start, _, _, pixel, share = arguments[-5:]  # a CPU has one round
    cells, entries = Overlaps(part, canvas, *arguments[8:-5]), slice(start[part.start], start[part.stop])
    _, pixel[entries], share[entries] = cells.listed(cells.columns * cells.rows)


@kernel("imaging/pixels", "serial")
def deposit(
    part: slice, start: Array, first: int, last: int, pixel: Array, share: Array, flux: Array, picture: Array
) -> None:
    entries, counts = slice(start[part.start], start[part.stop]), np.diff(start[part.start : part.stop + 1])
    np.add.at(picture.reshape(-1), pixel[entries], share[entries] * np.repeat(flux[part].astype(np.float64), counts))


class Compositor:
    """The overlaps of every node with every pixel, found once for all frames and layers."""

    def __init__(self, nodes: Nodes, canvas: Canvas) -> None:
        self._backend, self._canvas = backend, _ = nodes.backend, canvas
        xp, what = backend.xp, f"a picture of {canvas.width} × {canvas.height} pixels"
        backend.require_memory(16 * (nodes.count + canvas.width * canvas.height), what, "use fewer pixels")
        cells = *canvas, *(nodes.columns[name] for name in ("alpha", "beta", "area")), *nodes.shape.shape, nodes.shape
        counts = xp.zeros(nodes.count + 1, dtype=np.int64)
        count_overlaps(backend, nodes.count, *cells, counts[1:])
        self._start = xp.cumsum(counts)
        entries, self._rounds = self._entries_and_rounds(counts)
        backend.require_memory(8 * entries, what, "use fewer pixels")
        self._pixel, self._share = xp.zeros(entries, dtype=np.int32), xp.zeros(entries, dtype=np.float32)
        listing = list_overlaps.costing(1 + _COST_OF_AN_OVERLAP * entries / max(nodes.count, 1))
        for first, last in self._rounds:
            listing(backend, nodes.count, *cells, self._start, first, last, self._pixel, self._share)

    def _entries_and_rounds(self, counts: Array) -> tuple[int, list[tuple[int, int]]]:
        """Count all overlaps, and divide each cell's into rounds that are short enough for a GPU's watchdog."""
        if not self._backend.on_device:
            return int(self._start[-1]), [(0, self._canvas.width * self._canvas.height)]
        counted = gather([copy_of(self._start[-1:]).then(np.sum), greatest(self._backend, counts.astype(np.float64))])
        entries, most = map(int, self._backend.fetch(counted))
        return entries, [(first, first + _OVERLAPS_A_ROUND) for first in range(0, most, _OVERLAPS_A_ROUND)]

    def __call__(self, span: slice, flux: Array) -> DeviceResult[np.ndarray]:
        """The flux in each pixel, from the nodes in `span`."""
        picture = self._backend.xp.zeros((self._canvas.height, self._canvas.width), dtype=np.float64)
        self.add_to(picture, flux, span.start)
        return copy_of(picture)

    def add_to(self, picture: Array, flux: Array, first: int = 0) -> None:
        for overlaps in self._rounds:
            deposit(self._backend, flux.size, self._start[first:], *overlaps, self._pixel, self._share, flux, picture)
