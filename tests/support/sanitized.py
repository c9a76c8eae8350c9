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

from aartgpu._backend import choose
from aartgpu._backend.cuda import BLOCK
from aartgpu._backend.host import HostBackend
from aartgpu._backend.sources import module_source, modules, signatures
from aartgpu._backend.threads import share
from aartgpu._doctor import verify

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
    names = re.findall(r'^(?:AG_KERNEL|extern "C" __global__ void) (\w+)\(', source, re.MULTILINE)
    launchers = "".join(f"\nEXPORT_LAUNCHER({name})" for name in names)
    return ctypes.CDLL(shared_library(_HEADER + source + launchers, *_FLAGS))


def run_on_copies(source, name, blocks, arguments):
    """Run a kernel on arrays that each have an allocation of their exact size, and return those arrays."""
    copies = [np.array(argument) for argument in arguments]
    cells = [np.array(copy.ctypes.data, np.uintp) if np.ndim(copy) else copy for copy in copies]
    compiled(source)[f"launch_{name}"](blocks, BLOCK, np.array([cell.ctypes.data for cell in cells], np.uintp).ctypes)
    return copies


class SanitizedBackend(HostBackend):
    """Take the GPU's paths through the package, but with NumPy's arrays."""

    name = "cuda"
    on_device = True

    def __init__(self, device):
        self.launched = set()
        self._tried_at_other_sizes = set()

    def describe(self):
        return "the sanitized build"

    def launch(self, kernel, count, arguments):
        source = module_source(kernel.module)
        values = [v if p.is_array else p.dtype.type(v) for p, v in kernel.checked(arguments, np.ndarray)]
        items_a_block = 1 if kernel.style == "blocks" else BLOCK
        if count > items_a_block and kernel.name not in self._tried_at_other_sizes:
            self._tried_at_other_sizes.add(kernel.name)
            self._try_other_sizes(kernel, count, values)
        results = run_on_copies(
            source, kernel.name, -(-count // items_a_block), [np.int64(0), np.int64(count), *values]
        )
        changed = [(value, result) for value, result in zip(values, results[2:], strict=True) if _differ(value, result)]
        for value, result in changed:
            value[...] = result
        self.launched.add(kernel.name)

    @staticmethod
    def _try_other_sizes(kernel, count, values):
        """An array with one element an item is cut to the new size, so that one step too far is an error."""
        is_block_each = kernel.style == "blocks"
        for size in (0, 1) if is_block_each else (0, 1, BLOCK - 1, BLOCK, BLOCK + 1):
            cut = [value[:size] if value.shape == (count,) and not is_block_each else value for value in values]
            arguments = [np.int64(0), np.int64(size), *cut]
            run_on_copies(module_source(kernel.module), kernel.name, size // BLOCK + 2, arguments)


def _differ(value, result):
    """Two arguments may be one array, of which only the copy that was written must come back."""
    return value.tobytes() != result.tobytes()


def run_every_stage():
    share(lambda module: compiled(module_source(module)), modules())
    choose.CudaBackend = SanitizedBackend
    SanitizedBackend.is_inherited = False
    choose.check_libraries = lambda backend: None
    for stage in verify.STAGES:
        if stage != "Matérn field":
            verify._results(stage, "cuda:0")
    # A loose solve touches all that a whole one does. These have rows on either side of a block's width.
    for shape in (2, 9, BLOCK // 8 + 1), (2, 8, BLOCK // 8):
        verify.matern_field(verify._VIEW, verify._FLOW, shape, size=5, backend="cuda:0", tolerance=1e-2)
    every_kernel = {name for module in modules() for name in signatures(module)}
    print("never launched:", sorted(every_kernel - choose.get_backend("cuda:0").launched))


if __name__ == "__main__":
    if sys.argv[1:]:
        run_on_copies(_UNGUARDED, sys.argv[1], 1, [np.zeros(BLOCK - 1, np.float32), np.zeros(1, np.float32)])
    else:
        run_every_stage()
