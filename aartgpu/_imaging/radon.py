"""Radon profiles: the flux of each node is shared among parallel strips, by their exact overlap with its cell.

The kernel is in cuda/imaging/radon.cu, and its reference implementation is here.
"""

import math

import numpy as np

from .._backend.arrays import Array
from .._backend.base import chunks, kernel
from .._backend.results import DeviceResult
from .nodes import Nodes
from .pixels import Canvas, NodeCells, Overlaps

_GPU_RUN_LENGTH = 1 << 10  # nodes, so that even a small camera fills the device
_COST_OF_A_STRIP = 0.1  # rays, for a cell's share of one strip: about 150 float64 instructions
# On the CPU each run of nodes has its own copy of the profiles. These bound the copies, and the bins of them all.
_MOST_COPIES = 64
_MOST_BINS = 1 << 22


@kernel("imaging/radon", "blocks")
def project_cells(
    part: slice,
    count: int,
    length: int,
    copies: int,
    angles: int,
    bins: int,
    directions: Array,
    flux: Array,
    cells: NodeCells,
    profiles: Array,
) -> None:
    """Add runs of `length` nodes to the profiles, each of which is drawn as a picture that is one pixel high."""
    first = part.start * length
    stop = min(part.stop * length, count)
    for chunk in chunks(stop - first, 1 << 14):
        nodes = slice(first + chunk.start, first + chunk.stop)
        corners = cells.corners(nodes)
        reach = (abs(cells.alpha[nodes] + 1j * cells.beta[nodes]) + np.sqrt(cells.area[nodes])).max()
        height = 4 * reach + 4 * abs(cells.shapes(nodes)).max(initial=0)  # enough to hold every cell
        for profile, (cosine, sine) in zip(profiles[part.start], directions, strict=True):
            up = np.array([-sine, cosine]) / (np.hypot(cosine, sine) * height)
            overlaps = Overlaps(Canvas(cosine, sine, bins / 2, up[0], up[1], 0.5, bins, 1), corners)
            node, strip, share = overlaps.listed(overlaps.columns)
            profile += np.bincount(strip, share * flux[nodes][node], bins)


def projected_flux(
    nodes: Nodes, span: slice, flux: Array, angles: np.ndarray, bins: int, step: float
) -> DeviceResult[np.ndarray]:
    """Give the flux in each of `bins` strips `step` M wide, shaped (angle, bin), for `angles` in degrees from +α."""
    backend = nodes.backend
    count = flux.size
    if backend.on_device:
        copies = 1
        length = _GPU_RUN_LENGTH
    else:
        copies = max(1, min(_MOST_COPIES, _MOST_BINS // (len(angles) * bins), count >> 12))
        length = max(-(-count // copies), 1)
    runs = -(-count // length)
    radians = np.radians(angles)
    directions = backend.to_device(np.transpose([np.cos(radians), np.sin(radians)]) / step)
    profiles = backend.xp.zeros((copies, len(angles), bins), dtype=np.float64)
    cells = NodeCells.of(nodes, span)
    strips_per_cell = 1 + bins / math.sqrt(max(count, 1))
    project = project_cells.costing(_COST_OF_A_STRIP * strips_per_cell * length * len(angles))
    project(backend, runs, count, length, copies, len(angles), bins, directions, flux, cells, profiles)
    return DeviceResult((profiles,), lambda by_copy: by_copy.sum(axis=0))
