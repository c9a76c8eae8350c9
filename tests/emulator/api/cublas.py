"""As much of cuBLAS as CuPy's conjugate gradients use."""

from dataclasses import dataclass

import numpy as np

from .devices import current_device
from .entry_points import entry_point, int32, new_handle, objects, write
from .memory import array_at
from .streams import stream_for

_RESULT_ON_HOST = 0  # a cublasPointerMode_t


@dataclass
class Handle:
    stream_handle: int = 0
    pointer_mode: int = _RESULT_ON_HOST


@entry_point()
def cublasCreate_v2(out):
    current_device()
    write(out, "Q", new_handle(Handle()))


@entry_point()
def cublasDestroy_v2(handle):
    del objects[handle]


@entry_point()
def cublasSetStream_v2(handle, stream_handle):
    objects[handle].stream_handle = stream_handle


@entry_point()
def cublasGetPointerMode_v2(handle, out):
    write(out, "i", objects[handle].pointer_mode)


@entry_point()
def cublasSetPointerMode_v2(handle, mode: int32):
    objects[handle].pointer_mode = mode


def _vector(address, count, stride):
    return array_at(address, np.float32, (count - 1) * stride + 1)[::stride]


def _dot(first, second):
    """Sum in float64, since a GPU's tree of partial sums loses far less than one long sum in float32 would."""
    return np.einsum("i,i", first, second, dtype=np.float64)


def _deliver(handle, out, compute):
    """A result for the host makes the call wait."""
    stream = stream_for(objects[handle].stream_handle)
    if objects[handle].pointer_mode == _RESULT_ON_HOST:
        stream.launch(lambda: write(out, "f", compute()))
        stream.synchronise()
    else:
        stream.launch(lambda: array_at(out, np.float32, 1).fill(compute()))


@entry_point()
def cublasSdot_v2(handle, count: int32, x, x_stride: int32, y, y_stride: int32, out):
    _deliver(handle, out, lambda: _dot(_vector(x, count, x_stride), _vector(y, count, y_stride)))


@entry_point()
def cublasSnrm2_v2(handle, count: int32, x, stride: int32, out):
    _deliver(handle, out, lambda: np.sqrt(_dot(_vector(x, count, stride), _vector(x, count, stride))))
