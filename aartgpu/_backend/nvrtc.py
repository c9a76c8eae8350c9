"""Compile the kernels for named GPU architectures, which needs no GPU."""

import importlib
import re
from dataclasses import dataclass

from .._core.errors import BackendError
from .cuda import BLOCK, OPTIONS
from .cupy_access import import_cupy
from .kernel_source import module_source

# The most threads that one multiprocessor holds. Each has 65536 registers.
ARCHITECTURES = {"sm_75": 1024, "sm_80": 2048, "sm_89": 1536, "sm_90": 2048, "sm_120": 1536}

# What CuPy adds to ours (cupy/cuda/compiler.py), apart from the architecture and include paths that go unused.
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")

_REPORT = re.compile(
    r"Compiling entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads"
    r".*?Used (\d+) registers([^\n]*)",
    re.DOTALL,
)


@dataclass(frozen=True)
class KernelUsage:
    """What one kernel takes on one architecture: registers of a thread, and bytes of the other three."""

    kernel: str
    architecture: str
    registers: int
    stack: int
    spills: int
    shared: int

    @property
    def occupancy(self) -> float:
        """An estimate from registers alone, which are handed out in eights."""
        threads = 65536 // (-(-self.registers // 8) * 8 * BLOCK) * BLOCK
        return min(1.0, threads / ARCHITECTURES[self.architecture])


def compile_module(module: str, architecture: str) -> tuple[list[KernelUsage], str]:
    """Give what each kernel of the module uses, and its PTX."""
    import_cupy()
    nvrtc = importlib.import_module("cupy_backends.cuda.libs.nvrtc")
    try:
        program = nvrtc.createProgram(module_source(module), f"{module}.cu", [], [])
    except (RuntimeError, OSError) as error:
        raise BackendError(f"NVRTC cannot be loaded ({error}): pip install nvidia-cuda-nvrtc") from None
    try:
        nvrtc.compileProgram(program, [*OPTIONS, *CUPY_OPTIONS, f"-arch={architecture}", "--ptxas-options=-v"])
        log = nvrtc.getProgramLog(program)
        ptx = nvrtc.getPTX(program).decode()
    except nvrtc.NVRTCError:
        raise BackendError(
            f"{module}.cu does not compile for {architecture}:\n{nvrtc.getProgramLog(program)}"
        ) from None
    finally:
        nvrtc.destroyProgram(program)
    usages = []
    for name, stack, stores, loads, registers, rest in _REPORT.findall(log):
        shared = re.search(r"(\d+) bytes smem", rest)
        spills = int(stores) + int(loads)
        usages.append(
            KernelUsage(name, architecture, int(registers), int(stack), spills, int(shared[1]) if shared else 0)
        )
    return sorted(usages, key=lambda usage: usage.kernel), ptx
