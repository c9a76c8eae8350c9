"""Put the emulator between CuPy and CUDA, in this process."""

import atexit
import ctypes
import importlib
import importlib.metadata
import os
import platform
import re
import shutil
import sys
import threading
from functools import partial
from pathlib import Path

from . import api, launch_arguments, machine_code, signals
from .api import entry_points, memory, streams, wheel_kernels
from .build import cache_folder
from .workstation import workstation

_PACKAGES = {
    "cupy-cuda13x": "14.2.",
    "nvidia-cuda-nvrtc": "13.",
    "nvidia-cuda-runtime": "13.",  # for its headers, which CuPy's own kernels include
    "nvidia-cuda-cuobjdump": "",
}
_DRIVER = "libcuda.so.1"
_LIBRARIES = {
    "cufft": "libcufft.so.12",
    "cublas": "libcublas.so.13",
    "cusparse": "libcusparse.so.12",
    "cusolver": "libcusolver.so.12",
}
_UNUSED_LIBRARIES = "libcublasLt.so.13", "libnvJitLink.so.13"  # NVIDIA's cuda-pathfinder wants them loaded first
# Each of these has its own copy of the CUDA runtime, linked statically.
_MODULES_WITH_RUNTIME = "cupy_backends.cuda.api.runtime", "cupy.cuda.thrust", "cupy.cuda.cub"
_REAL_RUNTIME_FUNCTIONS = "cudaGetErrorName", "cudaGetErrorString"  # which only look in a table
_installed = False


def why_unavailable():
    """Say why the emulator cannot run here, or return an empty text if it can."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        return f"it needs Linux on x86-64, and this is {platform.system()} on {platform.machine()}"
    if not {"avx2", "fma"} <= set(Path("/proc/cpuinfo").read_text().split()):
        return "it needs a processor with AVX2 and FMA"
    for tool in "g++", "nm":
        if not shutil.which(tool):
            return f"{tool} is not installed"
    for package, release in _PACKAGES.items():
        try:
            version = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            return f'{package} is not installed: pip install ".[emulator]"'
        if not version.startswith(release):
            return f'it needs {package} {release}*, and this is {version}: pip install ".[emulator]"'
    return ""


def has_real_driver():
    """Tell whether NVIDIA's driver is here. A process that has loaded it cannot have the emulator too."""
    try:
        return not _installed and bool(ctypes.CDLL(_DRIVER))
    except OSError:
        return False


def install(settings):
    """Give this process the emulated workstation, before it has used CuPy. Later calls only apply the settings."""
    global _installed
    workstation.restart(settings)
    if _installed:
        return
    _installed = True
    cupy = importlib.import_module("cupy")  # which touches no device
    _compile_to_ptx(cupy)
    _replace_libraries(cupy, settings.missing_libraries)
    for name in _MODULES_WITH_RUNTIME:
        _replace_runtime(sys.modules[name])
    cupy.cuda.set_allocator(partial(_allocate_poisoned, cupy))
    launch_arguments.check_launches_of(cupy)
    if settings.gpus and threading.current_thread() is threading.main_thread():
        signals.defer_during_calls()
    # CuPy frees its objects while Python shuts down, when a callback can no longer run.
    atexit.register(machine_code.silence_redirected)


def _compile_to_ptx(cupy):
    """Do what CUPY_COMPILE_WITH_PTX and CUPY_CACHE_DIR would, had they been set before CuPy was imported."""
    compiler = cupy.cuda.compiler
    compiler._use_ptx = True
    compiler._set_kernel_cache_backend(compiler._DiskKernelCacheBackend(os.fspath(cache_folder() / "cupy")))


def _serve(addresses):
    for name, address in addresses.items():
        machine_code.redirect(address, machine_code.address_of(entry_points.callback_for(name)))


def _replace_libraries(cupy, missing):
    """CuPy loads these by their sonames, so it finds ours if they are loaded first."""
    _serve(machine_code.load_empty_library(_DRIVER, api.DRIVER_FUNCTIONS))
    packages = Path(cupy.__file__).parent.parent
    extensions = [packages / "cupy/cuda", packages / "cupy_backends/cuda/libs", packages / "cupyx"]
    wanted = machine_code.imported_functions(sorted(path for folder in extensions for path in folder.glob("*.so")))
    for prefix, soname in _LIBRARIES.items():
        if prefix not in missing:
            _serve(machine_code.load_empty_library(soname, [name for name in wanted if name.startswith(prefix)]))
    for soname in _UNUSED_LIBRARIES:
        machine_code.load_empty_library(soname, [])


def _replace_runtime(module):
    """A static runtime cannot be replaced by loading another, so each of its functions is made to jump to ours."""
    runtime = {}
    for name, address in machine_code.functions_of(module).items():
        is_public = re.fullmatch(r"cuda[A-Z]\w+", name) and name not in _REAL_RUNTIME_FUNCTIONS
        if is_public or name in entry_points.IMPLEMENTED:
            runtime[name] = address
        elif name.startswith("_Z") and "kernel" in name.lower():
            wheel_kernels.register_stub(address, module.__file__, name)
    _serve(runtime)


def _allocate_poisoned(cupy, size):
    """CuPy's pool hands out used memory, whose old values could hide a read of what was never written."""
    pointer = cupy.get_default_memory_pool().malloc(size)
    if size:
        handle = cupy.cuda.get_current_stream().ptr
        with entry_points.lock:
            stream = streams.stream_for(handle)
            if stream.is_capturing:
                raise RuntimeError("an allocation during a capture: the graph would outlive the memory that it uses")
            if workstation.settings.poison:
                stream.enqueue(partial(memory.poison, pointer.ptr, size), is_visible=False)
    return pointer
