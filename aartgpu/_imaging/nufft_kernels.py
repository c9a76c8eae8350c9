"""The spreading function of the non-uniform FFT, and the kernels of cuda/imaging/nufft.cuh with their NumPy twins."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from .._backend.arrays import Array
from .._backend.base import Kernel, kernel

TILE = 32
_FRACTION_BITS = 27


@kernel("imaging/nufft")
def bin_nodes(part: slice, scale: float, origin: float, tiles: int, *arrays: Array) -> None:
    alpha, beta, tile, place_x, place_y = (array[part] for array in arrays)
    x, y = (((position * scale + origin) * 2**_FRACTION_BITS).astype(np.int64) for position in (alpha, beta))
    tile[:], place_x[:], place_y[:] = (y >> 32) * tiles + (x >> 32), x & 0xFFFFFFFF, y & 0xFFFFFFFF


@kernel("imaging/nufft", cost=8)
def find_tiles(part: slice, nodes: int, tile: Array, order: Array, start: Array) -> None:
    start[part] = np.searchsorted(tile, np.arange(part.start, part.stop, dtype=tile.dtype), sorter=order)


@dataclass(frozen=True)
class Spreader:
    """The exponential of a semicircle (Barnett, Magland & af Klinteberg 2019), `width` cells wide."""

    module: str
    name: str
    width: int
    dtype: DTypeLike

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        return np.exp(2.3 * self.width * (np.sqrt(np.maximum(1 - (2 * distance / self.width) ** 2, 0)) - 1))

    def weights(self, fraction: np.ndarray) -> np.ndarray:
        """On the `width` cells round a point that lies `fraction` beyond cell `width` / 2 - 1."""
        return self(np.arange(self.width) - (self.width // 2 - 1) - fraction[:, None])

    @cached_property
    def polynomials(self) -> np.ndarray:
        """`weights` in powers of 2 fraction - 1, highest first."""
        z = np.cos(np.linspace(0, np.pi, 128))
        return np.polynomial.polynomial.polyfit(z, self.weights((z + 1) / 2), self.width + 1)[::-1].copy()

    @cached_property
    def _transform(self) -> np.polynomial.Chebyshev:
        nodes, weights = np.polynomial.legendre.leggauss(8 * self.width)
        x, mass = nodes * self.width / 2, weights * self.width / 2 * self(nodes * self.width / 2)
        return np.polynomial.Chebyshev.interpolate(
            lambda f: np.cos(2 * np.pi * np.outer(f, x)) @ mass, 24, (-0.25, 0.25)
        )

    def correction(self, frequency: np.ndarray) -> np.ndarray:
        """One over the Fourier transform, up to a quarter cycle a cell."""
        return 1 / self._transform(frequency)

    def _spread(
        self, part: slice, _: Array, start: Array, order: Array, x: Array, y: Array, flux: Array, patches: Array
    ) -> None:
        def along(place: np.ndarray) -> np.ndarray:
            cell, fraction = np.divmod(place, 2**_FRACTION_BITS)
            dense = np.zeros((len(place), TILE + self.width))
            np.put_along_axis(
                dense, cell[:, None] + np.arange(self.width), self.weights(fraction / 2**_FRACTION_BITS), 1
            )
            return dense

        for batch in range(part.start, part.stop):
            nodes = slice(start[batch], start[batch + 1])
            patches[batch] = (along(y[nodes]).T * flux[order[nodes]]) @ along(x[nodes])

    def _assemble(
        self, part: slice, tiles: int, first_batch: Array, patches: Array, correction: Array, grid: Array
    ) -> None:
        for tile in range(part.start, part.stop):
            (tile_y, tile_x), total = divmod(tile, tiles), np.zeros((TILE, TILE))
            for up in range(1 + (tile_y > 0)):
                for back in range(1 + (tile_x > 0)):
                    owner = tile - up * tiles - back
                    own = patches[first_batch[owner] : first_batch[owner + 1], up * TILE :, back * TILE :]
                    margin = own[:, :TILE, :TILE].sum(axis=0, dtype=np.float64)
                    total[: margin.shape[0], : margin.shape[1]] += margin
            rows, columns = (slice(TILE * index, TILE * (index + 1)) for index in (tile_y, tile_x))
            grid[rows, columns] = total * np.outer(correction[rows], correction[columns])

    def _interpolate(
        self, part: slice, _: Array, spectrum: Array, size: int, columns: int, u: Array, v: Array, out: Array
    ) -> None:
        def taps(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            first, fraction = np.divmod(x - (self.width // 2 - 1), 1)
            index = first.astype(np.int64)[:, None] + np.arange(self.width)
            return index, self.weights(fraction) * np.array([1, 1j, -1, -1j])[index % 4]

        (column, across), (row, down) = taps(u[part]), taps(v[part])
        side = np.where(column < 0, -1, 1)[:, None, :]
        values = spectrum[side * row[:, :, None] % size, abs(column)[:, None, :]]
        out[part] = np.einsum("pj,pjk,pk->p", down, values.real + 1j * side * values.imag, across)

    @property
    def spread(self) -> Kernel:
        return Kernel(self.module, f"spread_{self.name}", self._spread, "blocks")

    @property
    def assemble(self) -> Kernel:
        return Kernel(self.module, f"assemble_{self.name}", self._assemble, "blocks")

    @property
    def interpolate(self) -> Kernel:
        return Kernel(self.module, f"interpolate_{self.name}", self._interpolate)


SINGLE, DOUBLE = (
    Spreader("imaging/nufft", "single", 8, np.float32),
    Spreader("imaging/nufft_double", "double", 16, np.float64),
)
