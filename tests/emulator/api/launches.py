"""Load the PTX that NVRTC has compiled, and launch its kernels."""

import ctypes
import math
from dataclasses import dataclass
from functools import cache, partial

from ..ptx.kernel import Grid, Kernel, Outcome
from ..ptx.module import Module
from ..workstation import Launch, workstation
from . import devices, native_kernels, streams
from .entry_points import entry_point, int32, new_handle, objects, write
from .status import CudaError, Status

_MAX_THREADS_PER_BLOCK = 0  # in CUfunction_attribute


@dataclass(frozen=True)
class Loaded:
    """A module or a kernel, which can be used only on the device for which it was loaded."""

    code: Module | Kernel
    device: int


# Tests load the same text many times, and these spare its parsing and its translation.
_module_of = cache(Module)
_kernel_of = cache(Kernel)


@entry_point()
def cuModuleLoadData(out, image):
    module = _module_of(ctypes.string_at(image).decode())
    write(out, "Q", new_handle(Loaded(module, devices.current_device())))


@entry_point()
def cuModuleUnload(handle):
    del objects[handle]


@entry_point()
def cuModuleGetFunction(out, handle, name_address):
    module = objects[handle]
    name = ctypes.string_at(name_address).decode()
    if name not in module.code.functions:
        raise CudaError(Status.NOT_FOUND)
    write(out, "Q", new_handle(Loaded(_kernel_of(module.code, name), module.device)))


@entry_point()
def cuFuncGetAttribute(out, attribute: int32):
    write(out, "i", devices.MOST_THREADS if attribute == _MAX_THREADS_PER_BLOCK else 0)


@entry_point()
def cuLaunchKernel(
    handle,
    blocks_x: int32,
    blocks_y: int32,
    blocks_z: int32,
    threads_x: int32,
    threads_y: int32,
    threads_z: int32,
    shared_bytes: int32,
    stream_handle,
    arguments,
):
    kernel = objects[handle]
    stream = streams.stream_for(stream_handle)
    if not kernel.device == stream.device == devices.current_device():
        raise CudaError(Status.INVALID_HANDLE)
    grid = Grid((blocks_x, blocks_y, blocks_z), (threads_x, threads_y, threads_z), shared_bytes)
    launch(kernel.code, grid, stream, arguments, devices.SHARED_BYTES)


def _is_within(sizes, limits):
    return all(1 <= size <= limit for size, limit in zip(sizes, limits, strict=True))


def launch(kernel, grid, stream, argument_table, most_shared_bytes):
    """Check a launch against CUDA's limits, copy its arguments as a driver does, and queue it."""
    settings = workstation.settings
    is_native = settings.native_kernels and native_kernels.has(kernel.name)
    static_shared_bytes = 0 if is_native else kernel.translation.static_shared_bytes
    if not (
        _is_within(grid.blocks, devices.MOST_BLOCKS_BY_AXIS)
        and _is_within(grid.threads, devices.MOST_THREADS_BY_AXIS)
        and math.prod(grid.threads) <= devices.MOST_THREADS
        and grid.dynamic_shared_bytes + static_shared_bytes <= most_shared_bytes
    ):
        raise CudaError(Status.INVALID_VALUE)

    arguments = []
    for index, parameter in enumerate(kernel.parameters):
        address = ctypes.c_uint64.from_address(argument_table + 8 * index).value
        arguments.append(ctypes.string_at(address, parameter.size))
    if is_native:
        run = native_kernels.bind(kernel.name, arguments)
    else:
        run = partial(kernel.run, grid, arguments, stream.device, settings)

    def run_and_record():
        outcome = run() or Outcome()
        workstation.launches.append(Launch(kernel.name, math.prod(grid.blocks), streams.running, outcome.instructions))
        if outcome.race:
            workstation.races.setdefault(kernel.name, outcome.race)

    stream.launch(run_and_record)
