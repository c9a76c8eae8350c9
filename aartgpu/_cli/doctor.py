"""`aartgpu doctor`: say which backends work, and on request compile their kernels, check them and time them."""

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


def _report_backends() -> list[Backend]:
    """Print the versions and the state of every backend. Return those that work, with the choice of `auto` first."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "h5py"))
    print(f"aartgpu {__version__}, Python {platform.python_version()}, {libraries}, {platform.platform()}\n")
    working = []
    for name in NAMES:
        try:
            backend = trusted_backend(name)
            working.append(backend)
            print(f"{name:<8}works: {backend.describe()}")
            fault = fault_of_sparse_solver(backend) if isinstance(backend, CudaBackend) else None
            if fault:
                print(f"{'':<8}but it solves fields more slowly, because {fault}")
        except Error as error:
            print(f"{name:<8}{error}")
    print(f"{'auto':<8}takes {working[0].name}, unless AARTGPU_BACKEND says otherwise")
    return working


def _report_compilation() -> None:
    """Compile every kernel for each GPU architecture, and print the resources that it needs."""
    usages: list[KernelUsage] = []

    def compile_one(module_and_architecture: tuple[str, str]) -> None:
        usages.extend(compile_module(*module_and_architecture)[0])

    parallel_for(compile_one, [(module, architecture) for module in modules() for architecture in ARCHITECTURES])
    print("\nCompiled with NVRTC, not run. Each entry is registers / bytes of stack / bytes of spills.")
    kernels = sorted({usage.kernel for usage in usages})
    width = max(22, *map(len, kernels))
    print(f"{'kernel':<{width}}" + "".join(f"{architecture:>13}" for architecture in ARCHITECTURES))
    table = {(usage.kernel, usage.architecture): f"{usage.registers}/{usage.stack}/{usage.spills}" for usage in usages}
    for kernel in kernels:
        print(f"{kernel:<{width}}" + "".join(f"{table[kernel, architecture]:>13}" for architecture in ARCHITECTURES))


def _check_stage(stage: str, limit: float, backend: Backend) -> bool:
    """Print how far one stage on a backend is from numpy, and tell whether that is within the limit."""
    try:
        error = difference(stage, backend.request)
        passed = error <= limit
        outcome = f"{error:8.1e}  limit {limit:.0e}  {'ok' if passed else 'WRONG'}"
    except Error as failure:
        passed = False
        outcome = f"FAILED: {failure}"
    print(f"{backend.name:<8}{stage:<24}{outcome}", flush=True)
    return passed


def _report_differences(compiled: list[Backend]) -> bool:
    """Compare every stage on each compiled backend with numpy, and tell whether all passed."""
    print("\nThe largest difference from numpy, over the largest value:")
    outcomes = []
    for backend in compiled:
        for stage, (_, limit) in STAGES.items():
            outcomes.append(_check_stage(stage, limit, backend))
    if not compiled:
        print("no other backend works here")
    return all(outcomes)


def _report_timings(compiled: list[Backend]) -> bool:
    """Time a GPU beside the CPU, stage by stage, and tell whether every stage ran."""
    print(f"\n{'Milliseconds':<24}" + "".join(f"{backend.name:>10}" for backend in compiled))
    try:
        for row in zip(*(timings(backend.request) for backend in compiled), strict=True):
            stage, _ = row[0]
            durations = [seconds for _, seconds in row]
            line = f"{stage:<24}" + "".join(f"{1000 * seconds:10.1f}" for seconds in durations)
            if len(durations) > 1:
                line += f"{durations[1] / durations[0]:9.3g}×"
            print(line, flush=True)
    except Error as failure:
        print(f"FAILED: {failure}")
        return False
    return True


def doctor(arguments: Namespace) -> int:
    """Report on the backends. The status is 1 if --verify finds a fault."""
    backends = _report_backends()
    if arguments.compile:
        _report_compilation()
    if not arguments.verify:
        return 0
    compiled = [backend for backend in backends if backend.name != "numpy"]
    all_agree = _report_differences(compiled)
    all_ran = True
    if backends[0].on_device:
        all_ran = _report_timings(compiled)
    return 0 if all_agree and all_ran else 1
