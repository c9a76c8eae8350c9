"""The entry points of cuda/matern/multigrid.cu and cuda/matern/solver.cu, with their NumPy twins."""

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Kernel, kernel
from .stencil import AHEAD, ROW_SUM, SKEW, SYMMETRIC, TIME

BATCH = 8  # frequencies side by side in a vector, which may hold several such batches one below the other


def as_complex(vector: np.ndarray) -> np.ndarray:
    """(…, re or im, frequency) as complex numbers."""
    return vector[..., 0, :] + 1j * vector[..., 1, :]


def as_planes(values: np.ndarray) -> np.ndarray:
    """The inverse of `as_complex`."""
    return np.stack([values.real, values.imag], axis=-2)


def _product(i: np.ndarray, j: np.ndarray, stencil: Array, symbols: Array, x: Array) -> tuple[np.ndarray, np.ndarray]:
    """The operator times x, and its diagonal, on rows i and columns j."""
    batch, row = np.divmod(i, len(stencil))

    def at(array: np.ndarray, di: int = 0, dj: int = 0) -> np.ndarray:
        first = batch * len(stencil) if array is x else 0
        return array.take(first + (row + di) % len(stencil), axis=0).take(j + dj, axis=1, mode="wrap")

    centre, own = at(x), at(stencil).astype(x.dtype)[..., None, None]
    odd, even = symbols[batch, None, :1], symbols[batch, None, 1:]
    diagonal = own[:, :, ROW_SUM] + own[:, :, TIME] * even
    spread, drift = diagonal * centre, np.zeros_like(centre)
    for k, (di, dj) in enumerate(AHEAD):
        for sign, entry in (1, own), (-1, at(stencil, -di, -dj)[..., None, None]):
            neighbour = at(x, sign * di, sign * dj)
            drift += sign * entry[:, :, SKEW + k] * neighbour
            spread += entry[:, :, SYMMETRIC + k] * (neighbour - centre)
            diagonal -= entry[:, :, SYMMETRIC + k]
    return spread + np.concatenate([-odd, odd], axis=2) * drift[:, :, ::-1], diagonal


@kernel("matern/multigrid", "blocks")
def apply_operator(part: slice, rows: int, columns: int, stencil: Array, symbols: Array, x: Array, out: Array) -> None:
    out[part] = _product(np.arange(len(x))[part], np.arange(columns), stencil, symbols, x)[0]


@kernel("matern/multigrid", "blocks")
def exact_residual(
    part: slice, rows: int, columns: int, stencil: Array, symbols: Array, b: Array, x: Array, out: Array
) -> None:
    out[part] = b[part] - _product(np.arange(len(x))[part], np.arange(columns), stencil, symbols, x)[0]


def colours(count: int) -> list[range]:
    """No two neighbours share one, even across the edge."""
    paired = count - count % 2
    return [range(0, paired, 2), range(1, paired, 2), range(paired, count)]


@kernel("matern/multigrid", "blocks")
def relax(
    part: slice,
    listed: Array,
    factor: float,
    backward: int,
    rows: int,
    columns: int,
    stencil: Array,
    symbols: Array,
    b: Array,
    x: Array,
) -> None:
    i = listed[part]
    for colour in filter(None, colours(columns)[:: -1 if backward else 1]):
        j = np.array(colour)
        product, diagonal = _product(i, j, stencil, symbols, x)
        x[np.ix_(i, j)] += factor / diagonal * (b[np.ix_(i, j)] - product)


relax_in_order = Kernel("matern/multigrid", "relax", style="serial")


def _along_rows(index: np.ndarray, weight: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("it,it...->i...", weight, vector[index])


def _along_columns(index: np.ndarray, weight: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("jt,ijt...->ij...", weight, vector[:, index])


@kernel("matern/multigrid", "blocks")
def restrict_residual(part: slice, columns: int, fine_columns: int, *arrays: Array) -> None:
    row_index, row_weight, column_index, column_weight, b, product, coarse = arrays
    rows = _along_rows(row_index[part], row_weight[part], b) - _along_rows(row_index[part], row_weight[part], product)
    coarse[part] = _along_columns(column_index, column_weight, rows)


@kernel("matern/multigrid", "blocks")
def add_prolonged(part: slice, columns: int, coarse_columns: int, *arrays: Array) -> None:
    row_index, row_weight, column_index, column_weight, coarse, x = arrays
    x[part] += _along_columns(column_index, column_weight, _along_rows(row_index[part], row_weight[part], coarse))


@kernel("matern/multigrid", "blocks")
def solve_coarsest(part: slice, cells: int, inverse: Array, b: Array, x: Array) -> None:
    given = as_complex(b).reshape(-1, cells, BATCH)[part]
    x.reshape(-1, cells, 2, BATCH)[part] = as_planes(np.einsum("bijf,bjf->bif", as_complex(inverse[part]), given))


@kernel("matern/solver", "blocks")
def row_products(part: slice, columns: int, a: Array, b: Array, sums: Array) -> None:
    sums[part] = np.einsum("ijcf,ijcf->if", a[part], b[part])


@kernel("matern/solver", "blocks")
def add_correction(part: slice, rows: int, columns: int, scale: Array, step: Array, x: Array) -> None:
    x[part] += scale[np.arange(len(x))[part] // rows, None, None] * step[part]


@kernel("matern/solver", "blocks")
def shape_noise(part: slice, rows: int, columns: int, noise: Array, amplitude: Array, factors: Array, b: Array) -> None:
    batch, row = np.divmod(np.arange(len(b))[part], rows)
    drawn = noise[batch, :, row].transpose(0, 2, 3, 1)
    b[part] = drawn * amplitude[row + 1, 1:-1, None, None] * factors[batch, None]


@kernel("matern/solver", "blocks")
def keep_spectra(part: slice, rows: int, columns: int, kept: int, x: Array, spectra: Array, sums: Array) -> None:
    values = x[part, :, :, :kept]
    spectra[:, :, part] = values.transpose(3, 2, 0, 1)
    sums[part, :, 0], sums[part, :, 1] = values[:, :, 0].sum(axis=1), np.einsum("ijcf,ijcf->if", values, values)


# Only the native backend runs its own conjugate gradients; the others use SciPy's and CuPy's.
descend = Kernel("matern/solver", "descend", style="blocks")
update_direction = Kernel("matern/solver", "update_direction", style="blocks")
