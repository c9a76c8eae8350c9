"""Preconditioned conjugate gradients in float32, inside iterative refinement in float64."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import scipy

from .._backend.arrays import Array
from .._backend.base import Backend
from .._backend.cuda import CudaBackend
from .._backend.libraries import fault_of_sparse_solver
from .._core.errors import BackendWarning, ConvergenceError, warn
from . import solver_kernels
from .multigrid import Multigrid
from .solver_kernels import BATCH

MOST_ITERATIONS = 2000
_DEEPEST = 1e-4  # the reduction asked of one float32 solve


class Solution(NamedTuple):
    vector: Array
    iterations: int
    residual: float


def uses_library(backend: Backend) -> bool:
    """Tell whether SciPy's or CuPy's conjugate gradients solve on this backend, and not our own fused ones."""
    if isinstance(backend, CudaBackend):
        return not fault_of_sparse_solver(backend)
    return backend.name == "numpy"


def warn_if_slower(backend: Backend) -> None:
    if isinstance(backend, CudaBackend) and (fault := fault_of_sparse_solver(backend)):
        warn(f"the field is solved more slowly, {BATCH} frequencies at a time, because {fault}", BackendWarning)


def _summed(grid: Multigrid, kernel: Callable[..., None], *arrays: Array) -> np.ndarray:
    """Shaped (batch, frequency)."""
    sums = grid.backend.xp.zeros((grid.shape[0], BATCH), dtype=np.float64)
    kernel(grid.backend, *grid.shape, *arrays, sums)
    return grid.backend.to_host(sums).reshape(grid.batches, -1, BATCH).sum(axis=1)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Zero for a frequency that has nothing left to solve."""
    return np.divide(top, bottom, out=np.zeros(bottom.shape), where=bottom > 0).astype(np.float32)


def _fused_cg(grid: Multigrid, residual: Array, goal: float, most: int) -> tuple[Array, int]:
    """Each frequency of one batch has its own step lengths. Overwrites `residual`, whose norms must be at most 1."""
    assert grid.batches == 1
    to_device = grid.backend.to_device
    x, direction, guess = grid.vector(), grid.vector(), grid.vector()
    length, previous, count = to_device(np.zeros(BATCH, np.float32)), np.zeros((1, BATCH)), 0
    while count < most:
        count += 1
        energy = _summed(grid, solver_kernels.row_products, residual, grid.cycle(residual, guess))
        keep = to_device(_ratio(energy, previous))
        solver_kernels.update_direction(grid.backend, *grid.shape, length, keep, guess, direction, x)
        product = grid.apply(direction, grid.scratch)
        length = to_device(_ratio(energy, _summed(grid, solver_kernels.row_products, direction, product)))
        previous = energy
        if not _summed(grid, solver_kernels.descend, length, product, residual).max() > goal**2:
            break
    solver_kernels.update_direction(grid.backend, *grid.shape, length, length, guess, direction, x)
    return x, count


def _library_cg(grid: Multigrid, residual: Array, goal: float, most: int) -> tuple[Array, int]:
    """All batches as one real symmetric system, which is what a Hermitian one is in real and imaginary parts."""
    library = (
        grid.backend.sparse_solvers() if isinstance(grid.backend, CudaBackend) else nullcontext(scipy.sparse.linalg)
    )
    steps: list[None] = []

    def operator(action: Callable[[Array, Array], Array]) -> object:
        # The solver keeps what it is given, so every result is a new array.
        def matvec(vector: Array) -> Array:
            return action(vector.reshape(residual.shape), grid.vector()).ravel()

        return solvers.LinearOperator((residual.size,) * 2, matvec=matvec, dtype=np.float32)

    options = {"rtol": 0.0, "atol": goal, "maxiter": most, "callback": lambda _: steps.append(None)}
    with library as solvers:
        x, _ = solvers.cg(operator(grid.apply), residual.ravel(), M=operator(grid.cycle), **options)
    return x.reshape(residual.shape), len(steps)


def solve(grid: Multigrid, b: Array, tolerance: float) -> Solution:
    """Until the true residual of every frequency is at most `tolerance` times its right-hand side."""
    backend, inner = grid.backend, _library_cg if uses_library(grid.backend) else _fused_cg
    x, residual, iterations, worst = grid.vector(dtype=np.float64), grid.vector(), 0, 1.0
    residual[...] = b
    norms = start = np.sqrt(_summed(grid, solver_kernels.row_products, b, b))
    while norms.any():
        rounds_left = max(1, np.ceil(np.log(tolerance / worst) / np.log(_DEEPEST)))
        by_batch = residual.reshape(grid.batches, -1, BATCH)
        by_batch *= backend.to_device(_ratio(np.ones(BATCH), norms)[:, None])
        step, count = inner(
            grid, residual, (0.9 * tolerance / worst) ** (1 / rounds_left), MOST_ITERATIONS - iterations
        )
        solver_kernels.add_correction(
            backend, len(x), len(x) // grid.batches, grid.shape[1], backend.to_device(norms), step, x
        )
        del step
        grid.exact_residual(b, x, residual)
        norms = np.sqrt(_summed(grid, solver_kernels.row_products, residual, residual))
        iterations, before, worst = iterations + count, worst, float(_ratio(norms, start).max())
        if worst <= tolerance:
            return Solution(x, iterations, worst)
        if iterations >= MOST_ITERATIONS or not worst < before:
            raise ConvergenceError(
                f"the field's residual is still {worst:.2g} after {iterations} iterations, above the tolerance "
                f"{tolerance:g}: make the correlation lengths less extreme or smoother"
            )
    return Solution(x, 0, 0.0)
