"""1 - ∇·Λ∇ in conservative form on the grid, as the table of cuda/matern/stencil.cuh."""

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend, kernel
from .tensor import Tensor

AHEAD = ((0, 1), (1, -1), (1, 0), (1, 1))
SYMMETRIC, SKEW, ROW_SUM, TIME, ENTRIES = 0, 4, 8, 9, 10
_PARTS = "tt", "tx", "ty", "xx", "xy", "yy"


@kernel("matern/operator")
def tensor_parts(part: slice, count: int, cell: float, *arrays: Array) -> None:
    tensor, (parts, amplitude) = Tensor._make([*(array[part] for array in arrays[:6]), None]), arrays[6:]
    parts.reshape(6, -1)[:, part] = list(tensor.components().values())
    # N |Λ|^¼ with N² = 8π, which gives a homogeneous field unit variance, times white noise of this cell volume.
    amplitude.reshape(-1)[part] = np.sqrt(8 * np.pi * (tensor.lambda0 * tensor.lambda1 * tensor.lambda2) / cell)


@kernel("matern/operator", "blocks")
def fill_stencil(
    part: slice, rows: int, columns: int, periodic: int, dx: float, dy: float, parts: Array, table: Array
) -> None:
    """The gradient of Σ gᵀΛg over the nodes, averaged over all one-sided differences g.

    So it is second-order, and positive for any Λ.
    """
    row, column = np.arange(rows)[part, None], np.arange(columns)

    def at(name: str, i: int, j: int) -> np.ndarray:
        down, across = ((row + i) % rows, (column + j) % columns) if periodic else (row + i, column + j)
        return parts[_PARTS.index(name)][down[:, 0] + 1].take(across + 1, axis=1)

    def coupling(i: int, j: int) -> np.ndarray:
        if i and j:
            return -i * j * (at("xy", i, 0) + at("xy", 0, j)) / (4 * dx * dy)
        name, step = ("xx", dx) if i else ("yy", dy)
        return -(at(name, 0, 0) + at(name, i, j)) / (2 * step**2)

    def inside(i: int, j: int) -> np.ndarray:
        return bool(periodic) | (row + i >= 0) & (row + i < rows) & (column + j >= 0) & (column + j < columns)

    cells, row_sum = table[part], np.ones(table[part].shape[:2])
    cells[...] = 0
    for k, (i, j) in enumerate(AHEAD):
        cells[..., SYMMETRIC + k] = coupling(i, j) * inside(i, j)
        row_sum -= coupling(i, j) * ~inside(i, j) + coupling(-i, -j) * ~inside(-i, -j)
        if not (i and j):
            name, step = ("tx", dx) if i else ("ty", dy)
            cells[..., SKEW + k] = -(at(name, 0, 0) + at(name, i, j)) / (2 * step) * inside(i, j)
    cells[..., ROW_SUM], cells[..., TIME] = row_sum, at("tt", 0, 0)


def discretise(
    backend: Backend, tensor: Tensor, dx: float, dy: float, cell: float, periodic: bool
) -> tuple[Array, Array]:
    """The table, and the amplitude of the noise in cells of the volume `cell`.

    `tensor` covers the grid and one more ring of nodes round it, and so does the amplitude.
    """
    xp, nodes = backend.xp, tensor.angle.shape
    parts, amplitude = xp.empty((len(_PARTS), *nodes), dtype=np.float64), xp.empty(nodes, dtype=np.float32)
    tensor_parts(
        backend, amplitude.size, amplitude.size, cell, *(array.ravel() for array in tensor[:6]), parts, amplitude
    )
    table = xp.empty((nodes[0] - 2, nodes[1] - 2, ENTRIES), dtype=np.float32)
    fill_stencil(backend, len(table), *table.shape[:2], int(periodic), dx, dy, parts, table)
    return table, amplitude


def _couplings(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of these rows' cells to their 3 × 3 neighbours, with the skew stencil as the imaginary part."""
    own = table[rows].astype(np.float64)
    couplings = np.zeros((*own.shape[:-1], 3, 3), complex)
    for k, (i, j) in enumerate(AHEAD):
        behind = np.roll(table[rows - i], j, axis=-2)
        couplings[..., 1 + i, 1 + j] = own[..., SYMMETRIC + k] + 1j * own[..., SKEW + k]
        couplings[..., 1 - i, 1 - j] = behind[..., SYMMETRIC + k] - 1j * behind[..., SKEW + k]
    couplings[..., 1, 1] = own[..., ROW_SUM] - couplings.real.sum(axis=(-2, -1))
    return couplings


@kernel("matern/operator", "blocks")
def coarsen(part: slice, columns: int, fine_rows: int, fine_columns: int, *arrays: Array) -> None:
    row_children, row_shares, column_children, column_shares, table, coarse = arrays
    rows, shares, cells = row_children[part], row_shares[part], coarse[part]
    down = np.einsum("iadp,iajde->ijpe", shares, _couplings(table, rows), optimize=True)
    sums = np.einsum("jbeq,ijbpe->ijpq", column_shares, down[:, column_children], optimize=True)
    for k, (i, j) in enumerate(AHEAD):
        cells[..., SYMMETRIC + k], cells[..., SKEW + k] = sums[..., 1 + i, 1 + j].real, sums[..., 1 + i, 1 + j].imag
    time = table[rows][:, :, column_children, TIME]
    cells[..., ROW_SUM] = sums[..., 3, 3].real
    cells[..., TIME] = np.einsum("ia,jb,iajb->ij", shares[:, :, 1, 3], column_shares[:, :, 1, 3], time)


def time_symbols(frequencies: np.ndarray, nt: int, dt: float) -> np.ndarray:
    """What the central first difference in time, over i, and minus the second difference become at each frequency.

    `frequencies` is (batch, frequency), and the result (batch, those two, frequency).
    """
    phase = 2 * np.pi * frequencies / nt
    odd = np.where(2 * frequencies == nt, 0, np.sin(phase) / dt)
    return np.stack([odd, (2 * np.sin(phase / 2) / dt) ** 2], axis=1).astype(np.float32)


def matrix_entries(table: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Values, rows and columns, with the skew stencil as the imaginary part and no time term."""
    nx, ny = table.shape[:2]
    i, j, di, dj = np.mgrid[:nx, :ny, -1:2, -1:2].reshape(4, -1)
    return _couplings(table, np.arange(nx)).ravel(), (i * ny + j, (i + di) % nx * ny + (j + dj) % ny)
