"""Choose a backend by its name, and say why if it cannot run."""

import copyreg
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from .._core import validation
from .._core.errors import BackendError, BackendWarning, InputError, ResourceError, warn
from .base import Backend
from .cpu import NativeBackend, NumpyBackend
from .cuda import CudaBackend
from .cupy_access import FORKED, NoGpuError, device_count, import_cupy
from .libraries import check_libraries
from .unpickling import rebuilt_by

NAMES = ("cuda", "native", "numpy")


def resolve_name(name: str) -> str:
    """Check a name, and let AARTGPU_BACKEND stand for `auto`."""
    origin = "backend"
    setting = os.environ.get("AARTGPU_BACKEND", "").strip()
    if name == "auto" and setting:
        origin = "AARTGPU_BACKEND"
        name = setting
    if not isinstance(name, str):
        raise InputError(f"backend must be a name such as 'native', not {name!r}")
    return name if re.fullmatch(r"cuda:\d+", name) else validation.choice(origin, name, ("auto", *NAMES))


def get_backend(name: str) -> Backend:
    """Give the one backend of this name, which is started at its first use."""
    name = resolve_name(name)
    backend = _named(name)
    if isinstance(backend, CudaBackend) and backend.is_inherited:
        if name != "auto":
            raise BackendError(FORKED)
        warn(f"using the CPU, because {FORKED}", BackendWarning)
        return _best_cpu()
    return backend


@cache
def _named(name: str) -> Backend:
    if name == "auto":
        return _first_that_works()
    if name == "cuda":
        return _first_free_gpu()
    with _saying_which(name):
        if name.startswith("cuda"):
            backend = CudaBackend(int(name.removeprefix("cuda:")))
            check_libraries(backend)
            return backend
        return NativeBackend() if name == "native" else NumpyBackend()


@contextmanager
def _saying_which(name: str) -> Iterator[None]:
    """Put the backend's name before the message of any failure to start it."""
    try:
        yield
    except (BackendError, ResourceError) as error:
        kind = type(error) if isinstance(error, BackendError) else BackendError
        raise kind(f"the {name.partition(':')[0]} backend cannot run: {error}") from None


def _first_free_gpu() -> Backend:
    """Take CuPy's current GPU if it can be had, or else the first other one."""
    with _saying_which("cuda"):
        count = device_count()
        if not count:
            raise NoGpuError("no NVIDIA GPU is visible: see nvidia-smi, and CUDA_VISIBLE_DEVICES")
        current = import_cupy().cuda.runtime.getDevice()
    failures = []
    for device in sorted(range(count), key=lambda device: device != current):
        try:
            backend = _named(f"cuda:{device}")
        except BackendError as error:
            failures.append(error)
            continue
        if failures:
            warn(f"using GPU {device}, because {str(failures[0]).partition(': ')[2]}", BackendWarning)
        return backend
    raise failures[0]


def _first_that_works() -> Backend:
    try:
        return _named("cuda")
    except NoGpuError:
        pass
    except BackendError as error:
        warn(f"using the CPU, because {error}", BackendWarning)
    return _best_cpu()


def _best_cpu() -> Backend:
    try:
        return _named("native")
    except BackendError as error:
        warn(f"using the slower numpy backend, because {error}", BackendWarning)
    return _named("numpy")


def _pickled_by_name(backend: Backend) -> tuple[Callable[..., Backend], tuple[object, ...]]:
    """Leave compiled code behind, since the other process loads its own."""
    return rebuilt_by(get_backend, backend.request)


for _kind in CudaBackend, NativeBackend, NumpyBackend:
    copyreg.pickle(_kind, _pickled_by_name)
