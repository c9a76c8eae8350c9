"""Sums and extremes of whole arrays.

CuPy's own compile CUB at first use, which takes half a minute, so a GPU uses the kernels of cuda/backend/reductions.cu.
"""

import numpy as np

from .arrays import Array
from .base import Backend, Kernel
from .results import DeviceResult, gather, ready_result

_SUM, _LEAST, _GREATEST = range(3)
_ON_HOST = np.add, np.minimum, np.maximum
_STRANDS = 1 << 15, 128  # threads of the two passes: enough to fill a GPU, and then one block
_FOLDS = {
    np.dtype(np.float32): Kernel("backend/reductions", "fold_single"),
    np.dtype(np.float64): Kernel("backend/reductions", "fold_double"),
}


def _folded(backend: Backend, values: Array, how: int) -> DeviceResult[float]:
    def finish(rest: np.ndarray) -> float:
        return float(_ON_HOST[how].reduce(rest, axis=None, dtype=np.float64 if how == _SUM else None))

    if not backend.on_device:
        return ready_result(finish(values))
    for strands in _STRANDS:
        if values.size > strands:
            out = backend.xp.empty(strands, dtype=np.float64)
            _FOLDS[values.dtype](backend, strands, strands, values.size, how, values, out)
            values = out
    return DeviceResult((values,), finish)


def total(backend: Backend, values: Array) -> DeviceResult[float]:
    """Summed in float64."""
    return _folded(backend, values, _SUM)


def extremes(backend: Backend, values: Array) -> DeviceResult[list[float]]:
    """The least and the greatest."""
    return gather([_folded(backend, values, how) for how in (_LEAST, _GREATEST)])


def greatest(backend: Backend, values: Array) -> DeviceResult[float]:
    return _folded(backend, values, _GREATEST)


def any_of(backend: Backend, mask: Array) -> bool:
    return bool(backend.fetch(total(backend, mask.astype(np.float32))) if backend.on_device else mask.any())
