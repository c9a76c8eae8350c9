"""Run the GPU's build of every kernel under AddressSanitizer and UBSan, and again at sizes around a block's.

test_sanitizers.py starts this in a process that has the sanitizers' runtime loaded.
"""

import ctypes
import re
import sys
from functools import cache
from pathlib import Path

import numpy as np
from emulator.build import shared_library

from aartgpu._backend import select
from aartgpu._backend.arguments import Packer, c_type_of
from aartgpu._backend.cpu import CpuBackend
from aartgpu._backend.cuda import BLOCK
from aartgpu._backend.kernel_source import module_source, modules, signatures
from aartgpu._backend.threads import parallel_for
from aartgpu._cli import verify

_HEADER = Path(__file__).with_name("cuda_on_cpu.h").read_text()
_FLAGS = (
    "-O1",
    "-g1",
    "-fsanitize=address,undefined,float-cast-overflow",
    "-fno-sanitize-recover=all",
    "-fno-gnu-unique",
)
_UNGUARDED = """
extern "C" __global__ void read_past(const float* a, float* b) { *b = a[threadIdx.x]; }
extern "C" __global__ void write_past(float* a, const float* b) { a[threadIdx.x] = *b; }
"""


@cache
def compiled(source):
    names = re.findall(r'^(?:AG_KERNEL|extern "C" __global__ void)\s+(\w+)\(', source, re.MULTILINE)
    launchers = "".join(f"\nEXPORT_LAUNCHER({name})" for name in names)
    return ctypes.CDLL(shared_library(_HEADER + source + launchers, *_FLAGS))


def launch_grid(source, name, blocks, c_values):
    """Run a kernel whose arguments are instances of ctypes's types."""
    addresses = np.array([ctypes.addressof(value) for value in c_values], np.uintp)
    compiled(source)[f"launch_{name}"](blocks, BLOCK, addresses.ctypes)


def run_on_copies(kernel, blocks, count, arguments):
    """Give each array an allocation of its exact size, run the kernel, and return each array paired with its copy."""
    copies = []

    def address_of_copy(array):
        copies.append((array, array.copy()))
        return copies[-1][1].ctypes.data

    packer = Packer(np.ndarray, address_of_copy)
    c_values = [ctypes.c_int64(0), ctypes.c_int64(count)]
    for parameter, argument in kernel.paired_with_parameters(tuple(arguments)):
        value = packer.c_value(kernel.name, parameter, argument)
        c_values.append(value if isinstance(value, ctypes.Structure) else c_type_of(parameter)(value))
    launch_grid(module_source(kernel.module), kernel.name, blocks, c_values)
    return copies


class SanitizedBackend(CpuBackend):
    """Take the GPU's paths through the package, but with NumPy's arrays."""

    name = "cuda"
    on_device = True
    is_inherited = False

    def __init__(self, device):
        self.launched = set()
        self._tried_at_other_sizes = set()

    def describe(self):
        return "the sanitized build"

    def launch(self, kernel, count, arguments):
        items_a_block = 1 if kernel.style == "blocks" else BLOCK
        if count > items_a_block and kernel.name not in self._tried_at_other_sizes:
            self._tried_at_other_sizes.add(kernel.name)
            self._try_other_sizes(kernel, count, arguments)
        copies = run_on_copies(kernel, -(-count // items_a_block), count, arguments)
        # Two arguments may be one array, of which only the copy that was written must come back.
        written = [(array, copy) for array, copy in copies if array.tobytes() != copy.tobytes()]
        for array, copy in written:
            array[...] = copy
        self.launched.add(kernel.name)

    @staticmethod
    def _try_other_sizes(kernel, count, arguments):
        if kernel.style == "blocks":
            for size in 0, 1:
                run_on_copies(kernel, 2, size, arguments)
            return
        for size in 0, 1, BLOCK - 1, BLOCK, BLOCK + 1:
            run_on_copies(kernel, size // BLOCK + 2, size, [_cut(each, count, size) for each in arguments])


def _cut(argument, count, size):
    """Cut an array with one element an item to the new size, so that one step too far is an error."""
    if isinstance(argument, tuple):
        return type(argument)(*(_cut(field, count, size) for field in argument))
    return argument[:size] if np.shape(argument) == (count,) else argument


def run_every_stage():
    parallel_for(lambda module: compiled(module_source(module)), modules())
    select.CudaBackend = SanitizedBackend
    select.check_libraries = lambda backend: None
    for stage in verify.STAGES:
        if stage != "Matérn field":
            verify._results(stage, "cuda:0")
    # A loose solve touches all that a whole one does. These have rows on either side of a block's width.
    for shape in (2, 9, BLOCK // 8 + 1), (2, 8, BLOCK // 8):
        verify.matern_field(verify._VIEW, verify._FLOW, shape, size=5, backend="cuda:0", tolerance=1e-2)
    every_kernel = {name for module in modules() for name in signatures(module)}
    print("never launched:", sorted(every_kernel - select.get_backend("cuda:0").launched))


if __name__ == "__main__":
    if sys.argv[1:]:
        arrays = np.zeros(BLOCK - 1, np.float32), np.zeros(1, np.float32)
        launch_grid(_UNGUARDED, sys.argv[1], 1, [ctypes.c_void_p(array.ctypes.data) for array in arrays])
    else:
        run_every_stage()
