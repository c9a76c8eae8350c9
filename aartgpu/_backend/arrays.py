"""Tell NumPy's arrays from CuPy's and move them between the host and a GPU, without importing CuPy."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from .streams import on_callers_stream

Array: TypeAlias = Any  # a NumPy array, or a CuPy array on the cuda backend; CuPy has no types


def device_of(array: Array) -> int | None:
    """Give the number of the GPU that holds `array`, or None for anything but a CuPy array."""
    cupy = sys.modules.get("cupy")
    return array.device.id if cupy is not None and isinstance(array, cupy.ndarray) else None


@contextmanager
def on_gpu(device: int) -> Iterator[None]:
    """Make a GPU current, and afterwards go back to the one before only if that was open.

    CuPy's `with Device` always goes back, which opens GPU 0 in a thread that had never used it.
    """
    cuda = sys.modules["cupy"].cuda
    before = cuda.runtime.getDevice()
    if before == device:
        yield
        return
    was_open = cuda.driver.ctxGetCurrent()
    cuda.runtime.setDevice(device)
    try:
        yield
    finally:
        if was_open:
            cuda.runtime.setDevice(before)


def on_host(array: Array) -> Array:
    """Bring a CuPy array to the host, and return anything else as it is."""
    device = device_of(array)
    if device is None:
        return array
    with on_gpu(device):
        return array.get()


def uploaded(array: np.ndarray) -> Array:
    """Copy an array to the current GPU.

    `cupy.asarray` would go through a pinned copy, which CuPy's pool then keeps from the rest of the machine for good.
    """
    cupy = sys.modules["cupy"]
    array = np.asarray(array, array.dtype.newbyteorder("="), order="C")
    copy = cupy.empty(array.shape, array.dtype)
    if array.size:
        copy.set(array)
        # CUDA has read ordinary memory by now. It reads pinned memory later, when the caller may have changed it.
        if cupy.cuda.runtime.pointerGetAttributes(array.ctypes.data).type != cupy.cuda.runtime.memoryTypeUnregistered:
            cupy.cuda.get_current_stream().synchronize()
    return copy


def like(example: Array, array: Array) -> Array:
    """Give `array` to the caller, as the same kind as `example` and on its device."""
    device = device_of(example)
    return on_host(array) if device is None else handed_over(array, device)


def handed_over(array: Array, device: int) -> Array:
    """Copy `array` to a GPU, as an array of the caller's current stream."""
    is_there = device_of(array) == device
    source = array if is_there else on_host(array)
    with on_gpu(device), on_callers_stream(device):
        return source.copy() if is_there else uploaded(np.asarray(source))
