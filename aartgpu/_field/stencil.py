"""1 - ∇·Λ∇ in conservative form on the grid, as the table of cuda/field.cu and as sparse matrices."""

import numpy as np
import scipy

from .tensor import Tensor

AHEAD = ((0, 1), (1, -1), (1, 0), (1, 1))
SYMMETRIC, SKEW, ROW_SUM, TIME, ENTRIES = 0, 4, 8, 9, 10


def shifted(array: np.ndarray, offset: tuple[int, int], sign: int = 1) -> np.ndarray:
    """At each cell, the value of its neighbour at `sign` × `offset`, wrapping round."""
    return np.roll(array, (-sign * offset[0], -sign * offset[1]), axis=(0, 1))


def discretise(tensor: Tensor, dx: float, dy: float, periodic: bool) -> np.ndarray:
    """`tensor` covers the grid and one more ring of nodes round it.

    This is the gradient of Σ gᵀΛg over the nodes, averaged over all one-sided differences g. So it is second-order,
    and positive for any Λ.
    """
    parts = tensor.components()
    if periodic:
        parts = {name: np.pad(array[1:-1, 1:-1], 1, mode="wrap") for name, array in parts.items()}
    nx, ny = (count - 2 for count in parts["tt"].shape)

    def at(name: str, i: int, j: int) -> np.ndarray:
        return parts[name][1 + i : 1 + i + nx, 1 + j : 1 + j + ny]

    def coupling(i: int, j: int) -> np.ndarray:
        if i and j:
            return -i * j * (at("xy", i, 0) + at("xy", 0, j)) / (4 * dx * dy)
        name, step = ("xx", dx) if i else ("yy", dy)
        return -(at(name, 0, 0) + at(name, i, j)) / (2 * step**2)

    def inside(i: int, j: int) -> np.ndarray:
        return np.pad(np.ones((nx, ny), bool), 1, constant_values=periodic)[1 + i : 1 + i + nx, 1 + j : 1 + j + ny]

    table, row_sum = np.zeros((nx, ny, ENTRIES), np.float32), np.ones((nx, ny))
    for k, (i, j) in enumerate(AHEAD):
        table[..., SYMMETRIC + k] = coupling(i, j) * inside(i, j)
        row_sum -= coupling(i, j) * ~inside(i, j) + coupling(-i, -j) * ~inside(-i, -j)
        if not (i and j):
            name, step = ("tx", dx) if i else ("ty", dy)
            table[..., SKEW + k] = -(at(name, 0, 0) + at(name, i, j)) / (2 * step) * inside(i, j)
    table[..., ROW_SUM], table[..., TIME] = row_sum, at("tt", 0, 0)
    return table


def symbols(frequencies: np.ndarray, nt: int, dt: float) -> np.ndarray:
    """What the central first difference in time, over i, and minus the second difference become at each frequency."""
    phase = 2 * np.pi * frequencies / nt
    odd = np.where(2 * frequencies == nt, 0, np.sin(phase) / dt)
    return np.array([odd, (2 * np.sin(phase / 2) / dt) ** 2], np.float32)


def as_matrix(table: np.ndarray) -> "scipy.sparse.csr_array":
    """The symmetric stencil as the real part, and the skew one as the imaginary part."""
    nx, ny = table.shape[:2]
    cell = np.arange(nx * ny, dtype=np.int32).reshape(nx, ny)
    data, columns = np.empty((nx, ny, 9), complex), np.empty((nx, ny, 9), np.int32)
    for k, offset in enumerate(AHEAD):
        data[..., 5 + k] = table[..., SYMMETRIC + k] + 1j * table[..., SKEW + k]
        data[..., 3 - k] = shifted(data[..., 5 + k], offset, -1).conj()
        columns[..., 5 + k], columns[..., 3 - k] = shifted(cell, offset), shifted(cell, offset, -1)
    data[..., 4], columns[..., 4] = 0, cell
    data[..., 4] = table[..., ROW_SUM] - data.real.sum(axis=2)
    return scipy.sparse.csr_array((data.ravel(), columns.ravel(), 9 * np.arange(cell.size + 1)), (cell.size,) * 2)


def as_table(matrix: "scipy.sparse.csr_array", time: np.ndarray) -> np.ndarray:
    """The inverse of `as_matrix`, with the coefficient of the second time difference."""
    cell, table = np.arange(time.size).reshape(time.shape), np.empty((*time.shape, ENTRIES), np.float32)
    for k, offset in enumerate(AHEAD):
        entries = matrix[cell.ravel(), shifted(cell, offset).ravel()].reshape(time.shape)
        table[..., SYMMETRIC + k], table[..., SKEW + k] = entries.real, entries.imag
    table[..., ROW_SUM], table[..., TIME] = (matrix @ np.ones(time.size)).real.reshape(time.shape), time
    return table
