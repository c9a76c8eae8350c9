"""`aartgpu doctor`."""

import platform
from argparse import Namespace
from importlib.metadata import version

from .._backend.base import Backend
from .._backend.cuda import CudaBackend
from .._backend.kernel_source import modules
from .._backend.libraries import fault_of_sparse_solver
from .._backend.nvrtc import ARCHITECTURES, KernelUsage, compile_module
from .._backend.select import NAMES
from .._backend.threads import parallel_for
from .._core.errors import Error
from .._geodesics.self_check import trusted_backend
from .._version import __version__
from .timings import timings
from .verify import STAGES, difference


def _working_backends() -> list[Backend]:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "h5py"))
    print(f"aartgpu {__version__}, Python {platform.python_version()}, {libraries}, {platform.platform()}\n")
    working = []
    for name in NAMES:
        try:
            working.append(trusted_backend(name))
            print(f"{name:<8}works: {working[-1].describe()}")
            if isinstance(working[-1], CudaBackend) and (fault := fault_of_sparse_solver(working[-1])):
                print(f"{'':<8}but it solves fields more slowly, because {fault}")
        except Error as error:
            print(f"{name:<8}{error}")
    print(f"{'auto':<8}takes {working[0].name}, unless AARTGPU_BACKEND says otherwise")
    return working


def _compile() -> None:
    usages: list[KernelUsage] = []
    pairs = [(module, architecture) for module in modules() for architecture in ARCHITECTURES]
    parallel_for(lambda pair: usages.extend(compile_module(*pair)[0]), pairs)
    print("\nCompiled with NVRTC, not run. Each entry is registers / bytes of stack / bytes of spills.")
    print(f"{'kernel':<22}" + "".join(f"{architecture:>13}" for architecture in ARCHITECTURES))
    table = {(usage.kernel, usage.architecture): f"{usage.registers}/{usage.stack}/{usage.spills}" for usage in usages}
    for kernel in sorted({usage.kernel for usage in usages}):
        print(f"{kernel:<22}" + "".join(f"{table[kernel, architecture]:>13}" for architecture in ARCHITECTURES))


def _verify(backends: list[Backend]) -> bool:
    print("\nThe largest difference from numpy, over the largest value:")
    passed = True
    for backend in backends:
        for name, (_, limit) in STAGES.items() if backend.name != "numpy" else ():
            try:
                error = difference(name, backend.request)
                verdict, passed = (
                    f"{error:8.1e}  limit {limit:.0e}  {'ok' if error <= limit else 'WRONG'}",
                    passed and error <= limit,
                )
            except Error as failure:
                verdict, passed = f"FAILED: {failure}", False
            print(f"{backend.name:<8}{name:<24}{verdict}", flush=True)
    if len(backends) == 1:
        print("no other backend works here")
    return passed


def _time(backends: list[Backend]) -> bool:
    """A GPU beside the CPU, stage by stage."""
    compared = [backend for backend in backends if backend.name != "numpy"]
    print(f"\n{'Milliseconds':<24}" + "".join(f"{backend.name:>10}" for backend in compared))
    try:
        for row in zip(*(timings(backend.request) for backend in compared), strict=True):
            seconds = [each for _, each in row]
            ratio = f"{seconds[1] / seconds[0]:9.3g}×" if len(seconds) > 1 else ""
            print(f"{row[0][0]:<24}" + "".join(f"{1000 * each:10.1f}" for each in seconds) + ratio, flush=True)
    except Error as failure:
        print(f"FAILED: {failure}")
        return False
    return True


def doctor(arguments: Namespace) -> int:
    backends = _working_backends()
    if arguments.compile:
        _compile()
    if not arguments.verify:
        return 0
    return int(not all([_verify(backends), not backends[0].on_device or _time(backends)]))
