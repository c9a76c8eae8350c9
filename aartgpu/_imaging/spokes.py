"""The Gauss rules along a fitted layer's spokes, as the tables from which a kernel places its nodes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend
from .._geodesics.band_coordinates import BandCoordinates
from .gauss import exact_degree, gauss, piece_table, pieces_of
from .lines import Lines, place_on_lines, place_sectors

_PLUNGE_SPREAD = 1.3  # by which the substitution of a plunging panel spreads the nodes in its middle


class Fan(NamedTuple):
    """The spokes of one sector."""

    spokes: int
    width: float
    sweep: float  # the longest path over the screen from one side to the other, in M
    orders: np.ndarray  # of each panel's rule
    plunging: np.ndarray  # whether each ends in a square root, as the infall does at the ISCO
    angle: np.ndarray
    radius: np.ndarray  # of the panels' ends, shaped (contour, spoke)

    def cut(self, shadow: np.ndarray) -> "Fan":
        """With a new panel that ends at this distance on each spoke, where an earlier layer's absorption is sharp."""
        inside = (self.radius[:-1] < shadow) & (shadow < self.radius[1:])
        split = np.flatnonzero(inside.any(axis=1))
        stretch = np.where(self.plunging[split], 1, 2)  # the most that the substitution spreads the nodes
        return self._replace(
            orders=np.insert(self.orders, split, stretch * self.orders[split]),
            plunging=np.insert(self.plunging, split, True),
            radius=np.insert(self.radius, split + 1, np.where(inside, shadow, self.radius[:-1])[split], axis=0),
        )


class _RuleTable:
    """Rows of node, weight and cell edges, for each rule that has been asked for."""

    def __init__(self) -> None:
        self.parts, self._starts, self._end = [np.zeros((0, 4))], dict[tuple[int, bool], int](), 0

    def start(self, order: int, plunging: bool) -> int:
        if (order, plunging) not in self._starts:
            x, w, low, high = gauss(order)
            if plunging:  # the infall speed starts as a square root at the ISCO, which this substitution makes smooth
                x, w, low, high = x * (2 - x), 2 * w * (1 - x), low * (2 - low), high * (2 - high)
            self.parts.append(np.transpose([x, w, low, high]))
            self._starts[order, plunging], self._end = self._end, self._end + len(x)
        return self._starts[order, plunging]


def _sectors(fan: Fan) -> tuple[np.ndarray, np.ndarray]:
    """The rows of its spokes, and the ends of their panels, shaped (line, contour, spoke)."""
    middle, weight, low, high = fan.width * gauss(fan.spokes)
    return np.transpose([np.cos(fan.angle), np.sin(fan.angle), weight, low - middle, high - middle]), fan.radius[None]


def _leaning_cells(fan: Fan, chart: BandCoordinates) -> tuple[np.ndarray, np.ndarray]:
    """The same with a line along each side of the cells, on which the panels go on as their contours do."""
    middle, weight, low, high = fan.width * gauss(fan.spokes)
    turns, slope = np.array([middle, low, high]) - middle, np.gradient(fan.radius, middle, axis=1)
    ends = np.maximum.accumulate(np.clip(fan.radius + slope * turns[:, None], *chart.span), axis=1)
    lines = chart.lines(fan.angle + turns).transpose(2, 1, 0).reshape(-1, 9)
    return np.column_stack([lines, weight * chart.turning(fan.angle)]), ends


def lines_of(backend: Backend, fans: Iterable[Fan], wavenumber: float, chart: BandCoordinates | None) -> Lines:
    """A line is one piece of one panel's rule, on a spoke where that panel is open. Sectors need no chart."""
    table, first_spoke = _RuleTable(), 0
    spokes, arcs, spans, lines = (
        [np.zeros((0, 10 if chart else 5))],
        [np.zeros((0, 2), int)],
        [np.zeros((0, 6 if chart else 2))],
        [np.zeros((0, 4), int)],
    )
    for fan in fans:
        arcs.append(piece_table(fan.spokes, wavenumber * fan.sweep))
        rows, ends = _leaning_cells(fan, chart) if chart else _sectors(fan)
        spokes.append(rows)
        # For each piece: its panel, how many that has, its nodes, and its first row in the table.
        panel, pieces, size, row = np.transpose(
            [
                (k, count, nodes, table.start(int(fan.orders[k]), fan.plunging[k]) + piece * nodes)
                for k in np.flatnonzero(fan.orders)
                for count, nodes in [pieces_of(fan.orders[k])]
                for piece in range(count)
            ]
        )
        lengths = np.diff(fan.radius, axis=0)[panel].T
        longest = lengths.reshape(len(arcs[-1]), -1, len(panel)).max(axis=1)  # on each arc
        degree = exact_degree(size, wavenumber * longest * np.where(fan.plunging[panel], _PLUNGE_SPREAD, 1) / pieces)
        spoke, piece = np.nonzero(lengths > 0)
        inner, outer = ends[:, panel[piece], spoke].T, ends[:, panel[piece] + 1, spoke].T
        spans.append(np.stack([inner, outer - inner], axis=-1).reshape(len(spoke), 2 * len(ends)))
        lines.append(
            np.transpose([size[piece], degree[spoke // arcs[-1][0, 0], piece], first_spoke + spoke, row[piece]])
        )
        first_spoke += len(fan.angle)
    joined = np.vstack(lines)

    def place(first: Array, alpha: Array, beta: Array, area: Array, shape: Array) -> None:
        tables = np.vstack(spans), joined[:, 2:].astype(np.int32), np.vstack(spokes), np.vstack(table.parts)
        out = alpha, beta, area, shape.shape[1], shape
        placing, kind = (place_on_lines, [int(chart.curved)]) if chart else (place_sectors, [])
        placing(backend, len(joined), *kind, first, *map(backend.to_device, tables), *out)

    return Lines(joined[:, 0], place, (joined[:, :3], np.vstack(arcs)))
