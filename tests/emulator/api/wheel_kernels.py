"""Launch the kernels of Thrust and CUB, which come compiled in CuPy's wheel, from the PTX that lies beside them.

Compiled code launches a kernel by the address of a stub on the host, whose mangled name is that of the PTX entry.
"""

import importlib.metadata
import re
import struct
import threading
from ctypes import string_at
from functools import cache

from ..machine_code import output_of
from ..ptx.kernel import Grid, Kernel
from ..ptx.module import Module
from . import devices
from .entry_points import entry_point, int32, write
from .launches import launch
from .streams import stream_for

# The wheel's PTX is for sm_120. Its host code picks block sizes by this version, and they must be those of the PTX.
_PTX_VERSION = 120
_stubs = {}  # for each address, the file and the mangled name
_thread = threading.local()


def register_stub(address, file, name):
    _stubs[address] = file, name


@cache
def _ptx_of(file):
    """Return all the PTX in a file, where each of its entries starts, and its shared and global variables."""
    (tool,) = [path.locate() for path in importlib.metadata.files("nvidia-cuda-cuobjdump") if path.name == "cuobjdump"]
    text = output_of(tool, "-ptx", files=[file])
    starts = {match[1]: match.start() for match in re.finditer(r"\.entry (\w+)", text)}
    variables = re.findall(r"\n\.(?:extern \.|weak \.)?(?:shared|global) [^;]*;", text)
    return text, starts, "".join(variables)


@cache
def _kernel_of(stub):
    file, name = _stubs[stub]
    text, starts, variables = _ptx_of(file)
    # The stub has internal linkage, which puts an L before the kernel's own name.
    name = re.sub(r"L(\d+[A-Za-z_]*[kK]ernel)", r"\1", name, count=1)
    end = min((start for start in starts.values() if start > starts[name]), default=len(text))
    return Kernel(Module(variables + text[starts[name] : end]), name, needs_block_order=True)


def _dim3(x_and_y, z):
    """A dim3 that is passed by value takes two registers."""
    return x_and_y & 0xFFFFFFFF, x_and_y >> 32, z


@entry_point()
def __cudaPushCallConfiguration(blocks_xy, blocks_z: int32, threads_xy, threads_z: int32, shared_bytes, stream_handle):
    """This is what `kernel<<<...>>>` compiles to. The stub then pops the configuration and launches."""
    _thread.configuration = _dim3(blocks_xy, blocks_z), _dim3(threads_xy, threads_z), shared_bytes, stream_handle


@entry_point()
def __cudaPopCallConfiguration(blocks_out, threads_out, shared_bytes_out, stream_out):
    blocks, threads, shared_bytes, stream_handle = _thread.configuration
    write(blocks_out, "3I", *blocks)
    write(threads_out, "3I", *threads)
    write(shared_bytes_out, "Q", shared_bytes)
    write(stream_out, "Q", stream_handle)


@entry_point()
def __cudaGetKernel(out, stub):
    write(out, "Q", stub)


@entry_point()
def __cudaLaunchKernel(stub, blocks_xy, blocks_z: int32, threads_xy, threads_z: int32, arguments, shared_bytes, handle):
    grid = Grid(_dim3(blocks_xy, blocks_z), _dim3(threads_xy, threads_z), shared_bytes)
    launch(_kernel_of(stub), grid, stream_for(handle), arguments, devices.SHARED_BYTES_ON_REQUEST)


@entry_point()
def cudaLaunchKernelExC(configuration, stub, arguments):
    *dimensions, shared_bytes, handle = struct.unpack("<QiQiQQ", string_at(configuration, 40))
    __cudaLaunchKernel(stub, *dimensions, arguments, shared_bytes, handle)


@entry_point()
def cudaFuncGetAttributes(out):
    """The fields are three sizes of memory, the most threads, the registers, and the versions of PTX and binary."""
    write(out, "QQQiiii", 0, 0, 0, devices.MOST_THREADS, 32, _PTX_VERSION, _PTX_VERSION)


@entry_point()
def cudaFuncSetAttribute():
    """It asks for more shared memory, which these kernels are always allowed."""


@entry_point("cudaOccupancyMaxActiveBlocksPerMultiprocessor")
def cudaOccupancyMaxActiveBlocksPerMultiprocessorWithFlags(out):
    write(out, "i", 2)
