"""Memory on the device, pinned memory on the host, and copies between them.

A device pointer is a host pointer with a tag, its device's number plus one, in the top byte. The processor faults on
such an address, and a kernel faults on any other (see ptx/machine.h).
"""

import bisect
import ctypes
import mmap
from collections import Counter

import numpy as np

from ..ptx.kernel import KernelFault
from ..workstation import workstation
from .devices import current_device
from .entry_points import entry_point, int32, write
from .status import CudaError, Status
from .streams import finish_work, stream_for

_TAG_SHIFT = 56
_POISON = 0xFF  # NaN as a float, and -1 as an integer
# cudaMemcpyKind, by whether the source and the destination are on a device. The default kind lets the pointers decide.
_COPY_KINDS = {(False, False): 0, (False, True): 1, (True, False): 2, (True, True): 3}
_DEFAULT_KIND = 4
_UNREGISTERED, _HOST, _DEVICE = range(3)  # cudaMemoryType


class Allocations:
    """Blocks of the host's memory, by the addresses that their owners know them by."""

    def __init__(self):
        self._blocks = {}
        self._starts = []

    def add(self, size, tag=0):
        block = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        address = ctypes.addressof(ctypes.c_char.from_buffer(block)) | tag << _TAG_SHIFT
        self._blocks[address] = block
        bisect.insort(self._starts, address)
        return address

    def remove(self, address):
        """Unmap a block, and return its size."""
        self._starts.remove(address)
        return len(self._blocks.pop(address))

    def contain(self, address, size=1):
        """Tell whether these bytes lie within one block."""
        index = bisect.bisect_right(self._starts, address) - 1
        return index >= 0 and address + size <= self._starts[index] + len(self._blocks[self._starts[index]])

    @property
    def total_bytes(self):
        return sum(map(len, self._blocks.values()))


on_devices = Allocations()
pinned = Allocations()
used_bytes = Counter()  # by device
peak_bytes = Counter()


def is_on_device(address):
    return address >> _TAG_SHIFT != 0


def device_of(address):
    return (address >> _TAG_SHIFT) - 1


def untagged(address):
    return address & (1 << _TAG_SHIFT) - 1


def host_address(address, size):
    """Check that these bytes are on a device, and return where the host keeps them."""
    if size and not on_devices.contain(address, size):
        raise KernelFault(f"the {size} bytes at {address:#x} are not within one allocation on a device")
    return untagged(address)


def array_at(address, dtype, count):
    """View memory on a device as a NumPy array."""
    size = count * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(host_address(address, size)), dtype)


def poison(address, size):
    ctypes.memset(untagged(address), _POISON, size)


@entry_point()
def cudaMalloc(out, size):
    """CuPy allocates through its pool, and installation.py poisons all that the pool hands out."""
    device = current_device()
    size = max(size, 1)
    if used_bytes[device] + size > workstation.settings.memory:
        raise CudaError(Status.OUT_OF_MEMORY)
    write(out, "Q", on_devices.add(size, tag=device + 1))
    used_bytes[device] += size
    peak_bytes[device] = max(peak_bytes[device], used_bytes[device])
    workstation.traffic["allocations"] += 1


@entry_point()
def cudaFree(address):
    """This waits for the whole device. Freeing a null pointer is the usual way to make a context."""
    if not address:
        current_device()
        return
    finish_work(device_of(address))
    used_bytes[device_of(address)] -= on_devices.remove(address)
    workstation.traffic["frees"] += 1


@entry_point()
def cudaHostAlloc(out, size):
    current_device()
    address = pinned.add(max(size, 1))
    if workstation.settings.poison:
        poison(address, size)
    write(out, "Q", address)


@entry_point()
def cudaFreeHost(address):
    finish_work()
    pinned.remove(address)


@entry_point()
def cudaMemGetInfo(free, total):
    write(free, "Q", max(workstation.settings.memory - used_bytes[current_device()], 0))
    write(total, "Q", workstation.settings.memory)


@entry_point()
def cudaPointerGetAttributes(out, address):
    """The fields are the kind of memory, its device, and its addresses on the device and on the host."""
    if is_on_device(address):
        write(out, "iiQQ", _DEVICE, device_of(address), address, 0)
    elif pinned.contain(address):
        write(out, "iiQQ", _HOST, 0, address, address)
    else:
        write(out, "iiQQ", _UNREGISTERED, 0, 0, 0)


def _upload(stream, destination, source, size):
    """Pinned memory is read late, but pageable memory before the call returns."""
    workstation.traffic.update({"uploads": 1, "bytes up": size})
    if not pinned.contain(source):
        source = (ctypes.c_char * size).from_buffer_copy((ctypes.c_char * size).from_address(source))
    stream.enqueue(lambda: ctypes.memmove(host_address(destination, size), source, size))


def _download(stream, destination, source, size):
    """Pinned memory is written late, but pageable memory before the call returns."""
    workstation.traffic.update({"downloads": 1, "bytes down": size})
    is_pinned = pinned.contain(destination)
    if stream.is_capturing and not is_pinned:
        raise CudaError(Status.STREAM_CAPTURE_UNSUPPORTED)
    if is_pinned and workstation.settings.poison:
        poison(destination, size)  # or else a reused buffer would hold the last copy's values meanwhile
    stream.enqueue(lambda: ctypes.memmove(destination, host_address(source, size), size))
    if not is_pinned:
        stream.synchronise()


@entry_point()
def cudaMemcpyAsync(destination, source, size, kind: int32, stream_handle):
    stream = stream_for(stream_handle)
    places = is_on_device(source), is_on_device(destination)
    if kind not in (_DEFAULT_KIND, _COPY_KINDS[places]) or not any(places):
        raise CudaError(Status.INVALID_VALUE)
    if all(places):
        stream.launch(lambda: ctypes.memmove(host_address(destination, size), host_address(source, size), size))
    elif is_on_device(destination):
        _upload(stream, destination, source, size)
    else:
        _download(stream, destination, source, size)


@entry_point()
def cudaMemcpy(destination, source, size, kind: int32):
    """Only a copy within the device returns before it is done."""
    cudaMemcpyAsync(destination, source, size, kind, 0)
    if not (is_on_device(source) and is_on_device(destination)):
        stream_for(0).synchronise()


@entry_point()
def cudaMemsetAsync(destination, value: int32, size, stream_handle):
    stream_for(stream_handle).launch(lambda: ctypes.memset(host_address(destination, size), value, size))


@entry_point()
def cudaMemset(destination, value: int32, size):
    cudaMemsetAsync(destination, value, size, 0)
