"""The solver's preconditioner: a symmetric multigrid V-cycle, with Galerkin coarse grids for any shape of grid.

A vector of the solver is shaped (row, column, re or im, frequency), for a batch of eight frequencies. It may hold
several batches, one below the other. The kernels are in cuda/matern/multigrid.cu, and their reference implementations
are here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend, Kernel, kernel
from .._backend.threads import usable_threads
from .operator import ENTRIES, FORWARD_NEIGHBOURS, ROW_SUM, SKEW, SYMMETRIC, TIME, coarsen, matrix_entries

BATCH = 8  # frequencies side by side in a vector
_COARSEST = 64  # cells, at or below which a grid is solved directly
# Plain Gauss-Seidel barely damps errors that vary across the spirals. These two settings were the quickest measured.
_SWEEPS = 3
_OVERRELAXATION = 1.5


def as_complex(vector: np.ndarray) -> np.ndarray:
    """Turn an array shaped (…, re or im, frequency) into complex numbers."""
    return vector[..., 0, :] + 1j * vector[..., 1, :]


def as_planes(values: np.ndarray) -> np.ndarray:
    """Turn complex numbers into an array shaped (…, re or im, frequency)."""
    return np.stack([values.real, values.imag], axis=-2)


def _product_and_diagonal(
    i: np.ndarray, j: np.ndarray, stencil: Array, symbols: Array, x: Array
) -> tuple[np.ndarray, np.ndarray]:
    """Give the operator times x, and the operator's diagonal, on rows i and columns j."""
    rows = len(stencil)
    batch, row = np.divmod(i, rows)

    def x_at(di: int, dj: int) -> np.ndarray:
        return x.take(batch * rows + (row + di) % rows, axis=0).take(j + dj, axis=1, mode="wrap")

    def stencil_at(di: int, dj: int) -> np.ndarray:
        return stencil.take((row + di) % rows, axis=0).take(j + dj, axis=1, mode="wrap")[..., None, None]

    centre = x_at(0, 0)
    own = stencil_at(0, 0).astype(x.dtype)
    odd = symbols[batch, None, :1]
    even = symbols[batch, None, 1:]
    diagonal = own[:, :, ROW_SUM] + own[:, :, TIME] * even
    symmetric_part = diagonal * centre
    skew_part = np.zeros_like(centre)
    for k, (di, dj) in enumerate(FORWARD_NEIGHBOURS):
        for sign, entries in (1, own), (-1, stencil_at(-di, -dj)):
            neighbour = x_at(sign * di, sign * dj)
            skew_part += sign * entries[:, :, SKEW + k] * neighbour
            symmetric_part += entries[:, :, SYMMETRIC + k] * (neighbour - centre)
            diagonal -= entries[:, :, SYMMETRIC + k]
    # Multiplying by i turns (re, im) into (-im, re).
    return symmetric_part + np.concatenate([-odd, odd], axis=2) * skew_part[:, :, ::-1], diagonal


@kernel("matern/multigrid", "blocks")
def apply_operator(part: slice, rows: int, columns: int, stencil: Array, symbols: Array, x: Array, out: Array) -> None:
    """Give A x."""
    out[part], _ = _product_and_diagonal(np.arange(len(x))[part], np.arange(columns), stencil, symbols, x)


@kernel("matern/multigrid", "blocks")
def exact_residual(
    part: slice, rows: int, columns: int, stencil: Array, symbols: Array, b: Array, x: Array, out: Array
) -> None:
    """Give b - A x, worked out in float64."""
    product, _ = _product_and_diagonal(np.arange(len(x))[part], np.arange(columns), stencil, symbols, x)
    out[part] = b[part] - product


def _colours(count: int) -> list[np.ndarray]:
    """Divide the indices along an axis into groups that hold no two neighbours, even across a periodic edge."""
    paired = count - count % 2
    groups = [np.arange(0, paired, 2), np.arange(1, paired, 2), np.arange(paired, count)]
    return [group for group in groups if group.size]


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
    """Take a step of over-relaxed Gauss-Seidel on the `listed` rows: x += factor (b - A x) / diagonal."""
    i = listed[part]
    colours = _colours(columns)
    if backward:
        colours.reverse()
    for j in colours:
        product, diagonal = _product_and_diagonal(i, j, stencil, symbols, x)
        x[np.ix_(i, j)] += factor / diagonal * (b[np.ix_(i, j)] - product)


relax_in_order = Kernel("matern/multigrid", "relax", style="serial")


def _transfer_rows(index: np.ndarray, weight: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("it,it...->i...", weight, vector[index])


def _transfer_columns(index: np.ndarray, weight: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("jt,ijt...->ij...", weight, vector[:, index])


@kernel("matern/multigrid", "blocks")
def restrict_residual(
    part: slice,
    columns: int,
    fine_columns: int,
    row_index: Array,
    row_weight: Array,
    column_index: Array,
    column_weight: Array,
    b: Array,
    product: Array,
    coarse: Array,
) -> None:
    """Carry the residual b - `product` down to the coarse grid."""
    index = row_index[part]
    weight = row_weight[part]
    coarse_rows = _transfer_rows(index, weight, b) - _transfer_rows(index, weight, product)
    coarse[part] = _transfer_columns(column_index, column_weight, coarse_rows)


@kernel("matern/multigrid", "blocks")
def add_prolonged(
    part: slice,
    columns: int,
    coarse_columns: int,
    row_index: Array,
    row_weight: Array,
    column_index: Array,
    column_weight: Array,
    coarse: Array,
    x: Array,
) -> None:
    """Interpolate a correction from the coarse grid, and add it to x."""
    fine_rows = _transfer_rows(row_index[part], row_weight[part], coarse)
    x[part] += _transfer_columns(column_index, column_weight, fine_rows)


@kernel("matern/multigrid", "blocks")
def solve_coarsest(part: slice, cells: int, inverse: Array, b: Array, x: Array) -> None:
    """Give x = `inverse` b for each batch, where `inverse` is shaped (batch, cell, cell, re or im, frequency)."""
    right_side = as_complex(b).reshape(-1, cells, BATCH)[part]
    solution = np.einsum("bijf,bjf->bif", as_complex(inverse[part]), right_side)
    x.reshape(-1, cells, 2, BATCH)[part] = as_planes(solution)


class TransferTable(NamedTuple):
    """For each node that a transfer between grids fills, along one axis: the nodes that it reads, and their weights."""

    nodes: np.ndarray
    weights: np.ndarray


def _interpolation_weights(position: np.ndarray, length: float, periodic: bool) -> np.ndarray:
    """Give the weights, shaped (fine node i, 2), of coarse node i // 2 - 1 + i % 2 and the next.

    The coarse nodes are the odd ones. Positions run from a zero edge at 0 to one at `length`, or round a circle of that
    length.
    """
    count = len(position)
    start = position[-1] - length if periodic else 0.0
    end = position[0] + length if periodic else length
    padded = np.r_[start, position, end]
    before = (padded[2:] - position) / (padded[2:] - padded[:-2])
    is_coarse = np.arange(count)[:, None] % 2 == 1
    weight = np.where(is_coarse, [1.0, 0.0], np.transpose([before, 1 - before]))
    ends_on_fine_node = count % 2 == 1
    if not periodic:
        weight[0, 0] = 0
        if ends_on_fine_node:
            weight[-1, 1] = 0
    elif ends_on_fine_node:
        # Two even nodes meet across the edge, and each then copies its one coarse neighbour.
        weight[0] = (0, 1)
        weight[-1] = (1, 0)
    return weight


@dataclass(frozen=True)
class AxisTransfer:
    """The transfers between a grid and the next coarser one, along one axis."""

    prolong: TransferTable  # shaped (fine node, 2)
    restrict: TransferTable  # its transpose, shaped (coarse node, 3)
    position: np.ndarray  # of the coarse nodes

    @classmethod
    def halving(cls, position: np.ndarray, length: float, periodic: bool) -> "AxisTransfer":
        """Keep every other node, and interpolate linearly between those."""
        fine = np.arange(len(position))
        weight = _interpolation_weights(position, length, periodic)
        parents = ((fine // 2 - 1 + fine % 2)[:, None] + [0, 1]) % (len(fine) // 2)
        children: Array = (fine[1::2, None] + [-1, 0, 1]) % len(fine)
        return cls(TransferTable(parents, weight), TransferTable(children, weight[children, [1, 0, 0]]), position[1::2])

    @classmethod
    def identity(cls, position: np.ndarray) -> "AxisTransfer":
        """Keep every node."""
        nodes = np.arange(len(position))[:, None]

        def copying(taps: int) -> TransferTable:
            return TransferTable(np.tile(nodes, taps), np.tile(np.eye(taps)[0], (len(nodes), 1)))

        return cls(copying(2), copying(3), position)

    def shares(self) -> np.ndarray:
        """Tabulate what each coupling of a coarse node's three children adds to that node's own stencil.

        The shape is (coarse node, child, the child's neighbour, 4). The four are the node's three couplings and its row
        sum, as `coarsen` takes them.
        """
        parents, weight = self.prolong
        children, child_weight = self.restrict
        fine_neighbours = (children[..., None] + [-1, 0, 1]) % len(parents)
        coarse_neighbours = (np.arange(len(children))[:, None] + [-1, 0, 1]) % len(children)
        is_parent = parents[fine_neighbours][..., None, :] == coarse_neighbours[:, None, None, :, None]
        to_couplings = np.where(is_parent, weight[fine_neighbours][..., None, :], 0).sum(axis=-1)
        to_row_sum = weight[fine_neighbours].sum(axis=-1)[..., None]
        return child_weight[..., None, None] * np.concatenate([to_couplings, to_row_sum], axis=-1)


@dataclass(frozen=True)
class GridLevel:
    """The operator's table on one grid, and the transfers along x and y to the next."""

    stencil: Array
    axes: list[AxisTransfer]


def _coarse_table(backend: Backend, level: GridLevel) -> Array:
    """Give the operator's table on the grid below this one."""
    rows, columns = (len(axis.position) for axis in level.axes)
    fine_rows, fine_columns = level.stencil.shape[:2]
    children_and_shares = []
    for axis in level.axes:
        children_and_shares += [backend.to_device(axis.restrict.nodes, np.int32), backend.to_device(axis.shares())]
    table = backend.xp.empty((rows, columns, ENTRIES), dtype=np.float32)
    coarsen(backend, rows, columns, fine_rows, fine_columns, *children_and_shares, level.stencil, table)
    return table


class Hierarchy:
    """The operator on a grid that is `size` M wide, and on all the coarser ones. They serve every frequency."""

    def __init__(self, backend: Backend, table: Array, size: tuple[float, float], periodic: bool) -> None:
        self.backend = backend
        self.levels: list[GridLevel] = []
        shape = table.shape[:2]
        positions = [np.arange(1.0, count + 1) for count in shape]
        lengths = [count if periodic else count + 1 for count in shape]
        while shape[0] * shape[1] > _COARSEST or not self.levels:
            steps = [width / count if count >= 6 else np.inf for width, count in zip(size, shape, strict=True)]
            axes = []
            for position, length, step in zip(positions, lengths, steps, strict=True):
                if step < 1.5 * min(steps):
                    axes.append(AxisTransfer.halving(position, length, periodic))
                else:  # An axis that is already the coarser one waits, so that cells become square.
                    axes.append(AxisTransfer.identity(position))
            self.levels.append(GridLevel(table, axes))
            table = _coarse_table(backend, self.levels[-1])
            shape = table.shape[:2]
            positions = [axis.position for axis in axes]

        table = backend.to_host(table)
        cells = shape[0] * shape[1]
        values, indices = matrix_entries(table)
        self._coarsest = np.zeros((cells, cells), complex)
        np.add.at(self._coarsest, indices, values)
        self._coarsest_time = np.diag(table[..., TIME].ravel().astype(np.float64))

    def coarsest_inverse(self, symbols: np.ndarray) -> Array:
        """Invert the operator on the coarsest grid, at the frequencies of these `time_symbols`."""
        odd, even = symbols.transpose(1, 0, 2)[..., None, None]
        matrices = self._coarsest.real + 1j * odd * self._coarsest.imag + even * self._coarsest_time
        return self.backend.to_device(as_planes(np.linalg.inv(matrices).transpose(0, 2, 3, 1)), np.float32)


def _wavefront_order(stages: list[np.ndarray], row_count: int) -> np.ndarray:
    """Interleave the stages' rows, without changing the result, so that each is revisited while it is in cache."""
    rows = np.concatenate(stages)
    stage = np.repeat(np.arange(len(stages)), [len(stage_rows) for stage_rows in stages])
    distance_from_edge = np.minimum(rows % row_count, row_count - 1 - rows % row_count)
    return rows[np.lexsort((stage, distance_from_edge + stage))]


class Multigrid:
    """The operator and its preconditioner on the grid at `depth`, for the frequencies of these `time_symbols`."""

    def __init__(self, hierarchy: Hierarchy, symbols: np.ndarray, depth: int = 0) -> None:
        backend = hierarchy.backend
        level = hierarchy.levels[depth]
        rows, columns = level.stencil.shape[:2]
        self.backend = backend
        self.batches = len(symbols)
        self.shape = (self.batches * rows, columns)
        self._operator = (rows, columns, level.stencil, backend.to_device(symbols))  # as the kernels take it
        self.scratch = self.vector()  # free for use until the next cycle

        # A stage is the rows that can be relaxed at once. More sweeps are cheap on coarse grids, and keep the number of
        # iterations from growing with the grid.
        sweeps = _SWEEPS + 2 * depth
        colours = [self._for_all_batches(colour, rows) for colour in _colours(rows)]
        self._stages = [backend.to_device(colour) for colour in colours] * sweeps
        self._forward_order = _wavefront_order(colours * sweeps, rows) if backend.name == "native" else np.zeros(0)
        self._backward_order = self._forward_order[::-1].copy()

        along_x, along_y = level.axes
        coarse_rows = len(along_x.position)
        coarse_shape = (self.batches * coarse_rows, len(along_y.position))
        self._restrict = self._upload_transfer(along_x.restrict, along_y.restrict, rows)
        self._prolong = self._upload_transfer(along_x.prolong, along_y.prolong, coarse_rows)
        self._coarse_b = self.vector(coarse_shape)
        self._coarse_x = self.vector(coarse_shape)
        self._solve_coarse = self._coarse_solver(hierarchy, symbols, depth)
        if depth == 0:  # All below is hundreds of small launches, and always on the same arrays.
            self._solve_coarse = backend.recorded(self._solve_coarse)

    def _coarse_solver(self, hierarchy: Hierarchy, symbols: np.ndarray, depth: int) -> Callable[[], object]:
        """Give a function that solves on the next grid: by its own cycle, or directly if it is the coarsest."""
        if depth + 1 < len(hierarchy.levels):
            return partial(Multigrid(hierarchy, symbols, depth + 1).cycle, self._coarse_b, self._coarse_x)
        inverse = hierarchy.coarsest_inverse(symbols)
        batches, cells = inverse.shape[:2]
        return partial(solve_coarsest, self.backend, batches, cells, inverse, self._coarse_b, self._coarse_x)

    def _for_all_batches(self, index: np.ndarray, rows: int) -> np.ndarray:
        """Repeat indices into the `rows` rows of one batch for every batch."""
        return np.concatenate([index + batch * rows for batch in range(self.batches)]).astype(np.int32)

    def _upload_transfer(self, along_x: TransferTable, along_y: TransferTable, rows: int) -> list[Array]:
        """Give the four tables of a transfer from a grid of `rows` rows, as the kernels take them."""
        return [
            self.backend.to_device(self._for_all_batches(along_x.nodes, rows), np.int32),
            self.backend.to_device(np.tile(along_x.weights, (self.batches, 1)), np.float32),
            self.backend.to_device(along_y.nodes, np.int32),
            self.backend.to_device(along_y.weights, np.float32),
        ]

    def vector(self, shape: tuple[int, ...] | None = None, dtype: type = np.float32) -> Array:
        """Make a vector of zeros, by default on this grid."""
        return self.backend.aligned_zeros((*(shape or self.shape), 2, BATCH), dtype)

    def apply(self, x: Array, out: Array) -> Array:
        """Overwrite `out` with A x."""
        apply_operator(self.backend, self.shape[0], *self._operator, x, out)
        return out

    def exact_residual(self, b: Array, x: Array, out: Array) -> None:
        """Overwrite `out` with b - A x, for x in float64."""
        exact_residual(self.backend, self.shape[0], *self._operator, b, x, out)

    def _smooth(self, b: Array, x: Array, backward: bool) -> None:
        """Run all sweeps of Gauss-Seidel. `backward` is the exact reverse, which makes the cycle symmetric."""
        arguments = (_OVERRELAXATION, int(backward), *self._operator, b, x)
        if self.backend.name == "native" and (usable_threads() == 1 or x.size < 1 << 18):
            order = self._backward_order if backward else self._forward_order
            relax_in_order(self.backend, order.size, order, *arguments)
        else:
            for rows in reversed(self._stages) if backward else self._stages:
                relax(self.backend, rows.size, rows, *arguments)

    def cycle(self, b: Array, x: Array) -> Array:
        """Overwrite x with an approximate solution of A x = b, by one V-cycle."""
        rows, columns = self.shape
        coarse_rows, coarse_columns = self._coarse_b.shape[:2]
        x.fill(0)
        self._smooth(b, x, backward=False)
        product = self.apply(x, self.scratch)
        restrict_residual(
            self.backend, coarse_rows, coarse_columns, columns, *self._restrict, b, product, self._coarse_b
        )
        self._solve_coarse()
        add_prolonged(self.backend, rows, columns, coarse_columns, *self._prolong, self._coarse_x, x)
        self._smooth(b, x, backward=True)
        return x
