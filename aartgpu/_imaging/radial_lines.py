"""The Gauss rules along the radial lines of a quadrature layer, as the tables from which a kernel places its nodes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend
from .._geodesics.band_coordinates import BandCoordinates
from .gauss import exact_degree, gauss, piece_table, pieces_of
from .nodes import NodeLines, place_on_lines, place_sectors

_PLUNGE_SPREAD = 1.3  # by which the substitution of a plunging panel spreads the nodes in its middle


class SectorLines(NamedTuple):
    """The radial lines of one sector of the screen, and the panels along them."""

    angular_order: int  # of the Gauss rule whose nodes are the lines' angles
    width: float  # in radians
    sweep: float  # the longest path over the screen from one side to the other, in M
    orders: np.ndarray  # of each panel's rule
    is_plunging: np.ndarray  # whether each panel ends in a square root, as the infall does at the ISCO
    angle: np.ndarray
    radius: np.ndarray  # of the panels' ends, shaped (contour, line)

    def cut_at(self, shadow: np.ndarray) -> "SectorLines":
        """Add a panel that ends at this distance on each line, where an earlier layer's absorption is sharp."""
        is_inside = (self.radius[:-1] < shadow) & (shadow < self.radius[1:])
        split = np.flatnonzero(is_inside.any(axis=1))
        stretch = np.where(self.is_plunging[split], 1, 2)  # the most that the substitution spreads the nodes
        return self._replace(
            orders=np.insert(self.orders, split, stretch * self.orders[split]),
            is_plunging=np.insert(self.is_plunging, split, True),
            radius=np.insert(self.radius, split + 1, np.where(is_inside, shadow, self.radius[:-1])[split], axis=0),
        )


class _RuleTable:
    """Rows of node, weight and the two ends of the node's cell, for each rule that has been asked for."""

    def __init__(self) -> None:
        self._parts = [np.zeros((0, 4))]
        self._starts: dict[tuple[int, bool], int] = {}
        self._length = 0

    def first_row(self, order: int, is_plunging: bool) -> int:
        """Give the row at which a rule starts, and add the rule if it is new."""
        if (order, is_plunging) not in self._starts:
            x, weight, low, high = gauss(order)
            if is_plunging:
                # The infall speed starts as a square root at the ISCO, which x → x (2 - x) makes smooth.
                weight = 2 * weight * (1 - x)
                x = x * (2 - x)
                low = low * (2 - low)
                high = high * (2 - high)
            self._parts.append(np.transpose([x, weight, low, high]))
            self._starts[order, is_plunging] = self._length
            self._length += len(x)
        return self._starts[order, is_plunging]

    def rows(self) -> np.ndarray:
        return np.vstack(self._parts)


def _tables_for_sector_cells(sector: SectorLines) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows of `radial_lines` for `place_sectors`, and the panels' ends, shaped (1, contour, line)."""
    middle, weight, low, high = sector.width * gauss(sector.angular_order)
    rows = np.transpose([np.cos(sector.angle), np.sin(sector.angle), weight, low - middle, high - middle])
    return rows, sector.radius[None]


def _tables_for_corner_cells(sector: SectorLines, chart: BandCoordinates) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows of `radial_lines` for `place_on_lines`, and the panels' ends, shaped (3, contour, line).

    Each line has two more along the sides of its cells, on which the panels go on as their contours do.
    """
    middle, weight, low, high = sector.width * gauss(sector.angular_order)
    offsets = np.array([middle, low, high]) - middle
    slope = np.gradient(sector.radius, middle, axis=1)
    ends = np.maximum.accumulate(np.clip(sector.radius + slope * offsets[:, None], *chart.span), axis=1)
    lines = chart.lines(sector.angle + offsets).transpose(2, 1, 0).reshape(-1, 9)
    return np.column_stack([lines, weight * chart.turning(sector.angle)]), ends


def _rule_pieces(sector: SectorLines, table: _RuleTable) -> np.ndarray:
    """List the pieces of the panels' rules, as rows of panel, pieces in that panel, nodes, and first row in `table`."""
    pieces = []
    for panel in np.flatnonzero(sector.orders):
        count, size = pieces_of(sector.orders[panel])
        first_row = table.first_row(int(sector.orders[panel]), sector.is_plunging[panel])
        pieces += [(panel, count, size, first_row + piece * size) for piece in range(count)]
    return np.transpose(pieces)


def node_lines_of(
    backend: Backend, sectors: Iterable[SectorLines], wavenumber: float, chart: BandCoordinates | None
) -> NodeLines:
    """Give a line of nodes for each piece of each panel's rule, on each radial line where that panel is open.

    With a `chart` the cells are given by their corners, and without one they are sectors of rings. `wavenumber` is that
    of the longest baseline, in radians per M.
    """
    table = _RuleTable()
    radial_lines = [np.zeros((0, 10 if chart else 5))]
    spans = [np.zeros((0, 6 if chart else 2))]
    all_arcs = [np.zeros((0, 2), int)]
    all_lines = [np.zeros((0, 4), int)]  # of nodes, exact degree, radial line, and first row in the table
    first_radial_line = 0
    for sector in sectors:
        arcs = piece_table(sector.angular_order, wavenumber * sector.sweep)
        rows, ends = _tables_for_corner_cells(sector, chart) if chart else _tables_for_sector_cells(sector)
        panel, piece_count, size, first_row = _rule_pieces(sector, table)
        lengths = np.diff(sector.radius, axis=0)[panel].T
        longest_on_arc = lengths.reshape(len(arcs), -1, len(panel)).max(axis=1)
        spread = np.where(sector.is_plunging[panel], _PLUNGE_SPREAD, 1)
        degree = exact_degree(size, wavenumber * longest_on_arc * spread / piece_count)

        radial_line, piece = np.nonzero(lengths > 0)
        arc = radial_line // arcs[0, 0]
        inner = ends[:, panel[piece], radial_line].T
        outer = ends[:, panel[piece] + 1, radial_line].T
        radial_lines.append(rows)
        spans.append(np.stack([inner, outer - inner], axis=-1).reshape(len(radial_line), 2 * len(ends)))
        all_arcs.append(arcs)
        all_lines.append(
            np.transpose([size[piece], degree[arc, piece], first_radial_line + radial_line, first_row[piece]])
        )
        first_radial_line += len(sector.angle)
    lines = np.vstack(all_lines)

    def place(first: Array, alpha: Array, beta: Array, area: Array, shape: Array) -> None:
        on_host = [np.vstack(spans), lines[:, 2:].astype(np.int32), np.vstack(radial_lines), table.rows()]
        tables = [backend.to_device(array) for array in on_host]
        stride = shape.shape[1]
        if chart:
            place_on_lines(backend, len(lines), int(chart.curved), first, *tables, alpha, beta, area, stride, shape)
        else:
            place_sectors(backend, len(lines), first, *tables, alpha, beta, area, stride, shape)

    return NodeLines(lines[:, 0], place, (lines[:, :3], np.vstack(all_arcs)))
