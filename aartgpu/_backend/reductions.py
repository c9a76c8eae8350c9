"""Sums and extremes of whole arrays.

CuPy's own compile CUB at first use, which takes half a minute, so a GPU uses the kernels of cuda/backend/reductions.cu.
"""

from enum import IntEnum

import numpy as np

from .arrays import Array
from .base import Backend, Kernel
from .results import DeviceResult, gather, ready_result

_ON_HOST = np.add, np.minimum, np.maximum  # in the order of `Reduction`
_THREADS_OF_PASSES = 1 << 15, 128  # enough to fill a GPU, and then one block
_KERNELS = {
    np.dtype(np.float32): Kernel("backend/reductions", "reduce_single"),
    np.dtype(np.float64): Kernel("backend/reductions", "reduce_double"),
}


class Reduction(IntEnum):
    """As in cuda/backend/reductions.cu."""

    SUM = 0
    LEAST = 1
    GREATEST = 2


def _reduced(backend: Backend, values: Array, reduction: Reduction) -> DeviceResult[float]:
    """Reduce an array to a few values on the device, and those to one on the host."""

    def finish(remaining: np.ndarray) -> float:
        dtype = np.float64 if reduction == Reduction.SUM else None
        return float(_ON_HOST[reduction].reduce(remaining, axis=None, dtype=dtype))

    if not backend.on_device:
        return ready_result(finish(values))
    for threads in _THREADS_OF_PASSES:
        if values.size > threads:
            out = backend.xp.empty(threads, dtype=np.float64)
            _KERNELS[values.dtype](backend, threads, threads, values.size, reduction, values, out)
            values = out
    return DeviceResult((values,), finish)


def total(backend: Backend, values: Array) -> DeviceResult[float]:
    """Sum an array in float64."""
    return _reduced(backend, values, Reduction.SUM)


def greatest(backend: Backend, values: Array) -> DeviceResult[float]:
    return _reduced(backend, values, Reduction.GREATEST)


def extremes(backend: Backend, values: Array) -> DeviceResult[list[float]]:
    """Find the least and the greatest value."""
    return gather([_reduced(backend, values, Reduction.LEAST), greatest(backend, values)])


def any_of(backend: Backend, mask: Array) -> bool:
    """Tell whether any element is true. The host waits for the answer."""
    if not backend.on_device:
        return bool(mask.any())
    return backend.fetch(total(backend, mask.astype(np.float32))) > 0
