"""Import CuPy, and turn each way in which it fails into one line that says how to mend it."""

import functools
import importlib
import os
import re
import sys
import traceback
from contextlib import nullcontext
from pathlib import Path
from types import ModuleType
from typing import Any

from .._core.errors import BackendError, Error, ResourceError
from .compiler import private_folder
from .notice import compiling
from .user_code import is_users

OLDEST_CUPY = 14, 1  # 14.0's argsort can corrupt its result (CuPy's issue 9894)
_INSTALL = 'pip install ".[cuda12]" or ".[cuda13]" in the aartgpu folder, to match the driver that nvidia-smi shows'
_SPAWN = (
    'start the pool of processes with "spawn", as in multiprocessing.get_context("spawn").Pool(), '
    "or give its workers the native backend"
)
FORKED = f"CUDA cannot be used in a fork of a process that has used it: {_SPAWN}"
_PACKAGES = "cupy", "cupyx", "cupy_backends", "cuda"

# By the name of the error and its text. The first that matches is taken.
_FAULTS: tuple[tuple[str, type[Error], str, str], ...] = (
    (
        r"OutOfMemory|MemoryAllocation|OUT_OF_MEMORY|ALLOC_FAILED",
        ResourceError,
        "ran out of memory",
        "use a coarser camera, a shorter longest baseline or a smaller field, stop other programs on it, "
        "or choose the native backend",
    ),
    (
        r"DevicesUnavailable|DEVICE_UNAVAILABLE|AlreadyInUse",
        BackendError,
        "is busy, or reserved for another process",
        "nvidia-smi shows which; wait for it, or choose another with the backend cuda:N",
    ),
    (r"InitializationError|CUDA_ERROR_NOT_INITIALIZED", BackendError, "cannot be used, as happens in a fork", _SPAWN),
    (
        r"LaunchTimeout|LAUNCH_TIMEOUT",
        BackendError,
        "was stopped by its display's watchdog",
        "lower the quality or average the data, or choose a GPU that drives no display",
    ),
    (
        r"Driver(Mismatch|NotReady)|InsufficientDriver|PTX|Ptx|NO_BINARY|NoKernelImage",
        BackendError,
        "has a driver that does not suit this CuPy",
        f"update the driver, or {_INSTALL}",
    ),
    (r"^(Import|ModuleNotFound|OS)Error|LibNotFound|[Ff]ailed to load", BackendError, "lacks a CUDA library", _INSTALL),
    (r"^(CompileException|NVRTCError)", BackendError, "cannot compile a kernel", _INSTALL),
    (
        r"",
        BackendError,
        "failed",
        "report what `aartgpu doctor --verify` prints, and choose the native backend meanwhile",
    ),
)


class NoGpuError(BackendError):
    """There is no GPU to try, which `auto` need not mention."""


def _summary(error: BaseException) -> str:
    """Take the first line that speaks of an error, since a compiler's log or a loader's report runs to pages."""
    lines = [line.strip() for line in str(error).splitlines() if re.search(r"\w", line)]
    return next((line for line in lines if "error" in line.lower()), lines[0] if lines else type(error).__name__)[:300]


def _is_from_cupy(error: Exception) -> bool:
    places = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    raised_there = isinstance(error, ImportError | OSError | RuntimeError) and places[-1].split(".")[0] in _PACKAGES
    missing = isinstance(error, ImportError) and any(place.split(".")[0] in _PACKAGES for place in places)
    return type(error).__module__.split(".")[0] in _PACKAGES or raised_there or missing


def _line_for(error: Exception, device: int) -> Error:
    text = f"{type(error).__name__} {error}"
    _, kind, what, advice = next(fault for fault in _FAULTS if re.search(fault[0], text))
    return kind(f"GPU {device} {what} ({_summary(error)}): {advice}")


def explained(error: Exception, device: int) -> Error | None:
    """Give None for an error that is not CuPy's, or that a user's function met."""
    if isinstance(error, Error) or is_users(error) or not _is_from_cupy(error):
        return None
    return _line_for(error, device)


def _spare_unwritable_home() -> None:
    """Give CuPy another cache if the home folder cannot be written, since it would then fail to import."""
    if "CUPY_CACHE_DIR" not in os.environ and "cupy" not in sys.modules:
        home = os.path.expanduser("~")  # noqa: PTH111
        if not (Path(home).is_dir() and os.access(home, os.W_OK)):
            os.environ["CUPY_CACHE_DIR"] = str(private_folder())


def import_cupy() -> ModuleType:
    try:
        _spare_unwritable_home()
        cupy = importlib.import_module("cupy")
    except (ImportError, OSError, RuntimeError) as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        message = f"CuPy cannot be imported ({_summary(error)}): {_INSTALL}"
        raise (NoGpuError if absent else BackendError)(message) from None
    if tuple(map(int, re.findall(r"\d+", cupy.__version__)[:2])) < OLDEST_CUPY:
        raise BackendError(f"CuPy {cupy.__version__} is older than {'.'.join(map(str, OLDEST_CUPY))}: {_INSTALL}")
    return cupy


def library(name: str) -> ModuleType:
    """Import one of CuPy's modules, which loads its CUDA libraries meanwhile."""
    try:
        return importlib.import_module(name)
    except (ImportError, OSError, RuntimeError) as error:
        raise BackendError(f"{name} lacks a CUDA library ({_summary(error)}): {_INSTALL}") from None


def device_count() -> int:
    """Count the visible GPUs, without opening any."""
    cupy = import_cupy()
    try:
        return int(cupy.cuda.runtime.getDeviceCount())
    except RuntimeError as error:
        if "InitializationError" in str(error):
            raise BackendError(f"CUDA cannot start ({_summary(error)}), as happens in a fork: {_SPAWN}") from None
        advice = "see that nvidia-smi runs, or update the driver"
        raise NoGpuError(f"no usable NVIDIA GPU ({_summary(error)}): {advice}") from None


def announce_compilations(cupy: ModuleType) -> None:
    """Log CuPy's compilations. It has no hook for a miss of its cache, so wrap the method in which they all end."""
    program = getattr(cupy.cuda.compiler, "_NVRTCProgram", None)
    if program is None or hasattr(program.compile, "__wrapped__"):
        return
    silent = program.compile

    @functools.wraps(silent)
    def announced(self: Any, *arguments: object, **options: object) -> object:
        # Every process first compiles an empty text, to find the key of its cache.
        with compiling("GPU") if self.src.strip() else nullcontext():
            return silent(self, *arguments, **options)

    program.compile = announced
