"""Try each CUDA library that we need. They load at their first call, which could otherwise be an hour into a run."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from .._core.errors import BackendError
from .cuda import CudaBackend
from .results import copy_of, gather

_VALUES = np.array([3, 1, 4, 1, 5, 9, 2, 6], np.float32)


# Each trial gives its result, and the one that it should be.


def _try_fft(backend: CudaBackend) -> tuple[ArrayLike, ArrayLike]:
    spectrum = backend.transforms()("rfft", backend.to_device(_VALUES), 8, 0)
    return backend.to_host(spectrum), np.fft.rfft(_VALUES)


def _try_solver(backend: CudaBackend) -> tuple[ArrayLike, ArrayLike]:
    with backend.sparse_solvers() as solvers:
        double = solvers.LinearOperator((8, 8), matvec=lambda x: x + x, dtype=np.float32)
        x, _ = solvers.cg(double, backend.to_device(_VALUES), M=double, rtol=0.0, atol=1e-4, maxiter=2)
    return backend.to_host(x), _VALUES / 2


def _try_sort(backend: CudaBackend) -> tuple[ArrayLike, ArrayLike]:
    order = backend.xp.argsort(backend.to_device(_VALUES, np.int32), kind="stable")
    return backend.to_host(order), np.argsort(_VALUES, kind="stable")


def _try_graph(backend: CudaBackend) -> tuple[ArrayLike, ArrayLike]:
    staged = backend.staging(_VALUES.shape, np.float32)
    staged[:] = _VALUES
    total = backend.upload_staged(staged)
    term = backend.to_device(_VALUES)
    add_term = backend.recorded(lambda: backend.xp.add(total, term, out=total))
    for _ in range(3):
        add_term()
    return backend.fetch(gather([copy_of(total), copy_of(term)])), [4 * _VALUES, _VALUES]


def _check(backend: CudaBackend, name: str, trial: Callable[[CudaBackend], tuple[ArrayLike, ArrayLike]]) -> None:
    with backend.active():
        if not np.allclose(*trial(backend), atol=1e-3):
            raise BackendError(
                f"{name} gives a wrong result on {backend.describe()}: update the driver, and install CuPy again"
            )


def check_libraries(backend: CudaBackend) -> None:
    """Try those without which the backend cannot run."""
    _check(backend, "cuFFT", _try_fft)
    _check(backend, "Thrust", _try_sort)
    _check(backend, "a CUDA graph", _try_graph)


@cache
def fault_of_sparse_solver(backend: CudaBackend) -> str:
    """Try CuPy's conjugate gradients, which need cuBLAS and cuSPARSE. Give what is wrong, or an empty text."""
    try:
        _check(backend, "cuBLAS", _try_solver)
    except BackendError as error:
        _check(backend, "Thrust", _try_sort)  # which raises if the fault is the GPU's own
        return str(error)
    return ""
