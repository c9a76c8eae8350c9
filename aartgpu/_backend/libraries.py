"""A small use of each CUDA library that we need. They load at their first call, which could be an hour into a run."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from .._core.errors import BackendError
from .cuda import CudaBackend
from .results import copy_of, gather

_VALUES = np.array([3, 1, 4, 1, 5, 9, 2, 6], np.float32)


def _transform(backend: CudaBackend) -> tuple[ArrayLike, ArrayLike]:
    return backend.to_host(backend.transforms()("rfft", backend.to_device(_VALUES), 8, 0)), np.fft.rfft(_VALUES)


def _solve(backend: CudaBackend) -> tuple[ArrayLike, ArrayLike]:
    with backend.sparse_solvers() as solvers:
        double = solvers.LinearOperator((8, 8), matvec=lambda x: x + x, dtype=np.float32)
        x, _ = solvers.cg(double, backend.to_device(_VALUES), M=double, rtol=0.0, atol=1e-4, maxiter=2)
    return backend.to_host(x), _VALUES / 2


def _sort(backend: CudaBackend) -> tuple[ArrayLike, ArrayLike]:
    order = backend.xp.argsort(backend.to_device(_VALUES, np.int32), kind="stable")
    return backend.to_host(order), np.argsort(_VALUES, kind="stable")


def _replay(backend: CudaBackend) -> tuple[ArrayLike, ArrayLike]:
    staged = backend.staging(_VALUES.shape, np.float32)
    staged[:] = _VALUES
    total, term = backend.unstaged(staged), backend.to_device(_VALUES)
    add = backend.recorded(lambda: total.__iadd__(term))
    for _ in range(3):
        add()
    return backend.fetch(gather([copy_of(total), copy_of(term)])), [4 * _VALUES, _VALUES]


def _check(backend: CudaBackend, name: str, use: Callable[[CudaBackend], tuple[ArrayLike, ArrayLike]]) -> None:
    with backend.active():
        if not np.allclose(*use(backend), atol=1e-3):
            raise BackendError(
                f"{name} gives a wrong result on {backend.describe()}: update the driver, and install CuPy again"
            )


def check_libraries(backend: CudaBackend) -> None:
    """Try those without which the backend cannot run."""
    _check(backend, "cuFFT", _transform)
    _check(backend, "Thrust", _sort)
    _check(backend, "a CUDA graph", _replay)


@cache
def fault_of_sparse_solver(backend: CudaBackend) -> str:
    """Try CuPy's conjugate gradients, which need cuBLAS and cuSPARSE. Give what is wrong, or an empty text."""
    try:
        _check(backend, "cuBLAS", _solve)
    except BackendError as error:
        _check(backend, "Thrust", _sort)  # which raises if the fault is the GPU's own
        return str(error)
    return ""
