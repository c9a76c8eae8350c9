"""Which GPUs there are, which one a thread has chosen, and what they say of themselves."""

import ctypes
import os
import threading
from functools import cache

from ..workstation import workstation
from .entry_points import entry_point, int32, write
from .status import CudaError, Status

# It poses as compute capability 8.6.
MOST_THREADS = 1024
MOST_THREADS_BY_AXIS = 1024, 1024, 64
MOST_BLOCKS_BY_AXIS = 2**31 - 1, 65535, 65535
SHARED_BYTES = 49152  # of a block
SHARED_BYTES_ON_REQUEST = 101376
_REGISTERS = 65536
_CONSTANT_BYTES = 65536
_WARP_SIZE = 32
_CAPABILITY = 8, 6

# By their numbers in cudaDeviceAttr. All others are zero.
_MULTIPROCESSOR_COUNT = 16
_KERNEL_EXEC_TIMEOUT = 17
_ATTRIBUTES = {
    1: MOST_THREADS,
    **dict(zip((2, 3, 4), MOST_THREADS_BY_AXIS, strict=True)),
    **dict(zip((5, 6, 7), MOST_BLOCKS_BY_AXIS, strict=True)),
    8: SHARED_BYTES,
    10: _WARP_SIZE,
    12: _REGISTERS,
    39: 1536,  # threads of a multiprocessor
    41: 1,  # unified addressing
    75: _CAPABILITY[0],
    76: _CAPABILITY[1],
    81: 102400,  # shared bytes of a multiprocessor
    97: SHARED_BYTES_ON_REQUEST,
    106: 16,  # blocks of a multiprocessor
}


class _ThreadState(threading.local):
    device = 0
    has_context = False


_thread = _ThreadState()


def uuid_of(gpu):
    """Give the name by which CUDA_VISIBLE_DEVICES may also choose a GPU."""
    return f"GPU-{gpu:08x}"


def visible_gpus():
    """List the GPUs that this process sees. CUDA stops reading CUDA_VISIBLE_DEVICES at its first invalid entry."""
    gpus = range(workstation.settings.gpus)
    if "CUDA_VISIBLE_DEVICES" not in os.environ:
        return list(gpus)
    by_name = {name: gpu for gpu in gpus for name in (str(gpu), uuid_of(gpu))}
    visible = []
    for name in os.environ["CUDA_VISIBLE_DEVICES"].split(","):
        if name.strip() not in by_name:
            break
        visible.append(by_name[name.strip()])
    return visible


def _gpu_of(device):
    visible = visible_gpus()
    if not visible:
        raise CudaError(Status.NO_DEVICE)
    if not 0 <= device < len(visible):
        raise CudaError(Status.INVALID_DEVICE)
    return visible[device]


def _open(device):
    gpu = _gpu_of(device)
    if gpu in workstation.settings.busy:
        raise CudaError(Status.DEVICE_UNAVAILABLE)
    workstation.opened.add(gpu)
    _thread.device = device
    _thread.has_context = True


def current_device():
    """Return this thread's device. As most calls of the runtime do, this makes a context on it."""
    if not _thread.has_context:
        _open(_thread.device)
    return _thread.device


def forget_choice():
    """Make this thread like one that has never used a GPU."""
    _thread.device = 0
    _thread.has_context = False


@entry_point()
def cudaGetDeviceCount(out):
    write(out, "i", len(visible_gpus()))
    _gpu_of(0)


@entry_point("cuCtxGetDevice")
def cudaGetDevice(out):
    _gpu_of(0)
    write(out, "i", _thread.device)


@entry_point()
def cudaSetDevice(device: int32):
    """Since CUDA 12, even choosing a device makes a context on it."""
    _open(device)


@entry_point()
def cuCtxGetCurrent(out):
    write(out, "Q", _thread.device + 1 if _thread.has_context else 0)


@entry_point("cudaRuntimeGetVersion")
def cudaDriverGetVersion(out):
    write(out, "i", 13000)


@entry_point()
def cudaDeviceGetAttribute(out, attribute: int32, device: int32):
    _gpu_of(device)
    settings = workstation.settings
    attributes = {_MULTIPROCESSOR_COUNT: settings.multiprocessors, _KERNEL_EXEC_TIMEOUT: settings.has_watchdog}
    write(out, "i", (_ATTRIBUTES | attributes).get(attribute, 0))


@entry_point()
def cudaDeviceCanAccessPeer(out):
    write(out, "i", 0)


@entry_point()
def cudaGetDeviceProperties(out, device: int32):
    """Fill the start of CUDA 13's cudaDeviceProp. CuPy pastes its warp size into the source of its scans."""
    _gpu_of(device)
    fields = (
        ("288s", b"Emulated GPU"),  # with room for its UUID and LUID
        ("Q", workstation.settings.memory),
        ("Q", SHARED_BYTES),
        ("i", _REGISTERS),
        ("i", _WARP_SIZE),
        ("Q", 2**31 - 1),  # the largest pitch
        ("i", MOST_THREADS),
        ("3i", *MOST_THREADS_BY_AXIS),
        ("3i4x", *MOST_BLOCKS_BY_AXIS),
        ("Q", _CONSTANT_BYTES),
        ("2i16x", *_CAPABILITY),  # and two alignments of textures
        ("i580x", workstation.settings.multiprocessors),
    )
    write(out, "".join(field[0] for field in fields), *(value for field in fields for value in field[1:]))


@entry_point("cudaPeekAtLastError")
def cudaGetLastError():
    """Each failure is returned by the call that met it, so none is left over."""


@cache
def _error_name(status):
    name = Status(status).name if status in list(Status) else "UNKNOWN"
    return ctypes.create_string_buffer(f"CUDA_ERROR_{name}".encode())


@entry_point("cuGetErrorString")
def cuGetErrorName(status: int32, out):
    write(out, "Q", ctypes.addressof(_error_name(status)))
