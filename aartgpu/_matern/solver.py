"""Preconditioned conjugate gradients in float32, inside iterative refinement in float64.

The kernels are in cuda/matern/solver.cu, and their reference implementations are here.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import scipy

from .._backend.arrays import Array
from .._backend.base import Backend, Kernel, kernel
from .._backend.cuda import CudaBackend
from .._backend.libraries import fault_of_sparse_solver
from .._core.errors import BackendWarning, ConvergenceError, warn
from .multigrid import BATCH, Multigrid

MOST_ITERATIONS = 2000
_DEEPEST_REDUCTION = 1e-4  # of the residual, that is asked of one float32 solve


@kernel("matern/solver", "blocks")
def row_products(part: slice, columns: int, a: Array, b: Array, sums: Array) -> None:
    """Give the inner product of two vectors for each row and frequency."""
    sums[part] = np.einsum("ijcf,ijcf->if", a[part], b[part])


@kernel("matern/solver", "blocks")
def add_correction(part: slice, rows: int, columns: int, scale: Array, step: Array, x: Array) -> None:
    """Add `scale` times `step` to x, in float64. `scale` is shaped (batch, frequency)."""
    batch = np.arange(len(x))[part] // rows
    x[part] += scale[batch, None, None] * step[part]


# These two serve only our own conjugate gradients. NumPy takes SciPy's, so they have no reference implementation.
update_residual = Kernel("matern/solver", "update_residual", style="blocks")
update_direction = Kernel("matern/solver", "update_direction", style="blocks")


class Solution(NamedTuple):
    vector: Array
    iterations: int
    residual: float  # the worst of any frequency, relative to its right-hand side


def uses_library(backend: Backend) -> bool:
    """Tell whether SciPy's or CuPy's conjugate gradients solve on this backend, and not our own fused ones."""
    if isinstance(backend, CudaBackend):
        return not fault_of_sparse_solver(backend)
    return backend.name == "numpy"


def warn_if_slower(backend: Backend) -> None:
    """Warn if a GPU cannot use CuPy's solver."""
    if not isinstance(backend, CudaBackend):
        return
    fault = fault_of_sparse_solver(backend)
    if fault:
        warn(f"the field is solved more slowly, {BATCH} frequencies at a time, because {fault}", BackendWarning)


def _sum_over_rows(grid: Multigrid, by_row: Kernel, *arrays: Array) -> np.ndarray:
    """Run a kernel that gives a sum for each row, and add those up to the shape (batch, frequency)."""
    rows, columns = grid.shape
    sums = grid.backend.xp.zeros((rows, BATCH), dtype=np.float64)
    by_row(grid.backend, rows, columns, *arrays, sums)
    return grid.backend.to_host(sums).reshape(grid.batches, -1, BATCH).sum(axis=1)


def _inner_products(grid: Multigrid, a: Array, b: Array) -> np.ndarray:
    return _sum_over_rows(grid, row_products, a, b)


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide, but give zero for a frequency that has nothing left to solve."""
    return np.divide(numerator, denominator, out=np.zeros(denominator.shape), where=denominator > 0).astype(np.float32)


def _fused_cg(grid: Multigrid, residual: Array, goal: float, max_iterations: int) -> tuple[Array, int]:
    """Solve one batch by our own conjugate gradients, in which each frequency has its own step lengths.

    With the V-cycle M, each iteration takes z = M r, β = r·z / (its last value), p = z + β p, α = r·z / p·Ap, x += α p
    and r -= α A p. The update of x waits for the next update of p, which saves a pass over memory. It overwrites
    `residual`, whose norms must be at most 1, and returns x and the number of iterations.
    """
    assert grid.batches == 1
    backend = grid.backend
    rows, columns = grid.shape
    x = grid.vector()
    direction = grid.vector()
    preconditioned = grid.vector()
    alpha = backend.to_device(np.zeros(BATCH, np.float32))
    last_r_dot_z = np.zeros((1, BATCH))
    iterations = 0
    while iterations < max_iterations:
        iterations += 1
        grid.cycle(residual, preconditioned)
        r_dot_z = _inner_products(grid, residual, preconditioned)
        beta = backend.to_device(_ratio(r_dot_z, last_r_dot_z))
        update_direction(backend, rows, columns, alpha, beta, preconditioned, direction, x)
        product = grid.apply(direction, grid.scratch)
        alpha = backend.to_device(_ratio(r_dot_z, _inner_products(grid, direction, product)))
        last_r_dot_z = r_dot_z
        squared_norms = _sum_over_rows(grid, update_residual, alpha, product, residual)
        if not squared_norms.max() > goal**2:
            break
    update_direction(backend, rows, columns, alpha, alpha, preconditioned, direction, x)  # for the last update of x
    return x, iterations


def _library_cg(grid: Multigrid, residual: Array, goal: float, max_iterations: int) -> tuple[Array, int]:
    """Solve by SciPy's or CuPy's conjugate gradients, and return x and the number of iterations.

    All batches form one real symmetric system, which is what a Hermitian one is in its real and imaginary parts.
    """
    backend = grid.backend
    library = backend.sparse_solvers() if isinstance(backend, CudaBackend) else nullcontext(scipy.sparse.linalg)
    iterations = 0

    def count_iteration(_: Array) -> None:
        nonlocal iterations
        iterations += 1

    def linear_operator(action: Callable[[Array, Array], Array]) -> object:
        # The solver keeps what it is given, so every result is a new array.
        def matvec(vector: Array) -> Array:
            return action(vector.reshape(residual.shape), grid.vector()).ravel()

        return solvers.LinearOperator((residual.size, residual.size), matvec=matvec, dtype=np.float32)

    with library as solvers:
        x, _ = solvers.cg(
            linear_operator(grid.apply),
            residual.ravel(),
            M=linear_operator(grid.cycle),
            rtol=0.0,
            atol=goal,
            maxiter=max_iterations,
            callback=count_iteration,
        )
    return x.reshape(residual.shape), iterations


def solve(grid: Multigrid, b: Array, tolerance: float) -> Solution:
    """Solve A x = b, until the true residual of every frequency is at most `tolerance` times its right-hand side.

    Each round scales the residual to unit norm, solves for a correction in float32, and adds that in float64.
    """
    backend = grid.backend
    rows, columns = grid.shape
    conjugate_gradients = _library_cg if uses_library(backend) else _fused_cg
    x = grid.vector(dtype=np.float64)
    residual = grid.vector()
    residual[...] = b
    first_norms = np.sqrt(_inner_products(grid, b, b))
    norms = first_norms
    iterations = 0
    worst = 1.0
    while norms.any():
        rounds_left = max(1, np.ceil(np.log(tolerance / worst) / np.log(_DEEPEST_REDUCTION)))
        goal = (0.9 * tolerance / worst) ** (1 / rounds_left)
        by_batch = residual.reshape(grid.batches, -1, BATCH)
        by_batch *= backend.to_device(_ratio(np.ones(BATCH), norms)[:, None])
        step, count = conjugate_gradients(grid, residual, goal, MOST_ITERATIONS - iterations)
        iterations += count
        add_correction(backend, rows, rows // grid.batches, columns, backend.to_device(norms), step, x)
        del step

        grid.exact_residual(b, x, residual)
        norms = np.sqrt(_inner_products(grid, residual, residual))
        previous_worst = worst
        worst = float(_ratio(norms, first_norms).max())
        if worst <= tolerance:
            return Solution(x, iterations, worst)
        if iterations >= MOST_ITERATIONS or not worst < previous_worst:
            raise ConvergenceError(
                f"the field's residual is still {worst:.2g} after {iterations} iterations, above the tolerance "
                f"{tolerance:g}: make the correlation lengths less extreme or smoother"
            )
    return Solution(x, 0, 0.0)
