"""The flux of a camera's nodes, projected onto lines. The twin of cuda/imaging/radon.cu."""

import math

import numpy as np

from .._backend.arrays import Array
from .._backend.base import chunks, kernel
from .._backend.results import DeviceResult
from .nodes import Nodes
from .pixels import Canvas, Overlaps

_GPU_RUN = 1 << 10  # nodes, so that even a small camera fills the device
_COST_OF_A_STRIP = 0.1  # rays, for a cell's share of one strip: about 150 float64 instructions
_MOST_COPIES, _MOST_CELLS = 64, 1 << 22  # of the profiles on the CPU, where each run of nodes has its own


@kernel("imaging/radon", "blocks")
def project_cells(part: slice, count: int, length: int, copies: int, angles: int, bins: int, *arrays: Array) -> None:
    """As a picture that is one pixel high."""
    directions, flux, alpha, beta, area, rows, stride, shape, profiles = arrays
    first, stop = part.start * length, min(part.stop * length, count)
    for some in chunks(stop - first, 1 << 14):
        nodes = slice(first + some.start, first + some.stop)
        sides = np.array([shape[k * stride :][nodes] for k in range(rows)])
        height = 4 * (abs(alpha[nodes] + 1j * beta[nodes]) + np.sqrt(area[nodes])).max() + 4 * abs(sides).max(initial=0)
        for profile, (cosine, sine) in zip(profiles[part.start], directions, strict=True):
            up = np.array([-sine, cosine]) / (np.hypot(cosine, sine) * height)
            strips = Canvas(cosine, sine, bins / 2, up[0], up[1], 0.5, bins, 1)
            cells = Overlaps(slice(None), strips, alpha[nodes], beta[nodes], area[nodes], rows, stride, sides)
            node, strip, share = cells.listed(cells.columns)
            profile += np.bincount(strip, share * flux[nodes][node], bins)


def projected(
    nodes: Nodes, span: slice, flux: Array, angles: np.ndarray, bins: int, step: float
) -> DeviceResult[np.ndarray]:
    """The flux in each of `bins` strips `step` M wide, shaped (angle, bin), for `angles` in degrees from +α."""
    backend, count = nodes.backend, flux.size
    copies = 1 if backend.on_device else max(1, min(_MOST_COPIES, _MOST_CELLS // (len(angles) * bins), count >> 12))
    length = _GPU_RUN if backend.on_device else max(-(-count // copies), 1)
    directions = np.transpose([np.cos(np.radians(angles)), np.sin(np.radians(angles))]) / step
    profiles = backend.xp.zeros((copies, len(angles), bins), dtype=np.float64)
    cells = *(nodes.columns[name][span] for name in ("alpha", "beta", "area")), *nodes.shape.shape
    sizes = count, length, copies, len(angles), bins
    shape = nodes.shape.ravel()[span.start :]
    strips_a_cell = 1 + bins / math.sqrt(max(count, 1))
    project = project_cells.costing(_COST_OF_A_STRIP * strips_a_cell * length * len(angles))
    project(backend, -(-count // length), *sizes, backend.to_device(directions), flux, *cells, shape, profiles)
    return DeviceResult((profiles,), lambda each: each.sum(axis=0))
