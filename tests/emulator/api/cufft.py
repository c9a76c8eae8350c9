"""cuFFT's transforms of contiguous rows, through NumPy. Like cuFFT's, they are not normalised."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..workstation import workstation
from .devices import current_device
from .entry_points import entry_point, int32, new_handle, objects, write
from .memory import array_at, host_address, poison
from .status import CudaError, CufftStatus
from .streams import stream_for

_DOUBLE_PRECISION = 0x40  # a bit of cufftType
_COMPLEX_TO_COMPLEX = 0x29, 0x69  # its values CUFFT_C2C and CUFFT_Z2Z
_FORWARD = -1


@dataclass
class Plan:
    device: int
    size: int = 0
    rows: int = 0
    stream_handle: int = 0
    work_area: int = 0
    work_bytes: int = 0


def live_plans():
    """Count the plans that have not been destroyed."""
    return sum(isinstance(thing, Plan) for thing in objects.values())


@entry_point()
def cufftGetVersion(out):
    write(out, "i", 12000)


@entry_point()
def cufftCreate(out):
    write(out, "i", new_handle(Plan(current_device())))


@entry_point()
def cufftDestroy(handle: int32):
    objects.pop(handle, None)


@entry_point()
def cufftSetAutoAllocation():
    """CuPy turns it off, and takes the work area from its pool."""


@entry_point()
def cufftMakePlan1d(handle: int32, size: int32, kind: int32, rows: int32, work_bytes_out):
    if size < 2:
        raise CudaError(CufftStatus.INVALID_SIZE)
    plan = objects[handle]
    plan.size = size
    plan.rows = rows
    values = rows * (size if kind in _COMPLEX_TO_COMPLEX else size // 2 + 1)
    plan.work_bytes = int(workstation.settings.fft_work_area * values * (16 if kind & _DOUBLE_PRECISION else 8))
    write(work_bytes_out, "Q", plan.work_bytes)
    workstation.traffic["FFT plans"] += 1


@entry_point()
def cufftSetWorkArea(handle: int32, address):
    objects[handle].work_area = address


@entry_point()
def cufftSetStream(handle: int32, stream_handle):
    objects[handle].stream_handle = stream_handle


def _transform(plan, source, source_type, destination, destination_type, direction):
    # If the work area has gone back to the pool too soon, this spoils its next owner's values.
    poison(host_address(plan.work_area, plan.work_bytes), plan.work_bytes)
    gives_reals = np.issubdtype(destination_type, np.floating)
    length = plan.size // 2 + 1 if gives_reals else plan.size
    rows = array_at(source, source_type, plan.rows * length).reshape(plan.rows, length)
    if gives_reals:
        result = np.fft.irfft(rows, plan.size, norm="forward")
        rows[...] = np.nan  # cuFFT may ruin this input
    elif np.issubdtype(source_type, np.floating):
        result = np.fft.rfft(rows)
    elif direction == _FORWARD:
        result = np.fft.fft(rows)
    else:
        result = np.fft.ifft(rows, norm="forward")
    array_at(destination, destination_type, result.size)[:] = result.ravel()


def _serve_execution(name, source_type, destination_type):
    alignment = max(np.dtype(source_type).itemsize, np.dtype(destination_type).itemsize)

    def execute(handle: int32, source, destination, direction: int32):
        plan = objects[handle]
        if plan.device != current_device():
            raise CudaError(CufftStatus.EXEC_FAILED)
        if source % alignment or destination % alignment:
            raise CudaError(CufftStatus.INVALID_VALUE)
        work = partial(_transform, plan, source, source_type, destination, destination_type, direction)
        stream_for(plan.stream_handle).launch(work)

    execute.__name__ = name
    entry_point()(execute)


_serve_execution("cufftExecC2C", np.complex64, np.complex64)
_serve_execution("cufftExecR2C", np.float32, np.complex64)
_serve_execution("cufftExecC2R", np.complex64, np.float32)
_serve_execution("cufftExecZ2Z", np.complex128, np.complex128)
_serve_execution("cufftExecD2Z", np.float64, np.complex128)
_serve_execution("cufftExecZ2D", np.complex128, np.float64)
