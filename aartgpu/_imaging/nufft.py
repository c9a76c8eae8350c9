"""The Fourier sum over a camera's scattered nodes, planned once and run for every frame.

The visibility is V(u, v) = ∫ I(α, β) exp(-2πi (uα + vβ)) dα dβ (Cárdenas-Avendaño, Lupsasca & Zhu 2023, Sec. IV C,
eq:ComplexVisibility). On a camera's nodes that is Σ flux exp(-2πi (uα + vβ)). Neither the nodes nor the baselines lie
on a grid, so the sum is a type-3 non-uniform FFT (Barnett, Magland & af Klinteberg 2019), which has three steps:

1. Spread each node's flux over a few cells of a uniform grid.
2. Take the FFT of that grid.
3. Interpolate the spectrum at each baseline, and divide by the Fourier transform of the spreading function.

FINUFFT implements the same method, but we keep our own. FINUFFT is 2.7 times slower on the reference grid, where it
refuses a tolerance of 1e-6 in float32 and so runs in float64 (docs/performance.md). It would also change the last bits
of every visibility. The kernels are in cuda/imaging/nufft.cuh, and their reference implementations are here.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import DTypeLike

from .._backend.arrays import Array
from .._backend.base import Backend, Kernel, chunks, kernel
from .._backend.results import DeviceResult
from .._backend.threads import parallel_for
from .._core.resources import require_memory

FINEST_TOLERANCE = 1e-7  # since frames are float32
TILE = 32  # cells along each side of a tile of the grid
_FRACTION_BITS = 27  # A node's place in its tile is in fixed point: 5 bits for the cell, and these for the fraction.
_NODES_PER_BATCH = 1024  # are spread onto one patch, which is few enough for float32 sums
# The usual twofold oversampling leaves 2e-6 in float32 for a lone point in a corner. These margins leave under 1e-6.
_OVERSAMPLING = 2.25
_PADDING = 1.1


class UVPoints(NamedTuple):
    """The baselines of a Fourier sum, under a key that is quick to make, so that each frame finds its plan at once."""

    key: Hashable
    longest: float  # in Gλ
    points: Callable[[], tuple[np.ndarray, np.ndarray]]  # gives flat u and v in Gλ, which only a new plan needs

    @classmethod
    def scattered(cls, u: np.ndarray, v: np.ndarray) -> "UVPoints":
        key = ("scattered", u.tobytes(), v.tobytes())
        longest = float(np.sqrt((u * u + v * v).max(initial=0)))
        return cls(key, longest, lambda: (u, v))

    @classmethod
    def radial(cls, baselines: np.ndarray, angles: np.ndarray) -> "UVPoints":
        """Take each length of baseline at each of `angles`, which are in degrees from +α."""

        def points() -> tuple[np.ndarray, np.ndarray]:
            what = f"{angles.size} × {baselines.size} visibilities"
            require_memory(120 * baselines.size * angles.size, what, "ask for fewer")
            radians = np.radians(angles)
            u = np.outer(np.cos(radians), baselines).ravel()
            v = np.outer(np.sin(radians), baselines).ravel()
            return u, v

        key = ("radial", baselines.tobytes(), angles.tobytes())
        return cls(key, float(abs(baselines).max(initial=0)), points)


@kernel("imaging/nufft")
def bin_nodes(
    part: slice,
    scale: float,
    origin: float,
    tiles: int,
    alpha: Array,
    beta: Array,
    tile: Array,
    place_x: Array,
    place_y: Array,
) -> None:
    """Find each node's tile of the grid, and its place within that tile in fixed point."""
    x = ((alpha[part] * scale + origin) * 2**_FRACTION_BITS).astype(np.int64)
    y = ((beta[part] * scale + origin) * 2**_FRACTION_BITS).astype(np.int64)
    tile[part] = (y >> 32) * tiles + (x >> 32)
    place_x[part] = x & 0xFFFFFFFF
    place_y[part] = y & 0xFFFFFFFF


@kernel("imaging/nufft", cost=8)
def find_tiles(part: slice, nodes: int, tile: Array, order: Array, start: Array) -> None:
    """Find where each tile starts among the nodes, once `order` has sorted them by tile."""
    start[part] = np.searchsorted(tile, np.arange(part.start, part.stop, dtype=tile.dtype), sorter=order)


@dataclass(frozen=True)
class Spreader:
    """A spreading function that is `width` cells wide, with the kernels that use it in one precision.

    It is the "exponential of a semicircle" of Barnett, Magland & af Klinteberg (2019):

        φ(x) = exp(2.3 w (√(1 - (2x / w)²) - 1)),  for a width w and a distance x in cells.
    """

    module: str
    name: str
    width: int
    dtype: DTypeLike

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        semicircle = np.sqrt(np.maximum(1 - (2 * distance / self.width) ** 2, 0))
        return np.exp(2.3 * self.width * (semicircle - 1))

    def weights(self, fraction: np.ndarray) -> np.ndarray:
        """Give φ on the `width` cells round each point that lies `fraction` beyond cell `width` / 2 - 1."""
        return self(np.arange(self.width) - (self.width // 2 - 1) - fraction[:, None])

    @cached_property
    def polynomials(self) -> np.ndarray:
        """Fit `weights` by polynomials in 2 fraction - 1, highest power first, which are quicker for the kernels."""
        z = np.cos(np.linspace(0, np.pi, 128))
        return np.polynomial.polynomial.polyfit(z, self.weights((z + 1) / 2), self.width + 1)[::-1].copy()

    @cached_property
    def _fourier_transform(self) -> np.polynomial.Chebyshev:
        nodes, weights = np.polynomial.legendre.leggauss(8 * self.width)
        x = nodes * self.width / 2
        weighted_values = weights * self.width / 2 * self(x)
        return np.polynomial.Chebyshev.interpolate(
            lambda frequency: np.cos(2 * np.pi * np.outer(frequency, x)) @ weighted_values, 24, (-0.25, 0.25)
        )

    def correction(self, frequency: np.ndarray) -> np.ndarray:
        """Give one over the Fourier transform of φ, for frequencies of up to a quarter cycle a cell."""
        return 1 / self._fourier_transform(frequency)

    def _spread(
        self,
        part: slice,
        taps: Array,
        start: Array,
        order: Array,
        place_x: Array,
        place_y: Array,
        flux: Array,
        patches: Array,
    ) -> None:
        """Spread each batch of nodes onto a patch of its own, which is a tile with a margin."""

        def weights_across_patch(place: np.ndarray) -> np.ndarray:
            cell, fraction = np.divmod(place, 2**_FRACTION_BITS)
            dense = np.zeros((len(place), TILE + self.width))
            weights = self.weights(fraction / 2**_FRACTION_BITS)
            np.put_along_axis(dense, cell[:, None] + np.arange(self.width), weights, 1)
            return dense

        for batch in range(part.start, part.stop):
            nodes = slice(start[batch], start[batch + 1])
            by_row = weights_across_patch(place_y[nodes]).T * flux[order[nodes]]
            patches[batch] = by_row @ weights_across_patch(place_x[nodes])

    def _assemble(
        self, part: slice, tiles: int, first_batch: Array, patches: Array, correction: Array, grid: Array
    ) -> None:
        """Add up each tile's own patches and the margins of three neighbours', and correct for the interpolation."""
        for tile in range(part.start, part.stop):
            tile_y, tile_x = divmod(tile, tiles)
            total = np.zeros((TILE, TILE))
            for up in range(min(tile_y, 1) + 1):
                for back in range(min(tile_x, 1) + 1):
                    owner = tile - up * tiles - back
                    overlap = patches[first_batch[owner] : first_batch[owner + 1], up * TILE :, back * TILE :]
                    margin = overlap[:, :TILE, :TILE].sum(axis=0, dtype=np.float64)
                    total[: margin.shape[0], : margin.shape[1]] += margin
            rows = slice(TILE * tile_y, TILE * (tile_y + 1))
            columns = slice(TILE * tile_x, TILE * (tile_x + 1))
            grid[rows, columns] = total * np.outer(correction[rows], correction[columns])

    def _interpolate(
        self, part: slice, taps: Array, spectrum: Array, size: int, columns: int, u: Array, v: Array, out: Array
    ) -> None:
        """Interpolate the spectrum at (u, v), which are in its own cells."""

        def cells_and_weights(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            first, fraction = np.divmod(x - (self.width // 2 - 1), 1)
            index = first.astype(np.int64)[:, None] + np.arange(self.width)
            # The grid was transformed with its centre a quarter period from the origin, which i^index undoes.
            return index, self.weights(fraction) * np.array([1, 1j, -1, -1j])[index % 4]

        column, column_weights = cells_and_weights(u[part])
        row, row_weights = cells_and_weights(v[part])
        # Only u ≥ 0 is held. The grid is real, so the rest is the complex conjugate at (-u, -v).
        side = np.where(column < 0, -1, 1)[:, None, :]
        values = spectrum[side * row[:, :, None] % size, abs(column)[:, None, :]]
        out[part] = np.einsum("pj,pjk,pk->p", row_weights, values.real + 1j * side * values.imag, column_weights)

    @property
    def spread(self) -> Kernel:
        return Kernel(self.module, f"spread_{self.name}", self._spread, "blocks")

    @property
    def assemble(self) -> Kernel:
        return Kernel(self.module, f"assemble_{self.name}", self._assemble, "blocks")

    @property
    def interpolate(self) -> Kernel:
        return Kernel(self.module, f"interpolate_{self.name}", self._interpolate)


SINGLE = Spreader("imaging/nufft", "single", 8, np.float32)
DOUBLE = Spreader("imaging/nufft_double", "double", 16, np.float64)


def spreader_for(tolerance: float) -> Spreader:
    return SINGLE if tolerance >= 1e-6 else DOUBLE


def grid_size(spreader: Spreader, half_width: float, max_frequency: float) -> int:
    """Give the cells along a side of the grid, for nodes within ±`half_width` and (u, v) within ±`max_frequency`."""
    cells = 4 * _OVERSAMPLING * _PADDING * half_width * max_frequency + spreader.width + 1
    tiles = math.ceil(min(cells / TILE, 1e9))
    return TILE * scipy.fft.next_fast_len(max(tiles, 8), real=True)


def memory_needed(backend: Backend, spreader: Spreader, size: int, nodes: float) -> float:
    """Give the bytes that a sum over so many nodes takes, on a grid of `size` cells a side."""
    # A GPU transforms all rows at once, with copies and cuFFT's work areas. A test holds that against its pool.
    grids = 12 if backend.on_device else 9
    return 32 * nodes + grids * np.dtype(spreader.dtype).itemsize * float(size) ** 2


class Gridder:
    """The first two steps of the sum, spreading and the FFT, whose plan depends on the nodes alone."""

    def __init__(
        self, backend: Backend, alpha: Array, beta: Array, half_width: float, spreader: Spreader, size: int
    ) -> None:
        needed = memory_needed(backend, spreader, size, alpha.size)
        backend.require_memory(needed, f"a Fourier grid of {size} cells a side", "shorten the longest baseline")
        self.backend = backend
        self.spreader = spreader
        self.size = size
        self.cell = 2 * _PADDING * half_width / (size - spreader.width - 1)  # its width in M
        self._transform = backend.transforms()
        self._tiles = size // TILE
        self._divide_into_batches(self._sort_by_tile(alpha, beta))
        self._taps = backend.to_device(spreader.polynomials, spreader.dtype)
        self._correction = backend.to_device(spreader.correction((np.arange(size) - size / 2) / (2 * size)))

    def _sort_by_tile(self, alpha: Array, beta: Array) -> np.ndarray:
        """Sort the nodes by their tile of the grid, and return how many each tile holds."""
        backend = self.backend
        xp = backend.xp
        tiles = self._tiles
        tile = xp.empty(alpha.size, dtype=np.int32)
        place_x = xp.empty(alpha.size, dtype=np.uint32)
        place_y = xp.empty(alpha.size, dtype=np.uint32)
        origin = (self.size - self.spreader.width) / 2 + 1
        bin_nodes(backend, alpha.size, 1 / self.cell, origin, tiles, alpha, beta, tile, place_x, place_y)
        # NumPy sorts 16-bit keys by radix.
        self._order = xp.argsort(tile.astype(np.uint16) if tiles <= 256 else tile, kind="stable").astype(np.int32)
        self._place_x = place_x[self._order]
        self._place_y = place_y[self._order]
        tile_starts = xp.empty(tiles * tiles + 1, dtype=np.int64)
        find_tiles(backend, tile_starts.size, alpha.size, tile, self._order, tile_starts)
        return np.diff(backend.to_host(tile_starts))

    def _divide_into_batches(self, counts: np.ndarray) -> None:
        """Find each tile's first batch, and each batch's first node, from the number of nodes in each tile."""
        batches = -(-counts // _NODES_PER_BATCH)
        first_batch = np.concatenate([[0], np.cumsum(batches)])
        within_tile = np.arange(first_batch[-1]) - np.repeat(first_batch[:-1], batches)
        start = np.repeat(np.cumsum(counts) - counts, batches) + _NODES_PER_BATCH * within_tile
        self._first_batch = self.backend.to_device(first_batch, np.int64)
        self._start = self.backend.to_device(np.append(start, self._order.size), np.int64)

    def _spread(self, flux: Array) -> Array:
        backend = self.backend
        spreader = self.spreader
        batches = self._start.size - 1
        side = TILE + spreader.width
        patches = backend.xp.empty((batches, side, side), dtype=spreader.dtype)
        grid = backend.xp.empty((self.size, self.size), dtype=spreader.dtype)
        spreader.spread(
            backend, batches, self._taps, self._start, self._order, self._place_x, self._place_y, flux, patches
        )
        spreader.assemble(backend, self._tiles**2, self._tiles, self._first_batch, patches, self._correction, grid)
        return grid

    def _transform_rows(self, grid: Array) -> Array:
        backend = self.backend
        size = self.size
        columns = math.ceil(size / _OVERSAMPLING) + self.spreader.width
        transformed = backend.xp.zeros((2 * size, columns), dtype=np.result_type(self.spreader.dtype, 1j))

        def transform(rows: slice) -> None:
            transformed[rows] = self._transform("rfft", grid[rows], 2 * size, axis=1)[:, :columns]

        # The CPU takes a few rows at a time, so that their padding stays in cache and every thread has its share.
        parallel_for(transform, chunks(size, size if backend.on_device else 32))
        return transformed

    def spectrum(self, flux: Array) -> Array:
        """Give the FFT of the spread flux, twice oversampled, and only as far along +u as a baseline can lie."""
        # The calls are nested so that each step frees the arrays of the last.
        spectrum = self._transform("fft", self._transform_rows(self._spread(flux)), 2 * self.size, axis=0)
        return self.backend.xp.ascontiguousarray(spectrum)


class NufftPlan:
    """The sum Σ flux exp(-2πi (uα + vβ)) over a `Gridder`'s nodes, at flat arrays of u and v in cycles per M."""

    def __init__(self, gridder: Gridder, u: np.ndarray, v: np.ndarray) -> None:
        backend = gridder.backend
        spreader = gridder.spreader
        self._gridder = gridder
        self._correction = spreader.correction(u * gridder.cell) * spreader.correction(v * gridder.cell)
        # These two are in cells of the spectrum.
        self._u = backend.to_device(u * gridder.cell * 2 * gridder.size)
        self._v = backend.to_device(v * gridder.cell * 2 * gridder.size)
        self._taps = backend.to_device(spreader.polynomials)

    def __call__(self, flux: Array) -> DeviceResult[np.ndarray]:
        backend = self._gridder.backend
        spectrum = self._gridder.spectrum(flux)
        rows, columns = spectrum.shape
        out = backend.xp.empty(self._correction.size, dtype=np.complex128)
        interpolate = self._gridder.spreader.interpolate
        interpolate(backend, out.size, self._taps, spectrum, rows, columns, self._u, self._v, out)
        return DeviceResult((out,), self._correction.__mul__)
