"""A layer's nodes as lines, which kernels fill and then rid of the rays that miss. The
twin of cuda/imaging/nodes.cu.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend, Kernel, kernel
from .._backend.threads import parallel_for
from .._geodesics.band_coordinates import point_on

CORNER_ROWS = 8  # of the shapes of cells that are given by their corners, as cuda/imaging/cell.cuh takes them
_MOST_AT_ONCE = 1 << 17  # nodes, which bounds a twin's temporaries


class Lines(NamedTuple):
    counts: np.ndarray  # of each line's nodes
    place: Callable[[Array, Array, Array, Array, Array], None]  # of each line's first node, α, β, area and shape
    rules: tuple[np.ndarray, np.ndarray] | None = None  # the lines and arcs of `Rules`, for fitted nodes


def _nodes_of(part: slice, first: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Some nodes at a time, with the line of each and its place there."""
    lines = np.arange(part.start, part.stop)
    for some in np.split(lines, np.flatnonzero(np.diff(first[lines] // _MOST_AT_ONCE)) + 1):
        line, nodes = np.repeat(some, first[some + 1] - first[some]), slice(first[some[0]], first[some[-1] + 1])
        yield nodes, line, np.arange(nodes.start, nodes.stop) - first[line]


@kernel("imaging/nodes", cost=64)
def place_pixels(part: slice, spacing: float, first: Array, column: Array, lowest: Array, *out: Array) -> None:
    for nodes, line, along in _nodes_of(part, first):
        out[0][nodes], out[1][nodes] = (column[line] + 0.5) * spacing, (lowest[line] + along + 0.5) * spacing
        out[2][nodes] = spacing**2


@kernel("imaging/nodes", cost=8)
def place_sectors(
    part: slice, first: Array, span: Array, place: Array, spokes: Array, rules: Array, *out: Array
) -> None:
    alpha, beta, area, _, shape = out
    for nodes, line, along in _nodes_of(part, first):
        (inner, length), (x, w, low, high) = span[line].T, rules[place[line, 1] + along].T
        (cosine, sine, weight, *sides), radius = spokes[place[line, 0]].T, inner + length * x
        alpha[nodes], beta[nodes], area[nodes] = radius * cosine, radius * sine, radius * (length * w) * weight
        shape[0, nodes] = np.minimum((inner + length * low) / radius, 1 - 1e-6)
        shape[1, nodes] = np.maximum((inner + length * high) / radius, 1 + 1e-6)
        shape[2:, nodes] = sides


@kernel("imaging/nodes", cost=8)
def place_on_lines(part: slice, curved: int, first: Array, span: Array, place: Array, *arrays: Array) -> None:
    spokes, rules, alpha, beta, area, _, shape = arrays
    for nodes, line, along in _nodes_of(part, first):
        (x, w, *ends), spoke = rules[place[line, 1] + along].T, spokes[place[line, 0]].T
        lines, (inner, length) = spoke[:9].reshape(3, 3, -1), span[line].reshape(-1, 3, 2).T
        point = point_on(lines[0], bool(curved), distance := inner[0] + length[0] * x)
        alpha[nodes], beta[nodes] = point.real, point.imag
        area[nodes] = np.sqrt(distance**2 + curved * spoke[2]) * length[0] * w * spoke[9]
        ways = (1, ends[0]), (1, ends[1]), (2, ends[1]), (2, ends[0])
        corners = np.array([point_on(lines[k], bool(curved), inner[k] + length[k] * end) for k, end in ways]) - point
        diagonal = corners[2] - corners[0] + 1e-14
        twice = (diagonal.conj() * (corners[3] - corners[1])).imag
        sliver = corners[0] + np.outer([-5e-6j, 1 - 5e-6j, 1 + 5e-6j, 5e-6j], diagonal)
        corners = np.where(abs(twice) <= 2e-5 * abs(diagonal) ** 2, sliver, np.where(twice < 0, corners[::-1], corners))
        shape[::2, nodes], shape[1::2, nodes] = corners.real, corners.imag


@kernel("imaging/nodes", cost=8)
def count_hits(part: slice, first: Array, sign_r: Array, hits: Array) -> None:
    hit = ~np.isnan(sign_r[first[part.start] : first[part.stop]])
    hits[part] = np.add.reduceat(hit, first[part] - first[part.start], dtype=np.int32)


def _keep_hits(part: slice, first: Array, target: Array, sign_r: Array, values: Array, out: Array) -> None:
    nodes = slice(first[part.start], first[part.stop])
    out[target[part.start] : target[part.stop]] = values[nodes][~np.isnan(sign_r[nodes])]


_KEEP_HITS = {
    size: Kernel("imaging/nodes", f"keep_{name}_hits", _keep_hits, "serial")
    for size, name in ((4, "single"), (8, "double"))
}


def close_gaps(backend: Backend, first: Array, target: Array, sign_r: Array, others: list[Array]) -> None:
    """Move the hits of each line to its `target`, within each array."""

    def close(column: Array) -> None:
        # A GPU's threads keep no order, so they need a copy to read.
        values = column.copy() if backend.on_device else column
        marks = values if column is sign_r else sign_r
        _KEEP_HITS[column.dtype.itemsize](backend, first.size - 1, first, target, marks, values, column)

    parallel_for(close, others, most=1 if backend.on_device else None)
    close(sign_r)
