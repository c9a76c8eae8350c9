"""The Fourier sum over scattered nodes, planned once and run for every frame."""

import math

import numpy as np
import scipy

from .._backend.arrays import Array
from .._backend.base import Backend, chunks
from .._backend.results import DeviceResult
from .._backend.threads import parallel_for
from .nufft_kernels import DOUBLE, SINGLE, TILE, Spreader, bin_nodes, find_tiles

FINEST_TOLERANCE = 1e-7  # frames are float32
_BATCH = 1024  # nodes on one patch: few enough for float32 sums
# The usual twofold oversampling leaves 2e-6 in float32 for a lone point in a corner. These margins leave under 1e-6.
_OVERSAMPLING, _PADDING = 2.25, 1.1


def spreader_for(tolerance: float) -> Spreader:
    return SINGLE if tolerance >= 1e-6 else DOUBLE


def grid_size(spreader: Spreader, half_width: float, reach: float) -> int:
    """Cells a side, for nodes within ±`half_width` and frequencies within ±`reach`."""
    tiles = math.ceil(min((4 * _OVERSAMPLING * _PADDING * half_width * reach + spreader.width + 1) / TILE, 1e9))
    return TILE * scipy.fft.next_fast_len(max(tiles, 8), real=True)


def memory_needed(backend: Backend, spreader: Spreader, size: int, nodes: float) -> float:
    """A GPU transforms all rows at once, with copies and cuFFT's work areas. A test holds that against its pool."""
    return 32 * nodes + (12 if backend.on_device else 9) * np.dtype(spreader.dtype).itemsize * float(size) ** 2


class Gridder:
    """The part of the plan that depends on the nodes alone."""

    def __init__(
        self, backend: Backend, alpha: Array, beta: Array, half_width: float, spreader: Spreader, size: int
    ) -> None:
        needed = memory_needed(backend, spreader, size, alpha.size)
        backend.require_memory(needed, f"a Fourier grid of {size} cells a side", "shorten the longest baseline")
        xp, self.backend, self.spreader, self.size = backend.xp, backend, spreader, size
        self._transform = backend.transforms()
        self.cell = 2 * _PADDING * half_width / (size - spreader.width - 1)
        self._tiles = tiles = size // TILE
        tile, x, y = (xp.empty(alpha.size, dtype=dtype) for dtype in (np.int32, np.uint32, np.uint32))
        bin_nodes(backend, alpha.size, 1 / self.cell, (size - spreader.width) / 2 + 1, tiles, alpha, beta, tile, x, y)
        # NumPy sorts 16-bit keys by radix.
        self._order = xp.argsort(tile.astype(np.uint16) if tiles <= 256 else tile, kind="stable").astype(np.int32)
        self._places = x[self._order], y[self._order]
        edges = xp.empty(tiles * tiles + 1, dtype=np.int64)
        find_tiles(backend, edges.size, alpha.size, tile, self._order, edges)

        counts = np.diff(backend.to_host(edges))
        batches = -(-counts // _BATCH)
        first_batch = np.concatenate([[0], np.cumsum(batches)])
        within_tile = np.arange(first_batch[-1]) - np.repeat(first_batch[:-1], batches)
        start = np.repeat(np.cumsum(counts) - counts, batches) + _BATCH * within_tile
        self._first_batch = backend.to_device(first_batch, np.int64)
        self._start = backend.to_device(np.append(start, alpha.size), np.int64)
        self._taps = backend.to_device(spreader.polynomials, spreader.dtype)
        self._correction = backend.to_device(spreader.correction((np.arange(size) - size / 2) / (2 * size)))

    def _grid(self, flux: Array) -> Array:
        backend, spreader = self.backend, self.spreader
        batches, side = self._start.size - 1, TILE + spreader.width
        patches = backend.xp.empty((batches, side, side), dtype=spreader.dtype)
        grid = backend.xp.empty((self.size, self.size), dtype=spreader.dtype)
        spreader.spread(backend, batches, self._taps, self._start, self._order, *self._places, flux, patches)
        spreader.assemble(backend, self._tiles**2, self._tiles, self._first_batch, patches, self._correction, grid)
        return grid

    def _rows_transformed(self, grid: Array) -> Array:
        backend, size = self.backend, self.size
        columns = math.ceil(size / _OVERSAMPLING) + self.spreader.width
        half_done = backend.xp.zeros((2 * size, columns), dtype=np.result_type(self.spreader.dtype, 1j))

        def transform(rows: slice) -> None:
            half_done[rows] = self._transform("rfft", grid[rows], 2 * size, axis=1)[:, :columns]

        # On the CPU a few rows at a time, so that their padding stays in cache and every thread has its share of it.
        parallel_for(transform, chunks(size, size if backend.on_device else 32))
        return half_done

    def spectrum(self, flux: Array) -> Array:
        """Twice oversampled, and only as far along +u as targets can lie. Each step frees the last one's arrays."""
        spectrum = self._transform("fft", self._rows_transformed(self._grid(flux)), 2 * self.size, axis=0)
        return self.backend.xp.ascontiguousarray(spectrum)


class NufftPlan:
    """Σ flux exp(-2πi (uα + vβ)) at flat arrays of frequencies, in cycles per M."""

    def __init__(self, gridder: Gridder, u: np.ndarray, v: np.ndarray) -> None:
        self._gridder, backend, spreader = gridder, gridder.backend, gridder.spreader
        self._correction = spreader.correction(u * gridder.cell) * spreader.correction(v * gridder.cell)
        self._targets = [backend.to_device(f * gridder.cell * 2 * gridder.size) for f in (u, v)]
        self._taps = backend.to_device(spreader.polynomials)

    def __call__(self, flux: Array) -> DeviceResult[np.ndarray]:
        backend, spectrum = self._gridder.backend, self._gridder.spectrum(flux)
        out = backend.xp.empty(self._correction.size, dtype=np.complex128)
        self._gridder.spreader.interpolate(
            backend, out.size, self._taps, spectrum, *spectrum.shape, *self._targets, out
        )
        return DeviceResult((out,), self._correction.__mul__)
