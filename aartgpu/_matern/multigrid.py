"""A symmetric V-cycle, for one or more batches of frequencies."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._backend.arrays import Array
from .._backend.threads import usable_threads
from . import solver_kernels
from .hierarchy import Hierarchy
from .solver_kernels import BATCH

# Plain Gauss-Seidel barely damps errors that vary across the spirals. These two settings were the quickest measured.
_SWEEPS, _OVERRELAXATION = 3, 1.5


def _wavefront(stages: list[np.ndarray], count: int) -> np.ndarray:
    """An order with the same result as stage after stage, in which a row is revisited while it is still in cache."""
    rows, stage = np.concatenate(stages), np.repeat(np.arange(len(stages)), [len(rows) for rows in stages])
    return rows[np.lexsort((stage, np.minimum(rows % count, count - 1 - rows % count) + stage))]


class Multigrid:
    """The operator and its preconditioner on the grid at `depth`. `symbols` are those of `stencil.symbols`."""

    def __init__(self, hierarchy: Hierarchy, symbols: np.ndarray, depth: int = 0) -> None:
        self.backend, self.batches, level = hierarchy.backend, len(symbols), hierarchy.levels[depth]
        backend, (rows, columns) = self.backend, level.stencil.shape[:2]
        self.shape, self._operator = (
            (self.batches * rows, columns),
            (rows, columns, level.stencil, backend.to_device(symbols)),
        )
        self.scratch = self.vector()  # free for use until the next cycle

        # The rows that can be relaxed at once, in turn. More sweeps are cheap on coarse grids, and keep the count flat.
        colours, sweeps = (
            [self._stacked(np.array(each), rows) for each in solver_kernels.colours(rows) if each],
            _SWEEPS + 2 * depth,
        )
        self._stages = [backend.to_device(each) for each in colours] * sweeps
        order = _wavefront(colours * sweeps, rows) if backend.name == "native" else np.zeros(0)
        self._wavefronts = order, order[::-1].copy()

        down, across = level.axes
        self._restrict = self._transfer(down.restrict, across.restrict, rows)
        self._prolong = self._transfer(down.prolong, across.prolong, len(down.position))
        self._coarse = [self.vector((self.batches * len(down.position), len(across.position))) for _ in "bx"]
        self._solve_coarse: Callable[[], object]
        if depth + 1 < len(hierarchy.levels):
            self._solve_coarse = partial(Multigrid(hierarchy, symbols, depth + 1).cycle, *self._coarse)
        else:
            inverse = hierarchy.coarsest_inverse(symbols)
            self._solve_coarse = partial(
                solver_kernels.solve_coarsest, backend, *inverse.shape[:2], inverse, *self._coarse
            )
        if depth == 0:  # all below is hundreds of small launches, and always on the same arrays
            self._solve_coarse = backend.recorded(self._solve_coarse)

    def _stacked(self, index: np.ndarray, rows: int) -> np.ndarray:
        """Indices of one batch's `rows` rows, for every batch."""
        return np.concatenate([index + batch * rows for batch in range(self.batches)]).astype(np.int32)

    def _transfer(self, down: tuple[np.ndarray, ...], across: tuple[np.ndarray, ...], rows: int) -> list[Array]:
        tables = self._stacked(down[0], rows), np.tile(down[1], (self.batches, 1)), *across
        return list(map(self.backend.to_device, tables, (np.int32, np.float32) * 2))

    def vector(self, shape: tuple[int, ...] | None = None, dtype: type = np.float32) -> Array:
        return self.backend.aligned_zeros((*(shape or self.shape), 2, BATCH), dtype)

    def apply(self, x: Array, out: Array) -> Array:
        solver_kernels.apply_operator(self.backend, self.shape[0], *self._operator, x, out)
        return out

    def exact_residual(self, b: Array, x: Array, out: Array) -> None:
        solver_kernels.exact_residual(self.backend, self.shape[0], *self._operator, b, x, out)

    def _sweep(self, b: Array, x: Array, backward: bool) -> None:
        arguments = _OVERRELAXATION, int(backward), *self._operator, b, x
        if self.backend.name == "native" and (usable_threads() == 1 or x.size < 1 << 18):
            order = self._wavefronts[backward]
            solver_kernels.relax_in_order(self.backend, order.size, order, *arguments)
        else:
            for rows in self._stages[:: -1 if backward else 1]:
                solver_kernels.relax(self.backend, rows.size, rows, *arguments)

    def cycle(self, b: Array, x: Array) -> Array:
        """Overwrite x with an approximate solution."""
        backend, (coarse_b, coarse_x) = self.backend, self._coarse
        x.fill(0)
        self._sweep(b, x, backward=False)
        product = self.apply(x, self.scratch)
        solver_kernels.restrict_residual(
            backend, *coarse_b.shape[:2], self.shape[1], *self._restrict, b, product, coarse_b
        )
        self._solve_coarse()
        solver_kernels.add_prolonged(backend, *self.shape, coarse_x.shape[1], *self._prolong, coarse_x, x)
        self._sweep(b, x, backward=True)
        return x
