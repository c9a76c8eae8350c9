"""The operator 1 - ∇·Λ∇ of the Matérn field, discretised in conservative form at second order in t, x and y.

Λ does not depend on time, so a Fourier transform in t leaves a Hermitian, positive-definite system on the (x, y) grid
for each frequency:

    symmetric stencil + i `odd` skew stencil + `even` diagonal,

where `odd` and `even` are those of `time_symbols`. The three parts come from Λ_xx, Λ_xy and Λ_yy; from Λ_tx and Λ_ty;
and from Λ_tt. They serve every frequency, and are held in one table, as in cuda/matern/stencil.cuh. The kernels that
fill it are in cuda/matern/operator.cu, and their reference implementations are here.
"""

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend, kernel
from .tensor import Tensor

# A cell holds its couplings to these four neighbours. Those to the other four are the neighbours' own.
FORWARD_NEIGHBOURS = ((0, 1), (1, -1), (1, 0), (1, 1))
# The entries of a cell in the table. The first two each start a run of four, one for each forward neighbour.
SYMMETRIC = 0
SKEW = 4
ROW_SUM = 8  # of the symmetric stencil, from which its diagonal follows
TIME = 9  # Λ_tt
ENTRIES = 10
_COMPONENTS = ("tt", "tx", "ty", "xx", "xy", "yy")


@kernel("matern/operator")
def tensor_components(
    part: slice,
    count: int,
    cell_volume: float,
    lambda0: Array,
    lambda1: Array,
    lambda2: Array,
    angle: Array,
    vx: Array,
    vy: Array,
    components: Array,
    amplitude: Array,
) -> None:
    """Give the six components of Λ, and the amplitude of the noise on the right-hand side of eq:inoisy.

    That is N |Λ|^¼ / √`cell_volume`, with |Λ| = (λ₀λ₁λ₂)². N² = 8π gives a homogeneous field unit variance.
    """
    tensor = Tensor(lambda0[part], lambda1[part], lambda2[part], angle[part], vx[part], vy[part], shortest=None)
    components.reshape(6, -1)[:, part] = list(tensor.components().values())
    root_determinant = tensor.lambda0 * tensor.lambda1 * tensor.lambda2
    amplitude.reshape(-1)[part] = np.sqrt(8 * np.pi * root_determinant / cell_volume)


@kernel("matern/operator", "blocks")
def fill_stencil(
    part: slice, rows: int, columns: int, periodic: int, dx: float, dy: float, components: Array, table: Array
) -> None:
    """Fill the table with the gradient of Σ gᵀΛg over the nodes, averaged over all one-sided differences g.

    So the operator is of second order, and positive for any Λ.
    """
    row = np.arange(rows)[part, None]
    column = np.arange(columns)

    def component(name: str, i: int, j: int) -> np.ndarray:
        """Give a component of Λ at the neighbour (i, j) of each cell."""
        down = (row + i) % rows if periodic else row + i
        across = (column + j) % columns if periodic else column + j
        return components[_COMPONENTS.index(name)][down[:, 0] + 1].take(across + 1, axis=1)

    def minus_sum_across_face(name: str, i: int, j: int) -> np.ndarray:
        return -(component(name, 0, 0) + component(name, i, j))

    def coupling(i: int, j: int) -> np.ndarray:
        if i and j:
            return -i * j * (component("xy", i, 0) + component("xy", 0, j)) / (4 * dx * dy)
        if i:
            return minus_sum_across_face("xx", i, j) / (2 * dx**2)
        return minus_sum_across_face("yy", i, j) / (2 * dy**2)

    def is_inside(i: int, j: int) -> np.ndarray:
        return bool(periodic) | ((row + i >= 0) & (row + i < rows) & (column + j >= 0) & (column + j < columns))

    cells = table[part]
    cells[...] = 0
    row_sum = np.ones(cells.shape[:2])
    for k, (i, j) in enumerate(FORWARD_NEIGHBOURS):
        # The masks multiply, which keeps the sign of a zero. A field's fingerprint depends on that.
        cells[..., SYMMETRIC + k] = coupling(i, j) * is_inside(i, j)
        row_sum -= coupling(i, j) * ~is_inside(i, j) + coupling(-i, -j) * ~is_inside(-i, -j)
        if j == 0:
            cells[..., SKEW + k] = minus_sum_across_face("tx", i, j) / (2 * dx) * is_inside(i, j)
        elif i == 0:
            cells[..., SKEW + k] = minus_sum_across_face("ty", i, j) / (2 * dy) * is_inside(i, j)
    cells[..., ROW_SUM] = row_sum
    cells[..., TIME] = component("tt", 0, 0)


def discretise(
    backend: Backend, tensor: Tensor, dx: float, dy: float, cell_volume: float, periodic: bool
) -> tuple[Array, Array]:
    """Give the operator's table, and the amplitude of the noise.

    `tensor` covers the grid and one more ring of nodes round it, and so does the amplitude.
    """
    xp = backend.xp
    padded_shape = tensor.angle.shape
    components = xp.empty((len(_COMPONENTS), *padded_shape), dtype=np.float64)
    amplitude = xp.empty(padded_shape, dtype=np.float32)
    axes = (tensor.lambda0, tensor.lambda1, tensor.lambda2, tensor.angle, tensor.vx, tensor.vy)
    count = amplitude.size
    tensor_components(backend, count, count, cell_volume, *(array.ravel() for array in axes), components, amplitude)
    rows = padded_shape[0] - 2
    columns = padded_shape[1] - 2
    table = xp.empty((rows, columns, ENTRIES), dtype=np.float32)
    fill_stencil(backend, rows, rows, columns, int(periodic), dx, dy, components, table)
    return table, amplitude


def _couplings(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Give the couplings of these rows' cells to their 3 × 3 neighbours, with the skew ones as the imaginary part."""
    own = table[rows].astype(np.float64)
    couplings = np.zeros((*own.shape[:-1], 3, 3), complex)
    for k, (i, j) in enumerate(FORWARD_NEIGHBOURS):
        behind = np.roll(table[rows - i], j, axis=-2)
        couplings[..., 1 + i, 1 + j] = own[..., SYMMETRIC + k] + 1j * own[..., SKEW + k]
        couplings[..., 1 - i, 1 - j] = behind[..., SYMMETRIC + k] - 1j * behind[..., SKEW + k]
    couplings[..., 1, 1] = own[..., ROW_SUM] - couplings.real.sum(axis=(-2, -1))
    return couplings


@kernel("matern/operator", "blocks")
def coarsen(
    part: slice,
    columns: int,
    fine_rows: int,
    fine_columns: int,
    row_children: Array,
    row_shares: Array,
    column_children: Array,
    column_shares: Array,
    table: Array,
    coarse_table: Array,
) -> None:
    """Give Galerkin's coarse operator PᵀAP, for the interpolation P. See `AxisTransfer.shares`."""
    rows = row_children[part]
    shares = row_shares[part]
    cells = coarse_table[part]
    along_rows = np.einsum("iadp,iajde->ijpe", shares, _couplings(table, rows), optimize=True)
    sums = np.einsum("jbeq,ijbpe->ijpq", column_shares, along_rows[:, column_children], optimize=True)
    for k, (i, j) in enumerate(FORWARD_NEIGHBOURS):
        cells[..., SYMMETRIC + k] = sums[..., 1 + i, 1 + j].real
        cells[..., SKEW + k] = sums[..., 1 + i, 1 + j].imag
    cells[..., ROW_SUM] = sums[..., 3, 3].real
    # Lumping the time term keeps it diagonal, and can only make the operator more positive.
    time = table[rows][:, :, column_children, TIME]
    cells[..., TIME] = np.einsum("ia,jb,iajb->ij", shares[:, :, 1, 3], column_shares[:, :, 1, 3], time)


def time_symbols(frequencies: np.ndarray, nt: int, dt: float) -> np.ndarray:
    """Give the factors that differences in time become at frequency k, whose phase advances by θ = 2πk / nt a step.

    The central first difference becomes i `odd`, and the second difference becomes -`even`:

        odd = sin θ / dt,    even = (2 sin(θ / 2) / dt)².

    `frequencies` is shaped (batch, frequency), and the result (batch, `odd` or `even`, frequency).
    """
    phase = 2 * np.pi * frequencies / nt
    odd = np.where(2 * frequencies == nt, 0, np.sin(phase) / dt)
    even = (2 * np.sin(phase / 2) / dt) ** 2
    return np.stack([odd, even], axis=1).astype(np.float32)


def matrix_entries(table: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """List the operator's values, rows and columns, with the skew stencil as the imaginary part and no time term."""
    nx, ny = table.shape[:2]
    i, j, di, dj = np.mgrid[:nx, :ny, -1:2, -1:2].reshape(4, -1)
    rows = i * ny + j
    columns = (i + di) % nx * ny + (j + dj) % ny
    return _couplings(table, np.arange(nx)).ravel(), (rows, columns)
